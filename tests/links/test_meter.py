"""Meters on a topic, with payloads in their makers' shapes, and on a real pymodbus server."""

import json
import math
import socket

import pytest
from pydantic import ValidationError

from controller.links import LinkError, modbus
from controller.links.meter import TopicMeter
from controller.links.modbus import ModbusMeter
from controller.site.settings import MeterSettings
from tests.support.links import Meter, eastron, words


def decode(payload, **keys):
    payload = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
    return TopicMeter(MeterSettings(topic="gate", **keys)).decode(payload)


def figures(reading):
    return pytest.approx([reading.power_kw, *(reading.currents_a or ())])


SHELLY = {"id": 0, "a_current": 20.5, "b_current": 18.0, "c_current": 19.5, "n_current": None}
DSMR = {"electricity_currently_delivered": "0002.50", "electricity_currently_returned": "4.000"}
DSMR_CURRENTS = {f"phase_power_current_l{line}": line for line in (1, 2, 3)}


@pytest.mark.parametrize(
    ("keys", "payload", "expected"),
    [
        ({}, b" 12.5\r\n", [12.5]),
        ({"unit": "W"}, b'"+0800"', [0.8]),
        ({"unit": "MW", "positive": "export"}, b"0.25", [-250]),
        ({"power": "SML.Power_curr", "unit": "W"}, {"SML": {"Power_curr": -4200}}, [-4.2]),
        ({"power": "lines[].kw", "scale": 40}, {"lines": [{"kw": 1}, {"kw": "0.5"}]}, [60]),
        ({"power": "in", "export": "out"}, {"in": 0, "out": -7}, [-7]),
        ({"preset": "shelly"}, SHELLY | {"total_act_power": 13250.0}, [13.25, 20.5, 18, 19.5]),
        ({"preset": "tasmota"}, {"ENERGY": {"Power": 950, "Current": 4.1}}, [0.95]),
        (
            {"preset": "tasmota"},
            {"ENERGY": {"Power": [900, -200, 300], "Current": [4, 1, 1.5]}},
            [1, 4, 1, 1.5],
        ),
        ({"preset": "tasmota", "power": "SML.Watts"}, {"SML": {"Watts": 500}}, [0.5]),
        ({"preset": "dsmr"}, DSMR, [-1.5]),
        ({"preset": "dsmr"}, DSMR | DSMR_CURRENTS, [-1.5, 1, 2, 3]),
        # Turning the sign round must not make unsigned currents look like export.
        (
            {"power": "p", "currents": "i", "positive": "export"},
            {"p": -3, "i": [4, 5, 4]},
            [3, 4, 5, 4],
        ),
        (
            {"power": "p", "currents": "i", "positive": "export"},
            {"p": -1, "i": [-4, -5, 4]},
            [1, 4, 5, -4],
        ),
    ],
)
def test_a_payload_becomes_kilowatts_and_amperes(keys, payload, expected):
    assert expected == figures(decode(payload, **keys))


@pytest.mark.parametrize(
    ("keys", "payload", "reason"),
    [
        ({}, b"", "no number"),
        ({}, b"nan", "no number"),
        ({}, b"12 kWh", "no number"),
        ({}, b"\xff\xfe", "no number"),
        ({}, b"1e300", "no meter can"),
        ({}, {"p": 1}, "set meter.power"),
        ({}, b"1" * 100_000, "larger than 64 kB"),
        ({"power": "p"}, b"", "is empty"),
        ({"power": "p"}, b"Offline", "not JSON"),
        ({"power": "p"}, b"[" * 60_000, "not JSON"),
        ({"power": "p"}, {"power": 1}, r"p finds nothing in an object with the keys \['power'\]"),
        ({"power": "p"}, {"p": []}, "finds nothing"),
        ({"power": "p"}, {"p": True}, "no number"),
        ({"power": "p"}, {"p": math.nan}, "no number"),
        ({"power": "p"}, {"p": 10**400}, "no number"),
        ({"power": "p"}, {"p": [1, None, 2]}, "no number"),
        ({"power": "sum(p)"}, {"p": "text"}, "does not fit"),
        ({"power": "p", "currents": "i"}, {"p": 1, "i": [1, 2]}, "three currents"),
        ({"preset": "shelly"}, SHELLY | {"total_act_power": None}, "finds nothing"),
    ],
)
def test_nonsense_is_refused_with_the_reason(keys, payload, reason):
    with pytest.raises(LinkError, match=reason):
        decode(payload, **keys)


def test_trouble_lasts_until_the_next_good_message():
    meter = TopicMeter(MeterSettings(topic="gate", stale_s=1e-9))
    assert meter.concern.text == "The grid meter: nothing has come on the topic gate"
    with pytest.raises(LinkError):
        meter.decode(b"x")
    assert meter.concern.cause == "nonsense"
    meter.decode(b"1")
    assert meter.concern is None


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"topic": "tele/+/SENSOR"}, "one topic"),
        ({"topic": "a", "power": "em:0.power"}, "not a JMESPath"),
        ({"topic": "a", "modbus": "meter:502"}, "not both"),
        ({"topic": "a", "preset": "eastron"}, "eastron needs modbus"),
        ({"modbus": "meter:502"}, "a preset or power_register"),
        ({"modbus": "meter:502", "preset": "sunspec", "table": "input"}, "needs power_register"),
        ({"modbus": "meter:502", "preset": "eastron", "poll_s": 60}, "less than stale_s"),
        ({"unit": "W"}, "unit needs topic or modbus"),
    ],
)
def test_settings_that_cannot_work_are_refused(keys, reason):
    with pytest.raises(ValidationError, match=reason):
        MeterSettings(**keys)


def sunspec(base, model, length, points):
    """A device with the common model, an inverter and then a meter. `points` are by offset."""
    block = [0] * length
    for offset, registers in points.items():
        block[offset : offset + len(registers)] = registers
    before = [*words("4s", b"SunS"), 1, 66, *[0] * 66, 103, 50, *[7] * 50]
    return {base: [*before, model, length, *block, 0xFFFF, 0]}


@pytest.fixture
def read(cleanup):
    def run(keys, **device):
        server = cleanup.enter_context(Meter(**device))
        meter = ModbusMeter(MeterSettings(modbus=server.address, **keys))
        cleanup.callback(meter.close)
        return meter.read()

    return run


SUNSPEC = {"preset": "sunspec"}
AMPERES = words("4h", 251, 262, 273, -1)


@pytest.mark.parametrize(
    ("keys", "device", "expected"),
    [
        ({"preset": "eastron"}, {"inputs": eastron(41500, (60, 61, 62))}, [41.5, 60, 61, 62]),
        (
            SUNSPEC | {"device_id": 240, "positive": "export"},
            {
                "holding": sunspec(40000, 203, 105, {1: AMPERES, 16: words("h", -1810), 20: [1]}),
                "device_id": 240,
            },
            [18.1, 25.1, 26.2, 27.3],
        ),
        (SUNSPEC, {"holding": sunspec(0, 201, 105, {1: AMPERES, 16: [900]})}, [0.9]),
        (
            SUNSPEC,
            {"holding": sunspec(50000, 213, 124, {2: words("3f", 5, 6, 7), 26: words("f", -4e3)})},
            [-4, 5, 6, 7],
        ),
        (
            {"power_register": 0, "register_type": "int32", "word_order": "little"}
            | {"unit": "W", "scale": 0.1, "current_registers": [2, 4, 6], "current_scale": 0.01},
            {"holding": {0: [*words("i", -123450)[::-1], 100, 0, 200, 0, 300, 0]}},
            [-12.345, 1, 2, 3],
        ),
    ],
)
def test_registers_become_kilowatts_and_amperes(read, keys, device, expected):
    assert expected == figures(read(keys, **device))


@pytest.mark.parametrize(
    ("keys", "device", "reason"),
    [
        ({"preset": "eastron"}, {}, "input register 52 of device 1: it has no such address"),
        ({"preset": "eastron"}, {"inputs": eastron(math.nan)}, "holds no value"),
        ({"preset": "eastron"}, {"inputs": eastron(math.inf)}, "no meter can"),
        ({"preset": "eastron", "device_id": 2}, {"inputs": eastron(1)}, "of device 2"),
        ({"power_register": 3, "register_type": "uint16"}, {"holding": {3: [65535]}}, "no value"),
        (SUNSPEC, {}, "no SunSpec registers"),
        (SUNSPEC, {"holding": sunspec(40000, 160, 48, {})}, "none of its SunSpec models"),
        (SUNSPEC, {"holding": sunspec(0, 203, 105, {16: [0x8000]})}, "holds no value"),
        (SUNSPEC, {"holding": sunspec(0, 203, 105, {16: [1], 20: [0x8000]})}, "holds no value"),
    ],
)
def test_registers_that_say_nothing_are_no_reading(read, keys, device, reason):
    with pytest.raises(LinkError, match=reason):
        read(keys, **device)


def test_a_meter_that_restarts_is_read_again():
    with Meter(inputs=eastron(1000)) as server:
        meter = ModbusMeter(MeterSettings(modbus=server.address, preset="eastron"))
        assert meter.read().power_kw == 1
        server.stop()
        for reason in ("gave no answer", "cannot connect"):
            with pytest.raises(LinkError, match=reason):
                meter.read()
        server.start(inputs=eastron(2000))
        assert meter.read().power_kw == 2
        meter.close()


def test_a_meter_that_never_answers_is_given_up(monkeypatch):
    monkeypatch.setattr(modbus, "TIMEOUT_S", 0.1)
    with socket.create_server(("127.0.0.1", 0)) as mute:
        address = f"127.0.0.1:{mute.getsockname()[1]}"
        with pytest.raises(LinkError, match="gave no answer"):
            ModbusMeter(MeterSettings(modbus=address, preset="sunspec")).read()
