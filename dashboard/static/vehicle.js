import { colour, draw, regretParts } from "./charts.js";
import { byId, cell, count, counted, distance, element, fill, localTime, muted, numberCell, percent, regret, say, tag, tile } from "./dom.js";
import { drawMap } from "./map.js";

const CAUSES = {
  new_places: "new places: its trips now end somewhere else",
  new_habits: "new habits: it visits its usual places in another way",
};

export function showVehicle(id, vehicle, status) {
  byId("vehicle-id").textContent = id;
  byId("unknown").hidden = vehicle !== null || !["live", "complete"].includes(status.state);
  byId("vehicle-figures").hidden = vehicle === null;
  if (vehicle === null) return;
  say("drift", vehicle.cause &&
    `Regret, scored as each trip ended, has risen from ${regret(vehicle.past)} to ${regret(vehicle.recent)} over the last ` +
    `${vehicle.recent_trips} trips. The likely cause is ${CAUSES[vehicle.cause]}.`);
  showTiles(vehicle);
  drawCurve(vehicle.curve);
  drawMap(vehicle, status.tile_url);
  say("attribution", status.tile_url && status.tile_attribution);
  fill(document.querySelector("#latest tbody"), vehicle.latest.map(row));
}

function showTiles(vehicle) {
  const { total, exact, trip_number: numbers } = vehicle.curve;
  const after = total.length ? `${exact.at(-1) ? "exact, " : ""}after trip ${count(numbers.at(-1))}` : "";
  fill(byId("vehicle-tiles"), [
    tile("Trips learned", count(vehicle.trips), `last seen ${localTime(vehicle.last_time)}`),
    tile("Hit rate", percent(vehicle.hit_rate), `${count(vehicle.hits)} of ${count(vehicle.scored)}`),
    tile("Regret a trip", regret(vehicle.regret), "0 is perfect, 1 the worst"),
    tile("Cumulative regret", total.at(-1)?.toFixed(2) ?? "–", after),
    tile("Places", count(vehicle.places.length), "where trips have ended"),
  ]);
}

function drawCurve(curve) {
  const exact = (values) => values.filter((_, n) => curve.exact[n]);
  draw("curve-chart", [
    ...regretParts(curve.trip_number, curve.distribution, curve.state_space, ".2f"),
    {
      name: "Exact",
      x: exact(curve.trip_number),
      y: exact(curve.total),
      mode: "markers",
      marker: { color: colour("text"), size: 6 },
      hovertemplate: "%{y:.2f}",
    },
  ], { xaxis: { title: "Trip", hoverformat: "d" }, yaxis: { rangemode: "tozero" } });
}

const place = (id) => (id === null ? muted("No known place") : `Place ${id}`);

function row({ time, prediction, end }) {
  return element("tr", {},
    cell(localTime(time)),
    cell(...result(end)),
    cell(...pick(prediction)),
    cell(end ? place(end.end_place) : muted("No end yet")),
    cell(end ? place(end.source_place) : ""),
    numberCell(end ? count(end.trip_number) : ""));
}

function pick(prediction) {
  if (prediction === null) return [muted("No start seen")];
  if (prediction.probability === null) return [muted("Nothing known yet")];
  const name = prediction.place_id === null ? "An earlier end" : `Place ${prediction.place_id}`;
  return [element("span", {}, name), muted(`${Math.round(100 * prediction.probability)}%`)];
}

function result(end) {
  if (end === null || end.hit === null) return [];
  const verdict = end.hit ? tag("good", "Hit") : tag("warn", "Miss");
  return [verdict, end.miss_distance_m === null ? null : muted(`${distance(end.miss_distance_m)} off`)];
}
