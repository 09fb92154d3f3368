"""Meter files with a day in each row."""

from datetime import time

import pytest
from numpy import isnan

from controller.errors import InputError
from controller.files import read_series
from tests.support.saved import at, workbook

KWH = [n / 2 for n in range(2, 50)]
CLOCKS = [f"{n // 2:02}:{n % 2 * 30:02}" for n in range(49)]
HEADERS = {
    "starts": CLOCKS[:48],
    "ends": CLOCKS[1:],
    "ends at midnight": [*CLOCKS[1:48], "00:00"],
    "intervals": [f"{CLOCKS[n]}-{CLOCKS[n + 1]}" for n in range(48)],
    "without colons": [clock.replace(":", "") for clock in CLOCKS[1:]],
    "with units": [f"{clock} (kWh)" for clock in CLOCKS[:48]],
    "numbers": range(1, 49),
    "named numbers": [f"HH{n:02}" for n in range(1, 49)],
    "units and numbers": [f"kWh_{n}" for n in range(1, 49)],
}


def lines(*rows):
    return "\n".join(",".join(map(str, row)) for row in rows)


def assert_two_days(file):
    assert list(file.series.edges_s - at("2024-03-14T00:00Z")) == [1800 * n for n in range(97)]
    assert list(file.series.values) == [2 * kwh for kwh in KWH] * 2
    assert (file.skipped, file.warnings) == ({}, [])


@pytest.mark.parametrize("form", HEADERS)
def test_a_column_for_each_interval(save, form):
    text = lines(
        ["MPAN", "Date", "Unit", *HEADERS[form], "Total kWh"],
        *([1, f"{day}/03/2024", "kWh", *KWH, sum(KWH)] for day in (14, 15)),
    )
    assert_two_days(read_series(save(text), "power", "Europe/London"))


def test_a_workbook_whose_headers_are_times(save):
    header = ["Date", *map(time.fromisoformat, CLOCKS[:48])]
    rows = [["Energy in kWh"], header, ["2024-03-15", *KWH], ["2024-03-14", *KWH]]
    assert_two_days(read_series(save(workbook(Data=rows)), "power", "UTC"))


def test_a_row_for_each_numbered_period(save):
    rows = ([f"2024-03-{day}", n, kwh] for day in (14, 15) for n, kwh in enumerate(KWH, 1))
    text = lines(["Date", "Settlement Period", "kWh"], *rows)
    assert_two_days(read_series(save(text), "power", "UTC"))


@pytest.mark.parametrize(("day", "count"), [("2024-03-31", 46), ("2024-10-27", 50)])
def test_numbered_periods_over_a_clock_change(save, day, count):
    text = lines(["Date", *(f"kW {n}" for n in range(1, 51))], [day, *range(count)])
    series = read_series(save(text), "power", "Europe/London").series
    assert list(series.edges_s - series.edges_s[0]) == [1800 * n for n in range(count + 1)]
    assert list(series.values) == list(range(count))


def test_a_day_with_no_unit_is_warned_of(save):
    file = read_series(save(lines(["Date", *CLOCKS[:48]], ["2024-03-14", *KWH])), "power", "UTC")
    assert "--unit power_kw=kWh" in file.warnings[0]


def channel(suffix, unit, minutes, value, day=20240314):
    return [
        [200, "N1", "E1B1Q1", suffix, suffix, "N1", "M1", unit, minutes, ""],
        [300, day, *[value] * (1440 // minutes), "A", "", "", "20240315000000", ""],
    ]


def nem12(*records):
    return lines([100, "NEM12", 202403150000, "A", "B"], *records, [900])


@pytest.mark.parametrize(
    ("records", "kw"),
    [
        (channel("E1", "kWh", 30, 1), 2),
        (channel("E1", "WH", 5, 500), 6),
        (channel("B1", "KWH", 15, 1), 4),
        (channel("E1", "kWh", 30, 9) + channel("E1", "kWh", 30, 1), 2),
        (channel("Q1", "kVArh", 30, 7) + channel("E1", "kWh", 30, 1), 2),
        (
            channel("E1", "kWh", 30, 3) + channel("E2", "kWh", 15, 1) + channel("B1", "kWh", 30, 1),
            8,
        ),
    ],
)
def test_nem12(save, records, kw):
    series = read_series(save(nem12(*records)), "power", "Australia/Sydney").series
    assert set(series.values) == {kw}
    assert list(series.edges_s[[0, -1]]) == [at(f"2024-03-{day}T00:00+10:00") for day in (14, 15)]


def test_nem12_intervals_that_were_never_read(save):
    text = nem12(
        *channel("E1", "kWh", 30, 0), [400, 1, 46, "A", "", ""], [400, 47, 48, "N", "", ""]
    )
    assert list(isnan(read_series(save(text), "power").series.values)) == [False] * 46 + [True] * 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (nem12(channel("E1", "kWh", 30, 1)[0], [300, 20240314, 1, 1, "A"]), "line 3: .* damaged"),
        (nem12(channel("E1", "kWh", 30, 1)[0], channel("E1", "kWh", 15, 1)[1]), "line 3"),
        (nem12(*channel("Q1", "kVArh", 30, 1)), "no readings of an E or B channel"),
        (nem12().replace("NEM12", "NEM13"), "ask for the NEM12 file"),
    ],
)
def test_nem12_refusals(save, text, message):
    with pytest.raises(InputError, match=message):
        read_series(save(text), "power")
