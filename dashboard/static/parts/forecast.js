// One prediction or update, as a list of destinations and as shapes on a map.

import { chance, element, name, small, tag } from "./dom.js";
import { distance, dueIn, localTime, placeName, secondsBetween, timeOfDay, wholePercent } from "./format.js";
import { path, point, position, ring } from "./map.js";

const LEAST_CHANCE_SHOWN = 0.02;
// A faraway long shot would shrink the trip to a speck.
const LEAST_CHANCE_FRAMED = 0.1;

export const worthShowing = ({ destinations }) =>
  destinations.filter((destination, index) => index === 0 || destination.probability >= LEAST_CHANCE_SHOWN);

// A vehicle that stands or is unheard may be there already, so it is neither due nor overdue.
export function arrival({ arrival_time: time }, { status = "driving", overdue_before: overdueBefore }, now) {
  if (!time) return "";
  const seconds = secondsBetween(now, time);
  if (status !== "driving") return `${seconds > 0 ? "" : "was due "}${timeOfDay(time)}`;
  return `${timeOfDay(time)}, ${dueIn(secondsBetween(time, overdueBefore ?? now) > 0 ? seconds : Math.max(0, seconds))}`;
}

// When a vehicle that has arrived is expected to go on.
export function departure({ departure_time: time, latest_time: latest }, now) {
  if (!time) return "";
  if (secondsBetween(now, latest) < 0) return "staying longer than usual";
  const when = (moment) => (secondsBetween(now, moment) > 72_000 ? localTime(moment) : timeOfDay(moment));
  return secondsBetween(now, time) < 0 ? `leaves by ${when(latest)}` : `leaves about ${when(time)}`;
}

// With no position, nobody knows how much of the trip is left.
export function distanceLeft({ remaining_m: left, distance_m: whole }) {
  if (left !== null) return `${distance(left)} left`;
  return whole === null ? "" : `${distance(whole)} in all`;
}

// A zone or a large place can hold several destinations.
const isAnotherSpot = (destinations, index) => destinations.map(placeName).indexOf(placeName(destinations[index])) < index;

export function destinationList(forecast, now) {
  const shown = worthShowing(forecast);
  if (shown.length === 0) return [element("p", {}, "No destination is known yet for this vehicle.")];
  const rest = 1 - shown.reduce((sum, { probability }) => sum + probability, 0);
  return [
    ...shown.map((destination, index) =>
      element("div", { class: "entry" },
        element("span", {}, name(placeName(destination)), isAnotherSpot(shown, index) && small(" another spot"), " ",
          destination.is_right && tag("good", "True end")),
        chance(destination.probability),
        small(distanceLeft(destination)),
        small(arrival(destination, forecast, now)))),
    element("div", { class: "entry" }, element("span", { class: "muted" }, "Somewhere else"), chance(Math.max(0, rest))),
  ];
}

const SHADES = { driving: "blue", stopped: "violet", unheard: "grey", arrived: "good" };
export const shadeOf = (status = "driving") => SHADES[status];

export function forecastShapes(forecast, track) {
  const shade = shadeOf(forecast.status);
  const shown = worthShowing(forecast);
  const here = forecast.lat === null ? null : position(forecast);
  const shapes = shown.flatMap((destination) => [
    here && path([here, position(destination)], {
      shade: "amber", isDashed: true, width: 1 + 1.5 * destination.probability, opacity: 0.35 + 0.65 * destination.probability,
    }),
    ring(position(destination), ringRadius(destination)),
  ]);
  shapes.push(
    track.length > 1 && path(track, { shade, width: 4 }),
    here && point(here, { shade, radius: 8, edge: "text", edgeWidth: 2.5, id: forecast.vehicle_id }));
  const labels = shown.map((destination) => ({
    at: position(destination),
    lift: ringRadius(destination) + 4,
    // On the far side, so that it does not hide the vehicle as it comes.
    isBelow: here?.[1] > destination.lat,
    text: placeName(destination),
    detail: wholePercent(destination.probability) + (destination.arrival_time ? ` · ${timeOfDay(destination.arrival_time)}` : ""),
  }));
  const framed = shown.filter(({ probability }, index) => index === 0 || probability >= LEAST_CHANCE_FRAMED);
  return { shapes: shapes.filter(Boolean), labels, extent: [...track, ...framed.map(position)] };
}

const ringRadius = ({ probability }) => 4 + 13 * Math.sqrt(Math.max(0, probability));
