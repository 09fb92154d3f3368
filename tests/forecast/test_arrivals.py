"""Who is expected, and what room the plan leaves for them."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from controller.forecast.days import Forecast, Past
from controller.site.messages import Prices
from controller.site.records import Stay
from controller.site.settings import Settings
from tests.support.core import HOUR, MONDAY_S, Site
from tests.support.history import DAY, daily, state_of

NOW_S = MONDAY_S + 8 * HOUR


def forecast_of(stays):
    forecast = Forecast(Settings())
    forecast.refresh(Past(stays, None), NOW_S)
    return forecast


def booking(vehicle_id):
    arrival_s = NOW_S + 4 * HOUR
    stay = Stay("booked", arrival_s, arrival_s + HOUR, 5, vehicle_id=vehicle_id)
    return replace(stay, booked_arrival_s=arrival_s)


def expected_kwh(stays, known, hours=20):
    return forecast_of(stays).arrivals(NOW_S, NOW_S + hours * HOUR, known).energy_kwh.sum()


def test_a_booking_replaces_the_forecast_for_its_vehicle_alone():
    stays = daily("a", 12, 18, 40) + daily("b", 12, 18, 25)
    assert expected_kwh(stays, []) == approx(65)
    assert expected_kwh(stays, [booking("a")]) == approx(25)
    assert expected_kwh(stays, [booking("stranger")]) == approx(65)


def test_a_timetabled_depot_expects_nothing_more_until_its_timetable_ends():
    stays = daily("a", 12, 18, 40, booked_arrival_s=1.0)
    assert expected_kwh(stays, [booking("other")]) == expected_kwh([], [booking("other")]) == 0
    assert expected_kwh(stays, [booking("other")], hours=40) == approx(40)


def test_friday_evening_is_expected_to_stay_for_the_weekend():
    weeknights = daily("van", 18, 30, 40, days=[day for day in range(-28, 0) if day % 7 < 4])
    forecast = forecast_of(weeknights + daily("van", 18, 78, 40, days=range(-24, 0, 7)))
    expected = forecast.arrivals(NOW_S, NOW_S + 6 * DAY, [])
    assert sorted((expected.departure_s - expected.arrival_s) / HOUR) == approx([12] * 4 + [60])


def test_the_reserve_is_what_the_heaviest_day_drew_beyond_the_usual():
    usual, edges_s = daily("van", 8, 18, 50), NOW_S + HOUR * np.arange(7.0)
    assert not forecast_of(usual).reserve_kw(edges_s).any()
    heavy = forecast_of(usual + daily("guest", 8, 11, 21, days=[-4]))
    assert heavy.reserve_kw(edges_s) == approx([0, 7, 7, 0, 0, 0])


def test_a_bus_gets_out_of_the_way_of_one_that_is_expected_on_its_cabinet():
    stays = daily("a", 8, 12, 200, 150, evse_id="cp.1") + daily(
        "b", 10, 12, 250, 150, evse_id="cp.2"
    )
    site = Site(
        state=state_of(stays),
        control={"objective": "cost"},
        circuits=[{"id": "cabinet", "limit_kw": 150}],
        chargers=[{"id": "cp", "kind": "dc", "max_kw": 150, "connectors": 2, "circuit": "cabinet"}],
    )
    site.send(Prices(start=site.at(0), period_minutes=60, price_per_kwh=[0.3, 0.3, 0.2, 0.2]))
    site.plug_in("cp.1", hours=4, kwh=200)
    site.wait(2 * HOUR)
    assert 150 - 1 <= site.energy_kwh["cp.1"] < 170


@pytest.mark.parametrize(("priority", "expected_kw"), [(2, 10), (0, 0)])
def test_vans_of_higher_priority_to_come_are_served_at_the_cost_of_lower_ones(
    priority, expected_kw
):
    state = state_of(daily("late", 10, 12, 20, priority=priority))
    site = Site(state=state, site={"limit_kw": 10}, vehicles={"margin_s": 0})
    site.plug_in("a", hours=4, kwh=40, priority=1)
    plan = site.view.plan
    assert np.interp(NOW_S + 3 * HOUR, plan.request.edges_s[:-1], plan.total_kw) == approx(
        10 - expected_kw, abs=0.1
    )


@pytest.mark.parametrize(
    ("need", "planned_kwh"), [({"kwh": 50}, 50), ({"soc_percent": 50, "capacity_kwh": 100}, 52)]
)
def test_only_a_booked_need_that_is_an_estimate_has_a_reserve(need, planned_kwh):
    site = Site()
    site.send(site.event("a", "booking", arrival=site.at(1), hours=9, **need))
    [demand] = site.core.controller.request(site.now_s).demands
    assert demand.stay.energy_kwh == approx(planned_kwh)
