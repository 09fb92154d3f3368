"""Seeded fleets on which the engine is measured. Time 0 is the start of the first period."""

from dataclasses import astuple, dataclass, fields, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from controller.files import write_csv
from controller.flex import Array, Batteries
from controller.site.records import Stay, Storage
from controller.site.stays import as_batteries

_START = datetime(2024, 3, 4, tzinfo=UTC)


@dataclass(frozen=True)
class Fleet:
    stays: list[Stay]
    edges_s: Array

    def batteries(self) -> Batteries:
        return as_batteries(self.stays, self.edges_s)

    def write(self, path: Path) -> list[str]:
        """Save a sessions file. Returns the arguments with which `flexdepot plan` plans it."""
        header = ["session_id", "arrival", "departure", "energy_kwh", "max_kw"]
        header += [field.name for field in fields(Storage)]
        rows = (
            (
                *(stay.session_id, _time(stay.arrival_s), _time(stay.departure_s)),
                *(stay.energy_kwh, stay.max_kw),
                *(astuple(stay.storage) if stay.storage else [None] * len(fields(Storage))),
            )
            for stay in self.stays
        )
        write_csv(path, header, rows)
        return [
            *(str(path), "--start", _time(0), "--periods", str(len(self.edges_s) - 1)),
            *("--period-minutes", str(self.edges_s[1] / 60)),
        ]


def paper(seed: int, count: int = 50) -> Fleet:
    """Table I of the paper: 18 periods of 40 minutes from 7:00, with times rounded to them."""
    rng, period_h = np.random.default_rng(seed), 2 / 3
    arrival_h = np.round(rng.uniform(0, 3, count) / period_h) * period_h
    departure_h = np.round(rng.uniform(9, 12, count) / period_h) * period_h
    max_kw = rng.uniform(7, 13, count)
    energy_kwh = rng.uniform(0, max_kw * (departure_h - arrival_h))
    return Fleet(_stays(arrival_h, departure_h, energy_kwh, max_kw), 2400 * np.arange(19.0))


def large(seed: int, count: int, *, staggered: bool = False) -> Fleet:
    """A day of quarter-hours. All are plugged in at the start, or arrive around 8:30."""
    rng = np.random.default_rng(seed)
    stay_h = rng.normal(7, 3, count).clip(1, 14)
    max_kw = rng.choice([3.3, 6.6, 7.4, 11, 22], count, p=[0.1, 0.4, 0.2, 0.25, 0.05])
    wanted_kwh = rng.gamma(2, 7, count)
    arrival_h = rng.normal(8.5, 2.2, count).clip(0, 23) * staggered
    departure_h = np.minimum(arrival_h + stay_h, 24)
    energy_kwh = np.minimum(wanted_kwh, 0.95 * max_kw * (departure_h - arrival_h))
    return Fleet(_stays(arrival_h, departure_h, energy_kwh, max_kw), 900 * np.arange(97.0))


def wired(seed: int, count: int) -> Fleet:
    """A day of quarter-hours, with all plugged in at the start and some time to spare."""
    rng = np.random.default_rng(seed)
    stay_h = rng.normal(7, 3, count).clip(1, 14)
    max_kw = rng.choice([7.4, 11, 22], count)
    energy_kwh = np.minimum(rng.gamma(2, 7, count), 0.8 * max_kw * stay_h)
    return Fleet(_stays(0 * stay_h, stay_h, energy_kwh, max_kw), 900 * np.arange(97.0))


def bidirectional(seed: int, count: int) -> Fleet:
    """The large fleet, in which every third vehicle can discharge down to 20% at its full rating.

    Those have a battery of 40 to 100 kWh, or larger if they need it, and leave 80 to 100% full.
    """
    fleet, rng = large(seed, count), np.random.default_rng([seed, 1])
    stays = list(fleet.stays)
    for row in range(0, count, 3):
        stay = stays[row]
        capacity_kwh = max(rng.uniform(40, 100), stay.energy_kwh / 0.6)
        stored_kwh = rng.uniform(0.8, 1) * capacity_kwh - stay.energy_kwh
        storage = Storage(stay.max_kw or 0, capacity_kwh, stored_kwh, 0.2 * capacity_kwh)
        stays[row] = replace(stay, storage=storage)
    return Fleet(stays, fleet.edges_s)


def _stays(arrival_h: Array, departure_h: Array, energy_kwh: Array, max_kw: Array) -> list[Stay]:
    times_s = np.round(3600 * np.array([arrival_h, departure_h]))
    table = np.column_stack([*times_s, energy_kwh, max_kw]).tolist()
    return [Stay(f"ev{number}", *row) for number, row in enumerate(table)]


def _time(offset_s: float) -> str:
    return (_START + timedelta(seconds=offset_s)).isoformat()
