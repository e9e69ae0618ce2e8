// Plays one trip back, to show its prediction sharpen beside what happened.

import { address, choose } from "../parts/address.js";
import { band, draw, line, loadCharts } from "../parts/charts.js";
import { ask, byId, colour, fill, isUpToDate, muted, say, vehicleLink } from "../parts/dom.js";
import { destinationList, forecastShapes } from "../parts/forecast.js";
import { distance, duration, exactTime, localTime, timeOfDay } from "../parts/format.js";
import { loadMaps, mapIn, path, point, position } from "../parts/map.js";

const STEP_MS = 400;

const slider = byId("trip-slider");
let shown = null;
let player = null;

const secondsOf = ({ time }) => Date.parse(time) / 1000;

export async function load() {
  const { vehicle: id, trip: predictionId } = address();
  const [{ trip }] = await Promise.all([ask("api/trip", { id, trip: predictionId }), loadCharts(), loadMaps()]);
  return { id, predictionId, trip };
}

export function show({ id, predictionId, trip }, status) {
  fill(byId("trip-title"), [vehicleLink(id), " ", trip && muted(`trip of ${localTime(trip.forecasts[0].start_time)}`)]);
  say("no-trip", trip === null && (isUpToDate(status)
    ? `This trip is not held. Only each vehicle’s latest ${status.playback_trips} can be played back, and none that was corrected or erased.`
    : "The events are still being read. The trip will be shown when it is reached."));
  byId("trip-figures").hidden = trip === null;
  if (trip === null) return play(false);
  slider.max = trip.forecasts.length - 1;
  slider.value = Math.max(0, trip.forecasts.findLastIndex((each) => secondsOf(each) <= address().at));
  shown = { predictionId, ...trip, view: mapIn("trip-map", status.background) };
  byId("playback").hidden = trip.forecasts.length === 1;
  byId("trip-charts").hidden = trip.end === null || trip.forecasts.length === 1;
  say("trip-outcome", outcome(trip));
  return showStep();
}

function outcome({ forecasts, end }) {
  if (end === null) return "Its end has not come.";
  const ended = `It ended at ${timeOfDay(end.time)}${end.zone ? ` in ${end.zone}` : ""}, after ${duration(end.elapsed_s)}.`;
  const lastWrong = forecasts.findLastIndex(({ destinations }) => !destinations[0]?.is_right);
  if (lastWrong === -1) return `${ended} The pick was right from the start.`;
  if (lastWrong < forecasts.length - 1) return `${ended} The pick was right from minute ${Math.ceil(forecasts[lastWrong + 1].elapsed_s / 60)} on.`;
  const wasListed = forecasts.some(({ destinations }) => destinations.some((each) => each.is_right));
  return `${ended} ${wasListed ? "The last pick was wrong." : "That spot was never among the listed destinations."}`;
}

function showStep() {
  const { forecasts, end, view, predictionId } = shown;
  const forecast = forecasts[slider.value];
  const track = (some) => some.filter(({ lat }) => lat !== null).map(position);
  say("trip-time", exactTime(forecast.time).slice(11));
  say("trip-progress", forecast.lat === null ? "at the start" : `${duration(forecast.elapsed_s)} and ${distance(forecast.travelled_m)} in`);
  say("trip-said", forecast.lat === null ? "Predicted at the start" : `Predicted at ${timeOfDay(forecast.time)}`);
  fill(byId("trip-destinations"), destinationList(forecast, forecast.time));
  const whole = [...track(forecasts), ...(end ? [position(end)] : [])];
  const { shapes, labels } = forecastShapes(forecast, track(forecasts.slice(0, Number(slider.value) + 1)));
  view?.draw([
    whole.length > 1 && path(whole, { shade: "grey", opacity: 0.4, width: 4 }),
    end && point(position(end), { shade: "good", radius: 6 }),
    ...shapes,
  ].filter(Boolean), labels);
  view?.frame(predictionId, [...whole, ...forecastShapes(forecasts[0], []).extent]);
  if (!byId("trip-charts").hidden) drawCharts(forecasts, end, forecast.elapsed_s / 60);
}

function drawCharts(forecasts, end, nowMinutes) {
  const x = forecasts.map(({ elapsed_s: seconds }) => seconds / 60);
  const endMinutes = end.elapsed_s / 60;
  const cursor = { type: "line", x0: nowMinutes, x1: nowMinutes, yref: "paper", y0: 0, y1: 1, line: { color: colour("grey"), width: 1 } };
  const layout = { xaxis: { title: "Minutes into the trip", range: [-0.01 * endMinutes, endMinutes], hoverformat: ".1f" }, shapes: [cursor] };
  const chances = forecasts.map(({ destinations }) => destinations.reduce((sum, each) => sum + (each.is_right ? each.probability : 0), 0));
  draw("chance-chart", [line("Chance", "blue", x, chances, { hovertemplate: "%{y:.0%}" })],
    { ...layout, yaxis: { tickformat: ".0%", range: [-0.03, 1.03] } });
  const minutes = (percentile) => forecasts.map(({ destinations: [pick] }) => (pick?.eta ? pick.eta[percentile] / 60 : null));
  draw("duration-chart", [
    ...band("blue", x, minutes("p10_s"), minutes("p90_s")),
    line("Predicted", "blue", x, minutes("p50_s"), { hovertemplate: "%{y:.1f} min" }),
    line("True", "good", [0, endMinutes], [endMinutes, endMinutes], { mode: "lines", hoverinfo: "skip" }),
  ], { ...layout, yaxis: { rangemode: "tozero" } });
}

function play(isPlaying) {
  clearInterval(player);
  player = isPlaying ? setInterval(step, STEP_MS) : null;
  byId("trip-play").textContent = isPlaying ? "Pause" : "Play";
}

function step() {
  if (byId("trip").hidden || slider.value === slider.max) return play(false);
  slider.stepUp();
  return chooseStep();
}

// The address holds the step as a time, as it does for the live map.
function chooseStep() {
  choose({ at: secondsOf(shown.forecasts[slider.value]) });
  showStep();
}

slider.addEventListener("input", chooseStep);
byId("trip-play").addEventListener("click", () => {
  if (slider.value === slider.max) slider.value = 0;
  play(player === null);
  chooseStep();
});
