// Talks to the service, and asks for a token when it wants one.

import { ask } from "./dialog.js";
import { h } from "./dom.js";
import { field } from "./parts.js";

const TOKEN = "vpp-token";
const PATIENCE_MS = { GET: 8_000, POST: 120_000 }; // reloading a large fleet takes a while

let asking = null;
let declined = false;

export const get = (path, query) => request("GET", query ? `${path}?${new URLSearchParams(query)}` : path);
export const post = (path, body) => request("POST", path, JSON.stringify(body));
export const sitePath = (id) => `sites/${encodeURIComponent(id)}`;

/** Requests that are refused together share one question. */
export function askForToken(text) {
  const input = h("input", { name: "token", type: "password", autocomplete: "off", pattern: "[ -~]*" });
  asking ??= ask({
    title: "Token",
    text,
    fields: field("Token", input, "It is kept until this tab closes. Leave it empty to forget it."),
    verb: "Use token",
    submit: ({ token }) => sessionStorage.setItem(TOKEN, token.trim()),
  }).then((answered) => {
    [asking, declined] = [null, !answered];
    return answered;
  });
  return asking;
}

async function request(method, path, body) {
  const token = sessionStorage.getItem(TOKEN);
  const headers = { "Content-Type": "application/json", ...(token && { Authorization: `Bearer ${token}` }) };
  const signal = AbortSignal.timeout(PATIENCE_MS[method]);
  const response = await fetch(`api/${path}`, { method, headers, body, signal }).catch(() => {
    throw new Error(`The service does not answer.${body ? " See in the log whether it acted." : ""}`);
  });
  if (response.ok) return response.json();

  const { status } = response;
  const { detail = `The service answered with status ${status}.` } = await response.json().catch(() => ({}));
  // Someone who has declined is asked again when they act, but not at every poll.
  const mayAsk = [401, 403].includes(status) && (method === "POST" || !declined);
  if (mayAsk && (await askForToken(token ? `The token was refused. ${detail}` : detail))) {
    return request(method, path, body);
  }
  throw Object.assign(new Error(detail), { status });
}
