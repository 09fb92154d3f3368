"""`flexdepot-sim bench year`: the core's memory and the store's size over a simulated year."""

import gc
import math
import sys
import tempfile
from datetime import UTC, date, timedelta
from pathlib import Path

import click
from prometheus_client import REGISTRY

from controller.site.calendar import midnight_s
from controller.site.settings import Settings
from controller.store import Store
from sim.depot import Depot, World
from sim.policies import Core
from sim.scenarios import make_stays

_FIRST_DAY = date(2026, 1, 5)
_WEEKS = 52
_RESIDENT = "process_resident_memory_bytes"


@click.command()
@click.option("--vehicles", type=click.IntRange(1), default=30, show_default=True)
@click.option("--window-s", type=click.IntRange(60, 3600), default=1800, show_default=True)
def command(vehicles: int, window_s: int) -> None:
    """One controller and its store run a van depot for a year. The cars are made week by week."""
    settings = Settings().changed(
        site={"limit_kw": 6 * vehicles}, control={"window_s": window_s}, offers={"enabled": False}
    )
    click.echo("| Week | Sessions | Live Python blocks | Resident MB | Store MB |\n|" + "--:|" * 5)
    with tempfile.TemporaryDirectory() as folder, Store(Path(folder) / "state.db") as store:
        core, sessions = Core(settings, store.state), 0
        core.save = store.save
        for week in range(1, _WEEKS + 1):
            monday = _FIRST_DAY + timedelta(weeks=week - 1)
            start_s, end_s = (midnight_s(monday + timedelta(days), UTC) for days in (0, 7))
            stays = make_stays("overnight", vehicles, monday, 6, UTC, seed=week)
            Depot(World(settings, stays, start_s, end_s, inputs="stated"), core).run()
            sessions += len(stays)
            if week % 13 == 0:
                gc.collect()
                store_mb = sum(file.stat().st_size for file in Path(folder).iterdir()) / 1e6
                resident_mb = (REGISTRY.get_sample_value(_RESIDENT) or math.nan) / 1e6
                click.echo(
                    f"| {week} | {sessions:,} | {sys.getallocatedblocks():,} "
                    f"| {resident_mb:.0f} | {store_mb:.1f} |"
                )
