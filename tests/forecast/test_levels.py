"""The level that each demand charge will reach anyway. Every figure is worked out by hand."""

import numpy as np
import pytest
from pytest import approx

from controller.planning.peaks import PeakForecast
from controller.site.messages import Prices
from controller.site.tariff import Season, Tariff
from controller.state.billed import Interval
from tests.support.core import HOUR, MONDAY_S, Site
from tests.support.history import DAY, commuters, daily, levels_kw, state_of

COST = {"objective": "cost"}


def test_a_freak_day_does_not_set_the_level_but_a_weekly_one_does():
    usual = daily("van", 8, 18, 50)
    for days, level_kw in (([-9], 5), ([-23, -16, -9, -2], 15)):
        site = Site(state=state_of(usual + daily("guest", 8, 18, 100, days=days)))
        assert levels_kw(site) == approx([level_kw])


@pytest.mark.parametrize(("evening_per_kw", "expected_kw"), [(20, [10, 0]), (1, [6, 6])])
def test_charges_are_weighed_against_each_other(evening_per_kw, expected_kw):
    charges = [{"per_kw": evening_per_kw, "hours": "16:00-20:00"}]
    billing = {"demand_charge_per_kw": 10, "demand_charges": charges}
    site = Site(state=state_of(daily("van", 10, 20, 60)), control=COST, billing=billing)
    assert levels_kw(site) == approx(expected_kw, abs=1e-3)


def test_the_next_billing_period_has_levels_under_its_own_tariff():
    now_s = MONDAY_S + 29 * DAY + 20 * HOUR
    charges = [{"per_kw": 20, "hours": "16:00-20:00", "months": [4]}]
    site = Site(
        now_s=now_s,
        state=state_of(daily("van", 10, 20, 60, days=range(29)), now_s),
        control=COST,
        billing={"demand_charge_per_kw": 10, "demand_charges": charges},
    )
    assert levels_kw(site) == approx([6, 10, 0], abs=1e-3)


@pytest.mark.parametrize(("per_kw", "level_kw"), [(5, 10), (50, 5)])
def test_a_daily_cheap_spell_may_be_worth_a_higher_peak(per_kw, level_kw):
    tariff = Tariff((Season((1, 1), (12, 31), frozenset(range(7)), (0, 13), (0.1, 0.2), per_kw),))
    site = Site(state=state_of(daily("van", 8, 18, 50)), control=COST, tariff=tariff)
    assert levels_kw(site) == approx([level_kw])


@pytest.mark.parametrize(("cheap_days", "level_kw"), [(range(6), 10), ([5], 5)])
def test_sent_prices_raise_the_level_only_if_they_recur(cheap_days, level_kw):
    state = state_of(daily("van", 8, 18, 50))
    site = Site(state=state, control=COST, billing={"demand_charge_per_kw": 5})
    peaks = PeakForecast(site.settings)
    for day in range(6):
        site.now_s = MONDAY_S + day * DAY + 8 * HOUR
        prices = [-0.1 if day in cheap_days else 0.2] * 5 + [0.2] * 19
        site.send(Prices(start=site.at(0), period_minutes=60, price_per_kwh=prices))
        found_kw = levels_kw(site, peaks)
    assert found_kw == approx([level_kw])


def test_a_stationary_battery_lowers_the_level_that_the_building_sets():
    starts_s = np.arange(MONDAY_S - 21 * DAY, MONDAY_S - DAY, 900).tolist()
    busy = [Interval(t, 900, 0, 60 if 12 <= t % DAY / HOUR < 14 else 20) for t in starts_s]
    site = Site(state=state_of([], intervals=busy))
    peaks = PeakForecast(site.settings)
    assert levels_kw(site, peaks) == approx([60])
    site.plug_in("b", stationary=True, max_kw=50, discharge_kw=50, capacity_kwh=60, stored_kwh=30)
    assert levels_kw(site, peaks) == approx([30])


def test_a_shortfall_is_not_taken_for_a_smaller_need():
    site = Site(state=state_of(daily("van", 8, 18, 30, needed_kwh=50)))
    assert levels_kw(site) == approx([5])


def test_levels_that_take_too_long_do_not_fail_the_plan():
    site = Site(state=state_of(commuters(range(-28, 0))), control={"solve_limit_s": 1e-9})
    assert levels_kw(site) == [0]


def test_days_that_differ_raise_the_level_by_their_spread():
    # The busy half of the days has 50 or 60 kWh, seven times each: 55, give or take 5.
    light, usual, heavy = range(-28, 0, 2), range(-27, 0, 4), range(-25, 0, 4)
    stays = [
        stay
        for kwh, days in ((10, light), (50, usual), (60, heavy))
        for stay in daily("van", 8, 18, kwh, days=days)
    ]
    assert levels_kw(Site(state=state_of(stays))) == approx([6 * (1 + 5 / 55)])


def test_a_first_friday_and_its_weekend_are_no_spread():
    days = ((60, -3), (40, -2), (30, -1))
    stays = [stay for kwh, day in days for stay in daily("van", 8, 18, kwh, days=[day])]
    assert levels_kw(Site(state=state_of(stays))) == approx([6])
