"""Real chargers and cars: minimum currents, phases, slow answers, and what is left unused."""

import pytest
from pytest import approx

from controller.control import Controller, State
from controller.mqtt import decode
from controller.site.messages import BridgeStatus, EvseStatus, Limit, SetpointResult, Signal
from tests.support.core import HOUR, Site


def chargers(count, **keys):
    return [{"id": f"cp{n}", "step_a": 1, "response_s": 0} | keys for n in range(1, count + 1)]


def amperes(site):
    return [site.setpoints[evse].current_a for evse in sorted(site.setpoints)]


def confirm(site, evse, status="accepted"):
    seq = site.setpoints[evse].seq
    site.send(SetpointResult(evse_id=evse, session_id=f"s-{evse}", seq=seq, status=status))


def test_currents_are_whole_and_rounding_is_made_up_later():
    site = Site(chargers=chargers(3), control={"window_s": 900})
    site.send(*(site.event(f"cp{n}.1", hours=6, kwh=4.3 * n + 5) for n in (1, 2, 3)))
    site.wait(6 * HOUR)
    sent = {each.current_a for each in site.heard if hasattr(each, "current_a")}
    assert sent <= {0, *range(6, 33)}
    assert list(site.energy_kwh.values()) == approx([9.3, 13.6, 17.9], abs=0.05)


def test_a_rating_between_two_steps_is_planned_as_the_lower():
    site = Site(chargers=chargers(1))
    site.plug_in("cp1.1", hours=1, kwh=11, max_kw=11)
    assert amperes(site) == [15] and site.view.at_risk_kwh == approx(11 - 10.35)


def test_a_vehicle_can_need_more_than_the_chargers_minimum():
    site = Site(chargers=chargers(1), vehicles={"min_a": {"zoe": 10}})
    site.plug_in("cp1.1", hours=8, kwh=10, vehicle_id="zoe")
    assert amperes(site) == [10]


def test_minimum_times_stop_flapping_but_never_pause_outlasts_them():
    site = Site(chargers=chargers(2))
    site.send(Signal(power_kw=20))
    site.send(
        site.event("cp1.1", hours=9, kwh=30), site.event("cp2.1", hours=9, kwh=30, never_pause=True)
    )
    site.send(Signal(power_kw=0, valid_until=site.at(1)))
    assert amperes(site) == [6, 6]
    site.wait(901)
    assert amperes(site) == [0, 6]
    site.send(Signal(power_kw=30))
    assert site.setpoints["cp1.1"].limited_by == "minimum_off_time"
    site.wait(299.5)
    assert amperes(site)[0] >= 6


def test_a_limit_overrules_minimum_times():
    site = Site(chargers=chargers(1))
    site.plug_in("cp1.1", hours=2, kwh=20, never_pause=True)
    site.send(Limit(power_kw=3))
    assert amperes(site) == [0]


@pytest.mark.parametrize(
    ("second", "expected_a"), [(["L1", "L2", "L3"], 10), (["L2", "L3", "L1"], 20)]
)
def test_one_phase_cars_share_a_line_unless_the_chargers_are_rotated(second, expected_a):
    listed = chargers(2)
    listed[1]["wiring"] = second
    site = Site(site={"limit_a": 20}, chargers=listed)
    site.send(*(site.event(f"cp{n}.1", hours=1, kwh=30, phases=1) for n in (1, 2)))
    assert sum(amperes(site)) == 2 * expected_a
    assert site.setpoints["cp1.1"].limited_by == "site:L1"


def test_a_nested_circuit_binds_and_is_named():
    circuits = [{"id": "hall", "limit_kw": 30}, {"id": "row", "parent": "hall", "limit_a": 16}]
    dc = {"id": "dc", "kind": "dc", "max_kw": 50, "circuit": "hall", "response_s": 0}
    site = Site(circuits=circuits, chargers=[*chargers(1, circuit="row"), dc])
    site.send(site.event("cp1.1", hours=1, kwh=50, priority=1), site.event("dc.1", hours=1, kwh=50))
    assert (site.kw("cp1.1"), site.kw("dc.1")) == approx((11.04, 18.96))
    assert site.setpoints["dc.1"].limited_by == "circuit:hall"
    assert site.setpoints["dc.1"].current_a is None


def test_others_rise_only_after_a_car_has_had_time_to_slow_down():
    site = Site(site={"limit_a": 32}, chargers=chargers(2, response_s=10))
    site.plug_in("cp1.1", hours=1, kwh=30)
    site.plug_in("cp2.1", hours=1, kwh=30, priority=1)
    assert amperes(site) == [6, 0]
    site.wait(10)
    assert amperes(site) == [6, 26]


@pytest.fixture
def bridged():
    site = Site(site={"limit_a": 32}, chargers=chargers(2, fallback_a=6))
    site.send(*(EvseStatus(evse_id=f"cp{n}.1", online=True, bridged=True) for n in (1, 2)))
    site.plug_in("cp1.1", hours=1, kwh=30)
    confirm(site, "cp1.1")
    return site


def test_a_vacant_connectors_fallback_is_reserved(bridged):
    assert amperes(bridged) == [26]


def test_room_kept_for_fallbacks_is_used_when_power_is_short():
    site = Site(site={"limit_a": 60}, chargers=chargers(8, fallback_a=6))
    for n in range(1, 9):
        site.plug_in(f"cp{n}.1", hours=3, kwh=60)
        site.wait(1)
    site.wait(900)
    assert sum(amperes(site)) == 60


def test_others_rise_only_after_a_decrease_is_confirmed(bridged):
    bridged.plug_in("cp2.1", hours=1, kwh=30, priority=1)
    assert amperes(bridged)[1] == 6
    assert bridged.setpoints["cp2.1"].limited_by == "confirmation"
    confirm(bridged, "cp1.1")
    assert amperes(bridged)[1] == 26


@pytest.mark.parametrize("answer", ["rejected", "timeout", None])
def test_a_charger_that_does_not_confirm_keeps_its_room(bridged, answer):
    bridged.plug_in("cp2.1", hours=1, kwh=30, priority=1)
    confirm(bridged, "cp2.1")
    if answer:
        confirm(bridged, "cp1.1", answer)
    bridged.wait(60)
    assert amperes(bridged)[1] == 6
    assert bridged.vehicle("cp1.1").trouble == "unconfirmed"


def test_an_offline_charger_keeps_its_room_until_its_setpoint_expires(bridged):
    bridged.send(EvseStatus(evse_id="cp1.1", online=False))
    bridged.plug_in("cp2.1", hours=1, kwh=30, priority=1)
    for _ in range(17):
        confirm(bridged, "cp2.1")
        assert amperes(bridged)[1] == 6
        bridged.wait(50)
    bridged.wait(60)
    confirm(bridged, "cp2.1")
    assert amperes(bridged)[1] == 26


def test_a_charger_without_its_fallback_has_its_rating_reserved(bridged):
    bridged.send(EvseStatus(evse_id="cp2.1", online=True, guarded=False))
    assert amperes(bridged) == [6]


def test_after_a_restart_a_charger_is_out_of_reach_until_it_reports():
    state = State()
    site = Site(state=state, site={"limit_a": 32}, chargers=chargers(2))
    site.send(EvseStatus(evse_id="cp1.1", online=True))
    site.plug_in("cp1.1", hours=1, kwh=30)
    confirm(site, "cp1.1")
    site.core.controller = Controller(site.settings, state)
    site.plug_in("cp2.1", hours=1, kwh=30, priority=1)
    site.wait(60)
    assert amperes(site)[1] == 0


def test_a_cleared_status_forgets_the_charger():
    state = State()
    site = Site(state=state)
    site.send(
        EvseStatus(evse_id="a", online=False), decode("flexdepot/v1/depot/evse/a/status", b"")
    )
    site.plug_in("a", hours=2, kwh=10)
    assert site.kw("a") > 0 and not state.guarded


def test_a_car_that_draws_a_little_less_is_offered_a_little_more():
    site = Site()
    site.plug_in("a", hours=8, kwh=40)
    site.send(Signal(power_kw=8))
    site.wait(60)
    site.read("a", power_kw=7.6)
    site.send(Signal(power_kw=5.7))
    assert (site.kw("a"), site.view.fleet_kw) == approx((6, 5.7))


def test_a_dead_bridge_takes_all_its_chargers_offline(bridged):
    bridged.send(BridgeStatus(state="offline"))
    assert bridged.setpoints["cp1.1"].limited_by == "offline"


def test_a_car_that_ignores_its_setpoint_takes_room_from_the_others():
    site = Site(site={"limit_kw": 14})
    site.send(site.event("a", hours=1, kwh=11), site.event("b", hours=1, kwh=11))
    site.send(Signal(power_kw=14))
    site.wait(60)
    site.read("a", power_kw=max(site.kw("a") + 4, 11))
    assert site.vehicle("a").trouble == "overdrawing"
    assert site.kw("b") <= 3


@pytest.mark.parametrize("drawn_kw", [0, 2])
def test_what_a_full_or_tapering_car_leaves_goes_to_others(drawn_kw):
    site = Site(site={"limit_kw": 12}, control={"window_s": 900})
    site.send(site.event("a", hours=1, kwh=11, priority=1), site.event("b", hours=1, kwh=11))
    site.wait(60)
    site.read("a", power_kw=drawn_kw)
    assert site.kw("b") >= 12 - drawn_kw - 1.05
    assert site.total_kw <= 12


def test_a_car_that_is_still_ramping_up_keeps_its_grant():
    site = Site(site={"limit_kw": 12})
    site.send(site.event("a", hours=1, kwh=11, priority=1), site.event("b", hours=1, kwh=11))
    site.wait(5)
    site.read("a", power_kw=0)
    assert site.kw("a") == approx(11)
