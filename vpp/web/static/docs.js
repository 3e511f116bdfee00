// Lays the service's OpenAPI document out for reading.

import { h, show } from "./dom.js";
import { badge, card, heading, table } from "./parts.js";

const LIMITS = { minimum: "at least", exclusiveMinimum: "above", maximum: "at most", maxLength: "length at most" };
const INTRODUCTION = `Where tokens are configured, send one as \`Authorization: Bearer TOKEN\`. Bodies and replies are
  JSON, and a refusal gives its reason in \`detail\`. Battery power is positive when discharging, and grid power when
  importing. Null is unknown.`;

const withCode = (text = "") => text.split("`").map((piece, n) => (n % 2 ? h("code", piece) : piece));
const paragraph = (text) => text && h("p", withCode(text));
const jsonOf = (message) => message?.content?.["application/json"]?.schema;

function type(schema) {
  const name = schema.$ref?.split("/").at(-1);
  if (name) return h("a", { href: `#${name}` }, name);
  if (schema.anyOf) return schema.anyOf.map((option, n) => [n > 0 && " or ", type(option)]);
  if (schema.enum) return schema.enum.map((value, n) => [n > 0 && " | ", h("code", value)]);
  if (schema.items) return ["list of ", type(schema.items)];
  if (schema.additionalProperties instanceof Object) return ["map to ", type(schema.additionalProperties)];
  return schema.format ?? schema.type ?? "anything";
}

function notes({ schema, required }) {
  const limits = Object.keys(LIMITS).filter((key) => key in schema);
  return [
    required ? "required" : "optional",
    ...limits.map((key) => `${LIMITS[key]} ${schema[key]}`),
    ...("default" in schema ? [`default ${JSON.stringify(schema.default)}`] : []),
  ].join(", ");
}

const fields = (rows) =>
  table(
    [
      ["Name", (row) => [h("code", row.name), row.in && h("small", ` in the ${row.in}`)]],
      ["Type", (row) => type(row.schema), "prose"],
      ["Rules", notes, "prose"],
      ["Meaning", (row) => withCode(row.schema.description), "prose"],
    ],
    rows,
  );

function route({ path, method, summary, description, parameters, requestBody, responses }) {
  const [body, reply] = [jsonOf(requestBody), jsonOf(responses[200])];
  const verb = badge(method.toUpperCase(), method === "get" ? "good" : "warning");
  const [gist, ...more] = description?.split("\n\n") ?? [summary];
  return h(
    "details",
    h("summary", verb, h("code", path), h("span.muted", withCode(gist))),
    more.map(paragraph),
    parameters && fields(parameters),
    body && h("p", "Takes ", type(body), "."),
    reply && h("p", "Answers ", type(reply), "."),
  );
}

function model([name, { description, properties = {}, required = [] }]) {
  const row = ([name, schema]) => ({ name, schema, required: required.includes(name) });
  const rows = Object.entries(properties).map(row);
  return h("section.card", { id: name }, h("h3", name), paragraph(description), fields(rows));
}

function reference({ info, paths, components }) {
  const routes = Object.entries(paths).flatMap(([path, methods]) =>
    Object.entries(methods).map(([method, operation]) => ({ path, method, ...operation })),
  );
  const groups = Map.groupBy(routes, ({ tags }) => tags?.[0] ?? "Other");
  return [
    heading(`The API of ${info.title} ${info.version}`),
    paragraph(INTRODUCTION),
    [...groups].map(([tag, members]) => card(tag, members.map(route))),
    h("h2", "Bodies and replies"),
    Object.entries(components.schemas).map(model),
  ];
}

const main = document.querySelector("main");
try {
  show(main, reference(await (await fetch("openapi.json")).json()));
} catch (error) {
  show(main, h("p.error", `The API's description could not be read: ${error.message}`));
}
