// Query rate, latency and errors of the whole cluster, second by second.

import { byId, h, update } from "./dom.js";
import { clock, duration, number } from "./format.js";

export const WINDOW_SECONDS = 120;
const HEIGHT = 100;

/** `least` is the smallest scale, so that a single error does not fill its chart. */
const CHARTS = [
  { title: "Queries", format: number, least: 5, series: [["per second", "accent", (point) => point.counts.queries]] },
  {
    title: "Latency",
    format: duration,
    least: 0.001,
    series: [["median", "accent", (point) => point.p50_seconds], ["p99", "second", (point) => point.p99_seconds]],
  },
  { title: "Errors", format: number, least: 5, series: [["per second", "bad", (point) => point.counts.errors]] },
];

let points = [];
/** The index of the second under the pointer. */
let pointed = null;

/** Takes up the latest seconds, which replace any that are known. */
export function showTraffic(latest) {
  const earlier = points.filter((point) => point.counts.time < latest[0]?.counts.time);
  points = [...earlier, ...latest].slice(-WINDOW_SECONDS);
  draw();
}

function draw() {
  update(byId("charts"), CHARTS.map(chart));
}

function chart({ title, format, least, series }) {
  const top = roundUp(Math.max(least, ...series.flatMap(([, , value]) => points.map(value))));
  const shown = points[pointed] ?? points.at(-1);
  const last = WINDOW_SECONDS - 1;
  return h("div.card.chart",
    h("div.row", h("h3", title), h("small.muted.end", `scale ${format(top)}`)),
    h("div.row", series.map(([label, tone, value]) => [
      h(`strong.${tone}`, format(shown && value(shown))), h("span.muted", label),
    ])),
    h("svg",
      {
        viewBox: `0 0 ${last} ${HEIGHT}`, preserveAspectRatio: "none", role: "img", "aria-label": title,
        onpointermove: point, onpointerleave: leave,
      },
      [0, HEIGHT / 2, HEIGHT].map((y) => h("line", { x1: 0, x2: last, y1: y, y2: y })),
      series.map(([, tone, value]) => curves(points.map(value), top, tone)),
      pointed !== null && h("line.cursor", { x1: pointed, x2: pointed, y1: 0, y2: HEIGHT })),
    h("div.row.muted", h("small", "2 min ago"), h("small.end", pointed === null ? "now" : clock(shown?.counts.time))));
}

/** A line and the area below it, both broken where there is no value. */
function curves(values, top, tone) {
  const runs = [[]];
  values.forEach((value, x) => (value === null ? runs.push([]) : runs.at(-1).push([x, HEIGHT * (1 - value / top)])));
  const drawn = runs.filter((run) => run.length);
  const line = (run) => `M${run.join(" ")}h0`;
  const area = (run) => `${line(run)}V${HEIGHT}H${run[0][0]}Z`;
  return [h(`path.area.${tone}`, { d: drawn.map(area).join("") }), h(`path.curve.${tone}`, { d: drawn.map(line).join("") })];
}

function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 1.5, 2, 3, 5, 7.5, 10].find((step) => step * power >= value * 0.999);
}

function point(event) {
  const box = event.currentTarget.getBoundingClientRect();
  pointed = Math.round(((event.clientX - box.left) / box.width) * (WINDOW_SECONDS - 1));
  draw();
}

function leave() {
  pointed = null;
  draw();
}
