"""Plans against an independent program over every vehicle, and the bound that they report."""

from datetime import UTC, datetime

import numpy as np
import pytest
from pytest import approx

from controller.control import State
from controller.flex.normal import NormalEquations
from controller.site.messages import GridReading, Prices
from controller.state.billed import Interval
from sim import fleets
from sim.bench.wired import WiredSite
from tests.support.core import HOUR, Site
from tests.support.least_bill import Charge, SmallSite, Van

QUARTERS = 32
MIDNIGHT = 16
"""The quarter-hour in which a new day starts, and on odd seeds a new month."""


def random_vans(random):
    vans = [
        Van(
            leaves=int(random.integers(2, QUARTERS + 1)),
            need_kwh=random.uniform(1, 30),
            max_kw=random.choice([7, 11, 22]),
            circuits=("site", "hall", "bay")[: random.integers(1, 4)],
            priority=int(random.integers(3)),
        )
        for _ in range(random.integers(1, 8))
    ]
    for van in vans[:2]:
        if random.random() < 0.5:
            van.capacity_kwh, van.stored_kwh = 60, random.uniform(0, 30)
    if random.random() < 0.4:
        vans.append(Van(QUARTERS, 0, 15, ("site",), 0, 40, random.uniform(0, 40), stationary=True))
    return vans


def random_site(seed):
    """The same site as the oracle sees it, and as the controller does."""
    random, quarter = np.random.default_rng(seed), np.arange(QUARTERS)
    start_s = datetime(2026, 3, 31 if seed % 2 else 17, 20, tzinfo=UTC).timestamp()
    day = (quarter >= MIDNIGHT).astype(int)
    paid_kw = {-back: random.uniform(0, 30) for back in range(1, random.integers(1, 5))}
    charges, settings = [], []
    for _ in range(random.integers(4)):
        per_kw, days = random.choice([0.05, 1, 15]), int(random.choice([1, 3]))
        last = random.integers(2, 9)
        hours = f"20:00-{(20 + last) % 24:02}:00"
        settings.append({"per_kw": per_kw, "hours": hours, "highest_days": days})
        counts, old = quarter < 4 * last, day * (seed % 2) == 0
        charges.append(Charge(per_kw, counts & old, day, paid_kw, days))
        charges.append(Charge(per_kw, counts & ~old, day, {}, days))
    price = random.uniform(-0.04, 0.4, QUARTERS // 4).repeat(4)
    feed_in = 0.03 if random.random() < 0.5 else None
    price = price if feed_in is None else price.clip(feed_in)
    other_kw = random.uniform(-10, 10)
    small = SmallSite(
        vans=random_vans(random),
        limits_kw={name: random.uniform(12, 50) for name in ("site", "hall", "bay")},
        export_limit_kw=max(-other_kw, 0) + random.choice([0, 5, 100]),
        other_kw=other_kw,
        import_price=price,
        export_price=price if feed_in is None else np.full(QUARTERS, feed_in),
        charges=charges,
        efficiency=random.choice([1, 0.92]),
        wear=random.uniform(0.02, 0.1),
    )

    paid = [Interval(start_s + 24 * HOUR * ago, 900, kw, None) for ago, kw in paid_kw.items()]
    site = Site(
        now_s=start_s,
        state=State(intervals=paid[::-1]),
        site={"limit_kw": small.limits_kw["site"], "export_limit_kw": small.export_limit_kw},
        control={"objective": "cost", "window_s": 900, "horizon_h": QUARTERS / 4},
        billing={"demand_charges": settings, "export_price_per_kwh": feed_in},
        vehicles={"margin_s": 0, "efficiency": small.efficiency, "wear_per_kwh": small.wear},
        circuits=[
            {"id": "hall", "limit_kw": small.limits_kw["hall"]},
            {"id": "bay", "parent": "hall", "limit_kw": small.limits_kw["bay"]},
        ],
        chargers=[
            {"id": f"cp{n}", "kind": "dc", "max_kw": van.max_kw, "circuit": van.circuits[-1]}
            for n, van in enumerate(small.vans)
        ],
    )
    news = [GridReading(power_kw=other_kw)]
    news.append(Prices(start=site.at(0), period_minutes=15, price_per_kwh=tuple(price)))
    for n, van in enumerate(small.vans):
        asks = {"hours": van.leaves / 4, "kwh": van.need_kwh, "priority": van.priority}
        asks = {"stationary": True} if van.stationary else asks
        if van.capacity_kwh:
            asks |= {"capacity_kwh": van.capacity_kwh, "stored_kwh": van.stored_kwh}
            asks |= {"discharge_kw": van.max_kw}
        news.append(site.event(f"cp{n}.1", **asks))
    site.send(*news)
    return small, site.view.plan


@pytest.mark.parametrize("seed", range(40))
def test_a_plan_serves_by_priority_and_has_the_least_bill(seed):
    small, plan = random_site(seed)
    power_kw, vans = plan.vehicle_kw, small.vans
    gained_kwh = small.gained_kwh(power_kw)
    for van, kw, kwh in zip(vans, power_kw, gained_kwh, strict=True):
        assert np.abs(kw).max() <= van.max_kw + 1e-4 and not kw[van.leaves :].any()
        if van.capacity_kwh:
            assert van.stored_kwh + kwh.min() >= -1e-3
            assert van.stored_kwh + kwh.max() <= van.capacity_kwh + 1e-3
    for circuit, limit_kw in small.limits_kw.items():
        load_kw = power_kw[[circuit in van.circuits for van in vans]].sum(axis=0)
        assert np.abs(load_kw + small.other_kw * (circuit == "site")).max() <= limit_kw + 1e-3
    assert -(power_kw.sum(axis=0) + small.other_kw).min() <= small.export_limit_kw + 1e-3

    short_kwh = np.array([van.need_kwh for van in vans]) - gained_kwh[:, -1]
    short_kwh = short_kwh.clip(0) * [not van.stationary for van in vans]
    assert plan.short_kwh * small.efficiency == approx(short_kwh, abs=1e-3)
    for priority, least_kwh in small.least_short_kwh().items():
        level = [van.priority == priority for van in vans]
        assert short_kwh[level].sum() == approx(least_kwh, abs=0.01)
    assert small.bill(power_kw) == approx(small.bill(small.best_kw(short_kwh)), abs=0.01)


@pytest.mark.parametrize(("objective", "gap_percent"), [("cost", 55), ("peak", 100 / 3)])
def test_the_bound_counts_what_the_reserve_costs(objective, gap_percent):
    site = Site(control={"objective": objective}, vehicles={"margin_s": 1800})
    site.send(Prices(start=site.at(0), period_minutes=60, price_per_kwh=(0.1, 0.045)))
    site.plug_in("a", hours=2, kwh=10, max_kw=11)
    # Under `cost`, 4.5 kWh move to the dear hour. Under `peak`, 1.5 hours are left of 2.
    assert gap_percent - 1e-3 <= site.view.plan.gap_bound_percent <= gap_percent + 0.5


@pytest.mark.parametrize("tight", [False, True])
def test_a_wired_fleet_is_planned_within_its_bound(tight):
    site = WiredSite(fleets.wired(seed=1, count=300), tight)
    plan, _ = site.planned()
    gap_percent = 100 * (site.cost(plan) / site.least_cost()[0] - 1)
    assert -1e-4 <= gap_percent <= plan.gap_bound_percent + 1e-4 <= 0.5


def test_a_larger_fleet_takes_few_more_steps(monkeypatch):
    steps, factorise = [], NormalEquations.factorise
    monkeypatch.setattr(NormalEquations, "factorise", lambda *args: steps.append(factorise(*args)))
    WiredSite(fleets.wired(seed=5, count=3000), tight=True).planned()
    assert len(steps) <= 36


def test_a_papers_fit_is_planned_over_and_judged_against_the_vehicles():
    def planned(fit):
        control = {"fit": fit, "batteries": 2, "period_minutes": 60, "window_s": 3600}
        site = Site(site={"limit_kw": 30}, control=control, vehicles={"margin_s": 0})
        site.send(*(site.event(f"e{n}", hours=3 + n % 4, kwh=8 + 3 * n) for n in range(6)))
        site.poll(new_window=True)
        assert site.view.plan.fit == fit and site.view.at_risk_kwh == 0
        return site.view.plan

    best, plan = planned("fast"), planned("clusterwise")
    gap_percent = 100 * (plan.total_kw.max() / best.total_kw.max() - 1)
    assert plan.gap_bound_percent == approx(gap_percent, abs=0.01) and gap_percent > 0.1
