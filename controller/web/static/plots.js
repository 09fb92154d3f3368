// What the charts show.

import { Chart } from "./chart.js";
import { find, write } from "./dom.js";
import { count, HOUR_S, kw, kwh, number, seconds } from "./format.js";

const CHARGING = {
  key: "past",
  label: "Charging",
  stroke: "accent",
  fill: "past",
  down_to: "other",
  stacked: true,
};
const load = new Chart(
  find("#load-chart"),
  [
    { key: "most", label: "Flexibility", fill: "band", down_to: "least" },
    { key: "least" },
    CHARGING,
    {
      key: "planned",
      label: "Planned",
      stroke: "plan",
      fill: "planned",
      down_to: "other",
      stacked: true,
    },
    { key: "other" },
    { key: "building", label: "Other load", fill: "other" },
    { key: "target", label: "Signal", stroke: "signal", width: 2, dash: [2, 3] },
    { key: "peak", label: "Billing peak", stroke: "warn", dash: [6, 4], unbroken: true },
    { key: "limit", label: "Limit", stroke: "bad" },
  ],
  kw,
);
const energy = new Chart(
  find("#energy-chart"),
  [
    { key: "max_kwh", label: "Possible", fill: "band", down_to: "min_kwh", sloped: true },
    { key: "min_kwh", sloped: true },
    { key: "energy_kwh", label: "Planned", stroke: "plan", width: 2, sloped: true },
  ],
  kwh,
);
const prices = new Chart(
  find("#price-chart"),
  [{ key: "price", label: "Price", stroke: "signal" }],
  (price) => price.toPrecision(3),
);
const session = new Chart(
  find("#session-chart"),
  [{ key: "power_kw", label: "Planned power (kW)", stroke: "plan", fill: "planned" }],
  kw,
);
const history = new Chart(
  find("#history-chart"),
  [
    CHARGING,
    { key: "other" },
    { key: "building", label: "Other load", fill: "other" },
    { key: "unmanaged", label: "Site, if unmanaged", stroke: "warn", width: 1 },
  ],
  kw,
);

export function showPlots(site) {
  const frame = { timezone: site.timezone, now_s: seconds(site.time) };
  const ahead = site.plan?.periods.filter((period) => seconds(period.end) > frame.now_s) ?? [];
  const busy = ahead.slice(0, ahead.findLastIndex((each) => each.max_kw || each.min_kw) + 1);
  showLoad(site, ahead, busy, frame);
  showModel(site.plan, busy);
  if (site.market.in_use) showEnergy(site.plan, busy, frame);
  const priced = ahead.filter((period) => period.price_per_kwh !== null);
  find("#prices").hidden = !priced.length;
  const points = steps(priced, (period) => ({ price: period.price_per_kwh }));
  prices.show(points, { timezone: site.timezone, summary: "The prices that the plan rests on" });
}

export function showSessionPlan(plan, timezone) {
  session.show(
    steps(plan, (step) => step),
    { timezone, summary: "The vehicle's planned power" },
  );
}

export function showPastLoad(periods, timezone) {
  const points = steps(periods, ({ fleet_kw, other_kw, unmanaged_fleet_kw }) => ({
    past: other_kw + fleet_kw,
    other: other_kw ?? 0,
    building: other_kw || null,
    unmanaged: other_kw + unmanaged_fleet_kw,
  }));
  const summary = `Site load: at most ${highest(points, "past")}, and ${highest(points, "unmanaged")} if unmanaged`;
  history.show(points, { timezone, summary });
}

const highest = (points, key) =>
  kw(points.reduce((most, point) => Math.max(most, point[key] ?? 0), 0));

/** Points at both ends of each period, with a break wherever periods are missing. */
function steps(periods, valuesOf) {
  return periods.flatMap((period, index) => {
    const [start_s, end_s, values] = [seconds(period.start), seconds(period.end), valuesOf(period)];
    const points = [
      { ...values, time_s: start_s },
      { ...values, time_s: end_s - 0.002 },
    ];
    const next = periods[index + 1];
    return next && seconds(next.start) > end_s ? [...points, { time_s: end_s - 0.001 }] : points;
  });
}

function showLoad(site, ahead, busy, frame) {
  const { now_s } = frame;
  const until_s = Math.max(seconds(busy.at(-1)?.end ?? site.time) + HOUR_S, now_s + 8 * HOUR_S);
  // One unmetered interval, as after a restart, would look like a power cut.
  const past = site.past
    .map((each, at) => ({
      ...each,
      other_kw: each.other_kw ?? site.past[at - 1]?.other_kw ?? null,
    }))
    .filter((period) => seconds(period.start) >= now_s - 12 * HOUR_S);
  const latest = past.at(-1)?.end;
  const isRecent = latest && now_s - seconds(latest) <= HOUR_S;
  const start = isRecent ? latest : new Date((now_s - 60) * 1000).toISOString();
  // The interval under way has no mean yet, so the present power stands in.
  if (seconds(start) < now_s) past.push({ ...site, start, end: site.time });
  const future = ahead.filter((period) => seconds(period.start) < until_s);
  if (future.length) future[0] = { ...future[0], start: site.time, target_kw: site.target_kw };

  const common = (period, limit_kw) => ({
    other: period.other_kw ?? 0,
    building: period.other_kw || null,
    target: period.target_kw == null ? null : period.other_kw + period.target_kw,
    peak: site.peak_kw || null,
    limit: limit_kw,
  });
  const band = ({ other_kw, min_kw, max_kw, limit_kw }) => ({
    least: Math.min(other_kw + min_kw, limit_kw ?? Infinity),
    most: Math.min(other_kw + max_kw, limit_kw ?? Infinity),
  });
  const points = [
    ...steps(past, (period) => ({
      ...common(period, period.limit_kw ?? site.site_limit_kw),
      past: period.other_kw + period.fleet_kw,
    })),
    ...steps(future, (period) => ({
      ...common(period, period.limit_kw),
      planned: period.other_kw + period.fleet_kw,
      ...(site.market.in_use && band(period)),
    })),
  ];
  const summary = `Site load: at most ${highest(points, "past")} lately, and ${highest(points, "planned")} planned`;
  load.show(points, { ...frame, summary });
}

function showEnergy(plan, busy, { timezone }) {
  if (!busy.length) return energy.show([], {});
  const points = [
    { time_s: seconds(plan.periods[0].start), min_kwh: 0, max_kwh: 0, energy_kwh: 0 },
    ...busy.map((period) => ({ ...period, time_s: seconds(period.end) })),
  ];
  energy.show(points, { timezone, summary: "The energy that the fleet could take, and the plan" });
}

function showModel(plan, busy) {
  if (!busy.length) return write(find("#model"), "No charging is planned.");
  const batteries = count(plan.batteries, "model battery", "model batteries");
  const gap = number(Math.ceil(plan.gap_bound_percent * 10) / 10);
  const verdict = plan.gap_bound_percent
    ? `is within ${gap}% of the best plan`
    : "no plan is better";
  write(
    find("#model"),
    `The plan delivers ${kwh(busy.at(-1).energy_kwh)}. It rests on ${batteries}, and ${verdict}.`,
  );
}
