// The first screen: the three answers, the fleet's figures and its charts.

import { fleetActions } from "../actions.js";
import { answers } from "../answers.js";
import { get } from "../api.js";
import { chart } from "../chart.js";
import { h, show } from "../dom.js";
import { batteryFlow, count, dayAndClock, duration, energy, gridFlow, money, percent, power } from "../format.js";
import { card, facts, heading } from "../parts.js";
import { chargeChart, offerChart, powerChart, priceChart } from "../timeline.js";

// A large fleet's timeline is costly to make, and changes little from one poll to the next.
const TIMELINE_MS = 30_000;

export function overview() {
  const actions = fleetActions();
  const [top, figures, planning] = [h("div.columns.answers"), h("section.card"), h("div.page")];
  const charts = [powerChart(), chargeChart(), priceChart(), offerChart()];
  const regulation = chart("Regulation, live", "What the signal asked for, and what the fleet gave.");
  let timeline, fetchedFor;

  async function refresh(status) {
    actions.update(status);
    show(top, answers(status));
    show(figures, fleetFigures(status));
    show(planning, planAndFeeds(status));

    const moment = `${status.plan?.number} ${Math.floor(Date.parse(status.time) / TIMELINE_MS)}`;
    if (moment !== fetchedFor) [timeline, fetchedFor] = [await get("timeline"), moment];
    for (const { draw } of charts) draw(timeline, status.time);
    regulation.draw(traceFigure(await get("regulation")));
  }

  const cards = [...charts, regulation].map(({ element }) => element);
  const grid = h("div.columns.charts", cards, card("Plan and feeds", planning));
  const bar = h("div.row.spread", h("h2", "The fleet now"), actions.element);
  return { content: [heading("Overview"), top, bar, figures, grid], refresh };
}

const fleetFigures = (status) =>
  facts("figures", [
    ["Batteries", batteryFlow(status.battery_kw)],
    ["Grid", gridFlow(status.grid_kw)],
    ["Solar", power(status.pv_kw)],
    ["Stored", energy(status.stored_kwh)],
    ["State of charge", percent(status.soc)],
    ["Sites read", `${count(status.sites_reporting)} of ${count(Object.values(status.sites).reduce((a, b) => a + b))}`],
    ["Oldest reading", duration(status.oldest_reading_s)],
  ]);

const traceFigure = ({ time, requested_kw, delivered_kw }) => ({
  time,
  unit: "kW",
  shape: "linear",
  series: [
    { name: "Delivered", values: delivered_kw, colour: 0 },
    { name: "Requested", values: requested_kw, colour: 1, dashed: true },
  ],
});

function planAndFeeds({ plan, feeds }) {
  const feedLine = ({ name, age_s, ends }) => [name, `age ${duration(age_s)}, ends ${dayAndClock(ends)}`];
  return [
    plan ? facts("lines", planLines(plan)) : h("p", "There is no plan yet."),
    feeds.length ? facts("lines", feeds.map(feedLine)) : h("p.muted", "No live feeds are configured."),
  ];
}

const planLines = (plan) => [
  ["Plan", `number ${plan.number}`],
  ["Covers", `${dayAndClock(plan.start)} to ${dayAndClock(plan.end)}`],
  ["Expected value", money(plan.value)],
  ["Solver", `${plan.solver}, ${plan.status}`],
  ["Gap to the bound", percent(plan.gap, 1)],
  ["Time to solve", duration(plan.seconds, 2)],
];
