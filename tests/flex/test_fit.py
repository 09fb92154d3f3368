import numpy as np
import pytest

from controller import flex
from controller.flex import Batteries, anchoring, fast
from controller.flex.compression import compress
from controller.site.records import Stay
from controller.site.stays import as_batteries
from sim import fleets
from tests.support.batteries import assert_inside, excess, least_peak, random_fleet, vertex

EDGES_S = 3600 * np.arange(7.0)


def stays(*rows):
    return as_batteries([Stay("", 3600 * a, 3600 * d, kwh, kw) for a, d, kwh, kw in rows], EDGES_S)


CORNERS = {
    "one": stays((1, 5, 12, 7)),
    "identical": stays(*[(0.5, 5.5, 12, 7)] * 5),
    "zero energy": stays((0, 4, 0, 7), (1, 5, 0, 11), (2, 6, 0, 3)),
    "no slack": stays((0, 4, 28, 7), (1, 5.5, 49.5, 11), (2, 6, 12, 3)),
    "impossible": stays((0, 2, 99, 7), (1, 5, 8, 11), (2.25, 5.5, 5, 3)),
    "absent": stays((7, 9, 9, 7), (-3, -1, 8, 11), (2, 6, 5, 3), (0, 3, 5, 4)),
}


@pytest.mark.parametrize("fit", ["fast", "joint", "clusterwise"])
@pytest.mark.parametrize("batteries", [1, 2, "auto"])
@pytest.mark.parametrize("corner", CORNERS)
def test_corner_cases_stay_inside(corner, batteries, fit):
    fleet = CORNERS[corner]
    plan = flex.plan(fleet, batteries=batteries, fit=fit)
    assert_inside(plan.model, fleet, tries=2)
    assert plan.vehicle_kw @ fleet.period_h == pytest.approx(fleet.max_kwh[:, -1], abs=1e-5)


@pytest.mark.parametrize("fit", ["fast", "joint", "clusterwise"])
def test_no_vehicles_give_no_batteries(fit):
    plan = flex.plan(stays(), batteries=3, fit=fit)
    assert plan.vehicle_kw.shape == plan.battery_kw.shape == (0, 6)
    assert plan.total_kw.tolist() == [0] * 6
    assert plan.gap_bound_percent == 0


@pytest.fixture
def no_stand_in(monkeypatch):
    """Packing would hide a failure of the linear program."""
    monkeypatch.setattr(fast, "pack", None)


@pytest.mark.usefixtures("no_stand_in")
@pytest.mark.parametrize("seed", range(24))
def test_any_batteries_fit_inside_and_within_the_gap(seed):
    fleet = random_fleet(seed, count=14, periods=(8, 30)[seed % 2])
    count, gap_percent = (1, 3, 9)[seed % 3], (0, 0.1, 5, 1000)[seed // 6]
    model = flex.fit(fleet, count, gap_percent=gap_percent)
    assert len(model.batteries) <= count
    assert_inside(model, fleet, seed, tries=2)
    most_kw = least_peak(fleet) * (1 + gap_percent / 100)
    assert least_peak(model.batteries) <= most_kw + 1e-3


@pytest.mark.usefixtures("no_stand_in")
@pytest.mark.parametrize("seed", range(12))
def test_a_model_anchored_on_prices_or_a_target_keeps_their_best(seed):
    fleet, rng = (
        random_fleet(seed, count=14, periods=(8, 30)[seed % 2]),
        np.random.default_rng(seed),
    )
    hours = fleet.period_h
    price = rng.normal(size=len(hours)).round(1)
    least = vertex(fleet, price * hours).sum(axis=0) @ (price * hours)
    plan = flex.plan(fleet, flex.Cost(price), 3, gap_percent=0.5)
    assert plan.total_kw @ (price * hours) <= least + 0.005 * abs(least)

    target_kw = vertex(fleet, rng.normal(size=fleet.max_kw.shape)).sum(axis=0)
    plan = flex.plan(fleet, flex.Follow(target_kw), 3, gap_percent=0.5)
    assert (plan.total_kw - target_kw) ** 2 @ hours <= 0.005**2 * target_kw**2 @ hours
    assert excess(fleet, plan.vehicle_kw) < 2e-6


@pytest.mark.parametrize("seed", range(24))
def test_a_model_around_a_schedule_holds_it(seed):
    fleet = random_fleet(seed, count=20)
    corner_kw = vertex(fleet, np.random.default_rng(seed).normal(size=fleet.max_kw.shape))
    schedule_kw = corner_kw if seed % 2 else (corner_kw + fleet.even()) / 2
    model = flex.fit_around(fleet, schedule_kw, (1, 4, 12)[seed % 3])
    assert_inside(model, fleet, seed, tries=2)
    found = flex.solve(model.batteries, flex.Follow(schedule_kw.sum(axis=0)))
    assert found.total_kw == pytest.approx(schedule_kw.sum(axis=0), abs=1e-2)


def test_the_paper_fleet_keeps_its_peak_and_most_of_its_flexibility():
    kept = []
    for seed in range(8):
        fleet = fleets.paper(seed).batteries()
        plan = flex.plan(fleet, batteries=5)
        gap_percent = 100 * (plan.total_kw.max() / least_peak(fleet) - 1)
        assert gap_percent <= plan.gap_bound_percent + 1e-6 <= 0.1
        kept.append(flex.retained(plan.model.batteries, fleet))
    assert np.mean(kept) > 0.7


def test_a_wider_gap_buys_flexibility():
    fleet = fleets.paper(0).batteries()
    tight, loose = (flex.fit(fleet, 5, gap_percent=gap).batteries for gap in (0, 5))
    assert flex.retained(loose, fleet) > flex.retained(tight, fleet) + 0.03


def test_reshaping_widens_a_sampled_fleet(monkeypatch):
    monkeypatch.setattr(anchoring, "SAMPLE", 70)
    fleet = fleets.large(0, 100).batteries()
    reshaped = flex.fit(fleet, 12, gap_percent=1)
    monkeypatch.setattr(anchoring, "_FEW_BATTERIES", 99)
    plain = flex.fit(fleet, 12, gap_percent=1)
    assert_inside(reshaped, fleet, tries=1)
    assert flex.retained(reshaped.batteries, fleet) > flex.retained(plain.batteries, fleet)


def test_packing_takes_over_for_many_batteries_or_a_failed_solve(monkeypatch):
    def fail(*_):
        raise flex.SolveError("no answer")

    monkeypatch.setattr(fast, "fit_anchored", fail)
    fleet = fleets.large(0, 80, staggered=True).batteries()
    for count in (4, 40):
        plan = flex.plan(fleet, batteries=count)
        assert len(plan.model.batteries) <= count
        assert plan.gap_bound_percent <= 0.011
        assert excess(fleet, plan.vehicle_kw) < 2e-6


@pytest.mark.parametrize("seed", range(6))
def test_compression_is_exact(seed):
    rng = np.random.default_rng(seed)
    arrival_h = rng.choice([0, 0, 1, 1.3], 150)
    departure_h = rng.choice([1.6, 3, 4.5, 6, 8], 150)
    rows = zip(arrival_h, departure_h, rng.gamma(2, 7, 150), rng.uniform(3, 22, 150), strict=True)
    odd = random_fleet(seed, 10, 6)
    hourly = Batteries(
        odd.min_kw * odd.period_h, odd.max_kw * odd.period_h, odd.min_kwh, odd.max_kwh, np.ones(6)
    )
    fleet = Batteries.join(stays(*rows), hourly)
    model = compress(fleet).checked(fleet)
    assert len(model.batteries) < 0.7 * len(fleet)
    for price in rng.normal(size=(3, 6)):
        own_kw, model_kw = (vertex(sets, price).sum(axis=0) for sets in (fleet, model.batteries))
        assert model_kw == pytest.approx(own_kw, abs=1e-5)


@pytest.mark.parametrize("flaw", ["wide", "shifted", "unshared", "not a number"])
def test_the_check_refuses_a_wrong_model(flaw):
    fleet = fleets.paper(0, 12).batteries()
    model = flex.fit(fleet, 3)
    batteries, shift_kw, share = model.batteries, model.shift_kw.copy(), model.share
    if flaw == "wide":
        batteries = batteries.scaled(np.full(len(batteries), 1.001))
    elif flaw == "unshared":
        share = 0.999 * share
    else:
        shift_kw[:2, 0] += np.array([-1, 1]) * (0.01 if flaw == "shifted" else np.nan)
    with pytest.raises(flex.SolveError, match="leaves the fleet"):
        flex.Model(batteries, shift_kw, share).checked(fleet)
