// Users' text reaches the page through textContent only, so it can never become markup.
function geogwenMap(map, data) {
  let current = data.layers[0];

  function add(parent, tag, style, text) {
    const node = parent.appendChild(document.createElement(tag));
    node.style.cssText = style;
    if (text !== undefined) node.textContent = text;
    return node;
  }

  function blank(value) {
    return value === null ? data.blanks.none : value === 0 ? data.blanks.zero : null;
  }

  function style(feature) {
    const value = current.values[feature.id];
    let fill = blank(value)?.[1];
    if (!fill) {
      const share = Math.min(Math.max(value / current.limit / 2 + 0.5, 0), 1);
      fill = current.shades[Math.round(share * (current.shades.length - 1))];
    }
    if (feature.geometry.type.endsWith("LineString")) return { color: fill, weight: 3 };
    const weight = data.shapes.length > 3000 ? 0 : 0.4;
    return { fillColor: fill, fillOpacity: 0.9, color: "#555", weight, stroke: weight > 0 };
  }

  function tooltip(shape) {
    const box = document.createElement("div");
    const at = shape.feature.id;
    for (const [name, values] of data.labels) add(box, "div", "color:#555", `${name}: ${values[at]}`);
    for (const layer of data.layers) {
      const value = layer.values[at];
      const weight = layer === current ? "font-weight:bold" : "";
      add(box, "div", weight, `${layer.name}: ${blank(value)?.[0] ?? value}`);
    }
    return box;
  }

  const radius = data.shapes.length > 3000 ? 2.5 : 5;
  const features = data.shapes.map((geometry, id) => ({ type: "Feature", id, geometry }));
  const shapes = L.geoJSON(features, {
    style,
    pointToLayer: (feature, at) => L.circleMarker(at, { radius }),
    onEachFeature: (feature, shape) => shape.eachLayer?.((part) => (part.feature = feature)),
  });
  map.getContainer().style.background = "#fff";
  map.fitBounds(shapes.getBounds());
  shapes.bindTooltip(tooltip, { sticky: true }).addTo(map);

  const panel = document.createElement("div");
  panel.className = "geogwen-panel leaflet-bar";
  panel.style.cssText = "background:#fff;padding:8px 12px;font:13px/1.6 sans-serif;width:200px";
  add(panel, "b", "", "Local coefficient of");
  const choices = add(panel, "div", "max-height:40vh;overflow:auto;overflow-wrap:anywhere");
  const legend = add(panel, "div", "margin-top:8px");

  function drawLegend() {
    legend.replaceChildren();
    if (current.shades) {
      add(legend, "div", `height:12px;background:linear-gradient(to right,${current.shades})`);
      const ticks = add(legend, "div", "display:grid;grid-template-columns:1fr auto 1fr");
      current.ticks.forEach((tick, i) => add(ticks, "span", i ? "text-align:right" : "", tick));
    }
    for (const value of [0, null].filter((value) => current.values.includes(value))) {
      const [label, fill] = blank(value);
      add(legend, "div", `border-left:16px solid ${fill};padding-left:6px;margin-top:4px`, label);
    }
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
