from datetime import UTC, datetime
from random import Random

import numpy as np
import pytest
from pydantic import ValidationError
from pytest import approx

from controller.site.rates import Rates
from controller.site.settings import Settings
from controller.site.tariff import DemandCharge, Season, Tariff
from tests.support.bills import demand_cost, random_charges
from tests.support.core import HOUR, MONDAY_S


def rates_of(*charges, tariff=None, zone="UTC", **billing):
    toml = {"site": {"timezone": zone}, "billing": {"demand_charges": charges, **billing}}
    return Rates(Settings.model_validate(toml), tariff)


@pytest.mark.parametrize("seed", range(12))
def test_peaks_cost_what_the_long_way_finds(seed):
    random = Random(seed)
    charges, start_day = random_charges(random), random.choice([1, 15, 28])
    zone = random.choice(["Europe/Oslo", "America/New_York", "Australia/Lord_Howe"])
    rates = rates_of(*charges, zone=zone, start_day=start_day)
    # Over the new year, and over each zone's change of the clocks.
    starts_s = datetime(2025, 12, 20, tzinfo=UTC).timestamp() + np.arange(0.0, 120 * 24) * HOUR
    power_kw = np.random.default_rng(seed).normal(0, 50, len(starts_s))
    found = sum(each.cost for each in rates.peaks(starts_s, power_kw))
    assert found == approx(demand_cost(charges, starts_s, power_kw, rates.zone, start_day))


def test_a_plan_sees_each_charge_in_each_billing_period_at_its_full_price():
    rates = rates_of(
        {"per_kw": 9, "days": "Mon-Fri", "hours": "16:00-21:00"}, demand_charge_per_kw=4
    )
    last_day_s = datetime(2026, 3, 31, tzinfo=UTC).timestamp()
    edges_s = last_day_s + HOUR * np.array([15.9, 16, 20.9, 21, 23, 26, 40, 41])
    assert [(each.term.per_kw, list(each.counts)) for each in rates.peak_charges(edges_s)] == [
        (4, [1, 1, 1, 1, 1, 0, 0]),
        (4, [0, 0, 0, 0, 1, 1, 1]),
        (9, [0, 1, 1, 0, 0, 0, 0]),
        (9, [0, 0, 0, 0, 0, 0, 1]),
    ]


def test_a_day_is_free_up_to_the_lowest_of_the_billed_days():
    rates = rates_of({"per_kw": 6, "highest_days": 3})
    starts_s = MONDAY_S + HOUR * np.array([0.0, 1, 24, 48, 72])
    _, peak = rates.peaks(starts_s, np.array([30.0, 40, 10, 20, 15]))
    monday = peak.days[0].day
    assert (peak.billed_kw, peak.days[0].time_s) == (25, MONDAY_S + HOUR)
    assert [peak.free_kw(monday + days) for days in range(5)] == [40, 15, 20, 15, 15]
    assert rates.peaks(starts_s[:3], np.ones(3))[1].free_kw(monday + 4) == 0


@pytest.mark.parametrize(("setting", "prices"), [(None, [15, 2, 3]), (7, [7, 2, 3])])
def test_the_settings_charges_add_to_the_tariffs(setting, prices):
    # March 2026 starts on a Sunday, whose entry names no demand charge.
    weekdays = Season((1, 1), (12, 31), frozenset(range(5)), (0,), (0.1,), 15)
    weekends = Season((1, 1), (12, 31), frozenset({5, 6}), (0,), (0.1,))
    tariff = Tariff((weekdays, weekends), (DemandCharge("File", 2),))
    rates = rates_of({"per_kw": 3}, tariff=tariff, demand_charge_per_kw=setting)
    assert [each.term.per_kw for each in rates.peak_charges(MONDAY_S + np.arange(2.0))] == prices


@pytest.mark.parametrize(
    ("days", "weekdays"),
    [("Fri-Mon", {4, 5, 6, 0}), ("monday, Tues - THURS", {0, 1, 2, 3}), ("Sun", {6})],
)
def test_days_are_read_as_people_write_them(days, weekdays):
    assert rates_of({"per_kw": 1, "days": days}).charges[1].windows[0].weekdays == weekdays


@pytest.mark.parametrize(
    "mistake",
    [
        {"days": "Mo-Fr"},
        {"days": ""},
        {"hours": "8-18"},
        {"hours": "08:00-08:00"},
        {"hours": "08:00-24:30"},
        {"months": [0]},
        {"months": []},
    ],
)
def test_a_mistake_names_its_key(mistake):
    with pytest.raises(ValidationError, match=f"demand_charges.0.{next(iter(mistake))}"):
        rates_of({"per_kw": 1} | mistake)


def test_an_answer_does_not_depend_on_what_was_asked_before():
    random = Random(0)
    charges = random_charges(random)
    tariff = Tariff((Season((1, 1), (12, 31), frozenset(range(7)), (0, 8), (0.1, 0.3)),))

    def answers(rates, edges_s):
        found = rates.peak_charges(edges_s)
        prices = rates.import_per_kwh(edges_s, np.full(len(edges_s) - 1, np.nan))
        return [(e.term, e.counts.tolist(), e.day.tolist()) for e in found], prices

    used, start_s = rates_of(*charges, tariff=tariff), MONDAY_S + 25 * 24 * HOUR
    for _ in range(60):
        start_s += random.uniform(-20, 30) * HOUR
        edges_s = start_s + np.arange(random.randint(2, 60)) * HOUR
        fresh, prices = answers(rates_of(*charges, tariff=tariff), edges_s)
        found, found_prices = answers(used, edges_s)
        assert found == fresh and found_prices == approx(prices)
