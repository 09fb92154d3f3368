// Fetches the site again and again, and shows its headlines, notices and circuits.

import { getSite } from "./api.js";
import { copyOf, fill, find, mirror, write } from "./dom.js";
import { count, dayAndTime, kw, kwh, number } from "./format.js";
import { showPlots } from "./plots.js";
import { showVehicles } from "./vehicles.js";

const SHORTEST_PAUSE_MS = 1000;
const LONGEST_PAUSE_MS = 10000;
const NEARLY_FULL = 0.9;

async function refresh() {
  const started_ms = performance.now();
  try {
    if (!document.hidden) show(await getSite());
  } catch (error) {
    write(find("#link"), "No contact", "bad");
    showNotices([[`These figures are not live: ${error.message}. Trying again.`, "bad"]]);
    document.body.classList.add("stale");
  }
  // A large or busy site is asked less often, which leaves the daemon its time for control.
  const pause_ms = Math.max(10 * (performance.now() - started_ms), SHORTEST_PAUSE_MS);
  setTimeout(refresh, Math.min(pause_ms, LONGEST_PAUSE_MS));
}

function show(site) {
  find("main").hidden = false;
  document.body.classList.remove("stale");
  document.title = `${site.id} · flexdepot`;
  write(find("#site"), site.id);
  write(find("#clock"), dayAndTime(site.time));
  write(find("#zone"), site.timezone);
  write(find("#link"), ...(site.problems.length ? ["Not ready", "bad"] : ["Live", "good"]));
  showNotices(noticesOf(site));
  showTiles(site);
  showTroubles(site.chargers_in_trouble);
  showVehicles(site);
  showCircuits(site.circuits);
  showMarket(site.market);
  showPlots(site);
}

function noticesOf(site) {
  const notices = site.problems.map((problem) => [`The daemon is not ready: ${problem}.`, "bad"]);
  if (site.safe_allocation) {
    notices.push([
      "There is no plan. Vehicles charge at a safe, even pace until there is one.",
      "warn",
    ]);
  }
  if (site.market.commitment.state === "short") {
    const missed = kwh(site.market.commitment.short_kwh);
    notices.push([`The commitment to the buyer will be missed by ${missed}.`, "bad"]);
  }
  if (site.limit_kw !== site.site_limit_kw) {
    notices.push([`An external limit holds the site to ${kw(site.limit_kw)}.`, "warn"]);
  }
  if (site.other_kw === null && site.assumed_other_kw > 0) {
    const assumed = kw(site.assumed_other_kw);
    notices.push([`The grid meter is silent, so ${assumed} is kept for other load.`, "warn"]);
  }
  if (site.changes === "closed") {
    notices.push(["This page is read-only. Set http.token in the settings to make changes here."]);
  }
  return notices;
}

function showNotices(notices) {
  const create = () => Object.assign(document.createElement("p"), { className: "notice" });
  mirror(
    find("#notices"),
    notices,
    ([text]) => text,
    create,
    (line, notice) => write(line, ...notice),
  );
}

function showTiles(site) {
  const tile = (name, title, figure, note, tone) => {
    const [titleBox, figureBox, noteBox] = find(`#tile-${name}`).children;
    write(titleBox, title);
    write(figureBox, figure, tone);
    write(noteBox, note);
  };
  const load_kw = site.fleet_kw + site.other_kw;
  const isOver = load_kw > (site.limit_kw ?? Infinity);
  const limit = site.limit_kw === null ? "No limit in kW" : `Limit ${kw(site.limit_kw)}`;
  const metered = site.other_kw === null ? " · no grid meter" : "";
  tile("load", "Site load", kw(load_kw), limit + metered, isOver ? "bad" : "");

  const present = site.sessions.filter((session) => session.state !== "booked");
  const charging = present.filter((session) => session.state === "charging");
  const signal = site.target_kw === null ? "" : ` · signal ${kw(site.target_kw)}`;
  const share = `${charging.length} of ${count(present.length, "vehicle")}`;
  tile("charging", "Charging", kw(site.fleet_kw), share + signal);

  const atRisk = site.sessions.filter((session) => session.outlook === "at_risk");
  const unknown = site.sessions.filter((session) => session.outlook === "unknown");
  const short_kwh = atRisk.reduce((sum, session) => sum + session.short_kwh, 0);
  if (atRisk.length) {
    tile(
      "risk",
      "Departures",
      `${atRisk.length} at risk`,
      `${kwh(Math.max(short_kwh, 0.1))} short in all`,
      "bad",
    );
  } else if (unknown.length) {
    tile(
      "risk",
      "Departures",
      `${site.sessions.length - unknown.length} on time`,
      `${unknown.length} uncertain`,
    );
  } else if (site.sessions.length) {
    tile("risk", "Departures", "All on time", "No vehicle is at risk", "good");
  } else {
    tile("risk", "Departures", "None", "No vehicle is here or booked");
  }
  tile("peak", "Billing peak", kw(site.peak_kw), "This period so far");
}

function showTroubles(troubles) {
  find("#troubles").hidden = !troubles.length;
  const create = () => document.createElement("li");
  mirror(
    find("#troubles ul"),
    troubles,
    (each) => each.evse_id,
    create,
    (line, each) => write(line, `${each.evse_id} · ${each.trouble}`, "warn"),
  );
}

function showMarket({ has_offer, commitment, regulation, regulation_score }) {
  find("#market").hidden = !has_offer && !regulation && commitment.state === "none";
  find("#offer").hidden = !has_offer;
  find("#no-offer").hidden = has_offer;
  const verdicts = {
    none: ["None"],
    kept: ["Will be kept", "good"],
    short: [`Will be missed by ${kwh(commitment.short_kwh)}`, "bad"],
  };
  write(find("#commitment"), ...verdicts[commitment.state]);
  const band = regulation && `±${kw(regulation.band_kw)} around ${kw(regulation.baseline_kw)}`;
  const score = regulation_score === null ? "" : `, scoring ${regulation_score.toFixed(2)}`;
  write(find("#regulation"), (band ?? "No band") + score);
}

function showCircuits(bounds) {
  find("#no-circuits").hidden = bounds.length > 0;
  const circuits = [...new Set(bounds.map((bound) => bound.circuit))];
  mirror(
    find("#circuits"),
    circuits,
    (id) => id,
    copyOf("#circuit"),
    (box, id) => {
      write(find("h3", box), id === "site" ? "Grid connection" : id);
      const own = bounds.filter((bound) => bound.circuit === id);
      mirror(find(".bounds", box), own, (bound) => bound.line, copyOf("#bound"), showBound);
    },
  );
}

function showBound(row, { line, unit, limit, drawn, granted }) {
  const free = limit - Math.max(drawn, granted);
  const tone = free < -0.05 ? "bad" : free < (1 - NEARLY_FULL) * limit ? "warn" : "";
  write(find(".line", row), line ?? "All");
  write(
    find(".free", row),
    `${number(Math.abs(free))} ${unit} ${tone === "bad" ? "over" : "free"}`,
    tone,
  );
  write(find(".load", row), `${number(drawn)} of ${number(limit)} ${unit}`);
  find(".meter", row).dataset.tone = tone;
  fill(find(".drawn", row), drawn, limit);
  fill(find(".granted", row), granted, limit);
}

refresh();
