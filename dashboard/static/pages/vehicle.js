// One vehicle: its flags with the evidence for them, its places and its latest predictions.

import { address, link } from "../parts/address.js";
import { draw, drawRegretCurve, line, loadCharts, pooled, regretChange, wash } from "../parts/charts.js";
import { ask, byId, cell, colour, element, fill, muted, name, say, tag, tile } from "../parts/dom.js";
import { count, counted, distance, localTime, percent, placeName, regret, wholePercent } from "../parts/format.js";
import { loadMaps, mapIn, path, point, position } from "../parts/map.js";

const MEAN_OF_TRIPS = 20;
const POOLED_TRIPS = 5;
const LABELLED_PLACES = 8;

export async function load() {
  const id = address().vehicle;
  const [{ vehicle }] = await Promise.all([ask("api/vehicle", { id }), loadCharts(), loadMaps()]);
  return { id, vehicle };
}

export function show({ id, vehicle }, status) {
  say("vehicle-id", id);
  byId("unknown").hidden = vehicle !== null || !["live", "complete"].includes(status.state);
  byId("vehicle-figures").hidden = vehicle === null;
  if (vehicle === null) return;
  showFlags(vehicle);
  fill(byId("vehicle-tiles"), [
    tile("Trips learned", count(vehicle.trips), `last seen ${localTime(vehicle.last_time)}`),
    tile("Hit rate", percent(vehicle.hit_rate), `${count(vehicle.hits)} of ${counted(vehicle.scored, "pick")} at the start`),
    tile("Regret in hindsight", regret(vehicle.regret), "of the paper’s model, a trip; 0 is best, 1 worst"),
    tile("Places", count(vehicle.places.length), "where its trips end"),
  ]);
  byId("hits-levels").hidden = !vehicle.hit_rate_trend?.is_flagged;
  drawHits(vehicle);
  drawSteps(vehicle);
  say("curve-caption", vehicle.curve.length
    ? `${regretChange(vehicle.curve)}All against one oracle, fitted after trip ${count(vehicle.curve.at(-1).last_trip)}.`
    : "None of its events carries a learning curve. The next refit of its oracle publishes one.");
  drawRegretCurve("curve-chart", pooledRegret(vehicle.curve));
  drawPlaces(vehicle, mapIn("vehicle-map", status.background));
  const hasHalfway = vehicle.latest.some(({ end }) => end && end.hit_at_half !== null);
  document.querySelector("#latest .halfway").hidden = !hasHalfway;
  fill(document.querySelector("#latest tbody"), vehicle.latest.map((trip) => row(id, trip, hasHalfway)));
}

// Only the leading flag names a cause, since the chart and the map mark its trips.
function showFlags({ hit_rate_trend: hits, regret_trend: steps }) {
  const since = (trend) => `over its last ${trend.recent_trips} trips, since ${trend.recent_from.slice(0, 10)}.`;
  const newEnds = (trend) =>
    `${trend.new_ends} of them ended where none of the ${trend.past_trips} before had, ` +
    `against a usual ${Math.round(trend.usual_new_share * trend.recent_trips)}.`;
  const cause = (trend, otherwise) => `${trend.has_new_places ? "The likely cause is new places: " : otherwise}${newEnds(trend)}`;
  say("fall", hits?.is_flagged &&
    `Its hit rate fell from ${wholePercent(hits.past)} to ${wholePercent(hits.recent)} ${since(hits)} ` +
    cause(hits, "New places explain less than half of that: "));
  say("rise", steps?.is_flagged &&
    `The regret of the paper’s model rose from ${steps.past.toFixed(2)} to ${steps.recent.toFixed(2)} ${since(steps)} ` +
    (hits?.is_flagged ? "" : `${cause(steps, "")} The served model’s hit rate shows no clear fall.`));
}

// A curve begins with single trips, whose regret is mostly noise for one vehicle.
const pooledRegret = (bands) =>
  pooled(bands, ["distribution", "state_space"], (band) => band.last_trip - band.first_trip + 1, Math.min(POOLED_TRIPS, bands.length / 4));

function movingMean(trips, figure) {
  const counting = trips.slice(MEAN_OF_TRIPS - 1);
  const mean = (first) => trips.slice(first, first + MEAN_OF_TRIPS).reduce((sum, trip) => sum + trip[figure], 0) / MEAN_OF_TRIPS;
  return [times(counting), counting.map((_, first) => mean(first))];
}

const times = (trips) => trips.map(({ time }) => localTime(time));

// The two levels that a flag compares, with the recent trips shaded.
function levels(trend, trips, colourName) {
  if (!trend?.is_flagged) return [];
  const [from, split, until] = [trend.past_from, trend.recent_from, trips.at(-1).time].map(localTime);
  const level = (x0, x1, y) => ({ type: "line", x0, x1, y0: y, y1: y, line: { color: colour(colourName), dash: "dash", width: 1.5 } });
  const shading = { type: "rect", layer: "below", x0: split, x1: until, yref: "paper", y0: 0, y1: 1, fillcolor: wash(colourName, 0.09), line: { width: 0 } };
  return [shading, level(from, split, trend.past), level(split, until, trend.recent)];
}

function drawHits({ history, recent_ends: recentEnds, hit_rate_trend: trend }) {
  const scored = history.filter(({ hit }) => hit !== null);
  const isNew = new Set(recentEnds.filter((end) => end.is_new).map((end) => end.trip_number));
  const marks = (label, colourName, y, trips) => ({
    name: label,
    x: times(trips),
    y: trips.map(() => y),
    text: trips.map((trip) => trip.trip_number),
    mode: "markers",
    marker: { symbol: "line-ns-open", size: 9, color: colour(colourName), line: { width: 1.5 } },
    hovertemplate: "%{x}, trip %{text}",
  });
  draw("hits-chart", [
    line("Hit rate", "blue", ...movingMean(scored, "hit"), { hovertemplate: "%{x}: %{y:.0%}", showlegend: false }),
    marks("Hit", "good", 1.08, scored.filter(({ hit }) => hit)),
    marks("Miss", "grey", -0.08, scored.filter(({ hit }) => !hit)),
    marks("Recent end, somewhere new", "amber", -0.16, history.filter((trip) => isNew.has(trip.trip_number))),
  ], {
    xaxis: { type: "date" },
    yaxis: { tickformat: ".0%", tickvals: [0, 0.25, 0.5, 0.75, 1], range: [-0.22, 1.14] },
    shapes: levels(trend, scored, "bad"),
    hovermode: "closest",
    showlegend: true,
  });
}

function drawSteps({ history, regret_trend: trend }) {
  const [x, y] = movingMean(history, "regret");
  draw("steps-chart", x.length > 1 ? [line("Regret", "grey", x, y, { hovertemplate: "%{y:.3f}" })] : [],
    { xaxis: { type: "date" }, yaxis: { range: [0, Math.max(0.5, 1.1 * Math.max(...y))] }, shapes: levels(trend, history, "warn") });
}

function drawPlaces({ vehicle_id: id, places, transitions, lone_ends: loneEnds, recent_ends: recentEnds }, view) {
  for (const entry of document.querySelectorAll(".legend .recent")) entry.hidden = recentEnds.length === 0;
  const busiest = places.toSorted((a, b) => b.trips - a.trips);
  const at = new Map(places.map((place) => [place.place_id, position(place)]));
  const radius = ({ trips }) => 4 + 11 * Math.sqrt(trips / busiest[0].trips);
  view?.draw([
    ...transitions.map(({ from, to, trips }) =>
      path([at.get(from), at.get(to)], { shade: "blue", opacity: 0.25, width: 0.5 + 4 * Math.sqrt(trips / transitions[0].trips) })),
    ...loneEnds.map((end) => point(position(end), { shade: "grey", radius: 3, edgeWidth: 0 })),
    ...busiest.map((place) => point(position(place), { shade: "blue", radius: radius(place), opacity: 0.85 })),
    ...recentEnds.filter((end) => !end.is_new).map((end) => point(position(end), { shade: "text", radius: 2.5, edgeWidth: 0.7 })),
    ...recentEnds.filter((end) => end.is_new).map((end) => point(position(end), { shade: "amber", radius: 5, edgeWidth: 1 })),
  ], busiest.slice(0, LABELLED_PLACES).map((place) => ({ at: position(place), text: placeName(place), lift: radius(place) + 3 })));
  view?.frame(id, [...busiest, ...(places.length > 1 ? recentEnds : loneEnds)].map(position));
}

const place = (id, zone = null) => (id === null && zone === null ? muted("No known place") : name(placeName({ place_id: id, zone })));

function row(id, { time, prediction, end, playback }, hasHalfway) {
  const when = playback ? element("a", { href: link({ vehicle: id, trip: playback }), title: "Play back" }, `▸ ${localTime(time)}`) : localTime(time);
  const miss = end?.miss_distance_m ?? null;
  return element("tr", { "data-key": time },
    cell(when),
    cell(verdict(end?.hit), miss !== null && muted(`${distance(miss)} off`)),
    hasHalfway && cell(verdict(end?.hit_at_half)),
    cell(...pick(prediction)),
    cell(end ? place(end.end_place, end.zone) : muted("No end yet")),
    cell(end && place(end.source_place)));
}

function pick(prediction) {
  if (prediction === null) return [muted("No start seen")];
  if (prediction.probability === null) return [muted("Nothing known yet")];
  return [name(placeName(prediction)), muted(wholePercent(prediction.probability))];
}

const verdict = (hit) => (hit ?? null) !== null && (hit ? tag("good", "Hit") : tag("plain", "Miss"));
