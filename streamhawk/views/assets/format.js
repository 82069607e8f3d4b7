// Elements and numbers. Text reaches the page only as text nodes, so a key can never be read as markup.

const SVG = document.querySelector("svg").namespaceURI;
const MISSING = "–";

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else if (value !== null && value !== undefined) node.setAttribute(name, value);
  }
  return put(node, children);
}

// Replace a node's children. Lists are flattened, and what is false or null is left out.
function put(node, ...children) {
  node.replaceChildren(...children.flat(Infinity).filter((child) => child || child === 0));
  return node;
}

const el = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);
const shape = (tag, attributes = {}, ...children) => fill(document.createElementNS(SVG, tag), attributes, children);

const known = Number.isFinite;
const least = (values) => values.reduce((a, b) => (known(b) && b < a ? b : a), Infinity);
const most = (values) => values.reduce((a, b) => (known(b) && b > a ? b : a), -Infinity);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const natural = new Intl.Collator("en", { numeric: true }).compare;

const whole = (value) => (known(value) ? Math.round(value).toLocaleString("en") : MISSING);
const counted = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;
const ratio = (value) => (known(value) ? value.toFixed(3) : MISSING);

function number(value) {
  if (!known(value)) return MISSING;
  const size = Math.abs(value);
  if (size === 0 || (size >= 99.95 && size < 1e9)) return whole(value);
  return size < 1e-4 || size >= 1e9 ? value.toExponential(2) : value.toPrecision(3);
}

// As short as an axis needs it: 0.25, 20k, 1e-6.
function short(value) {
  const size = Math.abs(value);
  const trim = (part) => String(Number(part.toPrecision(6)));
  if (size && (size < 1e-3 || size >= 1e12)) return Number(value.toPrecision(6)).toExponential().replace("+", "");
  const [step, suffix] = [[1e9, "G"], [1e6, "M"], [1e3, "k"]].find(([step]) => size >= step) ?? [1, ""];
  return trim(value / step) + suffix;
}

const MINUTE = 60, HOUR = 3600, DAY = 86400, YEAR = 365.25 * DAY;
const LONG_UNITS = [[YEAR, "y"], [DAY, "d"], [HOUR, "h"], [MINUTE, "min"]];
const SHORT_UNITS = [[1, "s"], [1e-3, "ms"], [1e-6, "µs"], [1e-9, "ns"]];
const PERIODS = [[1, "second", "s"], [MINUTE, "minute", "min"], [HOUR, "hour", "h"], [DAY, "day", "d"], [YEAR, "year", "y"]];

// The unit in which to tell a length of time, as [seconds, name]. Minutes and longer start at `from` of them.
function unitFor(length, from = 2) {
  const fits = (size) => length >= 0.9995 * size;
  return LONG_UNITS.find(([size]) => fits(from * size)) ?? SHORT_UNITS.find(([size]) => fits(size)) ?? SHORT_UNITS[3];
}

function span(length, inSeconds) {
  if (!length || !inSeconds) return number(length);
  const [size, name] = unitFor(length);
  return `${number(length / size)} ${name}`;
}

// The shortest usual period in which a rate gives about one event or more, as [seconds, name, symbol].
function periodFor(rate, inSeconds) {
  if (!inSeconds) return [1, "unit of time"];
  return PERIODS.find(([size]) => rate * size >= 0.5) ?? PERIODS[rate > 0 ? 4 : 0];
}

// A rate as "3.20/h", in the period that suits `usual`.
function rateText(rate, inSeconds, usual = rate) {
  const [size, , unit] = periodFor(usual, inSeconds);
  return number(rate * size) + (inSeconds ? `/${unit}` : "");
}

// Control characters are spelled out, since some would reorder the text around them.
function nameOf(key) {
  if (key === null) return "all events";
  return String(key).replace(/[\p{Cc}\p{Cf}]/gu, (mark) => `\\u{${mark.codePointAt(0).toString(16)}}`) || "''";
}

// One tip serves the whole page.
const tip = document.body.appendChild(el("div", { class: "tip", hidden: "" }));

function showTip(event, title, ...lines) {
  put(tip, el("b", {}, title), lines.filter(Boolean).map((line) => el("div", {}, line)));
  tip.hidden = false;
  const left = event.clientX + 14, width = tip.offsetWidth;
  tip.style.left = `${Math.max(left + width > innerWidth - 20 ? left - width - 28 : left, 4)}px`;
  tip.style.top = `${clamp(event.clientY + 14, 4, innerHeight - tip.offsetHeight - 4)}px`;
}

const hideTip = () => (tip.hidden = true);
addEventListener("scroll", hideTip, true);
addEventListener("pointermove", (event) => event.target.closest?.(".plot, .map, .matrix") || hideTip());
