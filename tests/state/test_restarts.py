"""Downtime, steps of the clock and changed settings lose no session and no booking."""

from pytest import approx

from controller.control import Controller, State
from controller.site.messages import BridgeStatus, EvseStatus, GridReading, Limit, Signal
from controller.site.records import RosterLine
from tests.support.core import HOUR, Site

YEAR = 365 * 24 * HOUR


def restart(site, state, after_s=0, **sections):
    site.now_s += after_s
    site.settings = type(site.settings).model_validate(dict(site.settings) | sections)
    site.core.controller = Controller(site.settings, state)
    site.core.planner = type(site.core.planner)(site.settings)


def test_downtime_is_not_the_vehicles_silence():
    site = Site(state=(state := State()))
    site.plug_in("bus", hours=8, kwh=40)
    restart(site, state, after_s=82 * HOUR)
    site.plug_in("guest", time=site.at(-70), departure=site.at(-76 + 16))
    site.plug_out("guest", time=site.at(-61))
    site.poll(new_window=True)
    assert site.kw("bus") > 0
    [visit] = state.history
    assert (visit.arrival_s, visit.departure_s) == (site.now_s - 70 * HOUR, site.now_s - 61 * HOUR)


def test_a_clock_that_is_a_year_out_and_back_loses_nothing():
    site = Site(state=(state := State()))
    site.plug_in("gone", hours=1, kwh=1)
    site.plug_out("gone")
    site.plug_in("a", hours=8, kwh=20)
    site.send(site.event("c", "booking", hours=9, kwh=10, arrival=site.at(5)))
    site.send(Limit(power_kw=15, end=site.at(6)))
    for step_s in (YEAR, -YEAR, -YEAR, YEAR):
        site.core.controller.shift_clock(step_s)
        site.now_s += step_s
        site.wait(600)
    assert {each.evse_id for each in site.view.vehicles} == {"a", "c"}
    assert (len(state.history), site.view.limit_kw) == (1, 15)


def test_a_renamed_chargers_circuit_holds_under_its_car():
    def chargers(*ids):
        return [{"id": name, "circuit": "g", "max_a": 16, "response_s": 0} for name in ids]

    circuits = [{"id": "g", "limit_a": 16}]
    site = Site(state=(state := State()), circuits=circuits, chargers=chargers("cp1", "cp2"))
    site.send(site.event("cp1.1", hours=1, kwh=30), site.event("cp2.1", hours=1, kwh=30))
    restart(site, state, chargers=chargers("cp1", "north2"))
    site.wait(600)
    assert site.total_kw == approx(16 * 0.69, abs=0.1)
    assert [
        (each.subject, each.cause) for each in site.view.concerns if each.kind == "charger"
    ] == [("cp2.1", "unlisted")]


def test_new_settings_keep_the_meter_the_statuses_and_the_signal():
    site = Site(site={"limit_kw": 20}, meter={"worst_case_kw": 19})
    site.send(GridReading(power_kw=15), EvseStatus(evse_id="b", online=True))
    site.send(site.event("a", kwh=40, vehicle_id="van"), Signal(power_kw=9))
    raised = site.settings.changed(site={"limit_kw": 40})
    site.core.controller.reconfigure(raised, [RosterLine("van", None, 23 * 60)], None, site.now_s)
    site.core.planner = type(site.core.planner)(raised)
    site.poll()
    assert (site.kw("a"), site.view.evses[0].online) == (approx(9), True)
    assert site.vehicle("a").departure_s == site.now_s + 15 * HOUR


def test_a_dead_bridge_leaves_other_chargers_alone():
    site = Site()
    site.send(EvseStatus(evse_id="plain", online=True), BridgeStatus(state="offline"))
    site.send(EvseStatus(evse_id="ocpp", online=True, bridged=True))
    assert {each.evse_id: each.online for each in site.view.evses} == {"plain": True, "ocpp": False}


def test_only_a_charger_that_is_known_to_exist_has_its_rating_reserved():
    listed = [{"id": "cp1", "max_a": 16, "fallback_a": 6, "installed": False}]
    site = Site(site={"limit_kw": 15}, control={"reserve_fallback": True}, chargers=listed)
    site.plug_in("a", hours=1, kwh=20, max_kw=20)
    assert site.kw("a") == approx(15)
    site.send(EvseStatus(evse_id="cp1.1", online=False, guarded=False, warning="wrong password"))
    assert site.kw("a") == approx(15 - 11.04, abs=0.02)
    assert "wrong password" in site.view.concerns[-1].text
