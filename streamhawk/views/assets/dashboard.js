// The live page. Addresses are relative, so that it also works under a proxy's prefix.

const PAUSE_MS = 1000, PATIENCE_MS = 10000, RECENT_SECONDS = 60;
const shift = -60 * new Date().getTimezoneOffset();

let selected = keyInAddress(), overview;

const health = el("span", { class: "health", role: "status" }, "connecting"), totals = el("span");
const problem = el("p", { class: "warning", hidden: "" });
const refusals = el("section", { class: "card prose refusals", hidden: "" }), now = nowPanel(choose, shift);
const waiting = el("p", { class: "card empty", hidden: "" }, "Waiting for the first events.");
const [keyColumn, ...figureColumns] = streamColumns((row) => row.in_seconds, "intensity");
const statusColumn = { title: "Status", value: (row) => -STATUSES.indexOf(row.status), write: (_, row) => badge(row.status) };
const seenColumn = { title: "Last seen", value: (row) => row.idle, write: ago };
const table = streamTable([keyColumn, statusColumn, seenColumn, ...figureColumns], choose, statusColumn), maps = tilePanel(choose);
const name = el("h2"), headline = el("dl", { class: "figures" }), verdict = el("section", { class: "card prose" });
const rate = ratePanel(() => refreshStream().catch(showLost), shift), branching = chart(), kernels = kernelPanels(), cycle = cyclePanel();
const alarmList = episodeList(choose, shift), alarms = card("Alarms", "", el("div", { class: "scroll tall" }, alarmList));
const detail = el("div", { class: "stack", hidden: "" }, name, rate, headline, verdict,
  el("div", { class: "panels live" },
    card("Branching ratio Γ over time", "How strongly events trigger others. At 1, cascades no longer die out.", branching),
    cycle, kernels.adjacency, kernels.kernel, kernels.links));

document.querySelector("header").append(el("p", { class: "about" }, health, totals));
table.hidden = maps.hidden = alarms.hidden = true;
const pixels = pixelPanel();
put(main, problem, now, refusals, waiting, pixels, maps, table, detail, alarms);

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
    selected = overview.open.length ? overview.open[0].key : streams.reduce((one, other) => (other.n_events > one.n_events ? other : one)).key;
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
  const notes = [
    overview.refusals.map(({ what, count, latest, clock: at }) =>
      el("p", {}, el("b", {}, `${whole(count)} × ${what}. `), `The latest, ${ago(clock - at)}: ${latest}`)),
    overview.miss && el("p", {}, `A field is missing: ${overview.miss}`),
  ].flat().filter(Boolean);
  put(refusals, el("h3", {}, overview.n_refused ? "Refused" : "Messages"), notes).hidden = !notes.length;
  now.show(overview);
  waiting.hidden = streams.length > 0 || !!overview.pixels;
  pixels.show(overview.pixels);
  table.hidden = streams.every((row) => row.key === null);
  table.show(streams, selected);
  const alarmOf = (row) => row.alarm && (clock - row.alarm.clock < RECENT_SECONDS || !["ok", "learning"].includes(row.status)) && row.alarm;
  maps.show({ ...overview, inSeconds: streams[0]?.in_seconds, selected, alarmOf, dots: "an open episode or an alarm in the last minute" });
  const untold = streams.reduce((sum, row) => sum + row.n_alarms, 0) - overview.alarms.length;
  alarms.hidden = !streams.length;
  alarms.say([overview.alarms.length > 0 && "The latest of all streams, newest first.",
    untold > 0 && `${counted(untold, "earlier alarm")} ${untold > 1 ? "are" : "is"} not listed.`].filter(Boolean).join(" ") || "None so far.");
  alarmList.show(overview.alarms, clock, streams[0]?.in_seconds);
}

function ratioSpec({ history: { clock: xs, branching_ratio: ys }, alarms }) {
  if (!xs.length) return { empty: "There is no model yet." };
  const x = dateAxis(Math.min(xs[0], overview.clock - 20), Math.max(overview.clock, xs.at(-1)), "", shift);
  const marks = alarms.filter(({ clock }) => clock >= x.min).map(({ clock, kind }) => ({ at: clock, kind }));
  return {
    label: "The branching ratio over time",
    x,
    y: linearAxis(0, 1, "Γ"),
    layers: [{ line: [[...xs, x.max], [...ys, ys.at(-1)]] }, { marks }],
    readout: { xs, ys, text: (i) => [stamp(xs[i], shift), ratio(ys[i])] },
  };
}

async function refreshStream() {
  if (!overview.streams.length) return void (detail.hidden = true);
  const key = selected;
  const stream = await ask(`api/stream?${new URLSearchParams({ ...(key !== null && { key }), span: rate.range })}`);
  if (key !== selected) return;
  const { model, in_seconds: inSeconds } = stream;
  detail.hidden = false;
  put(name, nameOf(key)).hidden = key === null;
  put(headline, figures({ ...stream, baseline_interval: model?.baseline_interval }, inSeconds));
  const warnings = [...new Set([...stream.doubts, ...(model?.warnings ?? [])])];
  const quiet = stream.idle > RECENT_SECONDS && el("p", {}, `Nothing has arrived for ${span(stream.idle, true)}.`);
  put(verdict, el("p", {}, stream.fit?.verdict ?? "There is no model yet."), quiet, warningList(warnings));
  rate.show(stream);
  cycle.show(stream, inSeconds);
  branching.show(ratioSpec(stream));
  kernels.show(stream, inSeconds);
}

async function poll() {
  const began = performance.now();
  let cost = 0;
  try {
    if (!document.hidden || !overview) {
      overview = await ask("api/overview");
      showOverview();
      cost = performance.now() - began;
      await refreshStream();
    }
  } catch (error) {
    console.warn(error);
    showLost();
  }
  // With thousands of keys an answer is dear, and must not take the service's time from its events.
  setTimeout(poll, clamp(10 * cost, PAUSE_MS, PATIENCE_MS));
}

addEventListener("hashchange", () => overview && keyInAddress() !== selected && choose(keyInAddress()));
poll();
