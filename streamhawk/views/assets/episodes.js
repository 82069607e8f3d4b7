// For the live page: what is wrong now, what has been, and the rate beside the one that was expected.

const STATUSES = ["silence", "instability", "burst", "learning", "ok"];
const RANGES = [[MINUTE, "1 min"], [10 * MINUTE, "10 min"], [HOUR, "1 h"], [6 * HOUR, "6 h"], [DAY, "1 d"], [7 * DAY, "7 d"]];
const FEWEST_BINS = 8;

const ago = (seconds) => (seconds < 2 ? "just now" : `${duration(seconds)} ago`);
// Numbers in this range are taken for seconds since 1970, as the monitor takes them.
const isDate = (time) => time > 1e9 && time < 4e9;

function duration(seconds) {
  const [size, name] = unitFor(seconds);
  return size < 1 ? span(seconds, true) : `${whole(seconds / size)} ${name}`;
}

// Items are kept while they say the same, so that a click or a selection survives the next update.
function episodeList(select, shift) {
  const node = el("ul", { class: "episodes" });
  let items = new Map();
  node.show = (episodes, clock, inSeconds) => {
    items = new Map(episodes.map((episode, i) => {
      const { key, kind, message, start, end } = episode, id = JSON.stringify(episode), when = el("span", { class: "about" });
      const item = items.get(id) ?? el("li", { class: kind },
        el("div", {}, badge(kind), key !== null && el("button", { click: () => select(key) }, heading(key)), when),
        el("p", {}, message));
      const length = inSeconds || isDate(start) ? duration(end - start) : number(end - start);
      put(item.querySelector(".about"), [
        end === null ? `told ${ago(clock - episode.clock)}` : `told ${stamp(episode.clock, shift)}`,
        `began at ${isDate(start) ? stamp(start, shift) : number(start)}`,
        end === null ? "still open" : kind !== "change" && `lasted ${length}`,
      ].filter(Boolean).join(" · "));
      if (node.children[i] !== item) node.insertBefore(item, node.children[i] ?? null);
      return [id, item];
    }));
    while (node.children.length > items.size) node.lastChild.remove();
    node.hidden = !items.size;
  };
  return node;
}

// The first card: the open episodes, the gravest first, or a sentence that says that there are none.
function nowPanel(select, shift) {
  const list = episodeList(select, shift), title = el("h2"), about = el("p", { class: "about" });
  const node = el("section", { class: "card now", hidden: "" }, title, about, el("div", { class: "scroll tall" }, list));
  node.show = ({ open, streams, clock }) => {
    const count = (status) => streams.filter((row) => row.status === status).length;
    const troubled = streams.length - count("ok") - count("learning"), isLearning = count("learning") === streams.length;
    node.hidden = !streams.length;
    node.dataset.state = troubled ? "troubled" : isLearning ? "learning" : "ok";
    put(title, troubled ? (streams.length > 1 ? `${counted(troubled, "stream")} in trouble now` : "In trouble now")
      : isLearning ? "Still learning" : "No episode is open");
    put(about, isLearning ? "Alarms begin after 128 events, or 25 beats of a timer."
      : streams.length > 1 && STATUSES.filter(count).map((status) => `${whole(count(status))} ${status}`).join(" · "));
    list.show([...open].sort((a, b) => STATUSES.indexOf(a.kind) - STATUSES.indexOf(b.kind)), clock, streams[0]?.in_seconds);
    document.title = `${troubled ? `(${whole(troubled)}) ` : ""}Live streams · streamhawk`;
  };
  return node;
}

// `onRange` is called when another range is picked. `node.range` is its length, or Infinity.
function ratePanel(onRange, shift) {
  const plot = chart(), ranges = el("div", { class: "switch", role: "group", "aria-label": "Time range" });
  const node = card("Rate", "The line is the rate seen, the band what was expected, and the strips are episodes.", plot, ranges);
  let offered;
  node.classList.add("wide", "rate");
  node.range = Infinity;

  function offer(choices) {
    const pick = (length) => () => {
      node.range = length;
      offer(choices);
      onRange();
    };
    if (!choices.some(([length]) => length === node.range)) node.range = Infinity;
    if (offered === (offered = `${choices} ${node.range}`)) return;
    put(ranges, choices.map(([length, name]) => el("button", { "aria-pressed": length === node.range, click: pick(length) }, name)));
    ranges.hidden = choices.length < 2;
  }

  node.show = ({ rates, alarms, in_seconds: stated }) => {
    if (!rates?.ends) return plot.show({ empty: rates ? "There are too few events to draw." : "The service is busy." });
    const { starts, ends, observed, expected, low, high } = rates, [min, max] = [starts[0], ends.at(-1)];
    const isDated = isDate(max), inSeconds = stated || isDated, xs = ends.map((end, i) => (starts[i] + end) / 2);
    const power = 10 ** Math.floor(Math.log10(rates.length));
    const lengths = inSeconds ? RANGES : [0.01, 0.1, 1].map((share) => [share * power, short(share * power)]);
    offer([...lengths.filter(([length]) => length >= FEWEST_BINS * rates.step && length < rates.length), [Infinity, "All"]]);
    const [size, period] = periodFor(most(observed) / 10, inSeconds), scaled = (row) => row.map((rate) => (known(rate) ? rate * size : null));
    const strips = alarms.filter(({ kind, end }) => kind !== "change" && (end ?? max) >= min)
      .map(({ kind, start, end }) => ({ kind, from: start, to: end ?? max }));
    const marks = alarms.filter(({ time }) => time >= min).map(({ time, kind }) => ({ at: time, kind }));
    plot.show({
      label: "The rate seen and the rate expected",
      x: isDated ? dateAxis(min, max, "", shift) : linearAxis(min, max, inSeconds ? "the stream's time (s)" : "the stream's time"),
      y: rateAxis(scaled(observed), `events per ${period}`, scaled(high).filter((rate) => rate > 0)),
      layers: [{ strips }, { band: [xs, scaled(low), scaled(high)] }, { line: [xs, scaled(expected)], style: "guide" },
        { line: [xs, scaled(observed)], style: "thin" }, { marks }],
      readout: {
        xs,
        ys: scaled(observed),
        text: (i) => [isDated ? stamp(xs[i], shift) : number(xs[i]), `seen: ${number(observed[i] * size)}`,
          known(low[i]) && `expected: ${number(low[i] * size)} to ${number(high[i] * size)}`],
      },
    });
  };
  return node;
}
