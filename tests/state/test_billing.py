"""No peak is lost and none is invented, whatever happens to the settings and the clock."""

from copy import deepcopy

import numpy as np
import pytest
from pytest import approx

from controller.site.calendar import DAY_S
from controller.site.settings import Settings
from controller.state.billed import Billing, Interval
from controller.state.billing import INTERVALS_S, BillingRecord
from controller.state.journal import Journal, State
from controller.state.orders import OrderBook
from tests.support.core import HOUR, MONDAY_S

NOON_S = MONDAY_S + 8.5 * DAY_S
EVENINGS = {"per_kw": 9, "hours": "16:00-21:00"}


class Meter:
    def __init__(self, state=None, now_s=NOON_S, zone="UTC", **billing):
        settings = Settings.model_validate({"site": {"timezone": zone}, "billing": billing})
        self.state, self.now_s = deepcopy(state) or State(), now_s
        journal = Journal(self.state)
        self.record = BillingRecord(settings, journal, OrderBook(settings, journal, None))
        self.record.count(0, 0, 0, now_s)

    def draw(self, fleet_kw, minutes, other_kw=None):
        for _ in range(minutes // 5):
            self.now_s += 300
            self.record.count(fleet_kw, other_kw or 0, self.now_s * bool(other_kw), self.now_s)
        return self

    def restarted(self, after_s=0, **settings):
        return Meter(self.state, self.now_s + after_s, **settings)

    def stepped(self, step_s, **_):
        self.now_s += step_s
        self.record.restart_clock()
        self.record.count(0, 0, 0, self.now_s)
        return self

    @property
    def paid(self):
        charges = self.record.peak_charges(np.array([self.now_s, self.now_s + DAY_S]))
        return [each.paid for each in charges]

    @property
    def paid_kw(self):
        return [each.billed_kw for each in self.paid]


def test_each_charge_keeps_its_peak_and_when_it_was_set():
    charges = [EVENINGS, {"per_kw": 1, "highest_days": 3}]
    meter = Meter(demand_charges=charges).draw(50, 60, other_kw=10).draw(0, 200).draw(20, 60)
    meter.draw(0, 24 * 60).draw(15, 30)
    for each in (meter, meter.restarted(demand_charges=charges)):
        assert each.paid_kw == approx([60, 20, 25])
        assert [peak.days[0].time_s - NOON_S for peak in each.paid] == [0, 4.5 * HOUR, 0]


def test_an_annual_peak_outlasts_the_month_but_not_the_year():
    annual = {"demand_charges": [{"per_kw": 90, "period": "year"}]}
    meter = Meter(**annual).draw(55, 30)
    assert meter.restarted(200 * DAY_S, **annual).paid_kw == approx([0, 55])
    assert meter.restarted(300 * DAY_S, **annual).paid_kw == [0, 0]


@pytest.mark.parametrize(
    ("before", "after", "paid_kw"),
    [
        ({"interval_minutes": 60}, {}, [55]),
        ({"interval_minutes": 10}, {}, [55]),
        ({}, {"interval_minutes": 60}, [55]),
        ({}, {"zone": "Europe/Oslo"}, [55]),
        ({}, {"start_day": 5}, [55]),
        ({}, {"start_day": 20}, [55]),
        ({}, {"demand_charges": [EVENINGS]}, [55, 0]),
        ({}, {"demand_charges": [EVENINGS], "zone": "Asia/Dubai"}, [55, 55]),
    ],
)
def test_new_settings_keep_the_peak(before, after, paid_kw):
    meter = Meter(**before).draw(55, 110).restarted(60, **after)
    assert meter.paid_kw == approx(paid_kw)
    assert meter.draw(55, 30).restarted(**after).paid_kw == approx(paid_kw)


def test_a_longer_interval_averages_a_short_peak():
    meter = Meter().draw(80, 15, other_kw=4).draw(0, 60, other_kw=4)
    assert meter.restarted(interval_minutes=60).paid_kw == approx([24])


def test_a_new_start_day_leaves_out_what_is_in_the_period_before():
    meter = Meter().draw(55, 30).restarted(DAY_S, start_day=11).draw(5, 30)
    assert meter.paid_kw == approx([5])


@pytest.mark.parametrize("how", [Meter.restarted, Meter.stepped])
@pytest.mark.parametrize("out_days", [365, -365, 40, -40, -20_000])
@pytest.mark.parametrize("meanwhile_kw", [10, 70])
def test_a_clock_that_is_far_out_and_back_keeps_the_peak(how, out_days, meanwhile_kw):
    meter = how(Meter().draw(55, 60, other_kw=5), out_days * DAY_S).draw(meanwhile_kw, 60)
    meter = how(meter, -out_days * DAY_S).draw(1, 30)
    assert meter.paid_kw == meter.restarted().paid_kw == approx([max(60, meanwhile_kw)])
    assert meter.record.highest_other_kw == approx(5)
    assert meter.record.recent(meter.now_s)[-1].start_s == meter.now_s - 900


def test_nothing_waits_on_the_date_that_a_wrong_clock_showed():
    meter = Meter().draw(5, 30).restarted(30 * DAY_S).draw(70, 60).restarted(-30 * DAY_S)
    meter.draw(1, 31 * 24 * 60)
    assert meter.paid_kw == meter.restarted().paid_kw == approx([1])


def test_what_a_lying_meter_said_is_forgotten():
    meter = Meter().draw(10, 30, other_kw=5).draw(10, 40, other_kw=900)
    meter.record.forget_other(NOON_S + 1800, meter.now_s)
    for each in (meter.restarted(), meter.draw(10, 20), meter.restarted()):
        assert [*each.paid_kw, each.record.highest_other_kw] == approx([15, 5])
    assert [each.other_kw for each in meter.record.recent(meter.now_s)] == [5, 5, *[None] * 4]


def test_an_hour_that_the_clock_passes_twice_is_not_added_up():
    meter = Meter().draw(30, 60).stepped(-HOUR).draw(30, 75)
    assert meter.paid_kw == meter.restarted(interval_minutes=60).paid_kw == approx([30])


def test_a_late_reading_still_counts_after_a_restart():
    meter = Meter().draw(40, 20)
    meter.record.correct(-5, NOON_S, NOON_S + 1200)
    assert meter.paid_kw == meter.restarted().paid_kw == approx([25])
    assert meter.draw(0, 30).paid_kw == meter.restarted().paid_kw == approx([25])


def test_the_first_releases_peak_stands_until_its_period_ends():
    state = State(billing=Billing(MONDAY_S - DAY_S, settled_kw=20, last_kw=33))
    meter = Meter(state).draw(5, 30).restarted(zone="Europe/Oslo")
    assert (meter.paid_kw, meter.restarted(30 * DAY_S).paid_kw) == ([33], [0])


def test_thirteen_months_are_kept():
    hours = [Interval(NOON_S + n * HOUR, HOUR, 1, None) for n in range(-500 * 24, 0)]
    meter = Meter(State(intervals=hours), interval_minutes=60)
    assert meter.state.intervals[0].start_s == NOON_S - INTERVALS_S < NOON_S - 14 * 30.5 * DAY_S
