"""Simulated sites, run in closed loop, against the least that each could have paid."""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest
from pytest import approx

from controller.control import State
from controller.site.messages import Limit, Prices, as_time
from controller.site.records import Stay, Storage
from controller.site.series import Series
from controller.site.settings import Settings
from controller.site.tariff import Season, Tariff
from controller.state.billed import Interval
from sim.depot import Depot, World
from sim.policies import Core

HOUR, DAY = 3600, 86_400
MARCH_2_S = datetime(2026, 3, 2, tzinfo=UTC).timestamp()
APRIL_1_S = datetime(2026, 4, 1, tzinfo=UTC).timestamp()


class Run:
    """Plans are made hourly, which is enough for these sites and keeps the tests quick."""

    def __init__(self, stays, *, price=None, news=(), past=(), paid=(), other=None, **toml):
        start_s, end_s = stays[0].arrival_s, max(stay.departure_s for stay in stays)
        tariff = toml.pop("tariff", None)
        control = {"objective": "cost", "window_s": HOUR, "period_minutes": 60}
        toml["control"] = control | {"setpoint_valid_s": 4 * HOUR} | toml.get("control", {})
        plain = {"offers": {"enabled": False}, "meter": {"stale_s": 2 * HOUR}}
        settings = Settings.model_validate(plain | {"vehicles": {"margin_s": 0}} | toml)
        self.starts_s = np.arange(start_s, end_s, 900)
        self.price = price(self.starts_s) if price else 0 * self.starts_s
        self.other_kw = other(self.starts_s) if other else 0 * self.starts_s
        if other:
            before_s = np.arange(start_s - 7 * DAY, start_s, 900)
            paid = [
                Interval(t, 900, 0, kw) for t, kw in zip(before_s, other(before_s), strict=True)
            ]
        told = [replace(s, stated_departure_s=s.departure_s) for s in past]
        core = Core(settings, State(history=told, intervals=list(paid)), (), tariff)
        if price:
            listed = tuple(price(np.arange(start_s, end_s + DAY, 900)))
            news = [Prices(start=as_time(start_s), period_minutes=15, price_per_kwh=listed), *news]
        for message in news:
            core.controller.handle(message, start_s)
        building = Series.regular(start_s, 900, self.other_kw) if other else None
        depot = Depot(World(settings, stays, start_s, end_s, building), core)
        depot.run()
        assert not core.fallbacks
        assert all(each.end_s - each.start_s < 30 for each in depot.overloads.all)
        self.cars, self.fleet_kw = depot.cars, np.zeros(len(self.starts_s))
        for car in depot.cars:
            for quarter, kwh in car.quarters_kwh.items():
                self.fleet_kw[quarter - int(start_s // 900)] += 4 * kwh
        self.site_kw = self.fleet_kw + self.other_kw
        self.energy_cost = self.fleet_kw @ self.price / 4
        self.short_kwh = np.array(
            [car.stay.energy_kwh - car.energy_kwh for car in self.cars if not car.stay.storage]
        ).clip(0)


def vans(start_s, hours, kwh, days=(0,), count=5):
    return [
        Stay(f"{n}/{day}", at_s, at_s + hours * HOUR, kwh, 11, f"cp{n}.1", f"van{n}")
        for day in days
        for at_s in [start_s + day * DAY]
        for n in range(count)
    ]


def between(times_s, from_h, to_h):
    return (times_s % DAY >= from_h * HOUR) & (times_s % DAY < to_h * HOUR)


def battery(start_s, days, stored_kwh, efficiency=1.0, wear=0.0):
    storage = Storage(50, 100, stored_kwh, 0, efficiency, wear, stationary=True)
    return Stay("battery", start_s, start_s + days * DAY, 0, 50, "battery.1", storage=storage)


def test_three_hours_at_a_negative_price_do_not_buy_a_months_peak():
    start_s = MARCH_2_S + 18 * HOUR
    run = Run(
        vans(start_s, 12, 36),
        past=vans(start_s, 12, 36, range(-14, 0)),
        price=lambda t: np.where(between(t, 1, 4) & (t < start_s + DAY), -0.05, 0.25),
        billing={"demand_charge_per_kw": 15},
    )
    least = 15 * 15 + 15 * (9 * 0.25 - 3 * 0.05)
    assert run.energy_cost + 15 * run.site_kw.max() == approx(least, rel=0.01)
    assert run.short_kwh.sum() < 0.1


@pytest.mark.parametrize(("per_kw", "peak_kw"), [(0.7, 55), (0.9, 15)])
def test_a_higher_peak_is_bought_exactly_when_it_pays(per_kw, peak_kw):
    # A kW more moves 4 kWh into the cheap hours, which saves 0.8.
    run = Run(
        vans(MARCH_2_S + 18 * HOUR, 12, 44),
        price=lambda t: np.where(between(t, 1, 5), 0.05, 0.25),
        billing={"demand_charge_per_kw": per_kw},
    )
    assert run.site_kw.max() == approx(max(peak_kw, 220 / 12), rel=0.01)


@pytest.mark.parametrize("objective", ["peak", "cost"])
def test_a_peak_that_is_paid_for_is_used_before_the_month_ends(objective):
    run = Run(
        vans(APRIL_1_S - 6 * HOUR, 12, 50),
        price=lambda t: np.where(t < APRIL_1_S, 0.25, 0.2),
        paid=[Interval(APRIL_1_S - 9 * DAY, 900, 55, None)],
        control={"objective": objective},
        billing={"demand_charge_per_kw": 15},
    )
    assert run.site_kw.max() <= 55 and run.site_kw[24:].max() < 0.1
    assert run.short_kwh.sum() < 0.1


def test_an_annual_peak_stays_paid_in_the_next_month():
    run = Run(
        vans(APRIL_1_S - 6 * HOUR, 12, 30),
        price=lambda t: np.where(between(t, 1, 5), 0.1, 0.25),
        paid=[Interval(APRIL_1_S - 50 * DAY, 900, 30, None)],
        billing={"demand_charges": [{"per_kw": 90, "period": "year"}]},
    )
    assert run.site_kw.max() == approx(30, abs=0.1)
    assert run.energy_cost == approx(120 * 0.1 + 30 * 0.25, rel=0.01)


def test_a_demand_charge_counts_only_in_its_hours():
    run = Run(
        vans(MARCH_2_S + 17 * HOUR, 13, 50),
        price=lambda t: np.where(between(t, 16, 21), 0.22, 0.2),
        billing={
            "demand_charge_per_kw": 3,
            "demand_charges": [{"per_kw": 20, "hours": "16:00-21:00"}],
        },
    )
    bill = run.energy_cost + 20 * run.site_kw[:16].max() + 3 * run.site_kw.max()
    assert bill == approx(250 * 0.2 + 3 * 250 / 9, rel=0.01)


def sunny(times_s):
    return 10 - 50 * np.sin(np.pi * ((times_s % DAY // HOUR - 7.5) / 9).clip(0, 1)) ** 2


def test_pv_that_would_earn_little_goes_into_the_cars():
    run = Run(
        vans(MARCH_2_S + 2 * DAY + 7 * HOUR, 10, 30),
        other=sunny,
        price=lambda t: 0.3 + 0 * t,
        billing={"export_price_per_kwh": 0.05},
    )
    costs = [(kw * np.where(kw > 0, 0.3, 0.05)).sum() / 4 for kw in (run.site_kw, run.other_kw)]
    assert costs[0] - costs[1] == approx(150 * 0.05, rel=0.05)
    assert run.short_kwh.sum() < 0.1


def test_room_is_saved_for_what_may_not_be_exported():
    stays = vans(MARCH_2_S + 2 * DAY + 7 * HOUR, 10, 10)
    run = Run(stays, other=sunny, site={"export_limit_kw": 25})
    assert -run.other_kw.min() > 39 and -run.site_kw.min() < 25.2


def test_a_weekend_stay_waits_for_sunday():
    def days(weekdays, price):
        return Season((1, 1), (12, 31), frozenset(weekdays), (0,), (price,))

    stays = vans(MARCH_2_S + 4 * DAY + 18 * HOUR, 60, 60, count=1)
    run = Run(stays, tariff=Tariff((days([6], 0.1), days(range(6), 0.3))))
    assert run.fleet_kw[4 * 30 : 4 * 54].sum() / 4 == approx(60, abs=0.1)


@pytest.mark.parametrize("objective", ["peak", "cost"])
def test_a_limit_beyond_the_horizon_is_planned_for(objective):
    [stay] = stays = vans(MARCH_2_S, 30, 200, count=1)
    stop = Limit(power_kw=0, start=as_time(MARCH_2_S + 19 * HOUR), end=as_time(stay.departure_s))
    run = Run(stays, news=[stop], control={"objective": objective, "horizon_h": 6})
    assert run.short_kwh.sum() < 0.1


def evening(times_s):
    return np.where(between(times_s, 17, 19), 60.0, 20.0)


@pytest.mark.parametrize("objective", ["peak", "cost", "follow"])
def test_a_battery_shaves_the_buildings_peak(objective):
    run = Run(
        [battery(APRIL_1_S, 1, 90)],
        other=evening,
        price=lambda t: 0.2 + 0 * t,
        control={"objective": objective},
        billing={"demand_charge_per_kw": 15},
    )
    assert run.site_kw.max() <= 30


def test_a_battery_holds_the_sites_limit_although_it_wears():
    run = Run([battery(APRIL_1_S, 1, 10, 0.95, 0.5)], other=evening, site={"limit_kw": 35})
    assert run.site_kw.max() == approx(35, abs=0.05)


@pytest.mark.parametrize(
    ("dear", "wear", "cycles"), [(0.215, 0, False), (0.24, 0.03, False), (0.24, 0.01, True)]
)
def test_a_battery_cycles_only_if_that_pays_for_its_losses_and_wear(dear, wear, cycles):
    stays = [battery(MARCH_2_S, 1, 50, 0.95, wear)]
    run = Run(stays, price=lambda t: np.where(between(t, 12, 24), dear, 0.2))
    assert -run.fleet_kw.clip(max=0).sum() / 4 == approx(95 * cycles, abs=1)


def test_a_lossy_battery_is_full_enough_for_every_truck():
    trucks = [
        Stay(f"truck{day}", at_s, at_s + 2 * HOUR, 140, 100, "cp.1", "truck")
        for day in range(2)
        for at_s in [MARCH_2_S + day * DAY + 17 * HOUR]
    ]
    run = Run([battery(MARCH_2_S, 2, 90, 0.95), *trucks], site={"limit_kw": 30})
    assert run.short_kwh.sum() < 0.1


def test_room_on_a_cabinet_is_kept_for_the_bus_that_usually_comes():
    def buses(day):
        at_s = MARCH_2_S + day * DAY + 10 * HOUR
        return [
            Stay(f"a{day}", at_s, at_s + 4 * HOUR, 200, 150, "cp.1", "a"),
            Stay(f"b{day}", at_s + 2 * HOUR, at_s + 4 * HOUR, 250, 150, "cp.2", "b"),
        ]

    run = Run(
        buses(2),
        past=[bus for day in range(-7, 2) for bus in buses(day)],
        price=lambda t: np.where(between(t, 10, 12), 0.3, 0.2),
        circuits=[{"id": "cabinet", "limit_kw": 150}],
        chargers=[{"id": "cp", "kind": "dc", "max_kw": 150, "connectors": 2, "circuit": "cabinet"}],
    )
    assert run.short_kwh.sum() < 1


def test_vans_of_a_higher_priority_that_are_expected_come_first():
    def night(day):
        at_s = MARCH_2_S + day * DAY + 18 * HOUR
        return [
            Stay(f"a{day}", at_s, at_s + 4 * HOUR, 30, 11, "cp0.1", "a", priority=1),
            Stay(f"b{day}", at_s, at_s + 2 * HOUR, 20, 11, "cp1.1", "b"),
            Stay(f"c{day}", at_s + 2 * HOUR, at_s + 4 * HOUR, 20, 11, "cp2.1", "c", priority=2),
        ]

    past = [van for day in range(-7, 2) for van in night(day)]
    run = Run(night(2), past=past, site={"limit_kw": 15})
    assert run.short_kwh == approx([0, 10, 0], abs=0.2)
