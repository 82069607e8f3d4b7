// Productivity and recovery. A network has a curve for each channel, and a menu picks one.

function productivitySpec({ xs, ys, log }) {
  const isSteep = most(ys) > 30 * least(ys), title = "times as many as an average event";
  return {
    label: "The productivity of each mark",
    x: (log ? logAxis : linearAxis)(xs[0], xs.at(-1), "mark"),
    y: isSteep ? logAxis(least(ys) / 1.3, 1.3 * most(ys), title) : linearAxis(0, 1.1 * most(ys), title),
    layers: [{ rule: 1, text: "average" }, { line: [xs, ys] }],
    readout: { xs, ys, text: (i) => [`mark ${short(xs[i])}`, `${number(ys[i])} times the average`] },
  };
}

function recoverySpec({ xs, ys }, inSeconds) {
  return {
    label: "The recovery after an event",
    x: spanAxis(0, xs.at(-1), "time since the last event", false, inSeconds),
    y: linearAxis(0, 1.05, "share of the full rate"),
    layers: [{ area: [xs, ys] }, { line: [xs, ys] }],
    readout: { xs, ys, text: (i) => [`after ${span(xs[i], inSeconds)}`, `${number(100 * ys[i])}% of the full rate`] },
  };
}

function factorCard(title, about, curves, specOf) {
  if (!curves?.length) return null;
  const plot = chart(specOf(curves[0])), change = ({ target }) => plot.show(specOf(curves[target.selectedIndex]));
  const menu = curves[0].channel !== null &&
    el("select", { "aria-label": "Channel", change }, curves.map(({ channel }) => el("option", {}, String(channel))));
  return card(title, about, plot, menu);
}

const factorCards = ({ productivities, recoveries }, inSeconds) => [
  factorCard("Productivity", "How the number of events that one triggers depends on its mark.", productivities, productivitySpec),
  factorCard("Recovery", "The rate drops after each event, and comes back.", recoveries, (own) => recoverySpec(own, inSeconds)),
];
