// Fetches the site again and again, and shows it in the view that the address names.

import { get, urlOf } from "./api.js";
import { showChargers } from "./chargers.js";
import { find, make, repeat, write } from "./dom.js";
import { dayAndTime } from "./format.js";
import { openHistory } from "./history.js";
import { showNow } from "./now.js";
import { showPower } from "./power.js";
import { openRoster } from "./roster.js";

const SHORTEST_PAUSE_MS = 1000;
const LONGEST_PAUSE_MS = 10000;
// A view is shown at every refresh, or fetches its own figures when it is opened.
const VIEWS = {
  now: { show: showNow },
  chargers: { show: showChargers },
  power: { show: showPower },
  roster: { open: openRoster },
  history: { open: openHistory },
};

let site;
let view;
let timer;
let turn = 0;

async function refresh() {
  const [ownTurn, started_ms] = [++turn, performance.now()];
  clearTimeout(timer);
  try {
    if (!document.hidden) {
      const latest = await get(urlOf("site"));
      if (ownTurn === turn) show(latest);
    }
  } catch (error) {
    if (ownTurn === turn) showLost(error);
  }
  if (ownTurn !== turn) return;
  // A large or busy site is asked less often, which leaves the daemon its time for control.
  const pause_ms = Math.max(10 * (performance.now() - started_ms), SHORTEST_PAUSE_MS);
  timer = setTimeout(refresh, Math.min(pause_ms, LONGEST_PAUSE_MS));
}

function show(latest) {
  site = latest;
  document.body.classList.remove("stale");
  document.body.dataset.changes = site.changes;
  document.title = `${site.id} · flexdepot`;
  find("#read-only").hidden = site.changes !== "closed";
  write(find("#site"), site.id);
  write(find("#clock"), dayAndTime(site.time));
  write(find("#zone"), site.timezone);
  write(find("#link"), ...(site.problems.length ? ["Not ready", "bad"] : ["Live", "good"]));
  showAlarms(site.problems.map((problem) => `The daemon is not ready: ${problem}.`));
  if (view) view.show?.(site);
  else route();
}

function showLost(error) {
  write(find("#link"), "No contact", "bad");
  showAlarms([`These figures are not live: ${error.message}. Trying again.`]);
  document.body.classList.add("stale");
}

function showAlarms(texts) {
  repeat(find("#alarms"), texts, make("p", "notice"), (line, text) => write(line, text, "bad"));
}

/** An address such as `#history/week/2026-03-23` names a view, and then what it is to show. */
function route() {
  if (!site) return;
  const [wanted, ...details] = location.hash.slice(1).split("/");
  const name = Object.hasOwn(VIEWS, wanted) ? wanted : "now";
  for (const each of Object.keys(VIEWS)) {
    find(`#${each}-view`).hidden = each !== name;
    find(`nav [href="#${each}"]`).ariaCurrent = each === name ? "page" : null;
  }
  if (view && view !== VIEWS[name]) scrollTo(0, 0);
  view = VIEWS[name];
  (view.show ?? view.open)(site, ...details);
}

addEventListener("hashchange", route);
addEventListener("sitechange", refresh);
document.addEventListener("visibilitychange", refresh);
refresh();
