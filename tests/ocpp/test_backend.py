"""The bridge between chargers and their backend."""

import asyncio
import base64
import json
import ssl
import time

import pytest
import trustme
from hypothesis import given
from hypothesis import strategies as st
from websockets.asyncio.client import ClientConnection

from controller.ocpp.caps import Cap, Ceiling
from controller.ocpp.fields import timestamp
from controller.ocpp.profiles import Rating
from controller.site.circuits import Wiring
from controller.site.messages import Event
from controller.site.settings import Settings
from sim.rig.profiles import Profile, Store
from tests.support.ocpp import VALID_S, allowed_a, backend_profile, stamp, until

pytestmark = pytest.mark.anyio

ACCEPTED, REJECTED = {"status": "Accepted"}, {"status": "Rejected"}


async def away(bench, backend):
    await backend.stop()
    await until(lambda: bench.bridge_status().problems)


async def test_the_backend_boots_authorises_numbers_and_hears_all_unchanged(bench):
    backend = await bench.behind()
    charger = await bench.scripted(boots=False)
    assert (await charger.call("BootNotification"))["interval"] == 77
    assert (await charger.call("Authorize", idTag="STOLEN"))["idTagInfo"]["status"] == "Blocked"
    await charger.start(idTag="STOLEN")
    assert bench.events() == []
    assert await charger.start() == 502
    assert await bench.command(16) == "accepted"
    assert charger.profiles()[-1].transaction_id == "502"
    values = [{"value": "0A1F", "format": "SignedData", "vendor": [1.5]}, {"value": "7"}]
    await charger.meter(*values, transactionId=502)
    assert backend.calls("MeterValues")[0]["meterValue"][0]["sampledValue"] == values
    backend.answers["VendorCall"] = "NotSupported"
    assert await charger.call("VendorCall") == "NotSupported"
    assert backend.links[0].socket.request.path == "/csms/cp1"


async def test_the_backend_sees_the_charger_go_and_its_commands_fail(bench):
    backend = await bench.behind()
    charger = await bench.scripted(Reset="SecurityError")
    assert await backend.call("Reset", type="Soft") == "SecurityError"
    await charger.socket.close()
    await backend.links[0].socket.wait_closed()
    assert bench.bridge_status().problems == ()


async def test_messages_wait_on_disk_and_arrive_in_order_with_the_backends_ids(bench):
    backend = await bench.behind()
    charger = await bench.scripted()
    first = await charger.start()
    await away(bench, backend)
    await charger.stop(first, meterStop=100)
    second = await charger.start(meterStart=100)
    assert await bench.command(16) == "accepted"
    await charger.meter({"value": "150"}, transactionId=second)
    await bench.restart()
    await backend.start()
    await until(lambda: backend.calls("MeterValues"))
    told = [(action, call.get("transactionId")) for action, call in backend.heard[2:]]
    assert told == [("StopTransaction", 501), ("StartTransaction", None), ("MeterValues", 502)]

    charger = await bench.scripted()
    # The bridge hangs up once nothing waits, so the backend must have the new connection first.
    await until(lambda: len(backend.calls("BootNotification")) == 2)
    assert await backend.call("RemoteStopTransaction", transactionId=502) == ACCEPTED
    assert charger.calls("RemoteStopTransaction") == [{"transactionId": second}]
    await charger.stop(second)
    await until(lambda: backend.calls("StopTransaction")[-1]["transactionId"] == 502)
    assert bench.bridge_status().problems == ()


async def test_a_charger_that_returns_while_the_bridge_hangs_up_gets_the_backends_answer(
    bench, monkeypatch
):
    backend = await bench.behind()
    await backend.stop()
    await (await bench.scripted()).start()
    await bench.restart()
    hanging_up, may_go_on, close = asyncio.Event(), asyncio.Event(), ClientConnection.close

    async def close_slowly(socket, *args):
        hanging_up.set()
        await may_go_on.wait()
        await close(socket, *args)

    monkeypatch.setattr(ClientConnection, "close", close_slowly)
    await backend.start()
    await until(hanging_up.is_set)
    charger = await bench.scripted(boots=False)
    asyncio.get_running_loop().call_later(0.1, may_go_on.set)
    assert (await charger.call("BootNotification"))["interval"] == 77


@pytest.mark.parametrize("is_away", [False, True])
async def test_a_message_whose_answer_the_charger_missed_is_passed_on_once(bench, is_away):
    backend, moment, numbers = await bench.behind(), stamp(), set()
    if is_away:
        await backend.stop()
    for is_stop in (False, False, True, True):
        charger = await bench.scripted()
        if is_stop:
            await charger.stop(*numbers, timestamp=moment)
        else:
            numbers.add(await charger.start(timestamp=moment))
        await bench.restart()
    if is_away:
        await backend.start()
    await until(lambda: len(backend.calls("BootNotification")) == 4)
    await until(lambda: not bench.bridge.figures()["backend_messages"]["waiting"])
    assert len(backend.calls("StartTransaction")) == len(backend.calls("StopTransaction")) == 1


@pytest.mark.parametrize(
    ("ocpp", "allowed"),
    [
        ({}, ["BUS1", "NEW", "LISTED"]),
        ({"offline_tags": "known"}, ["BUS1"]),
        ({"allowed_tags": ["listed", "STOLEN"]}, ["BUS1", "LISTED"]),
    ],
)
async def test_who_may_start_while_the_backend_is_away(bench, version, ocpp, allowed):
    async def accepts(tag):
        named = {"idTag": tag} if version == "1.6" else {"idToken": {"idToken": tag}}
        return "Accepted" in str(await charger.call("Authorize", **named))

    backend = await bench.behind(ocpp)
    charger = await bench.scripted(version)
    assert [await accepts("BUS1"), await accepts("STOLEN")] == [True, False]
    await away(bench, backend)
    assert [tag for tag in ("BUS1", "STOLEN", "NEW", "LISTED") if await accepts(tag)] == allowed
    await charger.begin("NEW")
    assert bench.events() == ["plug_in"] * ("NEW" in allowed)


async def test_a_backend_that_hangs_gets_one_call_and_holds_up_nothing(bench, version):
    backend = await bench.behind({"backend_timeout_s": 0.3})
    charger = await bench.scripted(version)
    await until(lambda: not bench.bridge_status().problems)
    backend.answers |= {"StartTransaction": None, "TransactionEvent": None}
    await charger.begin()
    bench.reload({"backend_url": backend.url, "backend_timeout_s": 300})
    assert "currentTime" in await charger.call("Heartbeat")
    await charger.status("Charging")
    assert await bench.command(16) == "accepted"
    assert len(backend.heard) == 2
    assert "does not answer" in bench.bridge_status().problems[0]


async def test_a_passing_error_is_tried_again_and_a_lasting_one_is_set_aside(bench):
    backend, answers = await bench.behind(), iter(["InternalError", {}, "FormationViolation"])
    backend.answers["MeterValues"] = lambda _: next(answers)
    charger = await bench.scripted()
    number = await charger.start()
    for value in "12":
        await charger.meter({"value": value}, transactionId=number)
    await charger.stop(number)
    await until(lambda: backend.calls("StopTransaction"))
    samples = [each["meterValue"][0] for each in backend.calls("MeterValues")]
    assert [each["sampledValue"][0]["value"] for each in samples] == ["1", "1", "2"]
    assert "refused transaction messages of cp1" in bench.bridge_status().problems[0]


async def test_a_message_that_can_be_neither_kept_nor_delivered_is_left_to_the_charger(bench):
    backend = await bench.behind()
    charger = await bench.scripted()
    await away(bench, backend)
    bench.bridge._store.run("PRAGMA query_only = ON")
    assert await charger.call("StopTransaction", transactionId=1) == "InternalError"
    assert "cannot write" in bench.bridge_status().problems[0]


async def test_a_charger_that_the_backend_rejects_is_not_called(bench):
    backend = await bench.behind()
    accepted = backend.answers["BootNotification"]
    backend.answers["BootNotification"] = accepted | REJECTED
    charger = await bench.scripted()
    await asyncio.sleep(0.1)
    assert charger.heard == []
    backend.answers["BootNotification"] = accepted
    await charger.call("BootNotification")
    await until(lambda: bench.status().guarded)


async def test_a_backends_profile_lowers_but_never_raises_or_clears(bench, version):
    backend = await bench.behind()
    station = await bench.charging(version)
    assert await bench.command(16) == "accepted"
    assert await backend.call("SetChargingProfile", **backend_profile(version, 32)) == ACCEPTED
    assert await backend.call("SetChargingProfile", **backend_profile(version, 10)) == ACCEPTED
    await until(lambda: allowed_a(station) == 10)
    assert [each.max_kw for each in bench.of(Event)[-1].power_limits] == [6.9]
    await bench.restart()
    await until(lambda: bench.status().online and len(backend.links) == 2)
    assert await bench.command(20) == "accepted"
    assert allowed_a(station) == 10
    assert await backend.call("ClearChargingProfile") == ACCEPTED
    await until(lambda: allowed_a(station) == 20)
    assert await backend.call("ClearChargingProfile") == {"status": "Unknown"}
    assert allowed_a(station, 2 * VALID_S) == 6
    assert max(each.periods[0][1].value for each, _ in station.received) == 20
    assert bench.of(Event)[-1].power_limits == ()


async def test_nonsense_in_a_backends_profile_does_not_stop_control(bench):
    backend = await bench.behind()
    station = await bench.charging()
    for value in (None, -1, 1e308, 10**400, "\ud800", [[]], {}):
        for call in (
            backend_profile("1.6", value if not isinstance(value, list) else "x"),
            backend_profile("1.6", 20, stackLevel=value, validTo=value, vendor=value),
            backend_profile("1.6", 20, schedule={"duration": value, "startSchedule": value}),
        ):
            assert await backend.call("SetChargingProfile", **call) in (ACCEPTED, REJECTED)
    assert await bench.command(16) == "accepted"
    assert allowed_a(station) == 16


async def test_a_backends_limit_holds_without_a_setpoint_and_changes_on_time(bench):
    backend = await bench.behind(fallback_a=10)
    station = await bench.charging()
    await backend.call("SetChargingProfile", **backend_profile("1.6", [(0, 32), (1, 0)]))
    await until(lambda: allowed_a(station) == 0)


async def test_a_tx_profile_needs_its_transaction_and_ends_with_it(bench, version):
    backend = await bench.behind()
    charger = await bench.scripted(version)
    named = {"transactionId": 501 if version == "1.6" else "tx"}
    lower = backend_profile(version, 8, "TxProfile", connector=1, **named)
    assert await backend.call("SetChargingProfile", **lower) == REJECTED
    await charger.begin()
    assert await backend.call("SetChargingProfile", **lower) == ACCEPTED
    assert await bench.command(16) == "accepted"
    assert charger.profiles()[-1].periods[0][1].value == 8
    await (charger.start() if version == "1.6" else charger.event("Started", "tx2", evse={"id": 1}))
    assert await bench.command(16) == "accepted"
    assert charger.profiles()[-1].periods[0][1].value == 16


@pytest.mark.parametrize(("limit_a", "sent_a"), [(8, 8), (32, 16)])
async def test_a_profile_in_a_remote_start_stays_in_the_bridge(bench, limit_a, sent_a):
    backend = await bench.behind()
    charger = await bench.scripted()
    body = backend_profile("1.6", limit_a, "TxProfile")["csChargingProfiles"]
    await backend.call("RemoteStartTransaction", idTag="BUS1", chargingProfile=body)
    assert charger.calls("RemoteStartTransaction") == [{"idTag": "BUS1"}]
    await charger.start()
    assert await bench.command(16) == "accepted"
    assert charger.profiles()[-1].periods[0][1].value == sent_a


async def test_the_backend_is_told_of_its_own_profiles_only(bench):
    backend, call = await bench.behind(), backend_profile("2.0.1", 10)
    await bench.scripted("2.0.1")
    ask = {"requestId": 4, "chargingProfile": {"stackLevel": 0}}
    assert await backend.call("GetChargingProfiles", **ask) == {"status": "NoProfiles"}
    await backend.call("SetChargingProfile", **call)
    assert await backend.call("GetChargingProfiles", **ask) == ACCEPTED
    [report] = await until(lambda: backend.calls("ReportChargingProfiles"))
    assert (report["requestId"], report["chargingProfile"]) == (4, [call["chargingProfile"]])


async def test_the_backend_cannot_take_the_charger_away(bench):
    def variable(component, name):
        return {"component": {"name": component}, "variable": {"name": name}}

    backend = await bench.behind()
    charger = await bench.scripted()
    assert await backend.call("ChangeConfiguration", key="AuthorizationKey", value="0") == REJECTED
    assert await backend.call("ChangeConfiguration", key="LightIntensity", value="0") == ACCEPTED
    assert [each["key"] for each in charger.calls("ChangeConfiguration")] == ["LightIntensity"]

    off, other = variable("SmartChargingCtrlr", "Enabled"), variable("AuthCtrlr", "Enabled")
    results = {"setVariableResult": [other | {"attributeStatus": "Accepted"}]}
    charger = await bench.scripted("2.0.1", SetVariables=results)
    answer = await backend.call("SetVariables", setVariableData=[off, other])
    assert charger.calls("SetVariables") == [{"setVariableData": [other]}]
    assert answer["setVariableResult"][1] == off | {"attributeStatus": "Rejected"}


async def test_the_charger_gets_one_call_at_a_time_from_both(bench):
    backend = await bench.behind()
    charger = await bench.scripted(Reset=None)
    await charger.start()
    reset = asyncio.create_task(backend.call("Reset", type="Soft"))
    await until(lambda: charger.calls("Reset"))
    setpoint = bench.send_setpoint(16)
    await asyncio.sleep(0.1)
    assert charger.heard[-1][0] == "Reset"
    await charger.socket.send(json.dumps([3, charger.last_id, ACCEPTED]))
    assert await reset == ACCEPTED
    await until(lambda: bench.results(setpoint))


@pytest.mark.parametrize("password", [None, "the backend's own"])
async def test_each_side_has_its_own_password_and_tls(bench, tmp_path, password):
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    passwords = {"password": "the charger's own", "backend_password": password}
    backend = await bench.behind(tls=context, **passwords)
    await bench.charging()
    assert "certificate verify failed" in bench.bridge_status().problems[0]
    bench.reload({"backend_url": backend.url, "backend_ca_file": tmp_path / "ca.pem"}, **passwords)
    await until(lambda: backend.calls("StartTransaction"))
    login = backend.links[0].socket.request.headers["Authorization"].split()[1]
    assert base64.b64decode(login).decode() == f"cp1:{password or passwords['password']}"


@pytest.mark.parametrize("url", ["https://a", "ws://", "ws://a:x", "wss://cp1:secret@a"])
def test_a_backends_address_is_checked(url):
    with pytest.raises(ValueError, match="backend_url") as caught:
        Settings.model_validate({"ocpp": {"backend_url": url}})
    assert "secret" not in str(caught.value)


NOON_S = 1_772_452_800
HOURS = st.integers(1, 30).map(lambda hours: 3600 * hours)


@st.composite
def profiles(draw):
    purpose = draw(st.sampled_from(["ChargePointMaxProfile", "TxDefaultProfile", "TxProfile"]))
    starts_s = sorted({0, *draw(st.lists(HOURS, max_size=2))})
    schedule = {"startSchedule": timestamp(NOON_S - 36_000 + draw(HOURS))}
    schedule |= draw(st.fixed_dictionaries({}, optional={"duration": HOURS}))
    kinds = ["Absolute", "Recurring"] + ["Relative"] * (purpose != "ChargePointMaxProfile")
    ends = {"validTo": HOURS.map(lambda after_s: timestamp(NOON_S + after_s))}
    return backend_profile(
        "1.6",
        [(start_s, draw(st.integers(0, 31))) for start_s in starts_s],
        purpose,
        number=draw(st.integers(1, 4)),
        connector=int(purpose == "TxProfile"),
        schedule=schedule,
        stackLevel=draw(st.integers(0, 2)),
        chargingProfileKind=draw(st.sampled_from(kinds)),
        recurrencyKind="Daily",
        **draw(st.fixed_dictionaries({}, optional=ends)),
    )


@given(st.lists(profiles(), min_size=1, max_size=5))
def test_a_backends_profiles_mean_what_they_would_in_a_virtual_charger(calls):
    settings, store, caps = Settings.model_validate({"chargers": [{"id": "c"}]}), Store("1.6"), []
    for call in calls:
        store.install(Profile.parse(call))
        cap = Cap.read(call["csChargingProfiles"], call["connectorId"], time.time())
        cap.transaction_id = "t"
        caps = [*(each for each in caps if not cap.replaces(each)), cap]
    rating = Rating(settings.chargers[0], Wiring(settings).outlet("c"))
    spans = list(Ceiling(caps, rating, 1, "t", NOON_S, 1).spans(NOON_S, NOON_S + 3 * 86400))
    for time_s in range(NOON_S, NOON_S + 3 * 86400, 3600):
        own = store.limit("transaction", 1, time_s, NOON_S)
        limits = [own or store.limit("default", 1, time_s, NOON_S)]
        limits.append(store.limit("max", 0, time_s, NOON_S))
        ours = [power_w / 690 for start_s, end_s, power_w in spans if start_s <= time_s < end_s]
        assert ours == pytest.approx(sorted(each.value for each in limits if each)[:1])
