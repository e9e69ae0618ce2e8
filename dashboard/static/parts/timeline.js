// The bar that takes the live map and the arrivals back in time. The address holds that time as `at`.

import { address, choose } from "./address.js";
import { byId, say } from "./dom.js";
import { exactTime, timeZone } from "./format.js";

const SPAN_S = 12 * 3600;
const STEP_S = 30;
const STEP_MS = 500;

const slider = byId("timeline-slider");
const seconds = (time) => Math.floor(Date.parse(time) / 1000);
let shown = null;
let player = null;

// Every trip in a finished run has ended, so it opens at its busiest moment.
export const wantedTime = (status) => address().at ?? (status.state === "complete" ? "busiest" : undefined);

export function showTimeline({ time, now, clock }, status) {
  const isPast = wantedTime(status) !== undefined;
  if (wantedTime(status) === "busiest") choose({ at: seconds(time) });
  shown = { at: seconds(time), now: seconds(now) };
  say("timeline-time", exactTime(time));
  say("timeline-kind", `${timeZone()} · ${isPast ? "played back" : clock === "wall" ? "now" : "now, by the events’ own clock"}`);
  if (!isPast || !(slider.min && slider.min <= shown.at && shown.at <= slider.max)) {
    slider.max = Math.min(shown.now, shown.at + SPAN_S / 2);
    slider.min = slider.max - SPAN_S;
  }
  if (!slider.matches(":active")) slider.value = shown.at;
  byId("timeline-now").hidden = status.state === "complete";
  byId("timeline-now").ariaDisabled = byId("timeline-play").ariaDisabled = !isPast;
}

function play(isPlaying) {
  clearInterval(player);
  player = isPlaying ? setInterval(step, STEP_MS) : null;
  byId("timeline-play").textContent = isPlaying ? "Pause" : "Play";
}

function step() {
  const at = shown.at + STEP_S;
  if (byId("timeline").hidden || address().at === undefined) play(false);
  else if (at < shown.now) choose({ at });
  else goTo(byId("timeline-now").hidden ? shown.now : null);
}

function goTo(at) {
  play(false);
  choose({ at });
}

slider.addEventListener("change", () => goTo(slider.value));
byId("timeline-play").addEventListener("click", () => play(player === null && address().at !== undefined));
byId("timeline-busiest").addEventListener("click", () => goTo("busiest"));
byId("timeline-now").addEventListener("click", () => goTo(null));
