"""`flexdepot-sim bench trust`: false alarms about honest meters, over a month in closed loop."""

import time
from dataclasses import replace
from pathlib import Path

import click

from controller.site.messages import as_time
from sim.bench import _sites
from sim.depot import Depot
from sim.meters import Metering
from sim.policies import Core
from sim.watch import Watch

_EXACT = Metering()
_HIGH, _LOW = Metering(lag_s=30, gain=1.02), Metering(lag_s=30, gain=0.98)
CASES = {
    "exact": (_EXACT, _EXACT),
    "lagging": (_HIGH, _LOW),
    "grid-lags": (_LOW, replace(_HIGH, lag_s=0)),
    "chargers-lag": (replace(_HIGH, lag_s=0), _LOW),
}
"""The grid meter, and the chargers' meters."""


@click.command()
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--case", "cases", type=click.Choice(list(CASES)), multiple=True, help="Only these.")
@click.option("--month", type=click.IntRange(6, 11), default=10, show_default=True)
@click.option("--days", type=click.IntRange(1), help="Only the first days of the month.")
@click.option("--period-s", type=click.FloatRange(1, 300), help="Of readings. Default: a window.")
def command(
    data: Path, cases: tuple[str, ...], month: int, days: int | None, period_s: float | None
) -> None:
    """How often an honest meter is distrusted in the `bill` case of the depot benchmark."""
    replay = _sites.first_days(_sites.jpl_bill(data, month), days)
    click.echo("| Meters | Distrusted | Delivered | CPU s |\n|---|--:|--:|--:|")
    for case in cases or CASES:
        started_s = time.process_time()
        grid, chargers = (replace(each, period_s=period_s) for each in CASES[case])
        world = replace(replay.world, grid_meter=grid, charger_meters=chargers)
        watch = Watch(Core(world.settings, replay.past(), replay.roster, replay.tariff))
        depot = Depot(world, watch)
        depot.run()
        for alarm in watch.distrust:
            click.echo(f"{as_time(alarm.start_s):%F %T}Z {alarm.concern.text}", err=True)
        percent, took_s = (
            replay.judge(case, depot).delivered_percent,
            time.process_time() - started_s,
        )
        click.echo(f"| {case} | {len(watch.distrust)} | {percent:.2f}% | {took_s:.0f} |")
