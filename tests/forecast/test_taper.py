"""Plans allow for a battery that slows down, and for the power to heat a vehicle."""

import numpy as np
import pytest
from pytest import approx

from controller.site.records import Stay
from controller.site.series import Series
from controller.site.settings import Settings
from sim.replay import Replay
from tests.support.core import HOUR, MONDAY_S, Site

START_S = MONDAY_S + 8 * HOUR


def trucks(count, hours, end_kw, **site):
    """Each needs 300 kWh, and slows down over the last 100. Energy gets cheaper every hour."""
    settings = {
        "site": site,
        "control": {"objective": "cost"},
        "vehicle_types": [
            {"id": "truck", "capacity_kwh": 500, "curve": [[0, 150], [80, 150], [100, end_kw]]}
        ],
        "fleet": [{"id": f"t{n}", "type": "truck"} for n in range(count)],
    }
    stays = [
        Stay(f"s{n}", START_S, START_S + hours * HOUR, 300, 150, None, f"t{n}", soc_percent=40)
        for n in range(count)
    ]
    prices = Series.regular(MONDAY_S, HOUR, np.linspace(0.5, 0.04, 24))
    return Replay(Settings.model_validate(settings), stays, prices=prices)


@pytest.mark.parametrize("end_kw", [15, 0])
def test_a_truck_that_tapers_waits_for_the_low_price_and_still_fills_up(end_kw):
    outcome = trucks(1, 10, end_kw).controlled()
    assert outcome.delivered_kwh == approx([300], rel=0.01)
    assert outcome.fleet_kw[: 4 * 12].sum() == 0


def test_tapering_trucks_share_a_limit():
    outcome = trucks(3, 7, 15, limit_kw=170).controlled()
    assert outcome.delivered_kwh == approx([300] * 3, abs=1)


def test_a_truck_with_no_time_to_spare_gets_all_that_it_can_take():
    replay = trucks(1, 2.25, 15)
    most_kwh = replay.by_rule("unmanaged").delivered_kwh
    assert most_kwh < 290 and replay.controlled().delivered_kwh == approx(most_kwh, abs=1)


def test_room_is_kept_for_preconditioning():
    site = Site(
        site={"limit_kw": 20},
        vehicle_types=[{"id": "bus", "precondition_kw": 10, "precondition_minutes": 60}],
        fleet=[{"id": "bus", "type": "bus"}],
        vehicles={"margin_s": 0},
    )
    site.plug_in("a", hours=4, kwh=50, max_kw=22, vehicle_id="bus")
    assert site.view.plan.total_kw[0] == approx(15, abs=0.1)
