// Polls the server, and redraws the view that the address names whenever its figures change.

import { ask, byId, count, say } from "./dom.js";
import { showFleet } from "./fleet.js";
import { showList, watchList } from "./list.js";
import { showVehicle } from "./vehicle.js";

const POLL_MS = 1000;
const STATES = {
  connecting: "Connecting to",
  catching_up: "Catching up with",
  live: "Live from",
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

async function update() {
  const status = await ask("api/status");
  const id = new URLSearchParams(location.hash.slice(1)).get("vehicle");
  const version = JSON.stringify([status.instance, status.revision, status.state, id]);
  if (version !== drawn || wanted) {
    wanted = false;
    await (id === null ? updateFleet(status, version !== drawn) : updateVehicle(status, id));
    drawn = version;
  }
  showState(status.state, `${STATES[status.state]} ${status.source}`,
    status.problem && `The figures may be out of date: ${status.problem}. The dashboard keeps trying.`);
}

async function updateFleet(status, changed) {
  const [fleet] = await Promise.all([changed ? ask("api/fleet") : null, showList()]);
  if (!fleet) return;
  document.title = "tripcast";
  byId("vehicle").hidden = true;
  byId("fleet").hidden = fleet.vehicles + fleet.dead_letters + fleet.unreadable === 0;
  byId("empty").hidden = fleet.vehicles > 0 || !["live", "complete"].includes(status.state);
  byId("empty-live").hidden = status.state !== "live";
  byId("empty-folder").hidden = status.state === "live";
  const share = fleet.synthetic === fleet.vehicles ? "Synthetic fleet" : `${count(fleet.synthetic)} synthetic`;
  say("synthetic", fleet.synthetic > 0 && share);
  showFleet(fleet);
}

async function updateVehicle(status, id) {
  const { vehicle } = await ask("api/vehicle", { id });
  document.title = `${id} · tripcast`;
  byId("fleet").hidden = byId("empty").hidden = true;
  byId("vehicle").hidden = false;
  say("synthetic", vehicle?.synthetic ? "Synthetic vehicle" : null);
  showVehicle(id, vehicle, status);
}

function showState(state, text, problem) {
  byId("state").dataset.state = state;
  say("state", text);
  say("problem", problem);
}

watchList(redraw);
addEventListener("hashchange", () => {
  scrollTo(0, 0);
  redraw();
});
addEventListener("visibilitychange", redraw);
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => {
  drawn = null;
  redraw();
});

// One update at a time, so that a slow answer never overwrites a newer one.
for (;;) {
  try {
    if (!document.hidden || drawn === null) await update();
    else wanted = false;
  } catch (error) {
    wanted = false;
    drawn = null;
    showState("disconnected", "Disconnected",
      `The dashboard does not answer (${error.message}). See that “tripcast dashboard” is running; this page keeps trying.`);
  }
  if (!wanted) {
    await new Promise((resolve) => {
      wake = resolve;
      setTimeout(resolve, POLL_MS);
    });
  }
}
