// Users' text reaches the page through textContent only, so it can never become markup.
function geogwenMap(map, data) {
  let current = data.layers[0];

  function add(parent, tag, style, text) {
    const node = parent.appendChild(document.createElement(tag));
    node.style.cssText = style;
    if (text !== undefined) node.textContent = text;
    return node;
  }

  function style(feature) {
    const fill = current.palette[current.fills[feature.id]];
    const none = current.values[feature.id] === data.words.none;
    const doubtful = current.doubtful && data.doubts[feature.id] > 0 && !none;
    const unclear = current.unclear?.[feature.id] && !doubtful;
    const dashArray = doubtful ? "3 3" : unclear ? "1 3" : null;
    if (feature.geometry.type.endsWith("LineString")) {
      return { color: none ? "#a3a3a3" : fill, weight: none ? 1 : 3, dashArray: dashArray && "2 6" };
    }
    if (none) return { fillOpacity: 0, color: "#a3a3a3", weight: 0.6, stroke: true, dashArray };
    const weight = doubtful ? 1.2 : unclear ? 0.9 : data.shapes.length > 3000 ? 0 : 0.4;
    const color = doubtful ? "#1a1a1a" : "#555";
    return { fillColor: fill, fillOpacity: unclear ? 0.5 : 0.9, color, weight, stroke: weight > 0, dashArray };
  }

  function tooltip(shape) {
    const box = document.createElement("div");
    const at = shape.feature.id;
    if (data.names) add(box, "div", "font-weight:bold;font-size:115%", data.names[at]);
    for (const [name, values] of data.labels) add(box, "div", "color:#555", `${name}: ${values[at]}`);
    for (const layer of data.layers) {
      const weight = layer === current ? "font-weight:bold" : "";
      add(box, "div", weight, `${layer.name}: ${layer.values[at]}${layer.intervals?.[at] ?? ""}`);
    }
    const reason = data.reasons[data.doubts[at]];
    if (reason) add(box, "div", "color:#a33;white-space:normal;min-width:230px", reason);
    return box;
  }

  const radius = data.shapes.length > 3000 ? 2.5 : 5;
  const features = data.shapes.map((geometry, id) => ({ type: "Feature", id, geometry }));
  const shapes = L.geoJSON(features, {
    style,
    smoothFactor: 0.3, // More would open gaps between neighbours.
    pointToLayer: (feature, at) => L.circleMarker(at, { radius }),
    onEachFeature: (feature, shape) => shape.eachLayer?.((part) => (part.feature = feature)),
  });
  map.getContainer().style.background = "#fff";
  const clearOfPanel = map.getSize().x > 700 ? 260 : 0;
  map.fitBounds(shapes.getBounds(), { paddingBottomRight: [clearOfPanel, 0] });
  shapes.bindTooltip(tooltip, { sticky: true }).addTo(map);

  const panel = document.createElement("div");
  panel.className = "geogwen-panel leaflet-bar";
  panel.style.cssText = "background:#fff;padding:8px 12px;font:13px/1.6 sans-serif;width:200px";
  add(panel, "b", "", data.heading);
  const choices = add(panel, "div", "max-height:40vh;overflow:auto;overflow-wrap:anywhere");
  const legend = add(panel, "div", "margin-top:8px");

  function addKey(label, look) {
    const row = add(legend, "div", "display:flex;gap:6px;margin-top:4px;line-height:1.2");
    add(row, "span", `flex:none;width:16px;height:12px;${look}`);
    add(row, "span", "", label);
  }

  function drawLegend() {
    legend.replaceChildren();
    if (current.remark) add(legend, "div", "", current.remark);
    if (current.shades) {
      const bar = add(legend, "div", "margin:0 24px");
      add(bar, "div", `height:12px;background:linear-gradient(to right,${current.shades})`);
      const ticks = add(bar, "div", "position:relative;height:20px;font-size:11px");
      const centred = "position:absolute;transform:translateX(-50%);white-space:nowrap";
      for (const [at, text] of current.ticks) add(ticks, "span", `${centred};left:${100 * at}%`, text);
    }
    for (const [label, fill] of current.key) {
      const unclear = label === data.words.unclear;
      const border = unclear ? "dotted #555" : "solid #a3a3a3";
      addKey(unclear ? `faded: ${label}` : label, `background:${fill};border:1px ${border}`);
    }
    if (current.doubtful) addKey(data.words.doubtful, "border:1px dashed #1a1a1a");
  }

  for (const layer of data.layers) {
    const label = add(choices, "label", "display:block;cursor:pointer");
    const button = add(label, "input", "margin-right:6px");
    Object.assign(button, { type: "radio", name: "layer", checked: layer === current });
    add(label, "span", "", layer.name);
    button.onchange = () => {
      current = layer;
      shapes.resetStyle();
      drawLegend();
    };
  }
  drawLegend();
  L.DomEvent.disableClickPropagation(panel).disableScrollPropagation(panel);
  Object.assign(L.control({ position: "topright" }), { onAdd: () => panel }).addTo(map);
}
