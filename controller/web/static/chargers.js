// Every connector, free ones included.

import { reset, unlock } from "./actions.js";
import { copyOf, find, mirror, write } from "./dom.js";
import { kw, when } from "./format.js";
import { showActions, showFirst, showTable, Sieve } from "./widgets.js";

const FIRST_EVSES = 60;
const STATES = {
  free: ["Free", "good"],
  in_use: ["In use"],
  out_of_order: ["Out of order", "bad"],
  offline: ["Offline", "bad"],
};
const FILTERS = {
  all: () => true,
  trouble: (evse) => evse.trouble !== null || STATES[evse.state][1] === "bad",
  free: (evse) => evse.state === "free",
};

const sieve = new Sieve(
  find("#evse-filters"),
  find("#evse-search"),
  FILTERS,
  (evse) => [evse.evse_id, evse.vehicle_id, evse.circuit],
  () => showChargers(site),
);
let site;

export function showChargers(latest, filter) {
  site = latest;
  if (Object.hasOwn(FILTERS, filter)) sieve.chosen = filter;
  const tally = Object.entries(STATES).flatMap(([state, [words]]) => {
    const { length } = site.evses.filter((evse) => evse.state === state);
    return length ? [`${length} ${words.toLowerCase()}`] : [];
  });
  write(find("#chargers-title"), tally.join(", ") || "Chargers");
  const chosen = sieve.sift(site.evses).sort((a, b) => FILTERS.trouble(b) - FILTERS.trouble(a));
  showFirst(find("#evses"), chosen, FIRST_EVSES, (shown) =>
    mirror(find("#evses"), shown, (evse) => evse.evse_id, copyOf("#evse"), showEvse),
  );
  find("#no-evses").hidden = chosen.length > 0;
  find("#strangers").hidden = !site.unknown_chargers.length;
  showTable(find("#strangers table"), site.unknown_chargers, Infinity, ({ id, address, time }) => [
    id,
    address,
    when(time, site.time),
  ]);
}

function showEvse(card, evse) {
  const { vehicle_id, power_kw, circuit } = evse;
  const place = [vehicle_id, power_kw && kw(power_kw), circuit !== "site" && circuit];
  card.dataset.state = evse.state;
  write(find("h3", card), evse.evse_id);
  write(find(".state", card), ...STATES[evse.state]);
  write(find(".place", card), place.filter(Boolean).join(" · "));
  write(
    find(".trouble", card),
    evse.trouble === STATES[evse.state][0] ? "" : (evse.trouble ?? ""),
    "warn",
  );
  showActions(card, [reset(evse), unlock(evse)]);
}
