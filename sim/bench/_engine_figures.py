"""The paper's Figures 1 and 2, with the fast fit beside its programs."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from controller import flex
from controller.flex import Array, Batteries, Model
from controller.plots import draw_plan


def profiles(path: Path, fleet: Batteries, models: Mapping[str, Model]) -> None:
    """A row of Figure 1 for each model of a fleet whose day starts at 7:00."""
    figure = Figure(figsize=(12, 3.2 * len(models)), layout="constrained")
    rows = figure.subplots(len(models), 3, sharex=True, squeeze=False)
    edges_h = 7 + np.cumsum(np.append(0, fleet.period_h))
    optimal = {"optimal": flex.solve(fleet, flex.Peak()).total_kw}
    for axes, (name, model) in zip(rows, models.items(), strict=True):
        battery_kw = flex.solve(model.batteries, flex.Peak()).profile_kw
        draw_plan(axes, edges_h, fleet, battery_kw, model.disaggregate(battery_kw), optimal)
        axes[0].set_title(f"Total load, {name} fit")
    figure.supxlabel("hour of the day", fontsize="medium")
    figure.savefig(path, dpi=100)


def boxes(path: Path, results: Mapping[str, Sequence[Array]]) -> None:
    """Figure 2. Each fit has a table for each K, whose columns start with gap and retained."""
    figure = Figure(figsize=(12, 4), layout="constrained")
    titles = ("Gap, %", "Retained flexibility, %")
    for column, (panel, title) in enumerate(zip(figure.subplots(1, 2), titles, strict=True)):
        for place, (name, tables) in enumerate(results.items()):
            counts = np.arange(1, len(tables) + 1)
            panel.boxplot(
                [table[:, column] for table in tables],
                positions=counts + 0.26 * (place - (len(results) - 1) / 2),
                widths=0.22,
                whis=(0, 100),
                patch_artist=True,
                boxprops={"facecolor": (f"C{place}", 0.4), "edgecolor": f"C{place}"},
                medianprops={"color": f"C{place}", "linewidth": 2.5, "zorder": 3},
                label=f"{name} (n = {len(tables[0])})",
            )
        panel.set_xticks(counts, list(map(str, counts)))
        panel.set(title=title, xlabel="batteries (K)")
        panel.spines[["top", "right"]].set_visible(False)
    figure.legend(*panel.get_legend_handles_labels(), loc="outside right upper", frameon=False)
    figure.savefig(path, dpi=100)
