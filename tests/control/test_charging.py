"""What vehicles get: needs met, the peak shaved, limits kept, and shortfalls shared."""

from itertools import pairwise

import pytest
from pytest import approx

from controller.site.messages import (
    ClearSetpoint,
    GridReading,
    Limit,
    PlanSummary,
    PowerWindow,
    Prices,
    Setpoint,
    Signal,
)
from tests.support.core import HOUR, MONDAY_S, Site

EXACT = {"vehicles": {"margin_s": 0}, "control": {"window_s": 900}}


@pytest.mark.parametrize("batteries", ["auto", 2])
def test_needs_are_met_at_the_least_peak(batteries):
    site = Site(vehicles={"margin_s": 0}, control={"window_s": 900, "batteries": batteries})
    needs = {"a": (2, 16), "b": (4, 12), "c": (4, 8), "d": (3, 4)}
    site.send(*(site.event(evse, hours=hours, kwh=kwh) for evse, (hours, kwh) in needs.items()))
    site.wait(4 * HOUR)
    assert site.energy_kwh == approx({evse: kwh for evse, (_, kwh) in needs.items()}, abs=0.03)
    assert max(kw for *_, kw in site.trace) == approx(40 / 4, abs=0.1)


def test_a_stay_may_start_and_end_inside_periods():
    site = Site(now_s=MONDAY_S + 8 * HOUR + 427, **EXACT)
    site.plug_in("a", hours=0.6, kwh=6.3, max_kw=11)
    site.wait(0.6 * HOUR)
    assert site.energy_kwh["a"] == approx(6.3, abs=0.03)


def test_a_stay_beyond_the_horizon_is_planned_to_its_end():
    site = Site(**EXACT)
    site.plug_in("a", hours=72, kwh=72)
    assert site.kw("a") == approx(1, abs=0.02)


def test_missing_fields_take_the_defaults():
    site = Site(vehicles={"stay_h": 5, "energy_kwh": 20, "margin_s": 0})
    site.plug_in("a")
    assert site.kw("a") == approx(4, abs=0.02)
    assert (site.vehicle("a").departure_from, site.vehicle("a").energy_from) == ("default",) * 2


def test_losses_raise_the_need_at_the_meter():
    site = Site(vehicles={"efficiency": 0.9, "margin_s": 0})
    site.plug_in("a", hours=2, kwh=18)
    assert site.kw("a") == approx(10, abs=0.02)


def test_readings_correct_what_is_left():
    site = Site(**EXACT)
    site.plug_in("a", hours=4, kwh=20)
    site.wait(2 * HOUR)
    site.read("a", energy_kwh=4, power_kw=5)
    assert site.kw("a") == approx(8, abs=0.05)


def test_a_car_that_overstays_keeps_charging_until_it_has_its_need():
    site = Site(**EXACT)
    site.plug_in("a", hours=1, kwh=20, max_kw=10)
    assert site.latest(PlanSummary).short[0].short_kwh == approx(10)
    site.wait(3 * HOUR)
    assert site.energy_kwh["a"] == approx(20, abs=0.03)
    assert (site.kw("a"), site.setpoints["a"].limited_by) == (0, "complete")


def test_a_shortfall_is_shared_in_proportion_and_named():
    site = Site(site={"limit_kw": 10}, **EXACT)
    site.send(site.event("a", hours=2, kwh=20), site.event("b", hours=2, kwh=10))
    short = {each.evse: each.short_kwh for each in site.latest(PlanSummary).short}
    assert short == approx({"a": 20 / 3, "b": 10 / 3}, abs=0.01)
    assert {setpoint.limited_by for setpoint in site.setpoints.values()} == {"site"}
    site.wait(2 * HOUR)
    assert site.energy_kwh == approx({"a": 40 / 3, "b": 20 / 3}, abs=0.1)


def test_priority_comes_before_fairness():
    site = Site(site={"limit_kw": 10}, **EXACT)
    site.send(site.event("a", hours=2, kwh=15, priority=1), site.event("b", hours=2, kwh=15))
    site.wait(2 * HOUR)
    assert site.energy_kwh == approx({"a": 15, "b": 5}, abs=0.1)


@pytest.mark.parametrize("hours", [8, 130])
def test_charge_now_takes_the_full_rating(hours):
    site = Site(site={"limit_kw": 12})
    site.send(site.event("a", hours=hours, kwh=20), site.event("b", hours=8, kwh=20))
    site.send(site.event("a", "update", charge_now=True))
    assert site.kw("a") == approx(11)


def test_lower_setpoints_are_sent_before_higher_ones():
    site = Site(site={"limit_kw": 11})
    site.plug_in("a", hours=3, kwh=30)
    sent = [each for each in site.plug_in("b", 1, 10, priority=5) if isinstance(each, Setpoint)]
    assert [each.evse_id for each in sent] == ["a", "b"]


def test_a_plug_out_clears_the_setpoint():
    site = Site()
    site.plug_in("a", 2, 10)
    assert ClearSetpoint(evse_id="a") in site.plug_out("a")


def test_setpoints_are_renewed_before_they_expire():
    site = Site(control={"setpoint_valid_s": 60, "objective": "follow"})
    site.plug_in("a", 8, 10)
    for _ in range(40):
        site.wait(7)
        assert site.setpoints["a"].valid_until >= site.at(19 / HOUR)


def test_a_scheduled_limit_is_kept_and_planned_around():
    site = Site(**EXACT)
    site.send(Limit(power_kw=2, start=site.at(1), end=site.at(2)))
    site.plug_in("a", hours=3, kwh=18)
    start_s = site.now_s
    site.wait(3 * HOUR)
    assert max(kw for t, end, kw in site.trace if end > start_s + HOUR > t - HOUR) <= 2
    assert site.energy_kwh["a"] == approx(18, abs=0.05)


def test_a_limit_binds_at_once_and_can_be_lifted():
    site = Site()
    site.plug_in("a", hours=2, kwh=18)
    site.send(Limit(power_kw=3))
    assert (site.kw("a"), site.setpoints["a"].limited_by) == (3, "external_limit")
    site.send(Limit(power_kw=None))
    assert site.kw("a") > 9


def test_a_live_signal_is_followed_without_a_new_plan_and_then_let_go():
    site = Site()
    site.send(site.event("a", hours=6, kwh=30), site.event("b", hours=6, kwh=20))
    planned_kw = site.total_kw
    site.send(Signal(power_kw=12))
    for target_kw in (3, 20, 0, 15.5):
        assert not any(isinstance(m, PlanSummary) for m in site.send(Signal(power_kw=target_kw)))
        assert site.total_kw == approx(target_kw, abs=0.02)
    site.wait(301)
    assert site.view.target_kw is None and site.total_kw < planned_kw
    site.wait(600)
    assert site.total_kw == approx(planned_kw, abs=1)


def test_a_signal_cannot_make_a_vehicle_late_or_pass_the_limit():
    site = Site(site={"limit_kw": 15}, **EXACT)
    site.send(site.event("a", hours=2, kwh=14), site.event("b", hours=2, kwh=12))
    site.send(Signal(power_kw=99))
    assert site.total_kw == approx(15, abs=0.02)
    site.send(Signal(power_kw=0, valid_until=site.at(2)))
    site.wait(2 * HOUR)
    assert site.energy_kwh == approx({"a": 14, "b": 12}, abs=0.05)


def test_a_profile_is_tracked():
    site, profile_kw = Site(), (2, 14, 8, 0)
    site.send(site.event("a", hours=6, kwh=30), site.event("b", hours=6, kwh=20))
    site.send(Signal(start=site.at(0), period_minutes=30, power_kw=profile_kw))
    edges_s = [site.now_s + 1800 * n for n in range(5)]
    site.wait(2 * HOUR)
    assert [site.mean_kw(*span) for span in pairwise(edges_s)] == approx(profile_kw, abs=0.02)


def test_the_cost_objective_charges_in_the_cheap_hours():
    site = Site(control={"objective": "cost", "window_s": 900})
    site.send(Prices(start=site.at(0), period_minutes=60, price_per_kwh=(0.4, 0.3, -0.1, 0.5)))
    site.plug_in("a", hours=4, kwh=15)
    edges_s = [site.now_s + HOUR * n for n in range(5)]
    site.wait(4 * HOUR)
    assert [site.mean_kw(*span) for span in pairwise(edges_s)] == approx([0, 4, 11, 0], abs=0.05)


def test_a_demand_charge_outweighs_a_small_price_difference():
    site = Site(control={"objective": "cost"}, billing={"demand_charge_per_kw": 20})
    site.send(Prices(start=site.at(0), period_minutes=60, price_per_kwh=(0.11, 0.1, 0.11, 0.11)))
    site.plug_in("a", hours=4, kwh=16)
    assert max(site.latest(PlanSummary).total_kw) == approx(4, abs=0.1)


def test_power_under_the_months_peak_is_free_until_the_month_ends():
    site = Site(now_s=MONDAY_S + 29 * 24 * HOUR + 18 * HOUR, **EXACT)
    site.plug_in("a", hours=1, kwh=9)
    site.wait(2 * HOUR)
    site.plug_in("b", hours=10, kwh=9)
    assert site.kw("b") == approx(9, abs=0.1)
    site.wait(5 * HOUR)
    assert site.view.peak_kw == 0


def test_late_readings_correct_the_billed_peak():
    site = Site(**EXACT)
    site.plug_in("a", hours=4, kwh=40)
    site.wait(900)
    site.read("a", energy_kwh=2)
    assert site.view.peak_kw == approx(8)


def test_the_building_is_allowed_for_and_a_silent_meter_means_the_worst():
    site = Site(site={"limit_kw": 30}, meter={"worst_case_kw": 26})
    site.send(GridReading(power_kw=22))
    site.plug_in("a", hours=1, kwh=11)
    assert site.kw("a") == approx(8)
    site.wait(61)
    assert site.kw("a") == approx(4)


@pytest.mark.parametrize("meter_kw", [30, 0])
def test_cars_without_meters_that_draw_nothing_are_not_taken_for_pv(meter_kw):
    site = Site(site={"limit_kw": 50})
    site.send(GridReading(power_kw=meter_kw), *(site.event(n, hours=1, kwh=11) for n in "abcdef"))
    for _ in range(10):
        site.wait(20)
        site.send(GridReading(power_kw=meter_kw))
    assert site.total_kw == approx(50 - meter_kw, abs=0.05)


def test_room_that_the_building_frees_is_used_without_chasing_the_cars():
    site = Site(site={"limit_kw": 50})
    site.send(GridReading(power_kw=30), *(site.event(n, hours=1, kwh=11) for n in "abcdef"))
    for building_kw in (30, 30, 10, 10, 10, 45, 45, 25, 25):
        site.wait(40)
        site.send(GridReading(power_kw=building_kw + site.total_kw))
        assert site.total_kw == approx(50 - building_kw, abs=0.05)


def test_trucks_that_leave_inside_a_period_are_not_planned_above_the_limit():
    site = Site(site={"limit_kw": 100})
    site.send(*(site.event(n, hours=13 / 6, kwh=52, max_kw=150) for n in "abcd"))
    site.wait(130 * 60)
    assert list(site.energy_kwh.values()) == approx([52] * 4, abs=0.05)


def test_a_window_longer_than_a_period_still_follows_the_plan():
    site = Site(control={"objective": "cost", "window_s": 3600})
    site.send(Prices(start=site.at(0), period_minutes=15, price_per_kwh=(0.5, 0.1, 0.1, 0.1, 0.5)))
    site.plug_in("a", hours=1, kwh=7)
    site.wait(HOUR)
    assert site.energy_kwh["a"] == approx(7, abs=0.03)


def test_a_profile_outranks_the_demand_charge():
    site = Site(control={"objective": "cost"}, billing={"demand_charge_per_kw": 500})
    site.plug_in("a", hours=8, kwh=20)
    site.send(Signal(start=site.at(0), period_minutes=5, power_kw=(10,)))
    assert site.kw("a") == approx(10)


BATTERY = {"stationary": True, "discharge_kw": 20, "capacity_kwh": 100, "stored_kwh": 90}


def test_a_battery_that_does_not_feed_back_makes_no_room():
    site = Site(site={"limit_kw": 20})
    site.send(site.event("bat", **BATTERY), site.event("a", hours=1, kwh=40, max_kw=40))
    assert site.kw("a") == approx(40, abs=0.05)
    site.read("bat", power_kw=0)
    assert site.kw("a") == approx(20)


def test_a_battery_and_pv_together_export_no_more_than_the_limit():
    site = Site(site={"limit_kw": 20})
    site.send(GridReading(power_kw=-18), site.event("bat", **BATTERY), Signal(power_kw=-20))
    assert site.kw("bat") == approx(-2)


def test_pv_makes_room():
    site = Site(site={"limit_kw": 5})
    site.send(GridReading(power_kw=-4))
    site.plug_in("a", hours=1, kwh=11)
    assert site.kw("a") == approx(9)


def test_the_safe_allocation_keeps_the_limit_and_says_that_it_is_in_control():
    site = Site(site={"limit_kw": 12})
    site.send(site.event("a", hours=2, kwh=20), site.event("b", hours=8, kwh=8))
    site.core.controller.abandon_plan()
    site.poll()
    assert site.view.safe_allocation
    assert site.total_kw == approx(12, abs=0.02) and site.kw("a") > site.kw("b") > 0


def test_a_bidirectional_vehicle_feeds_another_within_its_charge():
    site = Site(site={"limit_kw": 5}, **EXACT)
    store = {"discharge_kw": 11, "capacity_kwh": 60, "stored_kwh": 30, "min_stored_kwh": 26}
    site.send(site.event("v2g", hours=6, kwh=5, **store), site.event("a", hours=1, kwh=11))
    site.wait(HOUR)
    assert site.energy_kwh == approx({"v2g": -4, "a": 9}, abs=0.05)
    site.plug_out("a")
    site.wait(5 * HOUR)
    assert site.energy_kwh["v2g"] == approx(5, abs=0.05)


def test_a_booking_is_planned_for_but_gets_no_setpoint():
    site = Site(**EXACT)
    site.send(site.event("b", "booking", arrival=site.at(2), hours=4, kwh=20))
    site.plug_in("a", hours=4, kwh=20)
    assert site.setpoints.keys() == {"a"} and site.kw("a") == approx(10, abs=0.02)


def test_a_vehicles_own_power_limits_hold_while_they_last():
    site = Site(**EXACT)
    slow = PowerWindow(start=site.at(0), end=site.at(1), max_kw=2)
    site.plug_in("a", hours=2, kwh=12, power_limits=(slow,))
    site.wait(HOUR)
    assert site.energy_kwh["a"] == approx(2, abs=0.02)
    site.wait(HOUR)
    assert site.energy_kwh["a"] == approx(12, abs=0.03)
