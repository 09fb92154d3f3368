"""The same sessions, as different people and programs save them."""

import bz2
import gzip
import json

import pytest

from controller.files import read_sessions
from tests.support.saved import (
    CLEAN,
    FIRST,
    HEADER,
    NORDIC,
    OSLO,
    SECOND,
    SHEET,
    STAYS,
    at,
    workbook,
    zipped,
)

RECORDS = [
    dict(zip(HEADER.strip().split(","), line.strip().split(","), strict=True))
    for line in (FIRST, SECOND)
]
SAVED = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "cp1252": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
    "zip": zipped(CLEAN),
    "workbook": workbook(About=[["Exported by", "fleet office"]], Data=SHEET),
    "json": json.dumps({"sessions": RECORDS}),
    "json lines": "\n".join(map(json.dumps, RECORDS)),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "decimal comma": NORDIC,
    "thousands points": NORDIC.replace("1040,5", "1.040,5"),
    "thousands spaces": NORDIC.replace("1040,5", "1\u00a0040,5"),
    "thousands commas": CLEAN.replace("1040.5", '"1,040.5"'),
    "units in cells": CLEAN.replace("1040.5", "1040.5 kWh").replace("12.125", "12125 Wh"),
    "title rows": "sep=;\nReport, March\nFrom;2024-03-01\n\n" + NORDIC,
    "group names": "Session,,,Energy,,\n" + CLEAN,
    "units row": "id,start,end,energy,max power,car\n,,,Wh,kW,\n"
    + (FIRST + SECOND).replace("1040.5", "1040500").replace("12.125", "12125"),
    "row of signs": HEADER + ",,,-,-,\n" + FIRST + SECOND,
    "header in words": "Session ID, ARRIVAL, Departure, Energy (k Wh), Max K W, Vehicle Id\n"
    + FIRST
    + SECOND,
    "empty rows": HEADER + "\n" + FIRST + " \n,,,,,\n" + SECOND + "\n\n",
    "totals": CLEAN + "Total,,,1052.625,,\n",
    "joined files": HEADER + FIRST + HEADER + SECOND,
    "newest first": HEADER + SECOND + FIRST,
    "each line in one quoted cell": "".join(f'"{line}"\n' for line in CLEAN.splitlines()),
    "each line in one cell of a sheet": workbook(Data=[[line] for line in NORDIC.splitlines()]),
    "apostrophes": CLEAN.replace(",2024", ",'2024").replace(",12.125", ",'12.125'"),
    "json in an envelope": json.dumps({"data": {"errors": [], "sessions": RECORDS}}),
    "json rows": json.dumps([line.split(",") for line in CLEAN.splitlines()]),
    "json by column": json.dumps(
        {key: {n: each[key] for n, each in enumerate(RECORDS)} for key in RECORDS[0]}
    ),
    "json columns and data": json.dumps(
        {"columns": list(RECORDS[0]), "data": [list(each.values()) for each in RECORDS]}
    ),
    "json quantities": json.dumps(
        [each | {"max_kw": {"value": each["max_kw"], "unit": "kW"}} for each in RECORDS]
    ),
    "trailing separators": CLEAN.replace("\n", ",\n"),
}


@pytest.mark.parametrize("form", SAVED)
def test_any_saved_form_reads_like_the_clean_file(save, form):
    file = read_sessions(save(SAVED[form]), OSLO)
    assert (file.stays, file.rows, file.skipped) == (STAYS, 2, {})


@pytest.mark.parametrize(
    "arrival",
    [
        "2024-07-14 18:05",
        "2024-07-14T16:05:00.000Z",
        "2024-07-14 21:35:00 +0530",
        "2024-07-14 16:05:00 UTC",
        "2024-07-14T18:05:00+02:00[Europe/Oslo]",
        "2024/07/14 16:05:00+00",
        "14.07.2024 18:05",
        "14.7.24 18.05",
        "14.07.2024, 18:05 Uhr",
        "14.07.2024 kl. 18.05",
        "14/07/2024 18h05",
        "14-07-2024 18:05:00",
        "7/14/2024 6:05 PM",
        "7/14/24 6:05:00\u202fp.m.",
        "7/14/2024 9:05 PDT",
        "14-Jul-24 18:05",
        "July 14th, 2024 at 6:05pm",
        "14. Juli 2024 18:05",
        "14 juillet 2024 18:05",
        "Sun, 14 Jul 2024 16:05:00 GMT",
        "Sun Jul 14 18:05:00 CEST 2024",
        "Sun Jul 14 2024 18:05:00 GMT+0200 (Central European Summer Time)",
        "18:05 14/07/2024",
        "2024年7月14日 18:05",
        "20240714T160500Z",
        "202407141805",
        "14JUL2024:18:05:00",
        "14-JUL-24 06.05.00.000000 PM",
        "2024-07-14_18-05-00",
        "14 de julio de 2024 18:05",
        "14 lug 2024 18:05",
        "Sonntag, 14. Juli 2024 18:05",
        "14/07/2024 à 18:05",
        "07/14/2024 12:05 PM ET",
        "1720973100",
        "1720973100000",
        "45487.753472222",
    ],
)
def test_spellings_of_a_time(save, arrival):
    path = save(f'arrival,departure,kWh\n"{arrival}",2024-07-15T06:00Z,5\n')
    assert read_sessions(path, OSLO).stays[0].arrival_s == at("2024-07-14T16:05Z")


# Each is one stay from 22:00 to 06:30 in Oslo with 12.5 kWh, under headers that exports use.
EXPORTS = [
    (
        "Station Name,Start Date,Start Time Zone,End Date,End Time Zone,Transaction Date (Pacific "
        "Time),Total Duration (hh:mm:ss),Energy (kWh),GHG Savings (kg),Port Type,Port Number",
        "HALL,7/14/2024 13:00,PDT,7/15/2024 4:30,UTC,7/15/2024 1:00,8:30:00,12.5,2.6,Level 2,2",
        "HALL.2",
    ),
    (
        "Station_Name,Start_Date___Time,End_Date___Time,Charging_Time__hh_mm_ss_,Energy__kWh_",
        "REC,7/14/2024 22:00,2024-07-15 06:30:00,2:00:00,12.5",
        "REC",
    ),
    (
        "TransactionId,ChargePoint,Connector,UTCTransactionStart,UTCTransactionStop,ConnectedTime,"
        "ChargeTime,TotalEnergy,MaxPower",
        "1,e62,1,2024-07-14 20:00:00,2024-07-15 04:30:00,8.5,2,12.5,9.8",
        "e62.1",
    ),
    (
        "_id,CP ID,Connector,Start Date,Start Time,End Date,End Time,Total kWh,Cost",
        "1,515,2,2024-07-14T00:00:00,22:00,2024-07-15T00:00:00,06:30,12.5,3",
        "515.2",
    ),
    (
        "sessionId,kwhTotal,dollars,created,ended,startTime,endTime,chargeTimeHrs,stationId",
        "1,12.5,0,0024-07-14 22:00:00,0024-07-15 06:30:00,22,6,8.5,582",
        "582",
    ),
    (
        "session_ID;Start_plugin;Start_plugin_hour;End_plugout;End_plugout_hour;El_kWh",
        "1;14.07.2024 22:00;22;15.07.2024 06:30;6;12,5",
        None,
    ),
    (
        "location;plugin_time;plugout_time;connection_time;energy_session",
        "ASK;2024-07-14 22:00;2024-07-15 06:30;8,5;12,5",
        None,
    ),
    (
        "Date,Charge Box ID,Connected Time,Disconnected Time,Charge Duration (min),"
        "Energy Provided (kWh)",
        "07/14/2024,EVB-1,22:00:00.000,06:30:00.000,120,12.5",
        "EVB-1",
    ),
    ("start date,start time,end date,end time,kWh", "20240714,2200,20240715,630,12.5", None),
    ("start date,start time,end date,end time,kWh", "45487,0.9166667,45488,0.2708333,12.5", None),
    ("Start,,End,,Energy\nDate,Time,Date,Time,kWh", "2024-07-14,22:00,2024-07-15,06:30,12.5", None),
    ("start end kWh", "2024-07-14T22:00 2024-07-15T06:30 12.5", None),
    ("start;end;Wh", "2024-07-14 22:00;2024-07-15 06:30;12.500", None),
    ("start,end,Wh", '2024-07-14 22:00,2024-07-15 06:30,"12,500"', None),
    ("start,end,kWh", "2024-07-14 22:00,2024-07-15 06:30,12.5\nMade by Portal\nPage 1 of 1", None),
    ("Start,End,kWh", "2024-07-14 22:00,06:30,12.5", None),
    ("start_date,charging_time_hh_mm_ss,energy_kwh", "2024-07-14T20:00Z,08:30:00,12.5", None),
    ("Start time,Duration (min),Consumption", "2024-07-14 22:00,510,12.5", None),
    ("Plugged in,Duration,Energy added,Energy cost", "2024-07-14 22:00,8h 30m,12.5,3", None),
    (
        "Startzeit;Endzeit;Ladepunkt;Anfangszählerstand (kWh);Energie (kWh);Ladedauer",
        "14.07.2024 22:00;15.07.2024 06:30;Garage;1000;12,5;2h",
        "Garage",
    ),
    (
        "ID PDC;Date de début;Date de fin;L'énergie (Wh)",
        "FR1;14/07/2024 22:00;15/07/2024 06:30;12500",
        None,
    ),
    (
        "Charging Station ID,Battery Capacity (kWh),Charging Start Time,Charging End Time,"
        "Energy Consumed (kWh),State of Charge (Start %)",
        "S1,60,2024-07-14 22:00,2024-07-15 06:30,12.5,20",
        "S1",
    ),
    (
        "start_timestamp,stop_timestamp,Meter start (Wh),Meter stop (Wh)",
        "2024-07-14 22:00,2024-07-15 06:30,1000100,1012600",
        None,
    ),
    (
        "CarKWh,AdjustedStartTime,AdjustedStopTime,ConsumedkWh",
        "60,2024-07-14 22:00,2024-07-15 06:30,12.5",
        None,
    ),
    ("start,stop,energyWh,charger", "2024-07-14 22:00,2024-07-15 06:30,12500,7", "7"),
    (
        "Plug-in time (local),Plug-out time (local),Active energy imported [kWh]",
        "2024-07-14 22:00,2024-07-15 06:30,12.5",
        None,
    ),
    (
        "Site,Session began,Session closed,Net metered kWh",
        "A,2024-07-14 22:00,2024-07-15 06:30,12.5",
        None,
    ),
]


@pytest.mark.parametrize(("header", "row", "evse_id"), EXPORTS)
def test_usual_headers(save, header, row, evse_id):
    (stay,) = read_sessions(save(f"{header}\n{row}\n"), OSLO).stays
    assert (stay.arrival_s, stay.departure_s) == (at("2024-07-14T20:00Z"), at("2024-07-15T04:30Z"))
    assert (stay.energy_kwh, stay.evse_id) == (12.5, evse_id)
