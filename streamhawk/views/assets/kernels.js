// Kernels and networks, from what views/curves.py gives.

const LARGEST_GRID = 8;

function kernelSpec(kernel, curve, log, inSeconds) {
  if (!curve) return { empty: "No event was found to trigger others, so the kernel is zero." };
  const [size, period] = periodFor(most(curve.value), inSeconds), lags = kernel.lags.slice(+log);
  const [value, low, high] = [curve.value, curve.low, curve.high].map((all) => all.slice(+log).map((y) => y * size));
  const title = `added events per ${period}`, peak = most(value);
  return {
    label: "The kernel and its 95% band",
    x: spanAxis(lags[0], lags.at(-1), "lag after an event", log, inSeconds),
    y: log ? logAxis(curve.floor * size, 3 * peak, title) : linearAxis(0, 1.05 * Math.min(most(high), 2 * peak), title),
    layers: [{ band: [lags, low, high] }, { line: [lags, value] }],
    readout: {
      xs: lags,
      ys: value,
      text: (i) => [`lag ${span(lags[i], inSeconds)}`, `${number(value[i])} (${number(low[i])} to ${number(high[i])})`],
    },
  };
}

// The kernel of a stream; for a network also its adjacency and grid, either of which picks the link to show large.
function kernelPanels() {
  let stream, inSeconds, chosenLog, chosenLink, drawn;
  const plot = chart(), matrix = el("div", { class: "scroll" }), grid = el("div", { class: "scroll" });
  const scales = ["linear", "log"].map((name, log) => el("button", { click: () => choose(log > 0, chosenLink) }, name));
  const kernel = card("Kernel", "", plot, el("div", { class: "switch", role: "group", "aria-label": "Axes" }, scales));
  const adjacency = card("Adjacency", "Events in a row’s channel that one event in a column’s triggers.", matrix);
  const links = card("Kernels", "", grid);
  links.classList.add("wide");

  const choose = (log, link) => {
    [chosenLog, chosenLink] = [log, link];
    draw();
  };

  function draw() {
    const { network, kernel: data } = stream, curves = data?.curves ?? [];
    const log = chosenLog ?? Boolean(data?.log);
    const curve = curves.find((each) => isLink(each, chosenLink)) ?? curves[0];
    scales.forEach((button, i) => button.setAttribute("aria-pressed", Boolean(i) === log));
    kernel.say(network && curve
      ? `The rate that one event in ${nameOf(curve.source)} adds to ${nameOf(curve.target)}, with its 95% band.`
      : "The rate that one event adds after it, with its 95% band.");
    plot.show(data ? kernelSpec(data, curve, log, inSeconds) : { empty: "There is no model yet." });
    adjacency.hidden = !network;
    links.hidden = !network || !curves.length;
    if (!network) return;
    const pick = (link) => choose(chosenLog, link);
    put(matrix, adjacencyTable(network, curve, pick));
    const cell = (each, caption) => {
      const small = chart({ ...kernelSpec(data, each, log, inSeconds), bare: true });
      const attributes = { class: "cell", "aria-pressed": each === curve, click: () => pick(each) };
      return el("button", attributes, el("span", { class: "caption" }, el("span", {}, caption), el("b", {}, ratio(each.mass))), small);
    };
    const total = network.adjacency.flat().filter(Boolean).length;
    links.say(`Lags from ${span(data.lags[+log], inSeconds)} to ${span(data.lags.at(-1), inSeconds)}` +
      `${log ? " on log axes" : ""}; each kernel has its own height. Pick one to see it large.` +
      (total > curves.length ? ` These are the strongest ${curves.length} of ${whole(total)} links.` : ""));
    put(grid, network.channels.length <= LARGEST_GRID
      ? kernelGrid(network.channels, curves, cell)
      : el("div", { class: "cells" }, curves.map((each) => cell(each, linkName(each)))));
  }

  function show(next, seconds) {
    if (next.key !== stream?.key) chosenLog = chosenLink = undefined;
    [stream, inSeconds] = [next, seconds];
    // The live page asks far more often than a model changes.
    const latest = JSON.stringify([next.key, next.kernel]);
    if (latest !== drawn) draw();
    drawn = latest;
  }

  return { kernel, adjacency, links, show };
}

const isLink = (one, other) => one.target === other?.target && one.source === other?.source;
const linkName = ({ source, target }) => `${nameOf(source)} → ${nameOf(target)}`;
const heading = (name) => el("span", { class: "name", title: nameOf(name) }, nameOf(name));

function kernelGrid(channels, curves, cell) {
  const names = [...channels].sort(natural);
  const grid = el("div", { class: "cells square" },
    el("span", { class: "corner" }, "to ╲ from"),
    names.map(heading),
    names.map((target) => [
      heading(target),
      names.map((source) => {
        const curve = curves.find((each) => isLink(each, { target, source }));
        return curve ? cell(curve) : el("span", { class: "cell absent" });
      }),
    ]));
  grid.style.setProperty("--columns", names.length);
  return grid;
}

function adjacencyTable({ channels, adjacency, interval, baseline }, chosen, pick) {
  const order = channels.map((_, i) => i).sort((i, j) => natural(channels[i], channels[j]));
  const top = most(adjacency.flat()) || 1, dense = channels.length > LARGEST_GRID;
  const cell = (i, j) => {
    const link = { target: channels[i], source: channels[j] }, value = adjacency[i][j];
    const ends = value && interval && `95% interval: ${ratio(interval[0][i][j])} to ${ratio(interval[1][i][j])}`;
    const node = el("td", {
      class: value ? `link ${value > 0.6 * top ? "strong" : ""} ${isLink(link, chosen) ? "chosen" : ""}` : "absent",
      pointermove: (event) => showTip(event, linkName(link), value ? ratio(value) : "no link", ends),
      click: () => value && pick(link),
    }, !dense && (value ? ratio(value) : "·"));
    node.style.setProperty("--share", `${12 + (88 * value) / top}%`);
    return node;
  };
  const table = el("table", { class: `matrix ${dense ? "dense" : ""}` },
    el("tr", {}, el("th", { class: "corner" }, "to ╲ from"), order.map((j) => el("th", {}, heading(channels[j])))),
    order.map((i) => el("tr", {},
      el("th", { title: baseline && `baseline ${number(baseline[i])}` }, heading(channels[i])),
      order.map((j) => cell(i, j)))));
  table.style.setProperty("--columns", channels.length);
  return table;
}
