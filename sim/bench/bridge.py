"""Many OCPP chargers on one bridge: how long from a transaction's start to its profile?"""

import asyncio
import json
import random
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import click
import numpy as np
from tqdm import tqdm

from controller import logs
from controller.site.settings import Settings
from sim.bench._stations import connected, depot
from sim.processes import wait_until
from sim.rig.plugs import Car
from sim.rig.stack import launch
from sim.rig.station import Station

_METER_S = 10.0
_PATIENCE_S = 60.0


@click.command()
@click.option("--chargers", type=click.IntRange(2, 5000), default=500, show_default=True)
@click.option(
    "--starts",
    type=click.IntRange(1),
    default=200,
    show_default=True,
    help="How many transactions to time, once every charger has one.",
)
@click.option("--per-s", type=click.FloatRange(0.01), default=2.0, show_default=True)
@click.option("--seed", type=click.IntRange(0), default=1, show_default=True)
def command(chargers: int, starts: int, per_s: float, seed: int) -> None:
    """From a transaction's start to its profile, with meter values from all every 10 s."""
    logs.configure("error")
    with (
        tempfile.TemporaryDirectory() as folder,
        launch(depot(chargers), Path(folder)) as (settings, _),
    ):
        figures = asyncio.run(_measure(settings, starts, per_s, random.Random(seed)))
    click.echo(json.dumps({"chargers": chargers, "starts": starts} | figures, indent=2))


async def _measure(
    settings: Settings, starts: int, per_s: float, chance: random.Random
) -> dict[str, float]:
    async with connected(settings, _METER_S) as stations:
        await asyncio.to_thread(
            wait_until, lambda: all(each.store.profiles for each in stations), "the bridge", 120
        )
        filling_s = await asyncio.gather(*(_start(each, chance) for each in stations))
        await asyncio.sleep(2 * _METER_S)

        profiles = sum(len(each.received) for each in stations)
        connections = sum(each.dialer.connections for each in stations)
        order = chance.sample(stations, len(stations))
        timed = []
        for number in tqdm(range(starts), "timing", disable=None):
            timed.append(asyncio.create_task(_start(order[number % len(order)], chance)))
            await asyncio.sleep(chance.expovariate(per_s))
        waits_s = await asyncio.gather(*timed)
    median_s, p95_s, max_s = np.percentile(waits_s, [50, 95, 100]).round(3).tolist()
    return {
        "median_s": median_s,
        "p95_s": p95_s,
        "max_s": max_s,
        "unanswered": sum(each >= _PATIENCE_S for each in waits_s),
        "reconnections": sum(each.dialer.connections for each in stations) - connections,
        "profiles": sum(len(each.received) for each in stations) - profiles,
        "all_at_once_max_s": round(max(filling_s), 3),
    }


async def _start(station: Station, chance: random.Random) -> float:
    """Swaps the car, and gives the time until its transaction has a profile."""
    car = Car(energy_kwh=chance.uniform(10, 60), stay_h=chance.uniform(3, 12))
    began_s, has_profile = time.monotonic(), asyncio.Event()
    station.plug_in(car)
    station.on_draw = lambda _: has_profile.set() if station.store.stack("transaction", 1) else None
    with suppress(TimeoutError):
        await asyncio.wait_for(has_profile.wait(), _PATIENCE_S)
    return time.monotonic() - began_s
