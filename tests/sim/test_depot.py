"""The simulated world, against figures worked out by hand."""

import math
from dataclasses import replace

import pytest
from pytest import approx

from controller.site.messages import Event, Reading, Setpoint, as_time
from controller.site.records import Stay, Storage
from controller.site.series import Series
from controller.site.settings import Settings
from sim.depot import Depot, World

START_S, H = 1_772_409_600.0, 3600
BUS = Stay("s", START_S, START_S + 4 * H, 140, 150, "cp.1", "bus-1", soc_percent=80)
BUSES = {
    "vehicle_types": [
        {"id": "bus", "capacity_kwh": 700, "curve": [[0, 150], [80, 150], [100, 30]]}
    ],
    "fleet": [{"id": "bus-1", "type": "bus"}],
}


class Script:
    """A policy that offers every car `offer_kw(hours since the start)`, and keeps what it hears."""

    next_s = math.inf

    def __init__(self, offer_kw):
        self.offer_kw, self.heard = offer_kw, []

    def send(self, message, now_s):
        self.heard.append((now_s - START_S, message))

    def poll(self, now_s, new_window):
        return [
            Setpoint(
                evse_id=event.evse_id,
                session_id=event.session_id,
                seq=0,
                power_kw=self.offer_kw((now_s - START_S) / H),
                valid_until=as_time(now_s + H),
                limited_by="script",
            )
            for _, event in self.of(Event)
        ]

    def of(self, kind):
        return [(time_s, message) for time_s, message in self.heard if isinstance(message, kind)]


def play(stays, offer_kw, toml=None, hours=4, **world):
    script = Script(offer_kw)
    settings = Settings.model_validate(toml or {})
    depot = Depot(World(settings, stays, START_S, START_S + hours * H, **world), script)
    depot.run()
    return depot, script


def test_a_bus_follows_its_types_curve():
    # From 80%, the power is 150 kW less 6 kW a percent, so it decays with 7/6 h.
    _, script = play([BUS], lambda h: 150, BUSES)
    charge = {time_s: reading.soc_percent for time_s, reading in script.of(Reading)}
    assert charge[H] == approx(105 - 25 * math.exp(-6 / 7), abs=0.02)
    assert min(t for t in charge if charge[t] == 100) == approx(7 / 6 * math.log(5) * H, abs=300)


def test_losses_raise_the_energy_to_the_target():
    stay = replace(BUS, energy_kwh=70, target_soc_percent=90, capacity_kwh=700)
    (car,) = play([stay], lambda h: 150, {"vehicles": {"efficiency": 0.875}})[0].cars
    assert (car.energy_kwh, car.soc_percent) == approx((80, 90))


def test_a_stationary_battery_loses_both_ways_and_reports_its_charge():
    storage = Storage(50, 100, 55, 10, efficiency=0.9, stationary=True)
    stay = Stay("b", START_S, START_S + 1, 0, 50, storage=storage)
    _, script = play([stay], lambda h: 50 if h < 2 else -50)
    plug_in = script.of(Event)[0][1]
    assert (plug_in.stationary, plug_in.departure, plug_in.efficiency) == (True, None, 0.9)
    read = {time_s: (each.energy_kwh, each.soc_percent) for time_s, each in script.of(Reading)}
    assert (read[2 * H], read[4 * H]) == (approx((50, 100)), approx((50 - 81, 10)))


@pytest.mark.parametrize("inputs", ["true", "stated"])
def test_a_booking_comes_a_day_ahead_and_gives_nothing_away(inputs):
    stay = replace(BUS, departure_s=START_S + 40 * H, target_soc_percent=100)
    stay = replace(stay, booked_arrival_s=START_S + 30 * H, booked_soc_percent=70)
    bookings = [
        play([each], lambda h: 0, hours=40, inputs=inputs)[1].of(Event)[0]
        for each in (
            replace(stay, arrival_s=START_S + 29 * H),
            replace(stay, arrival_s=START_S + 32 * H, soc_percent=5, energy_kwh=9, evse_id="x"),
        )
    ]
    (time_s, booking), other = bookings
    assert (time_s, booking) == other and (time_s, booking.type) == (6 * H, "booking")
    assert (booking.soc_percent, booking.target_soc_percent) == (70, 100)
    assert booking.departure == as_time(stay.departure_s)


def test_stated_inputs_give_the_charge_but_not_the_need_or_departure():
    event = play([BUS], lambda h: 0, BUSES, inputs="stated")[1].of(Event)[0][1]
    assert (event.soc_percent, event.energy_kwh, event.departure) == (80, None, None)


def test_each_overload_is_timed():
    site = {"site": {"limit_kw": 50}}
    depot, _ = play([BUS], lambda h: 60 if h < 0.5 or 1 <= h < 1.25 else 10, site)
    found = [(each.limit, each.seconds, each.excess) for each in depot.overloads.all]
    assert found == [("site", 1800, 10), ("site", 900, 10)] and depot.violations == 2


@pytest.mark.parametrize(("offer_kw", "max_kw", "over_h"), [(15, 20, 0), (5, 20, 4), (5, 5, 0)])
def test_export_counts_where_a_car_could_have_taken_it(offer_kw, max_kw, over_h):
    sun = Series.regular(START_S, 900, [-40.0] * 16)
    site = {"site": {"export_limit_kw": 25}}
    depot, _ = play([replace(BUS, max_kw=max_kw)], lambda h: offer_kw, site, other_kw=sun)
    assert depot.overloads.longest_s == over_h * H
