// All vehicles by departure: those that are here, those that are due, and those that are overdue.

import { chargeNow, edit } from "./actions.js";
import { copyOf, fill, find, mirror, write } from "./dom.js";
import { kw, kwh, nameOf, number, percent, seconds, when } from "./format.js";
import { Timeline } from "./timeline.js";
import { showActions, showFirst, Sieve } from "./widgets.js";

const FIRST_ROWS = 40;
const GUESSED = new Set(["history", "default"]);
const CALM = new Set(["ready", "on_time"]);

const sieve = new Sieve(
  find("#filters"),
  find("#search"),
  {
    all: () => true,
    attention: (each) => !CALM.has(each.outlook) || (each.isOpen && each.trouble),
    charging: (each) => each.standing === "charging",
    ready: (each) => each.standing === "ready",
  },
  (each) => [each.vehicle_id, each.evse_id, each.isOpen ? each.session_id : null],
  () => showVehicles(site),
);
const names = new Intl.Collator("en", { numeric: true });
let site;

/** A stationary battery has no departure, and comes last. */
export const byDeparture = (a, b) =>
  (seconds(a.departure) || Infinity) - (seconds(b.departure) || Infinity) ||
  names.compare(nameOf(a), nameOf(b));

export function showVehicles(latest) {
  site = latest;
  const all = rowsOf(site);
  const chosen = sieve.sift(all);
  const keyOf = (each) => `${each.evse_id}/${each.session_id ?? each.vehicle_id}`;
  showFirst(find("#vehicles table"), chosen, FIRST_ROWS, (shown) => {
    const timeline = new Timeline(shown, site);
    timeline.showHours(find("#hours"));
    mirror(find("#vehicles tbody"), shown, keyOf, copyOf("#vehicle-row"), (row, vehicle) => {
      showRow(row, vehicle);
      timeline.show(find(".timeline", row), vehicle);
    });
  });
  find("#key").hidden = !chosen.length;
  find("#no-vehicles").hidden = chosen.length > 0;
  write(find("#no-vehicles"), all.length ? "No vehicle matches." : "No vehicle is here or due.");
}

/** An overdue vehicle is told by its absence alone, since it may have no session. */
function rowsOf({ sessions, expected, absent }) {
  const open = sessions.map((session) => ({ ...session, isOpen: true }));
  const overdue = absent.map((each) => ({ ...each, arrival: each.due, standing: "absent" }));
  const others = [...open, ...expected].filter((each) => each.standing !== "absent");
  return [...others, ...overdue].sort(byDeparture);
}

const about = (source) => (GUESSED.has(source) ? "about " : "");

function showRow(row, vehicle) {
  const part = (name) => find(`.${name}`, row);
  const { isOpen, departure, trouble } = vehicle;
  const place = [
    isOpen && (vehicle.vehicle_id ? vehicle.evse_id : vehicle.session_id),
    vehicle.priority && `priority ${vehicle.priority}`,
  ];
  row.dataset.standing = vehicle.standing;
  write(part("name"), nameOf(vehicle));
  write(part("place"), place.filter(Boolean).join(" · "));
  const leaves = departure && when(departure, site.time, { terse: true });
  write(part("departure"), leaves ? about(vehicle.departure_from) + leaves : "never");
  write(part("outlook"), ...outlookOf(vehicle));
  showCharge(row, vehicle);
  write(part("state"), stateOf(vehicle));
  write(
    part("reason"),
    vehicle.charge_now ? `Charge now is on. ${vehicle.reason}` : (vehicle.reason ?? ""),
  );
  write(part("trouble"), isOpen && trouble ? `Charger · ${trouble}` : "", "warn");
  const canHurry = vehicle.charge_now || vehicle.outlook !== "ready";
  showActions(row, isOpen ? [canHurry && chargeNow(vehicle), edit(vehicle, site)] : []);
}

function showCharge(row, vehicle) {
  const { soc_percent, target_soc_percent, delivered_kwh, energy_kwh } = vehicle;
  const [amount, level, target] = [".amount", ".level", ".target"].map((each) => find(each, row));
  const hasCharge = soc_percent != null && vehicle.state !== "booked";
  find(".meter", row).hidden = vehicle.standing === "absent";
  target.hidden = !hasCharge || target_soc_percent === null;
  if (hasCharge) {
    const isBelow = Math.round(soc_percent) < Math.round(target_soc_percent);
    write(amount, percent(soc_percent) + (isBelow ? ` → ${percent(target_soc_percent)}` : ""));
    fill(level, soc_percent, 100);
    fill(target, target_soc_percent, 100);
  } else if (vehicle.standing === "absent") {
    write(amount, "");
  } else {
    const need = vehicle.departure
      ? `of ${about(vehicle.energy_from)}${kwh(energy_kwh)}`
      : "kWh net";
    write(amount, `${number(delivered_kwh)} ${need}`);
    fill(level, delivered_kwh, energy_kwh);
  }
}

function stateOf({ state = "booked", standing, power_kw, arrival }) {
  return {
    charging: () => `Charging at ${kw(power_kw)}`,
    discharging: () => `Feeding back ${kw(-power_kw)}`,
    waiting: () => (standing === "at_risk" ? "Not charging" : "Waiting"),
    complete: () => "Done",
    booked: () => `${standing === "absent" ? "Was due" : "Due"} ${when(arrival, site.time)}`,
  }[state]();
}

function outlookOf({ standing, outlook, short_kwh, ready }) {
  if (standing === "stationary") return [""];
  if (standing === "absent") return ["Not plugged in", "bad"];
  return {
    at_risk: [`${kwh(Math.max(short_kwh, 0.1))} short`, "bad"],
    unknown: ["Uncertain"],
    on_time: [ready ? `Ready about ${when(ready, site.time, { terse: true })}` : "On time", "good"],
    ready: ["Ready", "good"],
  }[outlook];
}
