"""Needs from the state of charge, and what is learned of a vehicle's battery."""

import numpy as np
import pytest
from pydantic import ValidationError
from pytest import approx

from controller.site.messages import Signal, VehicleReport
from controller.site.settings import Settings
from tests.support.core import HOUR
from tests.support.vans import Yard

BUS = {"id": "bus", "capacity_kwh": 700, "target_soc_percent": 90}
FLEET = [{"id": "bus-1", "type": "bus", "tags": ["04A1B2C3", "00:1b:44:11:3a:b7"]}]
DC = [{"id": "dc", "kind": "dc", "max_kw": 150, "response_s": 0}]


def depot(**bus):
    return Yard(vehicle_types=[BUS | bus], fleet=FLEET, chargers=DC, control={"window_s": 900})


def reports(yard, percent):
    yard.says = lambda evse, kw, kwh: {
        "power_kw": kw,
        "energy_kwh": kwh,
        "soc_percent": percent(kwh),
    }


@pytest.mark.parametrize("name", ["bus-1", "04a1b2c3", "VID:001B44113AB7"])
def test_the_need_follows_from_charge_capacity_and_target(name):
    yard = depot(efficiency=0.91)
    yard.plug_in("dc.1", hours=8, vehicle_id=name, soc_percent=25)
    bus = yard.vehicle("dc.1")
    assert (bus.vehicle_id, bus.energy_from, bus.energy_kwh) == ("bus-1", "soc", approx(500))
    yard.wait(600)
    assert yard.vehicle("dc.1").soc_percent == approx(25 + 0.13 * yard.energy_kwh["dc.1"])


def test_a_stated_energy_goes_before_the_charge():
    yard = depot()
    yard.plug_in("dc.1", hours=8, kwh=70, vehicle_id="bus-1", soc_percent=25)
    assert (yard.vehicle("dc.1").energy_kwh, yard.vehicle("dc.1").target_soc_percent) == (70, 35)


def test_telematics_tells_the_charge_before_plug_in_and_after():
    yard = depot()
    yard.send(VehicleReport(vehicle_id="bus-1", soc_percent=40))
    yard.plug_in("dc.1", hours=8, vehicle_id="bus-1")
    assert yard.vehicle("dc.1").energy_kwh == approx(350)
    yard.send(VehicleReport(vehicle_id="bus-1", soc_percent=20))
    assert yard.vehicle("dc.1").energy_kwh == approx(490)


@pytest.mark.parametrize(
    ("said", "fault"), [(100, "frozen"), (0, "frozen"), (80, "frozen")], ids=["full", "0", "stuck"]
)
def test_a_charge_that_the_meter_contradicts_is_not_believed(said, fault):
    yard = depot()
    yard.plug_in("dc.1", hours=0.6, vehicle_id="bus-1", soc_percent=80)
    reports(yard, lambda kwh: said)
    yard.run(36, every_s=60)
    assert yard.true_kwh["dc.1"] == approx(70, abs=2.5)
    assert ("dc.1", fault) in yard.alarms


def test_an_unknown_capacity_is_learned_and_kept():
    yard = Yard(chargers=DC, control={"window_s": 900})
    reports(yard, lambda kwh: int(25 + kwh / 3))
    yard.plug_in("dc.1", hours=2, vehicle_id="truck", soc_percent=25, target_soc_percent=80)
    yard.run(120, every_s=120)
    assert yard.true_kwh["dc.1"] == approx(165, abs=8)
    yard.plug_out("dc.1")
    yard.plug_in("dc.1", hours=8, vehicle_id="truck", soc_percent=50, session_id="next")
    assert yard.vehicle("dc.1").energy_kwh == approx(150, rel=0.05)


def test_a_taper_is_learned_from_one_night_for_the_next():
    yard = Yard(chargers=DC, control={"window_s": 900})
    yard.takes = lambda evse, offer_kw: min(offer_kw, 15 + 1.35 * (150 - yard.true_kwh[evse]))
    yard.plug_in("dc.1", hours=1.2, kwh=150, vehicle_id="truck")
    yard.run(70, every_s=120)
    yard.plug_out("dc.1")
    yard.plug_in("dc.1", hours=8, kwh=300, vehicle_id="truck", session_id="next")
    [demand] = yard.view.plan.request.demands
    assert min(each.max_kw for each in demand.stay.power_limits) < 25


def test_guns_share_their_cabinet_and_keep_their_least_power():
    yard = Yard(chargers=[DC[0] | {"connectors": 2, "cabinet_kw": 160, "min_kw": 20}])
    yard.send(
        yard.event("dc.1", hours=1, kwh=300, priority=1), yard.event("dc.2", hours=1, kwh=300)
    )
    assert yard.total_kw <= 160 and yard.kw("dc.1") >= 140
    assert yard.kw("dc.2") == 0 or yard.kw("dc.2") >= 20


def test_a_full_bus_gets_power_to_precondition_before_it_leaves():
    yard = depot(precondition_kw=25, precondition_minutes=30)
    yard.plug_in("dc.1", hours=3, vehicle_id="bus-1", soc_percent=85)
    yard.wait(3 * HOUR)
    assert min(kw for start_s, _, kw in yard.trace if start_s >= yard.now_s - 1800) >= 25
    assert yard.energy_kwh["dc.1"] == approx(35 + 12.5, abs=0.3)


def test_a_schedule_covers_the_stay_and_the_need():
    yard = depot()
    yard.plug_in("dc.1", hours=6, kwh=300, wants_schedule=True)
    setpoint = yard.setpoints["dc.1"]
    edges = [setpoint.valid_until, *(each.end for each in setpoint.schedule)]
    assert [each.start for each in setpoint.schedule] == edges[:-1] and edges[-1] == yard.at(6)
    hours = np.diff([each.timestamp() for each in edges]) / HOUR
    scheduled_kwh = hours @ [each.max_kw for each in setpoint.schedule] + setpoint.power_kw / 4
    assert scheduled_kwh == approx(300, rel=0.03)


def test_a_stationary_battery_is_counted_low_until_it_refuses():
    yard = Yard()
    store = {"discharge_kw": 50, "capacity_kwh": 100, "stored_kwh": 90, "stationary": True}
    yard.plug_in("a", max_kw=50, **store)
    yard.send(Signal(power_kw=50, valid_until=yard.at(1)))
    yard.takes = lambda evse, offer_kw: offer_kw * (yard.true_kwh[evse] < 5)
    yard.run(5)
    assert yard.vehicle("a").soc_percent == approx(90 + 0.9 * yard.true_kwh["a"], abs=0.1)
    yard.run(5)
    assert yard.vehicle("a").soc_percent == 100


@pytest.mark.parametrize(
    ("fleet", "message"),
    [
        ([{"id": "a", "type": "tram"}], "no vehicle type 'tram'"),
        ([{"id": "a", "tags": ["AB:01"]}, {"id": "b", "tags": ["ab01"]}], "share the tag"),
    ],
)
def test_a_fleet_list_that_is_unclear_is_refused(fleet, message):
    with pytest.raises(ValidationError, match=message):
        Settings.model_validate({"fleet": fleet})
