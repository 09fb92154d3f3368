"""Fixtures for tests with real processes, and the rules that every test runs under."""

import itertools
import os
from contextlib import ExitStack

import pytest
from hypothesis import HealthCheck, settings

from sim.probe import Probe
from sim.processes import Mosquitto, find_mosquitto
from tests.support.daemon import Daemon

settings.register_profile(
    "quick",
    max_examples=50,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.register_profile(
    "long", settings.get_profile("quick"), max_examples=3000, derandomize=False
)
settings.load_profile("quick")


def _forbid_skip(report):
    if report.skipped and os.environ.get("FLEXDEPOT_NO_SKIPS") == "1":
        reason = report.__dict__.pop("wasxfail", None) or report.longrepr
        report.outcome = "failed"
        report.longrepr = f"FLEXDEPOT_NO_SKIPS=1 allows no skip: {reason}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return _forbid_skip((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report():
    return _forbid_skip((yield))


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def start_mosquitto(tmp_path, cleanup):
    """Starts a broker, with the given lines of mosquitto.conf or open to all."""
    if not find_mosquitto():
        pytest.skip("Mosquitto is not installed")
    numbers = itertools.count(1)

    def start(*options):
        return cleanup.enter_context(Mosquitto(tmp_path / f"mosquitto{next(numbers)}", *options))

    return start


@pytest.fixture
def mosquitto(start_mosquitto):
    return start_mosquitto()


@pytest.fixture
def probe(mosquitto):
    """Hears all topics of the site `depot`."""
    with Probe(mosquitto.port) as probe:
        yield probe


@pytest.fixture
def start_daemon(request, tmp_path, cleanup):
    """Starts `flexdepot run` with the given sections, on `mosquitto` unless one is `mqtt`."""
    numbers = itertools.count(1)

    def start(*, wait=True, **sections):
        if "mqtt" not in sections:
            sections["mqtt"] = {"url": request.getfixturevalue("mosquitto").url}
        daemon = cleanup.enter_context(Daemon(tmp_path / f"daemon{next(numbers)}", **sections))
        cleanup.callback(lambda: print(daemon.log[-10_000:]))
        return daemon.wait_ready() if wait else daemon

    return start
