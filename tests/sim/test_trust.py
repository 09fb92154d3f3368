"""Whichever one device lies, limits hold and vans are charged. Honest meters raise no alarm.

A sample of the cases runs by default. `TRUST_SEEDS=5` runs them all, each on five depots.
"""

import os
from dataclasses import replace
from datetime import UTC, datetime
from itertools import product
from zlib import crc32

import numpy as np
import pytest

from controller.site.records import Stay
from controller.site.series import Series
from controller.site.settings import Settings
from sim.cars import Manner
from sim.depot import Depot
from sim.meters import GRID, Liar, Lie, Metering
from sim.policies import Core
from sim.watch import Watch
from sim.world import Mishap, World

START_S = datetime(2026, 3, 4, 20, tzinfo=UTC).timestamp()
END_S = START_S + 3600
SEEDS = int(os.environ.get("TRUST_SEEDS", "0"))
VANS, VAN_KW, WORST_KW, LIMIT_KW = 4, 22.08, 30, 70
LONGEST_OVERLOAD_S = 90
CHARGER = "cp0.1"

ALL = ("power", "currents", "energy")
WAYS = {
    "frozen": {"kind": "frozen"},
    "frozen_old_time": {"kind": "frozen", "old_time": True},
    "reversed": {"kind": "reversed"},
    "watts": {"kind": "scaled", "factor": 1000},
    "tenth": {"kind": "scaled", "factor": 0.1},
    "half": {"kind": "scaled", "factor": 0.5},
    "double": {"kind": "scaled", "factor": 2},
    "spiking": {"kind": "spiking", "to": 1850, "every_s": 120},
    "dropping": {"kind": "spiking", "to": 0, "every_s": 120},
    "silent": {"kind": "silent"},
}
PARTS = {
    GRID: [("power",), ("currents",)],
    CHARGER: [("power",), ("currents",), ("energy",), ("charge",)],
}


def cases(names, *choices, sample):
    """Every mix of the choices, and a seed. Without `TRUST_SEEDS`, only a sample."""
    mixes = list(product(*choices, range(SEEDS or 1)))
    return pytest.mark.parametrize(f"{names} seed".split(), mixes if SEEDS else sample(mixes))


def depot(name, seed):
    """Vans that could take 88 kW, and need most of the 40 kW that the building always leaves."""
    random = np.random.default_rng([seed, crc32(name.encode())])
    limit = {"limit_kw": LIMIT_KW} if random.random() < 0.5 else {"limit_a": LIMIT_KW / 0.69}
    settings = Settings.model_validate(
        {
            "site": limit,
            "meter": {"worst_case_kw": WORST_KW},
            "control": {"objective": random.choice(["peak", "cost"])},
            "offers": {"enabled": False},
            "circuits": [{"id": "row", "limit_a": 50}],
            "chargers": [{"id": f"cp{n}", "circuit": ("row", "site")[n // 2]} for n in range(VANS)],
        }
    )
    stays = []
    for number in random.permutation(VANS):
        arrival_s, need_kwh = START_S + random.uniform(0, 600), random.uniform(4, 6)
        stay = Stay(f"van{number}", arrival_s, END_S, need_kwh, VAN_KW, f"cp{number}.1")
        stay = replace(stay, stated_departure_s=END_S, capacity_kwh=50, soc_percent=30)
        stays.append(replace(stay, target_soc_percent=30 + 2 * need_kwh))
    # The building drifts, and now and then a machine starts or stops.
    moves_kw = random.normal(0, 0.3, 360) + random.normal(0, 12, 360) * (random.random(360) < 0.03)
    other_kw = WORST_KW - abs((random.uniform(0, 60) + moves_kw.cumsum()) % 50 - 25)
    grid, chargers = (
        Metering(10, 0, 1, currents=random.random() < 0.7, stamped=random.random() < 0.5)
        for _ in range(2)
    )
    world = World(
        settings,
        sorted(stays, key=lambda stay: stay.arrival_s),
        START_S,
        END_S,
        Series.regular(START_S, 10, other_kw),
        inputs=random.choice(["true", "stated"]),
        other_step_s=10,
        grid_meter=grid,
        charger_meters=chargers,
        statuses=random.random() < 0.5,
        manners={s.session_id: Manner(lag_s=random.uniform(0, 4)) for s in stays},
    )
    return in_a_hurry(world, random), random


def in_a_hurry(world, random):
    """Only a depot that wants more than it may have puts its limits to the test."""
    stays = list(world.stays)
    for number in range(2):
        arrival_s = START_S + random.uniform(300, 1200)
        stays.append(
            Stay(f"hungry{number}", arrival_s, END_S, 100, 30, f"bay{number}", None, END_S, 100, -1)
        )
    return replace(world, stays=sorted(stays, key=lambda stay: stay.arrival_s))


def play(world):
    watch = Watch(Core(world.settings), every_s=30)
    depot = Depot(world, watch)
    depot.run()
    return depot, watch


def short(depot):
    """The vans with less than 97% of their need, as meters may be 2% off."""
    shares = {car.stay.session_id: car.energy_kwh / car.stay.energy_kwh for car in depot.cars}
    return {
        name: round(share, 2) for name, share in shares.items() if "van" in name and share < 0.97
    }


def too_long(depot):
    return [each for each in depot.overloads.all if each.seconds > LONGEST_OVERLOAD_S]


def lying(source, way, whole, seed):
    world, random = depot(f"{source} {way} {whole}", seed)
    of = ALL if whole else PARTS[source][random.integers(len(PARTS[source]))]
    start_s = START_S + random.choice([0, random.uniform(0, 1500)])
    end_s = random.choice([START_S + 2400, np.inf])
    return replace(world, liars=[Liar(source, Lie(**WAYS[way], of=of), start_s, end_s)])


def each_way_once(mixes):
    return [mixes[4 * way + way % 4] for way in range(len(WAYS))]


@cases("way source whole", WAYS, [GRID, CHARGER], [True, False], sample=each_way_once)
def test_one_liar_breaks_no_limit_for_long_and_strands_no_van(source, way, whole, seed):
    world = lying(source, way, whole, seed)
    depot, watch = play(world)
    assert too_long(depot) == []
    assert short(depot) == {}
    if world.liars[0].end_s < END_S:
        assert [alarm for alarm in watch.distrust if alarm.end_s is None] == []


@cases("trouble", ["ignores_setpoints", "asleep", "faulted"], sample=lambda mixes: mixes[:1])
def test_the_others_are_charged_beside_a_charger_in_trouble(trouble, seed):
    world, _ = depot(trouble, seed)
    played, watch = play(replace(world, mishaps=[Mishap(CHARGER, trouble)]))
    assert too_long(played) == [] and watch.distrust == []
    assert set(short(played)) == (set() if trouble == "ignores_setpoints" else {"van0"})


@pytest.mark.parametrize("seed", range(SEEDS or 1))
def test_a_van_that_takes_nothing_below_8_a_is_charged(seed):
    world, _ = depot("8 A", seed)
    played, watch = play(replace(world, manners={"van0": Manner(min_a=8)}))
    assert (too_long(played), short(played), watch.distrust) == ([], {}, [])


def flawed(grid_lag_s, chargers_lag_s, seed):
    world, random = depot(f"{grid_lag_s} {chargers_lag_s}", seed)
    error = random.choice([-0.02, 0.02])
    # Clouds pass over PV that is twice the size of the building.
    sun_kw = 60 * np.repeat(random.uniform(0.2, 1, 30), 12)
    return replace(
        world,
        other_kw=world.other_kw.less(Series.regular(START_S, 10, sun_kw)),
        grid_meter=replace(world.grid_meter, lag_s=grid_lag_s, gain=1 + error),
        charger_meters=replace(world.charger_meters, lag_s=chargers_lag_s, gain=1 - error),
    )


@cases("grid_lag_s chargers_lag_s", [0, 30], [0, 30], sample=lambda mixes: mixes)
def test_meters_that_lag_and_are_a_little_off_raise_no_alarm(grid_lag_s, chargers_lag_s, seed):
    played, watch = play(flawed(grid_lag_s, chargers_lag_s, seed))
    assert (watch.distrust, short(played)) == ([], {})
