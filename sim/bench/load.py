"""A large site under steady traffic: how long does a new session wait for its first setpoint?"""

import json
import math
import os
import tempfile
import time
import urllib.request
from contextlib import suppress
from datetime import datetime
from pathlib import Path

import click
import numpy as np
from prometheus_client.parser import text_string_to_metric_families
from tqdm import tqdm

from sim.bench._chargers import Chargers
from sim.probe import Probe
from sim.processes import Mosquitto, flexdepot, free_port, wait_until, write_settings

_TICK_S = 0.02
_LIMIT_KW_PER_SESSION = 5.0


def measure(
    folder: Path, sessions: int, readings_per_s: int, events_per_s: int, seconds: float, seed: int
) -> dict[str, float | None]:
    listen = f"127.0.0.1:{free_port()}"
    with (
        Mosquitto(folder) as broker,
        Probe(broker.port, topics=["status", "evse/+/setpoint"]) as probe,
    ):
        settings = {
            "site": {"limit_kw": _LIMIT_KW_PER_SESSION * sessions},
            "mqtt": {"url": broker.url},
            "http": {"listen": listen},
        }
        daemon = flexdepot("run", write_settings(folder / "site.toml", settings))
        daemon.arguments += ["--log-level", "debug"]
        with daemon:
            probe.wait("status", timeout_s=120)
            site = Chargers(probe, seed)
            for evse in range(sessions):
                site.plug_in(evse)
            wait_until(lambda: len(probe.latest) > sessions, "every first setpoint", 300)
            wait_until(lambda: f'"vehicles": {sessions},' in daemon.log, "a plan for all", 300)

            # A charger does not queue behind all others' setpoints, as `probe` does.
            turning = range(min(sessions, math.ceil(seconds * events_per_s / 2) + 1))
            with Probe(broker.port, topics=[f"evse/{n}/setpoint" for n in turning]) as timer:
                wait_until(lambda: len(timer.latest) == len(turning), "the retained setpoints")
                before, started_s = _scrape(listen), time.monotonic()
                _drive(site, sessions, readings_per_s, events_per_s, seconds)
                with suppress(TimeoutError):
                    wait_until(lambda: None not in map(site.setpoint_kw, site.present.values()))
            after, elapsed_s = _scrape(listen), time.monotonic() - started_s
            refits_s = _refits_s(daemon.log)

    first_s: dict[str, float] = {}
    for heard in timer.heard:
        first_s.setdefault((heard.body or {}).get("session_id", ""), heard.at_s)
    new = [(car.session_id, car.plugged_s) for car in site.cars if car.plugged_s >= started_s]
    waits_s = np.array([first_s.get(name, np.inf) - at_s for name, at_s in new])
    in_refit = np.array([any(a <= at_s <= b for a, b in refits_s) for _, at_s in new])
    took_s = [b - a for a, b in refits_s if a >= started_s]

    def rise(name: str) -> float:
        return after.get(name, 0.0) - before.get(name, 0.0)

    return {
        "sessions": after["flexdepot_sessions"],
        "plug_ins": len(new),
        "unanswered": int(np.isinf(waits_s).sum()),
        "median_s": _percentile(waits_s, 50),
        "p99_s": _percentile(waits_s, 99),
        "worst_s": _percentile(waits_s, 100),
        "plug_ins_during_refit": int(in_refit.sum()),
        "p99_during_refit_s": _percentile(waits_s[in_refit], 99),
        "refits": len(took_s),
        "median_refit_s": _percentile(np.array(took_s), 50),
        "mean_step_s": rise("flexdepot_step_seconds_sum") / rise("flexdepot_step_seconds_count"),
        "messages_per_s": rise("flexdepot_messages_total") / seconds,
        "setpoints_per_s": rise("flexdepot_setpoints_total") / seconds,
        "readings_dropped": rise("flexdepot_readings_dropped_total"),
        "refused": rise("flexdepot_messages_refused_total"),
        "fallbacks": rise("flexdepot_fallbacks_total"),
        "daemon_cores": rise("process_cpu_seconds_total") / elapsed_s,
        "daemon_memory_mb": after.get("process_resident_memory_bytes", 0.0) / 1e6,
        "load_average": os.getloadavg()[0],
    }


def _drive(
    site: Chargers, evses: int, readings_per_s: int, events_per_s: int, seconds: float
) -> None:
    """Send by the clock, whether or not the daemon keeps up. Cars leave in order of arrival."""
    started_s, readings, events = time.monotonic(), 0, 0
    with tqdm(total=round(seconds), unit="s", disable=None, leave=False) as bar:
        while (elapsed_s := time.monotonic() - started_s) < seconds:
            while events < elapsed_s * events_per_s:
                site.plug_out(events // 2 % evses)
                site.plug_in(events // 2 % evses)
                events += 2
            while readings < elapsed_s * readings_per_s:
                site.read_meter(readings % evses)
                readings += 1
            bar.update(int(elapsed_s) - bar.n)
            time.sleep(_TICK_S)


def _scrape(listen: str) -> dict[str, float]:
    """Each metric, summed over its labels."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://{listen}/metrics", timeout=60) as response:
        families = text_string_to_metric_families(response.read().decode())
    sums: dict[str, float] = {}
    for sample in (sample for family in families for sample in family.samples):
        sums[sample.name] = sums.get(sample.name, 0.0) + sample.value
    return sums


def _refits_s(log: str) -> list[tuple[float, float]]:
    """When each refit began and ended, by `time.monotonic`."""
    offset_s = time.monotonic() - time.time()
    lines = [json.loads(line) for line in log.splitlines() if '"planned"' in line]
    ends_s = [datetime.fromisoformat(line["timestamp"]).timestamp() + offset_s for line in lines]
    return [(end_s - line["took_s"], end_s) for line, end_s in zip(lines, ends_s, strict=True)]


def _percentile(values: np.ndarray, percent: float) -> float | None:
    """None if there are no values, or if it falls on a plug-in that was never answered."""
    value = np.percentile(values, percent, method="higher") if len(values) else np.inf
    return float(value) if np.isfinite(value) else None


@click.command()
@click.option("--sessions", type=click.IntRange(1, 50_000), default=10_000, show_default=True)
@click.option("--readings-per-s", type=click.IntRange(0), default=1000, show_default=True)
@click.option("--events-per-s", type=click.IntRange(1), default=20, show_default=True)
@click.option("--seconds", type=click.FloatRange(1, 3600), default=120, show_default=True)
@click.option("--seed", type=int, default=1, show_default=True)
def command(
    sessions: int, readings_per_s: int, events_per_s: int, seconds: float, seed: int
) -> None:
    """Time first setpoints on a loaded daemon, against Mosquitto on loopback."""
    with tempfile.TemporaryDirectory() as folder:
        figures = measure(Path(folder), sessions, readings_per_s, events_per_s, seconds, seed)
    click.echo(json.dumps({k: v and round(v, 3) for k, v in figures.items()}, indent=2))
