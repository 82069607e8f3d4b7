// The parts that the report and the live page share.

const main = document.querySelector("main");
const ROWS_SHOWN = 200;

function card(title, about, body, control) {
  const line = el("p", { class: "about" }, about);
  const node = el("section", { class: "card" }, el("div", { class: "top" }, el("h3", {}, title), control), line, body);
  node.say = (text) => put(line, text);
  return node;
}

// The headline figures of a stream.
function figures(stream, inSeconds) {
  const [size, period] = periodFor(stream.rate, inSeconds);
  const figure = (name, value, unit, note) =>
    el("div", { class: "figure" }, el("dt", {}, name), el("dd", {}, value, unit && el("small", {}, ` ${unit}`)), el("p", {}, note));
  const interval = (ends, write) => ends && `95%: ${ends.map(write).join(" to ")}`;
  const perPeriod = (rate) => number(known(rate) ? rate * size : null);
  const unit = inSeconds && `per ${period}`;
  return [
    figure("Events", whole(stream.n_events), "", known(stream.rate) && `${perPeriod(stream.rate)} per ${period}`),
    figure("Branching ratio Γ", ratio(stream.branching_ratio), "", interval(stream.branching_interval, ratio)),
    figure("Baseline", perPeriod(stream.baseline), known(stream.baseline) && (stream.recoveries?.length ? `${unit || ""} once recovered` : unit),
      stream.n_channels ? `over ${counted(stream.n_channels, "channel")}` : interval(stream.baseline_interval, perPeriod)),
    figure("Time scale", span(stream.timescale, inSeconds), "", "median lag to a triggered event"),
  ];
}

const warningList = (warnings) => warnings.map((warning) => el("p", { class: "warning" }, warning));
const badge = (kind) => el("span", { class: `badge ${kind}` }, kind);
const pValue = ({ fit }) => (fit && (fit.tested ?? fit.n_events) ? fit.p_value : null);

function gauge(value) {
  const bar = el("i", { class: value >= 0.95 ? "high" : null, style: `width:${100 * value}%` });
  return [known(value) && el("span", { class: "gauge" }, bar), ratio(value)];
}

// Each column is {title, value(row), write(value, row)}.
function streamColumns(inSeconds, rate) {
  const column = (title, field, write) => ({ title, value: (row) => row[field], write });
  const writeRate = (value, row) => (known(value) ? rateText(value, inSeconds(row), row.rate ?? value) : MISSING);
  const writeFit = (p) => (known(p) ? el("span", { class: p < 0.001 ? "poor" : null }, p < 0.001 ? "<0.001" : ratio(p)) : MISSING);
  return [
    column("Key", "key", heading),
    column("Events", "n_events", whole),
    column(rate === "rate" ? "Rate" : "Intensity", rate, writeRate),
    column("Baseline", "baseline", writeRate),
    column("Branching ratio Γ", "branching_ratio", gauge),
    column("Time scale", "timescale", (value, row) => span(value, inSeconds(row))),
    { title: "Fit p", value: pValue, write: writeFit },
    column("Warnings", "n_warnings", whole),
    column("Alarms", "n_alarms", (count, row) => [!row.status && row.alarm && badge(row.alarm.kind), " ", whole(count)]),
  ];
}

// A table of streams to sort, filter and pick from. Rows are kept between updates, so that focus and clicks survive.
function streamTable(columns, select, sortBy = columns[0]) {
  let rows = [], selected, direction = sortBy === columns[0] ? 1 : -1, lines = new Map();
  const body = el("tbody");
  const filter = el("input", { type: "search", placeholder: "Filter keys", "aria-label": "Filter keys", input: draw });
  const heads = columns.map((column) => el("th", {}, el("button", { click: () => sort(column) }, column.title)));
  const table = el("table", { class: "streams" }, el("thead", {}, el("tr", {}, heads)), body);
  const pane = el("div", { class: "scroll tall" }, table), node = card("Streams", "", pane, filter);

  function sort(column) {
    direction = column === sortBy ? -direction : column === columns[0] ? 1 : -1;
    sortBy = column;
    draw();
  }

  function compare(one, other) {
    const [a, b] = [one, other].map(sortBy.value);
    if (sortBy === columns[0]) return direction * natural(a ?? "", b ?? "");
    return (known(a) && known(b) ? direction * (a - b) : known(b) - known(a)) || natural(one.key ?? "", other.key ?? "");
  }

  function lineFor(key) {
    const keydown = (event) => event.key === "Enter" && select(key);
    return lines.get(key) ?? el("tr", { tabindex: 0, click: () => select(key), keydown }, columns.map(() => el("td")));
  }

  function draw() {
    const wanted = filter.value.toLowerCase();
    const found = rows.filter((row) => nameOf(row.key).toLowerCase().includes(wanted)).sort(compare);
    lines = new Map(found.slice(0, ROWS_SHOWN).map((row, i) => {
      const line = lineFor(row.key);
      line.setAttribute("aria-current", row.key === selected);
      columns.forEach(({ value, write }, k) => put(line.cells[k], write(value(row), row)));
      if (body.rows[i] !== line) body.insertBefore(line, body.rows[i] ?? null);
      return [row.key, line];
    }));
    while (body.rows.length > lines.size) body.lastChild.remove();
    const order = direction > 0 ? "ascending" : "descending";
    heads.forEach((head, k) => head.setAttribute("aria-sort", columns[k] === sortBy ? order : "none"));
    node.say(lines.size < rows.length
      ? `${whole(lines.size)} of ${counted(rows.length, "stream")}. Sort or filter to see others.`
      : "Pick a stream to see it below, or a heading to sort.");
  }

  // Only the table scrolls, and not the page: the tile that was picked must stay under the pointer.
  function reveal(line) {
    const [box, own] = [pane, line].map((each) => each.getBoundingClientRect());
    if (own.top < box.top + own.height || own.bottom > box.bottom) pane.scrollTop += own.top - box.top - box.height / 2;
  }

  node.show = (next, key) => {
    const isNew = key !== selected || !rows.length;
    [rows, selected] = [next, key];
    draw();
    if (isNew && lines.has(key)) reveal(lines.get(key));
  };
  return node;
}

// `lead(alarm)` gives the cells before the kind and the message.
function alarmTable(alarms, lead) {
  return el("table", { class: "alarms" }, alarms.map((alarm) =>
    el("tr", {}, [...lead(alarm), badge(alarm.kind), alarm.message].map((part) => el("td", {}, part)))));
}

// The chosen key lives in the address, so that a link or a reload keeps it.
const keyInAddress = () => new URLSearchParams(location.hash.slice(1)).get("key");
const keepInAddress = (key) => location.replace(key === null ? "#" : `#${new URLSearchParams({ key })}`);
