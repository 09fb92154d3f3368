"""Brokers, disks, clocks and solvers that fail."""

import threading
import time

import pytest

from controller.control import Planner
from controller.errors import InputError
from controller.flex import SolveError
from controller.store import Store
from sim.probe import Probe
from sim.processes import wait_until
from tests.support.disk import full_disk
from tests.support.site import hours_ahead, plug_in, plug_out, send_event, setpoints, wait_total

HUNGRY = {"energy_kwh": 40, "departure": hours_ahead(2)}
FULL_15_KW = pytest.approx(14.95, abs=0.051)


def test_a_broker_that_is_absent_and_then_loses_its_state(start_loop, mosquitto):
    mosquitto.kill()
    daemon = start_loop(wait=False)
    assert daemon.sessions() == {}
    assert daemon.count("broker_connected") == 0
    mosquitto.start()
    daemon.wait_ready()
    with Probe(mosquitto.port) as probe:
        plug_in(probe, "a", **HUNGRY)

    mosquitto.kill()
    wait_until(lambda: not daemon.loop.in_control)
    mosquitto.start()
    daemon.wait_ready()
    with Probe(mosquitto.port) as probe:
        assert probe.wait("status") == {"state": "online"}
        assert probe.wait("evse/a/setpoint")["power_kw"] == 11
        probe.wait("plan")
        plug_out(probe, "a")


def test_what_was_sent_while_it_was_away(start_loop, probe):
    daemon = start_loop()
    before = plug_in(probe, "a")
    probe.send("limit", {"power_kw": 15})
    daemon.stop()
    send_event(probe, "a", "plug_out")
    for evse in "bc":
        send_event(probe, evse, "plug_in", **HUNGRY)
    probe.send("signal", {"power_kw": 1})

    daemon = start_loop()
    wait_until(lambda: setpoints(probe).keys() == {"b", "c"})
    wait_total(probe, FULL_15_KW)
    assert setpoints(probe)["b"]["seq"] > before["seq"]
    assert "needs a valid_until" in probe.wait("error")["reason"]


def test_stale_retained_messages(start_loop, probe):
    old = {"session_id": "old", "seq": 90, "power_kw": 9, "limited_by": "peak"}
    stale = {
        "evse/a/event": {"type": "plug_in", "session_id": "x", "departure": hours_ahead(-1)},
        "evse/b/event": {"type": "update", "session_id": "x", "energy_kwh": 1},
        "meter": {"power_kw": 500},
        "signal": {"power_kw": 5},
        "regulation/signal": {"level": 1},
        "commitment": {
            "commitment_id": "c",
            "start": hours_ahead(1),
            "period_minutes": 15,
            "power_kw": [],
        },
    }
    sound = {
        "evse/c/setpoint": old | {"valid_until": hours_ahead(-1)},
        "evse/d/event": {"type": "plug_in", "session_id": "here"},
        "limit": {"power_kw": 50},
    }
    for topic, body in (stale | sound).items():
        probe.send(topic, body, retain=True)
    daemon = start_loop()
    probe.wait("evse/c/setpoint", lambda body: body is None)
    assert probe.wait("evse/d/setpoint")["seq"] > 90
    wait_until(lambda: daemon.count("messages_refused_total", reason="stale") == len(stale))
    view = daemon.view()
    assert (view.other_kw, view.target_kw, view.limit_kw) == (None, None, 50)

    probe.send("limit", {"power_kw": 20})
    probe.send("evse/d/event", {"type": "plug_out", "session_id": "here"})
    wait_until(lambda: not daemon.sessions())
    daemon.stop()
    daemon = start_loop()
    wait_until(lambda: daemon.count("messages_refused_total") == len(stale) + 2)
    assert (daemon.sessions(), daemon.view().limit_kw) == ({}, 20)


def test_a_second_daemon_gives_way(start_loop, probe):
    first = start_loop()
    second = start_loop(store="other.db", wait=False)
    with pytest.raises(InputError, match="another daemon already controls the site 'depot'"):
        second.ended.result(30)
    plug_in(probe, "a")
    assert list(first.sessions()) == ["s-a"]
    assert probe.bodies("status") == [{"state": "online"}]


def test_of_two_daemons_that_start_together_one_stays(start_loop, probe):
    both = [start_loop(store=name, wait=False) for name in ("one.db", "two.db")]
    (left,) = wait_until(lambda: [each for each in both if each.ended.done()])
    both.remove(left)
    both[0].wait_ready()
    plug_in(probe, "a")
    assert list(both[0].sessions()) == ["s-a"]


def test_on_a_full_disk_control_goes_on_and_events_stay_with_the_broker(start_loop, probe, logs):
    daemon = start_loop(site={"limit_kw": 15})
    with full_disk():
        for evse in "ab":
            plug_in(probe, evse, **HUNGRY)
        wait_total(probe, FULL_15_KW)
        healthy = daemon.count("store_ok")
        daemon.stop()
    assert not healthy
    assert "cannot write" in str(logs)
    with Store(daemon.store.path) as store:
        assert not store.state.sessions

    sessions = start_loop(site={"limit_kw": 15}).sessions()
    assert [sessions[name].energy_kwh for name in ("s-a", "s-b")] == [40, 40]


def test_with_a_damaged_store_it_adopts_the_vehicles_that_are_charging(start_loop, probe, logs):
    daemon = start_loop(site={"limit_kw": 15})
    before = plug_in(probe, "a", **HUNGRY)
    daemon.stop()
    path = daemon.store.path
    path.write_bytes(damaged := bytes(100) + path.read_bytes()[100:])

    daemon = start_loop(site={"limit_kw": 15})
    assert plug_in(probe, "b", **HUNGRY)["seq"] > before["seq"]
    assert daemon.sessions().keys() == {"s-a", "s-b"}
    assert sum(each["power_kw"] for each in setpoints(probe).values()) <= 15
    assert "is damaged" in str(logs)
    daemon.stop()
    assert path.read_bytes() == damaged


@pytest.mark.parametrize("step_s", [7200, -7200])
def test_a_step_of_the_clock_renews_setpoints_and_invents_no_energy(
    start_loop, probe, monkeypatch, step_s
):
    daemon = start_loop()
    plug_in(probe, "a", energy_kwh=300, departure=hours_ahead(12))
    before, real = wait_until(lambda: daemon.view().plan), time.time
    monkeypatch.setattr(time, "time", lambda: real() + step_s)
    earliest, latest = (hours_ahead((step_s + margin_s) / 3600) for margin_s in (0, 1000))
    probe.wait("evse/a/setpoint", lambda body: earliest < body["valid_until"] < latest)
    plan = wait_until(lambda: (new := daemon.view().plan) is not before and new)
    assert plan.request.now_s == pytest.approx(time.time(), abs=300)
    assert 0 <= daemon.sessions()["s-a"].delivered_kwh < 0.5


@pytest.mark.parametrize("reason", ["failure", "overrun"])
def test_without_a_plan_the_safe_allocation_takes_over(start_loop, probe, monkeypatch, reason):
    mended, real = threading.Event(), Planner.plan

    def plan(self, request, paper):
        if request.demands and not mended.is_set():
            if reason == "failure":
                raise SolveError("infeasible")
            mended.wait(60)
        return real(self, request, paper)

    monkeypatch.setattr(Planner, "plan", plan)
    monkeypatch.setattr("controller.daemon.replanner._RETRY_S", 0.1)
    daemon = start_loop(site={"limit_kw": 15}, control={"solve_limit_s": 1})
    for evse in "ab":
        plug_in(probe, evse, **HUNGRY)
    wait_until(lambda: daemon.count("fallbacks_total", reason=reason))
    assert daemon.view().safe_allocation
    wait_total(probe, FULL_15_KW)
    probe.send("limit", {"power_kw": 4})
    wait_total(probe, pytest.approx(3.97, abs=0.031))
    mended.set()
    wait_until(lambda: not daemon.view().safe_allocation)


@pytest.mark.parametrize("fit", ["joint", "clusterwise"])
def test_the_papers_fit_runs_beside_control(start_loop, probe, monkeypatch, fit):
    release, real = threading.Event(), Planner.plan

    def plan(self, request, paper):
        assert not paper or release.wait(60)
        return real(self, request, paper)

    monkeypatch.setattr(Planner, "plan", plan)
    daemon = start_loop(control={"fit": fit, "batteries": 1, "period_minutes": 60})
    for evse, hours in (("a", 3), ("b", 4)):
        plug_in(probe, evse, energy_kwh=10, departure=hours_ahead(hours))
    wait_until(lambda: (made := daemon.view().plan) and len(made.request.demands) == 2)
    assert daemon.view().plan.fit == "fast"
    release.set()
    wait_until(lambda: daemon.view().plan.fit == fit)


def test_a_paper_fit_past_its_budget_leaves_the_fast_one_in_force(start_loop, probe):
    daemon = start_loop(control={"fit": "joint", "paper_fit_limit_s": 1e-6, "period_minutes": 60})
    plug_in(probe, "a", energy_kwh=10, departure=hours_ahead(4))
    wait_until(lambda: daemon.count("paper_fit_failures_total"))
    assert daemon.view().plan.fit == "fast"
    assert daemon.count("fallbacks_total") == daemon.count("internal_errors_total") == 0
