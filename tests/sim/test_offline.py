"""The simulator's bill and its hindsight, by hand and against a program written another way."""

from datetime import UTC, datetime
from random import Random

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

from controller.site.records import Stay, Storage
from controller.site.series import Series
from controller.site.settings import Settings
from sim.replay import Replay
from tests.support.bills import counted, demand_cost, random_charges
from tests.support.core import HOUR, MONDAY_S

APRIL_S = datetime(2026, 4, 1, tzinfo=UTC).timestamp()


def hourly(values, start_s=MONDAY_S):
    return Series.regular(start_s, HOUR, values)


def replay_of(*stays, other_kw=None, prices=None, **toml):
    return Replay(Settings.model_validate(toml), stays, other_kw=other_kw, prices=prices)


def test_what_spills_over_is_billed_to_the_month_in_which_it_falls():
    first = Stay("first", APRIL_S - 9 * HOUR, APRIL_S - 8 * HOUR, 10, 10)
    last = Stay("last", APRIL_S - HOUR, APRIL_S + 4 * HOUR, 30, 20)
    replay = replay_of(first, last, billing={"demand_charge_per_kw": 2})
    assert [each.billed_kw for each in replay.by_rule("unmanaged").bill.peaks] == approx([20, 20])
    best = replay.offline("bill")
    assert [each.billed_kw for each in best.bill.peaks] == approx([10, 5])
    assert best.added_bill == approx(30)


@pytest.mark.parametrize(("limit_kw", "bill"), [(None, 0.1), (25, 5 * 0.01 + 5 * 0.04)])
def test_exports_earn_their_own_price_and_keep_their_limit(limit_kw, bill):
    replay = replay_of(
        Stay("van", MONDAY_S, MONDAY_S + 3 * HOUR, 10, 20),
        other_kw=hourly([-30, 0, 0]),
        prices=hourly([0.3, 0.01, 0.3]),
        site={"export_limit_kw": limit_kw},
        billing={"export_price_per_kwh": 0.04},
    )
    assert replay.offline("bill").added_bill == approx(bill)
    assert replay.by_rule("unmanaged").added_bill == approx(10 * 0.04)


def test_an_export_price_above_the_import_price_is_no_gold_mine():
    replay = replay_of(
        Stay("van", MONDAY_S, MONDAY_S + 2 * HOUR, 10, 10),
        other_kw=hourly([-10, 0]),
        prices=hourly([-0.1, 0.02]),
        billing={"export_price_per_kwh": 0.05},
    )
    assert replay.offline("bill").added_bill == approx(10 * 0.02)


@pytest.mark.parametrize(
    ("efficiency", "wear_per_kwh", "bill"), [(0.9, 0.02, 1 - 8.1 * 0.18), (0.7, 0, 0), (1, 0.11, 0)]
)
def test_a_battery_cycles_only_where_that_pays(efficiency, wear_per_kwh, bill):
    battery = Storage(10, 50, 0, 0, efficiency, wear_per_kwh)
    stay = Stay("v2g", MONDAY_S, MONDAY_S + 2 * HOUR, 0, 10, storage=battery)
    assert replay_of(stay, prices=hourly([0.1, 0.2])).offline("bill").added_bill == approx(bill)


@pytest.mark.parametrize("seed", range(6))
def test_the_least_bill_is_that_of_another_program(seed):
    random, start_s, count = Random(seed), APRIL_S - 3 * 24 * HOUR, 5 * 48
    charges, starts_s = random_charges(random), start_s + 1800 * np.arange(count)
    other_kw = np.array([random.uniform(-15, 10) for _ in range(count)])
    price = np.array([random.uniform(0.05, 0.4) for _ in range(count)])
    spans = [(0, count), *((n, n + random.randint(8, 30)) for n in range(0, 200, 20))]
    stays = [
        Stay(str(n), start_s + 1800 * a, start_s + 1800 * b, random.uniform(10, 44), 11)
        for n, (a, b) in enumerate(spans)
    ]

    site_kw, rules = other_kw, []
    for stay, (a, b) in zip(stays, spans, strict=True):
        power_kw = cp.Variable(count, bounds=[0, [11 * (a <= n < b) for n in range(count)]])
        site_kw, rules = site_kw + power_kw, [*rules, cp.sum(power_kw) / 2 == stay.energy_kwh]
    cost = cp.sum(cp.maximum(cp.multiply(price, site_kw), 0.04 * site_kw)) / 2
    for charge in charges:
        highest = charge.get("highest_days", 1)
        for days in counted(charge, starts_s, UTC):
            peaks_kw = cp.hstack([*(cp.max(site_kw[day]) for day in days), *[0] * 3])
            cost += charge["per_kw"] * cp.sum_largest(peaks_kw, highest) / highest
    least = cp.Problem(cp.Minimize(cost), rules).solve(solver=cp.CLARABEL)
    alone = np.maximum(price * other_kw, 0.04 * other_kw).sum() / 2
    alone += demand_cost(charges, starts_s, other_kw, UTC)

    replay = replay_of(
        *stays,
        other_kw=Series.regular(start_s, 1800, other_kw),
        prices=Series.regular(start_s, 1800, price),
        billing={"interval_minutes": 30, "export_price_per_kwh": 0.04, "demand_charges": charges},
    )
    assert replay.offline("bill").added_bill == approx(least - alone, rel=1e-5)
