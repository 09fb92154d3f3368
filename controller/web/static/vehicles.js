// The list of vehicles, and the changes that can be made to them.

import { changeSession, getSession } from "./api.js";
import { copyOf, fill, find, mirror, write } from "./dom.js";
import { kw, kwh, nameOf, number, when } from "./format.js";
import { showSessionPlan } from "./plots.js";

const FIRST_ROWS = 30;
const TOAST_MS = 6000;
const FILTERS = {
  all: () => true,
  attention: (session) => session.outlook === "at_risk" || session.trouble !== null,
  charging: (session) => session.state === "charging",
  waiting: (session) => session.state === "waiting",
};
const GUESSED = new Set(["history", "default"]);

const editor = find("#editor");
const form = find("form", editor);
const filterButtons = [...find("#filters").children];
let site;
let filter = "all";
let showsAll = false;
let toastTimer;

export function showVehicles(latest = site) {
  site = latest;
  const wanted = find("#search").value.trim().toLowerCase();
  const found = site.sessions.filter((each) =>
    [each.vehicle_id, each.evse_id, each.session_id].some((id) =>
      id?.toLowerCase().includes(wanted),
    ),
  );
  for (const button of filterButtons) {
    button.ariaPressed = button.value === filter;
    write(find("span", button), String(found.filter(FILTERS[button.value]).length));
  }
  const chosen = found.filter(FILTERS[filter]);
  const shown = showsAll ? chosen : chosen.slice(0, FIRST_ROWS);
  const keyOf = (session) => `${session.evse_id}/${session.session_id}`;
  mirror(find("#vehicles tbody"), shown, keyOf, copyOf("#vehicle-row"), showRow);
  find("#vehicles table").hidden = !shown.length;
  find("#no-vehicles").hidden = shown.length > 0;
  write(
    find("#no-vehicles"),
    site.sessions.length ? "No vehicle matches." : "No vehicle is plugged in.",
  );
  find("#more").hidden = chosen.length <= FIRST_ROWS;
  write(find("#more"), showsAll ? `Show the first ${FIRST_ROWS}` : `Show all ${chosen.length}`);
}

function showRow(row, session) {
  const part = (name) => find(`.${name}`, row);
  const about = (source) => (GUESSED.has(source) ? "about " : "");
  const place = [
    session.vehicle_id ? session.evse_id : session.session_id,
    session.priority && `priority ${session.priority}`,
  ];
  row.dataset.state = session.state;
  row.dataset.outlook = session.outlook;
  write(part("name"), nameOf(session));
  write(part("place"), place.filter(Boolean).join(" · "));
  write(part("state"), stateOf(session));
  write(part("reason"), session.reason);
  write(part("trouble"), session.trouble ? `Charger: ${session.trouble}` : "", "warn");
  const need = about(session.energy_from) + kwh(session.energy_kwh);
  write(
    part("amount"),
    session.departure
      ? `${number(session.delivered_kwh)} of ${need}`
      : `${kwh(session.delivered_kwh)} net`,
  );
  fill(find(".meter i", row), session.delivered_kwh, session.energy_kwh);
  const leaves =
    session.departure && about(session.departure_from) + when(session.departure, site.time);
  write(part("departure"), leaves ?? "never");
  write(part("outlook"), ...outlookOf(session));
  part("actions").hidden = site.changes === "closed";
  part("hurry").ariaPressed = session.charge_now;
  part("hurry").ariaLabel = `Charge now: ${nameOf(session)}`;
  part("edit").ariaLabel = `Edit ${nameOf(session)}`;
}

function stateOf({ state, power_kw, arrival }) {
  return {
    charging: `Charging at ${kw(power_kw)}`,
    discharging: `Feeding back ${kw(-power_kw)}`,
    waiting: "Waiting",
    complete: "Done",
    booked: `Due ${when(arrival, site.time)}`,
  }[state];
}

function outlookOf({ outlook, short_kwh, ready, departure }) {
  if (!departure) return [""];
  return {
    at_risk: [`${kwh(Math.max(short_kwh, 0.1))} short`, "bad"],
    unknown: ["Uncertain"],
    on_time: [ready ? `Ready about ${when(ready, site.time, { terse: true })}` : "On time", "good"],
    ready: ["Ready", "good"],
  }[outlook];
}

function toast(text, tone) {
  write(find("#toast"), text, tone);
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => write(find("#toast"), ""), TOAST_MS);
}

async function hurry(session) {
  const charge_now = !session.charge_now;
  try {
    await changeSession(session, { charge_now });
    session.charge_now = charge_now;
    showVehicles();
    toast(
      `${nameOf(session)} ${charge_now ? "charges as fast as the limits allow" : "follows the plan again"}.`,
    );
  } catch (error) {
    toast(`Not changed: ${error.message}.`, "bad");
  }
}

async function edit(session) {
  editor.session = session;
  write(find("#editor-title"), nameOf(session));
  write(find("#editor-note"), `At ${session.evse_id}. ${session.reason}.`);
  write(find(".error", editor), "");
  form.departure.disabled = !session.departure;
  form.departure.defaultValue = session.departure?.slice(0, 16) ?? "";
  form.energy_kwh.defaultValue = Number(session.energy_kwh.toFixed(1));
  form.priority.defaultValue = session.priority;
  form.reset();
  const { plan } = await getSession(session).catch(() => ({ plan: [] }));
  editor.showModal();
  showSessionPlan(plan, site.timezone);
}

/** Fields that were left alone are not sent, so that an estimate does not become a statement. */
async function save(event) {
  event.preventDefault();
  const edited = [...form.querySelectorAll("input")].filter(
    (each) => each.value !== each.defaultValue,
  );
  const valueOf = (input) => (input.type === "number" ? input.valueAsNumber : input.value);
  try {
    if (edited.length) {
      await changeSession(
        editor.session,
        Object.fromEntries(edited.map((each) => [each.name, valueOf(each)])),
      );
      toast(`${nameOf(editor.session)} is saved, and a new plan follows.`);
    }
    editor.close();
  } catch (error) {
    write(find(".error", editor), `Not saved: ${error.message}.`);
  }
}

form.onsubmit = save;
find(".cancel", editor).onclick = () => editor.close();
find("#search").oninput = () => showVehicles();
find("#more").onclick = () => {
  showsAll = !showsAll;
  showVehicles();
};
for (const button of filterButtons) {
  button.onclick = () => {
    filter = button.value;
    showVehicles();
  };
}
find("#vehicles tbody").onclick = ({ target }) => {
  if (target.matches(".hurry")) hurry(target.closest("tr").item);
  if (target.matches(".edit")) edit(target.closest("tr").item);
};
