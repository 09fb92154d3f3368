"""What the controller makes of a roster and of its own history."""

import numpy as np
import pytest
from pytest import approx

from controller.control import State
from controller.site.messages import GridReading
from controller.site.records import RosterLine, Stay
from controller.state.billed import Interval
from tests.support.core import HOUR, MONDAY_S, Site

DAY = 24 * HOUR
WEEKDAYS_S = [MONDAY_S - back * DAY for back in range(21, 0, -1) if -back % 7 < 5]


def history(*preferences):
    """A habit is a vehicle, its hours of arrival and stay, its kWh, and what it says of these."""
    stays = [
        Stay(
            f"{who}-{day_s}",
            start_s,
            start_s + stay_h * HOUR,
            kwh,
            11,
            None,
            who,
            start_s + said_h * HOUR,
            said_kwh,
        )
        for day_s in WEEKDAYS_S
        for who, arrives_h, stay_h, kwh, said_h, said_kwh in preferences
        for start_s in [day_s + arrives_h * HOUR]
    ]
    return State(history=sorted(stays, key=lambda stay: stay.departure_s))


def sources(site, evse):
    vehicle = site.vehicle(evse)
    stay_h = (vehicle.departure_s - site.now_s) / HOUR
    return vehicle.departure_from, approx(stay_h), vehicle.energy_from, approx(vehicle.energy_kwh)


def test_the_event_comes_first_then_the_roster_then_own_history_then_the_sites():
    preferences = [("van", 8, 3, 9, 3, 9), *((f"car{n}", 8, 6, 20, 6, 20) for n in range(5))]
    roster = [RosterLine("bus", 0, 15 * 60, 70, 2), RosterLine("bus", 1, 5 * 60, 10)]
    site = Site(state=history(*preferences), roster=roster)
    site.plug_in("told", hours=2, kwh=5, vehicle_id="bus")
    for who in ("bus", "van", "stranger"):
        site.plug_in(who, vehicle_id=who)
    assert sources(site, "told") == ("event", 2, "event", 5)
    assert sources(site, "bus") == ("roster", 7, "roster", 70)
    assert sources(site, "van") == ("history", 3, "history", 9)
    assert sources(site, "stranger") == ("history", 6, "history", 20)
    assert site.vehicle("bus").priority == 2


def test_a_driver_who_always_leaves_early_is_ready_early():
    site = Site(state=history(("early", 8, 4, 20, 8, 20)), control={"objective": "follow"})
    site.plug_in("a", hours=8, kwh=20, vehicle_id="early")
    site.wait(4 * HOUR)
    assert site.energy_kwh["a"] == approx(20, abs=0.05)


@pytest.mark.parametrize(
    ("taken_kwh", "top_up", "goes_on"),
    [(10, None, False), (15, None, True), (15, False, False), (10, True, True)],
)
def test_a_metered_car_charges_past_its_stated_need_where_drivers_understate(
    taken_kwh, top_up, goes_on
):
    site = Site(state=history(("car", 8, 8, taken_kwh, 8, 10)), vehicles={"top_up": top_up})
    site.plug_in("a", hours=8, kwh=10)
    site.now_s += HOUR
    site.read("a", energy_kwh=10, power_kw=site.kw("a"))
    assert (site.kw("a") > 0) == goes_on


@pytest.mark.parametrize(("learn", "expected_kw"), [(False, 5), (True, 10)])
def test_room_is_made_for_the_vehicles_that_usually_come(learn, expected_kw):
    state = history(("regular", 12, 4, 40, 4, 40))
    site = Site(state=state, vehicles={"learn": learn, "margin_s": 0})
    site.plug_in("a", hours=8, kwh=40)
    assert site.kw("a") == approx(expected_kw, abs=0.1)


def test_charging_keeps_out_of_the_buildings_usual_peak():
    starts_s = np.arange(MONDAY_S - 21 * DAY, MONDAY_S + 8 * HOUR, 900).tolist()
    busy = [Interval(t, 900, 0, 50 if 10 <= t % DAY / HOUR < 14 else 20) for t in starts_s]
    site = Site(state=State(intervals=busy))
    site.send(GridReading(power_kw=20))
    site.plug_in("a", hours=8, kwh=40)
    plan = site.view.plan
    site_kw = plan.total_kw + plan.other_kw
    assert site_kw.max() == approx(50) and plan.total_kw @ np.diff(plan.request.edges_s) == approx(
        40 * HOUR
    )
