"""`flexdepot-sim scenario`: made-up sessions to try the other commands on."""

import sys
from datetime import datetime
from typing import get_args

import click

from controller.files import write_csv
from controller.files.times import as_zone
from sim.scenarios import Scenario, make_stays

_FIELDS = (
    "session_id,arrival,departure,energy_kwh,max_kw,evse_id,vehicle_id,"
    "stated_departure,stated_energy_kwh"
)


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

    def spell(time_s: float | None) -> str:
        return datetime.fromtimestamp(time_s or 0, zone).isoformat()

    rows = (
        (
            *(stay.session_id, spell(stay.arrival_s), spell(stay.departure_s)),
            *(stay.energy_kwh, stay.max_kw, stay.evse_id, stay.vehicle_id),
            *(spell(stay.stated_departure_s), stay.stated_energy_kwh),
        )
        for stay in make_stays(kind, vehicles, first.date(), days, zone, seed)
    )
    write_csv(sys.stdout, _FIELDS.split(","), rows)
