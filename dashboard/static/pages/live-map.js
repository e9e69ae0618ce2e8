// The trips under way, on a map and in a list. The address names the one that is followed.

import { address, choose, link, refresh } from "../parts/address.js";
import { ask, byId, chance, element, fill, name, say, setValue, small } from "../parts/dom.js";
import { arrival, destinationList, distanceLeft, forecastShapes } from "../parts/forecast.js";
import { count, counted, distance, duration, placeName, secondsBetween, timeOfDay } from "../parts/format.js";
import { loadMaps, mapIn, path, point, ring } from "../parts/map.js";
import { showTimeline, wantedTime } from "../parts/timeline.js";

export const followsTheClock = true;

// Beyond this, lines to the destinations would hide the tracks.
const MOST_HEADINGS = 60;
const MOST_NAMED = 12;
const CROWD = 1000;
const TRACES_EVERY_MS = 60_000;
const QUIET_S = 180;

let view;
let tracesDue = 0;
let isFramed = false;

export async function load(status) {
  const { follow, search } = address();
  const bounds = isFramed && view?.map.getBounds();
  const box = bounds && { west: bounds.getWest(), south: bounds.getSouth(), east: bounds.getEast(), north: bounds.getNorth() };
  const wantsTraces = !status.background && Date.now() > tracesDue;
  const [fleet, traces] = await Promise.all([
    ask("api/map", { at: wantedTime(status), id: follow, search, ...box }),
    wantsTraces && ask("api/traces"),
    loadMaps(),
  ]);
  if (traces?.traces?.length && status.state !== "catching_up") tracesDue = status.state === "complete" ? Infinity : Date.now() + TRACES_EVERY_MS;
  return { ...fleet, ...traces };
}

export function show(fleet, status) {
  if (view === undefined) {
    view = mapIn("live-map", status.background);
    view?.onPick((follow) => choose({ follow }));
    view?.map.on("moveend", refresh);
  }
  showTimeline(fleet, status);
  setValue("map-search", address().search ?? "");
  say("under-way", `${counted(fleet.count, "trip")} under way`);
  say("under-way-note", note(fleet, status));
  fill(byId("followed"), [address().follow !== undefined && followedCard(fleet)]);
  fill(byId("in-view"), fleet.listed.map((trip) => entry(trip, fleet.time)));
  if (fleet.traces) {
    view?.drawTraces(fleet.traces);
    byId("traces-legend").hidden = fleet.traces.length === 0;
  }
  // Thousands of new dots would make a drag stutter, and its end asks for them again anyway.
  if (view && !view.map.isMoving()) drawFleet(fleet);
}

function note({ count: all, located, in_view: inView, listed }, status) {
  const kept = address().at === undefined ? "" : `Only each vehicle’s latest ${status.playback_trips} trips are played back.`;
  if (all === 0) return `Choose “Busiest”, or move the slider, to see earlier ones. ${kept}`;
  return [
    inView < all && `${count(inView)} ${address().search ? "found" : "in view"}.`,
    listed.length < inView && `The next ${listed.length} to arrive are listed.`,
    located === 0 && "None has sent a position, so the map shows only their likeliest destinations.",
    located > 0 && located < all && `${count(all - located)} with no position yet.`,
    address().follow === undefined && "Choose one to see all its likely destinations.",
    kept,
  ].filter(Boolean).join(" ");
}

function entry(trip, now) {
  const [pick] = trip.destinations;
  return element("button", { class: "entry", "data-key": trip.vehicle_id, "aria-pressed": String(trip.vehicle_id === address().follow) },
    name(trip.vehicle_id),
    pick ? chance(pick.probability) : small(),
    small(pick ? [distanceLeft(pick), placeName(pick)].filter(Boolean).join(" · ") : "Nothing known yet"),
    small(pick && arrival(pick, now)));
}

function followedCard({ followed: trip, time: now }) {
  const id = address().follow;
  const quietS = trip && secondsBetween(trip.time, now);
  const facts = trip && [
    `Left at ${timeOfDay(trip.start_time)}`,
    trip.lat === null ? "no position yet" : `${distance(trip.travelled_m)} driven`,
    trip.lat !== null && quietS > QUIET_S && `last heard ${duration(quietS)} ago`,
  ].filter(Boolean).join(" · ");
  return element("div", {},
    element("h3", {}, id),
    element("p", {}, facts ?? "It has no trip under way at this time."),
    element("div", {}, ...(trip ? destinationList(trip, now) : [])),
    element("div", { class: "actions" },
      element("a", { href: link({ vehicle: id }) }, "Its history"),
      trip && element("a", { href: link({ vehicle: id, trip: trip.prediction_event_id }), "data-key": "play" }, "Play back"),
      element("button", { class: "button", "data-key": "close" }, "Close")));
}

const shadeOf = (probability) => (probability >= 0.7 ? "blue" : probability >= 0.4 ? "teal" : "grey");

// Ids often differ only at the end.
const shortened = (id) => ([...id].length > 16 ? `…${[...id].slice(-15).join("")}` : id);

function drawFleet({ dots, tracks, listed, followed, in_view: inView }) {
  const trips = new Map(dots.map(([id, lon, lat, pickLon, pickLat, probability]) =>
    [id, { id, here: lat === null ? null : [lon, lat], pick: pickLat === null ? null : [pickLon, pickLat], shade: shadeOf(probability) }]));
  const size = inView > CROWD ? { radius: 2.5, edgeWidth: 0 } : { radius: 5.5 };
  const [lines, rings, vehicles, extent] = [[], [], [], []];
  for (const [id, track] of tracks) {
    const { here, pick, shade } = trips.get(id) ?? {};
    if (track.length > 1) lines.push(path(track, { shade, width: 2, opacity: followed ? 0.45 : 0.7 }));
    if (trips.size <= MOST_NAMED) extent.push(...track);
    if (pick && tracks.length <= MOST_HEADINGS && id !== followed?.vehicle_id) {
      lines.push(path([here, pick], { shade: "grey", isDashed: true, width: 1, opacity: followed ? 0.45 : 0.7 }));
      rings.push(ring(pick, 3, { edgeWidth: 1.5, id }));
    }
  }
  for (const { id, here, pick, shade } of trips.values()) {
    if (here) vehicles.push(point(here, { id, shade, ...size }));
    else if (pick) rings.push(ring(pick, 3, { edgeWidth: 1.5, id }));
    if (here ?? pick) extent.push(here ?? pick);
    if (pick && trips.size <= MOST_HEADINGS) extent.push(pick);
  }
  const own = followed
    ? forecastShapes(followed, followed.track, shadeOf(followed.destinations[0]?.probability))
    : { shapes: [], labels: [], extent: [] };
  const named = inView <= MOST_NAMED ? listed.map(({ vehicle_id: id }) => id !== followed?.vehicle_id && trips.get(id)) : [];
  const names = named.filter((trip) => trip?.here ?? trip?.pick).map(({ id, here, pick }) =>
    ({ at: here ?? pick, text: shortened(id), detail: here ? null : "may end here", lift: 11 }));
  view.draw([...lines, ...rings, ...vehicles, ...own.shapes], [...own.labels, ...names]);
  view.frame("fleet", extent);
  isFramed ||= extent.length > 0;
  if (followed) view.reveal(followed.vehicle_id, own.extent);
}

byId("map-search").addEventListener("input", (event) => choose({ search: event.target.value.trim() || null }));
byId("in-view").addEventListener("click", (event) => choose({ follow: event.target.closest(".entry")?.dataset.key }));
byId("followed").addEventListener("click", (event) => event.target.closest(".button") && choose({ follow: null }));
