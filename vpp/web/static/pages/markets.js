// Offers with their awards and results, and demand-response events.

import { capital, clock, dayAndClock, energy, money, percent, power } from "../format.js";
import { pagedList } from "../list.js";
import { badge, card, heading } from "../parts.js";

/** Here null says that a figure is not in yet or does not apply. */
function optional(title, name, word) {
  return [title, (item) => (item[name] === null ? "–" : word(item[name])), "number"];
}

const OFFERS = [
  ["Block", (offer) => `${dayAndClock(offer.time)}–${clock(offer.end)}`],
  ["Market", (offer) => capital(offer.market)],
  ["Offer", (offer) => power(offer.offer_kw), "number"],
  optional("Award", "award_kw", power),
  optional("Score", "score", percent),
  optional("Shortfall", "shortfall_kwh", energy),
  optional("Revenue", "revenue", money),
  optional("Penalty", "penalty", money),
];

const EVENTS = [
  ["Event", (event) => [event.name, " ", event.active && badge("Active", "warning")]],
  ["From", (event) => dayAndClock(event.start)],
  ["To", (event) => dayAndClock(event.end)],
  ["Where", (event) => event.feeder ?? "the whole fleet"],
  optional("Limit", "limit_kw", power),
  optional("Reduction", "reduction_kw", power),
];

export function markets() {
  const offers = pagedList({ path: "offers", columns: OFFERS, empty: "No offer's gate has closed yet." });
  const events = pagedList({ path: "events", columns: EVENTS, empty: "No events are configured." });
  return {
    content: [heading("Markets"), card("Offers", offers.content), card("Demand-response events", events.content)],
    refresh: () => Promise.all([offers.refresh(), events.refresh()]),
  };
}
