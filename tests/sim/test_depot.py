"""The simulated world, against figures worked out by hand."""

import math
from dataclasses import replace

import pytest
from pytest import approx

from controller.site.messages import Event, EvseStatus, GridReading, Reading, Setpoint, as_time
from controller.site.records import Stay, Storage
from controller.site.series import Series
from controller.site.settings import Settings
from sim.cars import Manner
from sim.depot import Depot, World
from sim.meters import GRID, Liar, Lie, Metering
from sim.world import Mishap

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
            if new_window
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


@pytest.mark.parametrize(
    ("lie", "shown"),
    [
        ({"kind": "frozen"}, [(12, 1), (12, 1), (12, 1)]),
        ({"kind": "frozen", "of": ["energy"]}, [(12, 1), (24, 1), (36, 1)]),
        ({"kind": "reversed"}, [(-12, -1), (-24, -3), (-36, -6)]),
        ({"kind": "scaled", "factor": 0.5, "of": ["power"]}, [(6, 1), (12, 3), (18, 6)]),
        ({"kind": "spiking", "to": 99, "every_s": 600}, [(99, 99), (24, 3), (99, 99)]),
        ({"kind": "silent", "of": ["power"]}, [(None, 1), (None, 3), (None, 6)]),
    ],
)
def test_a_lie_is_told_for_its_time(lie, shown):
    liar = Liar("cp.1", Lie(**lie), START_S + 300, START_S + 1200)
    _, script = play([BUS], lambda h: 12 + 144 * h, liars=[liar])
    read = [(each.power_kw, each.energy_kwh) for _, each in script.of(Reading)]
    assert read[:5] == [approx(each) for each in [(0, 0), *shown, (48, 10)]]


def test_an_honest_meter_may_lag_and_be_off():
    world = {"other_kw": Series.regular(START_S, 900, [20.0, 40.0] * 8)}
    metering = Metering(period_s=10, lag_s=30, gain=1.02, currents=True)
    _, script = play([BUS], lambda h: 49, hours=0.5, grid_meter=metering, **world)
    read = script.of(GridReading)
    assert 930 < next(time_s for time_s, each in read if each.power_kw > 80) <= 940
    assert (len(read), read[0][1].currents_a) == (177, approx((102, 102, 102)))


def test_a_frozen_grid_meter_may_repeat_its_time():
    liar = Liar(GRID, Lie(kind="frozen", old_time=True))
    building = Series.regular(START_S, 900, [20.0] * 16)
    _, script = play([BUS], lambda h: 50, other_kw=building, liars=[liar])
    read = {(each.power_kw, each.time) for _, each in script.of(GridReading)}
    assert read == {(20, as_time(START_S))}


@pytest.mark.parametrize(
    ("trouble", "kwh", "states"),
    [
        ("ignores_setpoints", 3 * 5 + 22.08, set()),
        ("asleep", 3 * 5, {"charging", "suspended_ev"}),
        ("faulted", 3 * 5, {"charging", "faulted"}),
    ],
)
def test_an_hour_of_trouble(trouble, kwh, states):
    mishap = Mishap("cp.1", trouble, START_S + H, START_S + 2 * H)
    toml = {"chargers": [{"id": "cp"}]}
    depot, script = play([BUS], lambda h: 5, toml, mishaps=[mishap], statuses=True)
    assert depot.cars[0].energy_kwh == approx(kwh)
    assert {each.state for time_s, each in script.of(EvseStatus) if 0 < time_s < 4 * H} == states


def test_a_van_may_take_nothing_below_8_a():
    toml, manners = {"chargers": [{"id": "cp"}]}, {"s": Manner(min_a=8)}
    depot, _ = play([BUS], lambda h: 5.5 if h < 3 else 5.52, toml, manners=manners)
    assert depot.cars[0].energy_kwh == approx(5.52)
