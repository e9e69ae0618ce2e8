// A MapLibre map that draws points, lines and labels. Positions are [longitude, latitude].

import { address, choose } from "./address.js";
import { backgroundStyle } from "./background.js";
import { byId, colour, element, loadScript } from "./dom.js";

export const loadMaps = () => loadScript("maplibre-gl.js");

export const position = ({ lon, lat }) => [lon, lat];

// A shape's `shade` and `edge` name colours of the style sheet. Later shapes lie on top.
export const point = (at, look) => feature("Point", at, { edge: "card", edgeWidth: 1.5, opacity: 1, ...look });
export const path = (points, look) => feature("LineString", unwrapped(points), { opacity: 1, ...look });
export const ring = (at, radius, look) => point(at, { shade: "amber", opacity: 0.15, edge: "amber", edgeWidth: 2, radius, ...look });

const LABEL_ROOM = { top: 68, right: 84, bottom: 64, left: 84 };
const SHADES = ["blue", "teal", "amber", "grey", "good", "bad", "violet", "text", "card", "road"];
const feature = (type, coordinates, properties) => ({ type: "Feature", geometry: { type, coordinates }, properties });
const collection = (features) => ({ type: "FeatureCollection", features });

// Longitudes are taken round the first, so that nothing is torn at 180°.
const unwrapped = (points) => points.map(([lon, lat]) => [lon - 360 * Math.round((lon - points[0][0]) / 360), lat]);

const views = new Map();

// The map in this element, which is made on first use. It is null in a browser with no WebGL.
export function mapIn(id, background) {
  if (!views.has(id)) {
    try {
      views.set(id, new MapView(byId(id), background));
    } catch {
      views.set(id, null);
      byId(id).replaceChildren(element("p", { class: "empty" }, "The map needs WebGL, which this browser has turned off."));
    }
  }
  return views.get(id);
}

class MapView {
  #data = { shapes: collection([]), traces: collection([]) };
  #labels = [];
  #labelsDrawn = "";
  #framed = [];
  #subject = null;
  #fitted = "";
  // The view that the address holds, as far as this map has followed it.
  #placed;
  #isMovedByHand = false;

  constructor(container, background) {
    this.map = new maplibregl.Map({
      container,
      style: this.#style(background),
      attributionControl: false,
      dragRotate: false,
      touchPitch: false,
      maxZoom: 18,
    });
    // For the browser's console, and for tests.
    container.view = this;
    this.map.touchZoomRotate.disableRotation();
    this.map.keyboard.disableRotation();
    this.#addControls(background);
    this.map.on("move", ({ originalEvent }) => { this.#isMovedByHand ||= originalEvent instanceof Event; });
    this.map.on("moveend", () => this.#keepView());
    this.map.on("render", () => this.#hideCrowdedLabels());
    this.map.on("style.load", () => Object.keys(this.#data).forEach((source) => this.#send(source)));
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => this.map.setStyle(this.#style(background)));
  }

  // Labels are { at, text, detail, lift, isBelow }, the most important first.
  draw(shapes, labels = []) {
    this.#data.shapes = collection(shapes);
    this.#send("shapes");
    if (JSON.stringify(labels) === this.#labelsDrawn) return;
    this.#labelsDrawn = JSON.stringify(labels);
    for (const marker of this.#labels) marker.remove();
    this.#labels = labels.map(({ at, text, detail, lift, isBelow }) => {
      const label = element("div", { class: "map-label" }, element("bdi", {}, text), detail && element("small", {}, detail));
      const side = isBelow ? { anchor: "top", offset: [0, lift] } : { anchor: "bottom", offset: [0, -lift] };
      return new maplibregl.Marker({ element: label, ...side }).setLngLat(at).addTo(this.map);
    });
    this.#hideCrowdedLabels();
  }

  drawTraces(lines) {
    this.#data.traces = collection(lines.map((points) => path(points, {})));
    this.#send("traces");
  }

  // Keeps the points in view, unless the map was moved by hand: the address holds that as `map`.
  frame(subject, points) {
    const wanted = address().map?.match(/^(-?[0-8]?\d(?:\.\d+)?),(-?\d+(?:\.\d+)?),(-?\d+(?:\.\d+)?)$/);
    const [isNew, wasPlaced] = [subject !== this.#subject, this.#placed];
    this.#framed = points;
    this.#placed = wanted?.[0];
    if (points.length > 0) this.#subject = subject;
    if (this.#isMovedByHand) return;
    if (!wanted) this.#fit(isNew || wasPlaced !== undefined);
    else if (wanted[0] !== wasPlaced) this.map.resize().jumpTo({ center: [Number(wanted[2]), Number(wanted[1])], zoom: Number(wanted[3]) });
  }

  // Calls back with the `id` of a shape that is clicked, or with null.
  onPick(callback) {
    const idAt = ({ point: { x, y } }) =>
      this.map.queryRenderedFeatures([[x - 6, y - 6], [x + 6, y + 6]], { layers: ["points"] })
        .find((found) => "id" in found.properties)?.properties.id ?? null;
    this.map.on("click", (event) => callback(idAt(event)));
    this.map.on("mouseenter", "points", () => { this.map.getCanvas().style.cursor = "pointer"; });
    this.map.on("mouseleave", "points", () => { this.map.getCanvas().style.cursor = ""; });
  }

  #send(source) {
    this.map.getSource(source)?.setData(this.#data[source]);
  }

  #keepView() {
    if (!this.#isMovedByHand) return;
    this.#isMovedByHand = false;
    const { lat, lng } = this.map.getCenter();
    this.#placed = `${lat.toFixed(5)},${lng.toFixed(5)},${this.map.getZoom().toFixed(2)}`;
    if (this.map.getContainer().offsetParent) choose({ map: this.#placed });
  }

  #fit(isForced) {
    if (this.#framed.length === 0) return;
    const bounds = new maplibregl.LngLatBounds();
    for (const [lon, lat] of unwrapped(this.#framed)) bounds.extend([lon, Math.max(-85, Math.min(85, lat))]);
    const isInView = bounds.toArray().every((corner) => this.map.getBounds().contains(corner));
    if (!isForced && (isInView || `${bounds}` === this.#fitted)) return;
    this.#fitted = `${bounds}`;
    this.map.resize().fitBounds(bounds, { padding: LABEL_ROOM, maxZoom: 14, animate: false });
  }

  #hideCrowdedLabels() {
    const labels = this.#labels.map((marker) => marker.getElement());
    const taken = [...this.map.getContainer().querySelectorAll(".maplibregl-ctrl")].map((control) => control.getBoundingClientRect());
    labels.map((label) => label.getBoundingClientRect()).forEach((box, index) => {
      const isCrowded = taken.some((other) => box.left < other.right && other.left < box.right && box.top < other.bottom && other.top < box.bottom);
      labels[index].classList.toggle("crowded", isCrowded);
      if (isCrowded) return;
      // Nor may a lesser label cover the shape that this one names.
      const lift = this.#labels[index].getOffset().y;
      const [x, y] = [(box.left + box.right) / 2, (lift > 0 ? box.top : box.bottom) - lift];
      const radius = Math.abs(lift) / 2;
      taken.push(box, { left: x - radius, right: x + radius, top: y - radius, bottom: y + radius });
    });
  }

  // MapLibre's own buttons are dark images, which vanish on a dark page.
  #addControls(background) {
    const add = (content, corner) => this.map.addControl({ onAdd: () => content, onRemove() {} }, corner);
    const button = (sign, title, onclick) => Object.assign(element("button", { title, "aria-label": title }, sign), { onclick });
    add(element("div", { class: "maplibregl-ctrl maplibregl-ctrl-group" },
      button("+", "Zoom in", (originalEvent) => this.map.zoomIn({}, { originalEvent })),
      button("−", "Zoom out", (originalEvent) => this.map.zoomOut({}, { originalEvent })),
      button(element("i", { class: "frame" }), "Show all", () => {
        choose({ map: null });
        this.#fit(true);
      })), "top-right");
    this.map.addControl(new maplibregl.ScaleControl());
    if (background?.attribution) add(element("small", { class: "maplibregl-ctrl credit" }, background.attribution), "bottom-right");
  }

  #style(background) {
    const { sources, layers } = backgroundStyle(background);
    const shade = (property) => ["match", ["get", property], ...SHADES.flatMap((name) => [name, colour(name)]), colour("grey")];
    const linePaint = { "line-color": shade("shade"), "line-width": ["get", "width"], "line-opacity": ["get", "opacity"] };
    const lines = (id, filter, paint) =>
      ({ id, type: "line", source: "shapes", filter: ["all", ["==", "$type", "LineString"], filter], layout: { "line-join": "round" }, paint });
    return {
      version: 8,
      sources: { ...sources, shapes: { type: "geojson", data: this.#data.shapes }, traces: { type: "geojson", data: this.#data.traces } },
      layers: [
        ...layers,
        { id: "traces", type: "line", source: "traces", paint: { "line-color": colour("road"), "line-opacity": 0.45 } },
        lines("dashes", ["has", "isDashed"], { ...linePaint, "line-dasharray": [2, 2.5] }),
        lines("lines", ["!has", "isDashed"], linePaint),
        {
          id: "points",
          type: "circle",
          source: "shapes",
          filter: ["==", "$type", "Point"],
          paint: {
            "circle-radius": ["get", "radius"],
            "circle-color": shade("shade"),
            "circle-opacity": ["get", "opacity"],
            "circle-stroke-color": shade("edge"),
            "circle-stroke-width": ["get", "edgeWidth"],
          },
        },
      ],
    };
  }
}
