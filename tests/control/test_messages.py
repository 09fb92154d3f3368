"""Odd messages and odd clocks, each with its outcome."""

from datetime import UTC, datetime

import pytest
from pytest import approx

from controller.control import Refused
from controller.site.messages import EvseStatus, Limit, Reading
from tests.support.core import HOUR, Site


@pytest.fixture
def site():
    site = Site(control={"window_s": 3600})
    site.plug_in("a", hours=8, kwh=40, time=site.at(0))
    return site


def test_a_repeated_plug_in_changes_nothing(site):
    site.wait(HOUR)
    before = site.vehicle("a")
    site.plug_in("a", hours=8, kwh=40)
    assert site.vehicle("a") == before


def test_a_plug_out_that_overtakes_its_plug_in_wins(site):
    site.plug_out("b")
    with pytest.raises(Refused, match="has ended"):
        site.plug_in("b", hours=2, kwh=5)
    assert site.setpoints.keys() == {"a"}


def test_the_next_plug_in_makes_up_for_a_lost_plug_out(site):
    site.plug_in("a", hours=2, kwh=5, session_id="next", time=site.at(0.001))
    assert site.vehicle("a").session_id == site.setpoints["a"].session_id == "next"
    site.plug_out("a")
    assert site.setpoints["a"].session_id == "next"


def test_an_older_plug_in_does_not_displace_a_newer_session(site):
    with pytest.raises(Refused, match="newer session"):
        site.plug_in("a", session_id="older", time=site.at(-3))


def test_a_vacant_status_ends_the_session(site):
    site.send(EvseStatus(evse_id="a", online=True, vacant=True))
    assert not site.setpoints


def test_a_silent_session_ends_three_days_after_its_departure(site):
    site.now_s += (8 + 71) * HOUR
    site.poll(new_window=True)
    assert site.setpoints
    site.wait(2 * HOUR)
    assert not site.setpoints


def test_an_overtaken_update_does_not_undo_a_newer_one(site):
    site.send(site.event("a", "update", kwh=10, time=site.at(0.002)))
    site.send(site.event("a", "update", kwh=20, priority=3, time=site.at(0.001)))
    assert (site.vehicle("a").energy_kwh, site.vehicle("a").priority) == (10, 3)


@pytest.mark.parametrize(
    ("readings_kwh", "counted_kwh"),
    [
        pytest.param([2, 5, 5, 5], 5, id="repeated"),
        pytest.param([2, 5, 4], 5, id="late"),
        pytest.param([5, 0, 1], 6, id="reset"),
        pytest.param([5, 0, 5.5], 5.5, id="dropout"),
    ],
)
def test_no_energy_counts_twice(site, readings_kwh, counted_kwh):
    for energy_kwh in readings_kwh:
        site.now_s += max(energy_kwh - site.vehicle("a").delivered_kwh, 0) / 11 * HOUR
        site.read("a", energy_kwh=energy_kwh)
    assert site.vehicle("a").delivered_kwh == approx(counted_kwh)


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"session_id": "unknown", "power_kw": 1}, "no session"),
        ({"session_id": "s-a", "power_kw": 7400}, "watts"),
        ({"session_id": "s-a", "energy_kwh": -5}, "negative"),
    ],
)
def test_an_absurd_reading_is_refused_and_changes_nothing(site, fields, reason):
    before = site.vehicle("a")
    with pytest.raises(Refused, match=reason):
        site.send(Reading(evse_id="a", **fields))
    assert site.vehicle("a") == before


def test_a_limit_that_has_ended_is_refused(site):
    with pytest.raises(Refused, match="already ended"):
        site.send(Limit(power_kw=1, end=site.at(-1)))


@pytest.mark.parametrize("skew_h", [-24 * 400, 5])
def test_a_chargers_wrong_clock_does_not_move_the_arrival(site, skew_h):
    site.plug_in("b", hours=2, kwh=10, time=site.at(skew_h))
    assert site.vehicle("b").arrival_s == site.now_s
    assert site.kw("b") > 0


@pytest.mark.parametrize("step_s", [-2 * HOUR, 2 * HOUR])
def test_a_step_of_the_clock_counts_no_energy_and_renews_setpoints(site, step_s):
    site.wait(600)
    before_kwh = site.vehicle("a").delivered_kwh
    site.core.controller.shift_clock(step_s)
    site.now_s += step_s
    site.poll()
    assert site.vehicle("a").delivered_kwh == approx(before_kwh)
    assert site.at(0) < site.setpoints["a"].valid_until <= site.at(0.25)


@pytest.mark.parametrize("night", [(3, 28), (10, 24)])
def test_a_night_in_which_daylight_saving_changes(night):
    now_s = datetime(2026, *night, 21, tzinfo=UTC).timestamp()
    site = Site(now_s=now_s, site={"timezone": "Europe/Oslo"}, control={"window_s": 1800})
    site.plug_in("a", hours=8, kwh=40)
    site.wait(8 * HOUR)
    assert site.energy_kwh["a"] == approx(40, abs=0.03)
    assert site.view.peak_kw == approx(5, abs=0.1)
