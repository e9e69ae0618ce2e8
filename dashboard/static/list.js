// The list of vehicles. The server searches, sorts and pages it, so the page holds a few rows only.

import { ask, byId, cell, count, counted, element, fill, localTime, muted, numberCell, percent, regret, tag } from "./dom.js";

const CAUSES = { new_places: "New places", new_habits: "New habits" };
const choice = { search: "", order: "rise", ascending: false, page: 0 };
const headings = () => document.querySelectorAll("#vehicles th");

export function watchList(onChange) {
  const choose = (changes) => {
    Object.assign(choice, { page: 0 }, changes);
    onChange();
  };
  byId("search").addEventListener("input", (event) => choose({ search: event.target.value.trim() }));
  byId("previous").addEventListener("click", () => choose({ page: Math.max(0, choice.page - 1) }));
  byId("next").addEventListener("click", () => choose({ page: choice.page + 1 }));
  for (const heading of headings()) {
    const { order } = heading.dataset;
    heading.addEventListener("click", () =>
      choose({ order, ascending: order === choice.order ? !choice.ascending : order === "vehicle_id" }));
  }
}

export async function showList() {
  const { ascending, ...query } = choice;
  const found = await ask("api/vehicles", ascending ? { ...query, ascending } : query);
  if (choice.page === query.page) choice.page = found.page;
  for (const heading of headings()) {
    heading.ariaSort = heading.dataset.order !== query.order ? null : ascending ? "ascending" : "descending";
  }
  fill(document.querySelector("#vehicles tbody"), found.vehicles.map(row));
  byId("matches").textContent = found.count
    ? `${counted(found.count, "vehicle")} · page ${count(found.page + 1)} of ${count(found.pages)}`
    : "No id holds that text.";
  byId("previous").disabled = found.page === 0;
  byId("next").disabled = found.page === found.pages - 1;
}

function row(vehicle) {
  const href = `#${new URLSearchParams({ vehicle: vehicle.vehicle_id })}`;
  const change = vehicle.recent === null ? "Too few trips" : `${vehicle.past.toFixed(2)} → ${vehicle.recent.toFixed(2)}`;
  return element("tr", {},
    cell(element("a", { href, title: vehicle.vehicle_id }, vehicle.vehicle_id)),
    vehicle.cause ? cell(element("b", {}, change), tag("warn", CAUSES[vehicle.cause])) : cell(muted(change)),
    numberCell(count(vehicle.trips)),
    numberCell(percent(vehicle.hit_rate)),
    numberCell(regret(vehicle.regret)),
    numberCell(localTime(vehicle.last_time)));
}
