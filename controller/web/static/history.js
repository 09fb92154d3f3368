// What happened in a night, a week or a billing period, and what it cost and saved.

import { get, urlOf } from "./api.js";
import { find, make, repeat, write } from "./dom.js";
import {
  count,
  dayAndDate,
  hoursLater,
  kw,
  kwh,
  money,
  nameOf,
  number,
  seconds,
} from "./format.js";
import { showPastLoad } from "./plots.js";
import { showTable, showTiles } from "./widgets.js";

const FIRST_ROWS = 8;
const OUTCOMES = { ready: ["Ready", "good"], short: ["Short", "bad"], unknown: ["Need unknown"] };

let turn = 0;

const go = (...details) => (location.hash = ["history", ...details].filter(Boolean).join("/"));
const moment = (time) => `${dayAndDate(time)} ${time.slice(11, 16)}`;

export async function openHistory(site, kind = "night", day) {
  const [ownTurn, box] = [++turn, find("#past")];
  for (const button of find("#kinds").children) {
    button.ariaPressed = button.value === kind;
    button.onclick = () => go(button.value, day);
  }
  find("#day").onchange = ({ target }) => target.validity.valid && go(kind, target.value);
  box.ariaBusy = true;
  const past = await get(urlOf("history", { kind, ...(day && { day }) })).catch((error) => ({
    error,
  }));
  if (ownTurn !== turn) return;
  write(
    find("#history-error"),
    past.error ? `History cannot be shown: ${past.error.message}.` : "",
  );
  box.hidden = Boolean(past.error);
  if (!past.error) show(past, site);
  box.ariaBusy = false;
}

function show(past, site) {
  const { kind, start, end } = past;
  const [day, isOpen] = [start.slice(0, 10), seconds(end) > seconds(site.time)];
  const last = hoursLater(end, -1);
  const title = `${dayAndDate(start)} to ${dayAndDate(last)} ${last.slice(0, 4)}`;
  write(find("#span-title"), isOpen ? `${title}, so far` : title);
  if (document.activeElement !== find("#day")) find("#day").value = day;
  find("#earlier").onclick = () => go(kind, past.previous_day);
  find("#later").onclick = () => go(kind, past.next_day);
  find("#later").disabled = isOpen;
  showTiles(find("#history-tiles"), tilesOf(past));
  showDepartures(past);
  showCosts(past);
  find("#past-load").hidden = !past.periods.length;
  showPastLoad(past.periods, site.timezone);
  write(find("#method"), past.method);
  repeat(find("#history-notes"), past.notes, make("li"), (line, note) => write(line, note));
  for (const link of find("#exports").children) {
    link.href = urlOf(`history/${link.dataset.table}.csv`, { kind, day });
  }
}

function tilesOf({
  outcomes: { ready, short, unknown },
  charged_kwh,
  periods,
  bill,
  saving,
  currency,
}) {
  const all = ready + short + unknown;
  const others = [short && `${short} short`, unknown && `${unknown} with an unknown need`];
  const split = ({ energy, demand, total }) => {
    if (total === null) return periods.length ? "No price is known" : "Nothing was recorded";
    if (demand === null) return "Energy only";
    return `Energy ${money(energy, "")}, demand ${money(demand, "")}`;
  };
  const peak = (key) =>
    periods.reduce((most, each) => Math.max(most, each[key] + each.other_kw), 0);
  return [
    {
      title: "Left ready",
      figure: all ? `${ready} of ${all}` : "None",
      note: others.filter(Boolean).join(" · ") || (all ? "None left short" : "No vehicle left"),
      tone: short ? "bad" : ready ? "good" : "",
    },
    {
      title: "Saved by planning",
      figure: money(saving.total, currency),
      note: split(saving),
      tone: saving.total > 0 ? "good" : "",
    },
    { title: "The site's bill", figure: money(bill.total, currency), note: split(bill) },
    {
      title: "Charged",
      figure: kwh(charged_kwh),
      note: `Site peak ${kw(peak("fleet_kw"))}, unmanaged ${number(peak("unmanaged_fleet_kw"))}`,
    },
  ];
}

function showDepartures({ departures, outcomes: { ready, short, unknown } }) {
  showTable(find("#departures table"), departures, FIRST_ROWS, (each) => {
    const [word, tone] = OUTCOMES[each.outcome];
    const need =
      each.outcome === "short" && each.needed_kwh ? ` of ${number(each.needed_kwh)}` : "";
    return [
      { text: nameOf(each) ?? "Unnamed", note: each.vehicle_id && each.evse_id },
      { text: each.departure.slice(11, 16), note: dayAndDate(each.departure) },
      {
        text: `${word}, with ${number(each.energy_kwh)}${need} kWh`,
        note: each.cause?.replace(/^./, (first) => first.toUpperCase()),
        tone,
      },
    ];
  });
  const all = ready + short + unknown;
  const cut = all > departures.length ? `The export has all ${count(all, "departure")}.` : "";
  write(find("#departures-note"), all ? cut : "No vehicle left.");
}

function showCosts({ vehicles, peaks, currency }) {
  find("#totals").hidden = !vehicles.length;
  showTable(find("#totals table"), vehicles, FIRST_ROWS, (each) => [
    nameOf(each) ?? "Unnamed",
    { text: String(each.departures), note: each.short ? `${each.short} short` : "" },
    kwh(each.energy_kwh),
    money(each.cost, currency),
  ]);
  find("#peaks").hidden = !peaks.length;
  showTable(find("#peaks table"), peaks, Infinity, (each) => [
    { text: each.charge, note: each.per_kw ? `${money(each.per_kw, currency)} a kW` : "" },
    { text: kw(each.billed_kw), note: each.set_at.map(moment).join("\n") },
    each.per_kw ? money(each.cost, currency) : "None",
  ]);
}
