// One site: why its battery does what it does, its figures and its charts.

import { siteActions } from "../actions.js";
import { get, sitePath } from "../api.js";
import { h, show } from "../dom.js";
import { batteryFlow, duration, energy, gridFlow, percent, power } from "../format.js";
import { card, facts, heading, siteBadges } from "../parts.js";
import { chargeChart, powerChart, priceChart } from "../timeline.js";

export function site(query) {
  const id = query.get("id") || "?";
  const actions = siteActions(id);
  const [summary, batteries] = [h("section.card"), h("div.page")];
  const charts = [powerChart(), chargeChart(), priceChart()];
  const terms = h("div");
  const termsCard = card("Loads and terms", terms);
  const grid = h("div.columns.charts", charts.map(({ element }) => element), card("Batteries", batteries), termsCard);

  async function refresh(status) {
    const found = await get(sitePath(id)).catch((error) => {
      if (error.status !== 404) throw error;
      show(summary, h("p.error", error.message));
    });
    grid.hidden = actions.element.hidden = !found;
    if (!found) return;
    actions.update(found);
    show(summary, describe(found));
    show(batteries, found.batteries.map(battery));
    termsCard.hidden = !found.terms.length;
    show(terms, facts("lines.wordy", found.terms.map(({ name, text }) => [name, text])));
    for (const { draw } of charts) draw(found.timeline, status.time);
  }

  return { content: [heading(id, actions.element), summary, grid], refresh };
}

const describe = (site) => [
  h(
    "div.row",
    siteBadges(site),
    h("span.muted", `Tariff ${site.tariff} · feeder ${site.feeder ?? "none"} · driver ${site.driver}`),
  ),
  h("p.why", site.why),
  facts("figures", [
    ["Battery", batteryFlow(site.battery_kw)],
    ["Grid", gridFlow(site.grid_kw)],
    ["Solar", power(site.pv_kw)],
    ["State of charge", percent(site.soc)],
    ["Reading's age", duration(site.age_s)],
  ]),
  site.order?.reason && h("p.alarm.warning", `${site.order.who}: ${site.order.reason}`),
  site.troubles.map((trouble) => h("p.alarm.critical", trouble)),
];

function battery(each, place) {
  const ends = new Set([each.min_kw, each.max_kw].map(batteryFlow));
  const command = [
    ["Command", [...ends].join(" to ")],
    ["Held for regulation", power(each.regulation_kw)],
    ["Held for reserve", power(each.reserve_kw)],
  ];
  return facts("lines", [
    [h("strong", `Battery ${place + 1}`), energy(each.capacity_kwh)],
    ["Limits", `${power(each.max_charge_kw)} charge, ${power(each.max_discharge_kw)} discharge`],
    ["Now", `${batteryFlow(each.battery_kw)}, at ${percent(each.soc)}`],
    ["Backup floor", percent(each.min_soc)],
    ...(each.min_kw === null ? [["Command", "none"]] : command),
  ]);
}
