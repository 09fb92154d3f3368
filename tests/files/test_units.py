"""A unit counts wherever the file states it."""

import json

import pytest

from controller.errors import InputError
from controller.files import Spelling, read_roster, read_series, read_sessions
from tests.support.saved import workbook

FIRST, SECOND = "2024-03-14T00:00Z", "2024-03-14T00:15Z"
STAY = "2024-03-14T18:00Z,2024-03-15T06:00Z"


def table(header, first, second):
    return f"time,{header}\n{FIRST},{first}\n{SECOND},{second}\n"


def records(first, second, **more):
    return [{"time": at, "value": v, **more} for at, v in ((FIRST, first), (SECOND, second))]


LOADS = {
    "column": table("value,unit", "10,kWh", "20,kWh"),
    "column before": table("Einheit,Wert", "Wh,10000", "Wh,20000"),
    "column that changes": table("value,UOM", "10,kWh", "80,kW"),
    "cells that change": table("value", "40000 W", "20 kWh"),
    "column of another name": table("value,Read Type", "10,Import (kWh)", "20,Import (kWh)"),
    "one of two columns": table("cost,cost_unit,usage,usage_unit", "3,EUR,10,kWh", "5,EUR,20,kWh"),
    "rows in another unit": table("value,unit", f"3,kVArh\n{FIRST},10,kWh", "20,kWh"),
    "title": "Meter 7, all values in kWh\n" + table("value", 10, 20),
    "title of two cells": "Unit,W\nTotal,30 kWh\n" + table("value", 40000, 80000),
    "title above its column": ",kWh,kW\n" + table("import,peak", "10,50", "20,90"),
    "footnote": table("value", 10, 20) + "Values in kWh",
    "sheet name": workbook(kWh=[["time", "value"], [FIRST, 10], [SECOND, 20]]),
    "json field": json.dumps(records(10, 20, unit_of_measurement="kWh")),
    "json envelope": json.dumps({"energy": {"unit": "Wh", "values": records(10000, 20000)}}),
    "json columns": json.dumps(
        {"units": {"power": "MW"}, "data": {"time": [FIRST, SECOND], "power": [0.04, 0.08]}}
    ),
    "column of one letter": table("value,measure", "40000,W", "80000,W"),
    "column filled once": table("value,unit", "10,kWh", "20,"),
    "no header": f"{FIRST},10,kWh\n{SECOND},20,kWh",
    "title with numbers": "Total consumption in kWh, March 2024\n" + table("value", 10, 20),
    "json rows": json.dumps({"unit": "kWh", "data": [[FIRST, 10], [SECOND, 20]]}),
    "json of one meter": json.dumps([{"unit": "kWh", "readings": records(10, 20)}]),
    "per hour": table("Forbruk (kWh/h)", 40, 80),
    "an amount is no unit": "Plant W\nEnergy (kWh),30\nSold 3 kWh\n" + table("load", 40, 80),
}


@pytest.mark.parametrize("form", LOADS)
def test_loads(save, form):
    file = read_series(save(LOADS[form]), "power")
    assert (list(file.series.values), file.warnings) == ([40, 80], [])


PRICES = [
    json.dumps({"data": records(80, 60, unit="Eur/MWh")}),
    json.dumps({"unix_seconds": [1710374400, 1710375300], "price": [80, 60], "unit": "EUR / MWh"}),
    json.dumps({"currency": "cents", "unit": "kWh", "prices": records(8, 6)}),
    "Day-ahead prices in EUR/MWh\n" + table("price", 80, 60),
    "Day-ahead 2024 EUR/MWh\n" + table("price", 80, 60),
    "Hartford, CT\n" + table("price", 0.08, 0.06),
    "Preise in ct/kWh\n" + table("Preis", 8, 6),
    table("price,unit", "8,p/kWh", "6,p/kWh"),
    table("price,currency,unit", "80,EUR,MWh", "60,EUR,MWh"),
    table("price,currency,unit", "8,øre,kWh", "6,øre,kWh"),
    table("Price (EUR),unit", "80,MWh", "60,MWh"),
    table("price", "8p", "6p"),
    table("price", "8 ct/kWh", "60 EUR/MWh"),
    *(
        table(header, 8, 6)
        for header in (
            "Price (pence)",
            "Preis Eurocent/kWh",
            "priceCentsPerKwh",
            "GBp/kWh",
            "c€/kWh",
        )
    ),
]


@pytest.mark.parametrize("text", PRICES)
def test_prices(save, text):
    file = read_series(save(text), "price")
    assert (list(file.series.values), file.warnings) == ([0.08, 0.06], [])


@pytest.mark.parametrize(
    "text",
    [
        f"start,end,energy,unit\n{STAY},1500,Wh",
        f"start,end,amount,unit\n{STAY},1500,Wh",
        f"start,end,energy,price,price unit\n{STAY},1.5,80,MWh",
        f"start,end,max power,unit,energy,unit\n{STAY},11,kW,0.0015,MWh",
        f"Energy in Wh\nstart,end,energy\n{STAY},1500",
        f"Unit,start,end,energy\nvan 12,{STAY},1.5",
        "start,duration,duration unit,kWh\n2024-03-14T18:00Z,720,min,1.5",
    ],
)
def test_sessions(save, text):
    (stay,) = read_sessions(save(text)).stays
    assert (stay.energy_kwh, stay.departure_s - stay.arrival_s) == (1.5, 12 * 3600)


def test_a_roster(save):
    (line,) = read_roster(save("vehicle,departure,energy,unit\nvan,6:30,1500,Wh")).lines
    assert line.energy_kwh == 1.5


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (table("consumption", 10, 20), "set --unit power_kw=kWh"),
        (table("load,unit", "10,BTU", "20,BTU"), "the unit 'BTU' is unknown"),
        (table("power_kw,unit", "10,kWh", "20,kWh"), "though its rows say 'kWh'"),
        ("In kW or kWh\n" + table("load", 10, 20), "the title names kW and kWh"),
    ],
)
def test_a_doubtful_unit_is_warned_of_until_it_is_set(save, text, warning):
    assert warning in read_series(save(text), "power").warnings[0]
    file = read_series(save(text), "power", spelling=Spelling(units={"power_kw": "kWh"}))
    assert (list(file.series.values), file.warnings) == ([40, 80], [])


def test_a_unit_of_something_else_is_refused(save):
    with pytest.raises(InputError, match=r"no row is usable.*not in a unit of power_kw"):
        read_series(save(table("value,unit", "10,kVArh", "20,kVArh")), "power")
