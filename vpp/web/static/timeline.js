// The charts of a timeline, which the fleet and each site have alike.

import { chart } from "./chart.js";
import { capital, fleet } from "./format.js";

const percents = (shares) => shares.map((share) => (share === null ? null : 100 * share));

/** The series of each name, in one colour. */
const pairs = (byName, both) =>
  Object.keys(byName).flatMap((name, colour) => both(name).map((series) => ({ ...series, colour })));

/** Several tariffs' periods would hide one another, so they are shaded only where the chart has one tariff. */
function peakPeriods({ import_price, in_peak_period }) {
  const [first, ...others] = Object.keys(import_price);
  return !others.length && Object.hasOwn(in_peak_period, first) && { name: "Peak period", during: in_peak_period[first] };
}

/** A step is drawn up to the next value, so each window takes one more to reach its end. */
function allowance(name, byTariff, tariff, dashed) {
  if (!Object.hasOwn(byTariff, tariff)) return [];
  const values = byTariff[tariff].map((price, n, prices) => price ?? prices[n - 1] ?? null);
  return [{ name: `${tariff} ${name} allowance`, values, dashed, thick: true }];
}

function timelineChart(title, note, figure) {
  const { element, draw } = chart(title, note);
  return { element, draw: (timeline, now) => draw({ time: timeline.time, now, ...figure(timeline) }) };
}

export const powerChart = () =>
  timelineChart("Power against the plan", "Above zero, batteries discharge and the grid imports.", (timeline) => ({
    unit: "kW",
    shaded: peakPeriods(timeline),
    series: [
      { name: "Battery", values: timeline.battery_kw, colour: 0, filled: true },
      { name: "Planned", values: timeline.planned_battery_kw, colour: 1, dashed: true },
      { name: "Grid", values: timeline.grid_kw, colour: 2 },
    ],
  }));

export const chargeChart = () =>
  timelineChart("State of charge", "Measured up to the line that marks now, then planned.", (timeline) => ({
    unit: "% of capacity",
    range: [0, 102],
    shape: "linear",
    series: [
      { name: "Measured", values: percents(timeline.soc), colour: 0 },
      // A planned value is for its interval's end, which is the next one's start.
      { name: "Planned", values: percents([null, ...timeline.planned_soc.slice(0, -1)]), colour: 1, dashed: true },
    ],
  }));

export const priceChart = () =>
  timelineChart("Prices", "What a home pays to import, and earns by export. Any thick line is an allowance.", (timeline) => ({
    unit: `${fleet.currency} per kWh`,
    shaded: peakPeriods(timeline),
    series: pairs(timeline.import_price, (tariff) => [
      { name: `${tariff} import`, values: timeline.import_price[tariff] },
      { name: `${tariff} export`, values: timeline.export_price[tariff], dashed: true },
      ...allowance("import", timeline.import_allowance_price, tariff, false),
      ...allowance("export", timeline.export_allowance_price, tariff, true),
    ]),
  }));

export const offerChart = () =>
  timelineChart("Offers and awards", "Offers are the plan's until their gate closes.", (timeline) => ({
    unit: "kW",
    series: pairs(timeline.offer_kw, (market) => [
      { name: `${capital(market)} offer`, values: timeline.offer_kw[market], dashed: true },
      { name: `${capital(market)} award`, values: timeline.award_kw[market], filled: true },
    ]),
  }));
