"""The real daemon process against a real Mosquitto, through the public topics alone."""

import itertools
import socket

import pytest

from sim.probe import Probe
from sim.processes import free_port, wait_until
from tests.support.site import hours_ahead, plug_in, plug_out, wait_total


def test_a_day_at_the_depot(start_daemon, probe):
    daemon = start_daemon(site={"limit_kw": 20})
    probe.wait("status", lambda body: body == {"state": "online"})

    first = plug_in(probe, "a", energy_kwh=20, departure=hours_ahead(4))
    assert first.keys() == {"session_id", "seq", "power_kw", "valid_until", "limited_by"}
    plug_in(probe, "b", energy_kwh=20, departure=hours_ahead(4))
    wait_total(probe, pytest.approx(10.2, abs=0.3))
    plan = probe.wait("plan", lambda body: max(body["total_kw"]) > 9)
    assert plan["period_minutes"] == 15

    probe.send("signal", {"power_kw": 17})
    wait_total(probe, pytest.approx(17, abs=0.05))
    probe.send("limit", {"power_kw": 6})
    wait_total(probe, pytest.approx(5.97, abs=0.031))
    short = probe.wait("plan", lambda body: len(body["short"]) == 2)["short"]
    assert {each["evse"] for each in short} == {"a", "b"}

    probe.send("evse/b/event", b'{"type": "plug_in", "session_id": "x", "energy_kwh": NaN}')
    assert probe.wait("error") == {
        "topic": "flexdepot/v1/depot/evse/b/event",
        "reason": "energy_kwh: input should be a finite number",
    }
    plug_out(probe, "a")
    wait_total(probe, pytest.approx(5.97, abs=0.031))
    assert probe.wait("evse/b/setpoint")["session_id"] == "s-b"

    wait_until(lambda: daemon.metric("flexdepot_sessions") == 1)
    assert daemon.metric("flexdepot_limit_kilowatts") == 6
    assert daemon.metric("flexdepot_messages_refused_total", reason="malformed") == 1
    assert daemon.metric("flexdepot_energy_at_risk_kilowatt_hours") < 20
    assert daemon.metric("flexdepot_fallbacks_total") == 0
    assert daemon.metric("flexdepot_internal_errors_total") == 0
    assert daemon.get("/healthz").status_code == 200

    for evse in "ab":
        numbers = [body["seq"] for body in probe.bodies(f"evse/{evse}/setpoint") if body]
        assert all(a < b for a, b in itertools.pairwise(numbers))
    assert daemon.stop() == 0
    probe.wait("status", lambda body: body == {"state": "offline"})
    assert "Traceback" not in daemon.log


def test_windows_refit_on_the_clocks_grid(start_daemon, probe):
    clock = {"speed": 900, "origin": hours_ahead(0)}
    daemon = start_daemon(clock=clock)
    wait_until(lambda: daemon.metric("flexdepot_plans_total") >= 6)
    wait_until(lambda: len({body["start"] for body in probe.bodies("plan")}) >= 2)


def test_without_a_broker_it_starts_its_own(start_daemon):
    port = free_port()
    daemon = start_daemon(mqtt={"embedded_port": port})
    with Probe(port) as probe:
        probe.wait("status", lambda body: body == {"state": "online"})
        assert plug_in(probe, "a")["power_kw"] > 0
        # Another site's daemon can use it by its url, though it speaks no MQTT 5.
        start_daemon(site={"id": "north"}, mqtt={"url": f"mqtt://127.0.0.1:{port}"}).stop()
        assert daemon.stop() == 0
    assert "Traceback" not in daemon.log


def test_a_taken_port_is_a_mistake_in_the_settings(start_daemon):
    with socket.create_server(("127.0.0.1", 0)) as other:
        listen = f"127.0.0.1:{other.getsockname()[1]}"
        daemon = start_daemon(http={"listen": listen}, wait=False)
        assert daemon.wait() == 2
    assert "http.listen" in daemon.log
    assert "Traceback" not in daemon.log


def test_an_overrun_hands_over_to_the_safe_allocation(start_daemon, probe):
    daemon = start_daemon(site={"limit_kw": 15}, control={"solve_limit_s": 1e-6})
    for evse in "ab":
        plug_in(probe, evse, energy_kwh=40, departure=hours_ahead(2))
    wait_total(probe, pytest.approx(14.95, abs=0.051))
    wait_until(lambda: daemon.metric("flexdepot_fallbacks_total") > 0)
    wait_until(lambda: daemon.metric("flexdepot_safe_allocation") == 1)
