"""A plan drawn like the paper's Figure 1: the total, its batteries and its vehicles."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from controller.flex import Array, Batteries

_MOST_BANDS = 60


def draw_plan(
    axes: Sequence[Axes],
    edges: Any,
    fleet: Batteries,
    battery_kw: Array,
    vehicle_kw: Array,
    references_kw: Mapping[str, Array],
) -> None:
    """Draw on three axes. `edges` are the periods' T + 1 edges, as hours or as dates."""
    total_kw = battery_kw.sum(axis=0)
    whole, *parts = axes
    unmanaged_kw = fleet.follow(fleet.max_kw).sum(axis=0)
    whole.stairs(unmanaged_kw, edges, baseline=None, color="0.6", label="unmanaged")
    for (label, power_kw), colour in zip(references_kw.items(), ("C1", "C2"), strict=False):
        whole.stairs(power_kw, edges, baseline=None, color=colour, lw=3, alpha=0.6, label=label)
    whole.stairs(total_kw, edges, baseline=None, color="black", label="over the model")
    whole.set(title="Total load", ylabel="kW")
    whole.legend(frameon=False)
    for panel, power_kw, name in zip(
        parts, (battery_kw, vehicle_kw), ("batteries", "vehicles"), strict=True
    ):
        _stack(panel, edges, power_kw)
        panel.stairs(total_kw, edges, baseline=None, color="black")
        grouped = f", in {_MOST_BANDS} groups" if len(power_kw) > _MOST_BANDS else ""
        panel.set_title(f"Split over {name} ({len(power_kw):,}{grouped})")
    for panel in axes:
        panel.margins(x=0)
        panel.spines[["top", "right"]].set_visible(False)


def _stack(panel: Axes, edges: Any, power_kw: Array) -> None:
    """Charging is stacked upwards from zero, and discharging downwards."""
    groups = np.array_split(power_kw, min(len(power_kw), _MOST_BANDS))
    bands_kw = np.array([group.sum(axis=0) for group in groups])
    bands_kw = np.pad(bands_kw, ((0, 0), (0, 1)), "edge")
    colours = colormaps["tab20" if len(groups) > 10 else "tab10"](np.arange(20))
    for side_kw in (bands_kw.clip(min=0), bands_kw.clip(max=0)):
        panel.stackplot(edges, side_kw, step="post", colors=colours, linewidth=0)
