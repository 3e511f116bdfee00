// The small pieces that pages are made of.

import { h } from "./dom.js";

export const SITE_STATUSES = {
  ok: ["OK", "good"],
  waiting: ["Waiting", ""],
  silent: ["Silent", "critical"],
  "off-grid": ["Off grid", "warning"],
  unavailable: ["Unavailable", "warning"],
  disobedient: ["Disobedient", "critical"],
  unconfirmed: ["Unconfirmed", "critical"],
  overridden: ["Overridden", "warning"],
  "opted-out": ["Opted out", ""],
};

export const badge = (text, tone = "") => h(`span.badge.${tone}`, text);
const statusBadge = (status) => badge(...SITE_STATUSES[status]);
/** An order shows beside the state of the link, since it stands while a site is silent. */
export function siteBadges({ status, order_kind }) {
  const ordered = { override: "overridden", "opt-out": "opted-out" }[order_kind];
  return [statusBadge(status), ordered && ordered !== status && [" ", statusBadge(ordered)]];
}
export const card = (title, ...content) => h("section.card", h("h2", title), content);
export const field = (label, control, hint) => h("label", label, control, hint && h("small", hint));

export const address = (page, query) => `#${page}?${new URLSearchParams(query)}`;
export const siteLink = (id) => h("a", { href: address("site", { id }) }, id);

export const heading = (title, ...beside) => h("div.row.spread", h("h1", { tabindex: -1 }, title), beside);

/** Pairs of a name and a value, laid out as "lines" or as "figures". */
export function facts(layout, pairs) {
  return h(`dl.${layout}`, pairs.map(([name, value]) => h("div", h("dt", name), h("dd", value))));
}

/** A column is its title, a function from an item to its cell, and optionally classes. */
export function table(columns, items) {
  const titles = columns.map(([title, , style = ""]) => h(`th.${style}`, { scope: "col" }, title));
  const row = (item) => h("tr", columns.map(([, cell, style = ""]) => h(`td.${style}`, cell(item))));
  return h("div.scroll", h("table", h("thead", h("tr", titles)), h("tbody", items.map(row))));
}
