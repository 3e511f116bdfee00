// Who did what, newest first.

import { h } from "../dom.js";
import { batteryFlow, count, dayAndClock, instant, percent, power } from "../format.js";
import { pagedList } from "../list.js";
import { heading, siteLink } from "../parts.js";

const DEEDS = {
  replan: () => "Asked for a new plan",
  reload: () => "Reloaded the configuration",
  pause: () => "Paused",
  release: () => "Released everything",
  resume: () => "Resumed",
  award: (kw) => `Awarded ${power(kw)}`,
  floors: (soc) => (soc ? `Raised floors to ${percent(soc)}` : "Lowered floors"),
  override: (kw) => `Overrode to ${batteryFlow(kw)}`,
  "opt-out": () => "Opted out",
  "resume-site": () => "Resumed",
};

function where({ sites }) {
  if (sites.length === 1) return siteLink(sites[0]);
  return sites.length ? `${count(sites.length)} sites` : "The whole fleet";
}

const COLUMNS = [
  ["When", (action) => instant(action.time)],
  ["Who", (action) => action.who],
  ["What", ({ kind, value, until }) => [DEEDS[kind](value), until && ` until ${dayAndClock(until)}`], "prose"],
  ["Where", where],
  ["Reason", (action) => action.reason, "prose"],
];

export function log() {
  const list = pagedList({ path: "actions", columns: COLUMNS, empty: "Nobody has acted yet." });
  return { content: [heading("Log"), h("section.card", list.content)], refresh: list.refresh };
}
