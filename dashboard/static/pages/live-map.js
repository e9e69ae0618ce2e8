// The fleet now, on a map and in a list. The address names the vehicle that is followed.

import { address, choose, link, refresh } from "../parts/address.js";
import { ask, byId, element, fill, isUpToDate, name, say, setValue, small, statusTag } from "../parts/dom.js";
import { arrival, departure, destinationList, distanceLeft, forecastShapes, shadeOf, worthShowing } from "../parts/forecast.js";
import { age, count, counted, distance, duration, placeName, shortLabels, timeOfDay, wholePercent } from "../parts/format.js";
import { loadMaps, mapIn, path, point, position, ring } from "../parts/map.js";
import { roundShapes, roundTimeline } from "../parts/round.js";
import { showTimeline, wantedTime } from "../parts/timeline.js";

export const followsTheClock = true;

// Beyond this, lines to the destinations would hide the tracks.
const MOST_HEADINGS = 60;
const MOST_NAMED = 12;
const CROWD = 1000;
const TRACES_EVERY_MS = 60_000;
const NOTHING = { shapes: [], labels: [], extent: [] };

let view;
let traces = { due: 0, removals: null };
// The vehicle whose card is to be brought into view, once it is drawn.
let chosen = null;

export async function load(status) {
  const { follow, search, map, status: only } = address();
  const bounds = map && view?.map.getBounds();
  const box = bounds && { west: bounds.getWest(), south: bounds.getSouth(), east: bounds.getEast(), north: bounds.getNorth() };
  const removals = `${status.instance} ${status.removals}`;
  const wantsTraces = !status.background && (Date.now() > traces.due || removals !== traces.removals);
  const [fleet, driven] = await Promise.all([
    ask("api/map", { at: wantedTime(status), id: follow, search, status: only, ...box }),
    wantsTraces && ask("api/traces"),
    loadMaps(),
  ]);
  return { ...fleet, ...driven, follow, removals };
}

export function show(fleet, status) {
  if (view === undefined) {
    view = mapIn("live-map", status.background);
    view?.onPick((follow) => {
      chosen = follow;
      choose({ follow });
    });
    view?.map.on("moveend", refresh);
  }
  showTimeline(fleet, status);
  setValue("map-search", address().search ?? "");
  say("under-way", `${counted(fleet.count, "trip")} under way`);
  say("under-way-note", note(fleet, status));
  fill(byId("statuses"), Object.entries(fleet.statuses).map(([each, vehicles]) =>
    element("button", { class: `tag ${each}`, "data-key": each, "aria-pressed": String(each === address().status) }, `${count(vehicles)} ${each}`)));
  fill(byId("followed"), [fleet.follow !== undefined && followedCard(fleet)]);
  fill(byId("in-view"), fleet.listed.map((vehicle) => entry(vehicle, fleet.time)));
  if (chosen !== null && chosen === fleet.follow) {
    chosen = null;
    byId("followed").querySelector("h3").focus({ preventScroll: true });
    byId("followed").parentElement.scrollTop = 0;
    byId("followed").scrollIntoView({ block: "nearest" });
  }
  byId("round-legend").hidden = !fleet.followed.round;
  if (fleet.traces) {
    const isSettled = fleet.traces.length > 0 && isUpToDate(status);
    traces = { removals: fleet.removals, due: !isSettled ? 0 : status.state === "complete" ? Infinity : Date.now() + TRACES_EVERY_MS };
    view?.drawTraces(fleet.traces);
    byId("traces-legend").hidden = fleet.traces.length === 0;
  }
  // Thousands of new dots would make a drag stutter, and its end asks for them again anyway.
  if (view && !view.map.isMoving()) drawFleet(fleet);
}

function note({ count: all, located, statuses, in_view: inView, listed }, status) {
  const { at, search, status: only } = address();
  return [
    all === 0 && "Choose “Busiest”, or move the slider, to see earlier ones.",
    only === undefined && inView < all + statuses.arrived && `${count(inView)} ${search ? "found" : "in view"}.`,
    listed.length < inView && `The first ${listed.length} are listed.`,
    all > 0 && located === 0 && "None has sent a position, so the map shows only their likeliest destinations.",
    located > 0 && located < all && `${count(all - located)} with no position yet.`,
    at !== undefined && `Only each vehicle’s latest ${status.playback_trips} trips are played back.`,
  ].filter(Boolean).join(" ");
}

const news = ({ status, news_age_s: seconds }) => element("span", { class: "news" }, small(age(seconds)), statusTag(status));
const isSomewhere = ({ stop_id: stop, zone, place_id: place }) => (stop ?? zone ?? place) !== null;
const stayAt = (stay) => (isSomewhere(stay) ? ["At ", name(placeName(stay)), ` since ${timeOfDay(stay.time)}`] : [`Since ${timeOfDay(stay.time)}`]);
const standing = (trip) => [`Stands since ${timeOfDay(new Date(Date.parse(trip.time) - 1000 * trip.stopped_s).toISOString())}`, ...(trip.zone ? [" in ", name(trip.zone)] : [])];

function entry(vehicle, now) {
  return element("button", { class: "entry", "data-key": vehicle.vehicle_id, "aria-pressed": String(vehicle.vehicle_id === address().follow) },
    name(vehicle.vehicle_id), news(vehicle), ...details(vehicle, now));
}

function details(vehicle, now) {
  if (vehicle.status === "arrived") return [small(...stayAt(vehicle)), small(departure(vehicle, now))];
  if (vehicle.status === "stopped") return [small(...standing(vehicle)), small()];
  const [pick] = vehicle.destinations;
  if (!pick) return [small("Nothing known yet"), small()];
  const left = distanceLeft(pick);
  return [small(`${wholePercent(pick.probability)} `, name(placeName(pick)), left && ` · ${left}`), small(arrival(pick, vehicle, now))];
}

function followedCard({ follow: id, followed: { trip, stay, round }, time: now }) {
  let facts = ["It has no trip under way at this time."];
  if (stay) facts = [...stayAt(stay), stay.departure_time && ` · ${departure(stay, now)}`];
  if (trip) {
    facts = [`Left at ${timeOfDay(trip.start_time)} · ${trip.lat === null ? "no position yet" : `${distance(trip.travelled_m)} driven in ${duration(trip.elapsed_s)}`}`];
    if (trip.status === "stopped") facts.push(". ", ...standing(trip));
  }
  return element("div", {},
    element("div", { class: "heading" }, element("h3", { tabindex: -1 }, name(id)), (trip ?? stay) && news(trip ?? stay)),
    element("p", {}, ...facts),
    element("div", {}, ...(trip ? destinationList(trip, now) : [])),
    round && roundTimeline(round),
    element("div", { class: "actions", "data-key": "actions" },
      element("a", { href: link({ vehicle: id }) }, "Its history"),
      trip && element("a", { href: link({ vehicle: id, trip: trip.prediction_event_id, at: address().at }), "data-key": "play" }, "Play back"),
      element("button", { class: "button", "data-key": "close" }, "Close")));
}

// One that is unheard is hollow: it was there, and may be anywhere.
const dot = (here, id, status, size) =>
  point(here, { id, shade: shadeOf(status), ...size, ...(status === "unheard" && { opacity: 0.15, edge: "grey", edgeWidth: 2 }) });

function followedShapes({ trip, stay, round }) {
  const vehicle = trip ?? stay;
  const here = vehicle && vehicle.lat !== null ? position(vehicle) : null;
  const own = trip ? forecastShapes(trip, trip.track) : { ...NOTHING, extent: here ? [here] : [] };
  const named = new Set(trip ? worthShowing(trip).map(({ stop_id: stop }) => stop) : []);
  const stops = round ? roundShapes(round, here) : NOTHING;
  const parked = stay && here ? [dot(here, stay.vehicle_id, stay.status, { radius: 8, edge: "text", edgeWidth: 2.5 })] : [];
  return {
    shapes: [...stops.shapes, ...own.shapes, ...parked],
    labels: [...own.labels, ...stops.labels.filter(({ text }) => !named.has(text))],
    extent: [...own.extent, ...stops.extent],
  };
}

function drawFleet({ dots, tracks, listed, follow, followed, in_view: inView }) {
  const fleet = new Map(dots.map(([id, lon, lat, pickLon, pickLat, status]) =>
    [id, { id, status, here: lat === null ? null : [lon, lat], pick: pickLat === null ? null : [pickLon, pickLat] }]));
  const size = inView > CROWD ? { radius: 2.5, edgeWidth: 0 } : { radius: 5.5 };
  const opacity = follow === undefined ? 0.7 : 0.3;
  const [lines, rings, vehicles, extent] = [[], [], [], []];
  for (const [id, track] of tracks) {
    const { here, pick, status } = fleet.get(id) ?? {};
    if (track.length > 1) lines.push(path(track, { shade: shadeOf(status), width: 2, opacity }));
    if (tracks.length <= MOST_NAMED) extent.push(...track);
    if (pick && status === "driving" && tracks.length <= MOST_HEADINGS && follow === undefined) {
      lines.push(path([here, pick], { shade: "grey", isDashed: true, width: 1, opacity }));
      rings.push(ring(pick, 3, { edgeWidth: 1.5, id }));
    }
  }
  for (const { id, here, pick, status } of fleet.values()) {
    // Those under way lie on top.
    if (here && status === "arrived") rings.push(dot(here, id, status, { ...size, radius: 0.8 * size.radius }));
    else if (here) vehicles.push(dot(here, id, status, size));
    else if (pick) rings.push(ring(pick, 3, { edgeWidth: 1.5, id }));
    if (here ?? pick) extent.push(here ?? pick);
    if (pick && fleet.size <= MOST_HEADINGS) extent.push(pick);
  }
  const own = followedShapes(followed);
  const others = listed.map(({ vehicle_id: id }) => id !== follow && fleet.get(id)).filter((each) => each?.here ?? each?.pick);
  const named = followed.round ? [] : inView <= MOST_NAMED ? others : tracks.length <= MOST_NAMED ? others.filter(({ here, status }) => here && status !== "arrived") : [];
  const texts = shortLabels(named.map(({ id }) => id));
  const names = named.map(({ here, pick }, index) => ({ at: here ?? pick, text: texts[index], detail: here ? null : "may end here", lift: 11 }));
  view.draw([...lines, ...rings, ...vehicles, ...own.shapes], [...own.labels, ...names]);
  const isFollowed = own.extent.length > 0;
  view.frame(JSON.stringify(isFollowed ? follow : [address().search, address().status]), isFollowed ? own.extent : extent);
}

byId("map-search").addEventListener("input", (event) => choose({ search: event.target.value.trim() || null }));
byId("statuses").addEventListener("click", ({ target }) =>
  target.matches("button") && choose({ status: target.dataset.key === address().status ? null : target.dataset.key }));
byId("in-view").addEventListener("click", (event) => {
  chosen = event.target.closest(".entry")?.dataset.key ?? null;
  choose({ follow: chosen, map: null });
});
byId("followed").addEventListener("click", (event) => {
  if (!event.target.closest(".button")) return;
  // The button is about to go, and would take the keyboard's focus with it.
  ([...byId("in-view").children].find(({ dataset }) => dataset.key === address().follow) ?? byId("under-way")).focus();
  choose({ follow: null });
});
