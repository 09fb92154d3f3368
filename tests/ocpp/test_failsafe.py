"""A charger counts as guarded only on evidence, and is never left without a layer for long."""

import asyncio
import time

import pytest
from websockets.exceptions import InvalidStatus

from controller.site.messages import EvseStatus, PowerWindow, as_time
from sim.rig.profiles import Profile, Store
from tests.support.ocpp import VALID_S, stamp, until

pytestmark = pytest.mark.anyio

ACCEPTED, REJECTED = {"status": "Accepted"}, {"status": "Rejected"}
POWER = {"measurand": "Power.Active.Import"}


def foreign(purpose, limit_a, start_s=0):
    periods = [{"startPeriod": 0, "limit": 6}] * bool(start_s)
    periods.append({"startPeriod": start_s, "limit": limit_a})
    body = {"chargingProfileId": 70 + len(purpose), "stackLevel": 1}
    body |= {"chargingProfilePurpose": purpose, "chargingProfileKind": "Relative"}
    body["chargingSchedule"] = {"chargingRateUnit": "A", "chargingSchedulePeriod": periods}
    return Profile.parse({"connectorId": 0, "csChargingProfiles": body})


def keeping(store, version):
    """The answers of a charger that keeps its profiles in the rig's store."""

    def composite(call):
        now_s, periods = time.time(), []
        for into_s in range(0, call["duration"], 300):
            when = now_s + into_s, now_s
            limit = store.limit("transaction", 1, *when) or store.limit("default", 1, *when)
            periods.append({"startPeriod": into_s, "limit": 690 * (limit.value if limit else 32)})
        schedule = {"chargingRateUnit": "W", "chargingSchedulePeriod": periods}
        return ACCEPTED | {"chargingSchedule" if version == "1.6" else "schedule": schedule}

    def clear(call):
        store.clear(purpose=call.get("chargingProfileCriteria", call).get("chargingProfilePurpose"))
        return ACCEPTED

    return {
        "SetChargingProfile": lambda x: ACCEPTED if store.install(Profile.parse(x)) else REJECTED,
        "GetCompositeSchedule": composite,
        "ClearChargingProfile": clear,
    }


@pytest.mark.parametrize("start_s", [0, 7200])
async def test_a_foreign_default_that_outranks_the_fallback_is_reported(
    bench, monkeypatch, version, start_s
):
    monkeypatch.setattr("controller.ocpp.charger._INTRODUCE_S", 0)
    store = Store(version)
    store.install(foreign("TxDefaultProfile", 32, start_s))
    await bench.scripted(version, **keeping(store, version))
    await until(lambda: "quirks.clear_profiles" in (bench.status().warning or ""))
    assert not any(each.guarded for each in bench.of(EvseStatus))

    store.install(maximum := foreign("ChargePointMaxProfile", 20))
    bench.reload(quirks={"clear_profiles": True})
    await until(lambda: bench.status().guarded)
    assert maximum in store.profiles


async def test_a_new_charger_that_takes_its_fallback_is_never_called_unguarded(bench, version):
    await bench.scripted(version, **keeping(Store(version), version))
    assert (await until(lambda: bench.of(EvseStatus)))[0].guarded


async def test_our_own_setpoint_in_the_composite_schedule_is_no_doubt(bench, version):
    answers = keeping(Store(version), version)
    await (await bench.scripted(version, **answers)).begin()
    assert await bench.command(32) == "accepted"
    charger = await bench.scripted(version, **answers)
    await until(lambda: charger.calls("TriggerMessage"))
    assert charger.calls("GetCompositeSchedule")
    assert bench.status().guarded


async def test_it_is_unguarded_from_before_a_clear_until_the_fallback_is_back(bench):
    await bench.scripted()
    await until(lambda: bench.status().guarded)
    await bench.start(quirks={"clear_profiles": True})
    charger = await bench.scripted(ClearChargingProfile=None)
    await until(lambda: charger.calls("ClearChargingProfile"))
    await bench.restart()
    assert not bench.status().guarded


async def test_a_draw_beyond_the_fallback_contradicts_it_until_the_next_boot(bench, monkeypatch):
    monkeypatch.setattr("controller.ocpp.readings._SETTLE_S", -1)
    await bench.start(response_s=0)
    charger = await bench.scripted()
    await until(lambda: bench.status().guarded)
    await charger.start()
    for power_w in (22_000, 4300, 22_000, 65_535, 22_000):
        await charger.meter(POWER | {"value": power_w})
        assert bench.status().guarded
    await charger.meter(POWER | {"value": 22_000})
    assert not bench.status().guarded
    assert "22.0 kW" in bench.status().warning
    await charger.call("BootNotification")
    await until(lambda: bench.status().guarded)


async def test_a_listed_charger_that_is_refused_is_known_and_unguarded(bench):
    await bench.start(password="the right password")
    with pytest.raises(InvalidStatus):
        await bench.dial()
    await bench.restart()
    status = bench.of(EvseStatus)[-1]
    assert (status.online, status.guarded, status.bridged) == (False, False, True)
    assert "password" in status.warning
    assert bench.of(EvseStatus, "cp2.1") == []
    await bench.charging()
    assert bench.status().warning is None


@pytest.mark.parametrize("refusals", [1, 5])
async def test_a_tx_profile_is_tried_again_before_and_after_changing_form(bench, version, refusals):
    def slow_to_know(call):
        is_tx = Profile.parse(call).purpose == "transaction"
        return REJECTED if is_tx and len(charger.profiles()) <= refusals else ACCEPTED

    charger = await bench.scripted(version, SetChargingProfile=slow_to_know)
    await charger.begin()
    assert await bench.command(16) == "accepted"
    await until(lambda: len(charger.profiles()) > refusals)
    await until(lambda: charger.profiles("default")[-1].periods[0][1].value == 6)
    assert (len(charger.profiles("default")) == 1) == (refusals == 1)
    assert await bench.command(10) == "accepted"
    assert charger.profiles()[-1].periods[0][1].value == 10


WATTS = {"configurationKey": [{"key": "ChargingScheduleAllowedChargingRateUnit", "value": "Power"}]}


@pytest.mark.parametrize("boots_late", [False, True])
async def test_capabilities_that_went_unanswered_are_asked_again(
    bench, short_boot_wait, boots_late
):
    await bench.start({"call_timeout_s": 0.5})
    answers = iter([None, WATTS])
    charger = await bench.scripted(boots=False, GetConfiguration=lambda _: next(answers))
    await until(lambda: charger.heard)
    if boots_late:
        await charger.call("BootNotification")
    await until(lambda: "W" in [each.unit for each in charger.profiles("default")])
    assert not boots_late or len(charger.profiles("default")) == 1


async def test_a_charger_that_refuses_every_profile_is_left_alone(bench, monkeypatch):
    monkeypatch.setattr("controller.ocpp.backoff._FIRST_RETRY_S", 60)
    charger = await bench.scripted(SetChargingProfile=REJECTED)
    await charger.start()
    counts = []
    for current_a in range(30, 10, -1):
        assert await bench.command(current_a) == "rejected"
        counts.append(len(charger.calls("SetChargingProfile")))
    assert counts[2] == counts[-1] < 30


async def test_a_turn_lasts_until_its_answer_even_if_its_caller_has_gone(bench):
    charger = await bench.scripted(Reset=None)
    await until(lambda: charger.calls("TriggerMessage"))
    bench.send_command("reset")
    await until(lambda: charger.calls("Reset"))
    for task in bench.bridge._operations:
        task.cancel()
    await charger.start()
    setpoint = bench.send_setpoint(16)
    await asyncio.sleep(0.1)
    assert charger.heard[-1][0] == "Reset"
    await charger.socket.send(f'[3,"{charger.last_id}",{{}}]')
    await until(lambda: bench.results(setpoint))


def windows(*powers_kw):
    edges = [as_time(time.time() + VALID_S + 3600 * hour) for hour in range(len(powers_kw) + 1)]
    spans = zip(edges, edges[1:], powers_kw, strict=False)
    return [PowerWindow(start=start, end=end, max_kw=kw) for start, end, kw in spans]


async def iso_15118(bench, **answers):
    charger = await bench.scripted("2.0.1", **answers)
    await charger.begin()
    needs = {"departureTime": stamp(hours=3, seconds=VALID_S)}
    await charger.call("NotifyEVChargingNeeds", evseId=1, chargingNeeds=needs)
    return charger


@pytest.mark.parametrize(
    ("plan_kw", "sent_a"), [((0, 22, 4), [6, 6, 6]), ((0, 2, 0), [0, 6, 0]), ((), [6, 6, 6])]
)
async def test_an_iso_15118_schedule_covers_the_stay_within_the_fallback(bench, plan_kw, sent_a):
    charger = await iso_15118(bench)
    assert await bench.command(16, schedule=windows(*plan_kw)) == "accepted"
    profile, now_s = charger.profiles()[-1], time.time()
    limits = [profile.limit(now_s + VALID_S + 3600 * hour - 60, 0) for hour in range(5)]
    assert [each and each.value for each in limits] == [16, *sent_a, None]
    assert profile.breach("2.0.1") is None


async def test_a_charger_that_refuses_the_schedule_gets_the_setpoint_alone(bench):
    def one_period(call):
        return ACCEPTED if len(Profile.parse(call).periods) == 1 else REJECTED

    charger = await iso_15118(bench, SetChargingProfile=one_period)
    assert await bench.command(16) == "accepted"
    assert charger.profiles()[-1].valid_to_s < time.time() + VALID_S


@pytest.mark.parametrize(
    ("periods", "status"),
    [
        ([(0, 11_000), (3600, 4000)], "Accepted"),
        ([(0, 900_000)], "Rejected"),
        ([(0, 11_000), (3600, 11_000)], "Rejected"),
    ],
)
async def test_a_vehicles_own_schedule_must_keep_to_ours(bench, periods, status):
    charger = await iso_15118(bench)
    assert await bench.command(16) == "accepted"
    listed = [{"startPeriod": start_s, "limit": limit} for start_s, limit in periods]
    schedule = {"id": 1, "chargingRateUnit": "W", "chargingSchedulePeriod": listed}
    answer = await charger.call(
        "NotifyEVChargingSchedule", evseId=1, timeBase=stamp(), chargingSchedule=schedule
    )
    assert answer == {"status": status}
    await until(lambda: len(charger.profiles()) == 1 + (status == "Rejected"))
