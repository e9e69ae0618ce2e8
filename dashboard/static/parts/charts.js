// The look that all charts share. Plotly reads markup in its labels, so it is given no user's text.

import { byId, colour, loadScript } from "./dom.js";

export const loadCharts = () => loadScript("plotly.min.js");

export const wash = (name, opacity) =>
  colour(name) + Math.round(255 * opacity).toString(16).padStart(2, "0");

// Left alone, Plotly gives a flat line an axis up to 400%.
export function shareAxis(traces) {
  const highest = Math.max(0.2, ...traces.flatMap(({ y }) => y));
  return { tickformat: ".0%", range: [0, Math.min(1.04, 1.15 * highest)] };
}

// And it gives a lone time an axis of milliseconds. `times` are as `localTime` writes them.
export function timeAxis(times, leastSpanMs = 3_600_000) {
  const instants = times.map((time) => Date.parse(`${time.replace(" ", "T")}Z`));
  const [first, last] = [Math.min(...instants), Math.max(...instants)];
  if (instants.length === 0 || last - first >= leastSpanMs) return { type: "date" };
  const range = [first - leastSpanMs / 2, last + leastSpanMs / 2].map((each) => new Date(each).toISOString().slice(0, -1));
  return { type: "date", range, nticks: 4 };
}

export const tripAxis = (last) => ({ title: "Trip number", range: [0.5, last + 0.5], dtick: last < 8 ? 1 : undefined });

export const line = (name, colourName, x, y, more = {}) => ({
  name, x, y,
  mode: x.length > 12 ? "lines" : "lines+markers",
  line: { color: colour(colourName), width: 2 },
  cliponaxis: false,
  ...more,
});

// The area between two lines.
export const band = (colourName, x, lows, highs, shape = "linear") =>
  [lows, highs].map((y, index) => ({
    x, y,
    mode: "lines",
    line: { width: 0, shape },
    fill: index ? "tonexty" : "none",
    fillcolor: wash(colourName, 0.14),
    showlegend: false,
    hoverinfo: "skip",
  }));

const drawn = new Map();

// A chart with no points is hidden, with its card.
export function draw(id, traces, layout) {
  const card = byId(id).closest(".card");
  card.hidden = traces.every(({ y }) => y.every((value) => value === null));
  // Its width depends on which of the cards beside it are shown.
  if (!card.hidden) queueMicrotask(() => plot(id, traces, layout));
}

function plot(id, traces, { xaxis, yaxis, ...layout }) {
  const chart = byId(id);
  // Drawing it again would close its tooltip.
  const version = JSON.stringify([traces, xaxis, yaxis, layout, colour("card"), chart.clientWidth]);
  if (drawn.get(id) === version) return;
  drawn.set(id, version);
  const axis = ({ title, ...more }) => ({
    title: { text: title, standoff: 6, font: { size: 12 } },
    gridcolor: colour("line"),
    zeroline: false,
    // Dragging across a chart must scroll the page on a phone.
    fixedrange: true,
    automargin: true,
    ticklabelstandoff: 4,
    ...more,
  });
  const shared = {
    width: chart.clientWidth,
    height: chart.clientHeight,
    font: { family: "system-ui, sans-serif", size: 12, color: colour("muted") },
    paper_bgcolor: colour("card"),
    plot_bgcolor: colour("card"),
    margin: { l: 8, r: 10, t: 28, b: 8 },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
    hovermode: "x unified",
    hoverlabel: { bgcolor: colour("card"), bordercolor: colour("line"), font: { color: colour("text") } },
    dragmode: false,
    xaxis: axis({ showgrid: false, ...xaxis }),
    yaxis: axis(yaxis),
  };
  Plotly.react(chart, traces, { ...shared, ...layout }, { displayModeBar: false });
}

export const middles = (bands) => bands.map((each) => (each.first_trip + each.last_trip) / 2);

export const tripRange = ({ first_trip: first, last_trip: last }) =>
  first === last ? `trip ${first}` : `trips ${first}–${last}`;

// Joins neighbouring bands until each weighs `least`. Their `figures` are means.
export function pooled(bands, figures, weightOf, least) {
  const pools = [];
  for (const band of bands) {
    const weight = weightOf(band);
    if (pools.length === 0 || pools.at(-1).weight >= least) {
      pools.push({ ...band, weight });
      continue;
    }
    const pool = pools.at(-1);
    for (const figure of figures) pool[figure] = (pool[figure] * pool.weight + band[figure] * weight) / (pool.weight + weight);
    pool.weight += weight;
    pool.last_trip = band.last_trip;
  }
  return pools;
}

// The mean of a figure over a curve's first five trips or so, and over its last sixth.
export function firstAndLast(bands, figure) {
  const end = bands.at(-1)?.last_trip ?? 0;
  if (end < 15) return null;
  const parts = [bands.filter((each) => each.first_trip <= 5), bands.filter((each) => each.last_trip > (end * 5) / 6)];
  return parts.map((part) => {
    const range = { first_trip: part[0].first_trip, last_trip: part.at(-1).last_trip };
    const sum = part.reduce((total, each) => total + figure(each) * (each.last_trip - each.first_trip + 1), 0);
    return { mean: sum / (range.last_trip - range.first_trip + 1), trips: tripRange(range) };
  });
}

export function regretChange(bands) {
  const ends = firstAndLast(bands, (each) => each.distribution + each.state_space);
  return ends ? `${ends.map(({ mean, trips }) => `${mean.toFixed(2)} over ${trips}`).join(", and ")}. ` : "";
}

// Regret's two parts, stacked so that the upper edge is the total.
export function drawRegretCurve(id, bands) {
  const parts = [["Distribution error", "blue", "distribution"], ["State-space error", "amber", "state_space"]];
  const traces = parts.map(([name, colourName, part]) =>
    line(name, colourName, middles(bands), bands.map((each) => each[part]), {
      stackgroup: "regret",
      fillcolor: wash(colourName, 0.25),
      text: bands.map(tripRange),
      hovertemplate: "%{y:.3f} over %{text}",
    }));
  draw(id, traces, {
    xaxis: tripAxis(bands.at(-1)?.last_trip ?? 1),
    yaxis: { range: [0, Math.max(0.2, ...bands.map((each) => 1.1 * (each.distribution + each.state_space)))] },
  });
}
