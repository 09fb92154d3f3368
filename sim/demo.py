"""A night at a van depot: the real daemon and its broker, with simulated chargers over MQTT."""

import queue
import shutil
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import simpy.rt

from controller.clock import Clock
from controller.errors import InputError
from controller.files import load_settings
from controller.mqtt import Delivery, Link
from controller.site.messages import Inbound, Outbound, Setpoint, Status, as_time
from controller.site.settings import Settings
from controller.store import Store
from sim.demo_depot import demo_site, make_night, record_past
from sim.depot import Depot
from sim.processes import Process, flexdepot, free_port, wait_until, write_settings
from sim.replay import Outcome, Progress, Replay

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
    """A daemon that is ready for the night, and has run the depot for some nights."""
    replay = make_night(folder, speed, seed)
    start_s = replay.world.start_s
    with Store(folder / "past.db") as store:
        record_past(replay, store)
    site = demo_site(folder, speed)
    site |= {"mqtt": {"embedded_port": free_port()}, "http": {"listen": listen}}
    # The daemon's clock runs while it starts. If that takes too long, it starts again with more.
    for allowed_s in _START_UP_S:
        site["store"] = {"path": shutil.copy(folder / "past.db", folder / f"state-{allowed_s}.db")}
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
