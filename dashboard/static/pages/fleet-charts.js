// The fleet's charts, each with a caption that says what it rests on.

import { band, draw, drawRegretCurve, firstAndLast, line, middles, pooled, regretChange, shareAxis, timeAxis, tripAxis, tripRange } from "../parts/charts.js";
import { colour, say } from "../parts/dom.js";
import { counted, localTime, wholePercent } from "../parts/format.js";

const SHARE = { hovertemplate: "%{y:.1%}" };
const Z_95 = 1.96;
const ENOUGH_TRIPS = 30;

const column = (rows, name) => rows.map((row) => row[name]);
const sum = (rows, name) => rows.reduce((total, row) => total + row[name], 0);

// A curve begins with single trips, which in a small fleet would only show chance.
const pooledHits = (bands) =>
  pooled(bands, ["hit_rate", "regret_model_hit_rate"], ({ scored }) => scored, Math.min(ENOUGH_TRIPS, sum(bands, "scored") / 4));

export function drawLearning({ horizon, hits: bands, hit_vehicles: hitVehicles, regret, regret_vehicles: regretVehicles }, models) {
  const hits = pooledHits(bands);
  const ends = firstAndLast(bands, (each) => each.hit_rate);
  const change = ends ? `${ends.map(({ mean, trips }) => `${wholePercent(mean)} over ${trips}`).join(", and ")}. ` : "";
  say("hit-caption", `${change}The same ${counted(hitVehicles, "vehicle")} at every point.`);
  const over = { text: hits.map(tripRange), hovertemplate: "%{y:.1%} over %{text}" };
  const traces = [
    line("Served model", "blue", middles(hits), column(hits, "hit_rate"), { ...over, zorder: 1 }),
    ...(models.differ ? [line(models.ofRegret, "grey", middles(hits), column(hits, "regret_model_hit_rate"), over)] : []),
  ];
  draw("hit-chart", traces, { xaxis: tripAxis(horizon), yaxis: shareAxis(traces) });
  say("regret-caption", `${regretChange(regret)}The same ${counted(regretVehicles, "vehicle")} at every point, each against one oracle: ` +
    `the best model of its first ${counted(horizon, "trip")}, in hindsight.`);
  drawRegretCurve("regret-chart", regret);
}

// A period with few trips, such as the one that has just begun, would bend the line by chance.
function split(periods) {
  const usual = column(periods, "trips").sort((a, b) => a - b)[periods.length >> 1];
  const isThin = ({ trips }) => trips < Math.min(ENOUGH_TRIPS, usual / 2);
  return { full: periods.filter((each) => !isThin(each)), thin: periods.filter(isThin) };
}

const starts = (periods) => column(periods, "start").map(localTime);

function overPeriods(name, colourName, periods, figure, format, unit = "trip") {
  const { full, thin } = split(periods);
  const hover = (some) => ({ text: some.map(({ trips }) => counted(trips, unit)), hovertemplate: `%{y:${format}} of %{text}` });
  const hollow = { mode: "markers", marker: { symbol: "circle-open", color: colour(colourName) }, showlegend: false };
  return [
    line(name, colourName, starts(full), column(full, figure), hover(full)),
    line(name, colourName, starts(thin), column(thin, figure), { ...hover(thin), ...hollow }),
  ];
}

// Wilson's interval for a share.
function limit({ hits, scored }, sign) {
  if (scored === 0) return null;
  const spread = Z_95 * Math.sqrt((hits * (scored - hits)) / scored + Z_95 ** 2 / 4);
  return (hits + Z_95 ** 2 / 2 + sign * spread) / (scored + Z_95 ** 2);
}

const PERIOD_MS = { hour: 3_600_000, day: 86_400_000, week: 604_800_000 };
const periodAxis = ({ period, periods }) => timeAxis(starts(periods), 3 * PERIOD_MS[period]);

export function drawCalendar(calendar, models) {
  const { period, periods } = calendar;
  for (const word of document.querySelectorAll(".period")) word.textContent = period;
  const { full } = split(periods);
  const hits = [
    ...band("blue", starts(full), full.map((each) => limit(each, -1)), full.map((each) => limit(each, 1))),
    ...overPeriods("Served model", "blue", periods, "hit_rate", ".1%"),
    ...(models.differ ? overPeriods(models.ofRegret, "grey", periods, "regret_model_hit_rate", ".1%") : []),
  ];
  draw("calendar-hit-chart", hits, { xaxis: periodAxis(calendar), yaxis: shareAxis(hits) });
  draw("calendar-regret-chart", overPeriods(models.ofRegret, "grey", periods, "regret", ".3f"),
    { xaxis: periodAxis(calendar), yaxis: { range: [0, Math.max(0.4, 1.1 * Math.max(...column(periods, "regret")))] }, showlegend: true });
}

export function drawArrivalScores(calendar, totals) {
  const label = ({ has_plan: hasPlan }) => (hasPlan ? "With a plan" : "With no plan");
  const layout = { xaxis: periodAxis(calendar), yaxis: { tickformat: ".0%", range: [0, 1.04] }, showlegend: true };
  const ideal = { type: "line", xref: "paper", x0: 0, x1: 1, y0: 0.8, y1: 0.8, line: { color: colour("grey"), dash: "dot", width: 1.5 } };
  for (const word of document.querySelectorAll(".arrival-period")) word.textContent = calendar.period;
  for (const [figure, shapes] of [["score", []], ["coverage", [ideal]]]) {
    const known = totals.filter((kind) => kind[figure] !== null);
    say(`${figure}-caption`, known.map((kind) => `${label(kind)}: ${wholePercent(kind[figure])}.`).join(" "));
    draw(`${figure}-chart`, known.flatMap((kind) => {
      const own = calendar.periods.filter((each) => each.has_plan === kind.has_plan).map((each) => ({ ...each, trips: each.forecasts }));
      return overPeriods(label(kind), kind.has_plan ? "teal" : "blue", own, figure, ".0%", "forecast");
    }), { ...layout, shapes });
  }
}

export function drawShadow(calendar) {
  const traces = [
    ...overPeriods("Live", "blue", calendar.periods, "hit_rate", ".1%"),
    ...overPeriods("Shadow", "amber", calendar.periods, "shadow_hit_rate", ".1%"),
  ];
  draw("shadow-chart", traces, { xaxis: periodAxis(calendar), yaxis: shareAxis(traces) });
}

export function drawAlongTheTrip(quarters) {
  const x = column(quarters, "share");
  const xaxis = { title: "Share of the trip’s duration", tickvals: x, ticktext: ["Start", "¼", "½", "¾"], range: [-0.08, 0.83] };
  const rates = column(quarters, "hit_rate");
  say("along-caption", `The pick that stood at each moment, on the same ${counted(quarters[0]?.trips ?? 0, "trip")} with updates.`);
  draw("along-hit-chart", [
    line("Hit rate", "blue", x, rates, { ...SHARE, mode: "lines+markers+text", text: rates.map(wholePercent), textposition: "top center" }),
  ], { xaxis, yaxis: { tickformat: ".0%", range: [0, 1.04] } });
  const minutes = (name) => column(quarters, name).map((seconds) => (seconds === null ? null : seconds / 60));
  const hover = { hovertemplate: "%{y:.1f} min" };
  draw("along-error-chart", [
    line("All picks", "grey", x, minutes("arrival_error_s"), hover),
    line("Hits only", "blue", x, minutes("arrival_error_on_hits_s"), hover),
  ], { xaxis, yaxis: { rangemode: "tozero", ticksuffix: " min" } });
}

export function drawCalibration(bins) {
  const most = Math.max(...column(bins, "trips"));
  const share = { tickformat: ".0%", range: [-0.03, 1.03] };
  draw("calibration-chart", bins.length ? [
    { name: "Ideal", x: [0, 1], y: [0, 1], mode: "lines", line: { color: colour("grey"), dash: "dot", width: 1.5 }, hoverinfo: "skip" },
    line("Observed", "blue", column(bins, "claimed"), column(bins, "hit_rate"), {
      marker: { size: bins.map((bin) => 5 + 11 * Math.sqrt(bin.trips / most)), opacity: 1 },
      text: bins.map((bin) => counted(bin.trips, "trip")),
      hovertemplate: "Claimed %{x:.1%}, hit %{y:.1%}<br>%{text}<extra></extra>",
    }),
  ] : [], { xaxis: { title: "Claimed chance of a hit", ...share }, yaxis: share, hovermode: "closest" });
}
