"""`control.deliver_percent`, on days that the controller has not seen."""

import pytest
from pytest import approx

from controller.forecast.drivers import Drivers
from controller.site.messages import Prices, Request, as_time
from controller.site.records import RosterLine
from controller.site.settings import Settings
from sim.replay import Replay
from tests.support.core import HOUR, MONDAY_S, Site
from tests.support.history import commuters, daily, levels_kw, state_of


def test_a_lower_setting_buys_a_lower_peak_with_about_the_energy_that_it_names():
    stays, outcomes = commuters(range(-28, 4)), {}
    for percent in (97, 99.9):
        settings = Settings().changed(control={"deliver_percent": percent, "window_s": 900})
        outcomes[percent] = Replay(settings, stays, MONDAY_S, inputs="stated").controlled()
        # So few sessions only come near the aim.
        assert outcomes[percent].delivered_percent == approx(percent, abs=1)
    assert outcomes[97].peak_kw < 0.9 * outcomes[99.9].peak_kw


def test_the_level_rises_with_the_setting_but_not_for_a_rostered_vehicle():
    def level_kw(percent, **event):
        roster = [RosterLine("bus", None, 16 * 60, 20)]
        control = {"deliver_percent": percent}
        site = Site(state=state_of(commuters(range(-14, 0))), roster=roster, control=control)
        site.plug_in("a", **event)
        return levels_kw(site)[0]

    assert level_kw(99, hours=8, kwh=20) < level_kw(100, hours=8, kwh=20)
    assert level_kw(50, vehicle_id="bus") == approx(level_kw(100, vehicle_id="bus"))


def test_drivers_who_keep_their_word_are_not_hedged():
    drivers = Drivers(Settings())
    drivers.learn(daily("van", 8, 18, 50))
    request = Request(departure=as_time(MONDAY_S + 18 * HOUR), energy_kwh=50)
    assert drivers.expect(request, MONDAY_S + 8 * HOUR).haste(MONDAY_S + 17 * HOUR, 0, 11) == 0


@pytest.mark.parametrize(("hours", "expected_kwh"), [(2, 0), (6, 22)])
def test_a_driver_who_leaves_early_waits_for_a_lower_price_only_while_that_is_safe(
    hours, expected_kwh
):
    early = daily("car", 8, 14, 22, stated_departure_s=None)
    site = Site(state=state_of(early), control={"objective": "cost"})
    falling = [0.4 - 0.02 * hour for hour in range(12)]
    site.send(Prices(start=site.at(0), period_minutes=60, price_per_kwh=falling))
    site.plug_in("a", kwh=22, vehicle_id="car")
    site.wait(hours * HOUR)
    assert site.energy_kwh["a"] == approx(expected_kwh, abs=0.1)
