"""Faults from the field that concern meters and clocks."""

import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.ocpp.metering import Sample, Tally, read_sample
from controller.ocpp.skew import Skew
from controller.site.messages import Event, Reading
from tests.support.ocpp import VALID_S, allowed_a, stamp, until

pytestmark = pytest.mark.anyio

POWER = {"measurand": "Power.Active.Import"}


def amperes(value, phase):
    return {"measurand": "Current.Import", "unit": "A", "phase": phase, "value": value}


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([{"value": "412"}], Sample(register_wh=412)),
        ([{"value": "1,5", "unit": "kWh"}], Sample(register_wh=1500)),
        ([{"value": 2, "unitOfMeasure": {"unit": "Wh", "multiplier": 3}}], Sample(None, 2000)),
        ([{"value": "1", "phase": f"L{n}"} for n in (1, 2, 3)], Sample(register_wh=3)),
        ([POWER | {"value": "9.4", "unit": "kW"}], Sample(power_w=9400)),
        ([POWER | {"value": "9400", "unit": "kW"}], Sample(power_w=9400)),
        ([POWER | {"value": "5", "phase": "L1"}, POWER | {"value": "15"}], Sample(power_w=15)),
        ([amperes("10", "L1"), amperes("10", "N")], Sample(power_w=6900)),
        ([amperes(10, "L1"), amperes(0, "L2"), amperes(0, "L3")], Sample(power_w=2300, phases=1)),
        ([{"value": "7", "format": "SignedData"}, {"value": "NaN"}, {"value": ""}, 3], Sample()),
        ([{"value": "50", "measurand": "SoC"}, {"value": "5", "unit": "varh"}], Sample()),
    ],
)
def test_units(values, expected):
    assert read_sample({"sampledValue": values}, None, 3, 230) == expected


def tally(start_wh, *registers_wh, power_w=None):
    """The energy after each reading, a minute apart."""
    tally, energies_kwh = Tally(), []
    tally.add(Sample(1, begin_wh=start_wh), 1, 22_000)
    for minute, register_wh in enumerate(registers_wh, 1):
        tally.add(Sample(60 * minute + 1, register_wh, power_w=power_w), 60 * minute + 1, 22_000)
        energies_kwh.append(round(tally.energy_kwh, 3))
    return energies_kwh


@pytest.mark.parametrize(
    ("registers_wh", "expected_kwh"),
    [
        pytest.param((412_000, 412.1, 412.2), [0.1, 0.2], id="kWh labelled Wh"),
        pytest.param((412_000, 412.1e6, 412.2e6), [0.1, 0.2], id="Wh labelled kWh"),
        pytest.param((412_000, 100, 200), [0.1, 0.2], id="the session's energy"),
        pytest.param((0, 9e6, 9.0001e6, 9.0002e6), [0, 0.1, 0.2], id="a start of 0"),
        pytest.param((5000, 5100, 0, 5300), [0.1, 0.1, 0.3], id="a dropout"),
        pytest.param((5000, 5100, 4e9, 5300), [0.1, 0.1, 0.3], id="a spike"),
        pytest.param((5000, 5100, 10, 110), [0.1, 0.1, 0.2], id="a reset"),
    ],
)
def test_registers(registers_wh, expected_kwh):
    assert tally(*registers_wh) == expected_kwh


def test_energy_is_checked_against_power():
    assert tally(0, 0.1, 0.2, power_w=6000) == [0.1, 0.2]
    assert tally(None, None, None, power_w=6000) == [0.1, 0.2]


@given(st.lists(st.none() | st.floats(0, 1e14), min_size=2))
def test_delivered_energy_never_goes_down(registers_wh):
    energies_kwh = tally(*registers_wh, power_w=5000)
    assert energies_kwh == sorted(energies_kwh)


@pytest.mark.parametrize("quirk", ["kwh_as_wh", "power_in_kw", "session_register", "noisy_samples"])
async def test_a_faulty_meter_is_read_rightly(bench, version, quirk):
    station = await bench.charging(version, quirk, meter_s=0.01)
    station.plugs[1].register_kwh += 2
    await until(lambda: bench.of(Reading) and bench.reading().energy_kwh >= 2)
    assert bench.reading().energy_kwh == pytest.approx(2, abs=0.05)
    assert bench.reading().power_kw == 4.14


async def test_two_registers_in_one_sample_or_empty_values(bench):
    charger = await bench.scripted()
    number = await charger.start(meterStart=2000)
    await charger.meter(
        {"value": "9000", "context": "Sample.Periodic"},
        {"value": "2000", "context": "Transaction.Begin"},
        {"value": "", "measurand": "Voltage"},
        transactionId=number,
    )
    assert bench.reading().energy_kwh == 7
    await charger.stop(number, meterStop=9500)
    assert (bench.reading().energy_kwh, bench.reading().power_kw) == (7.5, 0)


@pytest.mark.parametrize(
    "spell",
    [
        pytest.param(lambda: stamp(hours=1)[:19], id="no zone"),
        pytest.param(lambda: stamp(hours=2)[:19] + "Z", id="east marked Z"),
        pytest.param(lambda: stamp(hours=-8)[:19] + "Z", id="west marked Z"),
        pytest.param(lambda: "1970-01-01T00:00:07Z", id="never set"),
        pytest.param(lambda: "0", id="nonsense"),
    ],
)
async def test_no_zone_or_local_time_marked_z(bench, spell):
    charger = await bench.scripted()
    before_s = time.time()
    await charger.start(timestamp=spell())
    await charger.status("Charging", timestamp=spell())
    [event] = bench.of(Event)
    assert before_s <= event.time.timestamp() <= time.time()


@pytest.mark.parametrize(
    ("quirk", "quirks"), [("local_stamps", {}), ("local_clock", {"timezone": "Etc/GMT-1"})]
)
async def test_profiles_are_timed_for_a_charger_on_local_time(bench, version, quirk, quirks):
    await bench.start(quirks=quirks)
    station = await bench.charging(version, quirk)
    assert await bench.command(16) == "accepted"
    assert [allowed_a(station, after_s) for after_s in (0, VALID_S - 30, VALID_S)] == [16, 16, 6]


def test_a_clock_is_off_once_two_stamps_agree_and_not_because_one_was_queued():
    skew, noon_s = Skew(None, 1), 1_772_452_800
    skew.read("2026-03-02T11:53:00Z", noon_s)
    skew.read("2026-03-02T11:54:00Z", noon_s + 1)
    assert skew.on_its_clock(noon_s) == noon_s
    skew.read("2026-03-02T11:55:00Z", noon_s + 61)
    assert skew.on_its_clock(noon_s) == noon_s - 361
