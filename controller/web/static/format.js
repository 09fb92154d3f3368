// The API's times carry the site's offset, so their text is already the site's wall time.

const DAY_S = 86400;
const tenths = new Intl.NumberFormat("en", { maximumFractionDigits: 1, signDisplay: "negative" });
const weekday = new Intl.DateTimeFormat("en", { weekday: "short", timeZone: "UTC" });
const date = new Intl.DateTimeFormat("en-GB", { day: "numeric", month: "short", timeZone: "UTC" });

export const number = (value) => tenths.format(Math.abs(value) >= 100 ? Math.round(value) : value);
export const kw = (value) => `${number(value)} kW`;
export const kwh = (value) => `${number(value)} kWh`;
export const count = (n, one, many = `${one}s`) => `${n} ${n === 1 ? one : many}`;
export const seconds = (time) => Date.parse(time) / 1000;
export const nameOf = (session) => session.vehicle_id ?? session.evse_id;

const day = (time) => new Date(time.slice(0, 10));
export const dayAndTime = (time) => `${weekday.format(day(time))} ${time.slice(11, 16)}`;

/** As little of the date as a reader needs. If `terse`, the coming 24 hours need none. */
export function when(time, now, { terse } = {}) {
  const ahead_s = seconds(time) - seconds(now);
  const isToday = time.slice(0, 10) === now.slice(0, 10);
  if (isToday || (terse && 0 < ahead_s && ahead_s < DAY_S)) return time.slice(11, 16);
  if (Math.abs(ahead_s) < 6 * DAY_S) return dayAndTime(time);
  return `${date.format(day(time))} ${time.slice(11, 16)}`;
}
