import { colour, draw, line, regretParts } from "./charts.js";
import { byId, count, counted, element, fill, percent, regret, say, tile } from "./dom.js";

const LEAST_VEHICLES = 5;

export function showFleet(fleet) {
  byId("fleet-figures").hidden = fleet.vehicles === 0;
  showDeadLetters(fleet);
  if (fleet.vehicles === 0) return;
  showTiles(fleet);
  const bands = withoutThinTail(fleet.learning);
  drawRegret(bands.filter((band) => band.vehicles > 0));
  drawHits(bands);
  drawCalibration(fleet.calibration);
}

function showTiles(fleet) {
  const names = (key) => [...new Set(fleet.models.map((each) => each[key]))].join(", ");
  fill(byId("fleet-tiles"), [
    tile("Trips learned", count(fleet.trips), counted(fleet.predictions, "prediction")),
    tile("Vehicles", count(fleet.vehicles), `${count(fleet.flagged)} with risen regret`),
    tile("Hit rate", percent(fleet.hit_rate), names("model")),
    tile("Paper’s model", percent(fleet.regret_model_hit_rate), names("regret_model")),
    tile("Regret a trip", regret(fleet.regret), `${regret(fleet.distribution)} habits, ${regret(fleet.state_space)} places`),
    tile("Dead letters", count(fleet.dead_letters), counted(fleet.reasons.length, "reason")),
  ]);
}

const TRIPS_SEEN = {
  title: "Trips seen of the vehicle",
  type: "log",
  tickvals: [1, 3, 10, 30, 100, 300, 1000, 3000, 10000, 30000],
  hoverformat: "d",
};

// An unseen trace that tells the tooltip how much a point rests on.
const basis = (x, amounts, noun) => ({
  x,
  y: x.map(() => 0),
  text: amounts.map((amount) => `Mean of ${counted(amount, noun)}`),
  mode: "none",
  showlegend: false,
  hovertemplate: "%{text}<extra></extra>",
});

// The last bands may hold only the busiest one or two vehicles, which says nothing of the fleet.
function withoutThinTail(bands) {
  const least = Math.min(LEAST_VEHICLES, Math.max(...bands.map((band) => band.vehicles)));
  return bands.slice(0, bands.findLastIndex((band) => band.vehicles >= least) + 1);
}

function drawRegret(bands) {
  const column = (name) => bands.map((band) => band[name]);
  const x = column("first_trip");
  draw("regret-chart", [
    ...regretParts(x, column("distribution"), column("state_space"), ".3f"),
    basis(x, column("vehicles"), "vehicle"),
  ], { xaxis: TRIPS_SEEN, yaxis: { rangemode: "tozero" } });
}

function drawHits(bands) {
  const column = (name) => bands.map((band) => band[name]);
  const x = bands.map((band) => Math.round((band.first_trip + band.last_trip) / 2));
  const share = { hovertemplate: "%{y:.1%}" };
  draw("hit-chart", [
    line("Served", "blue", x, column("hit_rate"), { ...share, zorder: 1 }),
    line("Paper’s model", "grey", x, column("regret_model_hit_rate"), share),
    basis(x, column("scored"), "trip"),
  ], { xaxis: TRIPS_SEEN, yaxis: { tickformat: ".0%", rangemode: "tozero" } });
}

function drawCalibration(bins) {
  byId("no-calibration").hidden = bins.length > 0;
  byId("calibration-chart").hidden = bins.length === 0;
  if (bins.length === 0) return;
  const most = Math.max(...bins.map((bin) => bin.trips));
  const share = { tickformat: ".0%", range: [-0.03, 1.03] };
  draw("calibration-chart", [
    { name: "Ideal", x: [0, 1], y: [0, 1], mode: "lines", line: { color: colour("grey"), dash: "dot", width: 1.5 }, hoverinfo: "skip" },
    line("Observed", "blue", bins.map((bin) => bin.claimed), bins.map((bin) => bin.hit_rate), {
      mode: "lines+markers",
      marker: { size: bins.map((bin) => 5 + 11 * Math.sqrt(bin.trips / most)), opacity: 1 },
      text: bins.map((bin) => counted(bin.trips, "trip")),
      hovertemplate: "Claimed %{x:.1%}, hit %{y:.1%}<br>%{text}<extra></extra>",
    }),
  ], { xaxis: { title: "Claimed chance of a hit", ...share }, yaxis: share, hovermode: "closest" });
}

function showDeadLetters({ reasons, unreadable }) {
  const list = byId("reasons");
  const open = new Set([...list.querySelectorAll("details[open] code")].map((code) => code.textContent));
  const entries = reasons.map((entry) =>
    element("details", { open: open.has(entry.reason) },
      element("summary", {}, element("code", {}, entry.reason), element("b", {}, count(entry.count))),
      ...entry.examples.map(example)));
  fill(list, entries.length ? entries : [element("div", {}, "None.")]);
  say("unreadable", unreadable > 0 &&
    `Left out: ${counted(unreadable, "record")} that this version cannot read. See who else writes to the outputs.`);
}

function example({ message, key, value, value_encoding: encoding, origin }) {
  const facts = [key === null ? "No key" : `Key ${key}`, origin, encoding === "base64" && "value in base64"];
  return element("article", {},
    message,
    value ? element("pre", {}, value) : element("br", {}),
    element("small", {}, facts.filter(Boolean).join(" · ")));
}
