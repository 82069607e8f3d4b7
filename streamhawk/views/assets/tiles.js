// Heat maps of a camera's tiles. A canvas holds one pixel for each, so that thousands stay quick.

const TILE_KEY = /^tile-x(\d+)-y(\d+)(?:-(on|off))?$/;
// Five stops of viridis, which is even in lightness and safe for colour-blind readers.
const RAMP = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]];
const MOST_OUTLINES = 200;

function colour(share) {
  const at = clamp(share, 0, 1) * (RAMP.length - 1), i = Math.min(Math.floor(at), RAMP.length - 2);
  return `rgb(${RAMP[i].map((part, k) => Math.round(part + (RAMP[i + 1][k] - part) * (at - i)))})`;
}

function tilePanel(select) {
  const note = el("p", { class: "about wide" }), node = el("section", { class: "maps" }, note), maps = new Map();

  // `size` is the area's width and height in pixels, where they are known. `dots` says what `alarmOf(row)` finds.
  node.show = ({ streams, grid, size, inSeconds, selected, alarmOf, dots }) => {
    const tiles = !grid ? [] : streams.flatMap((row) => {
      const match = TILE_KEY.exec(row.key ?? "");
      const inside = match && match[1] < grid.columns && match[2] < grid.rows;
      return inside ? { x: +match[1], y: +match[2], polarity: match[3], row } : [];
    });
    node.hidden = !tiles.length;
    put(note, `Tile x0-y0 is at the top left. A dot marks ${dots}, and hatching no value. Pick a tile to see it below.`);
    const measures = [
      { title: "Rate", field: "rate", log: true, write: (value) => (known(value) ? rateText(value, inSeconds) : MISSING) },
      { title: "Branching ratio Γ", field: "branching_ratio", range: [0, 1], write: ratio },
      { title: "Time scale", field: "timescale", log: true, write: (value) => span(value, inSeconds) },
    ];
    for (const polarity of [...new Set(tiles.map((tile) => tile.polarity))].sort().reverse()) {
      for (const measure of measures) {
        const title = measure.title + (polarity ? `, ${polarity} events` : "");
        if (!maps.has(title)) maps.set(title, node.insertBefore(heatMap(title, grid, size, select), note));
        const values = tiles.map(({ row }) => row[measure.field]).filter((value) => value > 0);
        const [min, max] = measure.range ?? [least(values), most(values)];
        const mine = tiles.filter((tile) => tile.polarity === polarity);
        maps.get(title).show(mine, { ...measure, min, max }, selected, alarmOf);
      }
    }
  };
  return node;
}

function heatMap(title, { columns, rows }, size, select) {
  let tiles = [], scale, alarmOf;
  const canvas = el("canvas", { width: columns, height: rows, role: "img", "aria-label": `${title} of each tile` });
  const outlines = el("div"), legend = el("div", { class: "legend" });
  const under = (event) => {
    const box = canvas.getBoundingClientRect();
    const x = clamp(Math.floor(((event.clientX - box.left) / box.width) * columns), 0, columns - 1);
    const y = clamp(Math.floor(((event.clientY - box.top) / box.height) * rows), 0, rows - 1);
    return { x, y, row: tiles.find((tile) => tile.x === x && tile.y === y)?.row };
  };
  const map = el("div", {
    class: "map",
    click: (event) => under(event).row && select(under(event).row.key),
    pointermove: (event) => {
      const { x, y, row } = under(event);
      if (!row) return showTip(event, `tile-x${x}-y${y}`, "no events");
      const value = `${scale.title}: ${scale.write(row[scale.field])}`;
      showTip(event, row.key, value, counted(row.n_events, "event"), alarmOf(row) && `alarm: ${row.alarm.kind}`);
    },
  }, canvas, outlines);
  map.style.setProperty("--aspect", clamp(size ? size[0] / size[1] : columns / rows, 0.2, 8));
  const node = card(title, "", [map, legend]);

  node.show = (nextTiles, nextScale, selected, nextAlarmOf) => {
    [tiles, scale, alarmOf] = [nextTiles, nextScale, nextAlarmOf];
    const pen = canvas.getContext("2d");
    pen.clearRect(0, 0, columns, rows);
    for (const { x, y, row } of tiles.filter(({ row }) => known(row[scale.field]))) {
      pen.fillStyle = colour(scale.max > scale.min ? place(scale, row[scale.field]) : 0.5);
      pen.fillRect(x, y, 1, 1);
    }
    const outline = (style) => ({ x, y }) => {
      const sides = { left: x / columns, top: y / rows, width: 1 / columns, height: 1 / rows };
      return el("i", { class: style, style: Object.entries(sides).map(([side, at]) => `${side}:${100 * at}%`).join(";") });
    };
    put(outlines,
      tiles.filter(({ row }) => alarmOf(row)).slice(0, MOST_OUTLINES).map(outline("alarmed")),
      tiles.filter(({ row }) => row.key === selected).map(outline("chosen")));
    const ramp = el("i", { style: `background:linear-gradient(90deg,${RAMP.map((stop) => `rgb(${stop})`)})` });
    const ends = [scale.min, scale.max].map(scale.range ? String : scale.write);
    put(legend, known(scale.min) ? [ends[0], ramp, ends[1]] : "no tile has a value");
  };
  return node;
}
