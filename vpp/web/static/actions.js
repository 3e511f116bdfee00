// What an operator can do to the fleet or to a site. Each is confirmed in a form that says what will happen.

import { post, sitePath } from "./api.js";
import { ask } from "./dialog.js";
import { h } from "./dom.js";
import { toast } from "./frame.js";
import { pollNow, status } from "./live.js";
import { field } from "./parts.js";

const number = (name, more) => h("input", { name, type: "number", step: "any", required: "", ...more });
const hours = (value) => field("For how long (hours)", number("hours", { value, min: 0, max: 366 * 24 }));
const until = (form) => new Date(Date.parse(status.time) + form.hours * 3_600_000).toISOString();

const FLEET_ACTIONS = [
  {
    verb: "Re-plan",
    path: "replan",
    text: "Make a new plan now, from the latest readings and prices.",
    offered: ({ mode }) => mode === "running",
  },
  {
    verb: "Resume",
    path: "resume",
    text: "Plan, offer and command the fleet again.",
    offered: ({ mode }) => mode !== "running",
  },
  {
    verb: "Pause",
    path: "pause",
    text: "Stop plans and new offers. Batteries follow their meters. Limits, events, orders and awards go on.",
    offered: ({ mode }) => mode === "running",
  },
  {
    verb: "Raise floors",
    path: "floors",
    text: "Keep more backup energy at every site. Batteries below the floor charge at once, whatever the price, and give up their share of the awards that stand.",
    fields: () => [field("Floor (% of capacity)", number("percent", { value: 80, min: 1, max: 100 })), hours(12)],
    body: (form) => ({ min_soc: form.percent / 100, until: until(form) }),
  },
  {
    verb: "Lower floors",
    path: "lower-floors",
    text: "End every raised floor. The configured floors still hold.",
    offered: ({ floors }) => floors.length > 0,
  },
  {
    verb: "Reload",
    path: "reload",
    text: "Read the configuration again. If it is refused, the present one stays.",
  },
  {
    verb: "Release everything",
    path: "release",
    tone: "critical",
    text: "Hand every battery back to its own self-consumption until you resume. Standing awards will be missed, and the limits of feeders and events, and on PV, will no longer be kept.",
    offered: ({ mode }) => mode !== "released",
  },
];

const SITE_ACTIONS = [
  {
    verb: "Override",
    path: "override",
    text: "Run this site's batteries at a fixed power. Its floor and every limit still hold.",
    fields: () => [field("Power (kW)", number("kw"), "Positive discharges, negative charges, 0 rests."), hours(1)],
    body: (form) => ({ battery_kw: Number(form.kw), until: until(form) }),
  },
  {
    verb: "Opt out",
    path: "opt-out",
    text: "Hand this site back to its own self-consumption, and leave it out of plans and offers.",
    fields: () => hours(24),
    body: (form) => ({ until: until(form) }),
  },
  {
    verb: "Resume",
    path: "resume",
    text: "End this site's override or opt-out.",
    offered: ({ order }) => order !== null,
  },
];

export const fleetActions = () => toolbar(FLEET_ACTIONS, "actions", "the whole fleet");
export const siteActions = (id) => toolbar(SITE_ACTIONS, sitePath(id), id);

/** `update` takes the state of what is acted on, and offers the actions that make sense in it. */
function toolbar(actions, base, target) {
  const buttons = actions.map((action) =>
    h(`button.${action.tone ?? ""}`, { hidden: "", onclick: () => confirm(action, base, target) }, action.verb),
  );
  return {
    element: h("div.row", { role: "group", "aria-label": "Actions" }, buttons),
    update: (state) => actions.forEach(({ offered }, n) => (buttons[n].hidden = offered?.(state) === false)),
  };
}

function confirm({ verb, path, text, tone, fields, body }, base, target) {
  const reason = field("Reason", h("input", { name: "reason", maxlength: 500 }), "Optional. It goes in the log.");
  async function submit(form) {
    const { stored, effect } = await post(`${base}/${path}`, { reason: form.reason, ...body?.(form) });
    toast(stored ? effect : `${effect} It could not be stored, so a restart undoes it.`);
    pollNow();
  }
  ask({ title: `${verb}: ${target}`, text, verb, tone, fields: [fields?.(), reason], submit });
}
