// The API's times carry the site's offset, so their text is already the site's wall time.

export const HOUR_S = 3600;
const DAY_S = 24 * HOUR_S;
const tenths = new Intl.NumberFormat("en", { maximumFractionDigits: 1, signDisplay: "negative" });
const weekday = new Intl.DateTimeFormat("en", { weekday: "short", timeZone: "UTC" });
const date = new Intl.DateTimeFormat("en-GB", { day: "numeric", month: "short", timeZone: "UTC" });

export const number = (value) => tenths.format(Math.abs(value) >= 100 ? Math.round(value) : value);
export const kw = (value) => `${number(value)} kW`;
export const kwh = (value) => `${number(value)} kWh`;
export const percent = (value) => `${Math.round(value)}%`;
export const count = (n, one, many = `${one}s`) => `${n} ${n === 1 ? one : many}`;
export const seconds = (time) => Date.parse(time) / 1000;
export const nameOf = (session) => session.vehicle_id ?? session.evse_id;

const day = (time) => new Date(time.slice(0, 10));
export const dayAndDate = (time) => `${weekday.format(day(time))} ${date.format(day(time))}`;
export const dayAndTime = (time) => `${weekday.format(day(time))} ${time.slice(11, 16)}`;

/** As little of the date as a reader needs. If `terse`, the coming 24 hours need none. */
export function when(time, now, { terse } = {}) {
  const ahead_s = seconds(time) - seconds(now);
  const isToday = time.slice(0, 10) === now.slice(0, 10);
  if (isToday || (terse && 0 < ahead_s && ahead_s < DAY_S)) return time.slice(11, 16);
  if (Math.abs(ahead_s) < 6 * DAY_S) return dayAndTime(time);
  return `${date.format(day(time))} ${time.slice(11, 16)}`;
}

/** A wall time some hours on, as a date and time field takes it. */
export const hoursLater = (time, hours) =>
  new Date(Date.parse(`${time.slice(0, 16)}Z`) + hours * HOUR_S * 1000).toISOString().slice(0, 16);

/** The currency may be any text, or none. */
export function money(value, currency) {
  if (value === null) return "Unknown";
  const digits = Math.abs(value) >= 1000 ? 0 : 2;
  const options = { minimumFractionDigits: digits, maximumFractionDigits: digits };
  const amount = value.toLocaleString("en", { ...options, signDisplay: "negative" });
  return `${amount} ${currency}`.trim();
}

/** A function that labels a moment on a time axis: by the site's clock, and midnight by its day. */
export function axisLabel(timeZone, dayOptions = { weekday: "short" }) {
  const hours = { hour: "2-digit", minute: "2-digit", hourCycle: "h23", timeZone };
  const clock = new Intl.DateTimeFormat("en-GB", hours);
  const days = new Intl.DateTimeFormat("en-GB", { ...dayOptions, timeZone });
  return (time_s) => (clock.format(time_s * 1000) === "00:00" ? days : clock).format(time_s * 1000);
}
