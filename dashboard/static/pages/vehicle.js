// One vehicle: its flags with the evidence for them, its places and its latest predictions.

import { address, link } from "../parts/address.js";
import { draw, drawRegretCurve, line, loadCharts, pooled, regretChange, timeAxis, wash } from "../parts/charts.js";
import { ask, byId, cell, chance, colour, element, fill, isUpToDate, muted, name, numberCell, say, tag, tile } from "../parts/dom.js";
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
  fill(byId("vehicle-id"), [name(id)]);
  byId("unknown").hidden = vehicle !== null || !isUpToDate(status);
  byId("vehicle-figures").hidden = vehicle === null;
  if (vehicle === null) return;
  // A late or corrected trip is learned out of turn.
  vehicle.history.sort((a, b) => Date.parse(a.time) - Date.parse(b.time));
  showFlags(vehicle, status.regret_model);
  showShares(vehicle.shares);
  fill(byId("vehicle-tiles"), [
    tile("Trips learned", count(vehicle.trips), `last seen ${localTime(vehicle.last_time)}`),
    tile("Hit rate", percent(vehicle.hit_rate), `${count(vehicle.hits)} of ${counted(vehicle.scored, "pick")} at the start`),
    tile("Regret in hindsight", regret(vehicle.regret), `of the ${status.regret_model}, a trip; 0 is best, 1 worst`),
    tile("Places", count(vehicle.places.length), "where its trips end"),
  ]);
  byId("hits-levels").hidden = !vehicle.hit_rate_trend?.is_flagged;
  drawHits(vehicle);
  drawSteps(vehicle);
  say("curve-caption", `${regretChange(vehicle.curve)}All against one oracle, fitted after trip ${count(vehicle.curve.at(-1)?.last_trip ?? 0)}.`);
  drawRegretCurve("curve-chart", pooledRegret(vehicle.curve));
  byId("places").hidden = vehicle.history.length === 0;
  if (vehicle.history.length > 0) drawPlaces(vehicle, mapIn("vehicle-map", status.background));
  const hasHalfway = vehicle.latest.some(({ end }) => end && end.hit_at_half !== null);
  document.querySelector("#latest .halfway").hidden = !hasHalfway;
  fill(document.querySelector("#latest tbody"), vehicle.latest.map((trip) => row(id, trip, hasHalfway)));
}

// Only the leading flag names a cause, since the chart and the map mark its trips.
function showFlags({ hit_rate_trend: hits, regret_trend: steps, shares }, regretModel) {
  const since = (trend) => `over its last ${trend.recent_trips} trips, since ${localTime(trend.recent_from).slice(0, 10)}.`;
  const banner = (id, parts) => {
    byId(id).hidden = !parts;
    fill(byId(id), parts || []);
  };
  banner("fall", hits?.is_flagged &&
    [`Its hit rate fell from ${wholePercent(hits.past)} to ${wholePercent(hits.recent)} ${since(hits)}`, ...cause(hits, shares)]);
  banner("rise", steps?.is_flagged && [
    `The regret of the ${regretModel} rose from ${steps.past.toFixed(2)} to ${steps.recent.toFixed(2)} ${since(steps)}`,
    ...(hits?.is_flagged ? [] : [...cause(steps, shares), " The served model’s hit rate shows no clear fall."]),
  ]);
}

function cause(trend, { places: [largest], past_trips: past, recent_trips: recent, is_shift_clear: isClear }) {
  const newPlaces = ` The likely cause is new places: ${trend.new_ends} of those trips ended where none of the ${trend.past_trips} before had.`;
  const shift = isClear ? [
    " The largest shift is in its trips to ", name(placeName(largest)),
    `, which ${largest.change < 0 ? "fell" : "rose"} from ${largest.past} of ${past} to ${largest.recent} of ${recent}.`,
  ] : [];
  return [trend.has_new_places && newPlaces, ...shift];
}

function showShares(shares) {
  byId("shares").hidden = byId("shares-note").hidden = !shares?.places.length;
  if (byId("shares").hidden) return;
  const { places, past_trips: past, recent_trips: recent, is_shift_clear: isClear } = shares;
  say("shares-caption", `Its last ${recent} trips beside the ${past} before, with the largest change first.`);
  fill(document.querySelector("#shares tbody"), places.map((place, index) => {
    const points = Math.round(100 * place.change);
    const change = points === 0 ? "0" : `${points > 0 ? "+" : "−"}${Math.abs(points)}`;
    return element("tr", { "data-key": place.place_id },
      cell(name(placeName(place))),
      numberCell(chance(place.past / past)),
      numberCell(chance(place.recent / recent)),
      numberCell(index === 0 && isClear ? tag("bad", change) : muted(change)));
  }));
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
    xaxis: timeAxis(times(scored)),
    yaxis: { tickformat: ".0%", tickvals: [0, 0.25, 0.5, 0.75, 1], range: [-0.22, 1.14] },
    shapes: levels(trend, scored, "bad"),
    hovermode: "closest",
    showlegend: true,
  });
}

function drawSteps({ history, regret_trend: trend }) {
  const [x, y] = movingMean(history, "regret");
  draw("steps-chart", x.length > 1 ? [line("Regret", "grey", x, y, { hovertemplate: "%{y:.3f}" })] : [],
    { xaxis: timeAxis(x), yaxis: { range: [0, Math.max(0.5, 1.1 * Math.max(...y))] }, shapes: levels(trend, history, "warn") });
}

function drawPlaces({ vehicle_id: id, places, transitions, lone_ends: loneEnds, recent_ends: recentEnds, shares }, view) {
  for (const entry of document.querySelectorAll(".legend .recent")) entry.hidden = recentEnds.length === 0;
  const busiest = places.toSorted((a, b) => b.trips - a.trips);
  const at = new Map(places.map((place) => [place.place_id, position(place)]));
  const radius = ({ trips }) => 4 + 11 * Math.sqrt(trips / busiest[0].trips);
  const changes = new Map(shares?.places.map((place) =>
    [place.place_id, `${wholePercent(place.past / shares.past_trips)} → ${wholePercent(place.recent / shares.recent_trips)}`]));
  const shifted = shares?.is_shift_clear ? busiest.filter((place) => place.place_id === shares.places[0].place_id) : [];
  byId("shift-legend").hidden = shifted.length === 0;
  const labelled = [...new Set([...shifted, ...busiest])].slice(0, LABELLED_PLACES);
  view?.draw([
    ...shifted.map((place) => point(position(place), { opacity: 0, edge: "bad", edgeWidth: 2.5, radius: radius(place) + 4 })),
    ...transitions.map(({ from, to, trips }) =>
      path([at.get(from), at.get(to)], { shade: "blue", opacity: 0.25, width: 0.5 + 4 * Math.sqrt(trips / transitions[0].trips) })),
    ...loneEnds.map((end) => point(position(end), { shade: "grey", radius: 3, edgeWidth: 0 })),
    ...busiest.map((place) => point(position(place), { shade: "blue", radius: radius(place), opacity: 0.85 })),
    ...recentEnds.filter((end) => !end.is_new).map((end) => point(position(end), { shade: "text", radius: 2.5, edgeWidth: 0.7 })),
    ...recentEnds.filter((end) => end.is_new).map((end) => point(position(end), { shade: "amber", radius: 5, edgeWidth: 1 })),
  ], labelled.map((place) => ({ at: position(place), text: placeName(place), detail: changes.get(place.place_id), lift: radius(place) + 7 })));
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
    cell(...(end?.is_late ? [muted("Learned from late fixes")] : pick(prediction))),
    cell(end ? place(end.end_place, end.zone) : muted("No end yet")),
    cell(end && place(end.source_place, end.start_zone)));
}

function pick(prediction) {
  if (prediction === null) return [muted("No start seen")];
  if (prediction.probability === null) return [muted("Nothing known yet")];
  return [name(placeName(prediction)), muted(wholePercent(prediction.probability))];
}

const verdict = (hit) => (hit ?? null) !== null && (hit ? tag("good", "Hit") : tag("plain", "Miss"));
