import gzip
import json
from datetime import timedelta
from zoneinfo import ZoneInfo

import pytest

from controller.errors import InputError
from controller.files import Spelling, read_sessions
from controller.site.records import PowerLimit, Stay, Storage
from tests.support.saved import (
    CLEAN,
    FIRST,
    HEADER,
    OSLO,
    SECOND,
    SHEET,
    STAYS,
    at,
    local,
    workbook,
    zipped,
)


def test_vague_names_need_a_unit(save):
    path = save("Session,User,Total,Start,End,Grid kWh\n7,8,9,2024-07-14 22:00,2024-07-15 06:00,5")
    (stay,) = read_sessions(path, OSLO).stays
    assert (stay.session_id, stay.vehicle_id) == ("7", "8")
    assert (stay.energy_kwh, stay.stated_energy_kwh) == (5, None)


def test_a_duration_cell_of_a_workbook(save):
    rows = [["Start", "Duration", "kWh"], [local("2024-07-14 22:00"), timedelta(hours=26), 1.234]]
    (stay,) = read_sessions(save(workbook(Data=rows)), OSLO).stays
    assert (stay.departure_s - stay.arrival_s, stay.energy_kwh) == (26 * 3600, 1.234)


def test_a_second_sheet_of_sessions_is_named_and_can_be_chosen(save):
    path = save(workbook(March=SHEET[:4], July=[*SHEET[:3], SHEET[4]]))
    assert "not 'July'; to choose, set --sheet" in read_sessions(path, OSLO).warnings[0]
    assert read_sessions(path, OSLO, spelling=Spelling(sheets=["July"])).stays == STAYS[1:]


def test_given_columns_win_and_may_hold_times_of_day(save):
    path = save("Day,In,Out,kWh,Billed\n2024-07-14,22:00,06:30,1,2\n")
    file = read_sessions(path, OSLO, {"arrival": "in", "departure": "Out", "energy_kwh": "Billed"})
    assert file.stays == [Stay("row-1", at("2024-07-14T20:00Z"), at("2024-07-15T04:30Z"), 2)]


@pytest.mark.parametrize(
    ("row", "flag", "settled", "energy_kwh", "arrival"),
    [
        ("2024-02-01 10:00,2024-02-01 12:00,5", "--timezone", {"timezone": "UTC"}, 5, "02-01"),
        (
            "01/02/2024 10:00Z,01/02/2024 12:00Z,5",
            "--date-order",
            {"spelling": Spelling(date_order="mdy")},
            5,
            "01-02",
        ),
        (
            '2024-02-01 10:00Z,2024-02-01 12:00Z,"1,234"',
            "--decimal",
            {"spelling": Spelling(decimal="comma")},
            1.234,
            "02-01",
        ),
    ],
)
def test_doubt_names_the_flag_that_settles_it(save, row, flag, settled, energy_kwh, arrival):
    path = save(f"arrival,departure,energy_kwh\n{row}\n")
    with pytest.raises(InputError, match=flag):
        read_sessions(path)
    (stay,) = read_sessions(path, **settled).stays
    assert (stay.arrival_s, stay.energy_kwh) == (at(f"2024-{arrival}T10:00Z"), energy_kwh)


def test_large_energies_without_a_unit_are_watt_hours_unless_told(save):
    path = save("start,end,energy\n2024-02-01 10:00Z,2024-02-01 12:00Z,12500\n")
    file = read_sessions(path)
    assert file.stays[0].energy_kwh == 12.5
    assert "--unit energy_kwh=kWh" in file.warnings[0]
    told = Spelling(units={"energy_kwh": "kWh"})
    assert read_sessions(path, spelling=told).stays[0].energy_kwh == 12500


def test_a_guessed_code_page_is_reported_and_can_be_set(save):
    path = save(CLEAN.replace("Bjørn", "Łódź").encode("cp1250"))
    assert "--encoding" in read_sessions(path).warnings[0]
    assert read_sessions(path, spelling=Spelling(encoding="cp1250")).stays[0].vehicle_id == "Łódź"


def test_a_few_cyrillic_words_are_not_taken_for_ideographs(save):
    name = "\u0411\u0435\u0440\u0438 \u0411\u0443\u0441\u0443\u043c\u0435"
    path = save(CLEAN.replace("Bjørn", name).encode("cp1251"))
    assert read_sessions(path).stays[0].vehicle_id == name


def test_a_column_named_time_is_no_time_of_day_beside_whole_timestamps(save):
    rows = [f"2024-02-01 {hour}:00Z,2024-02-02 12:00Z,130,5" for hour in ("00", "08", "09")]
    file = read_sessions(save("start,end,time,kWh\n" + "\n".join(rows)))
    assert file.stays[0].arrival_s == at("2024-02-01T00:00Z")


def test_every_row_is_read_or_counted(save):
    start, end = "2024-03-04T18:00Z", "2024-03-05T06:00Z"
    rows = [
        f"a,{start},{end},5,fast",
        f"a,{start},{end},6,0",
        f"a~2,{start},{end},7,",
        f",{start},{end},8,",
        f"c,{start},NA,5,",
        f"d,soon,{end},5,",
        f"e,{end},{start},5,",
        f"f,{start},{start},5,",
        f"g,{start},{end},-5,",
        f"h,{start},{end},inf,",
        f"i,{start},{end},5,5,11",
    ]
    file = read_sessions(save("session_id,arrival,departure,energy_kwh,max_kw\n" + "\n".join(rows)))
    assert {stay.session_id: stay.energy_kwh for stay in file.stays} == {
        "a": 5,
        "a~3": 6,
        "a~2": 7,
        "row-4": 8,
    }
    assert {stay.max_kw for stay in file.stays} == {None}
    assert file.rows == len(rows)
    assert sorted(file.skips()) == [
        "departure at the moment of arrival (line 9)",
        "departure before arrival (line 8)",
        "more cells than the header has (line 12)",
        "negative energy (line 10)",
        "no departure (line 6)",
        "unreadable arrival (line 7: 'soon')",
        "unreadable energy (line 11: 'inf')",
    ]
    assert "max_kw is unreadable and left unset (line 2)" in file.warnings


def test_swapped_days_and_months_are_suspected(save):
    rows = [
        "2018-12-03 22:00Z,2018-03-13 06:00Z,5,p",
        "2018-01-03 22:00Z,2018-02-03 06:00Z,5,p",
        "2018-01-20 10:00Z,2018-01-20 11:00Z,5,p",
    ]
    warnings = " ".join(read_sessions(save("start,end,kWh,evse\n" + "\n".join(rows))).warnings)
    assert "day and month look swapped" in warnings
    assert "over 30 days (line 3)" in warnings
    assert "overlaps an earlier one on the same EVSE (line 4)" in warnings


def test_stays_over_clock_changes(save):
    rows = ["2024-03-30 22:00,2024-03-31 06:00,5", "2024-10-27 02:40,2024-10-27 02:10,1"]
    file = read_sessions(save("start,end,kWh\n" + "\n".join(rows)), OSLO)
    assert [stay.departure_s - stay.arrival_s for stay in file.stays] == [7 * 3600, 1800]
    assert "clock change repeats" in file.warnings[0]


def test_ranges_storage_and_power_limits(save):
    path = save(
        "session_id,arrival,departure,energy_kwh,max_energy_kwh,discharge_kw,capacity_kwh,"
        "stored_kwh,min_stored_kwh,priority,power_limits\n"
        "v2g,2024-03-04 18:00,2024-03-05 06:00,-5,10,11,60,40,12,2,"
        "2024-03-04 19:00/2024-03-04 20:00=3.7; 2024-03-04T22:00Z/2024-03-04T23:00Z=0\n"
        "half,2024-03-04 18:00,2024-03-05 06:00,5,,11,,,,,\n"
    )
    file = read_sessions(path, "UTC")
    (stay,) = file.stays
    assert (stay.energy_kwh, stay.max_energy_kwh, stay.priority) == (-5, 10, 2)
    assert stay.storage == Storage(11, 60, 40, 12)
    assert stay.power_limits == (
        PowerLimit(at("2024-03-04T19:00Z"), at("2024-03-04T20:00Z"), 3.7),
        PowerLimit(at("2024-03-04T22:00Z"), at("2024-03-04T23:00Z"), 0),
    )
    assert file.skipped == {"discharge_kw without capacity_kwh and stored_kwh": 1}


def test_unclaimed_acn_sessions_state_nothing(save):
    times = "2019-05-01 05:00:00-07:00,2019-05-01 17:00:00-07:00"
    path = save(
        "arrival,departure,requested_energy (kWh),delivered_energy (kWh),estimated_departure,"
        f"claimed\n{times},30,20,2019-05-01 14:00:00-07:00,True\n"
        f"{times},9,9,2019-05-01 17:00:00-07:00,False\n"
    )
    assert [
        (stay.energy_kwh, stay.stated_energy_kwh, stay.stated_departure_s)
        for stay in read_sessions(path).stays
    ] == [(20, 30, at("2019-05-01T21:00Z")), (9, None, None)]


@pytest.mark.parametrize(
    ("made", "stated_kwh"),
    [
        (["09:00:00", "09:01:00"], 0),
        (["11:00:00", "09:00:30"], 1),
        (["11:00:00"], None),
        ([], None),
    ],
)
def test_acn_json_gives_the_statement_known_at_plug_in(save, made, stated_kwh):
    day = "Tue, 07 Sep 2021 {} GMT".format
    record = {
        "connectionTime": day("09:00:00"),
        "disconnectTime": day("15:00:00"),
        "doneChargingTime": day("11:00:00"),
        "kWhDelivered": 11.263,
        "timezone": "America/Los_Angeles",
        "userInputs": [{"modifiedAt": day(t), "kWhRequested": n} for n, t in enumerate(made)]
        or None,
    }
    file = read_sessions(save(json.dumps({"_meta": {}, "_items": [record]})))
    arrival_s, departure_s = at("2021-09-07T09:00Z"), at("2021-09-07T15:00Z")
    assert file.stays == [
        Stay("row-1", arrival_s, departure_s, 11.263, stated_energy_kwh=stated_kwh)
    ]
    assert file.timezone == ZoneInfo("America/Los_Angeles")


def test_truck_days_join_over_midnight(save):
    path = save(
        "veh_op_day_id,start_time,end_time,total_time_s,on_shift,vmt\n"
        "1,00:00:00,06:00:00,0,0,0\n1,06:00:00,11:00:00,0,1,30\n1,11:00:00,12:00:00,0,0,0\n"
        "1,12:00:00,19:00:00,0,1,20\n1,19:00:00,23:59:59,0,0,0\n"
        "2,00:00:00,03:00:00,0,1,4\n2,03:00:00,20:00:00,0,0,0\n2,20:00:00,23:59:59,0,1,6\n",
        "veh_schedules.csv",
    )
    assert [
        (s.arrival_s, s.departure_s, s.energy_kwh) for s in read_sessions(path.parent).stays
    ] == [
        (at("2024-01-08T03:00Z"), at("2024-01-08T20:00Z"), 18),
        (at("2024-01-08T19:00Z"), at("2024-01-09T06:00Z"), 90),
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEADER, "no rows of data"),
        ("a,b\n1,2\n", "--column arrival=HEADER"),
        (HEADER + FIRST.replace("1040.5", ""), r"no row is usable: no energy \(line 2\)"),
        (HEADER + FIRST.replace("Bjørn", '"Bjørn') + SECOND, "line 2: a quote is not closed"),
        (gzip.compress(CLEAN.encode())[:-20], "cannot be unpacked"),
        (zipped(CLEAN).replace(b"van 2", b""), "cannot be unpacked"),
        ('{"_items": [{"a": 1},', "ends early"),
        ("start,end,kWh\nnoon,2024-01-13 01:00Z,5\n", "'start' holds 'noon'"),
        ("<html><table>", "is not a table"),
        ("start,end,kWh\n13/01/2024 1:00Z,01/14/2024 1:00Z,5\n", "--date-order"),
        ("start,duration,kWh\n2024-01-13 01:00Z,5,5\n", "--unit duration="),
    ],
    ids=lambda value: value if isinstance(value, str) else "bytes",
)
def test_refusals_name_the_file_and_the_cause(save, content, message):
    with pytest.raises(InputError, match=f"file.csv.*{message}"):
        read_sessions(save(content))


STAY = "2024-03-04T18:00Z,2024-03-05T06:00Z"


@pytest.mark.parametrize(
    ("header", "cells", "energy_kwh"),
    [
        ("soc_percent,target_soc_percent,capacity_kwh", "25,90,700", 455),
        ("soc_percent,target_soc_percent,capacity_kwh,energy_kwh", "25,90,700,300", 300),
        ("soc_percent,target_soc_percent,capacity_kwh,energy_kwh", "25,90,700,", 455),
        ("soc_percent,capacity_kwh,stated_energy_kwh", "25,700,300", 300),
        ("soc_percent,capacity_kwh", "25,700", 525),
        ("Arrival SoC,Target SoC,Battery capacity (Wh)", "25%,20%,700000", 0),
        ("SoC start (%),SoC end (%),Capacity", "0.25,0.75,700", 350),
    ],
)
def test_a_need_from_the_charge(save, header, cells, energy_kwh):
    (stay,) = read_sessions(save(f"arrival,departure,{header}\n{STAY},{cells}")).stays
    assert (stay.energy_kwh, stay.soc_percent, stay.capacity_kwh) == (energy_kwh, 25, 700)


def test_bookings_and_a_batterys_losses(save):
    path = save(
        "arrival,departure,energy_kwh,booked_arrival,booked_soc_percent,soc_percent,capacity_kwh,"
        f"discharge_kw,efficiency,wear_per_kwh\n{STAY},0,2024-03-04T17:50Z,36.4,50,60,11,0.92,0.03"
    )
    (stay,) = read_sessions(path).stays
    assert (stay.booked_arrival_s, stay.booked_soc_percent) == (at("2024-03-04T17:50Z"), 36.4)
    assert stay.storage == Storage(11, 60, 30, 0, 0.92, 0.03)
