// Signing in, and keeping the page current.

import { Unauthorized, forgetToken, get, hasToken, keepToken, post } from "./api.js";
import { WINDOW_SECONDS, showTraffic } from "./charts.js";
import { byId, confirmed, h, toast, update } from "./dom.js";
import { counted } from "./format.js";
import { showMap } from "./map.js";
import { TABS, showTable } from "./tables.js";

const REFRESH_MS = 1000;
const TYPING_MS = 200;
/** Seconds that are asked for again, in case a node was late with them. */
const OVERLAP_SECONDS = 5;
const THEME_KEY = "housegate-theme";
const OUTCOMES = {
  cancelled: "The query is cancelled.",
  closed: "The session is closed.",
  not_running: "That query had already ended.",
  pending: "The session has the order, but has not carried it out yet.",
};

let tab = Object.keys(TABS)[0];
let timer;
/** Counts refreshes, so that a slow one cannot overwrite a later one. */
let round = 0;
let refreshedAt = 0;

function refreshIn(delay) {
  clearTimeout(timer);
  timer = setTimeout(refresh, delay);
}

async function refresh() {
  const own = ++round;
  if (!hasToken()) return;
  if (document.hidden) return refreshIn(REFRESH_MS);
  const [table, now] = [TABS[tab], Date.now()];
  const seconds = Math.min(WINDOW_SECONDS, Math.ceil(Math.abs(now - refreshedAt) / 1000) + OVERLAP_SECONDS);
  try {
    const [status, traffic, rows] = await Promise.all([
      get("status", { scope: "cluster" }),
      get("traffic", { scope: "cluster", seconds }),
      table.load(byId("search").value),
    ]);
    if (own !== round) return;
    refreshedAt = now;
    showSummary(status);
    showTraffic(traffic.points);
    showMap(status, change);
    showTable(table, rows, change);
    showLink(null);
  } catch (error) {
    if (own !== round) return;
    // Until the token has worked once there is no console to show the problem in.
    if (error instanceof Unauthorized || byId("console").hidden) return askForToken(error.message);
    showLink(error.message);
  }
  refreshIn(REFRESH_MS);
}

function showSummary({ node, nodes, silent }) {
  const ready = nodes.filter(({ state }) => state === "ready").length;
  const sessions = nodes.reduce((sum, { sessions }) => sum + sessions, 0);
  const all = counted(nodes.length + silent.length, "node");
  byId("summary").textContent = `${ready} of ${all} ready · ${counted(sessions, "session")} · seen from ${node}`;
  byId("login").hidden = true;
  byId("console").hidden = false;
}

function showLink(problem) {
  byId("link").textContent = problem ? `not current: ${problem}` : "live";
  byId("link").className = `pill ${problem ? "bad" : "good"}`;
  byId("console").classList.toggle("stale", Boolean(problem));
}

function showTabs() {
  const choose = (name) => () => {
    tab = name;
    showTabs();
    refreshIn(0);
  };
  update(byId("tabs"), Object.keys(TABS).map((name) =>
    h("button", { role: "tab", "aria-selected": name === tab, onclick: choose(name) }, name)));
}

async function change({ label, route, parameters, question }) {
  if (question && !(await confirmed(...question, label))) return;
  try {
    const answer = await post(route, parameters);
    toast(OUTCOMES[answer.outcome] ?? `${label}: done on node ${answer.node}.`, "good");
  } catch (error) {
    toast(error.message, "bad");
  }
  refreshIn(0);
}

function askForToken(problem) {
  forgetToken();
  byId("console").hidden = true;
  byId("login").hidden = false;
  byId("login-problem").textContent = problem;
  byId("token").focus();
}

byId("login").onsubmit = (event) => {
  event.preventDefault();
  keepToken(byId("token").value.trim());
  byId("token").value = "";
  refreshIn(0);
};
byId("logout").onclick = () => {
  forgetToken();
  location.reload();
};
byId("theme").onclick = () => {
  const { dataset } = document.documentElement;
  const isDark = dataset.theme ? dataset.theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
  dataset.theme = isDark ? "light" : "dark";
  localStorage.setItem(THEME_KEY, dataset.theme);
};
byId("search").oninput = () => refreshIn(TYPING_MS);

document.documentElement.dataset.theme = localStorage.getItem(THEME_KEY) ?? "";
showTabs();
if (hasToken()) refresh();
else askForToken("");
