"""Stays written as a sessions file."""

from collections.abc import Iterable
from datetime import datetime, tzinfo
from pathlib import Path
from typing import TextIO

from controller.files.cells import write_csv
from controller.site.records import Stay

_HEADER = (
    "session_id",
    "arrival",
    "departure",
    "energy_kwh",
    "max_kw",
    "evse_id",
    "vehicle_id",
    "stated_departure",
    "stated_energy_kwh",
    "priority",
)


def write_sessions(file: Path | TextIO, stays: Iterable[Stay], zone: tzinfo) -> None:
    """CSV that `read_sessions` reads back, to the second and the Wh."""
    write_csv(file, _HEADER, (_row(stay, zone) for stay in stays))


def _row(stay: Stay, zone: tzinfo) -> tuple[object, ...]:
    def local(time_s: float | None) -> str | None:
        return None if time_s is None else datetime.fromtimestamp(int(time_s), zone).isoformat()

    def rounded(value: float | None) -> float | None:
        return None if value is None else round(value, 3)

    return (
        stay.session_id,
        local(stay.arrival_s),
        local(stay.departure_s),
        rounded(stay.energy_kwh),
        rounded(stay.max_kw),
        stay.evse_id,
        stay.vehicle_id,
        local(stay.stated_departure_s),
        rounded(stay.stated_energy_kwh),
        stay.priority,
    )
