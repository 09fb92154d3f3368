// The site's power: its load, its limits, and the market where it is used.

import { lift, setCap } from "./actions.js";
import { copyOf, fill, find, mirror, write } from "./dom.js";
import { count, kw, kwh, number, when } from "./format.js";
import { showPlots } from "./plots.js";
import { showNotices, showTiles } from "./widgets.js";

const NEARLY_FULL = 0.9;
const OVER = 0.05;

export function showPower(site) {
  showTiles(find("#power-tiles"), tilesOf(site));
  find("#set-cap").onclick = () => setCap(site);
  showNotices(find("#caps"), limitNotices(site));
  showCircuits(site.circuits);
  showMarket(site.market);
  showPlots(site);
}

/** Each cap, and any lower limit, which can only be the utility's. */
export function limitNotices(site) {
  const notices = site.caps.map((cap) => {
    const from = cap.start ? ` from ${when(cap.start, site.time)}` : "";
    const until = cap.end ? when(cap.end, site.time) : "the cap is lifted";
    const text = `The site is capped at ${kw(cap.power_kw)}${from} until ${until}.`;
    return { text, tone: "warn", action: lift(cap) };
  });
  const known_kw = [site.site_limit_kw, ...site.caps.map((cap) => cap.power_kw)];
  if (
    site.limit_kw !== null &&
    !known_kw.some((each) => each !== null && Math.abs(each - site.limit_kw) < OVER)
  ) {
    notices.push({ text: `The utility holds the site to ${kw(site.limit_kw)}.`, tone: "warn" });
  }
  if (site.other_kw === null && site.assumed_other_kw > 0) {
    const text = `Without a grid reading, ${kw(site.assumed_other_kw)} is kept for other load.`;
    notices.push({ text, tone: "warn" });
  }
  return notices;
}

const headroomOf = ({ headroom_kw }, suffix = "") =>
  headroom_kw < -OVER
    ? [`${kw(-headroom_kw)} over`, "bad"]
    : [kw(Math.max(headroom_kw, 0)) + suffix];

function tilesOf(site) {
  const load_kw = site.fleet_kw + site.other_kw;
  const present = site.sessions.filter((session) => session.state !== "booked");
  const charging = present.filter((session) => session.state === "charging");
  const signal = site.target_kw === null ? "" : ` · signal ${kw(site.target_kw)}`;
  const isCautious = site.assumed_other_kw > site.other_kw + OVER;
  const counted = isCautious ? `, counted as ${kw(site.assumed_other_kw)} to be safe` : "";
  const grid = site.circuits.find((bound) => bound.circuit === "site");
  const [headroom, tone] = grid ? headroomOf(grid) : ["No limit"];
  return [
    {
      title: "Site load",
      figure: kw(load_kw),
      note:
        site.other_kw === null ? "No grid reading" : `Other load ${kw(site.other_kw)}${counted}`,
    },
    {
      title: "Charging",
      figure: kw(site.fleet_kw),
      note: `${charging.length} of ${count(present.length, "vehicle")}${signal}`,
    },
    {
      title: "Headroom",
      figure: headroom,
      note: site.limit_kw === null ? "No limit in kW" : `Limit ${kw(site.limit_kw)}`,
      tone,
    },
    { title: "Billing peak", figure: kw(site.peak_kw), note: "This period so far" },
  ];
}

function showMarket({ in_use, has_offer, commitment, regulation, regulation_score }) {
  find("#market").hidden = !in_use;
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
      write(find(".free", box), ...headroomOf(own[0], " free"));
      mirror(find(".bounds", box), own, (bound) => bound.line, copyOf("#bound"), showBound);
    },
  );
}

function showBound(row, { line, unit, limit, drawn, granted }) {
  const used = Math.max(drawn, granted);
  const tone = used > limit + OVER ? "bad" : used > NEARLY_FULL * limit ? "warn" : "";
  write(find(".line", row), line ?? "All");
  write(find(".load", row), `${number(drawn)} of ${number(limit)} ${unit}`);
  find(".meter", row).dataset.tone = tone;
  fill(find(".drawn", row), drawn, limit);
  fill(find(".granted", row), granted, limit);
}
