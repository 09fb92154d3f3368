"""A replay's report: one HTML file that needs nothing else."""

import io
from datetime import datetime

import matplotlib.dates
import numpy as np
from jinja2 import Environment, PackageLoader
from markupsafe import Markup
from matplotlib.figure import Figure

from controller.flex import Array
from sim.comparison import LABELS, Comparison

_MOST_SHORT = 50
_COLOURS = {"unmanaged": "#c9713d", "offline": "#7b8794", "flexdepot": "#0b6bcb"}


def html_report(comparison: Comparison) -> str:
    world, ours = comparison.replay.world, comparison.controlled
    zone = world.settings.site.zone

    def spell(time_s: float) -> str:
        return f"{datetime.fromtimestamp(time_s, zone):%Y-%m-%d %H:%M}"

    short = [
        (
            stay,
            spell(stay.arrival_s),
            spell(stay.departure_s),
            ours.needed_kwh[n],
            ours.delivered_kwh[n],
        )
        for n in ours.short[:_MOST_SHORT]
        for stay in [ours.cars[n].stay]
    ]
    busiest = int((world.other_quarters_kw + ours.fleet_kw).argmax())
    environment = Environment(loader=PackageLoader("sim", "."), autoescape=True)
    return environment.get_template("report.html").render(
        comparison=comparison,
        world=world,
        span=f"{spell(world.start_s)} to {spell(world.end_s)}",
        whole=_curves(comparison, slice(None)),
        day=_curves(comparison, slice(max(busiest - 48, 0), busiest + 48)),
        durations=_durations(comparison),
        short=short,
    )


def _site_kw(comparison: Comparison) -> dict[str, Array]:
    other_kw = comparison.replay.world.other_quarters_kw
    fleet_kw = {each.name: each.fleet_kw for each in comparison.outcomes}
    return {name: other_kw + fleet_kw[name] for name in _COLOURS}


def _curves(comparison: Comparison, quarters: slice) -> Markup:
    world = comparison.replay.world
    zone = world.settings.site.zone
    times = world.edges_s[:-1][quarters].astype("datetime64[s]")
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    axes = figure.subplots()
    if world.other_kw:
        other_kw = world.other_quarters_kw[quarters]
        axes.fill_between(times, other_kw, step="post", color="#e4e7eb", label="Building less PV")
    for name, site_kw in _site_kw(comparison).items():
        # The optimum is one of many that are equally good, so only its peak means much.
        if name != "offline":
            axes.step(
                times,
                site_kw[quarters],
                where="post",
                color=_COLOURS[name],
                lw=1.2,
                label=LABELS[name],
            )
    axes.axhline(
        comparison.offline_peak_kw,
        color=_COLOURS["offline"],
        ls=":",
        label="Least peak in hindsight",
    )
    locator = matplotlib.dates.AutoDateLocator(tz=zone)  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator, tz=zone))  # type: ignore[no-untyped-call]
    return _svg(figure, comparison)


def _durations(comparison: Comparison) -> Markup:
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    axes = figure.subplots()
    for name, site_kw in _site_kw(comparison).items():
        hours = np.arange(len(site_kw)) / 4
        axes.plot(hours, -np.sort(-site_kw), color=_COLOURS[name], lw=1.4, label=LABELS[name])
    axes.set_xlabel("Hours at or above that power")
    return _svg(figure, comparison)


def _svg(figure: Figure, comparison: Comparison) -> Markup:
    [axes] = figure.axes
    if limit_kw := comparison.replay.settings.site.limit_kw:
        axes.axhline(limit_kw, color="#b42318", ls="--", lw=1, label="Site limit")
    axes.set_ylabel("kW, quarter-hour mean")
    axes.margins(x=0)
    axes.grid(axis="y", color="#e4e7eb")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper left", ncols=5, frameon=False)
    text = io.StringIO()
    figure.savefig(
        text, format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"])
    )
    return Markup(text.getvalue()[text.getvalue().index("<svg") :])
