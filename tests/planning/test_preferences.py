"""Among plans that cost the same: early, steady and without pauses, at any size."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from controller.control import State
from controller.site.circuits import Wiring
from controller.site.messages import GridReading, Limit, Prices, Setpoint, Signal
from controller.site.records import Stay
from controller.site.settings import Settings
from controller.state.billed import Interval
from sim.bench.vans import Night
from sim.depot import Depot, World
from sim.policies import Core
from tests.support.core import HOUR, MONDAY_S, Site


def with_paid_peak(peak_kw, **toml):
    return Site(state=State(intervals=[Interval(MONDAY_S, 900, peak_kw, None)]), **toml)


def test_a_peak_that_is_paid_for_goes_to_the_most_pressed_first():
    site = with_paid_peak(12)
    site.send(site.event("later", hours=12, kwh=20), site.event("sooner", hours=6, kwh=20))
    assert site.total_kw == approx(12, abs=0.02) and site.kw("sooner") > 2 * site.kw("later")


def test_a_vehicle_that_may_leave_short_does_not_wait_for_a_lower_price():
    site = Site(control={"objective": "cost"})
    site.send(Prices(start=site.at(0), period_minutes=60, price_per_kwh=(0.3, 0.1, 0.1, 0.1)))
    site.send(site.event("a", hours=4, kwh=10), site.event("b", hours=4, kwh=10))
    request = site.core.controller.request(site.now_s)
    doubtful, sure = request.demands
    plan = site.core.planner.plan(replace(request, demands=[replace(doubtful, haste=0.2), sure]))
    assert plan.vehicle_kw[:, 0] == approx([11, 0], abs=0.01)
    # Five minutes at 11 kW cost 0.2 more a kWh, on a bill of 2.
    assert plan.gap_bound_percent == approx(100 * 11 / 12 * 0.2 / 2, abs=0.5)


def test_charge_now_takes_all_that_a_limit_leaves():
    site = Site(site={"limit_kw": 20})
    site.plug_in("a", hours=8, charge_now=True)
    site.send(Limit(power_kw=10.5))
    assert site.kw("a") == approx(10.5)
    site.send(Limit(power_kw=None), site.event("b", hours=8, charge_now=True))
    assert site.total_kw == approx(20, abs=0.02)


def test_vehicles_take_at_once_what_may_not_be_exported():
    site = Site(site={"export_limit_kw": 10}, control={"objective": "follow"})
    site.send(GridReading(power_kw=0), site.event("a", hours=8, kwh=8))
    site.send(Signal(power_kw=0))
    site.wait(50)
    site.send(GridReading(power_kw=-16))
    assert site.kw("a") == approx(6, abs=0.02) and site.setpoints["a"].limited_by == "export_limit"


def test_a_battery_may_feed_a_truck_but_not_the_grid():
    site = Site(site={"limit_kw": 20, "export_limit_kw": 0})
    store = {"stationary": True, "discharge_kw": 50, "capacity_kwh": 100, "stored_kwh": 90}
    site.send(site.event("battery", **store), Signal(power_kw=-20))
    assert site.kw("battery") == 0
    site.wait(301)
    site.plug_in("truck", hours=1, kwh=60, max_kw=60)
    assert site.kw("truck") == approx(60, abs=0.05) and 0 <= site.total_kw <= 20


@pytest.mark.parametrize("batteries", ["auto", 8])
def test_a_replan_moves_few_setpoints_and_full_cars_change_nothing(batteries):
    site = Site(site={"limit_kw": 1200}, control={"batteries": batteries})
    site.send(*(site.event(f"e{n}", hours=3 + n % 7, kwh=5 + n % 23) for n in range(395)))
    assert len(site.view.plan.model.batteries) <= (395 if batteries == "auto" else 8)
    planned_kw = site.total_kw
    news = [site.event(f"full{n}", hours=9, kwh=0) for n in range(10)]
    sent = site.send(*news, site.event("new", hours=5, kwh=10))
    assert sum(isinstance(each, Setpoint) for each in sent) < 11 + 0.1 * 395
    assert site.total_kw == approx(planned_kw, rel=0.005) and site.view.at_risk_kwh == 0


def test_a_step_with_no_news_changes_no_setpoint():
    site = Site(chargers=[{"id": f"cp{n}", "max_a": 16} for n in range(10)])
    for n in range(10):
        site.plug_in(f"cp{n}.1", hours=4, kwh=18)
        site.wait(7)
    for _ in range(12):
        site.wait(300)
        again = site.core.controller.step(site.now_s)
        assert not any(isinstance(each, Setpoint) for each in again)


def test_vans_rarely_pause_and_follow_a_signal_over_most_of_their_range():
    night = Night.of(60)
    assert night.pauses < 1 and night.reach > 0.9 and night.short_kwh < 0.5


def test_cars_whose_phases_nobody_states_are_tried_in_time():
    lines, start_s = ["L1", "L2", "L3"] * 2, MONDAY_S + 20 * HOUR
    chargers = [
        {"id": f"cp{n}", "max_a": 16, "step_a": 1, "wiring": lines[n % 3 :][:3]} for n in range(9)
    ]
    site = {"site": {"limit_a": 32}, "chargers": chargers, "offers": {"enabled": False}}
    settings, end_s = Settings.model_validate(site), start_s + 10 * HOUR
    stays = [Stay(f"car{n}", start_s + 60 * n, end_s, 22, 3.68, f"cp{n}.1") for n in range(9)]
    depot = Depot(World(settings, stays, start_s, end_s), Silent(settings))
    for car in depot.cars:
        car.outlet = Wiring(settings).outlet(car.evse_id, 1)
    depot.run()
    assert np.array([car.energy_kwh for car in depot.cars]) == approx(22, abs=0.1)
    assert not depot.violations


class Silent(Core):
    """No plug-in tells of the car's power or phases."""

    def send(self, message, now_s):
        if getattr(message, "type", None) == "plug_in":
            message = message.model_copy(update={"max_kw": None, "phases": None})
        super().send(message, now_s)
