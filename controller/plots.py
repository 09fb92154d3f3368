"""A plan drawn like the paper's Figure 1: the total, its model batteries and its vehicles."""

from collections.abc import Mapping, Sequence
from datetime import datetime, tzinfo
from typing import Any

import numpy as np
from matplotlib import colormaps, dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from controller.flex import Array, Batteries

_MOST_BANDS = 60
_MOST_NAMED = 9
_LONGEST_NAME = 14


def plan_figure(
    edges_s: Array,
    zone: tzinfo,
    fleet: Batteries,
    battery_kw: Array,
    vehicle_kw: Array,
    references_kw: Mapping[str, Array],
    names: Sequence[str],
) -> Figure:
    """The three panels one above the other, which reads on a phone too."""
    figure = Figure(figsize=(5.2, 9.5), layout="constrained")
    axes = figure.subplots(3, 1)
    edges = dates.date2num(edges_s.astype("datetime64[s]"))  # type: ignore[no-untyped-call]
    axes[-1].set_xlabel(f"From {datetime.fromtimestamp(edges_s[0], zone):%Y-%m-%d %H:%M %Z}")
    draw_plan(axes, edges, fleet, battery_kw, vehicle_kw, references_kw, names)
    for panel in axes:
        label_times(panel, zone)
    return figure


def label_times(axes: Axes, zone: tzinfo) -> None:
    locator = dates.AutoDateLocator(zone, 3, 8)  # type: ignore[no-untyped-call]
    formatter = dates.ConciseDateFormatter(locator, zone, show_offset=False)  # type: ignore[no-untyped-call]
    axes.xaxis.set(major_locator=locator, major_formatter=formatter)


def draw_plan(
    axes: Sequence[Axes],
    edges: Any,
    fleet: Batteries,
    battery_kw: Array,
    vehicle_kw: Array,
    references_kw: Mapping[str, Array],
    names: Sequence[str] = (),
) -> None:
    """Draw on three axes. `edges` are the periods' T + 1 edges, and `names` are the vehicles'."""
    whole, by_battery, by_vehicle = axes
    unmanaged_kw = fleet.follow(fleet.max_kw).sum(axis=0)
    whole.stairs(unmanaged_kw, edges, baseline=None, color="0.6", label="unmanaged")
    for (label, power_kw), colour in zip(references_kw.items(), ("C1", "C2"), strict=False):
        whole.stairs(power_kw, edges, baseline=None, color=colour, lw=3, alpha=0.6, label=label)
    whole.set_title("The fleet's power")
    by_battery.set_title("The plan, by model battery")
    _stack(by_battery, edges, battery_kw, (), "model battery")
    by_vehicle.set_title("The plan, by vehicle")
    _stack(by_vehicle, edges, vehicle_kw, names, "vehicle")
    for panel in axes:
        panel.stairs(battery_kw.sum(axis=0), edges, baseline=None, color="black", label="the plan")
        panel.set(ylabel="kW", xmargin=0)
        panel.spines[["top", "right"]].set_visible(False)
        legend = panel.legend(
            loc="upper center",
            bbox_to_anchor=(0.5, -0.22 if panel.get_xlabel() else -0.1),
            ncols=3,
            frameon=False,
            columnspacing=1,
        )
        for text in legend.get_texts():
            text.set_parse_math(False)


def _stack(panel: Axes, edges: Any, power_kw: Array, names: Sequence[str], noun: str) -> None:
    """Charging is stacked upwards from zero, and discharging downwards."""
    count = len(power_kw)
    groups = np.array_split(power_kw, min(count, _MOST_BANDS))
    bands_kw = np.array([group.sum(axis=0) for group in groups])
    bands_kw = np.pad(bands_kw, ((0, 0), (0, 1)), "edge")
    if count > _MOST_BANDS:
        labels = [f"each colour: a group, of {count:,} in all"]
    elif count > _MOST_NAMED:
        labels = [f"each colour: one {noun} of {count}"]
    else:
        # A legend leaves out a label that starts with an underscore.
        labels = [f" {name[-_LONGEST_NAME:]}" for name in names]
        labels = labels or [f"no. {number + 1}" for number in range(count)]
    colours = colormaps["tab20" if count > 10 else "tab10"](np.arange(20))
    for side_kw, named in ((bands_kw.clip(min=0), labels), (bands_kw.clip(max=0), [])):
        panel.stackplot(edges, side_kw, step="post", colors=colours, labels=named, linewidth=0)
