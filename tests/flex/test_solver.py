import numpy as np
import pytest

from controller import flex
from controller.flex.oracles import cheapest, nearest
from controller.flex.widths import price_curves, width_slopes, widths
from sim import fleets
from tests.support.batteries import (
    excess,
    least_miss,
    least_peak,
    loose_fleet,
    random_fleet,
    vertex,
)

seeds = pytest.mark.parametrize("seed", range(20))


@pytest.mark.parametrize("seed", range(5))
def test_tight_bounds_are_the_extremes_of_the_same_sets(seed):
    loose = loose_fleet(seed, 6, 5)
    tight, hours = loose.tight(), loose.period_h
    for t in range(5):
        for sign, kw, kwh in ((1, tight.min_kw, tight.min_kwh), (-1, tight.max_kw, tight.max_kwh)):
            assert vertex(loose, sign * np.eye(5)[t])[:, t] == pytest.approx(kw[:, t], abs=1e-6)
            so_far_h = np.tri(5)[t] * hours
            assert vertex(loose, sign * so_far_h) @ so_far_h == pytest.approx(kwh[:, t], abs=1e-6)


@seeds
def test_cheapest_and_nearest_profiles_match_a_linear_program(seed):
    fleet, rng = random_fleet(seed, periods=12), np.random.default_rng(seed)
    price, hours = rng.normal(size=12).round(1), fleet.period_h
    found_kw = cheapest(fleet, price)
    assert excess(fleet, found_kw) < 1e-7
    least = vertex(fleet, price * hours) @ (price * hours)
    assert found_kw @ (price * hours) == pytest.approx(least, abs=1e-6)

    wish_kw = rng.normal(5, 8, fleet.max_kw.shape)
    found_kw = nearest(fleet, wish_kw, np.ones_like(wish_kw))
    assert excess(fleet, found_kw) < 1e-7
    # At the nearest point, no step within the set leads downhill.
    slope = (found_kw - wish_kw) * hours
    assert (slope * (vertex(fleet, slope) - found_kw)).sum() > -1e-5


@seeds
def test_the_least_peak_lies_between_the_bound_and_the_answer(seed):
    fleet = random_fleet(seed, count=1 + seed, periods=12)
    found, least_kw = flex.solve(fleet, flex.Peak(), 1e-4), least_peak(fleet)
    assert excess(fleet, found.profile_kw) < 1e-6
    assert found.bound <= least_kw + 1e-6
    assert found.total_kw.max(initial=0) == pytest.approx(least_kw, rel=2e-6, abs=1e-5)


@seeds
def test_a_target_is_met_or_missed_by_the_least(seed):
    fleet, rng = random_fleet(seed, count=1 + seed, periods=12), np.random.default_rng(seed)
    target_kw = vertex(fleet, rng.normal(size=fleet.max_kw.shape)).sum(axis=0)
    some_kw = np.where(rng.random(12) < 0.6, target_kw, np.nan)
    found = flex.solve(fleet, flex.Follow(some_kw), 1e-4)
    assert np.nan_to_num(found.total_kw - some_kw) == pytest.approx(0, abs=2e-3)

    target_kw += rng.normal(0, 20, 12)
    found = flex.solve(fleet, flex.Follow(target_kw), 1e-4)
    assert excess(fleet, found.profile_kw) < 1e-6
    least_kwh = least_miss(fleet, target_kw, largest=False)
    assert np.abs(found.total_kw - target_kw) @ fleet.period_h == pytest.approx(least_kwh, rel=2e-3)


@seeds
def test_the_least_cost_matches_a_linear_program(seed):
    fleet = random_fleet(seed, count=1 + seed, periods=12)
    price = np.random.default_rng(seed).normal(size=12).round()
    found, cost = flex.solve(fleet, flex.Cost(price), 1e-4), price * fleet.period_h
    least = vertex(fleet, cost).sum(axis=0) @ cost
    assert [found.bound, found.total_kw @ cost] == pytest.approx([least] * 2, rel=1e-5, abs=1e-5)
    assert excess(fleet, found.profile_kw) < 1e-6


def test_a_large_fleet_starts_from_a_sample_and_ends_at_the_optimum():
    fleet = fleets.paper(0, 700).batteries()
    assert flex.solve(fleet, flex.Peak(), 1e-4).total_kw.max() == pytest.approx(
        least_peak(fleet), 2e-6
    )


def test_the_gap_bound_of_a_poor_profile_is_at_least_its_gap():
    fleet = fleets.paper(1).batteries()
    total_kw = fleet.follow(fleet.max_kw).sum(axis=0)
    gap_percent = 100 * (total_kw.max() / least_peak(fleet) - 1)
    assert 10 < gap_percent <= flex.gap_bound_percent(fleet, flex.Peak(), total_kw) + 1e-6


def test_retained_flexibility_is_a_share_of_width():
    fleet = fleets.paper(0).batteries()
    assert flex.retained(fleet, fleet) == pytest.approx(1)
    assert flex.retained(fleet.scaled(np.full(50, 0.4)), fleet) == pytest.approx(0.4)


def test_width_slopes_match_small_changes():
    hours, max_kw, need_kwh = np.full(6, 0.5), np.array([[3, 5, 4, 7, 2, 6.0]]), np.array([5.3])
    prices = price_curves(hours, 8, seed=0)

    def width(more_kw, more_kwh):
        kwh = need_kwh + more_kwh
        return widths(flex.Batteries.charging(max_kw + more_kw, kwh, kwh, hours), prices).mean()

    per_kw, per_kwh = width_slopes(
        flex.Batteries.charging(max_kw, need_kwh, need_kwh, hours), prices
    )
    assert per_kwh[0] == pytest.approx((width(0, 1e-4) - width(0, 0)) / 1e-4)
    assert per_kw[0] == pytest.approx(
        [(width(kw, 0) - width(0, 0)) / 1e-4 for kw in 1e-4 * np.eye(6)]
    )
