// The tabs below the map. Each loads its rows, and lists its columns as [head, class, cell].

import { get } from "./api.js";
import { byId, h, update } from "./dom.js";
import { bytes, clock, duration } from "./format.js";

const LIMIT = 200;
const SESSION_TONES = { running: "good", waiting: "warn" };
const PLACEMENT_TONES = { local: "good", peers: "accent", draining: "warn" };

const sessions = (filter) => ({
  async load(search) {
    const page = await get("sessions", { scope: "cluster", limit: LIMIT, search, ...filter });
    return { rows: page.sessions, total: page.total };
  },
  key: (session) => session.id,
  columns: [
    ["State", "", (session) => h(`span.pill.${SESSION_TONES[session.state] ?? "muted"}`, session.state)],
    ["User", "", (session) => h("span", { title: `${session.kind}, from ${session.client}` }, session.user)],
    ["Database", "", (session) => session.database || "default"],
    ["Route", "muted", (session) => (session.kind === "client" ? "" : "peer → ") + session.route.join(" → ")],
    ["Query", "wide", (session) => session.query],
    ["Running", "number", (session) => duration(session.query_age_seconds)],
    ["Age", "number", (session) => duration(session.age_seconds)],
    ["In", "number", (session) => bytes(session.bytes_from_client)],
    ["Out", "number", (session) => bytes(session.bytes_to_client)],
    ["", "actions", sessionButtons],
  ],
});

function sessionButtons(session, change) {
  const { id, node, user, client, query, query_started_at } = session;
  const kill = {
    label: "Kill",
    route: `sessions/${id}/cancel`,
    parameters: { node, query_started_at },
    question: [`Kill this query of ${user}?`, query],
  };
  const close = {
    label: "Close",
    route: `sessions/${id}/close`,
    parameters: { node },
    question: [`Close this session of ${user}?`, `The client at ${client} loses its connection, and any query stops.`],
  };
  return h("div.row",
    query !== null && h("button.danger.kill", { "data-key": query_started_at, onclick: () => change(kill) }, "Kill"),
    h("button.close", { "data-key": "close", onclick: () => change(close) }, "Close"));
}

const queries = (filter) => ({
  load: async (search) => ({ rows: (await get("queries", { scope: "cluster", limit: LIMIT, search, ...filter })).queries }),
  key: (query) => `${query.node} ${query.ended_at}`,
  columns: [
    ["Ended", "muted", (query) => clock(query.ended_at / 1e6)],
    ["Result", "", (query) => (query.code === null ? h("span.pill.good", "ok") : h("span.pill.bad", `code ${query.code}`))],
    ["User", "", (query) => query.user],
    ["Database", "", (query) => query.database || "default"],
    ["Route", "muted", (query) => [query.node, query.upstream].filter(Boolean).join(" → ")],
    ["Query", "wide", (query) => [query.query, query.error && h("div.bad", query.error)]],
    ["Took", "number", (query) => duration(query.seconds)],
  ],
});

const databases = {
  async load(search) {
    const page = await get("placement", { limit: LIMIT, search });
    return { rows: page.databases, total: page.total };
  },
  key: (database) => database.name,
  columns: [
    ["Database", "mono", (database) => database.name],
    ["Served", "", (database) => h(`span.pill.${PLACEMENT_TONES[database.served] ?? "bad"}`, database.served)],
    ["Indexer", "number", (database) => database.indexer_id],
    ["Nodes", "wide", (database) => database.nodes.join(", ")],
    ["", "", (database) => database.is_contested && h("span.pill.warn", "conflict")],
  ],
};

export const TABS = {
  Sessions: sessions({}),
  Running: sessions({ min_query_seconds: 0 }),
  "Recent queries": queries({}),
  Failures: queries({ failed: true }),
  Databases: databases,
};

export function showTable({ key, columns }, { rows, total = rows.length }, change) {
  const head = ([title, style]) => h(style === "number" ? "th.number" : "th", title);
  const cell = (row) => ([, style, content]) =>
    h("td", { class: style, onclick: style === "wide" ? toggleRow : null }, content(row, change));
  update(document.querySelector("thead"), [h("tr", columns.map(head))]);
  update(document.querySelector("tbody"), rows.map((row) => h("tr", { "data-key": key(row) }, columns.map(cell(row)))));
  byId("empty").hidden = rows.length > 0;
  byId("count").textContent = total > rows.length ? `the first ${rows.length} of ${total}` : `${rows.length} shown`;
}

/** Shows all of a long query, unless the click was the end of selecting some of it. */
function toggleRow(event) {
  if (getSelection().isCollapsed) event.currentTarget.parentElement.toggleAttribute("data-open");
}
