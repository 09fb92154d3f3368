"""Faults from the field that concern the connection, and who is let in."""

import asyncio
import base64
import json
import ssl
import time
from contextlib import closing, suppress

import pytest
import trustme
from structlog.testing import capture_logs
from websockets.exceptions import ConnectionClosed, InvalidStatus, WebSocketException

from controller.errors import InputError
from controller.ocpp.admission import Admission
from controller.site.messages import EvseStatus, Reading
from controller.site.settings import Settings
from tests.support.ocpp import allowed_a, stamp, until

pytestmark = pytest.mark.anyio

KEY = "00ff80c3a9e2b7d1f0a1b2c3d4e5f60718293a4b"


def basic(login):
    return {"Authorization": f"Basic {base64.b64encode(login).decode()}"}


async def refusal(dialing):
    with pytest.raises(InvalidStatus) as caught:
        await dialing
    return caught.value.response.status_code


@pytest.mark.parametrize("offered", [None, ["ocpp1.5"], ["ocpp2.1"]])
async def test_no_subprotocol_or_the_wrong_one(bench, offered):
    with capture_logs() as logs:
        assert await refusal(bench.dial(subprotocols=offered)) == 400
    assert "quirks.protocol" in logs[-1]["reason"]


async def test_a_version_can_be_assumed_and_pinned(bench):
    await bench.start(quirks={"protocol": "1.6"})
    assert (await bench.dial(subprotocols=["ocpp2.0.1", "ocpp1.6"])).subprotocol == "ocpp1.6"
    assert await refusal(bench.dial(subprotocols=["ocpp2.0.1"])) == 400
    await bench.charging("1.6", "no_subprotocol")
    assert await bench.command(16) == "accepted"


async def test_the_version_may_differ_between_connections(bench):
    await (await bench.scripted("1.6")).start()
    charger = await bench.scripted("2.0.1")
    await charger.event("Started", evse={"id": 1})
    assert await bench.command(16) == "accepted"
    assert charger.calls("SetChargingProfile")[-1]["chargingProfile"]["transactionId"] == "tx"


async def test_schema_violations(bench, version):
    with capture_logs() as logs:
        await bench.charging(version, "bad_schema", meter_s=0.02)
        await until(lambda: bench.of(Reading) and bench.reading().power_kw == 4.14)
    assert "BootNotification" in [each["action"] for each in logs if "count" in each]


async def test_extra_fields_and_wrong_types_lose_nothing(bench):
    charger = await bench.scripted(SetChargingProfile={"status": "accepted", "vendor": 1})
    await charger.start(connectorId="1", meterStart="100", idTag=12345, vendor={})
    await charger.meter({"value": 1100, "vendor": 1})
    await charger.status("Faulted", connectorId=0, errorCode="Error")
    assert (bench.reading().energy_kwh, bench.status().fault) == (1, "Error")
    assert await bench.command(16) == "accepted"


ODD_VALUES = [None, True, -1, 1, 1e308, 10**400, "", "\ud800", "9" * 999, [], [[]], {}, {"id": []}]
FIELDS = """connectorId idTag meterStart meterStop timestamp transactionId meterValue status evse
evseId errorCode idToken eventType transactionInfo chargingNeeds connectorStatus"""
ACTIONS = {
    "1.6": "Authorize StartTransaction MeterValues StatusNotification StopTransaction",
    "2.0.1": "Authorize TransactionEvent MeterValues StatusNotification NotifyEVChargingNeeds",
}


async def test_a_call_is_answered_whatever_its_fields_hold(bench, version):
    charger = await bench.scripted(version)
    for action in ACTIONS[version].split():
        for value in ODD_VALUES:
            answer = await charger.call(action, **dict.fromkeys(FIELDS.split(), value))
            assert isinstance(answer, dict), (action, value)


async def test_broken_frames_and_unknown_actions_leave_the_connection_up(bench):
    charger = await bench.scripted()
    for frame in ("", "{", "{}", "[]", "[9]", '[2,"x"]', '[3,"x",{}]', "[" * 9999, b"\xff"):
        await charger.socket.send(frame)
    assert await charger.call("MakeCoffee") == "NotImplemented"
    assert "currentTime" in await charger.call("Heartbeat")


async def test_reconnect_without_boot_or_status(bench):
    charger = await bench.scripted(boots=False)
    await charger.meter({"value": "9000"}, transactionId=7)
    assert await bench.command(16) == "accepted"
    fallback, setpoint = (
        each["csChargingProfiles"] for each in charger.calls("SetChargingProfile")
    )
    assert (fallback["chargingProfilePurpose"], setpoint["transactionId"]) == (
        "TxDefaultProfile",
        7,
    )
    await until(lambda: charger.calls("TriggerMessage"))
    wanted = {"requestedMessage": "StatusNotification", "connectorId": 1}
    assert charger.calls("TriggerMessage") == [wanted]


async def test_a_charger_that_says_nothing_is_set_up_all_the_same(bench, short_boot_wait):
    await bench.scripted(boots=False)
    await until(lambda: bench.status().guarded)


@pytest.mark.parametrize("interval_s", [None, 10])
async def test_configuration_is_changed_only_on_request(bench, interval_s):
    await bench.start({"meter_interval_s": interval_s})
    charger = await bench.scripted()
    await until(lambda: charger.calls("TriggerMessage"))
    asked = [{"key": "MeterValueSampleInterval", "value": "10"}] if interval_s else []
    assert charger.calls("ChangeConfiguration") == asked


async def test_silence_and_not_a_missing_pong_ends_a_connection(bench):
    await bench.start({"heartbeat_s": 1})
    await bench.charging("1.6", "no_pong")
    dead = await bench.charging("1.6", index=1)
    dead.disconnect(silently=True)
    await until(lambda: not bench.status("cp2.1").online)
    assert all(each.online for each in bench.of(EvseStatus))
    assert await bench.command(16) == "accepted"
    assert await bench.command(16, "cp2.1") == "timeout"


async def test_duplicate_sockets(bench, version, short_boot_wait):
    station = await bench.charging(version, "silent_reconnect")
    station.disconnect(silently=True)
    station.reconnect()
    await until(lambda: len(station.received) >= 2)
    assert await bench.command(16) == "accepted"
    assert allowed_a(station) == 16
    assert all(each.online for each in bench.of(EvseStatus))


@pytest.mark.parametrize("quirks", [(), ("binary_password",)])
async def test_binary_password(bench, quirks):
    await bench.start(password=KEY)
    await bench.charging("1.6", *quirks)
    assert await bench.command(16) == "accepted"


@pytest.mark.parametrize(
    "headers",
    [
        {},
        basic(b"cp1:wrong"),
        basic(b"cp1:"),
        basic(b"cp1:\xff\xfe"),
        basic(b"cp2:" + KEY.encode()),
        {"Authorization": "Basic ?"},
        {"Authorization": basic(b"cp1:" + KEY.encode())["Authorization"].replace("Basic", "Token")},
    ],
)
async def test_a_wrong_password_is_refused_and_does_not_oust_the_charger(bench, headers):
    await bench.start(password=KEY)
    station = await bench.charging()
    with capture_logs() as logs:
        assert await refusal(bench.dial(additional_headers=headers)) == 401
    assert KEY not in str(logs)
    assert await bench.command(16) == "accepted"
    assert len(station.received) == 2


@pytest.mark.parametrize("name", ["cp3", "", "CP1", "cp1/1", "cp1%2F%23"])
async def test_an_unknown_charger_is_refused(bench, name):
    assert await refusal(bench.dial(name)) == 404


def test_listening_beyond_loopback_needs_passwords_or_consent():
    def admission(charger, **ocpp):
        listen = {"listen": "0.0.0.0:9000"}
        return Admission(Settings.model_validate({"ocpp": listen | ocpp, "chargers": [charger]}))

    with pytest.raises(InputError, match=r"'cp1' has no password.*allow_no_password"):
        admission({"id": "cp1"})
    assert admission({"id": "cp1", "password": KEY})
    assert admission({"id": "cp1"}, allow_no_password=True)


@pytest.fixture
def certificate(tmp_path):
    """Its settings, and a client's context that trusts it."""
    authority, path = trustme.CA(), tmp_path / "bridge.pem"
    issued = authority.issue_cert("127.0.0.1", key_type=trustme.KeyType.RSA)
    issued.private_key_and_cert_chain_pem.write_to_path(path)
    context = ssl.create_default_context()
    authority.configure_trust(context)
    return {"cert_file": path}, context


async def test_security_profile_2(bench, version, certificate):
    ocpp, context = certificate
    await bench.start(ocpp, password=KEY)
    assert await refusal(bench.dial(scheme="wss", ssl=context)) == 401
    with pytest.raises((WebSocketException, OSError)):
        await bench.dial(additional_headers=basic(b"cp1:" + KEY.encode()))
    await bench.charging(version)
    assert await bench.command(16) == "accepted"


@pytest.mark.parametrize("suite", ["AES128-GCM-SHA256", "AES256-GCM-SHA384"])
async def test_plain_rsa_suites_are_offered_on_request(bench, certificate, suite):
    ocpp, context = certificate
    context.maximum_version = ssl.TLSVersion.TLSv1_2
    context.set_ciphers(suite)
    await bench.start(ocpp | {"rsa_ciphers": True})
    socket = await bench.dial(scheme="wss", ssl=context)
    assert socket.transport.get_extra_info("cipher")[0] == suite


async def handshake(bench, head):
    reader, writer = await asyncio.open_connection("127.0.0.1", bench.port)
    writer.write(head)
    with closing(writer), suppress(ConnectionError):
        return await reader.read(12)


UPGRADE = (
    b"GET /ocpp/cp1 HTTP/1.1\r\nHost: a\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
    b"Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\nSec-WebSocket-Version: 13\r\n"
    b"Sec-WebSocket-Protocol: ocpp1.6\r\n"
)


async def test_a_handshake_may_announce_an_empty_body(bench):
    await bench.start()
    assert await handshake(bench, UPGRADE + b"Content-Length: 0\r\n\r\n") == b"HTTP/1.1 101"


@pytest.mark.parametrize(
    ("head", "reason"),
    [
        (UPGRADE + b"Content-Length: 2\r\n\r\n{}", "request body"),
        (UPGRADE.replace(b": 13", b": 8") + b"\r\n", "Sec-WebSocket-Version"),
        (UPGRADE.replace(b"1.1", b"1.0") + b"\r\n", "unsupported protocol"),
        (b"\x16\x03\x01", "it speaks TLS"),
    ],
)
async def test_a_faulty_handshake_is_logged_with_its_reason(bench, head, reason):
    await bench.start()
    with capture_logs() as logs:
        await handshake(bench, head)
        await until(lambda: logs)
    assert reason in logs[0]["reason"]


@pytest.mark.parametrize("advice", ["trust our certificate", "ocpp.rsa_ciphers", "wss://"])
async def test_a_failure_of_tls_is_logged_with_advice(bench, certificate, advice):
    ocpp, context = certificate
    await bench.start(ocpp)
    context.maximum_version = ssl.TLSVersion.TLSv1_2
    context.set_ciphers("AES128-GCM-SHA256")
    options = {
        "trust our certificate": {"scheme": "wss", "ssl": ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)},
        "ocpp.rsa_ciphers": {"scheme": "wss", "ssl": context},
    }
    with capture_logs() as logs:
        with pytest.raises((WebSocketException, OSError)):
            await bench.dial(**options.get(advice, {}))
        await until(lambda: logs)
    assert advice in logs[0]["reason"]


async def test_compression_is_agreed_in_2_0_1_only(bench, version):
    socket = await bench.dial(subprotocols=[f"ocpp{version}"], compression="deflate")
    assert bool(socket.protocol.extensions) == (version == "2.0.1")


@pytest.mark.parametrize(
    ("version", "frame", "number", "code"),
    [
        ("2.0.1", '[2,"a","Heartbeat"]', "a", "RpcFrameworkError"),
        ("2.0.1", '[2,"a","Heartbeat",', "-1", "RpcFrameworkError"),
        ("2.0.1", '[2,"a","Heartbeat",[]]', "a", "FormatViolation"),
        ("2.0.1", '[7,"a","Heartbeat",{}]', "a", "MessageTypeNotSupported"),
        ("2.0.1", '[2,"a","GetCertificateStatus",{}]', "a", "NotSupported"),
        ("1.6", '[2,"a","Heartbeat"]', "a", "FormationViolation"),
    ],
)
async def test_a_malformed_call_gets_an_error(bench, version, frame, number, code):
    socket = await bench.dial(subprotocols=[f"ocpp{version}"])
    await socket.send(frame)
    assert json.loads(await socket.recv())[:3] == [4, number, code]


async def test_unknown_chargers_are_listed_up_to_a_bound(bench):
    for name in [*(f"new{number}" for number in range(25)), "new24", "x/cp9"]:
        await refusal(bench.dial(name))
    listed = bench.bridge_status().unknown_chargers
    assert [each.id for each in listed] == [*(f"new{number}" for number in range(6, 25)), "cp9"]
    assert listed[0].address == "127.0.0.1"
    bench.reload(others=["cp9"])
    assert bench.bridge_status().unknown_chargers[-1].id == "new24"


async def test_a_refused_meter_interval_is_logged(bench, version):
    await bench.start({"meter_interval_s": 10})
    refused = {"setVariableResult": [{"attributeStatus": "Rejected"}]}
    with capture_logs() as logs:
        await bench.scripted(
            version, ChangeConfiguration={"status": "Rejected"}, SetVariables=refused
        )
        [told] = await until(lambda: [x for x in logs if "meter_interval_s" in x["event"]])
    assert (told["log_level"], told["answer"]) == ("warning", "Rejected")


async def test_a_missing_certificate_and_a_port_in_use_name_their_keys(bench, tmp_path):
    with pytest.raises(InputError, match=r"ocpp\.cert_file: cannot use"):
        await bench.start({"cert_file": tmp_path / "absent.pem"})
    async with await asyncio.start_server(print, "127.0.0.1", 0) as other:
        with pytest.raises(InputError, match=r"ocpp\.listen: cannot listen"):
            await bench.start({"listen": f"127.0.0.1:{other.sockets[0].getsockname()[1]}"})


async def test_a_frame_over_the_size_limit_closes_the_connection(bench):
    await bench.start({"max_frame_bytes": 4096})
    socket = await bench.dial()
    await socket.send(json.dumps([2, "1", "DataTransfer", {"vendorId": "v", "data": "x" * 4096}]))
    with pytest.raises(ConnectionClosed, match="1009"):
        await socket.recv()


async def test_frames_over_the_rate_limit_wait_and_hold_up_no_other_charger(bench):
    await bench.start({"max_frames_per_s": 2})
    await bench.charging(index=1)
    charger, began_s = await bench.scripted(), time.monotonic()
    await charger.start(timestamp=stamp())
    for number in range(200):
        sample = {"timestamp": stamp(), "sampledValue": [{"value": str(number)}]}
        reading = {"connectorId": 1, "meterValue": [sample]}
        await charger.socket.send(json.dumps([2, f"m{number}", "MeterValues", reading]))
    await until(lambda: len(bench.of(Reading)) >= 15)
    assert await bench.command(16, "cp2.1") == "accepted"
    assert len(bench.of(Reading)) <= 21 + 2 * (time.monotonic() - began_s)
