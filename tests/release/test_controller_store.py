"""`e16f79b/controller.db` was written by that release, and has every kind of record."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from controller.control import Refused
from controller.site.messages import Setpoint
from controller.site.records import Stay
from controller.store import Store, read_history
from tests.support.core import HOUR, MONDAY_S, Site

SAVED_S = MONDAY_S + 9.25 * HOUR
SETTINGS = {
    "site": {"limit_kw": 60},
    "control": {"objective": "cost"},
    "chargers": [{"id": "cp1", "max_a": 16, "fallback_a": 6}, {"id": "cp2", "max_a": 16}],
}


@pytest.fixture(params=["as released", "saved again"])
def store(request, tmp_path):
    path = Path(shutil.copy(Path(__file__).parent / "e16f79b" / "controller.db", tmp_path))
    if request.param == "saved again":
        Store(path).close()
    with Store(path) as store:
        assert store.trouble is None
        yield store


@pytest.fixture
def site(store):
    return Site(now_s=SAVED_S, state=store.state, **SETTINGS)


def test_sessions_and_bookings_go_on(site):
    vehicles = {each.evse_id: each for each in site.view.vehicles}
    assert {evse: each.vehicle_id for evse, each in vehicles.items()} == {
        "cp1.1": "van-2",
        "store": None,
        "bay2": "vän-3",
        "bay3": "van-4",
    }
    van, booking = vehicles["cp1.1"], vehicles["bay3"]
    assert (van.energy_kwh, van.departure_s) == (40, MONDAY_S + 17 * HOUR)
    assert (van.delivered_kwh, van.setpoint_kw) == pytest.approx((2.17, 11.04))
    assert vehicles["bay2"].delivered_kwh == 0.5
    assert vehicles["store"].departure_s is None
    assert (booking.booked, booking.arrival_s) == (True, MONDAY_S + 13 * HOUR)


def test_requests_are_whole(store):
    requests = {each.evse_id: each.request for each in store.state.sessions.values()}
    van, battery = requests["cp1.1"], requests["store"]
    assert (van.phases, van.min_a, van.never_pause, van.power_limits[0].max_kw) == (3, 8, True, 5)
    assert (battery.discharge_kw, battery.capacity_kwh) == (10, 40)
    assert (battery.stored_kwh, battery.min_stored_kwh) == (20, 4)


def test_an_ended_session_stays_ended_and_in_the_history(site, store):
    with pytest.raises(Refused, match="has ended"):
        site.plug_in("bay1")
    arrival_s, departure_s = MONDAY_S + 8 * HOUR, MONDAY_S + 9 * HOUR
    assert read_history(store.path) == [
        Stay("s-bay1", arrival_s, departure_s, 9, 11, "bay1", "van-1", departure_s, 9, 2)
    ]


def test_chargers_that_confirm_are_remembered(site):
    assert {each.evse_id: each.guarded for each in site.view.evses} == {
        "cp1.1": True,
        "cp2.1": False,
    }


def test_the_bill_goes_on(site):
    site.poll(new_window=True)
    assert site.view.peak_kw == pytest.approx(22.367, abs=1e-3)
    loads_kw = [(each.fleet_kw, each.other_kw) for each in site.view.intervals]
    expected_kw = [(9.553, 12), (9.557, 12), (9.557, 12), (7.333, 12), (10.367, 12)]
    np.testing.assert_allclose(loads_kw, expected_kw, atol=1e-3)


def test_orders_stand(site, store):
    orders = store.state.orders
    assert [each.power_kw for each in orders.limits] == [45, 20]
    assert [each.price_per_kwh for each in orders.prices] == [(0.2, 0.1, -0.05)]
    assert orders.profile.power_kw == (10, 12)
    assert site.view.limit_kw == 45
    assert site.view.commitment.commitment.power_kw == (21.04,)


def test_setpoints_are_numbered_on(site):
    numbers = [each.seq for each in site.plug_in("bay4", 4, 10) if isinstance(each, Setpoint)]
    assert min(numbers) > 22
