"""The control loop on a thread of the test's process: quick to start, and open to patching.

The broker, the store and the planner are real.
"""

import threading
from concurrent.futures import Future

import pytest
from prometheus_client.parser import text_string_to_metric_families
from structlog.testing import capture_logs

from controller.control import Controller
from controller.daemon.loop import Loop
from controller.metrics import Metrics
from controller.site.settings import Settings
from controller.store import Store
from sim.processes import wait_until


class Running:
    def __init__(self, settings):
        self.settings, self.ended = settings, Future()
        self.metrics, self._loop = Metrics("depot", []), Future()
        threading.Thread(target=self._run, daemon=True).start()
        self.loop = self._loop.result(30)

    def _run(self):
        try:
            with Store(self.settings.store.path) as self.store:
                controller = Controller(self.settings, self.store.state)
                loop = Loop(self.settings, controller, self.store, self.metrics)
                self._loop.set_result(loop)
                loop.run()
            self.ended.set_result(None)
        except Exception as error:
            self.ended.set_exception(error)

    def wait_ready(self):
        wait_until(lambda: self.loop.in_control, "control")
        return self

    def stop(self):
        self.loop.stop()
        self.ended.exception(30)

    def view(self):
        return self.loop.call(lambda: self.loop.controller.view(self.loop.clock.now_s()))

    def sessions(self):
        return {vehicle.session_id: vehicle for vehicle in self.view().vehicles}

    def count(self, name, **labels):
        families = text_string_to_metric_families(self.metrics.text().decode())
        samples = [s for each in families for s in each.samples if s.name == f"flexdepot_{name}"]
        return sum(s.value for s in samples if labels.items() <= s.labels.items())


@pytest.fixture
def logs():
    with capture_logs() as entries:
        yield entries


@pytest.fixture
def start_loop(mosquitto, tmp_path, logs):
    """Keyword arguments are sections of site.toml. Loops with one `store` name share the file."""
    started = []

    def start(*, wait=True, store="state.db", **sections):
        places = {"mqtt": {"url": mosquitto.url}, "store": {"path": tmp_path / store}}
        started.append(running := Running(Settings.model_validate(places | sections)))
        return running.wait_ready() if wait else running

    yield start
    for running in started:
        running.stop()
    print(*logs[-50:], sep="\n")
