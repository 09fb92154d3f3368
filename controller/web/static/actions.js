// What a person can do to a vehicle, a charger or the site. Each is an action for `showActions`.

import { get, send, urlOf } from "./api.js";
import { find, write } from "./dom.js";
import { hoursLater, kw, nameOf } from "./format.js";
import { showSessionPlan } from "./plots.js";
import { ask, toast } from "./widgets.js";

const USUAL_CAP_H = 2;

const sessionUrl = ({ evse_id, session_id }) => urlOf("session", { evse_id, session_id });

async function change(method, url, content, success) {
  try {
    await send(method, url, content);
    toast(success);
  } catch (error) {
    toast(`Not changed: ${error.message}.`, "bad");
  }
}

export function chargeNow(session) {
  const [name, charge_now] = [nameOf(session), !session.charge_now];
  const effect = charge_now ? "charges as fast as the limits allow" : "follows the plan again";
  return {
    text: "Charge now",
    label: `Charge now: ${name}`,
    isOn: session.charge_now,
    run: () => change("PATCH", sessionUrl(session), { charge_now }, `${name} ${effect}.`),
  };
}

export const edit = (session, site) => ({
  text: "Edit",
  label: `Edit ${nameOf(session)}`,
  run: () => openEditor(session, site.timezone),
});

async function openEditor(session, timezone) {
  const form = find("#editor form");
  write(find("#editor-title"), nameOf(session));
  write(find("#editor-note"), `At ${session.evse_id}. ${session.reason}.`);
  form.departure.disabled = !session.departure;
  form.departure.defaultValue = session.departure?.slice(0, 16) ?? "";
  for (const input of form.querySelectorAll("[type=number]")) {
    const value = session[input.name];
    input.defaultValue = value === null ? "" : Number(value.toFixed(1));
  }
  form.reset();
  const { plan } = await get(sessionUrl(session)).catch(() => ({ plan: [] }));
  ask(find("#editor"), async () => {
    // Fields that were left alone are not sent, so that an estimate does not become a statement.
    const edited = [...form.querySelectorAll("input")]
      .filter((each) => each.value && each.value !== each.defaultValue)
      .map((each) => [each.name, each.type === "number" ? each.valueAsNumber : each.value]);
    if (!edited.length) return;
    await send("PATCH", sessionUrl(session), Object.fromEntries(edited));
    toast(`${nameOf(session)} is saved, and a new plan follows.`);
  });
  showSessionPlan(plan, timezone);
}

export const reset = (evse) =>
  operation(evse, "Reset", evse?.charger_id, {
    note: "The whole charger restarts. Its sessions end, and a vehicle may have to be plugged in again.",
    content: {},
  });

export const unlock = (evse) =>
  operation(evse, "Unlock", evse?.evse_id, {
    note: "The charger lets go of the cable. A session on this connector may end.",
    content: { connector: evse?.connector },
  });

/** Only a charger that the settings list can be operated, and only while it can be reached. */
function operation(evse, verb, name, { note, content }) {
  if (!evse?.charger_id || evse.state === "offline") return null;
  const path = `chargers/${encodeURIComponent(evse.charger_id)}/${verb.toLowerCase()}`;
  const run = () => {
    write(find("#operation-title"), `${verb} ${name}?`);
    write(find("#operation-note"), note);
    write(find("#operation .primary"), verb);
    ask(find("#operation"), async () => {
      const { status, detail } = await send("POST", urlOf(path), content);
      if (status !== "accepted") throw new Error(`the charger answered ${detail || status}`);
      toast(`${name} accepted the ${verb.toLowerCase()}.`);
    });
  };
  return { text: verb, label: `${verb} ${evse.evse_id}`, run };
}

export function setCap(site) {
  const form = find("#cap form");
  form.reset();
  form.end.value = hoursLater(site.time, USUAL_CAP_H);
  const load = kw(site.fleet_kw + site.assumed_other_kw);
  write(
    find("#cap-note"),
    `The site draws ${load} now, other load included. The cap starts at once, and holds even if vehicles then leave short.`,
  );
  ask(find("#cap"), async () => {
    const power_kw = form.power_kw.valueAsNumber;
    await send("PUT", urlOf("cap"), { power_kw, end: form.end.value });
    toast(`The site is capped at ${kw(power_kw)}.`);
  });
}

export const lift = (cap) => ({
  text: "Lift",
  label: `Lift the cap of ${kw(cap.power_kw)}`,
  run: () => change("PUT", urlOf("cap"), { ...cap, power_kw: null }, "The cap is lifted."),
});
