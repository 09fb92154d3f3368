"""`flexdepot-sim bench engine`: gap, retained flexibility and CPU time of every fit."""

import functools
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click
import numpy as np
from threadpoolctl import threadpool_limits

from controller import flex
from controller.flex import Array, Batteries, FleetPlan
from controller.flex.compression import compress
from controller.flex.lp import LinearProgram
from controller.flex.widths import CURVES, price_curves, widths
from sim import fleets
from sim.bench import _engine_figures, _paper_fits
from sim.fleets import Fleet

_PARTS = ("paper", "programs", "large", "growth", "pyflexad")
_FOLDER = click.Path(file_okay=False, path_type=Path)
_STAGGERED = functools.partial(fleets.large, staggered=True)
_LARGE: list[tuple[str, Callable[[int, int], Fleet], int, dict[str, Any]]] = [
    ("large", fleets.large, 10_000, {}),
    ("large", fleets.large, 1_000, {"batteries": 16}),
    ("large", fleets.large, 1_000, {"batteries": 16, "gap_percent": 0.1}),
    ("staggered", _STAGGERED, 2_000, {}),
    ("staggered", _STAGGERED, 2_000, {"batteries": 128}),
    ("bidirectional", fleets.bidirectional, 1_000, {}),
    ("bidirectional", fleets.bidirectional, 1_000, {"batteries": 128}),
]
_SPREAD = (
    *("Fit", "K", "Fleets", "Median gap", "Worst gap"),
    *("Mean retained", "Least retained", "Median CPU s"),
)


@click.command(context_settings={"show_default": True})
@click.option("--part", "parts", type=click.Choice(_PARTS), multiple=True, help="Only these.")
@click.option("--fleets", "seeds", type=click.IntRange(1), default=100, help="Paper fleets.")
@click.option("--slow-fleets", type=click.IntRange(1), default=20, help="For slower methods.")
@click.option("--large-fleets", type=click.IntRange(1), default=3, help="Of each large kind.")
@click.option("--joint-minutes", type=click.FloatRange(0), default=60, help="Of CPU time.")
@click.option("--results", type=_FOLDER, default="engine-results", help="Keeps fits and figures.")
@click.option(
    "--pyflexad",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="A Python interpreter that has PyFlexAD.",
)
def command(
    parts: Sequence[str],
    seeds: int,
    slow_fleets: int,
    large_fleets: int,
    joint_minutes: float,
    results: Path,
    pyflexad: Path | None,
) -> None:
    """The fast fit against the paper's programs, one LP over every vehicle, and PyFlexAD."""
    if "pyflexad" in parts and not pyflexad:
        raise click.UsageError("--part pyflexad needs --pyflexad")
    click.get_current_context().with_resource(threadpool_limits(1))
    parts = parts or _PARTS
    if "paper" in parts:
        _paper(seeds, slow_fleets, results)
    if "programs" in parts:
        _programs(slow_fleets, 60 * joint_minutes, results)
    if "large" in parts:
        _large(large_fleets)
    if "growth" in parts:
        _growth()
    if "pyflexad" in parts and pyflexad:
        _pyflexad(slow_fleets, pyflexad)


def _paper(seeds: int, slow_seeds: int, results: Path) -> None:
    _header(*_SPREAD)
    fast = _fast(seeds, 5)
    _spread("fast", 5, fast)
    slow = _measured(_paper_fits.clusterwise(results, slow_seeds, [5]))
    _spread("cluster-wise", 5, slow)
    ratios = slow[:seeds, 2] / fast[:slow_seeds, 2]
    click.echo(
        f"\nFleet by fleet, the fast fit is {np.median(ratios):.0f} times faster at the median, "
        f"and at least {ratios.min():.0f} times."
    )


def _programs(seeds: int, joint_s: float, results: Path) -> None:
    counts = _paper_fits.COUNTS
    fits = {"cluster-wise": _paper_fits.clusterwise(results, seeds, counts)}
    if joint := list(_paper_fits.joint(results, joint_s)):
        fits["joint"] = joint
    tables = {
        name: [_measured([fit for fit in found if fit.count == count]) for count in counts]
        for name, found in fits.items()
    }
    tables["fast"] = [_fast(seeds, count) for count in counts]
    _header(*_SPREAD)
    for name, by_count in tables.items():
        for count, table in zip(counts, by_count, strict=True):
            _spread(name, count, table)
    _engine_figures.boxes(results / "engine-gap.png", tables)
    fleet = fleets.paper(0).batteries()
    models = {name: found[len(counts) - 1].model for name, found in fits.items()}
    models["fast"] = flex.fit(fleet, counts[-1])
    _engine_figures.profiles(results / "engine-profiles.png", fleet, models)


def _large(seeds: int) -> None:
    _header(
        *("Fleet", "Vehicles", "Settings", "K", "Worst gap", "Retained"),
        *("CPU s", "LP CPU s", "LP over ours"),
    )
    for name, make, size, settings in _LARGE:
        shown = ", ".join(f"{key} {value}" for key, value in settings.items()) or "default"
        rows = []
        for seed in range(seeds):
            vehicles, plan, cpu_s = _planned(make(seed, size), **settings)
            least_kw, exact_s = _exact(make, seed, size)
            kept = flex.retained(plan.model.batteries, compress(vehicles).batteries)
            gap = _gap(plan.total_kw.max(), least_kw)
            rows.append(
                (len(plan.model.batteries), gap, 100 * kept, cpu_s, exact_s, exact_s / cpu_s)
            )
        counts, gaps, shares, ours_s, theirs_s, ratios = np.array(rows).T
        _row(
            *(name, f"{size:,}", shown, f"{counts.max():,.0f}", f"{gaps.max():.3f}%"),
            *(_range(shares, 1) + "%", _range(ours_s, 2), _range(theirs_s, 1), _range(ratios, 2)),
        )


def _growth() -> None:
    _header("Vehicles", "K", "Gap bound", "CPU s", "Memory of the command, MB")
    for size in (10_000, 100_000):
        fleet = fleets.large(0, size)
        with tempfile.TemporaryDirectory() as folder:
            megabytes = _memory_mb([*fleet.write(Path(folder, "fleet.csv")), "--json"])
        plan = _planned(fleet)[1]
        cpu_s = np.median([_planned(fleet)[2] for _ in range(3)])
        _row(
            *(f"{size:,}", f"{len(plan.model.batteries):,}", f"{plan.gap_bound_percent:.3f}%"),
            *(f"{cpu_s:.2f}", f"{megabytes:,.0f}"),
        )


def _pyflexad(seeds: int, python: Path) -> None:
    # PyFlexAD takes a rounding error for a broken bound, so it gets whole mWh for each period.
    whole = []
    for seed in range(seeds):
        fleet = fleets.paper(seed).batteries()
        power, need = np.round(1e6 * fleet.max_kw * fleet.period_h), np.round(1e6 * fleet.max_kwh)
        whole.append(Batteries.charging(power, need[:, -1], need[:, -1], np.ones(need.shape[1])))
    request = [np.array(each.bounds).tolist() for each in whole]
    script = Path(__file__).with_name("_vertices.py")
    run = subprocess.run(
        [python, "-I", script], input=json.dumps(request), stdout=subprocess.PIPE, text=True
    )
    if run.returncode:
        raise click.ClickException(f"{python} could not run PyFlexAD")
    prices, rows = price_curves(whole[0].period_h, *CURVES), []
    for fleet, found in zip(whole, json.loads(run.stdout), strict=True):
        kept = np.ptp(found["vertices"] @ prices.T, axis=0) / widths(fleet, prices).sum(axis=0)
        gap = _gap(found["peak"], _least_peak_kw(fleet))
        rows.append((gap, 100 * kept.mean(), found["cpu_s"]))
    _header(*_SPREAD)
    _spread("PyFlexAD", f"{len(found['vertices']):,} vertices", np.array(rows))
    _spread("fast", 5, _fast(seeds, 5))


def _planned(fleet: Fleet, **settings: Any) -> tuple[Batteries, FleetPlan, float]:
    """What `flexdepot plan` does after reading, and its CPU seconds."""
    started_s = time.process_time()
    vehicles = fleet.batteries()
    plan = flex.plan(vehicles, **settings)
    cpu_s = time.process_time() - started_s
    if (excess := vehicles.violation(plan.vehicle_kw)) > 1e-5:
        raise click.ClickException(f"a schedule breaks a vehicle's bound by {excess:.2g}")
    return vehicles, plan, cpu_s


def _fast(seeds: int, count: int) -> Array:
    """Gap, retained flexibility and CPU seconds [seeds, 3] on the paper fleet."""
    rows = []
    for seed in range(seeds):
        vehicles, plan, cpu_s = _planned(fleets.paper(seed), batteries=count)
        gap = _gap(plan.total_kw.max(), _exact(fleets.paper, seed, 50)[0])
        rows.append((gap, 100 * flex.retained(plan.model.batteries, vehicles), cpu_s))
    return np.array(rows)


def _measured(fits: Sequence[_paper_fits.Fit]) -> Array:
    """The same for saved fits."""
    rows = []
    for fit in fits:
        batteries = fit.model.batteries
        gap = _gap(_least_peak_kw(batteries), _exact(fleets.paper, fit.seed, 50)[0])
        kept = flex.retained(batteries, fleets.paper(fit.seed).batteries())
        rows.append((gap, 100 * kept, fit.cpu_s))
    return np.array(rows)


@functools.cache
def _exact(make: Callable[[int, int], Fleet], seed: int, size: int) -> tuple[float, float]:
    vehicles = make(seed, size).batteries()
    started_s = time.process_time()
    return _least_peak_kw(vehicles), time.process_time() - started_s


def _least_peak_kw(batteries: Batteries) -> float:
    """One LP with a variable for each period of a stay, and no row that others imply."""
    lp = LinearProgram()
    power, peak = lp.profiles(batteries), lp.variables(0, np.inf)
    rows = lp.rows(-np.inf, np.zeros(len(batteries.period_h)))
    lp.add(rows, power)
    lp.add(rows, peak, -1)
    lp.charge(peak, 1)
    # On these programs it is up to five times faster than HiGHS's default, the simplex method.
    return lp.solve(solver="ipm").objective


def _memory_mb(arguments: Sequence[str]) -> float:
    """The peak resident memory of `flexdepot plan`, reading and writing included."""
    program = [sys.executable, "-c", "from controller.cli import main; main()", "plan"]
    # A child's peak starts at its parent's size, so a small process stands between us.
    watch = (
        "import resource, subprocess as s, sys; s.run(sys.argv[1:], stdout=s.DEVNULL, check=True);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    size = int(subprocess.check_output([sys.executable, "-c", watch, *program, *arguments]))
    return size * (1 if sys.platform == "darwin" else 1024) / 1e6


def _gap(peak_kw: float, least_kw: float) -> float:
    return 100 * (peak_kw / least_kw - 1)


def _range(values: Array, digits: int) -> str:
    return " to ".join(dict.fromkeys(f"{each:.{digits}f}" for each in (min(values), max(values))))


def _spread(name: str, count: object, table: Array) -> None:
    gaps, kept, cpu_s = table.T
    _row(
        *(name, count, len(table), f"{np.median(gaps):.3f}%", f"{gaps.max():.3f}%"),
        *(f"{kept.mean():.1f}%", f"{kept.min():.1f}%", f"{np.median(cpu_s):.3g}"),
    )


def _header(*names: str) -> None:
    click.echo()
    _row(*names)
    click.echo("|---|" + "--:|" * (len(names) - 1))


def _row(*cells: object) -> None:
    click.echo(f"| {' | '.join(map(str, cells))} |")
