// Numbers and times as text. Every time is shown in one time zone, whatever offset its event has.

export const count = (number) => number.toLocaleString("en-US");
export const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
export const percent = (share) => (share === null ? "–" : `${(100 * share).toFixed(1)}%`);
export const regret = (mean) => (mean === null ? "–" : mean.toFixed(3));

// Rounding must not turn a prediction into a certainty.
export function wholePercent(share) {
  if (share > 0 && share < 0.005) return "<1%";
  return `${share < 1 ? Math.min(99, Math.round(100 * share)) : 100}%`;
}

export const distance = (metres) =>
  metres < 999.5 ? `${Math.round(metres)} m` : `${Number((metres / 1000).toFixed(1))} km`;

export function duration(seconds) {
  const minutes = Math.round(seconds / 60);
  return minutes < 90 ? `${minutes} min` : `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
}

export const age = (seconds) => `${seconds < 60 ? `${seconds} s` : seconds < 172_800 ? duration(seconds) : `${Math.floor(seconds / 86_400)} days`} ago`;

let clock;

// With no name, it is the browser's zone.
export function setTimeZone(name) {
  // Swedish happens to write dates and times as ISO 8601 does.
  clock = new Intl.DateTimeFormat("sv-SE", { timeZone: name ?? undefined, dateStyle: "short", timeStyle: "medium" });
}

export const timeZone = () => clock.resolvedOptions().timeZone;
export const exactTime = (time) => (Number.isNaN(Date.parse(time)) ? "" : clock.format(Date.parse(time)));
export const localTime = (time) => exactTime(time).slice(0, 16) || "–";
export const timeOfDay = (time) => exactTime(time).slice(11, 16) || "–";
export const secondsBetween = (earlier, later) => (Date.parse(later) - Date.parse(earlier)) / 1000;

export function dueIn(seconds) {
  if (Math.abs(seconds) < 60) return "due now";
  return seconds > 0 ? `in ${duration(seconds)}` : `${duration(-seconds)} overdue`;
}

export const placeName = ({ stop_id: stop, zone, place_id: id }) => stop ?? zone ?? (id === null ? "An earlier end" : `Place ${id}`);

const LABEL_CHARACTERS = 22;

// A label for each id. A long one keeps the part in which it differs from the one most like it.
export function shortLabels(ids) {
  const letters = ids.map((id) => [...new Intl.Segmenter().segment(id)].map(({ segment }) => segment));
  const shared = (own, other) => (own === other ? 0 : [...own, null].findIndex((letter, index) => letter !== other[index]));
  return letters.map((own) => {
    const differsAt = Math.max(...letters.map((other) => shared(own, other)));
    const from = Math.max(0, Math.min(differsAt - LABEL_CHARACTERS / 2, own.length - LABEL_CHARACTERS));
    const until = from + LABEL_CHARACTERS;
    return `${from > 0 ? "…" : ""}${own.slice(from, until).join("")}${until < own.length ? "…" : ""}`;
  });
}
