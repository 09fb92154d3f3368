"""What the page asks of the daemon, beyond views."""

import signal
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import pytest

from controller.daemon.backend import Backend
from controller.daemon.reloader import Reloader
from controller.site.messages.bridge import ChargerCommand
from sim.processes import wait_until
from tests.support.site import hours_ahead, plug_in, plug_out


@pytest.fixture
def backend(start_loop, monkeypatch):
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    daemon = start_loop()
    return Backend(daemon.loop, daemon.store, daemon.metrics, Reloader(None))


def test_a_command_gets_its_own_answer(backend, probe):
    reset = ChargerCommand(id="1", valid_until=hours_ahead(1), charger_id="cp", operation="reset")
    assert backend.command(reset, 30).detail == "the bridge is offline"
    probe.send("bridge", {"state": "online"})

    def times_out():
        try:
            backend.command(reset, 0.01)
        except TimeoutError:
            return True

    wait_until(times_out)
    with ThreadPoolExecutor() as pool:
        answer = pool.submit(backend.command, reset.model_copy(update={"id": "2"}), 30)
        probe.wait("bridge/command", lambda body: body["id"] == "2")
        probe.send("bridge/answer", {"id": "1", "status": "rejected"})
        probe.send("bridge/answer", {"id": "2", "status": "accepted"})
        assert answer.result().status == "accepted"


def test_the_history_has_a_departure_as_soon_as_its_setpoint_is_cleared(backend, probe):
    plug_in(probe, "a", vehicle_id="van")
    plug_out(probe, "a")
    history = backend.history("period", datetime.now(UTC).date())
    assert [each.vehicle_id for each in history.vehicles] == ["van"]
