// The baseline over one turn of its cycle: by hour and weekday for dates, and otherwise by phase.

const WEEKDAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"];

function cycleSpec({ period, phases, values, clock }, rate, inSeconds) {
  const [size, unit] = periodFor(rate, inSeconds), rates = values.map((value) => value * size);
  const isWeek = period > DAY, hour = (phase) => stamp(phase).slice(11, 16);
  const ticks = (count) => isWeek
    ? WEEKDAYS.map((name, day) => [(day + 0.5) * DAY, name])
    : multiples(0, DAY - 1, (count < 8 ? 6 : 3) * HOUR).map((phase) => [phase, hour(phase)]);
  const when = (phase) => (clock ? `${isWeek ? WEEKDAYS[Math.floor(phase / DAY)] : ""} ${hour(phase)}` : span(phase, inSeconds));
  return {
    label: "The baseline over its cycle",
    x: clock ? { min: 0, max: period, title: clock, ticks } : spanAxis(0, period, "time within the cycle", false, inSeconds),
    y: linearAxis(0, 1.05 * most(rates), `events per ${unit}`),
    layers: [{ area: [phases, rates] }, { line: [phases, rates], style: "routine" }],
    readout: { xs: phases, ys: rates, text: (i) => [when(phases[i]).trim(), `${number(rates[i])} per ${unit}`] },
  };
}

function cyclePanel() {
  const plot = chart(), node = card("Cycle", "The routine events, which nothing triggered, at their mean level.", plot);
  node.show = ({ cycle, rate }, inSeconds) => {
    node.hidden = !cycle;
    if (cycle) plot.show(cycleSpec(cycle, rate, inSeconds));
  };
  return node;
}
