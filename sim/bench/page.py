"""`flexdepot-sim bench page`: how long each view of the page takes to show, at a large depot."""

import json
import shutil
import statistics
import tempfile
import time
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path

import click
import numpy as np

from controller.control import Changes
from controller.errors import InputError
from controller.site.calendar import DAY_S
from controller.site.records import Stay
from controller.state.billed import Interval
from controller.store import Store
from sim.probe import Probe
from sim.processes import Mosquitto, flexdepot, free_port, wait_until, write_settings

_INTERVAL_S = 900
_START_S = 600
_PAINTED = "new Promise(done => requestAnimationFrame(() => setTimeout(done)))"


def _views(today: datetime) -> dict[str, tuple[str, str]]:
    """Each view's address, and something that is there once it shows. Spans are whole ones."""
    past = "#past[aria-busy=false] #totals tbody tr"
    night, week, period = (f"{today - timedelta(days):%F}" for days in (2, 7, today.day))
    return {
        "Now": ("now", "#vehicles tbody .charging"),
        "Chargers": ("chargers", "#evses li"),
        "Power": ("power", "#load-chart canvas"),
        "Roster": ("roster", "#trips tbody tr"),
        "History: a night": (f"history/night/{night}", past),
        "History: a week": (f"history/week/{week}", past),
        "History: a billing period": (f"history/period/{period}", past),
    }


def _made_up_past(vehicles: int, days: int, now_s: float) -> Changes:
    """Every vehicle charges every night, and one stay in fifty ends short."""
    random, changes = np.random.default_rng(1), Changes()
    first_s = (now_s // DAY_S - days) * DAY_S
    for day in range(days):
        hours = random.uniform((16, 28), (20, 31), (vehicles, 2))
        times_s = (first_s + day * DAY_S + 3600 * hours).tolist()
        for n, energy_kwh in enumerate(random.uniform(20, 50, vehicles).tolist()):
            is_short = random.random() < 0.02
            changes.history.append(
                Stay(
                    f"{day}-{n}",
                    times_s[n][0],
                    times_s[n][1],
                    energy_kwh,
                    11.0,
                    f"cp{n}.1",
                    f"van-{n}",
                    needed_kwh=energy_kwh + 5 * is_short,
                    short_cause="limit" if is_short else None,
                    energy_cost=0.15 * energy_kwh,
                )
            )
    ended = (stay for stay in changes.history if stay.departure_s < now_s)
    changes.history = sorted(ended, key=lambda stay: stay.departure_s)
    for start_s in np.arange(first_s, now_s - _INTERVAL_S, _INTERVAL_S).tolist():
        fleet_kw = 0 if 6 <= start_s % DAY_S / 3600 < 18 else vehicles * random.uniform(2.7, 3.1)
        changes.intervals.append(Interval(start_s, _INTERVAL_S, fleet_kw, vehicles / 5, 0.15))
    return changes


@contextmanager
def _depot(folder: Path, vehicles: int, days: int) -> Iterator[str]:
    """The address of a daemon that has a past, a roster, and a plan for a full depot."""
    now, listen = datetime.now(UTC), f"127.0.0.1:{free_port()}"
    with Store(folder / "state.db") as store:
        store.save(_made_up_past(vehicles, days, now.timestamp()))
    leaves = (now + timedelta(hours=8, minutes=n % 240) for n in range(vehicles))
    trips = "".join(f"van-{n},{moment:%H:%M}\n" for n, moment in enumerate(leaves))
    (folder / "roster.csv").write_text(f"vehicle_id,departure\n{trips}")

    def is_planned() -> bool:
        with urllib.request.urlopen(f"http://{listen}/api/v1/site", timeout=_START_S) as reply:
            sessions = json.load(reply)["sessions"]
        time.sleep(0.5)
        return sum(bool(each["charging"]) for each in sessions) == vehicles

    with Mosquitto(folder) as broker, Probe(broker.port, topics=["status"]) as probe:
        settings = {
            "site": {"limit_kw": 6 * vehicles, "timezone": "UTC"},
            "billing": {"demand_charge_per_kw": 12},
            "vehicles": {"roster": folder / "roster.csv"},
            "chargers": [{"id": f"cp{n}", "max_a": 16} for n in range(vehicles)],
            "vehicle_types": [{"id": "van", "capacity_kwh": 80, "target_soc_percent": 90}],
            "fleet": [{"id": f"van-{n}", "type": "van"} for n in range(vehicles)],
            "mqtt": {"url": broker.url},
            "http": {"listen": listen},
        }
        with flexdepot("run", write_settings(folder / "site.toml", settings)):
            probe.wait("status", timeout_s=_START_S)
            for n in range(vehicles):
                event = {"session_id": "s", "vehicle_id": f"van-{n}", "soc_percent": 30 + n % 40}
                probe.publish(f"evse/cp{n}.1/event", {"type": "plug_in"} | event)
            wait_until(is_planned, "a plan for all", _START_S)
            yield f"http://{listen}/"


def measure(folder: Path, vehicles: int, days: int, repeats: int) -> dict[str, list[float]]:
    """For each view, the seconds from its address to its picture, with nothing in the cache."""
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    try:
        from playwright.sync_api import ViewportSize, sync_playwright
    except ImportError:
        program = None
    if program is None:
        raise InputError("this needs Chromium, and `pip install playwright`")
    seconds: dict[str, list[float]] = {}
    with _depot(folder, vehicles, days) as url, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program)
        for name, (address, sign) in [*_views(datetime.now(UTC)).items()] * repeats:
            with browser.new_page(viewport=ViewportSize(width=390, height=844)) as page:
                started_s = time.perf_counter()
                page.goto(f"{url}#{address}", wait_until="commit")
                # Waiting for a selector looks less and less often, which would add to the time.
                page.wait_for_function(
                    "sign => document.querySelector(sign)", arg=sign, timeout=1e5
                )
                page.evaluate(_PAINTED)
                seconds.setdefault(name, []).append(time.perf_counter() - started_s)
    return seconds


@click.command()
@click.option("--vehicles", type=click.IntRange(1), default=500, show_default=True)
@click.option("--days", type=click.IntRange(40), default=365, show_default=True, help="Of history.")
@click.option("--repeats", type=click.IntRange(1), default=5, show_default=True)
def command(vehicles: int, days: int, repeats: int) -> None:
    """How long each view of the page takes to show in Chromium, served by the real daemon."""
    with tempfile.TemporaryDirectory() as folder:
        seconds = measure(Path(folder), vehicles, days, repeats)
    click.echo("| View | Median s | Longest s |\n|---|--:|--:|")
    for name, times_s in seconds.items():
        click.echo(f"| {name} | {statistics.median(times_s):.2f} | {max(times_s):.2f} |")
