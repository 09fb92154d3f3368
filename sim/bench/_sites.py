"""The public data sets as sites to replay."""

from dataclasses import replace
from datetime import date, timedelta
from functools import cache
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
from dateutil.relativedelta import relativedelta

from controller.files import load_settings, read_series, read_sessions, read_tariff
from controller.site.calendar import DAY_S, is_weekend, local_day, midnight_s
from controller.site.records import Stay
from controller.site.settings import Settings
from sim.replay import Replay

PACIFIC = ZoneInfo("America/Los_Angeles")
NEW_YORK = ZoneInfo("America/New_York")
OSLO = ZoneInfo("Europe/Oslo")
JPL_KW = 6.656
GARAGE_KW = 7.2
TRUCK_KW = 100.0
TRUCKS = 30
BUS_CURVE = ((0, 150), (80, 150), (100, 30))
_PANEL_A = 320
_SERVICE_A = 500


def jpl(data: Path, month: int) -> Replay:
    """Continuous chargers, ideal cars and true inputs."""
    return _month(_jpl_stays(data), PACIFIC, date(2019, month, 1))


def jpl_real(data: Path, month: int, deliver_percent: float | None = None) -> Replay:
    """Stated inputs, real cars, and whole-ampere chargers between the lines of two 208 V panels.

    The panels' limits are made up, and low enough to bind.
    """
    replay = jpl(data, month)
    pairs = (["L1", "L2"], ["L2", "L3"], ["L3", "L1"])
    stations = sorted({stay.evse_id or "" for stay in replay.stays})
    one_phase = {"phases": 1, "line_to_line": True, "max_a": 32, "min_a": 6, "step_a": 1}
    settings = {
        "site": {"timezone": PACIFIC.key, "voltage_v": 120, "limit_a": _SERVICE_A},
        "circuits": [{"id": f"panel-{n}", "limit_a": _PANEL_A} for n in (0, 1)],
        "chargers": [
            {"id": station, "circuit": f"panel-{n % 2}", "wiring": pairs[n % 3], **one_phase}
            for n, station in enumerate(stations)
        ],
        "control": {"deliver_percent": deliver_percent} if deliver_percent else {},
    }
    return replace(
        replay, settings=Settings.model_validate(settings), inputs="stated", real_cars=True
    )


def jpl_bill(data: Path, month: int) -> Replay:
    """With a building and its PV behind the same meter, under a time-of-use tariff."""
    replay = _within(jpl(data, month))
    building, pv = (
        read_series(data / f"ucsd-{name}-2019.csv", "power", PACIFIC).series
        for name in ("building", "pv")
    )
    return replace(
        replay,
        settings=replay.settings.changed(control={"objective": "cost"}),
        other_kw=building.less(pv),
        tariff=read_tariff(data / "sce-tou-ev-4-2019.json"),
    )


def garages(data: Path, first_day: date) -> Replay:
    """All the Norwegian garages behind one meter."""
    stays = read_sessions(data / "norway-garages.csv", OSLO).stays
    return _month([replace(stay, max_kw=GARAGE_KW) for stay in stays], OSLO, first_day)


def trucks(data: Path, fleet: int) -> Replay:
    """The data has no dates, so each weekday's trucks are drawn from a fleet's recorded days."""
    [folder] = (data / "nrel-trucks").glob(f"fleet{fleet}-*")
    recorded, random = read_sessions(folder, PACIFIC).stays, np.random.default_rng(fleet)
    first_day, stays = date(2024, 5, 1), []
    for day in (first_day + timedelta(ahead) for ahead in range(-28, 31)):
        for row in () if is_weekend(day) else random.choice(len(recorded), TRUCKS, replace=False):
            stay = recorded[row]
            shift_s = (day - local_day(stay.arrival_s, PACIFIC)).days * DAY_S
            times_s = (stay.arrival_s + shift_s, stay.departure_s + shift_s)
            stays.append(Stay(f"{stay.session_id}-{day}", *times_s, stay.energy_kwh, TRUCK_KW))
    return _month(stays, PACIFIC, first_day)


def bus_bill(data: Path, depot: str, timetable: bool) -> Replay:
    """May under Con Edison's three demand charges, with April as history."""
    return replace(
        _within(_month(_bus_stays(data, depot), NEW_YORK, date(2022, 5, 1))),
        settings=load_settings(data / "coned-site.toml"),
        tariff=read_tariff(data / "coned-energy.json"),
        timetable=timetable,
    )


def bus_first_week(data: Path, depot: str) -> Replay:
    """With the timetable, and nothing to learn from."""
    return first_days(_month(_bus_stays(data, depot), NEW_YORK, date(2022, 4, 1)), 7)


def bus_curve(data: Path, depot: str) -> Replay:
    """The first week of May, with buses that taper."""
    replay = first_days(bus_bill(data, depot, timetable=True), 7)
    ids = sorted({stay.vehicle_id or "" for stay in replay.stays})
    fleet = {
        "vehicle_types": [{"id": "bus", "curve": BUS_CURVE}],
        "fleet": [{"id": each, "type": "bus"} for each in ids],
    }
    settings = Settings.model_validate(replay.settings.model_dump(exclude_unset=True) | fleet)
    return replace(replay, settings=settings)


def first_days(replay: Replay, days: int | None) -> Replay:
    return replace(replay, to_s=min(replay.from_s + days * DAY_S, replay.to_s)) if days else replay


@cache
def _bus_stays(data: Path, depot: str) -> list[Stay]:
    return list(read_sessions(data / f"buses-{depot}.csv.gz").stays)


@cache
def _jpl_stays(data: Path) -> list[Stay]:
    files = (data / f"acn-jpl-2019-{part}.csv.gz" for part in ("05-to-08", "09-to-12"))
    return [replace(stay, max_kw=JPL_KW) for path in files for stay in read_sessions(path).stays]


def _month(stays: list[Stay], zone: ZoneInfo, first_day: date) -> Replay:
    span_s = (midnight_s(day, zone) for day in (first_day, first_day + relativedelta(months=1)))
    return Replay(
        Settings().changed(site={"timezone": zone.key}), stays, next(span_s), next(span_s)
    )


def _within(replay: Replay) -> Replay:
    """Without the stays that run into the next month, and would alone bear its demand charge."""
    return replace(replay, stays=[stay for stay in replay.stays if stay.departure_s <= replay.to_s])
