// The live page. Addresses are relative, so that it also works under a proxy's prefix.

const PAUSE_MS = 1000, PATIENCE_MS = 10000, RECENT_SECONDS = 60;
const shift = -60 * new Date().getTimezoneOffset();

let selected = keyInAddress(), overview;

const health = el("span", { class: "health", role: "status" }, "connecting"), totals = el("span");
const problem = el("p", { class: "warning", hidden: "" });
const refusals = el("section", { class: "card prose", hidden: "" });
const waiting = el("p", { class: "card empty", hidden: "" }, "Waiting for the first events.");
const table = streamTable(streamColumns((row) => row.in_seconds, "intensity"), choose), maps = tilePanel(choose);
const name = el("h2"), headline = el("dl", { class: "figures" }), verdict = el("section", { class: "card prose" });
const intensity = chart(), branching = chart(), kernels = kernelPanels(), cycle = cyclePanel();
const alarmList = el("div", { class: "scroll tall" }), alarms = card("Alarms", "", alarmList);
const detail = el("div", { class: "stack", hidden: "" }, name, headline, verdict,
  el("div", { class: "panels live" },
    card("Intensity", "The rate expected just after the latest event. The rate seen is shaded, the baseline is green, and triangles mark alarms.", intensity),
    card("Branching ratio Γ over time", "How strongly events trigger others. At 1, cascades no longer die out.", branching),
    cycle, kernels.adjacency, kernels.kernel, kernels.links));

document.querySelector("header").append(el("p", { class: "about" }, health, totals));
table.hidden = maps.hidden = alarms.hidden = true;
const pixels = pixelPanel();
put(main, problem, refusals, waiting, pixels, maps, table, detail, alarms);

async function ask(address) {
  const response = await fetch(address, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!response.ok) throw new Error(`${address} answered ${response.status}`);
  return response.json();
}

function choose(key) {
  keepInAddress((selected = key));
  showOverview();
  refreshStream().catch(showLost);
}

function setHealth(state, text) {
  health.className = `health ${state}`;
  if (health.textContent !== text) put(health, text);
  main.classList.toggle("stale", state === "lost");
}

function showLost() {
  setHealth("lost", overview ? `no answer since ${stamp(overview.clock, shift).slice(11)}` : "no answer");
}

function showOverview() {
  const { streams, clock } = overview;
  if (streams.length && !streams.some((row) => row.key === selected)) {
    selected = streams.reduce((one, other) => (other.n_events > one.n_events ? other : one)).key;
  }
  put(document.querySelector("h1"), overview.source);
  setHealth(overview.problem ? "troubled" : "live", overview.problem ? "in trouble" : "live");
  put(totals, [
    counted(overview.n_keys, "stream"),
    counted(overview.n_events, "event"),
    known(overview.events_per_second) && `${number(overview.events_per_second)} per s`,
    overview.n_refused && `${whole(overview.n_refused)} refused`,
    overview.n_filtered && `${whole(overview.n_filtered)} filtered out`,
    `up ${span(overview.uptime, true)}`,
  ].filter(Boolean).join(" · "));
  put(problem, overview.problem).hidden = !overview.problem;
  const { refusal, miss } = overview, notes = [
    refusal && !overview.problem?.includes(refusal) && `The latest refusal: ${refusal}`,
    miss && `A field is missing: ${miss}`,
  ].filter(Boolean);
  put(refusals, notes.map((note) => el("p", {}, note))).hidden = !notes.length;
  waiting.hidden = streams.length > 0 || !!overview.pixels;
  pixels.show(overview.pixels);
  table.hidden = streams.every((row) => row.key === null);
  table.show(streams, selected);
  const alarmOf = (row) => row.alarm && clock - row.alarm.clock < RECENT_SECONDS && row.alarm;
  maps.show({ ...overview, inSeconds: streams[0]?.in_seconds, selected, alarmOf, dots: "an alarm in the last minute" });
  showAlarms(overview.alarms);
}

let alarmsDrawn;

function showAlarms(list) {
  alarms.hidden = !overview.streams.length;
  alarms.say(list.length ? "The latest of all streams, newest first." : "None so far.");
  const latest = JSON.stringify(list);
  if (latest === alarmsDrawn) return;
  alarmsDrawn = latest;
  const link = (key) => key !== null && el("button", { click: () => choose(key) }, heading(key));
  put(alarmList, alarmTable(list, ({ clock, key }) => [stamp(clock, shift), link(key)]));
}

function historySpec(stream, field, y, write, ...layers) {
  const xs = stream.history.clock, ys = stream.history[field];
  if (!ys.some(known)) return { empty: "There is no model yet." };
  const x = dateAxis(Math.min(xs[0], overview.clock - 20), Math.max(overview.clock, xs.at(-1)), "", shift);
  const marks = stream.alarms.filter(({ clock }) => clock >= x.min).map(({ clock, kind }) => ({ at: clock, kind }));
  return {
    label: `The ${field.replace("_", " ")} over time`,
    x,
    y,
    layers: [...layers, { line: [xs, ys] }, { marks }],
    readout: { xs, ys, text: (i) => [stamp(xs[i], shift), write(ys[i])] },
  };
}

async function refreshStream() {
  if (!overview.streams.length) return void (detail.hidden = true);
  const key = selected;
  const stream = await ask(key === null ? "api/stream" : `api/stream?${new URLSearchParams({ key })}`);
  if (key !== selected) return;
  const { model, in_seconds: inSeconds } = stream, { clock, observed, baseline } = stream.history;
  detail.hidden = false;
  put(name, nameOf(key)).hidden = key === null;
  put(headline, figures({ ...stream, baseline_interval: model?.baseline_interval }, inSeconds));
  const warnings = [...new Set([...stream.doubts, ...(model?.warnings ?? [])])];
  const quiet = stream.idle > RECENT_SECONDS && el("p", {}, `Nothing has arrived for ${span(stream.idle, true)}.`);
  put(verdict, el("p", {}, stream.fit?.verdict ?? "There is no model yet."), quiet, warningList(warnings));
  const rates = rateAxis([...stream.history.intensity, ...observed], inSeconds ? "events per second" : "events per unit of time",
    baseline.filter(known));
  const seen = clock.filter((_, i) => known(observed[i]));
  intensity.show(historySpec(stream, "intensity", rates, number,
    seen.length > 0 && { area: [seen, observed.filter(known)] }, { line: [clock, baseline], style: "routine" }));
  cycle.show(stream, inSeconds);
  branching.show(historySpec(stream, "branching_ratio", linearAxis(0, 1, "Γ"), ratio));
  kernels.show(stream, inSeconds);
}

async function poll() {
  const began = performance.now();
  try {
    if (!document.hidden || !overview) {
      overview = await ask("api/overview");
      showOverview();
      await refreshStream();
    }
  } catch (error) {
    console.warn(error);
    showLost();
  }
  // With thousands of keys an answer is dear, and must not take the service's time from its events.
  setTimeout(poll, clamp(10 * (performance.now() - began), PAUSE_MS, PATIENCE_MS));
}

addEventListener("hashchange", () => overview && keyInAddress() !== selected && choose(keyInAddress()));
poll();
