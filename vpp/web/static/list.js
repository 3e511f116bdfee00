// A table of one of the API's lists, a page at a time.

import { get } from "./api.js";
import { h, show } from "./dom.js";
import { count } from "./format.js";
import { table } from "./parts.js";

const PAGE = 25;

/** `query` holds the filters and the offset. `onChange` is told when the reader changes it. */
export function pagedList({ path, columns, empty, query = {}, onChange }) {
  const rows = h("div");
  const place = h("span.muted", { role: "status" });
  const [previous, next] = [turner("Previous", -PAGE), turner("Next", PAGE)];
  const pager = h("div.row", { hidden: "" }, previous, next);
  let latest = 0;

  function turner(text, step) {
    const onclick = ({ target }) => target.ariaDisabled === "true" || change({ offset: (query.offset ?? 0) + step });
    return h("button", { onclick }, text);
  }

  function change(changes) {
    query = { ...query, ...changes };
    onChange?.(query);
    refresh().catch((error) => show(rows, h("p.error", error.message)));
  }

  async function refresh() {
    const turn = ++latest;
    const { total, offset, items } = await get(path, { ...given(query), limit: PAGE });
    if (turn !== latest) return; // a later search has overtaken this one
    if (offset && !items.length) return change({ offset: PAGE * Math.max(Math.ceil(total / PAGE) - 1, 0) });
    show(rows, total ? table(columns, items) : h("p.muted", empty));
    show(place, total > 0 && `${count(offset + 1)}–${count(offset + items.length)} of ${count(total)}`);
    pager.hidden = !offset && total <= PAGE;
    previous.ariaDisabled = offset === 0;
    next.ariaDisabled = offset + PAGE >= total;
  }

  return { content: [rows, h("div.row.spread", place, pager)], refresh, change };
}

export const given = (query) => Object.fromEntries(Object.entries(query).filter(([, value]) => value));
