"""Faults from the field that concern profiles. The virtual charger's own store is the judge."""

import time

import pytest
from hypothesis import given
from hypothesis import strategies as st
from structlog.testing import capture_logs

from controller.ocpp.dialect import capabilities
from controller.ocpp.profiles import Rating
from controller.site.circuits import Wiring
from controller.site.messages import Reading, Setpoint, as_time
from controller.site.settings import Settings
from sim.rig.plugs import Car
from sim.rig.profiles import Profile
from tests.support.ocpp import VALID_S, allowed_a, stamp, until

pytestmark = pytest.mark.anyio


async def assert_steerable(bench, station, current_a=16):
    """It takes a setpoint, holds it while it is valid, and then goes to its fallback."""
    assert await bench.command(current_a) == "accepted"
    assert allowed_a(station) == allowed_a(station, VALID_S - 30) == current_a
    assert allowed_a(station, VALID_S + 15) == allowed_a(station, 400 * 86400) == 6


def refusals(station):
    return [profile for profile, answer in station.received if answer != "Accepted"]


async def test_watts_only(bench, version):
    station = await bench.charging(version, "watts_only")
    await assert_steerable(bench, station)
    assert [each.periods[0][1].value for each in station.store.profiles] == [4140, 11040]
    assert not refusals(station)


@pytest.mark.parametrize(
    ("reported", "units"),
    [("W", "W"), ("POWER", "W"), ("current", "A"), ("Current, Power", "AW"), ("A;W", "AW")],
)
def test_units_are_read_in_every_spelling(reported, units):
    assert capabilities(reported, None, None).units == set(units)


async def test_watts_only_and_it_does_not_say_so(bench):
    def only_watts(call):
        return {"status": "Accepted" if Profile.parse(call).unit == "W" else "Rejected"}

    charger = await bench.scripted(SetChargingProfile=only_watts, GetConfiguration={})
    await charger.start()
    assert await bench.command(10) == "accepted"
    assert Profile.parse(charger.calls("SetChargingProfile")[-1]).periods == ((0, (6900, "W", 3)),)


async def test_the_number_of_phases_never_changes_under_a_one_phase_car(bench, version):
    station = await bench.charging(version, "watts_only", phases=1)
    assert await bench.command(16, power_kw=3.68) == "accepted"
    assert station.plugs[1].draw == (pytest.approx(3.68), 1)
    assert {profile.periods[0][1].phases for profile, _ in station.received} == {3}


async def test_watts_accepted_without_effect(bench, version):
    await assert_steerable(bench, await bench.charging(version, "watts_ignored"))


@pytest.mark.parametrize(("quirks", "unit"), [({}, "W"), ({"unit": "A", "dc_voltage_v": 800}, "A")])
async def test_a_dc_charger_gets_watts_unless_it_is_set_otherwise(bench, version, quirks, unit):
    await bench.start(kind="dc", max_kw=150, fallback_a=0, fallback_kw=20, quirks=quirks)
    station = await bench.charging(version)
    assert station.plugs[1].draw.power_kw == 20
    assert await bench.command(None, power_kw=80) == "accepted"
    assert station.plugs[1].draw.power_kw == 80
    assert {each.unit for each in station.store.profiles} == {unit}


async def test_decimals_refused(bench, version):
    await bench.start(fallback_a=6.5)
    station = await bench.charging(version, "whole_amperes")
    assert allowed_a(station) == 6
    for wanted_a, whole_a in ((8.1, 8), (12.9, 12)):
        assert await bench.command(wanted_a) == "accepted"
        assert allowed_a(station) == whole_a
    assert len(refusals(station)) == 3


@given(st.floats(-10, 100), st.sampled_from([0.1, 0.5, 1]), st.booleans())
def test_a_limit_has_one_decimal_is_never_rounded_up_and_is_never_under_the_minimum(
    current_a, step_a, states_amperes
):
    settings = Settings.model_validate({"chargers": [{"id": "cp1", "step_a": step_a}]})
    setpoint = Setpoint(
        session_id="s",
        seq=1,
        power_kw=current_a * 0.69,
        current_a=current_a if states_amperes else None,
        valid_until=as_time(0),
        limited_by="peak",
    )
    limit = Rating(settings.chargers[0], Wiring(settings).outlet("cp1.1")).limit(setpoint)
    assert len(repr(limit.current_a).partition(".")[2]) == 1
    if current_a < 5.999:
        assert limit.current_a == limit.power_w == 0
    elif current_a >= 6:
        assert -1e-5 < min(current_a, 32) - limit.current_a < step_a


async def test_only_relative_works(bench, version):
    station = await bench.charging(version, "relative_only")
    await assert_steerable(bench, station)
    assert len(refusals(station)) == 1


async def test_a_relative_profile_outlasts_the_time_already_charged(bench, short_grace):
    await bench.start(quirks={"kind": "Relative"})
    charger = await bench.scripted()
    await charger.start(timestamp=stamp(hours=-2))
    await until(bench.session)
    assert await bench.command(16) == "accepted"
    profile, now_s = Profile.parse(charger.calls("SetChargingProfile")[-1]), time.time()
    for began_s in (now_s - 7200, now_s):
        assert profile.limit(now_s + VALID_S - 30, began_s)
        assert not profile.limit(now_s + VALID_S, began_s)


async def test_relative_refused(bench, version):
    station = await bench.charging(version, "absolute_only")
    await assert_steerable(bench, station)
    assert not refusals(station)


async def test_a_call_error_is_a_refusal(bench, version):
    await bench.start(quirks={"kind": "Relative"})
    station = bench.virtual(version, "absolute_only")
    station.plug_in(Car())
    await until(bench.session)
    assert await bench.command(16) == "rejected"
    assert bench.status().online
    assert not bench.status().guarded


async def test_advertised_stack_level_refused(bench, version):
    station = await bench.charging(version, "level_zero_only")
    await assert_steerable(bench, station)
    assert not refusals(station)


async def test_stack_level_zero_refused(bench):
    def above_zero(call):
        return {"status": "Accepted" if Profile.parse(call).level else "Rejected"}

    charger = await bench.scripted(SetChargingProfile=above_zero)
    await charger.start()
    assert await bench.command(16) == "accepted"
    await until(lambda: bench.status().guarded)


async def test_clearing_fails(bench, version):
    station = await bench.charging(version, "no_clear")
    assert await bench.command(0) == "accepted"
    assert allowed_a(station) == 0
    await assert_steerable(bench, station)
    assert len(station.store.profiles) == 2


@pytest.mark.parametrize("also", [(), ("no_clear",), ("relative_only",), ("one_period",)])
async def test_purpose_unsupported(bench, version, also):
    station = await bench.charging(version, "no_tx_profile", *also)
    await assert_steerable(bench, station)
    station.plug_in(Car(lag_s=0))
    await until(lambda: allowed_a(station) == 6)


async def test_a_setpoint_that_replaces_the_fallback_carries_it_as_a_second_period(bench):
    station = await bench.charging("1.6", "no_tx_profile", "level_zero_only")
    await assert_steerable(bench, station)
    assert bench.status().guarded


async def test_a_charger_with_no_room_for_a_fallback_layer_is_reported_as_unguarded(bench):
    station = await bench.charging("1.6", "no_tx_profile", "level_zero_only", "one_period")
    assert await bench.command(16) == "accepted"
    assert allowed_a(station, 10 * VALID_S) == 16
    assert not bench.status().guarded
    station.plug_in(Car(lag_s=0))
    await until(lambda: bench.status().guarded and allowed_a(station) == 6)


async def test_no_answer_delays_no_other_charger(bench, version):
    await bench.start({"call_timeout_s": 300})
    silent = await bench.charging(version, "silent_tx_profile")
    await bench.charging(version, index=1)
    setpoint = bench.send_setpoint(16)
    await until(lambda: refusals(silent))
    assert await bench.command(20, "cp2.1") == "accepted"
    assert bench.results(setpoint) == []


async def test_no_answer_is_a_timeout_and_then_another_purpose_is_tried(bench, version):
    await bench.start({"call_timeout_s": 0.2})
    station = await bench.charging(version, "silent_tx_profile")
    assert await bench.command(16) == "timeout"
    await until(lambda: allowed_a(station) == 16)


async def test_a_fallback_that_went_unanswered_once_is_tried_again(bench):
    def slow_at_first(call):
        if len(charger.calls("SetChargingProfile")) == 1:
            return None
        return {"status": "Rejected" if call["connectorId"] else "Accepted"}

    await bench.start({"call_timeout_s": 0.2})
    charger = await bench.scripted(boots=False, SetChargingProfile=slow_at_first)
    await charger.status("Available")
    await until(lambda: bench.status().guarded)


async def test_too_many_periods(bench, version):
    station = await bench.charging(version, "one_period")
    await assert_steerable(bench, station)
    assert not refusals(station)


async def test_start_time_ahead_of_the_chargers_clock(bench, version):
    await assert_steerable(bench, await bench.charging(version, "clock_behind"))


async def test_absolute_has_a_start_and_the_reason_for_a_refusal_is_logged(bench):
    refusal = {"status": "Rejected", "statusInfo": {"reasonCode": "InvalidSchedule"}}
    with capture_logs() as logs:
        charger = await bench.scripted("2.0.1", SetChargingProfile=refusal)
        await charger.event("Started", evse={"id": 1})
        assert await bench.command(16) == "rejected"
    profiles = [Profile.parse(call) for call in charger.calls("SetChargingProfile")]
    assert {(each.kind, bool(each.start_s)) for each in profiles} == {
        ("Absolute", True),
        ("Relative", False),
    }
    assert "Rejected InvalidSchedule" in [entry.get("reason") for entry in logs]


async def test_accepted_but_not_applied(bench, version):
    await bench.start(response_s=0)
    station = await bench.charging(version, "ignores_limits", meter_s=0.02)
    assert await bench.command(7) == "accepted"
    await until(lambda: len(station.received) == 3)
    readings = len(bench.of(Reading))
    await until(lambda: len(bench.of(Reading)) > readings + 3)
    assert bench.reading().power_kw == 22.08
    assert len(station.received) == 3


@pytest.mark.parametrize("clears", [False, True])
async def test_foreign_profiles_are_cleared_only_on_request(bench, version, clears):
    await bench.start(quirks={"clear_profiles": clears})
    station = bench.virtual(version, "no_composite")
    schedule = {"chargingRateUnit": "A", "chargingSchedulePeriod": [{"startPeriod": 0, "limit": 9}]}
    foreign = {
        "chargingProfileId": 77,
        "stackLevel": 2,
        "chargingProfilePurpose": "TxDefaultProfile",
        "chargingProfileKind": "Relative",
        "chargingSchedule": schedule,
    }
    station.store.install(Profile.parse({"connectorId": 0, "csChargingProfiles": foreign}))
    await until(lambda: bench.status().guarded)
    station.plug_in(Car())
    assert allowed_a(station) == (6 if clears else 9)


async def test_first_limit_after_a_pause_is_ignored(bench, version):
    station = await bench.charging(version, "wakes_unlimited")
    assert await bench.command(0) == "accepted"
    await until(lambda: station.dialer.is_idle)
    draws_kw = []
    station.on_draw = lambda plug: draws_kw.append(round(plug.draw.power_kw, 2))
    assert await bench.command(8) == "accepted"
    await until(lambda: allowed_a(station) == 8)
    assert draws_kw == [22.08, 5.52]


async def test_a_paused_car_falls_asleep(bench, version):
    station = await bench.charging(version, sleeps_after_s=1e-6, meter_s=0.02)
    assert await bench.command(0) == "accepted"
    assert await bench.command(16) == "accepted"
    readings = len(bench.of(Reading))
    await until(lambda: len(bench.of(Reading)) > readings + 1)
    assert (allowed_a(station), bench.reading().power_kw) == (16, 0)
    assert bench.events() == ["plug_in"]


async def test_minimum_current(bench, version):
    await bench.start(min_a=8, fallback_a=8)
    station = await bench.charging(version)
    for wanted_a, sent_a in ((7.9, 0), (8, 8), (3, 0)):
        assert await bench.command(wanted_a) == "accepted"
        assert station.received[-1][0].periods[0][1].value == sent_a


@pytest.mark.parametrize("current_a", [0, 32])
async def test_backend_lost(bench, version, current_a):
    await assert_steerable(bench, await bench.charging(version), current_a)


async def test_backend_lost_and_the_default_does_not_return(bench, version):
    await bench.start(quirks={"fallback_period": True})
    await assert_steerable(bench, await bench.charging(version, "no_default_after_setpoint"))


async def test_profile_dropped_on_reconnect(bench, version):
    await bench.start(offline_at_max=True, response_s=0)
    station = await bench.charging(version, "forgets_profiles")
    assert await bench.command(0) == "accepted"
    station.disconnect()
    await until(lambda: not bench.status().online)
    assert allowed_a(station) == 32
    station.reconnect()
    await until(lambda: bench.status().online)
    assert allowed_a(station) <= 6
    await until(lambda: allowed_a(station) == 0)
    assert allowed_a(station, 2 * VALID_S) == 6


async def test_flash_wear(bench, version):
    station = await bench.charging(version)
    for current_a in (16, 16, 16.1, 16.2, 16, 15.9, 17):
        assert await bench.command(current_a) == "accepted"
    written = [(each.purpose, each.periods[0][1].value) for each, _ in station.received]
    assert written == [("default", 6), *(("transaction", each) for each in (16, 15.9, 17))]


async def test_an_unchanged_limit_is_sent_again_before_it_expires(bench, version):
    station = await bench.charging(version)
    assert await bench.command(16, valid_s=2.5) == "accepted"
    assert await bench.command(16) == "accepted"
    await until(lambda: allowed_a(station, VALID_S - 30) == 16)


async def test_each_connector_keeps_its_own_limit(bench, version):
    await bench.start(connectors=2)
    station = await bench.charging(version)
    station.plug_in(Car(), 2)
    await until(lambda: bench.session("cp1.2"))
    assert [await bench.command(10), await bench.command(20, "cp1.2")] == ["accepted"] * 2
    assert [allowed_a(station, number=number) for number in (1, 2)] == [10, 20]


async def test_a_setpoint_that_is_old_or_for_another_session_is_not_applied(bench):
    station = await bench.charging()
    assert await bench.command(10, seq=50) == "accepted"
    bench.send_setpoint(32, seq=49)
    bench.send_setpoint(32, seq=51, session_id="gone")
    bench.send_setpoint(32, seq=52, valid_s=-1)
    bench.send_setpoint(32, "cp1.1", seq=53, evse_id="cp1.9")
    assert await bench.command(8, seq=54) == "accepted"
    assert [each.periods[0][1].value for each, _ in station.received] == [6, 10, 8]
