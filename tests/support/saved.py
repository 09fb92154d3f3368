"""Two sessions, and ways to save them."""

import io
import zipfile
from datetime import datetime, time

import openpyxl

from controller.site.records import Stay

OSLO = "Europe/Oslo"


def at(text):
    return datetime.fromisoformat(text).timestamp()


CLEAN = (
    "session_id,arrival,departure,energy_kwh,max_kw,vehicle_id\n"
    "a,2024-03-04T18:00:00+01:00,2024-03-05T06:30:00+01:00,1040.5,150,Bjørn\n"
    "b,2024-07-14T09:15:00+02:00,2024-07-14T17:00:00+02:00,12.125,7.4,van 2\n"
)
HEADER, FIRST, SECOND = CLEAN.splitlines(keepends=True)
STAYS = [
    Stay("a", at("2024-03-04T17:00Z"), at("2024-03-05T05:30Z"), 1040.5, 150, vehicle_id="Bjørn"),
    Stay("b", at("2024-07-14T07:15Z"), at("2024-07-14T15:00Z"), 12.125, 7.4, vehicle_id="van 2"),
]
NORDIC = CLEAN.replace(",", ";").replace(".", ",")


def zipped(text):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr("export.csv", text)
    return packed.getvalue()


def workbook(**sheets):
    book, packed = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(packed)
    return packed.getvalue()


def local(text):
    return datetime.fromisoformat(text)


SHEET = [
    ["Charging report"],
    [],
    ["Session", "Start date", "Start time", "End", "Energy (Wh)", "Pmax (W)", "Vehicle"],
    ["a", local("2024-03-04"), time(18), local("2024-03-05 06:30"), 1040500, 150000, "Bjørn"],
    ["b", local("2024-07-14"), time(9, 15), local("2024-07-14 17:00"), 12125, 7400, "van 2"],
]
