"""The real server over the real controller, at a fixed time, and a real browser."""

import shutil
import threading
from datetime import datetime, timedelta

import httpx
import pytest
from playwright.sync_api import expect, sync_playwright

from controller.control import Controller, Planner
from controller.market.offers import make_offer
from controller.site.messages import Event
from controller.site.settings import Settings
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
