from datetime import date

import pytest

from controller.errors import InputError
from controller.files import read_roster
from controller.site.records import RosterLine


@pytest.mark.parametrize(
    ("cell", "weekdays"),
    [
        ("Monday", [0]),
        ("THURS.", [3]),
        ("Sundays", [6]),
        ("7", [6]),
        ("Mon - Wed", [0, 1, 2]),
        ("Sat to Mon", [5, 6, 0]),
        ("Mo, Mi und Fr", [0, 2, 4]),
        ("lørdag", [5]),
        ("weekends", [5, 6]),
        ("every day", [None]),
        ("", [None]),
    ],
)
def test_weekdays(save, cell, weekdays):
    path = save(f"Vehicle;Day;Departure time;Energy (kWh);Priority\nvan;{cell};6:30 PM;40,5;2\n")
    assert read_roster(path).lines == [RosterLine("van", day, 1110, 40.5, 2) for day in weekdays]


def test_bad_rows_are_counted(save):
    rows = ["van,Sun,24:00", "van,Someday,06:00", "van,Mon,early", ",Mon,06:00", "bus,Tue,7am"]
    file = read_roster(save("vehicle_id,weekday,departure\n" + "\n".join(rows)))
    assert file.lines == [RosterLine("van", 0, 0), RosterLine("bus", 1, 420)]
    assert file.skipped == {"unreadable weekday": 1, "unreadable departure": 1, "no vehicle_id": 1}


def test_weekday_zero_is_refused(save):
    with pytest.raises(InputError, match="line 2: weekday 0 could be Sunday or Monday"):
        read_roster(save("vehicle_id,weekday,departure\nvan,0,06:00\n"))


def test_dates_arrivals_targets_and_several_stays_a_day(save):
    path = save(
        "vehicle_id,weekday,date,arrival,departure,target_soc_percent\n"
        "bus,Mon,,21:00,05:10,90\nbus,Mon,,10:00,14:30,70%\nbus,,2026-03-03,,25:30,\n"
    )
    assert read_roster(path).lines == [
        RosterLine("bus", 0, 310, arrival_minute=1260, target_soc_percent=90),
        RosterLine("bus", 0, 870, arrival_minute=600, target_soc_percent=70),
        RosterLine("bus", 2, 90, day=date(2026, 3, 4)),
    ]


@pytest.mark.parametrize(
    "text",
    [
        "vehicle_id,date,departure\nbus,2026-03-17,06:30",
        "Fahrzeug;Datum;Wochentag;Abfahrt\nbus;17.03.2026;Dienstag;6:30",
        "vehicle,day,departure\nbus,17/03/2026,06:30",
        "vehicle,departure\nbus,2026-03-17 06:30",
        "vehicle,departure date,departure time\nbus,17 Mar 2026,0630",
    ],
)
def test_a_dated_line_holds_that_day_only(text):
    file = read_roster("upload.csv", data=text.encode())
    assert (file.lines, file.warnings) == ([RosterLine("bus", 1, 390, day=date(2026, 3, 17))], [])


@pytest.mark.parametrize(
    ("header", "cells"),
    [("note", "off,"), ("status", "06:30,Cancelled"), ("cancelled", ",yes")],
)
def test_a_day_off(save, header, cells):
    path = save(f"vehicle_id,date,departure,{header}\nbus,,06:30,\nbus,2026-12-25,{cells}\n")
    assert read_roster(path).lines == [
        RosterLine("bus", None, 390),
        RosterLine("bus", 4, 0, day=date(2026, 12, 25), cancelled=True),
    ]
