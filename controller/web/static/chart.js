// A uPlot chart over time that follows its box's size and the colour scheme.

import { axisLabel, HOUR_S, number } from "./format.js";

const TICKS_S = [0.25, 0.5, 1, 2, 3, 6, 12, 24, 48, 96, 168].map((hours) => hours * HOUR_S);
const FONT = "12px system-ui, sans-serif";

const colour = (name) => () =>
  getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);

/**
 * Each line has a `key` into the points, and a `label` if the legend names it. `stroke` and `fill`
 * name colours of the style sheet. A line with `down_to` is filled down to that key's line.
 * Lines are steps unless `sloped`, and stop where points are missing unless `unbroken`.
 */
export class Chart {
  constructor(box, lines, format) {
    Object.assign(this, { box, lines, format, keys: ["time_s", ...lines.map((line) => line.key)] });
    new ResizeObserver(() => this.plot?.setSize(this.size())).observe(box);
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () =>
      this.plot?.redraw(),
    );
  }

  /** `points` are in order of `time_s`. `summary` stands for the picture in a screen reader. */
  show(points, { timezone, now_s, summary }) {
    this.box.hidden = points.length < 2;
    if (this.box.hidden) return;
    this.now_s = now_s;
    this.plot ??= new uPlot(this.options(timezone), [], this.box);
    const data = this.keys.map((key) => points.map((point) => point[key] ?? null));
    this.plot.setData(data);
    this.plot.root.querySelectorAll(".u-series").forEach((entry, index) => {
      const isNamed = index === 0 || this.lines[index - 1].label;
      entry.hidden = !isNamed || data[index].every((value) => value === null);
    });
    Object.assign(this.plot.ctx.canvas, { role: "img", ariaLabel: summary });
  }

  size() {
    const height = parseInt(getComputedStyle(this.box).getPropertyValue("--height"));
    return { width: this.box.clientWidth, height };
  }

  options(timeZone) {
    const moment = {
      weekday: "short",
      day: "numeric",
      hour: "2-digit",
      minute: "2-digit",
      timeZone,
    };
    const clock = new Intl.DateTimeFormat("en-GB", moment);
    const tick = axisLabel(timeZone, { weekday: "short", day: "numeric" });
    const axis = { stroke: colour("muted"), font: FONT, ticks: { show: false } };
    const grid = { stroke: colour("rule"), width: 1 };
    return {
      ...this.size(),
      padding: [14, 16, 0, 0],
      tzDate: (time_s) => uPlot.tzDate(new Date(time_s * 1000), timeZone),
      cursor: { y: false, drag: { x: false }, points: { show: false } },
      legend: { markers: { width: 0, fill: (_, index) => this.marker(this.lines[index - 1]) } },
      scales: {
        y: { range: (_, low, high) => [Math.min(low * 1.1, 0), Math.max(high * 1.1, 0) || 1] },
      },
      axes: [
        {
          ...axis,
          grid: { show: false },
          size: 28,
          space: 56,
          incrs: TICKS_S,
          values: (_, times_s) => times_s.map(tick),
        },
        { ...axis, grid, size: 50, space: 36, gap: 4 },
      ],
      series: [
        { label: "Time", value: (_, time_s) => (time_s ? clock.format(time_s * 1000) : "") },
        ...this.lines.map((line) => this.series(line)),
      ],
      bands: this.lines
        .filter((line) => line.down_to)
        .map((line) => ({
          series: [this.keys.indexOf(line.key), this.keys.indexOf(line.down_to)],
          fill: colour(line.fill),
        })),
      hooks: { draw: [(plot) => this.markNow(plot)] },
    };
  }

  /** The legend's markers are set once, so they take the variable and not its value. */
  marker(line) {
    return `var(--${line.stroke ?? line.fill})`;
  }

  series(line) {
    const base = this.keys.indexOf(line.down_to);
    return {
      label: line.label ?? line.key,
      stroke: line.stroke ? colour(line.stroke) : "transparent",
      fill: line.fill && !line.down_to ? colour(line.fill) : undefined,
      width: line.width ?? 1.5,
      dash: line.dash?.map((length) => length * devicePixelRatio),
      paths: line.sloped ? uPlot.paths.linear() : uPlot.paths.stepped({ align: 1 }),
      points: { show: false },
      spanGaps: line.unbroken,
      class: line.fill ? "area" : "line",
      value: (plot, value, _, index) => {
        if (value === null) return "";
        if (base < 0) return this.format(value);
        const low = plot.data[base][index];
        return line.stacked ? this.format(value - low) : `${number(low)} to ${this.format(value)}`;
      },
    };
  }

  markNow(plot) {
    if (!(this.now_s > plot.scales.x.min)) return;
    const { ctx, bbox } = plot;
    const x = Math.round(plot.valToPos(this.now_s, "x", true));
    ctx.save();
    ctx.fillStyle = colour("muted")();
    ctx.fillRect(x, bbox.top, devicePixelRatio, bbox.height);
    ctx.textAlign = "left";
    ctx.textBaseline = "middle";
    ctx.fillText("now", x + 5 * devicePixelRatio, bbox.top);
    ctx.restore();
  }
}
