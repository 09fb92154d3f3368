"""Virtual OCPP chargers for the benchmarks of the bridge."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from tqdm import tqdm

from controller.site.settings import Settings
from sim.processes import wait_until
from sim.rig.station import Station
from sim.rig.v16 import Station16
from sim.rig.v201 import Station201

_LIMIT_KW_PER_CHARGER = 7.0


def depot(chargers: int) -> Settings:
    return Settings.model_validate(
        {
            "site": {"limit_kw": _LIMIT_KW_PER_CHARGER * chargers},
            "chargers": [{"id": f"cp{number}", "fallback_a": 6} for number in range(chargers)],
        }
    )


@asynccontextmanager
async def connected(settings: Settings, meter_s: float) -> AsyncIterator[list[Station]]:
    """Half of them speak each version."""
    stations: list[Station] = [
        (Station201 if number % 2 else Station16)(settings, spec, meter_s)
        for number, spec in enumerate(settings.chargers)
    ]
    async with asyncio.TaskGroup() as group:
        runs = []
        for station in tqdm(stations, "connecting", disable=None):
            # Spread out, so that their meter values are too.
            runs.append(group.create_task(station.run()))
            await asyncio.sleep(meter_s / len(stations))
        await asyncio.to_thread(
            wait_until, lambda: all(each.dialer.is_idle for each in stations), "the chargers", 120
        )
        yield stations
        for run in runs:
            run.cancel()
