// One chart in SVG, drawn at its true size and again whenever that changes.
//
// A spec has the axes `x` and `y`, a `label` for screen readers, and `layers`, each one of
//   {line: [xs, ys]}  {area: [xs, ys]}  {band: [xs, lows, highs]}  {dots: [xs, ys]}  {rule: y, text}  {marks: alarms}
//   {strips: episodes}
// with an optional `style`. `readout: {xs, ys, text(i)}` gives the tip, and `bare` leaves the axes out.

let clips = 0;

function chart(spec) {
  const box = el("div", { class: "plot" });
  let size = "";
  const draw = () => {
    size = `${box.clientWidth}x${box.clientHeight}`;
    if (!spec || spec.empty) put(box, spec && el("p", { class: "empty" }, spec.empty));
    else if (box.clientWidth) put(box, drawChart(spec, box.clientWidth, box.clientHeight));
  };
  new ResizeObserver(() => size === `${box.clientWidth}x${box.clientHeight}` || draw()).observe(box);
  box.show = (next) => {
    spec = next;
    draw();
  };
  return box;
}

function drawChart(spec, width, height) {
  const { x, y, bare } = spec;
  const yTicks = bare ? [] : y.ticks(Math.max(height / 60, 2));
  const left = bare ? 1 : 12 + 7 * most([2, ...yTicks.map(([, text]) => text.length)]);
  const [right, top, bottom] = bare ? [width - 1, 2, height - 1] : [width - 12, 26, height - (x.title ? 40 : 24)];
  const px = (value) => left + (right - left) * clamp(place(x, value), -1, 2);
  const py = (value) => bottom - (bottom - top) * clamp(place(y, value), -1, 2);
  const frame = { left, right, top, bottom, px, py };

  const clip = `clip${clips++}`;
  const area = { x: left, y: top - 8, width: Math.max(right - left, 0), height: Math.max(bottom - top + 9, 0) };
  const svg = shape("svg", { width, height, role: "img", "aria-label": spec.label },
    shape("clipPath", { id: clip }, shape("rect", area)),
    !bare && drawAxes(spec, frame, yTicks),
    shape("g", { "clip-path": `url(#${clip})` }, spec.layers.filter(Boolean).map((layer) => drawLayer(layer, frame))));
  if (spec.readout) addReadout(svg, spec.readout, frame);
  return svg;
}

function drawAxes({ x, y }, { left, right, top, bottom, px, py }, yTicks) {
  const text = (words, x, y, anchor, style) => shape("text", { x, y, "text-anchor": anchor, class: style }, words);
  return [
    yTicks.map(([value, words]) => [
      shape("path", { class: "grid", d: `M${left} ${Math.round(py(value)) + 0.5}H${right}` }),
      text(words, left - 7, py(value) + 4, "end"),
    ]),
    x.ticks(Math.max((right - left) / 85, 2)).map(([value, words]) => [
      shape("path", { class: "axis", d: `M${Math.round(px(value)) + 0.5} ${bottom}v5` }),
      text(words, Math.min(px(value), right + 12 - 3.6 * words.length), bottom + 18, "middle"),
    ]),
    shape("path", { class: "axis", d: `M${left} ${bottom + 0.5}H${right}` }),
    text(y.title, 0, top - 14, "start", "title"),
    text(x.title, (left + right) / 2, bottom + 36, "middle", "title"),
  ];
}

function drawLayer(layer, { left, right, top, bottom, px, py }) {
  const points = (xs, ys) => xs.flatMap((x, i) => (known(ys[i]) ? `${px(x).toFixed(1)} ${py(ys[i]).toFixed(1)}` : []));
  const path = (kind, list, end = "") =>
    list.length > 0 && shape("path", { class: `${kind} ${layer.style ?? ""}`, d: `M${list.join("L")}${end}` });
  if (layer.line) return path("line", points(...layer.line), "h0");
  if (layer.area) {
    const [xs] = layer.area;
    return path("band", points(...layer.area), `L${px(xs.at(-1))} ${bottom}H${px(xs[0])}Z`);
  }
  if (layer.band) {
    const [xs, lows, highs] = layer.band;
    return path("band", [...points(xs, highs), ...points(xs, lows).reverse()], "Z");
  }
  if (layer.dots) {
    const [xs, ys] = layer.dots;
    return xs.map((x, i) => shape("circle", { class: "dot", cx: px(x), cy: py(ys[i]), r: 2.4 }));
  }
  if (layer.strips) {
    return layer.strips.map(({ from, to, kind }) =>
      shape("rect", { class: `strip ${kind}`, x: px(from), y: top, width: Math.max(px(to) - px(from), 2), height: bottom - top }));
  }
  if (layer.marks) {
    return layer.marks.map(({ at, kind }) =>
      shape("path", { class: `mark ${kind}`, d: `M${clamp(px(at), left + 4, right - 4)} ${top}l-4 -8h8z` }));
  }
  const level = py(layer.rule);
  return [
    shape("path", { class: "line guide", d: `M${left} ${level}H${right}` }),
    shape("text", { class: "note", x: right - 4, y: level + (level < top + 14 ? 14 : -5), "text-anchor": "end" }, layer.text),
  ];
}

function addReadout(svg, { xs, ys, text }, { top, bottom, px, py }) {
  const cursor = svg.appendChild(shape("circle", { class: "cursor", r: 0 }));
  svg.addEventListener("pointermove", (event) => {
    const at = event.clientX - svg.getBoundingClientRect().left;
    const distances = xs.map((x, i) => (known(ys[i]) ? Math.abs(px(x) - at) : NaN));
    const i = distances.indexOf(least(distances));
    if (i < 0) return;
    fill(cursor, { r: 4, cx: px(xs[i]), cy: clamp(py(ys[i]), top, bottom) }, []);
    showTip(event, ...text(i));
  });
  svg.addEventListener("pointerleave", () => cursor.setAttribute("r", 0) || hideTip());
}
