// Numbers as people read them.

const short = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

const LONG_TIMES = [[86400, "d"], [3600, "h"], [60, "m"], [1, "s"]];
const SHORT_TIMES = [[1, "s"], [1e-3, "ms"], [1e-6, "µs"]];
const SIZES = [[1e12, "TB"], [1e9, "GB"], [1e6, "MB"], [1e3, "kB"], [1, "B"]];

function scaled(value, units) {
  if (value === null || value === undefined) return "–";
  const [size, unit] = units.find(([size]) => value >= size) ?? units.at(-1);
  return `${short.format(value / size)} ${unit}`;
}

export function duration(seconds) {
  if (!(seconds >= 60)) return scaled(seconds, SHORT_TIMES);
  const [[size, unit], [lesserSize, lesserUnit]] = LONG_TIMES.filter(([size]) => seconds >= size);
  return `${Math.floor(seconds / size)}${unit} ${Math.floor((seconds % size) / lesserSize)}${lesserUnit}`;
}

export const bytes = (count) => scaled(count, SIZES);
export const number = (value) => (value === null || value === undefined ? "–" : compact.format(value));
export const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
export const clock = (seconds) => new Date(seconds * 1000).toLocaleTimeString("en-GB");
