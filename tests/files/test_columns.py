"""A column is taken only if its values fit, and one that matters is not passed over in silence."""

import pytest

from controller.files import read_series, read_sessions
from tests.support.saved import at

STAYS = "2024-03-14T18:00Z,2024-03-15T06:00Z,40,{}\n2024-03-14T19:00Z,2024-03-15T06:00Z,30,{}"


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        *((name, (1, 0)) for name in ("scheduled", "requested", "power", "battery", "soc", "Mon")),
        ("planned", (1, 1)),
        ("EV", ("yes", "no")),
        ("Requested (EUR)", (12, 9)),
        ("requested", ("$12", "$9")),
        ("requested", (1710374400, 1710374500)),
        ("rating", (4, 5)),
        ("SoC", (3500, 4100)),
        ("tz", (17, 18)),
    ],
)
def test_values_that_do_not_fit(save, header, cells):
    file = read_sessions(save(f"arrival,departure,energy_kwh,{header}\n{STAYS.format(*cells)}"))
    assert list(file.columns) == ["arrival", "departure", "energy_kwh"]


def test_a_flag_does_not_displace_the_energy(save):
    file = read_sessions(save("start,end,Netz (kWh),charged\n" + STAYS.format(1, 0)))
    assert [stay.energy_kwh for stay in file.stays] == [40, 30]


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [
        ("BeginDate,BeginHour,EndDate,EndHour", "18:00", "06:00"),
        ("start_date,start_hour,end_date,end_hour", "18", "6"),
        ("Startdatum,Startuhrzeit,Enddatum,Enduhrzeit", "18:00", "06:00"),
        ("Start date,Kl,End date,Kl2", "18:00", "06:00"),
    ],
)
def test_times_of_day_beside_dates(save, header, first, second):
    path = save(f"{header},kWh\n2024-03-14,{first},2024-03-15,{second},40")
    (stay,) = read_sessions(path, "UTC").stays
    assert (stay.arrival_s, stay.departure_s) == (at("2024-03-14T18:00Z"), at("2024-03-15T06:00Z"))


def test_a_duration_of_over_a_day_goes_before_a_time_of_day(save):
    path = save("start,end time,duration,kWh\n2024-03-14T18:00Z,06:00,36:00:00,40")
    assert read_sessions(path, "UTC").stays[0].departure_s == at("2024-03-16T06:00Z")


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Datum von;Datum bis", "14.03.2024 0{0}:00;14.03.2024 0{0}:15"),
        ("Van;Tot", "14.03.2024 0{0}:00;14.03.2024 0{0}:15"),
        ("DATE;START TIME;END TIME", "2024-03-14;0{0}:00;0{0}:14"),
        ("Ab-Datum;Ab-Zeit;Bis-Datum;Bis-Zeit", "14.03.2024;0{0}:00;14.03.2024;0{0}:15"),
        ("Datum;Zeit", "14.03.2024;0{0}:00 - 0{0}:15"),
        ("start;duration (s)", "2024-03-14 0{0}:00;900"),
        ("start;resolution", "2024-03-14 0{0}:00;PT15M"),
        ("Year;Month;Day;Hour;Minute;Length", "2024;3;14;{0};0;15 min"),
    ],
)
def test_the_end_of_an_interval(save, header, row):
    text = f"{header};Verbrauch (kWh)\n{row.format(0)};10\n{row.format(1)};10"
    series = read_series(save(text), "power", "UTC").series
    assert list(series.edges_s - at("2024-03-14T00:00Z")) == [0, 900, 3600, 4500]
    assert list(series.values[::2]) == [40, 40]


def test_weekdays_without_dates_are_warned_of(save):
    file = read_series(save("day,time,kW\nTue,00:00,5\nTue,01:00,6"), "power", start_s=0)
    assert "the weekdays are not used" in file.warnings[0]


def test_a_zone_in_the_title(save):
    path = save("All times in UTC\nstart,end,kWh\n2024-03-14 18:00,2024-03-15 06:00,40")
    assert read_sessions(path).stays[0].arrival_s == at("2024-03-14T18:00Z")
    assert "set --timezone UTC" in read_sessions(path, "Europe/Oslo").warnings[0]
