// The map of a camera's pixels at full resolution, with a ring around each faulty one, and their list.

function pixelPanel() {
  let area, faults = [], drawn;
  const canvas = el("canvas", { role: "img", "aria-label": "The events of each pixel, with the faulty ones in colour" });
  const image = el("img", {
    load: () => Object.assign(canvas, { width: image.width, height: image.height }).getContext("2d").drawImage(image, 0, 0),
  });
  const rings = el("div"), legend = el("div", { class: "legend" }), words = el("div", { class: "prose" });
  const list = el("div", { class: "scroll tall" });
  const facts = ({ fault, rate, frequency }) => [fault, `${number(rate)}/s`, frequency ? `${number(frequency)} Hz` : ""];
  const map = el("div", {
    class: "map pixels",
    pointermove: (event) => {
      const box = map.getBoundingClientRect(), scale = box.width / area[2];
      const x = area[0] + clamp(Math.floor((event.clientX - box.left) / scale), 0, area[2] - 1);
      const y = area[1] + clamp(Math.floor((event.clientY - box.top) / scale), 0, area[3] - 1);
      const distance = (fault) => Math.hypot(fault.x - x, fault.y - y) * scale, nearest = least(faults.map(distance));
      const fault = nearest < 8 && faults.find((each) => distance(each) === nearest);
      showTip(event, `x ${fault ? fault.x : x}, y ${fault ? fault.y : y}`, ...(fault ? facts(fault) : []));
    },
  }, canvas, rings);
  const panel = card("Pixels", "Brighter pixels fired more often, on a logarithmic scale. Pixel 0, 0 is at the top left.",
    [words, el("div", { class: "pixel-parts" }, el("div", {}, map, legend), list)]);
  const node = el("div", { class: "pixel-panel", hidden: "" });

  node.show = (pixels) => {
    node.hidden = !pixels;
    if (!pixels || pixels.image === drawn) return node;
    if (!drawn) put(node, panel);
    ({ area, faults, image: drawn } = pixels);
    image.src = drawn;
    map.style.setProperty("--aspect", area[2] / area[3]);
    const ring = (kind, where = "") => el("i", { class: "ring", style: `border-color:${pixels.colours[kind]};${where}` });
    const at = (value, axis) => `${(100 * (value - area[axis] + 0.5)) / area[axis + 2]}%`;
    put(rings, faults.map(({ x, y, fault }) => ring(fault, `left:${at(x, 0)};top:${at(y, 1)}`)));
    const cut = faults.length < pixels.n_faults && `The first ${whole(faults.length)} are ringed and listed.`;
    put(legend, Object.keys(pixels.colours).map((kind) => [ring(kind), kind]), el("span", {}, cut));
    put(words, pixels.sentences.map((sentence) => el("p", {}, sentence)));
    const row = (tag, cells) => el("tr", {}, cells.map((cell) => el(tag, {}, cell)));
    put(list, faults.length > 0 && el("table", {}, el("thead", {}, row("th", ["x", "y", "fault", "rate", "frequency"])),
      el("tbody", {}, faults.map((fault) => row("td", [fault.x, fault.y, ...facts(fault)])))));
    return node;
  };
  return node;
}
