from math import nan

import pytest
from numpy.testing import assert_allclose

from controller.errors import InputError
from controller.files import Spelling, read_series
from tests.support.saved import OSLO, at

START_S = at("2024-07-14T00:00+02:00")


def assert_series(file, start_s, edges_h, values):
    assert_allclose((file.series.edges_s - start_s) / 3600, edges_h)
    assert_allclose(file.series.values, values)


HALF_HOURS = [
    "time,power_kw\n2024-07-14 00:00,1.5\n2024-07-14 00:30,2\n2024-07-14 01:00,-3",
    "DateTime,ReactivePower,RealPower\n"
    "7/14/2024 1:00,9,-3\n7/14/2024 0:30,9,2\n7/14/2024 0:00,9,1.5",
    "Datum;Uhrzeit;Leistung (W)\n14.07.24;00:00;1500\n14.07.24;00:30;2000\n14.07.24;01:00;-3000",
    "Interval end,kWh\n2024-07-14 00:30,0.75\n2024-07-14 01:00,1\n2024-07-14 01:30,(1.5)",
    "Time (UTC),Hall\n2024-07-13 22:00,1.5\n2024-07-13 22:30,2\n2024-07-13 23:00,-3",
    "from,to,kW\n2024-07-14 00:00,2024-07-14 00:29:59,1.5\n2024-07-14 00:30,2024-07-14 00:59:59,2\n"
    "2024-07-14 01:00,2024-07-14 01:30,-3",
    "date,time,load\n2024-07-14,00:00-00:30,1.5\n2024-07-14,00:30-01:00,2\n"
    "2024-07-14,01:00-01:30,-3",
    "2024-07-14 00:00,1.5\n2024-07-14 00:30,2\n2024-07-14 01:00,-3",
    "seconds_from_midnight,kw\n0,1.5\n1800,2\n3600,-3",
    "minute,kw\n0,1.5\n30,2\n60,-3",
    "time,kw\n00:00,1.5\n00:30,2\n01:00,-3",
    "period,x\n0,1.5\n1,2\n2,-3",
    "t,kw\n0,1.5\n1,2\n2,-3",
    "kW\n1,5\n2\n-3",
    "1,5\n2\n-3\n",
    "1.5\n2\n-3\n",
    "[1.5, 2, -3]",
    '{"power_kw": [1.5, 2, -3]}',
    '{"start": "2024-07-13T22:00Z", "period_minutes": 30, "power_kw": [1.5, 2, -3]}',
]


@pytest.mark.parametrize("kind", ["power", "signal"])
@pytest.mark.parametrize("text", HALF_HOURS)
def test_forms_of_one_series(save, text, kind):
    file = read_series(save(text), kind, OSLO, start_s=START_S, period_s=1800)
    assert_series(file, START_S, [0, 0.5, 1, 1.5], [1.5, 2, -3])
    assert (file.unit, file.rows, file.skipped) == ("kW", 3, {})


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("Day-ahead Price [EUR/MWh]", "-250"),
        ("price_eur_mwh", "-250"),
        ("SpotPriceEUR/MWh", "-250"),
        ("Preis (ct/kWh)", "-25"),
        ("Pris (øre/kWh)", "-25"),
        ("price_per_kwh", "-0.25"),
        ("Price", "-€0.25"),
    ],
)
def test_prices_are_per_kwh(save, header, cell):
    file = read_series(save(f"{header}\n{cell}\n"), "price", start_s=0, period_s=3600)
    assert_series(file, 0, [0, 1], [-0.25])


def test_high_prices_without_a_unit_are_doubted(save):
    path = save("price\n80\n90\n")
    assert "--unit" in read_series(path, "price", start_s=0, period_s=3600).warnings[0]
    told = Spelling(units={"price_per_kwh": "/MWh"})
    file = read_series(path, "price", spelling=told, start_s=0, period_s=3600)
    assert_series(file, 0, [0, 1, 2], [0.08, 0.09])


def intervals(day, hours_and_prices):
    rows = (f"{day} {h:02}:00 - {day} {h + 1:02}:00,{price}" for h, price in hours_and_prices)
    return "MTU (CET),Price [EUR/kWh]\n" + "\n".join(rows)


def test_the_blank_spring_hour_leaves_no_hole(save):
    file = read_series(save(intervals("31.03.2019", [(1, 1), (2, ""), (3, 2)])), "price")
    assert_series(file, at("2019-03-31T00:00Z"), [0, 1, 2], [1, 2])
    assert (file.skipped, file.warnings) == ({"a time that the clock change skips": 1}, [])


def test_the_autumn_hour_passes_twice(save):
    file = read_series(save(intervals("27.10.2019", [(1, 1), (2, 2), (2, 3), (3, 4)])), "price")
    assert_series(file, at("2019-10-26T23:00Z"), range(5), [1, 2, 3, 4])


def test_the_autumn_hour_with_the_newest_row_first(save):
    clocks = ["2:00", "1:30", "1:00", "1:30", "1:00", "0:30"]
    text = "time,kW\n" + "\n".join(f"2019-11-03 {clock},{6 - n}" for n, clock in enumerate(clocks))
    file = read_series(save(text), "power", "America/Los_Angeles")
    assert_series(file, at("2019-11-03T07:30Z"), [n / 2 for n in range(7)], range(1, 7))


def hourly(hours, values):
    rows = (f"{START_S + h * 3600:.0f},{value}" for h, value in zip(hours, values, strict=True))
    return "time,kW\n" + "\n".join(rows)


def test_gaps_and_blanks_are_unknown(save):
    file = read_series(save(hourly([0, 1, 2, 6, 7], [1, "", 3, 4, 5])), "power")
    assert_series(file, START_S, [0, 1, 2, 3, 6, 7, 8], [1, nan, 3, nan, 4, 5])
    assert file.skipped == {"no value": 1}
    assert file.warnings == ["a gap follows, in which the value is unknown (line 4)"]


@pytest.mark.parametrize(
    "hours", [[0, 6, 8, 22], [*range(6), *(6 + n / 4 for n in range(30))]], ids=["steps", "finer"]
)
def test_uneven_steps_are_not_gaps(save, hours):
    file = read_series(save(hourly(hours, [5] * len(hours))), "power")
    assert_allclose((file.series.edges_s[:-1] - START_S) / 3600, hours)


def test_numbered_hours_end_at_their_number(save):
    text = "Date,Hour,kW\n" + "\n".join(f"2024-07-14,{hour},{hour % 2}" for hour in range(1, 25))
    assert_series(read_series(save(text), "power", OSLO), START_S, range(25), [1, 0] * 12)


def test_hours_without_dates_may_run_past_a_day(save):
    text = "hour,kW\n" + "\n".join(f"{hour},5" for hour in range(48))
    assert_series(read_series(save(text), "power", start_s=START_S), START_S, range(49), [5] * 48)


def test_times_of_day_run_over_midnight(save):
    file = read_series(save("time,kW\n23:00,1\n00:00,2\n01:00,3"), "power", OSLO, start_s=START_S)
    assert_series(file, START_S, [23, 24, 25, 26], [1, 2, 3])


def test_a_signal_within_one_has_no_unit(save):
    file = read_series(save("seconds,regd\n0,-1\n2,0.5\n"), "signal", start_s=0)
    assert (file.unit, list(file.series.edges_s)) == ("", [0, 2, 4])


@pytest.mark.parametrize(
    ("text", "given", "message"),
    [
        ("kW\n1\n2\n", {}, "--start"),
        ("kW\n1\n2\n", {"start_s": 0}, "--period-minutes"),
        ("time,kW\n0,1\n15,2\n", {"start_s": 0}, "--unit elapsed="),
        ("time,a,b\n2024-01-01 00:00Z,1,2\n", {}, "--column power_kw=HEADER"),
        (hourly([0, 0, 1, 1], [1, 2, 3, 4]), {}, "another value for the same time"),
    ],
)
def test_refusals_say_what_is_needed(save, text, given, message):
    with pytest.raises(InputError, match=message):
        read_series(save(text), "power", **given)
