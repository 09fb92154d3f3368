"""Roster lines as bookings, and vehicles that come late, elsewhere or never."""

from datetime import date

from pytest import approx

from controller.site.records import RosterLine
from tests.support.core import HOUR, MONDAY_S, Site

SLOW = {"control": {"window_s": 1800, "period_minutes": 30}}
CALM = {"control": {"window_s": 900}}


def absent(site):
    return [each.vehicle_id for each in site.view.absent]


def test_a_first_night_with_a_roster_leaves_room_for_those_to_come():
    roster = [RosterLine(f"v{n}", None, 6 * 60, 40) for n in range(10)]
    site = Site(now_s=MONDAY_S + 17 * HOUR, roster=roster, site={"limit_kw": 36}, **SLOW)
    site.send(*(site.event(f"bay{n}", vehicle_id=f"v{n}") for n in range(5)))
    site.wait(6 * HOUR)
    site.send(*(site.event(f"bay{n}", vehicle_id=f"v{n}") for n in range(5, 10)))
    site.wait(7 * HOUR)
    assert list(site.energy_kwh.values()) == approx([40] * 10, abs=0.1)
    assert site.view.peak_kw <= 1.05 * 400 / 13


def test_dates_replace_the_usual_lines_and_a_day_may_have_several_stays():
    roster = [
        RosterLine("van", None, 6 * 60, 10),
        RosterLine("van", None, 14 * 60, 20),
        RosterLine("van", 1, 0, day=date(2026, 3, 3), cancelled=True),
        RosterLine("van", 2, 9 * 60, 30, day=date(2026, 3, 4)),
    ]
    site, stays = Site(roster=roster), []
    for number, hours in enumerate([8, 15, 58]):
        site.now_s = MONDAY_S + hours * HOUR
        site.plug_in("a", vehicle_id="van", session_id=str(number))
        van = site.vehicle("a")
        stays.append(((van.departure_s - MONDAY_S) / HOUR, van.energy_kwh))
    assert stays == [(14, 20), (57, 30), (78, 10)]


def test_an_overdue_van_is_listed_until_it_comes_to_any_charger():
    site = Site(roster=[RosterLine("van", None, 20 * 60, 20, arrival_minute=9 * 60)], **CALM)
    site.wait(1.25 * HOUR)
    assert absent(site) == [] and site.view.expected[0].arrival_s == MONDAY_S + 9 * HOUR
    site.wait(3 * HOUR)
    assert absent(site) == ["van"] and site.view.vehicles == []
    assert [(each.kind, each.subject) for each in site.view.concerns] == [("absent", "van")]
    site.plug_in("elsewhere", vehicle_id="van")
    assert absent(site) == [] and site.vehicle("elsewhere").departure_s == MONDAY_S + 20 * HOUR
    site.wait(HOUR)
    site.plug_out("elsewhere")
    site.wait(HOUR)
    assert absent(site) == []


def test_a_van_that_never_comes_is_listed_until_its_departure():
    site = Site(roster=[RosterLine("van", 0, 12 * 60, 20, arrival_minute=9 * 60)], **CALM)
    site.wait(3.9 * HOUR)
    assert absent(site) == ["van"]
    site.wait(0.2 * HOUR)
    assert absent(site) == []


def test_a_booking_stands_in_for_its_roster_line_and_waits_for_a_late_van():
    site = Site(roster=[RosterLine("van", 0, 20 * 60, 20, arrival_minute=9 * 60)], **CALM)
    site.send(site.event("x", "booking", hours=11, kwh=33, arrival=site.at(1), vehicle_id="van"))
    assert [demand.stay.energy_kwh for demand in site.view.plan.request.demands] == [33]
    site.wait(4 * HOUR)
    assert absent(site) == ["van"] and not site.view.plan.request.demands
    site.plug_in("a", vehicle_id="van")
    assert (site.vehicle("a").energy_kwh, site.vehicle("a").departure_from) == (33, "booking")
