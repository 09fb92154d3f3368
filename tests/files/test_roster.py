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


WEEK = [RosterLine("van", 0, 390), RosterLine("van", 1, 390), RosterLine("van", 4, 420)]


@pytest.mark.parametrize(
    "days",
    [
        "Mon,Tue,Wed,Thu,Fri",
        "M,T,W,T,F",
        "Mo,Di,Mi,Do,Fr",
        "Montag,Dienstag,Mittwoch,Donnerstag,Freitag",
        "man,tir,ons,tor,fre",
        "ma,di,wo,do,vr",
        "lun.,mar.,mer.,jeu.,ven.",
        "Lunes,Martes,Miércoles,Jueves,Viernes",
    ],
)
@pytest.mark.parametrize(
    "text",
    [
        "vehicle,{}\nvan,06:30,06:30,,off,7:00",
        "vehicle,departure,{}\nvan,06:30,x,✓,,-,\nvan,07:00,0,no,0,FALSE,1",
        "Week plan\nvehicle,departure,{}\nvan,06:30,x,x,,,07:00",
    ],
)
def test_grids_of_ticks_or_times(save, days, text):
    file = read_roster(save(text.format(days)))
    assert (file.lines, file.skipped, file.warnings) == (WEEK, {}, [])


@pytest.mark.parametrize(
    "text",
    [
        "vehicle,Mon-Tue,Friday\nvan,0630,0700",
        "vehicle,Mon departure,Tue departure,Fri departure\nvan,06:30,06:30,07:00",
        "Kjøretøy;Avreise;man;tir;fre\nvan;06:30;J;J;07:00",
        "Voertuig;Dag;Vertrek\nvan;ma, di;06:30\nvan;vr;07:00",
        "vehicle,days,departure\nvan,,06:30\nvan,Wed-Sun,off\nbus,Sat,off\nvan,Fri,07:00",
    ],
)
def test_other_ways_to_write_a_week(save, text):
    assert read_roster(save(text)).lines == WEEK


def test_a_grid_with_several_columns_a_day(save):
    path = save(
        "vehicle,Mon,,,Tue,,\n,arrival,departure,kWh,arrival,departure,kWh\nvan,18:00,6:30,40,,,"
    )
    assert read_roster(path).lines == [RosterLine("van", 0, 390, 40, arrival_minute=1080)]


def test_a_grid_of_dates(save):
    path = save('vehicle,2026-03-02,2026-03-03,2026-03-04\nvan,"06:30, 14:00",,off')
    assert [
        (line.day.day, line.departure_minute, line.cancelled) for line in read_roster(path).lines
    ] == [
        (2, 390, False),
        (2, 840, False),
        (4, 0, True),
    ]


@pytest.mark.parametrize(
    ("header", "cell", "advice"),
    [
        ("Einsatz", "2026-03-17", "name it date"),
        ("Runs on", "Mon-Fri", "name it weekday"),
        ("Pon,Wt", "x,x", "name them Mon to Sun"),
        ("Back", "18:00", "name it arrival"),
        ("Datum", "17.3.", "respell it"),
    ],
)
def test_an_unused_column_is_named_with_an_edit_since_no_flag_reaches_it(
    save, header, cell, advice
):
    (warning,) = read_roster(save(f"vehicle,departure,{header}\nvan,06:30,{cell}")).warnings
    assert header.split(",")[0] in warning
    assert advice in warning
