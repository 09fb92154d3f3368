"""`flexdepot-sim bench vans`: a night of a large depot in closed loop."""

import copy
import time
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, timedelta

import click
import numpy as np

from controller.control import State
from controller.site.messages import Signal
from controller.site.settings import Settings
from sim.cars import QUARTER_S
from sim.depot import Depot, Process, World
from sim.policies import Core
from sim.scenarios import make_stays

_DAY = date(2026, 3, 9)
_START_S = datetime(2026, 3, 9, 16, tzinfo=UTC).timestamp()
_HOURS = 16
_SIGNALS_H = (4.2, 7.2, 10.2)
"""When a live signal is tried, on a copy of the controller."""


@click.command()
@click.option("--vans", "sizes", type=click.IntRange(1), multiple=True, help="Fleet sizes.")
def command(sizes: tuple[int, ...]) -> None:
    """Pauses, and how far a live signal reaches, for vans on 16 A chargers."""
    click.echo("| Vans | Pauses a van | Signal's reach | Peak | Short | CPU |\n|" + "--:|" * 6)
    for size in sizes or (500, 2000):
        started_s = time.process_time()
        night = Night.of(size)
        cells = (
            *(f"{size:,}", f"{night.pauses:.2f}", f"{night.reach:.0%}", f"{night.peak_kw:,.0f} kW"),
            *(f"{night.short_kwh:.1f} kWh", f"{time.process_time() - started_s:.0f} s"),
        )
        click.echo(f"| {' | '.join(cells)} |")


@dataclass(frozen=True)
class Night:
    pauses: float
    reach: float
    """The least share of the vans' range of power that a live signal got."""
    peak_kw: float
    short_kwh: float

    @classmethod
    def of(cls, size: int) -> "Night":
        """Vans come and go on the quarter-hour. The site has seen three nights before."""
        chargers = [{"id": f"cp{number + 1}", "max_a": 16} for number in range(size)]
        site = {"chargers": chargers, "control": {"window_s": 900}, "offers": {"enabled": False}}
        settings = Settings.model_validate(site)
        stays = [
            replace(stay, arrival_s=_whole(stay.arrival_s), departure_s=_whole(stay.departure_s))
            for stay in make_stays("overnight", size, _DAY, 1, UTC, seed=1)
        ]
        past = [
            replace(stay, stated_departure_s=stay.departure_s, stated_energy_kwh=stay.energy_kwh)
            for stay in make_stays("overnight", size, _DAY - timedelta(5), 3, UTC, seed=1)
        ]
        core = Core(settings, State(history=sorted(past, key=lambda stay: stay.departure_s)))
        depot = Depot(World(settings, stays, _START_S, _START_S + 3600 * _HOURS), core)
        reaches = []

        def try_signals() -> Process:
            for hours in _SIGNALS_H:
                yield depot.env.timeout(_START_S + 3600 * hours - depot.env.now)
                reaches.append(_reach(core, depot))

        depot.env.process(try_signals())
        depot.run()
        quarters_kwh = np.zeros(4 * _HOURS + 1)
        for car in depot.cars:
            for quarter, kwh in car.quarters_kwh.items():
                quarters_kwh[quarter - int(_START_S // QUARTER_S)] += kwh
        return cls(
            pauses=sum(car.pauses for car in depot.cars) / len(stays),
            reach=min(reaches),
            peak_kw=4 * quarters_kwh.max(),
            short_kwh=sum(max(car.stay.energy_kwh - car.energy_kwh, 0) for car in depot.cars),
        )


def _whole(time_s: float) -> float:
    return time_s // QUARTER_S * QUARTER_S


def _reach(core: Core, depot: Depot) -> float:
    """The range of power between the lowest and the highest signal, over the vans' own."""
    now_s, totals_kw = depot.env.now, []
    for target_kw in (0.0, 1e6):
        trial = copy.deepcopy(core)
        trial.send(Signal(power_kw=target_kw), now_s)
        trial.poll(now_s, new_window=False)
        totals_kw.append(trial.controller.view(now_s).setpoints_kw)
    range_kw = 0.0
    for car in depot.cars:
        left_kwh = (
            car.stay.energy_kwh - car.energy_kwh - car.draw_kw * (now_s - car.counted_s) / 3600
        )
        could_wait = left_kwh < car.rated_kw * (car.stay.departure_s - now_s - QUARTER_S) / 3600
        range_kw += car.rated_kw * (car.stay.arrival_s <= now_s and left_kwh > 0.01 and could_wait)
    return (totals_kw[1] - totals_kw[0]) / range_kw
