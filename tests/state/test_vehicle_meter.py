"""What a vehicle draws and has had, whatever its charger says."""

import pytest
from pytest import approx

from controller.site.messages import EvseStatus, GridReading, Reading, SetpointResult
from tests.support.vans import Yard

AC = [{"id": "cp1", "max_a": 16, "response_s": 0}]


def counted_kwh(yard, evse="a"):
    return yard.vehicle(evse).delivered_kwh


def charging(kwh=30, hours=3, **toml):
    yard = Yard(**toml)
    yard.plug_in("a", hours=hours, kwh=kwh, max_kw=11)
    yard.run(2)
    return yard


def lie(yard, power=lambda kw: kw, energy=lambda kwh: kwh):
    yard.says = lambda evse, kw, kwh: {"power_kw": power(kw), "energy_kwh": energy(kwh)}


def status(yard, evse, **fields):
    yard.send(EvseStatus(evse_id=evse, online=True, **fields))
    if setpoint := yard.setpoints.get(evse):
        answer = {"session_id": f"s-{evse}", "seq": setpoint.seq, "status": "accepted"}
        yard.send(SetpointResult(evse_id=evse, **answer))


@pytest.mark.parametrize("jump_kwh", [1850, 8, 0])
def test_one_wrong_energy_is_not_counted(jump_kwh):
    yard = charging()
    lie(yard, energy=lambda kwh: jump_kwh)
    yard.run(1 / 6)
    assert yard.kw("a") > 9
    lie(yard)
    yard.run(2)
    assert counted_kwh(yard) == approx(yard.true_kwh["a"], abs=0.01)
    assert (yard.alarms, yard.doubts) == ({("a", "spiking")}, {})


def test_a_register_that_starts_at_its_lifetime_total_counts_from_there():
    yard = Yard()
    lie(yard, energy=lambda kwh: 60 + kwh)
    yard.plug_in("a", hours=3, kwh=30, max_kw=11)
    yard.run(4)
    assert counted_kwh(yard) == approx(yard.true_kwh["a"], abs=0.05)


@pytest.mark.parametrize(
    ("lies", "fault"),
    [
        ({"energy": lambda kwh: 0.333}, "frozen"),
        ({"energy": lambda kwh: 2 * kwh}, "scaled"),
        ({"energy": lambda kwh: 1000 * kwh}, "scaled"),
        ({"power": lambda kw: -kw}, "reversed"),
        ({"power": lambda kw: 1000 * kw}, "scaled"),
        ({"power": lambda kw: kw / 10}, "scaled"),
        ({"power": lambda kw: kw / 2, "energy": lambda kwh: kwh / 2}, "scaled"),
        ({"power": lambda kw: 2 * kw, "energy": lambda kwh: 2 * kwh}, "scaled"),
    ],
)
def test_a_van_behind_a_lying_meter_is_charged_and_the_meter_is_named(lies, fault):
    yard = charging(kwh=3.5, hours=0.5)
    lie(yard, **lies)
    yard.run(28)
    assert ("a", fault) in yard.alarms
    assert 3.45 < yard.true_kwh["a"] < 4.6


@pytest.mark.parametrize("stuck_kw", [6, 8, 9])
def test_a_power_that_is_stuck_below_the_setpoint_does_not_pass_for_the_vans_limit(stuck_kw):
    yard = Yard()
    lie(yard, power=lambda kw: stuck_kw)
    yard.plug_in("a", hours=1, kwh=10.5, max_kw=11)
    yard.run(30)
    assert ("a", "frozen") in yard.alarms and yard.true_kwh["a"] > 5.2


def test_a_register_that_stops_reading_double_does_not_bring_its_excess_back():
    yard = charging()
    lie(yard, energy=lambda kwh: 2 * kwh)
    yard.run(15)
    lie(yard)
    yard.run(6)
    assert counted_kwh(yard) == approx(yard.true_kwh["a"], abs=0.3)


def test_a_charger_that_reads_double_is_seen_to_stop():
    yard = Yard(chargers=AC)
    lie(yard, power=lambda kw: 2 * kw, energy=lambda kwh: 2 * kwh)
    yard.plug_in("cp1.1", hours=0.5, kwh=4)
    yard.run(40)
    assert yard.true_kwh["cp1.1"] == approx(4, abs=0.3)


def test_watt_hours_after_a_long_wait_do_not_pass_for_a_register_that_catches_up():
    yard = Yard()
    lie(yard, energy=lambda kwh: 1000 * kwh)
    yard.takes = lambda *_: 0
    yard.plug_in("a", hours=1, kwh=3, max_kw=11)
    yard.run(16)
    yard.takes, yard.true_kwh["a"] = lambda evse, offer_kw: offer_kw, 0.003
    yard.send(Reading(evse_id="a", session_id="s-a", power_kw=4, energy_kwh=3))
    yard.run(40)
    assert yard.true_kwh["a"] > 2.9


def test_a_meter_that_stops_is_named_and_then_trusted_again():
    yard = charging()
    yard.says = lambda *_: None
    yard.run(4)
    assert yard.doubts == {"a": "silent"}
    lie(yard)
    yard.run(1)
    assert yard.doubts == {} and counted_kwh(yard) == approx(yard.true_kwh["a"], abs=0.01)


@pytest.mark.parametrize("is_asleep", [False, True])
def test_the_grid_meter_tells_a_meter_stuck_at_0_from_a_sleeping_van(is_asleep):
    yard = Yard(10, chargers=AC)
    lie(yard, lambda kw: 0, lambda kwh: 0)
    yard.takes = lambda evse, offer_kw: offer_kw * (not is_asleep)
    yard.plug_in("cp1.1", hours=8, kwh=20)
    yard.run(7)
    assert yard.doubts == ({} if is_asleep else {"cp1.1": "frozen"})
    assert yard.vehicle("cp1.1").outlook == ("at_risk" if is_asleep else "on_time")


def test_a_register_of_whole_kwh_is_no_liar():
    yard = Yard()
    lie(yard, energy=int)
    yard.plug_in("a", hours=3, kwh=30, max_kw=11)
    yard.run(20)
    assert yard.alarms == set()


def test_a_suspended_van_draws_nothing_and_is_not_taken_for_generation():
    yard = charging(kwh=60, site={"limit_kw": 31}, building_kw=20)
    had_kwh = counted_kwh(yard)
    yard.takes, yard.says = lambda *_: 0, lambda *_: None
    status(yard, "a", state="suspended_ev")
    yard.run(1)
    yard.building_kw = 29
    yard.run(10)
    assert (counted_kwh(yard), yard.view.other_kw) == approx((had_kwh, 29))
    assert yard.kw("a") <= 2 and yard.alarms == set()


@pytest.mark.parametrize("chargers", [AC, []], ids=["listed", "unlisted"])
def test_a_van_that_takes_nothing_below_8_a_is_offered_more(chargers):
    yard = Yard(chargers=chargers)
    yard.takes = lambda evse, offer_kw: offer_kw * (offer_kw >= 8 * 0.69)
    yard.plug_in("cp1.1", hours=1, kwh=2)
    yard.run(30, every_s=30)
    assert yard.true_kwh["cp1.1"] == approx(2, abs=0.1)


def test_an_idle_van_can_wake_on_a_site_with_no_room_to_spare():
    yard = Yard(site={"limit_kw": 11})
    yard.send(yard.event("a", hours=2, kwh=9, priority=1), yard.event("b", hours=2, kwh=90))
    yard.takes = lambda evse, offer_kw: offer_kw * (evse == "b")
    yard.run(10, every_s=30)
    assert yard.kw("b") == approx(11, abs=0.02)
    yard.takes = lambda evse, offer_kw: offer_kw
    yard.run(15, every_s=30)
    assert yard.true_kwh["a"] > 0 and yard.vehicle("a").outlook == "on_time"


@pytest.mark.parametrize(
    ("wiring", "shows_on", "line"),
    [(["L2", "L3", "L1"], 0, "L2"), (["L2", "L3", "L1"], 1, "L2"), (["L1", "L2", "L3"], 1, "L2")],
)
def test_a_one_phase_van_counts_on_the_line_that_carries_it(wiring, shows_on, line):
    yard = Yard(site={"limit_a": 16}, chargers=[AC[0] | {"wiring": wiring}])
    yard.plug_in("cp1.1", hours=1, kwh=30)
    yard.wait(60)
    yard.read("cp1.1", power_kw=3.68, currents_a=[16 * (n == shows_on) for n in range(3)])
    drawn_a = {each.line: each.drawn for each in yard.view.bounds}
    assert drawn_a == approx({"L1": 0, "L2": 0, "L3": 0} | {line: 16})
    assert yard.setpoints["cp1.1"].current_a == 16


def test_a_dc_chargers_inlet_counts_against_the_site():
    dc = {"id": "dc", "kind": "dc", "max_kw": 150, "response_s": 0}
    yard = Yard(site={"limit_kw": 107}, chargers=[dc])
    yard.says = lambda evse, kw, kwh: {"power_kw": kw, "inlet_kw": 1.07 * kw, "energy_kwh": kwh}
    yard.plug_in("dc.1", hours=1, kwh=300)
    yard.run(1)
    assert (yard.kw("dc.1"), yard.view.fleet_kw) == approx((100, 107), abs=0.05)


def test_power_that_is_seen_outside_a_session_stays_reserved():
    yard = Yard(site={"limit_kw": 30}, chargers=[{"id": "cp1"}])
    status(yard, "cp1.1", state="finishing", stray_kw=22)
    yard.plug_in("a", hours=1, kwh=11)
    assert yard.kw("a") == approx(8)


def test_a_charger_that_ends_paused_sessions_is_not_paused():
    yard = Yard(chargers=AC, control={"min_on_s": 0})
    status(yard, "cp1.1", never_pause=True)
    yard.send(GridReading(power_kw=0), yard.event("cp1.1", hours=20, kwh=5))
    offers_a = set()
    for _ in range(6):
        status(yard, "cp1.1", never_pause=True)
        yard.wait(300)
        offers_a.add(yard.setpoints["cp1.1"].current_a)
    assert min(offers_a) >= 6


def test_a_charger_that_ignores_a_cut_gets_no_second_grace():
    yard = Yard(site={"limit_kw": 15})
    yard.takes = lambda evse, offer_kw: 11 if evse == "a" else offer_kw
    yard.send(yard.event("a", hours=8, kwh=40), yard.event("b", hours=1, kwh=11))
    yard.run(10)
    assert yard.seconds_over(15) <= 20 and yard.concerns("charger") == {"a": "overdrawing"}
