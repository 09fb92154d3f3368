"""Faults from the field that concern transactions, and what a transaction tells the controller."""

import time

import pytest
from structlog.testing import capture_logs

from controller.ocpp.transactions import Transactions
from controller.site.messages import Event, Reading
from sim.rig.plugs import Car
from tests.support.ocpp import allowed_a, stamp, until

pytestmark = pytest.mark.anyio

EVSE = {"id": 1, "connectorId": 1}


def token(tag):
    return {"idToken": tag, "type": "ISO14443"}


@pytest.mark.parametrize(
    "quirks", [(), ("stop_unknown_id",), ("repeats_transactions",), ("no_stop",)]
)
async def test_a_session_is_one_plug_in_and_one_plug_out(bench, version, quirks):
    station = await bench.charging(version, *quirks, vehicle_id="BUS1")
    station.unplug()
    await until(lambda: station.dialer.is_idle)
    began, ended = bench.of(Event)
    assert (began.type, began.vehicle_id, ended.type) == ("plug_in", "BUS1", "plug_out")
    assert began.session_id == ended.session_id
    assert bench.status().vacant


@pytest.mark.parametrize("number", [-1, 0, -2147483648, 7, "x", None])
async def test_stop_with_an_unknown_id(bench, number):
    charger = await bench.scripted()
    await charger.start()
    await charger.status("Charging")
    await charger.stop(number)
    assert bench.events() == ["plug_in"]
    await until(lambda: charger.calls("TriggerMessage"))
    await charger.status("Available")
    assert bench.events() == ["plug_in", "plug_out"]


async def test_duplicate_start_and_stop_across_restarts_too(bench):
    moment, numbers = stamp(), set()
    for is_stopped in (False, False, True, True):
        charger = await bench.scripted()
        numbers.add(await charger.start(timestamp=moment))
        if is_stopped:
            await charger.stop(*numbers)
        await bench.restart()
    assert len(numbers) == 1
    assert len({each.session_id for each in bench.of(Event)}) == 1
    assert set(bench.events()) == {"plug_in", "plug_out"}


@pytest.mark.parametrize("says_when", [False, True])
async def test_offline_queue_replayed(bench, says_when):
    charger = await bench.scripted()
    await charger.status("Available", **({"timestamp": stamp()} if says_when else {}))
    number = await charger.start(timestamp=stamp(hours=-12))
    await charger.meter({"value": "9000"}, time=stamp(hours=-9), transactionId=number)
    await charger.stop(number, timestamp=stamp(hours=-6), meterStop=30_000)
    assert bench.events() == []
    assert bench.of(Reading) == []


async def test_an_old_start_is_not_opened_on_a_connector_that_was_free_later(bench, short_grace):
    await bench.start(connectors=2)
    charger = await bench.scripted()
    await charger.status("Available", timestamp=stamp())
    await charger.start(timestamp=stamp(hours=-12))
    await charger.start(timestamp=stamp(hours=-12), connectorId=2)
    await until(lambda: bench.session("cp1.2"))
    assert bench.events() == []


async def test_an_old_start_goes_on_if_its_samples_catch_up(bench):
    charger = await bench.scripted()
    number = await charger.start(timestamp=stamp(hours=-1))
    await charger.meter({"value": "4000"}, transactionId=number)
    assert bench.events() == ["plug_in"]
    assert bench.reading().energy_kwh == 4


async def test_an_old_transaction_does_not_end_a_newer_session(bench):
    charger = await bench.scripted()
    await charger.start(meterStart=30_000)
    old = await charger.start(idTag="BUS2", timestamp=stamp(hours=-12))
    await charger.status("Available", timestamp=stamp(hours=-6))
    await charger.stop(old, timestamp=stamp(hours=-6))
    assert bench.events() == ["plug_in"]


async def test_events_marked_offline_allocate_nothing(bench):
    charger = await bench.scripted("2.0.1")
    await charger.event("Started", evse=EVSE, offline=True)
    await charger.event("Ended", offline=True)
    assert bench.events() == []


async def test_a_car_that_was_swapped_offline_is_steered_by_a_tx_profile(bench, version):
    station = await bench.charging(version, vehicle_id="OLD")
    assert await bench.command(32) == "accepted"
    station.disconnect()
    station.plug_in(Car(vehicle_id="NEW"))
    station.reconnect()
    await until(lambda: len(bench.events()) == 3)
    assert [each.vehicle_id for each in bench.of(Event)] == ["OLD", None, "NEW"]
    assert await bench.command(10) == "accepted"
    assert allowed_a(station) == 10
    assert station.received[-1][0].purpose == "transaction"


async def test_a_refused_tx_profile_of_a_known_session_is_not_put_into_the_default(bench):
    charger = await bench.scripted()
    await charger.start()
    assert await bench.command(32) == "accepted"

    def has_no_transaction(call):
        return {"status": "Rejected" if call["connectorId"] else "Accepted"}

    charger = await bench.scripted(SetChargingProfile=has_no_transaction)
    assert await bench.command(20) == "rejected"
    calls = [call for call in charger.calls("SetChargingProfile") if call["connectorId"]]
    assert {call["csChargingProfiles"]["chargingProfilePurpose"] for call in calls} == {"TxProfile"}


@pytest.mark.parametrize("status", ["Available", "Preparing", "Finishing"])
async def test_no_stop(bench, short_grace, status):
    charger = await bench.scripted()
    await charger.start()
    await charger.status("Charging")
    await charger.status(status)
    await until(lambda: bench.events() == ["plug_in", "plug_out"])


async def test_no_stop_before_the_next_start(bench, version):
    station = await bench.charging(version)
    station.reboot()
    await until(lambda: bench.events() == ["plug_in", "plug_out", "plug_in"])
    assert await bench.command(10) == "accepted"


async def test_no_stop_after_a_boot_is_settled_by_asking(bench):
    charger = await bench.scripted("2.0.1")
    await charger.event("Started", evse=EVSE)
    await bench.scripted("2.0.1", GetTransactionStatus={"ongoingIndicator": False})
    await until(lambda: bench.events() == ["plug_in", "plug_out"])


@pytest.mark.parametrize("status", ["Preparing", "SuspendedEV", "Faulted", "Unavailable"])
async def test_other_states_keep_the_session(bench, status):
    charger = await bench.scripted()
    await charger.start()
    await charger.status(status, errorCode="GroundFailure")
    assert bench.events() == ["plug_in"]
    told = bench.status().fault if status in ("Faulted", "Unavailable") else bench.status().warning
    assert "GroundFailure" in told
    await charger.status("Charging")
    assert bench.status().fault is None


async def test_the_evse_and_the_token_may_come_later_and_only_once(bench):
    await bench.start(connectors=2)
    charger = await bench.scripted("2.0.1")
    await charger.event("Started", idToken=token("BUS1"))
    await charger.event("Updated", evse={"id": 2})
    await charger.event("Ended")
    assert [each.vehicle_id for each in bench.of(Event, "cp1.2")] == ["BUS1", None]


async def test_another_plug_of_the_same_evse_does_not_end_the_session(bench):
    charger = await bench.scripted("2.0.1")
    await charger.event("Started", evse=EVSE)
    await charger.call("StatusNotification", evseId=1, connectorId=2, connectorStatus="Available")
    assert bench.events() == ["plug_in"]


async def test_charging_needs_give_departure_and_energy(bench):
    await bench.charging("2.0.1", stay_h=2, energy_kwh=41, phases=1, min_a=8, max_kw=7.4)
    update = bench.of(Event)[-1]
    assert (update.type, update.energy_kwh, update.phases, update.min_a) == ("update", 41, 1, 8)
    assert update.max_kw == pytest.approx(7.36)
    assert update.departure.timestamp() == pytest.approx(time.time() + 7200, abs=60)


async def test_dc_needs_may_come_early_as_a_state_of_charge_and_partly_absurd(bench):
    charger = await bench.scripted("2.0.1")
    dc = {"evEnergyCapacity": 300_000, "stateOfCharge": 40, "fullSoC": 90, "evMaxPower": 10**12}
    needs = {"dcChargingParameters": dc, "departureTime": stamp(hours=-1)}
    answer = await charger.call("NotifyEVChargingNeeds", evseId=1, chargingNeeds=needs)
    assert answer == {"status": "Accepted"}
    await charger.event("Started", evse=EVSE)
    [event] = bench.of(Event)
    assert (event.capacity_kwh, event.soc_percent, event.target_soc_percent) == (300, 40, 90)
    assert (event.wants_schedule, event.max_kw, event.departure) == (True, None, None)


async def test_needs_are_followed_by_a_profile_even_if_the_limit_stays(bench, short_grace):
    charger = await bench.scripted("2.0.1")
    await charger.event("Started", evse=EVSE)
    assert await bench.command(16) == "accepted"
    await charger.call("NotifyEVChargingNeeds", evseId=1, chargingNeeds={})
    await until(lambda: len(charger.calls("SetChargingProfile")) == 3)


async def test_the_allow_list_decides_who_may_charge(bench, version):
    await bench.start({"allowed_tags": ["bus1"]})
    station = await bench.charging(version, vehicle_id="BUS1")
    station.plug_in(Car(vehicle_id="STRANGER"))
    await until(lambda: station.dialer.is_idle)
    assert bench.events() == ["plug_in", "plug_out"]
    assert allowed_a(station) == 0


async def test_with_an_allow_list_a_session_waits_for_its_tag(bench):
    await bench.start({"allowed_tags": ["BUS1"]})
    charger = await bench.scripted("2.0.1")
    refusal = await charger.call("Authorize", idToken=token("BUS2"))
    assert refusal == {"idTokenInfo": {"status": "Invalid"}}
    await charger.event("Started", state="EVConnected", evse=EVSE)
    await charger.call("StatusNotification", evseId=1, connectorId=1, connectorStatus="Occupied")
    assert bench.events() == []
    await charger.event("Updated", idToken=token("BUS1"))
    await charger.event("Updated", idToken=token("BUS2"))
    assert [(each.type, each.vehicle_id) for each in bench.of(Event)] == [("plug_in", "BUS1")]


async def test_a_transaction_whose_start_was_never_answered_is_controlled(bench):
    charger = await bench.scripted()
    for _ in range(2):
        await charger.status("Charging")
        await charger.meter({"value": "100"}, transactionId=-1)
        assert await bench.command(16) == "accepted"
        assert charger.profiles()[-1].transaction_id == "-1"
        await charger.stop(-1)
        await charger.status("Available")
        await charger.meter({"value": "200"}, transactionId=-1)
    assert bench.events() == ["plug_in", "plug_out"] * 2


@pytest.mark.parametrize(
    ("current_a", "stop", "state", "is_blamed"),
    [
        (0, {"reason": "Other"}, "Finishing", True),
        (0, {}, "Preparing", True),
        (0, {"reason": "Other"}, "Available", False),
        (0, {"idTag": "BUS1"}, "Finishing", False),
        (0, {"reason": "Remote"}, "Finishing", False),
        (16, {"reason": "Other"}, "Finishing", False),
    ],
)
async def test_a_charger_that_ends_a_paused_transaction_is_not_paused_again(
    bench, monkeypatch, current_a, stop, state, is_blamed
):
    graces = []
    monkeypatch.setattr(Transactions, "_after_grace", lambda _, action: graces.append(action))
    charger = await bench.scripted()
    number = await charger.start()
    assert await bench.command(current_a) == "accepted"
    await charger.stop(number, **stop)
    await charger.status(state)
    for action in graces:
        action()
    if is_blamed:
        [start] = await until(lambda: charger.calls("RemoteStartTransaction"))
        assert start == {"connectorId": 1, "idTag": "BUS1"}
    await bench.restart()
    assert bench.status().never_pause == ("pause" in (bench.status().warning or "")) == is_blamed


async def test_events_of_2_0_1_are_in_the_status_until_they_are_over(bench):
    async def notify(value):
        rcd = {"component": {"name": "RCD", "evse": {"id": 1}}, "variable": {"name": "Tripped"}}
        await charger.call("NotifyEvent", eventData=[rcd | {"actualValue": value}])

    charger = await bench.scripted("2.0.1")
    await until(lambda: bench.status().guarded)
    with capture_logs() as logs:
        await notify("true")
    assert bench.status().warning == logs[-1]["problem"] == "RCD.Tripped"
    await charger.call("StatusNotification", evseId=1, connectorId=1, connectorStatus="Faulted")
    assert (bench.status().state, bench.status().fault) == ("faulted", "RCD.Tripped")
    await notify("false")
    assert (bench.status().fault, bench.status().warning) == ("Faulted", None)


async def test_tampering_is_in_the_status_until_the_next_boot(bench, version):
    charger = await bench.scripted(version)
    await until(lambda: bench.status().guarded)
    for kind in ("TamperDetectionActivated", "SettingSystemTime"):
        await charger.call("SecurityEventNotification", type=kind, timestamp=stamp())
    assert bench.status().warning == "TamperDetectionActivated"
    await charger.call("BootNotification")
    assert bench.status().warning is None


async def test_a_mac_address_is_the_vehicles_id(bench):
    charger = await bench.scripted("2.0.1")
    mac = {"idToken": "0A:1B:2C:3D:4E:5F", "type": "MacAddress"}
    await charger.event("Started", evse=EVSE, idToken=mac)
    assert bench.of(Event)[0].vehicle_id == mac["idToken"]
