"""The demo's depot: 24 vans on a timetable, two nights that went well, and one that does not."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import cached_property
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from controller.control import Changes
from controller.files import read_roster, read_tariff
from controller.site.calendar import DAY_S, midnight_s
from controller.site.records import Stay
from controller.site.series import Series
from controller.site.settings import Settings
from controller.store import Store
from sim.depot import Depot
from sim.policies import Core
from sim.replay import Replay
from sim.world import Mishap, World

VANS = 24
ABSENT_VAN = "van-07"
FAULTY_EVSE = "cp12.1"

_ZONE = ZoneInfo("Europe/Oslo")
_NIGHT = date(2026, 3, 26)
_PAST_DAYS = 2
_CAPACITY_KWH, _TARGET_PERCENT = 80, 90
_ALL_YEAR = {"effective_start": "01-01", "effective_end": "12-31", "demand_charge": 12}
_TARIFF = [
    _ALL_YEAR
    | {"dow_mask": "WEEKDAYS", "times": [0, 7, 16, 21], "tariffs": [0.11, 0.18, 0.29, 0.11]},
    _ALL_YEAR | {"dow_mask": "WEEKENDS", "times": [0], "tariffs": [0.11]},
]


@dataclass(frozen=True)
class Night(Replay):
    """Every way of charging meets the same mishaps."""

    mishaps: Sequence[Mishap] = ()

    @cached_property
    def world(self) -> World:
        return replace(super().world, mishaps=self.mishaps)


def demo_site(folder: Path, speed: float) -> dict[str, Any]:
    """The settings. `make_night` writes the files that they name."""
    van = {"capacity_kwh": _CAPACITY_KWH, "target_soc_percent": _TARGET_PERCENT}
    # On a fast clock, a message takes a long time to arrive.
    charger = {"max_a": 16, "step_a": 1, "response_s": min(5 + speed / 5, 600)}
    return {
        "site": {"id": "demo", "timezone": _ZONE.key, "limit_kw": 160},
        # The simulated meter reports once a window, and a busy machine must not make it look stale.
        "meter": {"stale_s": 600 + 2 * speed, "worst_case_kw": 60},
        "control": {"objective": "cost", "setpoint_valid_s": 900 + 6 * speed},
        "billing": {"tariff": folder / "tariff.json", "currency": "EUR"},
        "vehicles": {"roster": folder / "roster.csv"},
        "circuits": [{"id": name, "limit_a": 100} for name in ("north row", "south row")],
        "chargers": [
            charger | {"id": f"cp{n}", "circuit": ("south row", "north row")[n % 2]}
            for n in range(1, VANS + 1)
        ],
        "vehicle_types": [van | {"id": "van", "curve": [[0, 11], [80, 11], [100, 4]]}],
        "fleet": [{"id": f"van-{n:02}", "type": "van"} for n in range(1, VANS + 1)],
    }


def make_night(folder: Path, speed: float, seed: int) -> Night:
    random = np.random.default_rng(seed)
    first_day = _NIGHT - timedelta(_PAST_DAYS)
    evenings = [first_day + timedelta(days) for days in range(_PAST_DAYS + 1)]
    rows, stays = ["vehicle_id,weekday,arrival,departure"], []
    for number in range(1, VANS + 1):
        van = _Van(
            number, random.integers(68, 81) / 4, random.integers(11, 16) / 2, random.uniform(28, 48)
        )
        rows.append(f"{van.name},Mon-Fri,{_clock(van.due_h)},{_clock(van.leaves_h)}")
        stays += [
            van.stay(day, random) for day in evenings if (van.name, day) != (ABSENT_VAN, _NIGHT)
        ]
    (folder / "roster.csv").write_text("\n".join(rows) + "\n")
    (folder / "tariff.json").write_text(json.dumps({"schedule": _TARIFF}))
    evening_s = midnight_s(_NIGHT, _ZONE) + 16 * 3600
    return Night(
        Settings.model_validate(demo_site(folder, speed)),
        stays,
        from_s=evening_s,
        inputs="stated",
        real_cars=True,
        other_kw=_building(midnight_s(first_day - timedelta(14), _ZONE), random),
        tariff=read_tariff(folder / "tariff.json"),
        roster=read_roster(folder / "roster.csv").lines,
        mishaps=[Mishap(FAULTY_EVSE, "faulted", evening_s + 5.5 * 3600)],
    )


def record_past(night: Night, store: Store) -> None:
    """Run the nights before through the controller, so that its history is its own work."""
    # Few and small replans keep the start of the demo short.
    settings = night.settings.changed(
        control={"window_s": 900, "period_minutes": 60, "setpoint_valid_s": 3600}
    )
    stays = [
        replace(s, arrival_s=s.arrival_s // 900 * 900, departure_s=s.departure_s // 900 * 900)
        for s in night.stays
    ]
    from_s = night.from_s - _PAST_DAYS * DAY_S
    past = replace(night, settings=settings, stays=stays, from_s=from_s, to_s=night.from_s)
    before = past.past()
    store.save(Changes(intervals=before.intervals))
    core = Core(past.world.settings, before, past.roster, past.tariff)
    core.save = store.save
    Depot(replace(past.world, end_s=night.from_s, real_cars=False), core).run()


@dataclass(frozen=True)
class _Van:
    number: int
    due_h: float
    leaves_h: float
    usual_kwh: float

    @property
    def name(self) -> str:
        return f"van-{self.number:02}"

    def stay(self, evening: date, random: np.random.Generator) -> Stay:
        """It comes a little early or late, and says only its charge."""
        start_s = midnight_s(evening, _ZONE)
        soc_percent = round(
            _TARGET_PERCENT - 100 * self.usual_kwh * random.uniform(0.8, 1.2) / _CAPACITY_KWH
        )
        return Stay(
            f"{self.name}-{evening:%m%d}",
            start_s + round(3600 * (self.due_h + random.uniform(-0.3, 0.4))),
            start_s + round(3600 * (24 + self.leaves_h + random.uniform(0, 0.2))),
            (_TARGET_PERCENT - soc_percent) * _CAPACITY_KWH / 100,
            11.0,
            f"cp{self.number}.1",
            self.name,
            soc_percent=soc_percent,
        )


def _clock(hour: float) -> str:
    return f"{int(hour):02}:{round(hour % 1 * 60):02}"


def _building(start_s: float, random: np.random.Generator) -> Series:
    """An office and workshop that are busy by day."""
    hours = np.arange((_PAST_DAYS + 16) * DAY_S // 900) / 4 % 24
    busy = 1 / (1 + np.exp(2 * (7.5 - hours))) / (1 + np.exp(1.5 * (hours - 18)))
    return Series.regular(start_s, 900, 12 + 36 * busy + random.normal(0, 0.8, len(hours)))
