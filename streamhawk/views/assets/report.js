// The report: one stream in full, under a table and maps of all of them if there are several.

const data = JSON.parse(document.getElementById("data").textContent);
const inSeconds = data.in_seconds;

function rateSpec(stream) {
  const { edges, counts } = stream, [size, period] = periodFor(stream.rate, inSeconds);
  if (!counts.length) return { empty: "All events have the same time." };
  const rates = counts.map((count, i) => (count * size) / (edges[i + 1] - edges[i]));
  const isDated = data.epoch !== null && edges.at(-1) > 10, origin = isDated ? data.epoch : 0;
  const [begin, end] = [origin + Math.max(edges[0], 0), origin + edges.at(-1)];
  const steps = [rates.flatMap((_, i) => [origin + edges[i], origin + edges[i + 1]]), rates.flatMap((rate) => [rate, rate])];
  const baseline = known(stream.routine_rate) && !stream.routine ? [stream.routine_rate * size] : [];
  const routine = stream.routine?.map((rate) => rate * size);
  const within = (i) => stream.alarms.filter(({ time }) => time >= edges[i] && time < edges[i + 1]);
  return {
    label: "The rate of events over time",
    x: isDated ? dateAxis(begin, end, "UTC") : spanAxis(begin, end, "time since the first event", false, inSeconds),
    y: rateAxis(rates, `events per ${period}`, baseline),
    layers: [
      { area: steps },
      { line: steps, style: "thin" },
      ...baseline.map((rule) => ({ rule, text: "baseline" })),
      routine && { line: [steps[0], routine.flatMap((rate) => [rate, rate])], style: "routine" },
      { marks: stream.alarms.map(({ time, kind }) => ({ at: origin + time, kind })) },
    ],
    readout: {
      xs: rates.map((_, i) => origin + (edges[i] + edges[i + 1]) / 2),
      ys: rates,
      text: (i) => [
        `from ${isDated ? stamp(origin + edges[i]) : span(Math.max(edges[i], 0), inSeconds)}`,
        `${number(rates[i])} per ${period} (${counted(counts[i], "event")})`,
        routine && `baseline ${number(routine[i])}`,
        ...new Set(within(i).map(({ kind }) => `alarm: ${kind}`)),
      ],
    },
  };
}

function quantileSpec([expected, observed]) {
  if (!expected.length) return { empty: "Too few events to judge the fit." };
  const end = 1.04 * most(expected), largest = most(observed);
  // Residuals are counted in bins, and the last takes all that are larger.
  const isCut = observed.at(-2) === largest;
  return {
    label: "QQ plot of the rescaled gaps",
    x: linearAxis(0, end, "quantile if the model is right"),
    y: linearAxis(0, Math.max(end, 1.04 * largest), `observed quantile${isCut ? ` (cut at ${short(largest)})` : ""}`),
    layers: [{ line: [[0, end], [0, end]], style: "guide" }, { dots: [expected, observed] }],
    readout: {
      xs: expected,
      ys: observed,
      text: (i) => [`expected ${number(expected[i])}`, `observed ${number(observed[i])}`],
    },
  };
}

const prose = (...parts) => el("section", { class: "card prose" }, parts);
const paragraphs = (sentences) => sentences.map((sentence) => el("p", {}, sentence));
const kernels = kernelPanels(), cycle = cyclePanel();

function streamSection(stream) {
  const top = [stream.key !== null && el("h2", {}, nameOf(stream.key)), el("dl", { class: "figures" }, figures(stream, inSeconds))];
  if (!stream.edges) return [top, prose(paragraphs(["To stay small, this report has plots of its largest streams only."]))];
  const marked = stream.alarms.length ? " Triangles mark alarms." : "";
  const unused = stream.counts.reduce((sum, count) => sum + count, 0) - stream.n_events;
  const meaning = unused > 0
    ? `Every row of the file, with the ${counted(unused, "event")} that the fit merged or dropped. The baseline leaves those out.`
    : `What lies above the baseline${stream.routine ? ", in green," : ""} counts as triggered.`;
  const rate = card("Rate", meaning + marked, chart(rateSpec(stream)));
  const fit = card("Fit: QQ plot", "Gaps rescaled by the model. If it fits, they lie on the line.",
    chart(quantileSpec(stream.quantiles)));
  const shown = stream.alarms.length < stream.n_alarms ? ` The first ${stream.alarms.length} of ${whole(stream.n_alarms)}.` : "";
  const alarms = card("Alarms", `Where the events surprised the model of those before them.${shown}`,
    el("div", { class: "scroll tall" }, alarmTable(stream.alarms, ({ when }) => [when])));
  kernels.show(stream, inSeconds);
  const panels = stream.network ? [kernels.adjacency, kernels.kernel, kernels.links, rate, fit] : [rate, kernels.kernel, fit];
  cycle.show(stream, inSeconds);
  if (stream.cycle) panels.splice(panels.indexOf(rate) + 1, 0, cycle);
  panels.splice(panels.indexOf(fit), 0, ...factorCards(stream, inSeconds));
  if (!stream.network) rate.classList.add("wide");
  return [
    top,
    prose(paragraphs([...stream.sentences, ...(stream.kernel ? [stream.fit.verdict] : [])]), warningList(stream.warnings)),
    el("div", { class: "panels" }, stream.kernel ? panels : rate),
    stream.alarms.length > 0 && alarms,
  ];
}

const detail = el("div", { class: "stack" });
const choose = (key) => {
  keepInAddress(key);
  show(key);
};
const table = streamTable(streamColumns(() => inSeconds, "rate"), choose), maps = tilePanel(choose);

function show(key) {
  const busiest = data.streams.reduce((one, other) => (other.n_events > one.n_events ? other : one));
  const stream = data.streams.find((each) => each.key === key) ?? busiest;
  table.show(data.streams, stream.key);
  maps.show({ ...data, inSeconds, selected: stream.key, alarmOf: (row) => row.alarm, dots: "an alarm" });
  put(detail, streamSection(stream));
}

document.querySelector("header").append(...data.lines.map((line) => el("p", { class: "about" }, line)));
put(main, data.pixels && pixelPanel().show(data.pixels),
  data.streams.length > 1 && [prose(paragraphs(data.sentences)), maps, table], detail,
  el("footer", {}, `Made by streamhawk ${data.version}. Intervals and bands assume that the model is right.`));
show(keyInAddress());
addEventListener("hashchange", () => show(keyInAddress()));
