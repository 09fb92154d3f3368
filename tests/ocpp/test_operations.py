"""An operator's commands, commissioning, and new settings under running chargers."""

import asyncio
import json

import pytest

from controller.errors import InputError
from controller.ocpp.monitor import Monitor, Snapshot
from controller.site.messages import ClearStatus
from tests.support.ocpp import allowed_a, until

pytestmark = pytest.mark.anyio

TOKEN = {"idToken": "BUS2", "type": "Central"}
VARIABLE = {"component": {"name": "A"}, "variable": {"name": "B", "instance": "c"}}
CALLS = {
    "1.6": [
        ("reset", {}, "Reset", {"type": "Soft"}),
        ("unlock", {}, "UnlockConnector", {"connectorId": 1}),
        ("start", {"id_tag": "BUS2"}, "RemoteStartTransaction", {"idTag": "BUS2"}),
        ("disable", {}, "ChangeAvailability", {"connectorId": 0, "type": "Inoperative"}),
        ("set_config", {"key": "K", "value": ""}, "ChangeConfiguration", {"value": ""}),
        ("stop", {}, "RemoteStopTransaction", {}),
    ],
    "2.0.1": [
        ("reset", {"hard": True}, "Reset", {"type": "Immediate"}),
        ("unlock", {}, "UnlockConnector", {"evseId": 1, "connectorId": 1}),
        ("start", {"id_tag": "BUS2"}, "RequestStartTransaction", {"idToken": TOKEN}),
        ("enable", {"connector": 1}, "ChangeAvailability", {"evse": {"id": 1}}),
        (
            "set_config",
            {"key": "A.B[c]", "value": "1"},
            "SetVariables",
            {"setVariableData": [VARIABLE | {"attributeValue": "1"}]},
        ),
        ("stop", {}, "RequestStopTransaction", {}),
    ],
}


async def test_each_operation_is_one_call(bench, version):
    charger = await bench.scripted(version)
    number = await charger.begin()
    for operation, arguments, action, fields in CALLS[version]:
        assert (await bench.operate(operation, **arguments)).status == "accepted"
        [call] = charger.calls(action)
        assert call == call | fields
    assert call == {"transactionId": number}


@pytest.mark.parametrize(
    ("operation", "arguments", "status", "detail"),
    [
        ("reset", {"charger_id": "cp2"}, "not_sent", "not connected"),
        ("reset", {"charger_id": "cp3"}, "not_sent", "no such charger"),
        ("unlock", {}, "not_sent", "its connectors: 1, 2"),
        ("stop", {"connector": 1}, "not_sent", "no transaction"),
        ("start", {"connector": 1, "id_tag": "x" * 21}, "not_sent", "cannot carry"),
        ("commission", {"connector": 1}, "not_sent", "needs a vehicle"),
        ("unlock", {"connector": 2}, "rejected", "UnlockFailed"),
        ("enable", {}, "rejected", "NotSupported"),
        ("reset", {}, "timeout", "may have"),
    ],
)
async def test_a_command_that_fails_says_why(bench, operation, arguments, status, detail):
    await bench.start({"call_timeout_s": 0.5}, connectors=2)
    failed = {"status": "UnlockFailed"}
    await bench.scripted(UnlockConnector=failed, ChangeAvailability="NotSupported", Reset=None)
    answer = await bench.operate(operation, **arguments)
    assert answer.status == status
    assert detail in answer.detail


async def test_a_command_is_never_carried_out_late_or_twice(bench):
    charger = await bench.scripted(UnlockConnector=None)
    done = bench.send_command("reset")
    await bench.answer(done)
    bench.send_command("unlock")
    await until(lambda: charger.calls("UnlockConnector"))
    late = bench.send_command("reset", valid_s=0.05)
    await asyncio.sleep(0.1)
    await charger.socket.send(json.dumps([3, charger.last_id, {}]))
    assert (await bench.answer(late)).status == "not_sent"
    assert len(charger.calls("Reset")) == 1

    await bench.restart()
    charger = await bench.scripted()
    bench.bridge.hear(done)
    await bench.operate("enable")
    assert charger.calls("Reset") == []


async def test_the_configuration_of_2_0_1_comes_as_a_report_that_the_backend_never_sees(bench):
    backend = await bench.behind()
    charger = await bench.scripted("2.0.1")
    command = bench.send_command("get_config")
    [asked] = await until(lambda: charger.calls("GetBaseReport"))
    for name, has_more in (("Identity", True), ("BasicAuthPassword", False)):
        data = {"component": {"name": "SecurityCtrlr"}, "variable": {"name": name}}
        data["variableAttribute"] = [{"value": "cp1"}]
        await charger.call(
            "NotifyReport", requestId=asked["requestId"], tbc=has_more, reportData=[data]
        )
    values = {"SecurityCtrlr.Identity": "cp1", "SecurityCtrlr.BasicAuthPassword": "***"}
    assert (await bench.answer(command)).data == {"values": values}
    assert backend.calls("NotifyReport") == []


async def test_no_secret_shows_in_the_trace_or_the_configuration(bench):
    backend = await bench.behind()
    keys = {"AuthorizationKey": "s3cret", "WifiPsk": "s3cret", "Url": "ws://u:s3cret@a", "B": "60"}
    listed = [{"key": key, "value": value} for key, value in keys.items()]
    charger = await bench.scripted(GetConfiguration={"configurationKey": listed})
    await charger.start(idTag="s3cret")
    await charger.call("Authorize", idToken={"idToken": "s3cret", "type": "ISO14443"})
    await charger.call("DataTransfer", vendorId="v", data="s3cret")
    await charger.socket.send('[2,"1","Authorize",{"idTag":"s3cret"')
    await backend.call("GetDiagnostics", location="ftp://u:s3cret@a/?token=s3cret")
    await bench.operate("set_config", key="AuthorizationKey", value="s3cret")
    config, trace = await bench.operate("get_config"), await bench.operate("trace")
    assert config.data["values"]["B"] == "60"
    assert "s3cret" not in config.model_dump_json() + trace.model_dump_json()
    assert "ISO14443" in trace.model_dump_json()
    assert len({each["direction"] for each in trace.data["frames"]}) == 4


@pytest.mark.parametrize(
    ("version", "fallback_a", "quirks", "failed", "settings"),
    [
        ("2.0.1", 0, (), [], {}),
        ("1.6", 6, ("watts_only", "relative_only"), [], {"unit": "W", "kind": "Relative"}),
        ("1.6", 6, ("no_default_after_setpoint",), ["failsafe"], {"fallback_period": True}),
        ("1.6", 6, ("ignores_limits",), ["failsafe", "limit"], {"clear_profiles": True}),
    ],
)
async def test_commissioning_names_the_quirks(
    bench, monkeypatch, version, fallback_a, quirks, failed, settings
):
    patience_s = 1 if "limit" in failed else 30
    for name, seconds in (("_POLL_S", 0.02), ("_EXPIRES_S", 1.2), ("_PATIENCE_S", patience_s)):
        monkeypatch.setattr(f"controller.ocpp.commissioning.{name}", seconds)
    await bench.start(response_s=0, fallback_a=fallback_a)
    station = await bench.charging(version, *quirks)
    assert await bench.command(16) == "accepted"
    found = (await bench.operate("commission")).data
    assert [step["name"] for step in found["steps"] if not step["passed"]] == failed
    assert found["settings"] == {f"quirks.{key}": value for key, value in settings.items()}
    if "limit" not in failed:
        await until(lambda: allowed_a(station, 600) == 16)
    amperes = {"A": 1, "W": 690}
    assert max(x.periods[0][1].value / amperes[x.unit] for x, _ in station.received) == 16


async def test_new_settings_drop_no_charger_and_pause_no_vehicle(bench, version):
    station = await bench.charging(version)
    assert await bench.command(16) == "accepted"
    draws_kw = []
    station.on_draw = lambda plug: draws_kw.append(plug.draw.power_kw)
    bench.reload(others=["cp3"], fallback_a=8, password="a new and long password")
    added = await bench.charging(version, index=1)
    await until(lambda: allowed_a(station, 86400) == 8 and bench.status().guarded)
    assert (station.dialer.connections, allowed_a(station), allowed_a(added)) == (1, 16, 6)
    assert min(draws_kw, default=11) >= 11

    bench.reload(others=[], fallback_a=8)
    assert bench.events("cp3.1") == ["plug_in", "plug_out"]
    assert bench.of(ClearStatus, "cp3.1")
    await until(lambda: not added.dialer.is_connected)


async def test_bad_settings_change_nothing(bench, tmp_path):
    await bench.start()
    with pytest.raises(InputError, match="cert_file"):
        bench.bridge.reload(bench.site({"cert_file": tmp_path / "absent"}, others=["cp3"]))
    await bench.charging(index=1)


async def test_a_backend_can_be_added_under_a_connected_charger(bench):
    backend = await bench.behind()
    bench.reload()
    charger = await bench.scripted()
    bench.reload({"backend_url": backend.url})
    assert await charger.start() == 501


def test_a_stuck_loop_is_unhealthy():
    monitor = Monitor()
    monitor.snapshot = Snapshot(unready=())
    assert monitor.page("/healthz") == monitor.page("/readyz") == (200, b"ok")
    monitor.snapshot = Snapshot(unready=(), taken_s=monitor.snapshot.taken_s - 60)
    assert [monitor.page(path)[0] for path in ("/healthz", "/readyz")] == [503, 503]
