"""Many OCPP chargers and one backend: how much later is a call answered through the bridge?"""

import asyncio
import itertools
import json
import random
import tempfile
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import click
import numpy as np
from websockets.asyncio.server import ServerConnection, serve
from websockets.exceptions import ConnectionClosed
from websockets.typing import Subprotocol

from controller import logs
from controller.ocpp.fields import timestamp
from controller.site.settings import Settings
from sim.bench._stations import connected, depot
from sim.processes import free_port
from sim.rig.dialer import Letter, Payload
from sim.rig.plugs import Car
from sim.rig.stack import launch
from sim.rig.station import Station

_METER_S = 10.0
_SWAPS_PER_S = 2.0
_ACCEPTED = {"status": "Accepted"}


@click.command()
@click.option("--chargers", type=click.IntRange(2, 5000), default=500, show_default=True)
@click.option(
    "--seconds",
    type=click.FloatRange(0.1),
    default=60.0,
    show_default=True,
    help="How long to time calls, first without the bridge and then through it.",
)
@click.option("--seed", type=click.IntRange(0), default=1, show_default=True)
def command(chargers: int, seconds: float, seed: int) -> None:
    """The delay that the bridge adds between chargers and their backend."""
    logs.configure("error")
    address = f"127.0.0.1:{free_port()}"
    direct = depot(chargers).changed(ocpp={"listen": address})
    direct_ms, _ = asyncio.run(_measure(direct, address, seconds, random.Random(seed)))
    behind = depot(chargers).changed(ocpp={"backend_url": f"ws://{address}/ocpp"})
    with tempfile.TemporaryDirectory() as folder, launch(behind, Path(folder)) as (settings, _):
        bridged_ms, unheard = asyncio.run(_measure(settings, address, seconds, random.Random(seed)))
    # Against the median, so that the chargers' own jitter counts against the bridge.
    added_ms = np.percentile(bridged_ms, [50, 95, 99]) - np.median(direct_ms)
    names = "added_median_ms", "added_p95_ms", "added_p99_ms"
    figures = {
        "chargers": chargers,
        "calls": len(bridged_ms),
        "not_answered_by_the_backend": unheard,
        "direct_median_ms": round(float(np.median(direct_ms)), 2),
        "direct_p95_ms": round(float(np.percentile(direct_ms, 95)), 2),
    } | dict(zip(names, added_ms.round(2).tolist(), strict=True))
    click.echo(json.dumps(figures, indent=2))


class _Backend:
    """It accepts everything at once."""

    def __init__(self) -> None:
        self.last: dict[str, Payload] = {}
        """Each charger's latest call."""
        self._ids = itertools.count(1)

    async def talk(self, socket: ServerConnection) -> None:
        assert socket.request
        name = socket.request.path.rpartition("/")[2]
        with suppress(ConnectionClosed):
            async for frame in socket:
                _, number, action, self.last[name] = json.loads(frame)
                await socket.send(json.dumps([3, number, self._answer(action)]))

    def _answer(self, action: str) -> Payload:
        match action:
            case "BootNotification":
                return _ACCEPTED | {"currentTime": timestamp(time.time()), "interval": 300}
            case "StartTransaction":
                return {"idTagInfo": _ACCEPTED, "transactionId": next(self._ids)}
        return {}


async def _measure(
    settings: Settings, address: str, seconds: float, chance: random.Random
) -> tuple[list[float], int]:
    """Each call's round trip, and how many were answered before the backend had them."""
    backend, trips_ms, unheard = _Backend(), list[float](), list[str]()

    def time_calls(station: Station) -> None:
        post = station.dialer.post

        def timed(letter: Letter) -> None:
            sent: list[tuple[Payload, float]] = []

            def payload() -> Payload:
                sent.append((letter.payload(), time.perf_counter()))
                return sent[-1][0]

            def on_reply(reply: Payload) -> None:
                call, sent_s = sent[-1]
                trips_ms.append(1000 * (time.perf_counter() - sent_s))
                if backend.last.get(station.spec.id) != call:
                    unheard.append(letter.action)
                letter.on_reply(reply)

            post(replace(letter, payload=payload, on_reply=on_reply))

        station.dialer.post = timed  # type: ignore[method-assign]

    def swap(station: Station) -> None:
        # Without a stay it states no needs, which the bridge would answer by itself.
        station.plug_in(Car(energy_kwh=chance.uniform(10, 60)))

    host, _, port = address.partition(":")
    versions = [Subprotocol("ocpp1.6"), Subprotocol("ocpp2.0.1")]
    async with (
        serve(backend.talk, host, int(port), subprotocols=versions, backlog=1024),
        connected(settings, _METER_S) as stations,
    ):
        for station in stations:
            swap(station)
            await asyncio.sleep(_METER_S / len(stations))
        await asyncio.sleep(_METER_S)
        for station in stations:
            time_calls(station)
        until_s = time.monotonic() + seconds
        while time.monotonic() < until_s:
            swap(chance.choice(stations))
            await asyncio.sleep(chance.expovariate(_SWAPS_PER_S))
    return trips_ms, len(unheard)
