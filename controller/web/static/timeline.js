// Stays and planned charging as bars, on one scale for all vehicles.

import { make, repeat, write } from "./dom.js";
import { axisLabel, HOUR_S, seconds, when } from "./format.js";

const MOST_AHEAD_S = 24 * HOUR_S;
const MOST_TICKS = 5;
const TICKS_H = [1, 2, 3, 4, 6];

export class Timeline {
  constructor(vehicles, { time, timezone }) {
    const now_s = seconds(time);

    const last_s = Math.max(
      ...vehicles.map((each) => seconds(each.departure) || 0),
      now_s + HOUR_S,
    );
    Object.assign(this, { time, timezone, now_s });

    this.end_s = Math.min(last_s + HOUR_S / 2, now_s + MOST_AHEAD_S);
    // What lies ahead matters most, and gets five sixths of the width.
    this.start_s = now_s - (this.end_s - now_s) / 5;
  }

  showHours(box) {
    const hours = (this.end_s - this.start_s) / HOUR_S;
    const step_s = HOUR_S * TICKS_H.find((step_h) => hours / step_h <= MOST_TICKS);
    const midnight_s = seconds(this.time.replace(/T[\d:]{8}/, "T00:00:00"));
    const ticks_s = [];
    let tick_s = midnight_s + Math.ceil((this.start_s - midnight_s) / step_s) * step_s;
    for (; tick_s < this.end_s; tick_s += step_s) ticks_s.push(tick_s);
    // A label at the very edge would be cut off.
    const inner_s = ticks_s.filter((each) => Math.abs(this.percent(each) - 50) < 45);
    const label = axisLabel(this.timezone);
    repeat(box, inner_s, make("span"), (tick, time_s) => {
      write(tick, label(time_s));
      tick.style.left = `${this.percent(time_s)}%`;
    });
  }

  show(box, { arrival, departure, charging = [] }) {
    const leaves_s = seconds(departure) || Infinity;
    const ahead = charging.filter((span) => seconds(span.end) > this.now_s);
    const bars = [
      ["stay", seconds(arrival), leaves_s],
      ...ahead.map(({ start, end }) => [
        "charging",
        Math.max(seconds(start), seconds(arrival), this.now_s),
        Math.min(seconds(end), leaves_s),
      ]),
      ["present", this.now_s, this.now_s],
    ];
    repeat(box, bars, make("i"), (bar, [kind, from_s, to_s]) => {
      bar.className = kind;
      bar.style.left = `${this.percent(from_s)}%`;
      bar.style.width = `${Math.max(this.percent(to_s) - this.percent(from_s), 0)}%`;
    });
    const spans = ahead.map(
      ({ start, end }) => `${when(start, this.time)} to ${when(end, this.time)}`,
    );
    box.title = box.ariaLabel = spans.length
      ? `Charges ${spans.join(", ")}`
      : "No charging is planned";
  }

  percent(time_s) {
    return 100 * Math.min(Math.max((time_s - this.start_s) / (this.end_s - this.start_s), 0), 1);
  }
}
