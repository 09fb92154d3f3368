"""`flexdepot-sim bench depot`: whole months in closed loop, against hindsight."""

import hashlib
import json
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np

import controller
import sim
from controller.site.settings import ControlSettings
from sim.bench import _sites
from sim.replay import Outcome, Replay

Figures = dict[str, Any]


@dataclass(frozen=True)
class Run:
    name: str
    build: Callable[[Path], Replay]
    held_out: bool = False
    """Nothing was tuned on it."""


def _jpl(build: Callable[..., Replay], months: Sequence[int], prefix: str = "") -> list[Run]:
    return [Run(f"{prefix}2019-{m:02}", partial(build, month=m), m >= 10) for m in months]


def _stated(percent: float, months: Sequence[int]) -> list[Run]:
    return _jpl(partial(_sites.jpl_real, deliver_percent=percent), months, f"{percent}%, ")


def _buses(build: Callable[..., Replay]) -> list[Run]:
    depots = ("spring-creek", "mother-hale")
    return [Run(depot, partial(build, depot=depot), depot != depots[0]) for depot in depots]


_GARAGE_MONTHS = (date(2019, 10, 1), date(2019, 11, 1), date(2019, 12, 1), date(2020, 1, 1))

CASES: dict[str, list[Run]] = {
    "true": _jpl(_sites.jpl, range(6, 12)),
    "stated": _jpl(_sites.jpl_real, range(6, 12)),
    "stated-99.5": _stated(99.5, range(6, 13)),
    "risk": [run for percent in (99, 99.5, 99.7, 99.9) for run in _stated(percent, [10])],
    "garages": [Run(f"{d:%Y-%m}", partial(_sites.garages, first_day=d)) for d in _GARAGE_MONTHS],
    "trucks": [Run(f"fleet {n}", partial(_sites.trucks, fleet=n)) for n in (1, 2, 3)],
    "bill": _jpl(_sites.jpl_bill, range(6, 12)),
    "buses": _buses(partial(_sites.bus_bill, timetable=False)),
    "timetable": _buses(partial(_sites.bus_bill, timetable=True)),
    "first-week": _buses(_sites.bus_first_week),
    "taper": _buses(_sites.bus_curve),
}
_COLUMNS = ("Ours", "Hindsight", "Ratio", "Delivered", "Short", "Pauses", "Over a limit", "CPU s")


@click.command()
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--case", "cases", type=click.Choice(list(CASES)), multiple=True, help="Only these.")
@click.option("--run", "names", multiple=True, help="Only the runs whose name holds this text.")
@click.option(
    "--keep",
    type=click.Path(file_okay=False, path_type=Path),
    help="Keep results in this folder, and skip those that it has for the same code.",
)
@click.option(
    "--window-s",
    type=click.FloatRange(1, 3600),
    default=ControlSettings().window_s,
    show_default=True,
    help="The time between replans. A longer one runs faster, and reacts later.",
)
def command(
    data: Path, cases: Sequence[str], names: Sequence[str], keep: Path | None, window_s: float
) -> None:
    """Peak, bill and energy delivered against hindsight, on the recordings in DATA."""
    chosen = {
        case: runs
        for case in cases or CASES
        if (runs := [run for run in CASES[case] if any(n in run.name for n in names or [""])])
    }
    if not chosen:
        raise click.UsageError(f"no run of these cases is named like {' or '.join(names)}")
    results = Results(keep)
    click.echo(f"| Case | Run | {' | '.join(_COLUMNS)} |\n|---|---|" + "--:|" * len(_COLUMNS))
    for case, runs in chosen.items():
        scores = []
        for run in runs:
            replay = run.build(data)
            settings = replay.settings.changed(control={"window_s": window_s})
            cells, score = measure(replace(replay, settings=settings), results)
            scores.append(score)
            click.echo(f"| {case} | {run.name}{', held out' * run.held_out} | {cells} |")
        held_out = np.array([run.held_out for run in runs])
        for name, rows in (
            ("all", held_out | True),
            ("tuned on", ~held_out),
            ("held out", held_out),
        ):
            if case != "risk" and rows.sum() > 1 and (name == "all" or not rows.all()):
                ratio, percent = np.array(scores)[rows].mean(axis=0)
                click.echo(
                    f"| {case} | mean, {name} | | | **{ratio:.3f}** | {percent:.2f}% | | | | |"
                )


class Results:
    """Figures, each kept under a digest of the site and of the code that they came from."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._known: dict[str, Figures] = {}
        self._simulator = _digest(*map(Path.read_bytes, _sources(sim, "*.py")))
        self._controller = _digest(*map(Path.read_bytes, _sources(controller, "**/*.py")))

    def reference(self, replay: Replay) -> Figures:
        """Hindsight and unmanaged charging depend on neither the controller nor its risk."""
        site = replay.settings.model_dump(exclude={"control": {"deliver_percent"}})
        world = (replay.stays, replay.from_s, replay.to_s, replay.real_cars, replay.tariff)
        return self._get(_digest(self._simulator, site, world), partial(_reference, replay))

    def ours(self, replay: Replay) -> Figures:
        key = _digest(self._simulator, self._controller, replay)
        return self._get(key, partial(_ours, replay))

    def _get(self, key: str, find: Callable[[], Figures]) -> Figures:
        path = self._folder / f"{key}.json" if self._folder else None
        if key not in self._known and path and path.exists():
            self._known[key] = json.loads(path.read_text())
        elif key not in self._known:
            self._known[key] = find()
            if path:
                path.parent.mkdir(parents=True, exist_ok=True)
                # Renamed into place, so that an interrupted run leaves no half of a file.
                path.with_suffix(".part").write_text(json.dumps(self._known[key]))
                path.with_suffix(".part").replace(path)
        return self._known[key]


def measure(replay: Replay, results: Results) -> tuple[str, tuple[float, float]]:
    """A row's cells, its ratio, and the percentage that it delivers of unmanaged charging."""
    ours, best = results.ours(replay), results.reference(replay)
    got_kwh, most_kwh = np.array(ours["delivered_kwh"]), np.array(best["delivered_kwh"])
    ratio, percent = ours["cost"] / best["cost"], 100 * got_kwh.sum() / most_kwh.sum()
    amount = "${:,.0f}" if replay.tariff else "{:,.1f} kW"
    cells = (
        *(amount.format(ours["cost"]), amount.format(best["cost"]), f"{ratio:.3f}"),
        *(f"{percent:.2f}%", str(np.count_nonzero(got_kwh < 0.99 * most_kwh))),
        *(f"{ours['pauses']:.1f}", str(ours["violations"]), f"{ours['cpu_s']:.0f}"),
    )
    return " | ".join(cells), (ratio, percent)


def _ours(replay: Replay) -> Figures:
    started_s = time.process_time()
    outcome = replay.controlled()
    return {
        "cost": _cost(outcome),
        "delivered_kwh": outcome.delivered_kwh.tolist(),
        "pauses": outcome.pauses_per_session,
        "violations": outcome.violations,
        "cpu_s": time.process_time() - started_s,
    }


def _reference(replay: Replay) -> Figures:
    best = replay.offline("bill" if replay.tariff else "peak")
    # Unless they taper, unmanaged cars get all that hindsight gives them.
    tapering = replay.real_cars or replay.settings.vehicle_types
    most = replay.by_rule("unmanaged") if tapering else best
    return {"cost": _cost(best), "delivered_kwh": most.delivered_kwh.tolist()}


def _cost(outcome: Outcome) -> float:
    return outcome.added_bill or outcome.peak_kw


def _sources(package: Any, pattern: str) -> list[Path]:
    return sorted(Path(package.__file__).parent.glob(pattern))


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]
