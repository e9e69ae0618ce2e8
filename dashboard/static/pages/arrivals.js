// A board for each zone: who is due, when, and how sure that is.

import { address, choose, link } from "../parts/address.js";
import { ask, byId, cell, chance, element, fill, name, numberCell, say, small } from "../parts/dom.js";
import { count, counted, distance, dueIn, timeOfDay } from "../parts/format.js";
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
  fill(byId("boards"), board.zones.map(zoneCard));
}

function zoneCard({ name: zone, expected, likely, unlikely, arrivals }) {
  const heading = (text, kind) => element("th", { class: kind }, text);
  return element("section", { class: "card", "data-key": zone },
    element("div", { class: "heading" }, element("h3", {}, zone), small(`${expected.toFixed(1)} expected of those under way`)),
    arrivals.length > 0 && element("div", { class: "scroll" }, element("table", {},
      element("thead", {}, element("tr", {},
        heading("Vehicle"), heading("Due"), heading("Range", "wide-only"), heading("Left", "number wide-only"), heading("Chance", "number"))),
      element("tbody", {}, ...arrivals.map(row)))),
    element("p", {},
      likely === 0 && "Nobody is likely to come. ",
      likely > arrivals.length && element("a", { href: link({ ...address(), zone }) }, `${count(likely - arrivals.length)} more. `),
      unlikely > 0 && `Not listed: ${count(unlikely)} with a chance under 10%.`));
}

function row(arrival) {
  const { vehicle_id: id, earliest_time: earliest, latest_time: latest, remaining_m: metres } = arrival;
  return element("tr", { "data-key": id },
    cell(element("a", { href: link({ view: "map", at: address().at, follow: id }) }, name(id))),
    cell(element("b", {}, timeOfDay(arrival.arrival_time)), small(dueIn(arrival.due_in_s))),
    element("td", { class: "wide-only" }, earliest ? `${timeOfDay(earliest)}–${timeOfDay(latest)}` : "–"),
    element("td", { class: "number wide-only" }, metres === null ? "–" : distance(metres)),
    numberCell(chance(arrival.probability)));
}

byId("zone").addEventListener("change", (event) => choose({ zone: event.target.value || null }));
byId("within").addEventListener("change", (event) => choose({ within_s: event.target.value }));
