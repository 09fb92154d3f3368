"""Stays written as a sessions file."""

from collections.abc import Iterable
from datetime import datetime, tzinfo
from pathlib import Path
from typing import Any, TextIO

from controller.files.cells import write_csv
from controller.site.records import Stay

_ALWAYS = (
    "session_id",
    "arrival_s",
    "departure_s",
    "energy_kwh",
    "max_kw",
    "evse_id",
    "vehicle_id",
    "stated_departure_s",
    "stated_energy_kwh",
    "priority",
)
_IF_KNOWN = (
    "soc_percent",
    "target_soc_percent",
    "capacity_kwh",
    "booked_arrival_s",
    "booked_soc_percent",
)


def write_sessions(file: Path | TextIO, stays: Iterable[Stay], zone: tzinfo) -> None:
    """CSV that `read_sessions` reads back, to the second and the Wh."""
    stays = list(stays)
    names = [*_ALWAYS, *(x for x in _IF_KNOWN if any(getattr(s, x) is not None for s in stays))]
    rows = ([_cell(name, getattr(stay, name), zone) for name in names] for stay in stays)
    write_csv(file, [name.removesuffix("_s") for name in names], rows)


def _cell(name: str, value: Any, zone: tzinfo) -> object:
    if name.endswith("_s") and value is not None:
        return datetime.fromtimestamp(int(value), zone).isoformat()
    return round(value, 3) if isinstance(value, float) else value
