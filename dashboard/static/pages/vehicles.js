// The list of vehicles. The server searches, sorts and pages it, so the page holds a few rows only.

import { address, choose } from "../parts/address.js";
import { ask, byId, cell, element, fill, muted, numberCell, setValue, tag, vehicleLink } from "../parts/dom.js";
import { count, counted, localTime, percent, regret, wholePercent } from "../parts/format.js";

const CAUSES = { new_places: "New places", shifted_places: "Other habits" };

const headings = document.querySelectorAll("#vehicles th");
let pages = 1;

function choice() {
  const { search = "", order = "flags", ascending, page } = address();
  return { search, order, ascending, page: Math.max(1, Math.floor(page) || 1) };
}

export async function load() {
  const asked = choice();
  return { asked, ...(await ask("api/vehicles", { ...asked, page: asked.page - 1 })) };
}

export function show({ asked, ...found }) {
  pages = found.pages;
  setValue("search", choice().search);
  for (const heading of headings) {
    heading.ariaSort = heading.dataset.order !== asked.order ? null : asked.ascending ? "ascending" : "descending";
  }
  fill(document.querySelector("#vehicles tbody"), found.vehicles.map(row));
  byId("matches").textContent = found.count
    ? `${counted(found.count, "vehicle")} · page ${count(found.page + 1)} of ${count(pages)}`
    : asked.search ? "No id holds that text." : "No vehicle yet.";
  // A button that is truly disabled would drop the keyboard's focus.
  byId("previous").ariaDisabled = found.page === 0;
  byId("next").ariaDisabled = found.page === pages - 1;
}

function row(vehicle) {
  return element("tr", { "data-key": vehicle.vehicle_id },
    cell(vehicleLink(vehicle.vehicle_id)),
    cell(element("span", { class: "tags" },
      vehicle.hit_rate_fell === 1 && tag("bad", "Hit rate fell"),
      vehicle.regret_rose === 1 && tag("warn", "Regret rose"),
      vehicle.cause && tag("plain", CAUSES[vehicle.cause]))),
    trend(vehicle.past_hit_rate, vehicle.recent_hit_rate, vehicle.hit_rate_fell, wholePercent),
    trend(vehicle.past_regret, vehicle.recent_regret, vehicle.regret_rose, (mean) => mean.toFixed(2)),
    numberCell(count(vehicle.trips)),
    numberCell(percent(vehicle.hit_rate)),
    numberCell(regret(vehicle.regret)),
    numberCell(localTime(vehicle.last_time)));
}

function trend(past, recent, isFlagged, format) {
  const change = recent === null ? "Too few trips" : `${format(past)} → ${format(recent)}`;
  return numberCell(isFlagged ? element("b", {}, change) : muted(change));
}

const turn = (by) => choose({ page: Math.max(1, Math.min(pages, Math.min(pages, choice().page) + by)) });

byId("search").addEventListener("input", (event) => choose({ search: event.target.value.trim() || null, page: null }));
byId("previous").addEventListener("click", () => turn(-1));
byId("next").addEventListener("click", () => turn(1));
for (const heading of headings) {
  const { order } = heading.dataset;
  heading.addEventListener("click", () => {
    const isAscending = order === choice().order ? !choice().ascending : order === "vehicle_id";
    choose({ order, ascending: isAscending ? "yes" : null, page: null });
  });
}
