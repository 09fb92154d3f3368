"""A grid meter that lies breaks no limit, is named, and sets no peak."""

import pytest
from pytest import approx

from controller.site.messages import GridReading
from tests.support.vans import Yard


def busy(building_kw=20, worst_case_kw=20, **site):
    """Vans that want 88 kW, on a connection of 50."""
    meter = {"worst_case_kw": worst_case_kw}
    yard = Yard(building_kw, site=site or {"limit_kw": 50}, meter=meter)
    yard.run(1)
    return yard


def arrive(yard, count=8):
    yard.send(*(yard.event(f"bay{n}", hours=1, kwh=40, max_kw=11) for n in range(count)))


@pytest.mark.parametrize("stamped", [True, False])
def test_a_meter_that_ignores_the_fleet_is_frozen(stamped):
    yard = busy()
    frozen = {"power_kw": 20, "time": yard.at(0) if stamped else None}
    yard.grid = lambda power_kw: frozen
    arrive(yard)
    yard.run(3)
    assert yard.doubts == {"grid": "frozen"}
    assert (yard.seconds_over(50), yard.site_kw[-1]) == (0, approx(50, abs=0.1))
    yard.grid = lambda power_kw: {"power_kw": power_kw}
    yard.run(2)
    assert yard.doubts == {}


def test_a_meter_that_freezes_under_a_steady_fleet_is_found_out():
    yard = busy(building_kw=5)
    arrive(yard)
    yard.run(2.5)
    stuck_kw, yard.building_kw = yard.site_kw[-1], 20
    yard.grid = lambda power_kw: {"power_kw": stuck_kw}
    yard.run(3)
    assert 0 < yard.seconds_over(50) <= 90
    assert yard.doubts == {"grid": "frozen"}


def test_a_steady_building_is_no_frozen_meter():
    yard = busy(building_kw=5)
    arrive(yard)
    yard.run(6)
    assert yard.alarms == set()
    assert min(yard.site_kw[-24:]) > 48 and yard.seconds_over(50) == 0


@pytest.mark.parametrize(("factor", "fault"), [(-1, "reversed"), (0.5, "scaled"), (2, "scaled")])
def test_a_wrong_sign_or_scale_is_named_and_never_billed(factor, fault):
    yard = busy(building_kw=15)
    arrive(yard)
    yard.run(2)
    yard.grid = lambda power_kw: {"power_kw": factor * power_kw}
    yard.run(14)
    assert yard.doubts == {"grid": fault}
    assert yard.seconds_over(50) <= 90
    assert max(yard.site_kw[-30:]) == approx(45, abs=0.1)
    assert [each.other_kw for each in yard.view.intervals] == [None]
    yard.grid = lambda power_kw: {"power_kw": power_kw}
    yard.run(5)
    assert yard.doubts == {}


def test_without_a_worst_case_a_liar_falls_back_to_what_it_said_before():
    yard = busy(building_kw=15, worst_case_kw=None)
    arrive(yard)
    yard.run(2)
    yard.grid = lambda power_kw: {"power_kw": -power_kw}
    yard.run(4)
    assert (yard.doubts, yard.view.assumed_other_kw) == ({"grid": "reversed"}, approx(15, abs=0.1))


@pytest.mark.parametrize("spike_kw", [65535, 300, -300])
def test_a_spike_is_not_billed_and_blocks_nothing_later(spike_kw):
    yard = Yard(10, site={"limit_kw": 50})
    yard.run(2)
    yard.building_kw = spike_kw
    yard.run(1 / 6)
    yard.building_kw = 10
    yard.run(14)
    assert yard.alarms == {("grid", "spiking")} and yard.doubts == {}
    assert yard.view.peak_kw == approx(10, abs=0.2)
    yard.building_kw = None
    yard.run(2)
    yard.plug_in("a", hours=1, kwh=30, max_kw=50)
    assert (yard.view.assumed_other_kw, yard.doubts) == (approx(10), {"grid": "silent"})
    assert yard.kw("a") >= 30


def test_watts_are_refused_by_name_and_charging_goes_on():
    yard = busy(building_kw=12)
    yard.grid = lambda power_kw: {"power_kw": 1000 * power_kw}
    arrive(yard)
    yard.run(1)
    assert "watts" in yard.refusals[-1] and yard.doubts == {"grid": "scaled"}
    assert yard.total_kw == approx(30, abs=0.1)


def test_currents_without_a_sign_take_it_from_the_power():
    yard = Yard(-13.8, site={"limit_a": 25}, chargers=[{"id": "cp1", "max_a": 16}])
    yard.grid = lambda power_kw: {"power_kw": power_kw, "currents_a": [abs(power_kw / 0.69)] * 3}
    yard.run(1)
    yard.plug_in("cp1.1", hours=1, kwh=20)
    yard.run(2)
    assert (yard.setpoints["cp1.1"].current_a, yard.alarms) == (16, set())


def test_currents_that_read_low_give_way_to_the_power():
    yard = busy(limit_a=72)
    yard.grid = lambda power_kw: {"power_kw": power_kw, "currents_a": [power_kw / 6.9] * 3}
    arrive(yard)
    yard.run(4)
    assert yard.doubts == {"grid": "scaled"} and yard.seconds_over(72 * 0.69) == 0


def test_a_real_overload_is_still_believed():
    yard = busy()
    arrive(yard)
    yard.send(GridReading(power_kw=60 + yard.total_kw))
    yard.building_kw = 60
    yard.run(3)
    assert (yard.total_kw, yard.view.other_kw, yard.alarms) == (0, approx(60), set())


@pytest.mark.parametrize("currents", [False, True])
@pytest.mark.parametrize("limit", [{"limit_kw": 50}, {"limit_a": 50 / 0.69}])
def test_a_rising_building_is_not_taken_for_vans_that_are_slow_to_follow(limit, currents):
    slow = [{"id": f"cp{n}", "kind": "dc", "max_kw": 11, "response_s": 40} for n in range(8)]
    yard = Yard(building_kw=5, site=limit, chargers=slow)
    yard.run(1)
    yard.says = lambda *_: None
    yard.grid = lambda kw: {"power_kw": kw, "currents_a": (kw / 0.69,) * 3 if currents else None}
    yard.send(*(yard.event(f"cp{n}.1", hours=1, kwh=40) for n in range(8)))
    yard.run(3)
    for step_kw in (8, 4):
        yard.building_kw += step_kw
        yard.run(1 / 6)
    yard.run(2)
    assert yard.seconds_over(50) == 20


def test_a_reading_that_drops_out_sets_off_no_trial():
    yard = busy(building_kw=15)
    arrive(yard)
    yard.run(5)
    # The last digit moves, or the meter would be tried for standing still.
    yard.grid = lambda kw: {"power_kw": (kw + yard.now_s % 20 / 1000) * (yard.now_s % 120 > 0)}
    yard.run(8)
    assert yard.site_kw[-48:] == approx([50] * 48, abs=0.1)
