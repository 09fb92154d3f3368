"""The reports' charts, as SVG that is narrow enough to read on a phone."""

import io
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from controller.flex import Array
from controller.plots import label_times
from controller.site.calendar import local_day
from sim.comparison import LABELS, Comparison
from sim.sizing import Sizing

_OURS, _OTHER, _GREY, _LIMIT = "#1c7ed6", "#d9772f", "#868e96", "#e03131"
_INK = "#000001"
"""Stands for the page's own text colour, so that a chart suits a dark page too."""
_STYLE: dict[Any, object] = {
    **dict.fromkeys(["text.color", "axes.labelcolor", "xtick.color", "ytick.color"], _INK),
    **dict.fromkeys(["axes.spines.top", "axes.spines.right", "legend.frameon"], False),
    "axes.edgecolor": _GREY,
    "axes.xmargin": 0,
    "font.size": 11,
}


class Chart(NamedTuple):
    title: str
    svg: Markup


@mpl.rc_context(_STYLE)
def of_replay(comparison: Comparison) -> list[Chart]:
    world = comparison.replay.world
    busiest = int((world.other_quarters_kw + comparison.controlled.fleet_kw).argmax())
    day = slice(max(busiest - 48, 0), busiest + 48)
    peak_day = local_day(world.edges_s[busiest], world.settings.site.zone)
    charts = [_chart(f"Around flexdepot's peak, on {peak_day}", _curves(comparison, day))]
    if len(world.edges_s) > 2 * 96:
        charts.append(_chart("The whole replay", _curves(comparison, slice(None))))
    axes = _load_axes(comparison)
    for label, colour, site_kw in _loads(comparison):
        axes.plot(np.arange(len(site_kw)) / 4, -np.sort(-site_kw), color=colour, label=label)
    axes.set_xlabel("Hours at or above that load")
    return [*charts, _chart("How long each load lasts", axes)]


@mpl.rc_context(_STYLE)
def of_sizing(sizing: Sizing) -> Chart:
    axes = _axes()
    for search, colour in zip(sizing.searches, (_OURS, _OTHER, _GREY), strict=False):
        points = sorted((kw, each.delivered_percent) for kw, each in search.trials.items())
        axes.plot(*zip(*points, strict=True), "o-", color=colour, label=search.name)
    axes.axhline(sizing.deliver_percent, color=_GREY, ls=":", label="Wanted")
    axes.set(xlabel="Site limit, kW", ylabel="Delivered, % of unmanaged", xmargin=0.05)
    axes.ticklabel_format(useOffset=False)
    return _chart("What each limit delivers", axes)


def _loads(comparison: Comparison) -> list[tuple[str, str, Array]]:
    other_kw = comparison.replay.world.other_quarters_kw
    outcomes = ((comparison.unmanaged, _OTHER), (comparison.controlled, _OURS))
    return [(LABELS[each.name], colour, other_kw + each.fleet_kw) for each, colour in outcomes]


def _curves(comparison: Comparison, quarters: slice) -> Axes:
    world, axes = comparison.replay.world, _load_axes(comparison)
    times = world.edges_s[:-1][quarters].astype("datetime64[s]")
    if world.other_kw:
        other_kw, label = world.other_quarters_kw[quarters], "Building less PV"
        axes.fill_between(times, other_kw, step="post", color=_GREY, alpha=0.3, lw=0, label=label)
    for label, colour, site_kw in _loads(comparison):
        axes.step(times, site_kw[quarters], where="post", color=colour, lw=1.1, label=label)
    label_times(axes, world.settings.site.zone)
    return axes


def _load_axes(comparison: Comparison) -> Axes:
    axes = _axes()
    axes.axhline(comparison.offline_peak_kw, color=_GREY, ls=":", label="Least peak in hindsight")
    if limit_kw := comparison.replay.settings.site.limit_kw:
        axes.axhline(limit_kw, color=_LIMIT, ls="--", lw=1, label="Site limit")
    axes.set_ylabel("Site load, kW")
    return axes


def _axes() -> Axes:
    axes = Figure(figsize=(4.8, 3.6), layout="constrained").add_subplot()
    axes.grid(axis="y", color=_GREY, alpha=0.25)
    return axes


def _chart(title: str, axes: Axes) -> Chart:
    figure, text = axes.figure, io.StringIO()
    assert isinstance(figure, Figure)
    figure.legend(loc="outside lower center", ncols=2)
    unsigned = dict.fromkeys(["Creator", "Date", "Format", "Type"])
    figure.savefig(text, format="svg", transparent=True, metadata=unsigned)
    svg = text.getvalue().replace(_INK, "currentColor")
    return Chart(title, Markup(svg[svg.index("<svg") :]))
