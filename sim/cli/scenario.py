"""`flexdepot-sim scenario`: made-up sessions to try the other commands on."""

import sys
from datetime import datetime
from typing import get_args

import click

from controller.files import write_sessions
from controller.files.times import as_zone
from sim.scenarios import Scenario, make_stays


@click.command()
@click.argument("kind", type=click.Choice(get_args(Scenario)))
@click.option("--vehicles", type=click.IntRange(1, 100_000), default=30, show_default=True)
@click.option("--days", type=click.IntRange(1, 3660), default=14, show_default=True)
@click.option(
    "--from", "first", type=click.DateTime(["%Y-%m-%d"]), default="2026-03-02", show_default=True
)
@click.option("--timezone", metavar="ZONE", default="UTC", show_default=True)
@click.option("--seed", type=click.IntRange(0), default=1, show_default=True)
def command(
    kind: Scenario, vehicles: int, days: int, first: datetime, timezone: str, seed: int
) -> None:
    """Write a made-up sessions file to standard output."""
    zone = as_zone(timezone)
    assert zone
    write_sessions(sys.stdout, make_stays(kind, vehicles, first.date(), days, zone, seed), zone)
