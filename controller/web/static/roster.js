// The roster in force, and an upload that shows what it changes before it applies.

import { get, send, urlOf } from "./api.js";
import { find, make, repeat, write } from "./dom.js";
import { count } from "./format.js";
import { ask, showTable, toast } from "./widgets.js";

const FIRST_ROWS = 50;
// In Base64, this is a little under what the daemon takes.
const MAX_MB = 3;

export async function openRoster() {
  write(find("#roster-error"), "");
  try {
    const { replaceable, vehicles } = await get(urlOf("roster"));
    find("#upload").hidden = !replaceable;
    const state = vehicles.length
      ? `It has ${count(vehicles.length, "vehicle")}.`
      : "There is no roster.";
    const how = replaceable
      ? "An upload, as CSV or Excel, shows what it changes before it applies."
      : "To upload one here, set vehicles.roster in the settings.";
    write(find("#roster-note"), `${state} ${how}`);
    showTable(find("#trips"), vehicles, FIRST_ROWS, (each) => [
      each.vehicle_id,
      each.trips.join("\n"),
    ]);
  } catch (error) {
    write(find("#roster-error"), `The roster cannot be shown: ${error.message}.`);
  }
}

async function preview(file) {
  if (file.size > MAX_MB * 1e6) throw new Error(`it is larger than ${MAX_MB} MB`);
  const upload = { name: file.name, data: await base64Of(file) };
  const { changes, unchanged, warnings } = await send("POST", urlOf("roster/preview"), upload);
  const tally = ["removed", "changed", "added"].flatMap((kind) => {
    const { length } = changes.filter((each) => kindOf(each) === kind);
    return length ? [`${length} ${kind}`] : [];
  });
  write(find("#preview-title"), tally.join(", ") || "Nothing changes");
  const same = count(unchanged, "vehicle is", "vehicles are");
  write(find("#preview-note"), `${file.name} replaces the whole roster. ${same} unchanged.`);
  repeat(find("#preview-warnings"), warnings, make("li"), (line, text) =>
    write(line, text, "warn"),
  );
  const without = (trips, others) => trips.filter((trip) => !others.includes(trip)).join("\n");
  showTable(find("#preview table"), changes, FIRST_ROWS, (each) => [
    { text: each.vehicle_id, note: kindOf(each) },
    without(each.before, each.after) || "–",
    without(each.after, each.before) || "–",
  ]);
  if (await ask(find("#preview"), () => send("PUT", urlOf("roster"), upload))) {
    toast("The new roster is in force.");
    await openRoster();
  }
}

const kindOf = ({ before, after }) =>
  !after.length ? "removed" : before.length ? "changed" : "added";

function base64Of(file) {
  return new Promise((resolve, reject) => {
    const reader = new FileReader();
    reader.onload = () => resolve(reader.result.split(",")[1] ?? "");
    reader.onerror = () => reject(new Error("it cannot be read"));
    reader.readAsDataURL(file);
  });
}

find("#upload").onclick = () => find("#roster-file").click();
find("#roster-file").onchange = async ({ target }) => {
  const [file] = target.files;
  // So that the same file can be chosen again once it is mended.
  target.value = "";
  write(find("#roster-error"), "");
  try {
    if (file) await preview(file);
  } catch (error) {
    write(find("#roster-error"), `The file was not used: ${error.message.replace(/\.$/, "")}.`);
  }
};
