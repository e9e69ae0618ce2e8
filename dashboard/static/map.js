// A map on plain axes in Web Mercator, where the world is 1 wide. It needs no tiles and no WebGL.

import { colour, draw, wash } from "./charts.js";
import { byId, counted, distance } from "./dom.js";

const EQUATOR_M = 40_075_017;
const TILE_PX = 256;
const DEEPEST_ZOOM = 18;
const LABELLED_PLACES = 12;
const LABEL_PX = 24;
const LEAST_SPAN = 1000 / EQUATOR_M;
const radians = (degrees) => (degrees * Math.PI) / 180;

// What lies in view of which vehicle. A live update must not undo the user's panning.
let view = {};

export async function drawMap(vehicle, tileUrl) {
  const places = vehicle.places.toSorted((a, b) => b.trips - a.trips);
  const project = projection(places[0] ?? vehicle.lone_ends[0] ?? { lon: 0 });
  const discs = places.map((place) => ({ ...place, ...project(place) }));
  const dots = vehicle.lone_ends.map(project);
  if (view.id !== vehicle.vehicle_id || !view.moved) {
    view = { id: vehicle.vehicle_id, ...frame(discs.length > 1 ? discs : [...discs, ...dots]) };
  }
  view.tileUrl = tileUrl;
  const axis = { visible: false, fixedrange: false };
  const traces = [dotTrace(dots), ...transitionTraces(vehicle.transitions, discs), discTrace(discs)];
  const chart = await draw("map-chart", traces, {
    xaxis: { ...axis, range: view.x },
    yaxis: { ...axis, range: view.y, scaleanchor: "x" },
    margin: { l: 0, r: 0, t: 0, b: 0 },
    plot_bgcolor: colour("page"),
    showlegend: false,
    hovermode: "closest",
    dragmode: "pan",
    ...backdrop(),
  }, { displayModeBar: true, displaylogo: false, doubleClick: "autosize", modeBarButtons: [["zoomIn2d", "zoomOut2d", "autoScale2d"]] });
  chart.removeAllListeners("plotly_relayout");
  chart.on("plotly_relayout", () => {
    view = { ...view, x: [...chart.layout.xaxis.range], y: [...chart.layout.yaxis.range], moved: true };
    drawMap(vehicle, tileUrl);
  });
}

// Longitudes are taken round the busiest place, so that the map is not torn at 180°.
function projection(centre) {
  return ({ lat, lon }) => ({
    x: lon / 360 - Math.round((lon - centre.lon) / 360),
    y: Math.asinh(Math.tan(radians(Math.max(-89.999, Math.min(89.999, lat))))) / (2 * Math.PI),
  });
}

function frame(points) {
  const { clientWidth: width, clientHeight: height } = byId("map-chart");
  const extent = (axis) => {
    const values = points.length ? points.map((point) => point[axis]) : [0];
    const [least, most] = [Math.min(...values), Math.max(...values)];
    return { middle: (least + most) / 2, span: Math.max(most - least, LEAST_SPAN) };
  };
  const [x, y] = [extent("x"), extent("y")];
  const halfPixel = 0.62 * Math.max(x.span / width, y.span / height);
  const range = ({ middle }, pixels) => [middle - halfPixel * pixels, middle + halfPixel * pixels];
  return { x: range(x, width), y: range(y, height) };
}

const coordinates = (points) => ({ x: points.map(({ x }) => x), y: points.map(({ y }) => y) });

const dotTrace = (dots) =>
  ({ ...coordinates(dots), mode: "markers", marker: { color: wash("grey", 0.7), size: 5 }, hoverinfo: "skip" });

const discTrace = (discs) => ({
  ...coordinates(discs),
  mode: "markers+text",
  marker: {
    color: colour("blue"),
    opacity: 0.9,
    size: discs.map(({ trips }) => 6 + 16 * Math.sqrt(trips / discs[0].trips)),
    line: { color: colour("card"), width: 1.5 },
  },
  text: labels(discs),
  textposition: "top center",
  textfont: { color: colour("text"), weight: 600, shadow: "auto" },
  hovertext: discs.map((disc) => `Place ${disc.place_id}: ${counted(disc.trips, "trip")}<br>${disc.lat}, ${disc.lon}`),
  hoverinfo: "text",
});

// The busiest places get their ids, unless a busier one is too near at this zoom.
function labels(discs) {
  const room = (LABEL_PX * (view.x[1] - view.x[0])) / byId("map-chart").clientWidth;
  const labelled = [];
  return discs.map((disc) => {
    const crowded = labelled.some((other) => Math.hypot(other.x - disc.x, other.y - disc.y) < room);
    if (crowded || labelled.length === LABELLED_PLACES) return "";
    labelled.push(disc);
    return `${disc.place_id}`;
  });
}

// Each bends to its right, which keeps the two directions apart, and has an arrow half-way.
function transitionTraces(transitions, discs) {
  const at = new Map(discs.map((disc) => [disc.place_id, disc]));
  return transitions.map(({ from, to, trips }) => {
    const [a, b] = [at.get(from), at.get(to)];
    const bend = { x: (a.x + b.x) / 2 + 0.08 * (b.y - a.y), y: (a.y + b.y) / 2 - 0.08 * (b.x - a.x) };
    const weight = Math.sqrt(trips / transitions[0].trips);
    const color = wash("blue", 0.2 + 0.4 * weight);
    return {
      ...coordinates([a, bend, b]),
      mode: "lines+markers",
      line: { color, width: 0.5 + 4 * weight, shape: "spline", smoothing: 1.3 },
      marker: { color, opacity: 1, symbol: "triangle-up", angleref: "previous", size: [0, 5 + 9 * weight, 0], line: { width: 0 } },
      hovertext: `Place ${from} to place ${to}: ${counted(trips, "trip")}`,
      hoverinfo: ["skip", "text", "skip"],
    };
  });
}

// The scale bar, and the tiles if any are set.
function backdrop() {
  const metresWide = ((view.x[1] - view.x[0]) * EQUATOR_M) / Math.cosh(Math.PI * (view.y[0] + view.y[1]));
  const power = 10 ** Math.floor(Math.log10(metresWide / 4));
  const metres = power * [5, 2, 1].find((step) => step * power <= metresWide / 4);
  const corner = { xref: "paper", yref: "paper" };
  const bar = { x0: 0.03, x1: 0.03 + metres / metresWide, y0: 0.04, y1: 0.04 };
  return {
    shapes: [{ ...corner, ...bar, type: "line", line: { color: colour("muted"), width: 2 } }],
    annotations: [{ ...corner, x: 0.03, y: 0.045, text: distance(metres), showarrow: false }],
    images: view.tileUrl ? tiles() : [],
  };
}

function tiles() {
  const worldPx = byId("map-chart").clientWidth / (view.x[1] - view.x[0]);
  const zoom = Math.max(0, Math.min(DEEPEST_ZOOM, Math.round(Math.log2(worldPx / TILE_PX))));
  const across = 2 ** zoom;
  const index = (fromCentre) => Math.floor((0.5 + fromCentre) * across);
  const images = [];
  for (let column = index(Math.max(view.x[0], -1)); column <= index(Math.min(view.x[1], 1)); column++) {
    for (let row = Math.max(0, index(-view.y[1])); row <= Math.min(across - 1, index(-view.y[0])); row++) {
      images.push({
        source: view.tileUrl.replace("{z}", zoom).replace("{x}", (column + across) % across).replace("{y}", row),
        xref: "x",
        yref: "y",
        x: column / across - 0.5,
        y: 0.5 - row / across,
        sizex: 1 / across,
        sizey: 1 / across,
        sizing: "stretch",
        layer: "below",
        opacity: 0.7,
      });
    }
  }
  return images;
}
