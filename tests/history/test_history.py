import shutil
from dataclasses import replace
from datetime import UTC, date, datetime
from pathlib import Path
from typing import get_args

import numpy as np
import pytest
from pytest import approx

from controller.control import State
from controller.history import Span, TableName, history_of, table_of
from controller.site.calendar import DAY_S
from controller.site.rates import Rates
from controller.site.records import Stay
from controller.site.series import Series
from controller.site.settings import Settings
from controller.site.tariff import Season, Tariff
from controller.state.billed import Interval
from controller.store import Store, read_history
from sim.depot import Depot
from sim.policies import Core
from sim.world import World
from tests.support.bills import demand_cost
from tests.support.core import HOUR, MONDAY_S, Site

MONDAY = date(2026, 3, 2)
NOON_S = MONDAY_S + 12 * HOUR
TARIFF = Tariff((Season((1, 1), (12, 31), frozenset(range(7)), (0, 7, 22), (0.1, 0.3, 0.1)),))


def told(kind, intervals=(), ended=(), present=(), tariff=None, day=MONDAY, **billing):
    settings = Settings().changed(billing=billing)
    span = Span.of(kind, day, settings)
    return history_of(span, Rates(settings, tariff), intervals, ended, present, span.end_s)


def night_of(fleet_kw):
    """From Monday's noon, beside a building of 5 kW. `fleet_kw` is by the hour since then."""
    return [Interval(NOON_S + n * 900, 900, fleet_kw.get(n // 4, 0), 5) for n in range(96)]


VAN = Stay("a", NOON_S + 6 * HOUR, NOON_S + 18 * HOUR, 20, 10, "bay", "van", needed_kwh=20)
SLOW_AND_LATE = night_of(dict.fromkeys(range(12, 16), 5))


@pytest.mark.parametrize(
    ("kind", "start", "hours"),
    [("night", "03-28T12", 23), ("week", "03-23T00", 167), ("period", "03-15T00", 31 * 24 - 1)],
)
def test_spans_follow_the_sites_calendar_with_no_gap(kind, start, hours):
    settings = Settings().changed(site={"timezone": "Europe/Oslo"}, billing={"start_day": 15})
    span = Span.of(kind, date(2026, 3, 28), settings)
    assert span.start_s == datetime.fromisoformat(f"2026-{start}:00+01:00").timestamp()
    assert span.end_s - span.start_s == hours * HOUR
    assert Span.of(kind, span.previous_day, settings).end_s == span.start_s
    assert Span.of(kind, span.next_day, settings).start_s == span.end_s
    assert Span.latest(kind, span.start_s + 19 * HOUR, settings) == span


def test_a_night_saves_on_energy_and_a_billing_period_on_demand_too():
    charges = [{"per_kw": 4, "hours": "16:00-21:00"}, {"per_kw": 120, "period": "year"}]
    given = {"tariff": TARIFF, "demand_charges": charges}
    night, period = (told(kind, SLOW_AND_LATE, [VAN], **given) for kind in ("night", "period"))
    assert (night.saving.energy, night.saving.demand) == (approx(20 * 0.2), None)
    assert night.bill.total == approx(20 * 0.1 + 5 * (15 * 0.3 + 9 * 0.1))
    assert (period.bill.demand, period.saving.demand) == approx((4 * 5 + 100, 4 * 10 + 50))
    assert [(e.paid.billed_kw, e.unmanaged.billed_kw) for e in night.peaks] == [(5, 15), (10, 15)]
    assert night.peaks[1].paid.days[0].time_s == NOON_S + 12 * HOUR


def test_a_vehicle_that_is_still_there_counts_as_unmanaged_but_not_as_a_departure():
    history = told("night", SLOW_AND_LATE, present=[VAN], tariff=TARIFF)
    assert (history.saving.total, history.departures) == (approx(4), [])


def test_a_peak_from_before_the_span_shows_beside_its_own():
    before = Interval(MONDAY_S, 900, 40, None)
    [line] = told("night", [before, *SLOW_AND_LATE]).peaks
    assert (line.paid.billed_kw, line.paid.days[0].time_s, line.within.billed_kw) == (
        40,
        MONDAY_S,
        10,
    )


def test_departures_are_judged_and_added_up_by_vehicle():
    stays = [
        replace(VAN, energy_cost=7.0),
        replace(VAN, needed_kwh=50, short_cause="charger_fault"),
        replace(VAN, vehicle_id=None, needed_kwh=30),
        replace(VAN, vehicle_id=None, needed_kwh=None, stated_energy_kwh=30, energy_kwh=10),
        replace(VAN, departure_s=NOON_S + 25 * HOUR),
    ]
    history = told("night", SLOW_AND_LATE, stays, tariff=TARIFF)
    assert [each.outcome for each in history.departures] == ["ready", "short", "unknown", "short"]
    assert history.departures[1].cause == "its charger has a fault"
    assert "not recorded" in history.departures[3].cause
    assert history.vehicles == [
        ("van", None, 2, 1, 40, approx(9)),
        (None, "bay", 2, 1, 30, approx(3)),
    ]
    assert "For 3 of the departures, the cost is estimated" in history.notes[-1]


def test_a_vehicle_pays_the_prices_of_when_it_charged():
    state = State()
    site = Site(state=state, now_s=NOON_S + 9.5 * HOUR, tariff=TARIFF)
    site.plug_in("early", hours=1, kwh=10, max_kw=10, charge_now=True)
    site.wait(HOUR / 2)
    site.plug_in("late", hours=1, kwh=10, max_kw=10, charge_now=True)
    site.wait(0.6 * HOUR)
    site.plug_out("early"), site.plug_out("late")
    history = told("night", state.intervals, state.history)
    assert [each.cost for each in history.departures] == approx([2, 0.6], abs=0.01)


@pytest.mark.parametrize("name", get_args(TableName))
def test_every_table_is_whole_with_or_without_records(name):
    header, rows = table_of(told("period", SLOW_AND_LATE, [VAN], tariff=TARIFF), name)
    assert {len(row) for row in rows} == {len(header)}
    empty = told("week", tariff=TARIFF)
    assert table_of(empty, name)[0] == header
    assert empty.bill.total is empty.saving.total is None and "No load" in empty.notes[0]


def test_what_the_first_release_stored_shows_with_what_is_unknown(tmp_path):
    released = Path(__file__).parents[1] / "release" / "e16f79b" / "controller.db"
    with Store(Path(shutil.copy(released, tmp_path))) as store:
        history = told("week", store.state.intervals, read_history(store.path))
    assert table_of(history, "vehicles")[1] == [["van-1", None, 1, 0, 9, None]]
    assert history.peaks[0].paid.billed_kw == approx(22.367, abs=1e-3)
    assert history.bill.total is None and "No energy price is known for 1.25 h." in history.notes


def test_the_bill_for_a_replayed_month_matches_an_independent_sum():
    charges = [
        {"per_kw": 7.71, "days": "Mon-Fri", "hours": "08:00-18:00"},
        {"per_kw": 11.89, "highest_days": 3},
    ]
    billing = {"interval_minutes": 30, "export_price_per_kwh": 0.04, "demand_charges": charges}
    settings = Settings().changed(
        control={"objective": "cost", "window_s": 1800, "period_minutes": 30},
        meter={"stale_s": 3600},
        offers={"enabled": False},
        billing=billing,
    )
    span, random = Span.of("period", date(2026, 2, 1), settings), np.random.default_rng(1)
    starts_s = np.arange(span.start_s, span.end_s, 1800)
    other_kw = random.uniform(-6, 9, 28 * 4).repeat(12)
    arrivals_s = np.sort(span.start_s + random.uniform(0, 27 * DAY_S, 20))
    stays = [Stay(str(t), t, t + 3 * HOUR, random.uniform(5, 25), 11) for t in arrivals_s]
    building = Series.regular(span.start_s, 1800, other_kw)
    state = State()
    world = World(settings, stays, span.start_s, span.end_s, building)
    depot = Depot(world, Core(settings, state, tariff=TARIFF))
    depot.run()

    site_kw = other_kw.copy()
    for car in depot.cars:
        for quarter, energy_kwh in car.quarters_kwh.items():
            site_kw[int((quarter * 900 - span.start_s) // 1800)] += 2 * energy_kwh
    energy = 0
    for start_s, power_kw in zip(starts_s, site_kw, strict=True):
        is_day = 7 <= datetime.fromtimestamp(start_s, UTC).hour < 22
        energy += power_kw / 2 * (0.04 if power_kw < 0 else 0.3 if is_day else 0.1)
    demand = demand_cost(charges, starts_s, site_kw, UTC)

    history = history_of(span, Rates(settings), state.intervals, state.history, [], span.end_s)
    assert len(history.departures) == 20
    assert (history.bill.energy, history.bill.demand) == approx((energy, demand), rel=1e-3)
