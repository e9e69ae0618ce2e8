// Polls the server, and redraws the page that the address names whenever its figures change.

import * as arrivals from "./pages/arrivals.js";
import * as fleet from "./pages/fleet.js";
import * as map from "./pages/live-map.js";
import * as trip from "./pages/trip.js";
import * as vehicle from "./pages/vehicle.js";
import * as vehicles from "./pages/vehicles.js";
import { address, link, onChange, restorePlace } from "./parts/address.js";
import { ask, byId, say } from "./parts/dom.js";
import { count, setTimeZone, timeZone } from "./parts/format.js";

// A page has `load(status)`, which fetches its figures, and `show(figures, status)`, which draws
// them. One that `followsTheClock` changes even while no event comes.
const PAGES = { fleet, vehicles, vehicle, map, arrivals, trip };
const POLL_MS = 1000;
const STATES = {
  connecting: "Connecting to",
  catching_up: "Catching up with",
  live: "Live from",
  silent: "No news from",
  disconnected: "Disconnected from",
  complete: "Results in",
};

let drawn = null;
let wanted = false;
let wake = () => {};

function redraw() {
  wanted = true;
  wake();
}

function pageName() {
  const { view, vehicle: vehicleId, trip: tripId } = address();
  if (vehicleId !== undefined) return tripId === undefined ? "vehicle" : "trip";
  return ["vehicles", "map", "arrivals"].includes(view) ? view : "fleet";
}

async function update() {
  const isForced = wanted;
  wanted = false;
  const status = await ask("api/status");
  setTimeZone(status.timezone);
  const name = pageName();
  const page = PAGES[name];
  const version = JSON.stringify([status.instance, status.revision, status.state, location.hash]);
  if (version !== drawn || isForced || (page.followsTheClock && status.state !== "complete")) {
    const [figures, size] = await Promise.all([page.load(status), ask("api/size")]);
    if (name !== pageName()) return;
    showFrame(name, size);
    await page.show(figures, { ...status, regret_model: regretModel(size) });
    restorePlace();
    drawn = version;
  }
  say("notice", status.notice);
  showState(status.state, `${STATES[status.state]} ${status.source}`, status.problem && (status.state === "silent"
    ? `This is not live: ${status.problem}.`
    : `The figures may be out of date: ${status.problem}. The dashboard keeps trying.`));
}

// Regret is measured on the paper's model, unless workers were given one of its baselines.
const regretModel = (size) => (size.is_papers_model ? "paper’s model" : "count model");

function showFrame(name, size) {
  const { vehicles: all, synthetic } = size;
  for (const words of document.querySelectorAll(".regret-model")) words.textContent = regretModel(size);
  say("time-zone", `Times are in ${timeZone()}.`);
  const { at, vehicle: vehicleId } = address();
  for (const section of document.querySelectorAll(".page")) section.hidden = section.id !== name;
  byId("timeline").hidden = !PAGES[name].followsTheClock;
  for (const tab of document.querySelectorAll("header nav a")) {
    const view = tab.dataset.page;
    tab.ariaCurrent = view === (vehicleId === undefined ? name : "vehicles") ? "page" : null;
    if (PAGES[view].followsTheClock) tab.href = link({ view, at });
  }
  document.title = `${vehicleId ?? document.querySelector("header [aria-current]").textContent} · tripcast`;
  say("synthetic", synthetic > 0 && (synthetic === all ? "Synthetic fleet" : `${count(synthetic)} synthetic`));
}

function showState(state, text, problem) {
  byId("state").dataset.state = state;
  say("state", text);
  say("problem", problem);
}

onChange(redraw);
addEventListener("visibilitychange", redraw);
addEventListener("resize", redraw);
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", redraw);

// One update at a time, so that a slow answer never overwrites a newer one.
for (;;) {
  const began = performance.now();
  try {
    if (!document.hidden || drawn === null) await update();
    else wanted = false;
  } catch (error) {
    drawn = null;
    if (error instanceof RangeError) showState("disconnected", "Error", `This address cannot be shown. ${error.message}.`);
    else {
      showState("disconnected", "Disconnected",
        `The dashboard does not answer (${error.message}). See that “tripcast dashboard” is running; this page keeps trying.`);
    }
  }
  if (!wanted) {
    await new Promise((resolve) => {
      wake = resolve;
      // A large fleet is asked for less often, which leaves the server time to read events.
      setTimeout(resolve, Math.min(5 * POLL_MS, Math.max(POLL_MS, 3 * (performance.now() - began))));
    });
  }
}
