// A vehicle's planned stops, done and to come: as a timeline, and as shapes on a map.

import { element, name, small } from "./dom.js";
import { duration, secondsBetween, timeOfDay, wholePercent } from "./format.js";
import { path, point, position, ring } from "./map.js";

const DONE_LISTED = 4;
// How far early and late the bars may reach.
const REACHES_S = [600, 1200, 1800, 3600];

const isLate = ({ late_probability: chance }) => chance >= 0.5;
const afterPlan = (stop, field) => secondsBetween(stop.planned_time, stop[field] ?? stop.arrival_time);

export function lateness(stop) {
  const seconds = afterPlan(stop, "arrival_time");
  if (Math.abs(seconds) < 60) return isLate(stop) ? "just late" : "on time";
  return `${duration(Math.abs(seconds))} ${seconds > 0 ? "late" : "early"}`;
}

// The least that holds three bands in four, so that one skipped stop does not shrink the others.
export function reachOf(stops) {
  const needed = stops.filter((stop) => stop.planned_time)
    .map((stop) => Math.max(...["earliest_time", "latest_time"].map((field) => Math.abs(afterPlan(stop, field)))))
    .sort((a, b) => a - b);
  return REACHES_S.find((reach) => reach >= needed[Math.floor(0.75 * needed.length)]) ?? REACHES_S.at(-1);
}

// The 80% band of the arrival and its median, against a line in the middle for the planned time.
export function bandBar(stop, reachS) {
  if (!stop.planned_time) return element("span", {});
  const at = (field) => `${50 + 50 * Math.max(-1, Math.min(1, afterPlan(stop, field) / reachS))}%`;
  const style = `--from: ${at("earliest_time")}; --at: ${at("arrival_time")}; --until: ${at("latest_time")}`;
  const kind = stop.earliest_time === undefined ? "done" : isLate(stop) ? "late" : "";
  return element("span", { class: `band ${kind}`, style, role: "img", "aria-label": lateness(stop) }, element("i", {}), element("b", {}));
}

export function roundTimeline({ done, to_come: toCome }) {
  const reachS = reachOf([...done, ...toCome]);
  const item = (stop, kind) => element("li", { class: kind, "data-key": `${kind} ${stop.stop_id}` },
    element("b", {}, timeOfDay(stop.arrival_time)),
    name(stop.stop_id),
    bandBar(stop, reachS),
    small(kind === "done" ? "Done" : `${timeOfDay(stop.earliest_time)}–${timeOfDay(stop.latest_time)}`,
      stop.planned_time && ` · planned ${timeOfDay(stop.planned_time)}`),
    stop.planned_time && (isLate(stop) ? element("span", { class: "tag bad", title: `${wholePercent(stop.late_probability)} likely` }, lateness(stop)) : small(lateness(stop))));
  const earlier = done.slice(0, -DONE_LISTED);
  return element("div", { class: "round", "data-key": "round" },
    element("div", { class: "heading" },
      element("h3", {}, "Its round"),
      [...done, ...toCome].some((stop) => stop.planned_time) && small(`planned time ± ${duration(reachS)}`)),
    earlier.length > 0 && element("details", { "data-key": "earlier" },
      element("summary", {}, `${earlier.length} done earlier`), element("ol", {}, ...earlier.map((stop) => item(stop, "done")))),
    element("ol", { "data-key": "stops" }, ...done.slice(-DONE_LISTED).map((stop) => item(stop, "done")), ...toCome.map((stop) => item(stop, "to-come"))));
}

// `here` is the vehicle's position, if it has one.
export function roundShapes(round, here) {
  const [done, toCome] = [round.done, round.to_come].map((stops) => stops.filter(({ lat }) => lat !== null));
  const ahead = [here, ...toCome.map(position)].filter(Boolean);
  return {
    shapes: [
      done.length > 1 && path(done.map(position), { shade: "good", width: 1.5, opacity: 0.45 }),
      ahead.length > 1 && path(ahead, { shade: "amber", isDashed: true, width: 1.5 }),
      ...done.map((stop) => point(position(stop), { shade: "good", radius: 4 })),
      ...toCome.map((stop) => ring(position(stop), 6, isLate(stop) ? { shade: "bad", edge: "bad" } : {})),
    ].filter(Boolean),
    labels: toCome.map((stop) => ({ at: position(stop), text: stop.stop_id, detail: timeOfDay(stop.arrival_time), lift: 10 })),
    extent: [...done, ...toCome].map(position),
  };
}
