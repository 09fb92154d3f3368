"""Kill the daemon and restart the broker amid traffic: is any event lost?"""

import json
import math
import random
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import click
from tqdm import tqdm

from controller.control import State
from controller.store import Store
from sim.bench._chargers import Car, Chargers
from sim.probe import Heard, Probe
from sim.processes import Forked, Mosquitto, Process, free_port, wait_until, write_settings

_EVSES = 40
_LIMIT_KW = 100.0
_EVENTS_PER_S = 40
_PATIENCE_S = 120


def measure(folder: Path, kills: int, restarts: int, seed: int) -> dict[str, dict[str, int]]:
    with (
        Mosquitto(folder) as broker,
        Probe(broker.port, topics=["evse/+/setpoint"]) as probe,
    ):
        settings = {
            "site": {"limit_kw": _LIMIT_KW},
            "mqtt": {"url": broker.url},
            "http": {"listen": f"127.0.0.1:{free_port()}"},
        }
        chargers = Chargers(probe, seed)
        config = write_settings(folder / "site.toml", settings)
        with Forked(["run", "--config", str(config)], folder / "daemon.log") as daemon:
            # The broker stores events only for a daemon that it has met.
            _wait_for_log(daemon, "in control")
            with _traffic(chargers, probe):
                faults = _make_trouble(daemon, broker, kills, restarts, random.Random(seed))
            # Events are taken in order, so the answer to this one follows all the others.
            probe.wait_connected()
            last = chargers.plug_in(_EVSES)
            wait_until(lambda: chargers.setpoint_kw(last) is not None, "an answer", _PATIENCE_S)
            with Probe(broker.port, topics=["evse/+/setpoint"]) as newcomer:
                with suppress(TimeoutError):
                    wait_until(lambda: not _wrong_setpoints(chargers, newcomer), timeout_s=10)
                wrong_setpoints = _wrong_setpoints(chargers, newcomer)
    with Store(folder / "state.db") as store:
        cars = chargers.cars
        return {
            "run": {
                **faults,
                "events": sum(1 + bool(car.vehicle_id) + bool(car.left_s) for car in cars),
                "setpoints": len(probe.heard),
            },
            "failures": {
                **audit_store(cars, store.state),
                **audit_setpoints(cars, probe.heard),
                "wrong_retained_setpoints": wrong_setpoints,
                "tracebacks": daemon.log.count("Traceback"),
            },
        }


@contextmanager
def _traffic(chargers: Chargers, probe: Probe) -> Iterator[None]:
    """Each car plugs in, names its vehicle and plugs out. Readings go in between."""
    stop = threading.Event()

    def send() -> None:
        while not stop.wait(1 / _EVENTS_PER_S):
            # What paho is given while it reconnects can overtake what it has queued.
            probe.wait_connected()
            evse = chargers.random.randrange(_EVSES)
            if evse not in chargers.present:
                chargers.plug_in(evse)
            elif chargers.present[evse].vehicle_id is None:
                chargers.identify(evse)
            else:
                chargers.plug_out(evse)
            chargers.read_meter(chargers.random.randrange(_EVSES))

    with ThreadPoolExecutor() as pool:
        sending = pool.submit(send)
        try:
            yield
        finally:
            stop.set()
        sending.result()


def _make_trouble(
    daemon: Process, broker: Mosquitto, kills: int, restarts: int, chance: random.Random
) -> dict[str, int]:
    """Every third kill comes while the daemon connects or reads its backlog."""
    faults = ["kills_at_start" if n % 3 == 2 else "kills_in_control" for n in range(kills)]
    faults += ["broker_restarts"] * restarts
    chance.shuffle(faults)
    started_at = 0
    for fault in tqdm(faults, unit="fault", disable=None, leave=False):
        if fault == "kills_at_start":
            _wait_for_log(daemon, "started", started_at)
        elif fault == "kills_in_control" or chance.random() < 0.7:
            _wait_for_log(daemon, "in control", started_at)
        time.sleep(chance.uniform(0, 0.6))
        if not daemon.running:
            raise RuntimeError(f"the daemon stopped by itself:\n{daemon.log[-2000:]}")
        if fault == "broker_restarts":
            broker.stop()
            time.sleep(chance.uniform(0, 1))
            broker.start()
        else:
            daemon.kill()
            started_at = daemon.log_path.stat().st_size
            daemon.start()
    return dict(sorted(Counter(faults).items()))


def _wait_for_log(daemon: Process, event: str, offset: int = 0) -> None:
    def logged() -> bool:
        with daemon.log_path.open("rb") as log:
            log.seek(offset)
            return f'"{event}"'.encode() in log.read()

    wait_until(logged, f"{event!r} in the log", _PATIENCE_S)


def _wrong_setpoints(chargers: Chargers, probe: Probe) -> int:
    bodies = [heard.body for heard in list(probe.latest.values())]
    retained = {body["session_id"] for body in bodies if body}
    return len(retained ^ {car.session_id for car in chargers.present.values()})


def audit_store(cars: Sequence[Car], state: State) -> dict[str, int]:
    """Each event leaves a trace of its own, so each loss shows."""
    opened = {each.session_id: each.request.vehicle_id for each in state.sessions.values()}
    ended = {stay.session_id: stay.vehicle_id for stay in state.history}
    known = opened | ended
    # A later plug-in also ends a session, but only a plug-out does so with its own time.
    unplugged = {key.partition("/")[2] for key, end in state.endings.items() if end.event_time_s}
    return {
        "lost_plug_ins": sum(car.session_id not in known for car in cars),
        "lost_updates": sum(known.get(car.session_id) != car.vehicle_id for car in cars),
        "lost_plug_outs": sum(car.session_id not in unplugged for car in cars if car.left_s),
        "sessions_counted_twice": len(state.history) + len(state.sessions) - len(known),
    }


def audit_setpoints(cars: Sequence[Car], setpoints: Sequence[Heard]) -> dict[str, int]:
    """Follow the setpoints as chargers would, which ignore one whose number is not new."""
    left_s = {car.session_id: car.left_s or math.inf for car in cars}
    numbered: dict[int, tuple[str, float]] = {}
    in_force: dict[str, tuple[int, float]] = {}
    highest: dict[str, int] = {}
    overloads = reused = lowered = 0
    for heard in setpoints:
        if body := heard.body:
            name, seq, power_kw = body["session_id"], body["seq"], body["power_kw"]
            # The broker may deliver one again, which is not the daemon's doing.
            lowered += seq not in numbered and seq < highest.get(heard.topic, 0)
            highest[heard.topic] = max(seq, highest.get(heard.topic, 0))
            reused += numbered.setdefault(seq, (name, power_kw)) != (name, power_kw)
            in_force[name] = max(in_force.get(name, (0, 0.0)), (seq, power_kw))
            in_force = {key: held for key, held in in_force.items() if left_s[key] > heard.at_s}
            # After a reconnection the retained ones come together, in no particular order.
            total_kw = sum(kw for _, kw in in_force.values())
            overloads += not heard.retained and total_kw > _LIMIT_KW + 1e-6
    return {"limit_exceeded": overloads, "numbers_reused": reused, "numbers_lowered": lowered}


@click.command()
@click.option("--kills", type=click.IntRange(0, 500), default=300, show_default=True)
@click.option("--broker-restarts", type=click.IntRange(0, 100), default=10, show_default=True)
@click.option("--seed", type=int, default=1, show_default=True)
def command(kills: int, broker_restarts: int, seed: int) -> None:
    """Count the events lost through kills and restarts, against Mosquitto on loopback."""
    with tempfile.TemporaryDirectory() as folder:
        figures = measure(Path(folder), kills, broker_restarts, seed)
    click.echo(json.dumps(figures, indent=2))
    if any(figures["failures"].values()):
        raise SystemExit(1)
