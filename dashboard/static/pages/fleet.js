// The fleet's totals, its charts, the shadow application and the dead letters.

import { address, choose, link } from "../parts/address.js";
import { loadCharts } from "../parts/charts.js";
import { ask, byId, cell, element, fill, isUpToDate, numberCell, say, small, tile } from "../parts/dom.js";
import { count, counted, percent, regret, timeZone } from "../parts/format.js";
import { drawAlongTheTrip, drawArrivalScores, drawCalendar, drawCalibration, drawLearning, drawShadow } from "./fleet-charts.js";

// A shadow that has seen less than this share of the live model's trips is still catching up.
const LIKE_EXPERIENCE = 0.9;

export async function load() {
  const [fleet] = await Promise.all([ask("api/fleet", { horizon: address().horizon, timezone: timeZone() }), loadCharts()]);
  return fleet;
}

export function show(fleet, status) {
  byId("empty").hidden = fleet.vehicles > 0 || !isUpToDate(status);
  byId("empty-live").hidden = status.state === "complete";
  byId("empty-folder").hidden = status.state !== "complete";
  byId("fleet-figures").hidden = fleet.vehicles === 0;
  showDeadLetters(fleet);
  if (fleet.vehicles === 0) return;
  const models = {
    ofRegret: status.regret_model.replace(/^./, (letter) => letter.toUpperCase()),
    differ: fleet.models.length === 0 || fleet.models.some((each) => each.model !== each.regret_model),
  };
  showTiles(fleet, models);
  byId("no-ends").hidden = fleet.trips > 0;
  byId("shadow").hidden = !status.has_shadow;
  if (status.has_shadow) showShadow(fleet);
  showCohorts(fleet.learning);
  drawLearning(fleet.learning, models);
  drawCalendar(fleet.calendar, models);
  drawArrivalScores(fleet.arrival_calendar, fleet.arrival_scores);
  drawAlongTheTrip(fleet.along_the_trip);
  drawCalibration(fleet.calibration);
}

const modelNames = (fleet, key) => [...new Set(fleet.models.map((each) => each[key]))].join(", ");

function showTiles(fleet, models) {
  const flags = element("a", { href: link({ view: "vehicles" }) },
    `of ${counted(fleet.checked, "vehicle")} with enough trips; regret rose for ${count(fleet.regret_rose)}`);
  fill(byId("fleet-tiles"), [
    tile("Trips learned", count(fleet.trips), `of ${counted(fleet.vehicles, "vehicle")}`),
    tile("Hit rate", percent(fleet.hit_rate), `at the start of a trip; ${modelNames(fleet, "model") || "none scored yet"}`),
    models.differ && tile(models.ofRegret, percent(fleet.regret_model_hit_rate), `its hit rate; ${modelNames(fleet, "regret_model") || "none scored yet"}`),
    tile("Regret in hindsight", regret(fleet.regret), `of the ${models.ofRegret.toLowerCase()}, a trip; 0 is best, 1 worst`),
    tile("Hit rate fell for", count(fleet.hit_rate_fell), flags),
    tile("Dead letters", count(fleet.dead_letters), "inputs that were refused"),
  ]);
}

function showCohorts({ horizon, horizons }) {
  const offered = horizons.filter(({ trips }) => trips >= 10 || trips === horizon);
  byId("cohort").hidden = offered.length < 2;
  fill(byId("horizon"), offered.map(({ trips, vehicles }) =>
    element("option", { value: trips, "data-key": trips }, `the ${counted(vehicles, "vehicle")} with ${count(trips)} trips`)));
  byId("horizon").value = horizon;
}

function showShadow(fleet) {
  const { shadow } = fleet;
  byId("shadow-table").hidden = byId("shadow-calendar").hidden = shadow === null;
  if (shadow === null) {
    say("shadow-verdict", "No trip has been scored by both yet");
    say("shadow-basis", "The two applications must read the same inputs.");
    return;
  }
  const points = (share) => `${Math.abs(100 * share).toFixed(1)} points`;
  const isClear = shadow.gain_margin !== null && Math.abs(shadow.gain) > shadow.gain_margin;
  say("shadow-verdict", isClear
    ? `The shadow hits ${shadow.gain > 0 ? "more" : "less"} often, by ${points(shadow.gain)}`
    : shadow.gain_margin === null ? "Too few vehicles to tell" : "No clear difference");
  say("shadow-basis", [
    `On the ${counted(shadow.trips, "trip")} of ${counted(shadow.vehicles, "vehicle")} that both scored.`,
    shadow.has_other_radius && `Both count a hit within ${shadow.radius_m} m here, whatever their own radius.`,
    shadow.gain_margin !== null && `The 95% margin is ${points(shadow.gain_margin)}.`,
    shadow.shadow_trips_seen < LIKE_EXPERIENCE * shadow.trips_seen && "The shadow has learned from fewer trips, which holds it back.",
  ].filter(Boolean).join(" "));
  const row = (label, format, live, other) => element("tr", {}, cell(label), numberCell(format(live)), numberCell(format(other)));
  fill(document.querySelector("#shadow-table tbody"), [
    row("Model", String, modelNames(fleet, "model"), shadow.models.join(", ")),
    row("Hit rate at the start", percent, shadow.hit_rate, shadow.shadow_hit_rate),
    shadow.hit_rate_at_half !== null && row("Hit rate at halfway", percent, shadow.hit_rate_at_half, shadow.shadow_hit_rate_at_half),
    row("Trips that only it hit", count, shadow.only_live, shadow.only_shadow),
    row("Trips seen before, on average", (mean) => count(Math.round(mean - 1)), shadow.trips_seen, shadow.shadow_trips_seen),
  ]);
  drawShadow(shadow.calendar);
}

function showDeadLetters({ reasons, unreadable }) {
  byId("dead-letters").hidden = reasons.length + unreadable === 0;
  fill(byId("reasons"), reasons.map((entry) =>
    element("details", { "data-key": entry.reason },
      element("summary", {}, element("code", {}, entry.reason), element("b", {}, count(entry.count))),
      ...entry.examples.map(example))));
  say("unreadable", unreadable > 0 &&
    `Left out: ${counted(unreadable, "record")} that this version cannot read. ` +
    "If they are Avro or Protobuf, set --schema-registry-url; or else see who else writes to the outputs.");
}

function example({ message, key, value, value_encoding: encoding, origin }) {
  const facts = [key === null ? "No key" : `Key ${key}`, origin, encoding === "base64" && "value in base64"];
  return element("article", {},
    message,
    value ? element("pre", {}, value) : element("br", {}),
    small(facts.filter(Boolean).join(" · ")));
}

byId("horizon").addEventListener("change", (event) => choose({ horizon: event.target.value }));
