// The planned stops that are likely to be late, and a board for each zone: who is due and who is there.

import { address, choose, link } from "../parts/address.js";
import { ask, byId, cell, chance, element, fill, heading, name, numberCell, say, small, statusTag, table } from "../parts/dom.js";
import { departure } from "../parts/forecast.js";
import { age, count, counted, distance, dueIn, localTime, secondsBetween, timeOfDay } from "../parts/format.js";
import { bandBar, lateness, reachOf } from "../parts/round.js";
import { showTimeline, wantedTime } from "../parts/timeline.js";

export const followsTheClock = true;

const withinS = () => address().within_s ?? "1800";

export const load = (status) => ask("api/board", { at: wantedTime(status), zone: address().zone, within_s: withinS() });

export function show(board, status) {
  const { zone } = address();
  showTimeline(board, status);
  const names = [...new Set([...board.names, zone ?? []].flat())].sort();
  fill(byId("zone"), [
    element("option", { value: "" }, "All zones"),
    ...names.map((each) => element("option", { value: each, "data-key": each }, each)),
  ]);
  byId("zone").value = zone ?? "";
  byId("within").value = withinS();
  say("nobody-due", board.zones.length === 0 &&
    `${counted(board.count, "trip")} under way, and none likely to reach a zone in that time.` +
    (names.length ? "" : " Zones come from the workers’ --zones-file; without one, this board stays empty."));
  say("other-zones", zone === undefined && board.zones.length > 0 && (board.more_zones
    ? `${counted(board.more_zones, "less busy zone")} can be chosen above.`
    : "Nobody under way is likely to reach another zone in that time."));
  showLateStops(board);
  fill(byId("boards"), board.zones.map((each) => zoneCard(each, board.time)));
}

const wide = (kind, ...children) => element("td", { class: `wide-only ${kind}` }, ...children);

const vehicleCell = ({ vehicle_id: id, status, news_age_s: seconds }) =>
  cell(element("a", { href: link({ view: "map", at: address().at, follow: id }) }, name(id)),
    element("span", { class: "news" }, statusTag(status), small(age(seconds))));

function showLateStops({ late_stops: stops, late_count: all }) {
  byId("late").hidden = all === 0 || address().zone !== undefined;
  say("late-title", `${counted(all, "planned stop")} likely to be late`);
  say("late-more", all > stops.length && `The next ${stops.length} are listed.`);
  const reachS = reachOf(stops);
  fill(document.querySelector("#late tbody"), stops.map((stop) =>
    element("tr", { "data-key": `${stop.vehicle_id} ${stop.stop_id}` },
      vehicleCell(stop),
      cell(name(stop.stop_id)),
      wide("", timeOfDay(stop.planned_time)),
      cell(element("b", {}, timeOfDay(stop.arrival_time)), stop.planned_time && small(lateness(stop))),
      wide("", bandBar(stop, reachS)),
      wide("number", chance(stop.late_probability)))));
}

function zoneCard({ name: zone, expected, likely, unlikely, arrivals, present, present_count: there }, now) {
  const more = likely - arrivals.length + there - present.length;
  return element("section", { class: "card", "data-key": zone },
    element("div", { class: "heading" }, element("h3", {}, name(zone)), small(`${expected.toFixed(1)} expected · ${count(there)} there`)),
    element("div", { class: "due" }, arrivals.length > 0 && table(
      [heading("On the way"), heading("Due"), heading("Range", "wide-only"), heading("Left", "number wide-only"), heading("Chance", "number")],
      arrivals.map(dueRow))),
    element("div", { class: "present" }, present.length > 0 && table(
      [heading("There now"), heading("Since"), heading("Departure", "number")],
      present.map((stay) => element("tr", { "data-key": stay.vehicle_id },
        vehicleCell(stay), cell(sinceWhen(stay.time, now)), element("td", { class: "number wraps" }, departure(stay, now) || "–"))))),
    element("p", {},
      likely === 0 && "Nobody is likely to come. ",
      more > 0 && element("a", { href: link({ ...address(), zone }) }, `${count(more)} more. `),
      unlikely > 0 && `Not listed: ${count(unlikely)} with a chance under 10%.`));
}

const sinceWhen = (time, now) => (secondsBetween(time, now) > 72_000 ? localTime(time).slice(5) : timeOfDay(time));

function dueRow(arrival) {
  const { earliest_time: earliest, latest_time: latest, remaining_m: metres, is_expected: isExpected } = arrival;
  return element("tr", { "data-key": arrival.vehicle_id, class: !isExpected && "muted" },
    vehicleCell(arrival),
    cell(element("b", {}, timeOfDay(arrival.arrival_time)), small(isExpected ? dueIn(arrival.due_in_s) : "as last heard")),
    wide("", earliest ? `${timeOfDay(earliest)}–${timeOfDay(latest)}` : "–"),
    wide("number", metres === null ? "–" : distance(metres)),
    numberCell(chance(arrival.probability)));
}

byId("zone").addEventListener("change", (event) => choose({ zone: event.target.value || null }));
byId("within").addEventListener("change", (event) => choose({ within_s: event.target.value }));
