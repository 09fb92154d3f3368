"""The real server over the real controller, at a fixed time, and a real browser."""

import io
import shutil
import threading
from dataclasses import replace
from datetime import datetime, timedelta

import httpx
import pytest
from playwright.sync_api import expect, sync_playwright

from controller.control import Controller, Planner
from controller.files import read_roster, write_csv
from controller.history import Span, history_of
from controller.market.offers import make_offer
from controller.site.messages import Event, EvseStatus
from controller.site.messages.bridge import ChargerAnswer
from controller.site.rates import Rates
from controller.site.records import Stay
from controller.site.settings import Settings
from controller.state.billed import Interval
from controller.web import serve
from sim.processes import free_port

NOW = datetime.fromisoformat("2026-03-24T18:00+01:00")


class Site:
    """A backend that replans within `submit`, so that a test need not wait."""

    def __init__(self, settings):
        self.url = f"http://127.0.0.1:{settings.http.listen.rpartition(':')[2]}"
        self.now, self._settings = NOW, settings
        self.controller, self.problems = Controller(settings), []
        self._planner, self._lock = Planner(settings), threading.Lock()
        self.lines, self.intervals, self.stays = [], [], []
        self.commands, self.answer = [], {"status": "accepted"}

    def submit(self, *messages):
        now_s = self.now.timestamp()
        with self._lock:
            for message in messages:
                self.controller.handle(message, now_s)
            self.controller.adopt(self._planner.plan(self.controller.request(now_s)), now_s)
            self.controller.step(now_s)

    def offer(self):
        proposal = make_offer(self.view().plan, self._settings)
        with self._lock:
            self.controller.adopt_offer(proposal)

    def event(self, evse_id, hours=10, **fields):
        usual = {"type": "plug_in", "session_id": "s", "energy_kwh": 40, "max_kw": 11}
        return Event(evse_id=evse_id, departure=NOW + timedelta(hours=hours), **usual | fields)

    def view(self):
        with self._lock:
            return self.controller.view(self.now.timestamp())

    def command(self, command, timeout_s):
        self.commands.append((command.operation, command.charger_id, command.connector))
        return ChargerAnswer(id=command.id, **self.answer)

    def roster(self):
        return self.lines

    def read_roster(self, name, data):
        file = read_roster(name, data=data)
        return file.lines, list(file.messages())

    def replace_roster(self, data):
        self.lines, _ = self.read_roster("roster.csv", data)
        with self._lock:
            self.controller.reconfigure(self._settings, self.lines, None, self.now.timestamp())
        self.submit()

    def history(self, kind, day):
        settings, now_s = self._settings, self.now.timestamp()
        span = Span.of(kind, day, settings) if day else Span.latest(kind, now_s, settings)
        return history_of(span, Rates(settings), self.intervals, self.stays, [], now_s)

    def as_csv(self, header, rows):
        text = io.StringIO(newline="")
        write_csv(text, header, rows)
        return text.getvalue()

    def get(self, path="site", **query):
        return self.client.get(f"/api/v1/{path}", params=query).json()

    def metrics(self):
        return b""

    def health(self):
        return []

    def readiness(self):
        return self.problems


@pytest.fixture
def start_site(cleanup):
    def start(*, site=None, http=None, **sections):
        settings = Settings(
            site={"timezone": "Europe/Oslo"} | (site or {}),
            http={"listen": f"127.0.0.1:{free_port()}"} | (http or {}),
            **sections,
        )
        backend = Site(settings)
        cleanup.enter_context(serve(settings, backend))
        client = httpx.Client(base_url=backend.url, trust_env=False, timeout=60, verify=False)
        backend.client = cleanup.enter_context(client)
        return backend

    return start


@pytest.fixture
def depot(start_site):
    """Vans that are ready, charging, short of time, on a faulty charger, overdue and due later.

    Last night two vans took 4 kW each for five hours, beside 10 kW of other load. One left short.
    """
    site = start_site(
        site={"limit_kw": 60},
        billing={"demand_charge_per_kw": 10, "currency": "EUR"},
        vehicles={"roster": "roster.csv"},
        chargers=[{"id": f"cp{n}", "max_a": 16} for n in range(1, 6)],
        vehicle_types=[{"id": "van", "capacity_kwh": 80, "target_soc_percent": 90}],
        fleet=[{"id": name, "type": "van"} for name in ("full", "busy", "overdue", "later")],
    )
    site.replace_roster(b"vehicle_id,arrival,departure\noverdue,17:00,05:00\nlater,21:00,07:00\n")
    site.submit(
        site.event("cp1.1", 12, vehicle_id="full", energy_kwh=None, soc_percent=90),
        site.event("cp2.1", 9, vehicle_id="busy", energy_kwh=None, soc_percent=40),
        site.event("cp3.1", 1, vehicle_id="hasty"),
        site.event("cp4.1", 10, vehicle_id="stuck"),
        EvseStatus(evse_id="cp4.1", online=True, fault="GroundFailure"),
    )
    evening_s = NOW.timestamp() - 86400
    site.intervals = [
        Interval(evening_s + 900 * n, 900, 8 * (0 <= n < 20), 10 + (n == 4), 0.1 + 0.2 * (n < 8))
        for n in range(-24, 72)
    ]
    stay = Stay("a", evening_s, evening_s + 12 * 3600, 20, 10, "cp1.1", "full", needed_kwh=20)
    short = replace(stay, session_id="b", vehicle_id="=<b>", needed_kwh=30, short_cause="limit")
    site.stays = [short, stay]
    return site


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("Chromium is not installed")
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def page(browser):
    """Far from the site's zone. Script errors and anything from outside fail the test."""
    complaints = []

    def heard(message):
        if "Content Security Policy" in message.text:
            complaints.append(message.text)

    with browser.new_context(timezone_id="America/Los_Angeles") as context:
        context.set_default_timeout(60_000)
        page = context.new_page()
        page.on("pageerror", lambda error: complaints.append(error))
        page.on("console", heard)
        yield page
    assert not complaints
