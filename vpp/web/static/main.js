// Opens the page that the address names, and keeps it up to date.

import { askForToken } from "./api.js";
import { h } from "./dom.js";
import { showFrame } from "./frame.js";
import { poll, pollNow } from "./live.js";
import { log } from "./pages/log.js";
import { markets } from "./pages/markets.js";
import { overview } from "./pages/overview.js";
import { site } from "./pages/site.js";
import { sites } from "./pages/sites.js";

// Each takes the address's query, and gives its `content` and a `refresh(status)`.
const PAGES = new Map(Object.entries({ overview, sites, site, markets, log }));

const main = document.querySelector("main");
let page;

function open() {
  const [wanted, query] = location.hash.slice(1).split("?");
  const name = PAGES.has(wanted) ? wanted : "overview";
  page = PAGES.get(name)(new URLSearchParams(query));
  main.replaceChildren(h("div.page", page.content));
  document.title = `${main.querySelector("h1").textContent} · vpp`;
  for (const link of document.querySelectorAll("nav a")) {
    link.ariaCurrent = link.hash.startsWith(`#${name}`) ? "page" : null;
  }
}

addEventListener("hashchange", () => {
  open();
  main.querySelector("h1").focus();
  pollNow();
});
document.getElementById("token").onclick = () => askForToken("Give a read token or an operate token.").then(pollNow);

open();
poll((status) => page.refresh(status), showFrame);
