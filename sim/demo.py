"""A night at a van depot: the real daemon and its broker, with simulated chargers over MQTT."""

import queue
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import date, timedelta
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import simpy.rt

from controller.clock import Clock
from controller.control import Changes
from controller.errors import InputError
from controller.files import load_settings
from controller.mqtt import Delivery, Link
from controller.site.calendar import DAY_S, midnight_s
from controller.site.messages import Inbound, Outbound, Setpoint, Status, as_time
from controller.site.series import Series
from controller.site.settings import Settings
from controller.store import Store
from sim.depot import Depot
from sim.processes import Process, flexdepot, free_port, wait_until, write_settings
from sim.replay import Outcome, Progress, Replay
from sim.scenarios import make_stays

VANS = 24
_ZONE = ZoneInfo("Europe/Oslo")
_NIGHT = date(2026, 3, 24)
_HISTORY_DAYS = 22
_START_H = 16
_POLL_WALL_S = 0.01
_START_UP_S = (6, 20, 90)
_LATE_S = 1800


class _Remote:
    """A policy that is a daemon at the other end of a broker."""

    def __init__(self, settings: Settings, daemon: Process) -> None:
        self._daemon = daemon
        self._poll_s = _POLL_WALL_S * settings.clock.speed
        self._heard: queue.SimpleQueue[Delivery] = queue.SimpleQueue()
        self._online = False
        self.next_s = 0.0
        self.link = Link(
            settings.mqtt,
            settings.site.id,
            "demo",
            hears=[Setpoint, Status],
            persistent=False,
            on_delivery=self._heard.put,
        )

    def send(self, message: Inbound, now_s: float) -> None:
        self.link.publish(message)

    def poll(self, now_s: float, new_window: bool) -> Sequence[Outbound]:
        if not self._daemon.running:
            raise InputError(f"the daemon stopped, and said:\n{self._daemon.log}")
        self.next_s = now_s + self._poll_s
        messages = [self._heard.get().decode() for _ in range(self._heard.qsize())]
        self._online |= Status(state="online") in messages
        return [message for message in messages if isinstance(message, Setpoint)]

    def online(self) -> bool:
        self.poll(0, False)
        return self._online


@dataclass(frozen=True)
class Demo:
    replay: Replay
    settings: Settings
    remote: _Remote

    def run(self, on_progress: Progress) -> Outcome:
        """Play the night against the daemon, by the daemon's clock."""
        clock = Clock.from_settings(self.settings.clock)
        world = replace(self.replay.world, lag=False)
        time.sleep(max(clock.wall_s(world.start_s) - time.time(), 0))
        env = simpy.rt.RealtimeEnvironment(world.start_s, 1 / clock.speed, strict=False)
        env.real_start -= time.time() - clock.wall_s(world.start_s)
        depot = Depot(world, self.remote, env)
        depot.run(on_progress)
        return self.replay.judge("flexdepot", depot)


@contextmanager
def running_demo(folder: Path, speed: float, listen: str, seed: int) -> Iterator[Demo]:
    """A daemon that is ready for the night, and has three weeks of the depot's history."""
    start_s = midnight_s(_NIGHT, _ZONE) + _START_H * 3600
    first_day = _NIGHT - timedelta(_HISTORY_DAYS)
    site = _site(speed)
    replay = Replay(
        Settings.model_validate(site),
        make_stays("overnight", VANS, first_day, _HISTORY_DAYS + 1, _ZONE, seed),
        from_s=start_s,
        inputs="stated",
        real_cars=True,
        other_kw=_building(midnight_s(first_day, _ZONE), seed),
    )
    past = replay.past()
    site |= {"mqtt": {"embedded_port": free_port()}, "http": {"listen": listen}}
    # The daemon's clock runs while it starts. If that takes too long, it starts again with more.
    for allowed_s in _START_UP_S:
        site["store"] = {"path": f"state-{allowed_s}.db"}
        with Store(folder / site["store"]["path"]) as store:
            store.save(Changes(history=past.history, intervals=past.intervals))
        origin = as_time(time.time() + allowed_s)
        site["clock"] = {"speed": speed, "origin": origin, "start": as_time(start_s)}
        config = write_settings(folder / "site.toml", site)
        settings = load_settings(config)
        with flexdepot("run", config) as daemon:
            remote = _Remote(settings, daemon)
            with remote.link:
                wait_until(remote.online, "the daemon to start", _START_UP_S[-1])
                if Clock.from_settings(settings.clock).now_s() < start_s + _LATE_S:
                    yield Demo(replay, settings, remote)
                    return
    raise InputError(
        "--speed: this machine is too busy to start the daemon in time; try a lower one"
    )


def _site(speed: float) -> dict[str, Any]:
    return {
        "site": {"id": "demo", "timezone": _ZONE.key, "limit_kw": 160},
        # The simulated meter reports once a window, and a busy machine must not make it look stale.
        "meter": {"stale_s": 600 + 2 * speed, "worst_case_kw": 60},
        "control": {"setpoint_valid_s": 900 + 6 * speed},
        "circuits": [{"id": name, "limit_a": 100} for name in ("north row", "south row")],
        "chargers": [
            {"id": f"cp{n}", "circuit": ("south row", "north row")[n % 2], "max_a": 16, "step_a": 1}
            for n in range(1, VANS + 1)
        ],
    }


def _building(start_s: float, seed: int) -> Series:
    """An office and workshop that are busy by day."""
    hours = np.arange((_HISTORY_DAYS + 2) * DAY_S // 900) / 4 % 24
    busy = 1 / (1 + np.exp(2 * (7.5 - hours))) / (1 + np.exp(1.5 * (hours - 18)))
    noise_kw = np.random.default_rng(seed).normal(0, 0.8, len(hours))
    return Series.regular(start_s, 900, 12 + 36 * busy + noise_kw)
