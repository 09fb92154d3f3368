"""Faults from the field that concern meters and clocks."""

import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.ocpp.fields import timestamp
from controller.ocpp.metering import Sample, Tally, read_sample
from controller.ocpp.skew import Skew
from controller.ocpp.transactions import Transactions
from controller.site.messages import Event, Reading
from controller.site.settings import ChargerSettings
from sim.rig.plugs import Car
from tests.support.ocpp import VALID_S, allowed_a, stamp, until

pytestmark = pytest.mark.anyio

POWER = {"measurand": "Power.Active.Import"}
SOC = {"measurand": "SoC", "location": "EV", "unit": "Percent"}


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
        (
            [amperes(10, "L1"), amperes(0, "L2"), amperes(0, "L3")],
            Sample(power_w=2300, currents_a=(10, 0, 0)),
        ),
        ([{"value": "7", "format": "SignedData"}, {"value": "NaN"}, {"value": ""}, 3], Sample()),
        ([SOC | {"value": "50"}, {"value": "5", "unit": "varh"}], Sample(soc_percent=50)),
        ([SOC | {"value": "50", "context": "Transaction.Begin"}], Sample(soc_percent=50)),
        ([SOC | {"value": "0"}], Sample()),
        ([SOC | {"value": "255"}], Sample()),
        ([POWER | {"value": "9400", "context": "Transaction.End"}], Sample()),
        (
            [POWER | {"value": "107", "location": "Inlet"}, POWER | {"value": "100"}],
            Sample(power_w=100, inlet_w=107),
        ),
    ],
)
def test_units(values, expected):
    assert read_sample({"sampledValue": values}, None, ChargerSettings(id="cp1"), 230) == expected


@pytest.mark.parametrize(
    ("charger", "named_a", "by_terminal_a"),
    [
        ({"wiring": ("L2", "L3", "L1")}, (0, 16, 0), (16, 0, 0)),
        ({"wiring": ("L2", "L3", "L1")}, (16, 0, 0), (16, 0, 0)),
        ({"wiring": ("L3", "L1", "L2")}, (16, 0, 16), (16, 16, 0)),
        ({}, (0, 16, 0), (0, 16, 0)),
        ({"phases": 1, "wiring": ("L2",)}, (0, 16, 0), (16, 0, 0)),
    ],
)
def test_currents_are_by_terminal_whichever_lines_are_named(charger, named_a, by_terminal_a):
    values = [amperes(value, f"L{line}") for line, value in enumerate(named_a, 1)]
    sample = read_sample({"sampledValue": values}, None, ChargerSettings(id="c", **charger), 230)
    assert (sample.currents_a, sample.power_w) == (by_terminal_a, 230 * sum(named_a))
    assert sample.phases == sum(named_a) / 16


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
        pytest.param((5000, 5100, 4e6, 5300), [0.1, 3995, 0.3], id="a spike is passed on"),
        pytest.param((0, 60_000, 60_100), [0, 0.1], id="a start of 0 and a young meter"),
        pytest.param((5000, 5100, 10, 110), [0.1, 0.1, 0.2], id="a reset"),
    ],
)
def test_registers(registers_wh, expected_kwh):
    assert tally(*registers_wh) == expected_kwh


def test_energy_is_checked_against_power():
    assert tally(0, 0.1, 0.2, power_w=6000) == [0, 0.2]


def test_a_register_that_freezes_is_not_taken_to_count_kwh():
    assert tally(0, 100, 130, *[130] * 400, power_w=6000)[-1] == 0.13


@pytest.mark.parametrize("earlier", [0, 1])
def test_the_scale_is_not_judged_across_a_pause(earlier):
    tally = Tally()
    tally.add(Sample(1, begin_wh=500_000), 1, 11_000)
    for time_s, wh in [(2, 500_001)] * earlier + [(3600, 500_010), (3610, 500_040)]:
        tally.add(Sample(time_s, wh, power_w=11_000), time_s, 11_000)
    assert tally.energy_kwh == 0.04


@given(st.lists(st.none() | st.floats(0, 1e14), min_size=2))
def test_energy_is_never_negative(registers_wh):
    assert min(tally(*registers_wh, power_w=5000)) >= 0


@pytest.mark.parametrize("quirk", ["kwh_as_wh", "power_in_kw", "session_register", "noisy_samples"])
async def test_a_faulty_meter_is_read_rightly(bench, version, quirk):
    station = await bench.charging(version, quirk, meter_s=0.01)
    station.plugs[1].register_kwh += 2
    await until(lambda: bench.of(Reading) and (bench.reading().energy_kwh or 0) >= 2)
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


def test_a_queue_that_drains_at_the_pace_of_its_samples_is_no_clock_that_is_off():
    skew, noon_s = Skew(None, 1), 1_772_452_800
    skew.read(timestamp(noon_s), noon_s)
    for into_s in range(0, 300, 10):
        skew.read(timestamp(noon_s + into_s), noon_s + 3000 + into_s)
    assert skew.offset_s == 0
    for into_s in (300, 320):
        skew.read(timestamp(noon_s + into_s), noon_s + 3000 + into_s, may_be_queued=False)
    assert skew.offset_s == -3000


async def test_a_replayed_sample_tells_its_energy_and_its_time_but_no_power(bench):
    charger = await bench.scripted()
    number = await charger.start(meterStart=1000)
    values = {"value": "1200"}, POWER | {"value": "11000"}, SOC | {"value": "35"}
    await charger.meter(*values, time=stamp(minutes=-20), transactionId=number)
    old = bench.reading()
    assert (old.energy_kwh, old.power_kw, old.soc_percent) == (0.2, None, None)
    assert old.time.timestamp() == pytest.approx(time.time() - 1200, abs=30)
    await charger.meter(*values, transactionId=number)
    assert (bench.reading().power_kw, bench.reading().soc_percent) == (11, 35)


async def test_the_power_of_a_charger_whose_clock_has_stopped_still_counts(bench):
    charger = await bench.scripted()
    number, stopped = await charger.start(), stamp(minutes=-20)
    for power_w in (1000, 2000):
        await charger.meter(POWER | {"value": power_w}, time=stopped, transactionId=number)
    assert bench.reading().power_kw == 2


async def test_power_after_finishing_stays_reserved(bench, short_grace):
    charger = await bench.scripted()
    number = await charger.start()
    await charger.status("Finishing")
    await until(lambda: bench.events() == ["plug_in", "plug_out"])
    await charger.meter(POWER | {"value": "22000"}, transactionId=number)
    assert bench.status().stray_kw == 22
    await charger.status("Available")
    assert bench.status().stray_kw == 0


async def test_a_session_that_draws_on_is_not_ended_by_finishing(bench, monkeypatch):
    graces = []
    monkeypatch.setattr(Transactions, "_after_grace", lambda _, action: graces.append(action))
    charger = await bench.scripted()
    number = await charger.start()
    await charger.status("Finishing")
    await charger.meter(POWER | {"value": "22000"}, transactionId=number)
    graces.pop()()
    await charger.call("Heartbeat")
    assert bench.events() == ["plug_in"]


async def test_a_suspended_vehicle_is_said_to_be_so(bench, version):
    station = await bench.charging(version)
    assert bench.status().state == "charging"
    assert await bench.command(0) == "accepted"
    await until(lambda: bench.status().state == "suspended_evse")
    station.plug_in(Car(min_a=8))
    await until(lambda: bench.status().state == "suspended_ev")
