// The searchable list of sites. The service searches and pages it, so its size does not matter here.

import { h } from "../dom.js";
import { batteryFlow, duration, gridFlow, percent, power } from "../format.js";
import { given, pagedList } from "../list.js";
import { SITE_STATUSES, address, heading, siteBadges, siteLink } from "../parts.js";

const TYPING_MS = 150;
const COLUMNS = [
  ["Site", (site) => siteLink(site.id)],
  ["Status", siteBadges],
  ["Charge", (site) => percent(site.soc), "number"],
  ["Battery", (site) => batteryFlow(site.battery_kw), "number.wraps"],
  ["Grid", (site) => gridFlow(site.grid_kw), "number.wide"],
  ["Solar", (site) => power(site.pv_kw), "number.wide"],
  ["Reading's age", (site) => duration(site.age_s), "number.wide"],
  ["Tariff", (site) => site.tariff, "wide"],
  ["Feeder", (site) => site.feeder ?? "none", "wide"],
];

export function sites(query) {
  const search = h("input", { type: "search", placeholder: "Search by id", "aria-label": "Search by id" });
  const options = Object.entries(SITE_STATUSES).map(([value, [text]]) => h("option", { value }, text));
  const status = h("select", { "aria-label": "Status" }, h("option", { value: "" }, "Any status"), options);
  search.value = query.get("q") ?? "";
  status.value = query.get("status") ?? "";

  const filters = () => ({ q: search.value.trim(), status: status.value });
  const list = pagedList({
    path: "sites",
    columns: COLUMNS,
    empty: "No site matches.",
    query: { ...filters(), offset: Math.max(parseInt(query.get("offset")) || 0, 0) },
    // Kept in the address, so that Back returns from a site to the same search.
    onChange: (changed) => search.isConnected && history.replaceState(null, "", address("sites", given(changed))),
  });

  let typing;
  function oninput() {
    clearTimeout(typing);
    typing = setTimeout(() => list.change({ ...filters(), offset: 0 }), TYPING_MS);
  }

  const controls = h("div.row", { role: "search", oninput }, search, status);
  return { content: [heading("Sites", controls), h("section.card", list.content)], refresh: list.refresh };
}
