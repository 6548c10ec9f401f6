// The cluster: each node with its pools, replicas and databases, and the switches for them.

import { byId, h, update } from "./dom.js";
import { counted, duration, number } from "./format.js";

const SHOWN_CONFLICTS = 5;
const SHOWN_SERVERS = 4;

/** `change` asks the user if need be, and then the API. */
export function showMap(status, change) {
  const contested = new Set(status.conflicts.map((conflict) => conflict.database));
  const servers = status.nodes.filter((node) => node.pools.length > 0 && node.state === "ready");
  const cards = status.nodes.map((node) => nodeCard(node, servers, contested, change));
  cards.push(...status.silent.map(silentCard));
  update(byId("map"), cards.sort((left, right) => left.dataset.key.localeCompare(right.dataset.key)));
  update(byId("warnings"), status.conflicts.slice(0, SHOWN_CONFLICTS).map(({ database, indexer_ids }) =>
    h("p.warn", "Indexers ", indexer_ids.join(" and "), " each claim the database ", h("code", database), ".")));
}

function silentCard({ node, reason }) {
  return h("article.card.node.silent", { "data-key": node },
    h("div.row", h("h2", node), h("span.pill.bad", "silent")),
    h("p.muted", reason));
}

function nodeCard(node, servers, contested, change) {
  const button = (label, route, question) =>
    h("button", { "data-key": label, onclick: () => change({ label, route, question, parameters: { node: node.id } }) }, label);
  const figure = (value, label) => h("span", h("b", value), ` ${label}`);
  const drain = [`Drain node ${node.id}?`, "It gets no new sessions from peers or load balancers, and sessions without state leave."];
  const unnamed = node.database_count - node.databases.length;
  return h("article.card.node", { "data-key": node.id },
    h("div.row",
      h("h2", node.id),
      h(`span.pill.${node.state === "ready" ? "good" : "warn"}`, node.state),
      h("span.muted", `indexer ${node.indexer_id}`),
      h("span.end", node.state === "draining" ? button("Undrain", "undrain") : button("Drain", "drain", drain))),
    h("div.figures",
      figure(number(node.sessions), node.sessions === 1 ? "session" : "sessions"),
      figure(number(node.queries_per_second), "queries/s"),
      figure(duration(node.uptime_seconds || null), "up"),
      node.restarts > 0 && h("span.pill.warn", counted(node.restarts, "actor restart"))),
    node.pools.map((pool) => poolBranch(pool, button)),
    node.pools.length === 0 && routerBranch(servers),
    h("div.chips",
      node.databases.map((name) => h(`span.chip.${contested.has(name) ? "warn" : "accent"}`, { title: name }, name)),
      unnamed > 0 && h("span.chip.muted", `+${number(unnamed)}`)));
}

function routerBranch(servers) {
  const more = servers.length - SHOWN_SERVERS;
  return h("div.branch",
    h("h3", "no ClickHouse: passes sessions on"),
    servers.slice(0, SHOWN_SERVERS).map((server) =>
      h("div.row.replica",
        h("span.dot.accent"),
        h("span.mono", `node ${server.id}`),
        h("small.muted.end", counted(server.database_count, "database")))),
    more > 0 && h("small.muted", `and ${more} more`));
}

function poolBranch(pool, button) {
  const route = `pools/${encodeURIComponent(pool.name)}`;
  const pause = [`Pause pool ${pool.name}?`, "New logins and queries wait until it is resumed, each for up to pool.wait_timeout."];
  return h("div.branch", { "data-key": pool.name },
    h("div.row",
      h("h3", `pool ${pool.name}`),
      pool.paused && h("span.pill.warn", `paused, ${pool.held} waiting`),
      h("span.end", pool.paused ? button("Resume", `${route}/resume`) : button("Pause", `${route}/pause`, pause))),
    pool.replicas.map((replica) => replicaRow(replica, pool, button)));
}

function replicaRow(replica, pool, button) {
  const route = `replicas/${encodeURIComponent(replica.address)}`;
  const disable = [`Disable replica ${replica.address}?`, "It finishes its queries, and gets no new ones from this node."];
  const [tone, trouble] = condition(replica);
  const isLast = pool.replicas.every((other) => other === replica || !other.enabled);
  const waiting = replica.waiting ? `, ${replica.waiting} waiting` : "";
  return h("div.row.replica", { "data-key": replica.address },
    h(`span.dot.${tone}`, { title: trouble ?? "healthy" }),
    h("span.mono", replica.address),
    trouble && h(`span.pill.${tone}`, trouble),
    h("small.muted.end", `${replica.leased + replica.pinned} busy, ${replica.idle} idle${waiting}`),
    replica.enabled ? !isLast && button("Disable", `${route}/disable`, disable) : button("Enable", `${route}/enable`));
}

function condition(replica) {
  if (!replica.enabled) return ["muted", "disabled"];
  if (!replica.healthy) return ["bad", "unhealthy"];
  return replica.writable ? ["good"] : ["warn", "read-only"];
}
