// Numbers and times as text. A time stays in the offset that its event has: the vehicle's own.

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

export const localTime = (time) => (time ? time.slice(0, 16).replace("T", " ") : "–");
export const timeOfDay = (time) => time.slice(11, 16);
export const secondsBetween = (earlier, later) => (Date.parse(later) - Date.parse(earlier)) / 1000;

export function dueIn(seconds) {
  if (Math.abs(seconds) < 60) return "due now";
  return seconds > 0 ? `in ${duration(seconds)}` : `${duration(-seconds)} overdue`;
}

export const placeName = ({ zone, place_id: id }) => zone ?? (id === null ? "An earlier end" : `Place ${id}`);
