// Polls the fleet's status, and judges whether what is shown is stale.

import { get } from "./api.js";
import { duration, fleet } from "./format.js";

const POLL_MS = 2_000;
const LEAST_PATIENCE_S = 10;
const MISSED_STEPS = 3;

/** The service's clock need not be the browser's, so `status.time` is the only "now". */
export let status = null;

let advancedMs = 0;
let wake = () => {};

export const pollNow = () => wake();

/** `onStale` is told after every poll why the data is stale, or null. */
export async function poll(onStatus, onStale) {
  document.addEventListener("visibilitychange", pollNow);
  for (;;) {
    const woken = new Promise((resolve) => (wake = resolve));
    if (!document.hidden) onStale(await refresh(onStatus).catch((error) => error.message));
    await Promise.race([woken, new Promise((resolve) => setTimeout(resolve, POLL_MS))]);
  }
}

async function refresh(onStatus) {
  const latest = await get("status");
  if (latest.time !== status?.time) advancedMs = performance.now();
  const stillS = (performance.now() - advancedMs) / 1000;
  status = latest;
  Object.assign(fleet, { timezone: status.timezone, currency: status.currency });
  await onStatus(status);
  const stopped = stillS > Math.max(LEAST_PATIENCE_S, MISSED_STEPS * status.period_s);
  return stopped ? `The service answers, but has made no control step for ${duration(stillS)}.` : null;
}
