"""`flexdepot-sim bench depot`: whole months in closed loop, with the default settings."""

import time
from collections.abc import Callable, Sequence
from datetime import date
from functools import partial
from pathlib import Path

import click
import numpy as np

from sim.bench import _sites
from sim.replay import Replay

_JPL_MONTHS = range(6, 12)
_GARAGE_MONTHS = (date(2019, 10, 1), date(2019, 11, 1), date(2019, 12, 1), date(2020, 1, 1))

CASES: dict[str, dict[str, Callable[[Path], Replay]]] = {
    "true": {f"2019-{m:02}": partial(_sites.jpl, month=m) for m in _JPL_MONTHS},
    "stated": {f"2019-{m:02}": partial(_sites.jpl_real, month=m) for m in _JPL_MONTHS},
    "garages": {f"{day:%Y-%m}": partial(_sites.garages, first_day=day) for day in _GARAGE_MONTHS},
    "trucks": {f"fleet {n}": partial(_sites.trucks, fleet=n) for n in (1, 2, 3)},
    "bill": {f"2019-{m:02}": partial(_sites.jpl_bill, month=m) for m in _JPL_MONTHS},
}


@click.command()
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--case", "cases", type=click.Choice(list(CASES)), multiple=True, help="Only these.")
def command(data: Path, cases: Sequence[str]) -> None:
    """Peak, bill and energy delivered against hindsight, on the recordings in DATA."""
    click.echo(
        "| Case | Run | Ours | Hindsight | Ratio | Delivered | Unmanaged delivers | Pauses "
        "| Over a limit | CPU s |\n|---|---|" + "--:|" * 8
    )
    for case in cases or CASES:
        ratios = []
        for name, build in CASES[case].items():
            row, ratio = measure(build(data))
            ratios.append(ratio)
            click.echo(f"| {case} | {name} | {row} |")
        click.echo(f"| {case} | mean | | | **{np.mean(ratios):.3f}** | | | | | |")


def measure(replay: Replay) -> tuple[str, float]:
    """A row of the table, and its ratio: of added bills where there is a tariff, else of peaks."""
    started_s = time.process_time()
    outcome = replay.controlled()
    took_s = time.process_time() - started_s
    best = replay.offline("bill" if replay.tariff else "peak")
    ours, least = (each.added_bill or each.peak_kw for each in (outcome, best))
    most_percent = replay.by_rule("unmanaged").delivered_percent
    unit = "$" if replay.tariff else "kW"
    cells = (
        *(f"{ours:,.1f} {unit}", f"{least:,.1f} {unit}", f"{ours / least:.3f}"),
        *(
            f"{outcome.delivered_percent:.2f}%",
            f"{most_percent:.2f}%",
            f"{outcome.pauses_per_session:.1f}",
        ),
        *(str(outcome.violations), f"{took_s:.0f}"),
    )
    return " | ".join(cells), ours / least
