// Shows what holds on every page: the mode, the time, raised floors, staleness and the weather's credit.

import { h, show } from "./dom.js";
import { capital, count, dayAndClock, instant, percent } from "./format.js";
import { status } from "./live.js";
import { badge } from "./parts.js";

const MODES = {
  running: ["good"],
  paused: ["warning", "No plans or new offers are made. Batteries follow their meters and deliver standing awards."],
  released: ["critical", "The service commands no battery, so standing awards are missed and no feeder's limit is kept."],
};
const TOAST_MS = 6_000;
const TOAST_MS_PER_LETTER = 80;

const part = (id) => document.getElementById(id);
const banner = (tone, title, text) => h(`div.banner.${tone}`, h("strong", title), " ", text);
let toastTimer;

export function showFrame(whyStale) {
  const asOf = status ? ` What you see is from ${instant(status.time)}.` : "";
  show(part("stale"), whyStale && [h("strong", status ? "Stale data. " : "No data. "), whyStale, asOf]);
  if (!status) return;
  part("credit").hidden = status.weather_feed !== "open-meteo";
  const [tone, meaning] = MODES[status.mode];
  show(
    part("state"),
    h("time.muted", instant(status.time)),
    status.shadow && badge("Shadow", "warning"),
    whyStale ? badge("Stale", "critical") : badge(capital(status.mode), tone),
  );
  show(
    part("notices"),
    status.shadow && banner("warning", "Shadow mode.", "The service plans and records, but commands nothing."),
    meaning && banner(tone, `${capital(status.mode)}.`, meaning),
    status.floors.map(floorBanner),
  );
}

function floorBanner({ value, sites, until, who, reason }) {
  const where = sites.length > 1 ? `${count(sites.length)} sites` : (sites[0] ?? "every site");
  const text = `At ${where} until ${dayAndClock(until)}, by ${who}${reason ? `: ${reason}` : "."}`;
  const state = status.mode === "released" ? "will be raised, once the fleet is resumed," : "are raised";
  return banner("warning", `Backup floors ${state} to ${percent(value)}.`, text);
}

export function toast(text) {
  show(part("toast"), text);
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => show(part("toast")), Math.max(TOAST_MS, TOAST_MS_PER_LETTER * text.length));
}
