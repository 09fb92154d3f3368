// Can they all go out? The summary, what needs a person, and what is switched on.

import { chargeNow, edit, reset } from "./actions.js";
import { copyOf, find, make, mirror, repeat, write } from "./dom.js";
import { count, kw, kwh, nameOf, percent, seconds, when } from "./format.js";
import { limitNotices } from "./power.js";
import { byDeparture, showVehicles } from "./vehicles.js";
import { showActions, showFirst, showNotices } from "./widgets.js";

const FIRST_PROBLEMS = 6;
const NAMED = 5;
const STANDINGS = ["ready", "charging", "waiting", "unknown", "at_risk", "absent"];
const FREE_CHARGERS = {
  text: "Free chargers",
  isReading: true,
  run: () => (location.hash = "chargers/free"),
};

export function showNow(site) {
  showSummary(site);
  const [vehicles, equipment] = problemsOf(site);
  find("#problems").hidden = !vehicles.length && !equipment.length;
  showProblems(find("#vehicle-problems"), vehicles);
  showProblems(find("#equipment-problems"), equipment);
  showNotices(find("#notices"), noticesOf(site));
  showVehicles(site);
}

function showSummary(site) {
  const { counts, time } = site;
  // In parts, so that a line never breaks between a number and its word.
  repeat(find("#summary"), site.summary.split(/(?<=, )/), make("span"), (part, text) =>
    write(part, text),
  );
  const shares = STANDINGS.filter((standing) => counts[standing]);
  repeat(find("#standings"), shares, make("i"), (share, standing) => {
    share.dataset.standing = standing;
    share.style.flexGrow = counts[standing];
  });
  write(find("#verdict"), ...(shares.length ? verdictOf(site) : [""]));
  const isAhead = (each) => each.state !== "booked" && seconds(each.departure) > seconds(time);
  const [next] = site.sessions.filter(isAhead).sort(byDeparture);
  const facts = [
    next && `Next out: ${nameOf(next)}, ${when(next.departure, time, { terse: true })}.`,
    counts.due && `${counts.due} due later.`,
  ];
  write(find("#next-out"), facts.filter(Boolean).join(" "));
  const limit = site.limit_kw === null ? "" : ` of ${kw(site.limit_kw)}`;
  const who = site.other_kw === null ? "Charging" : "The site";
  write(find("#glance"), `${who} draws ${kw(site.fleet_kw + site.other_kw)}${limit}`);
}

function verdictOf({ counts: { at_risk = 0, absent = 0, unknown = 0 }, sessions, expected }) {
  if (at_risk + absent) return [`${count(at_risk + absent, "needs", "need")} a person.`, "bad"];
  const { length } = [...sessions, ...expected].filter((each) => each.outlook === "at_risk");
  if (length) return [`${length} still to plug in may leave short.`, "warn"];
  if (unknown) return ["None is known to be at risk.", "warn"];
  return ["All can go out on time.", "good"];
}

/** The vehicles' problems by departure, and then the site's before those of single chargers. */
function problemsOf(site) {
  const evses = new Map(site.evses.map((evse) => [evse.evse_id, evse]));
  const keyOf = (evse_id, name) => `${evse_id}/${name}`;
  const sessions = new Map(
    site.sessions
      .filter((each) => each.outlook === "at_risk")
      .map((each) => [keyOf(each.evse_id, nameOf(each)), each]),
  );
  const absences = new Map(site.absent.map((each) => [each.vehicle_id, each]));
  const [vehicles, equipment, told] = [[], [], new Set()];
  for (const concern of site.concerns) {
    const { kind, subject, evse_id } = concern;
    const session = kind === "at_risk" && sessions.get(keyOf(evse_id, subject));
    if (session) {
      vehicles.push({ ...concern, ...riskOf(session, evses.get(evse_id), site) });
      if (session.trouble) told.add(keyOf("charger", evse_id));
    } else if (kind === "absent") {
      const { due, departure } = absences.get(subject);
      const detail = `Expected since ${when(due, site.time)}.`;
      vehicles.push({ ...concern, departure, detail, actions: [FREE_CHARGERS] });
    } else {
      equipment.push({ ...concern, actions: [kind === "charger" && reset(evses.get(evse_id))] });
    }
  }
  return [
    vehicles.sort(byDeparture),
    equipment
      .filter((each) => !told.has(keyOf(each.kind, each.evse_id)))
      .sort((a, b) => Boolean(a.evse_id) - Boolean(b.evse_id)),
  ];
}

function riskOf(session, evse, site) {
  const { departure, short_kwh, soc_percent, trouble, cause } = session;
  const detail = [
    `Leaves ${when(departure, site.time, { terse: true })}`,
    soc_percent !== null && `now at ${percent(soc_percent)}`,
    `${kwh(Math.max(short_kwh, 0.1))} short`,
  ];
  const remedies = {
    limit: [chargeNow(session)],
    charger_fault: [FREE_CHARGERS, reset(evse)],
    charger_offline: [FREE_CHARGERS],
    takes_nothing: [reset(evse)],
  };
  const actions = [...(remedies[cause] ?? []), edit(session, site)];
  return { departure, detail: detail.filter(Boolean).join(" · "), trouble, actions };
}

function showProblems(list, problems) {
  const keyOf = ({ kind, subject }) => `${kind}/${subject}`;
  showFirst(list, problems, FIRST_PROBLEMS, (shown) =>
    mirror(list, shown, keyOf, copyOf("#problem"), (card, problem) => {
      write(find("h3", card), problem.text.replace(/\.$/, ""));
      write(find(".detail", card), problem.detail ?? "");
      write(find(".trouble", card), problem.trouble ? `Charger · ${problem.trouble}` : "", "warn");
      write(find(".advice", card), problem.advice ?? "");
      showActions(card, problem.actions);
    }),
  );
}

function noticesOf(site) {
  const notices = limitNotices(site);
  const hurried = site.sessions.filter((session) => session.charge_now);
  if (hurried.length) {
    const rest = hurried.length > NAMED ? ` and ${hurried.length - NAMED} more` : "";
    const names = hurried.slice(0, NAMED).map(nameOf).join(", ") + rest;
    notices.push({ text: `Charge now is on for ${names}, which may raise the bill.` });
  }
  if (site.safe_allocation) {
    const text = "There is no plan. Vehicles charge at a safe, even pace until there is one.";
    notices.push({ text, tone: "warn" });
  }
  if (site.market.commitment.state === "short") {
    const missed = kwh(site.market.commitment.short_kwh);
    notices.push({ text: `The commitment to the buyer will be missed by ${missed}.`, tone: "bad" });
  }
  return notices;
}
