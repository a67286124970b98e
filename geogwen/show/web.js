// Users' text reaches the page through textContent only, so it can never become markup.
function geogwenMap(map, data) {
  const NARROW = 640, GAP = 8, REACH = 20; // in pixels
  const container = map.getContainer();
  const times = data.time.labels;
  const shown = { layer: data.opening, time: times.length - 1, ...history.state?.[container.id] };
  let radius = 5;
  let told = null; // the place that the card is about: its id, where it was met, and if it is pinned

  function add(parent, tag, className, text) {
    const node = parent.appendChild(document.createElement(tag));
    if (className) node.className = `geogwen-${className}`;
    if (text !== undefined) node.textContent = text;
    return node;
  }

  // A value that all places share is stored once.
  const at = (values, id) => (Array.isArray(values) ? values[id] : values);

  // The places

  // The strokes of each mark on a tile. White stripes veil a colour, but do not change it.
  const TILE = 6;
  const HATCHES = {
    unclear: [["M-1 -1L7 7M5 -1L7 1M-1 5L1 7", "#fff", 2.2], ["M-1 -1L7 7", "#0004", 0.6]],
    doubtful: [["M-1 7L7 -1", "#000c", 1]],
    none: [["M0 0L6 6M0 6L6 0", "#0005", 0.6]],
  };
  const patterns = new Map();

  function hatched(fill, mark) {
    if (!patterns.has(fill + mark)) {
      const tile = Object.assign(document.createElement("canvas"), { width: TILE, height: TILE });
      const pen = Object.assign(tile.getContext("2d"), { fillStyle: fill });
      pen.fillRect(0, 0, TILE, TILE);
      for (const [path, strokeStyle, lineWidth] of HATCHES[mark]) {
        Object.assign(pen, { strokeStyle, lineWidth }).stroke(new Path2D(path));
      }
      patterns.set(fill + mark, pen.createPattern(tile, "repeat"));
    }
    return patterns.get(fill + mark);
  }

  const isCrowded = data.shapes.length > 3000; // Borders would hide the colours.

  // Each returns Leaflet's style for a fill and a mark.
  const styles = {
    area(fill, mark) {
      return { fillColor: mark ? hatched(fill, mark) : fill, color: "#555", weight: 0.4, stroke: !isCrowded };
    },
    line(fill, mark) {
      const dashArray = { unclear: "1 6", doubtful: "6 6" }[mark] ?? null;
      return mark === "none" ? { color: "#a3a3a3", weight: 1, dashArray } : { color: fill, weight: 3, dashArray };
    },
    point(fill, mark) {
      const stroke = !isCrowded || radius > 3;
      const dot = { radius, fillColor: fill, color: "#555", weight: 0.4, opacity: 1, stroke };
      // A ring that is too small to show its hole fades instead.
      const ring = { fillColor: "#fff", stroke: true, opacity: Math.min(1, radius / 4) };
      const marked = {
        unclear: { ...ring, radius: 0.8 * radius, weight: 0.4 * radius, color: fill === "#ffffff" ? "#999" : fill },
        doubtful: { stroke: true, radius: 0.6 * radius, weight: 0.25 * radius, color: "#1a1a1a" },
        none: { ...ring, radius: 0.4 * radius, weight: 0.1 * radius },
      };
      return { ...dot, ...marked[mark] };
    },
  };

  let clicked; // A place hears of a click before the map does.
  const parts = []; // A collection of shapes has several, with one id.
  function gather(shape, id) {
    if (shape.eachLayer) return shape.eachLayer((part) => gather(part, id));
    const kind = shape instanceof L.CircleMarker ? "point" : shape instanceof L.Polygon ? "area" : "line";
    parts.push({ shape, id, kind });
    shape.on("mousemove", (event) => told?.pinned || tell({ id, where: event.latlng }));
    shape.on("click", () => (clicked = id));
    shape.on("mouseout", () => told?.pinned || tell(null));
  }

  const shapes = L.geoJSON(data.shapes.map((geometry, id) => ({ type: "Feature", id, geometry })), {
    style: { fillOpacity: 0.9 },
    smoothFactor: 0.3, // More would open gaps between neighbours.
    pointToLayer: (feature, where) => L.circleMarker(where),
    onEachFeature: (feature, shape) => gather(shape, feature.id),
  });
  const bounds = shapes.getBounds();

  function paint() {
    const layer = data.layers[shown.layer];
    const looks = layer.frames[shown.time].looks;
    for (const { shape, id, kind } of parts) shape.setStyle(styles[kind](...layer.looks[at(looks, id)]));
  }

  // Dots grow as the zoom makes room for them.
  function sizeDots() {
    const span = map.project(bounds.getNorthEast()).distanceTo(map.project(bounds.getSouthWest()));
    const before = radius;
    radius = Math.min(6, Math.max(1.5, (0.22 * span) / Math.sqrt(parts.length)));
    return radius !== before && parts.some((part) => part.kind === "point");
  }

  // The panel

  const panel = document.createElement("div");
  panel.className = "geogwen-panel";
  add(panel, "h1", "", data.title);

  function control(name, tag, key) {
    const label = add(panel, "label");
    add(label, "span", "", name);
    const node = add(label, tag);
    node.autocomplete = "off"; // Or after Back the browser would set it, and not tell the map.
    node.oninput = () => {
      shown[key] = Number(node.value);
      draw();
    };
    node.onchange = () => history.replaceState({ ...history.state, [container.id]: shown }, "");
    return node;
  }

  const menu = control("Layer", "select", "layer");
  const titled = (layer) => (layer.verdict ? `${layer.name}: ${layer.verdict}` : layer.name);
  data.layers.forEach((layer, index) => (add(menu, "option", "", titled(layer)).value = index));
  menu.value = shown.layer;

  let slider, clock;
  if (times.length > 1) {
    slider = control(data.time.name, "input", "time");
    Object.assign(slider, { type: "range", max: times.length - 1, value: shown.time });
    clock = add(slider.parentNode, "output");
    add(panel, "div", "note", data.time.remark);
  } else if (times[0]) add(panel, "p", "", `${data.time.name}: ${times[0]}`);
  const legend = add(panel, "div", "legend");

  function swatch(parent, fill, mark) {
    const kind = parts[0].kind;
    const style = styles[kind](fill, mark);
    const pen = Object.assign(add(parent, "canvas"), { width: 22, height: 14 }).getContext("2d");
    const scale = kind === "point" ? 6 / radius : 1;
    if (kind === "point") pen.arc(11, 7, scale * style.radius, 0, 2 * Math.PI);
    else if (kind === "area") pen.rect(0.5, 0.5, 21, 13);
    else pen.rect(-5, 7, 32, 20); // Only its top edge is on the canvas.
    Object.assign(pen, { fillStyle: style.fillColor, strokeStyle: style.color });
    pen.lineWidth = mark ? scale * style.weight : style.weight;
    pen.setLineDash(style.dashArray?.split(" ") ?? []);
    if (kind !== "line") pen.fill();
    pen.stroke();
  }

  function drawLegend() {
    const layer = data.layers[shown.layer];
    legend.replaceChildren();
    add(legend, "h2", "", titled(layer));
    add(legend, "div", "", layer.unit);
    if (layer.bar) {
      const bar = add(legend, "div", "bar");
      const longest = Math.max(...layer.bar.ticks.map(([, text]) => text.length));
      bar.style.marginInline = `${0.4 * longest}ch`; // The end labels overhang by half.
      add(bar, "div", "shades").style.background = `linear-gradient(to right,${layer.bar.shades})`;
      const ticks = add(bar, "div", "ticks");
      for (const [share, text] of layer.bar.ticks) add(ticks, "span", "", text).style.left = `${100 * share}%`;
    }
    add(legend, "b", "", layer.frames[shown.time].remark);
    const key = add(legend, "div", "key");
    for (const [label, look] of layer.key) {
      const row = add(key, "div");
      swatch(row, ...look);
      add(row, "span", "", label);
    }
    add(legend, "div", "note", layer.hint);
  }

  function draw() {
    if (slider) slider.ariaValueText = clock.textContent = times[shown.time];
    paint();
    drawLegend();
    tell(told);
  }

  // Return the part of the map that the panel leaves free.
  function layOut() {
    const size = map.getSize();
    const narrow = container.classList.toggle("geogwen-narrow", size.x < NARROW);
    container.style.setProperty("--map-height", `${size.y}px`);
    const { width, height } = panel.getBoundingClientRect();
    container.style.setProperty("--panel-height", `${height}px`);
    const [top, right] = narrow ? [height, 0] : [0, width + GAP];
    return L.bounds([GAP, top + GAP], [size.x - right - GAP, size.y - GAP]);
  }

  // The card, which stands in for Leaflet's tooltip. That one does not keep inside the map.

  const card = add(container, "div", "card");
  card.role = "tooltip";
  const outline = L.geoJSON(null, {
    style: { color: "#000", weight: 2, fill: false },
    interactive: false,
    pointToLayer: (feature, where) => L.circleMarker(where, { radius: radius + 3, interactive: false }),
  });

  function fillCard(id) {
    card.replaceChildren();
    if (data.names) add(card, "h2", "", data.names[id]);
    for (const [name, values] of data.labels) add(card, "div", "note", `${name}: ${values[id]}`);
    const table = add(card, "table");
    const [own, coefficients] = [add(table, "tbody"), add(table, "tbody")];
    function addRow(body, className, ...texts) {
      const row = add(body, "tr", className);
      for (const text of texts) add(row, "td", "", text).colSpan = 2 / texts.length;
    }
    if (times[shown.time]) addRow(own, "", data.time.name, times[shown.time]);
    for (const [name, frames] of data.outcomes) addRow(own, "", name, frames[shown.time][id]);
    // Without a heading, a term's coefficient would pass for its value.
    if (data.layers.some((layer) => layer.intervals)) addRow(coefficients, "note", data.heading);
    const texts = data.layers.map((layer) => at(layer.frames[shown.time].texts, id));
    data.layers.forEach((layer, index) => {
      addRow(layer.intervals ? coefficients : own, index === shown.layer && "current", layer.name, texts[index]);
    });
    const { sign, meaning } = data.unclear;
    if (texts.some((text) => text.endsWith(sign))) add(card, "div", "note", `${sign} means ${meaning}.`);
    add(card, "div", "doubt", data.reasons[at(data.doubts[shown.time], id)]);
  }

  function placeCard() {
    const free = layOut();
    if (!told) return;
    const point = map.latLngToContainerPoint(told.where);
    const room = free.getSize();
    Object.assign(card.style, { maxWidth: `${Math.min(room.x, 440)}px`, maxHeight: `${room.y}px` });
    const beside = (axis, length) => {
      const after = point[axis] + 2 * GAP;
      const start = after + length <= free.max[axis] ? after : point[axis] - 2 * GAP - length;
      return `${Math.max(free.min[axis], Math.min(start, free.max[axis] - length))}px`;
    };
    Object.assign(card.style, { left: beside("x", card.offsetWidth), top: beside("y", card.offsetHeight) });
  }

  function tell(place) {
    told = place;
    card.hidden = !told;
    card.classList.toggle("geogwen-pinned", Boolean(told?.pinned));
    outline.clearLayers();
    if (told?.pinned) outline.addData(data.shapes[told.id]);
    if (told) fillCard(told.id);
    placeCard();
  }

  // A finger is wider than a dot.
  function nearestDot(point) {
    let nearest, least = REACH;
    for (const part of parts.filter(({ kind }) => kind === "point")) {
      const distance = map.latLngToContainerPoint(part.shape.getLatLng()).distanceTo(point);
      if (distance < least) [nearest, least] = [part.id, distance];
    }
    return nearest;
  }

  map.on("click", (event) => {
    const id = nearestDot(event.containerPoint) ?? clicked;
    const closes = id === undefined || (told?.pinned && told.id === id);
    tell(closes ? null : { id, where: event.latlng, pinned: true });
    clicked = undefined;
  });
  card.onclick = () => tell(null);

  container.classList.add("geogwen");
  for (const node of [panel, card]) {
    L.DomEvent.disableClickPropagation(node).disableScrollPropagation(node);
    L.DomEvent.on(node, "click", L.DomEvent.stopPropagation); // Or it could end a double tap, and zoom.
  }
  Object.assign(L.control({ position: "topright" }), { onAdd: () => panel }).addTo(map);
  draw();

  function frame() {
    const free = layOut();
    // A hidden notebook cell has no size yet.
    if (!map.getSize().x || !map.getSize().y) return map.setView(bounds.getCenter(), 0).once("resize", frame);
    const paddingBottomRight = map.getSize().subtract(free.max);
    map.fitBounds(bounds, { paddingTopLeft: free.min, paddingBottomRight, animate: false });
  }

  map.on("move resize", placeCard).on("moveend", () => sizeDots() && paint());
  frame();
  const ways = L.geoJSON(data.ways, { style: { color: "#262626", weight: 1.2 }, interactive: false });
  map.addLayer(shapes).addLayer(ways).addLayer(outline);
}
