import json
import shlex

import pytest
from click.testing import CliRunner

from sim.cli import main

SESSIONS = (
    "In;Out;Billed\n04.03.2024 18:00;05.03.2024 06:30;40,5\n"
    "05.03.2024 18:00;07.03.2024 06:30;2\n06.03.2024 18:00;NA;7\n"
)
COLUMNS = ["--column=arrival=In", "--column=departure=Out", "--column=energy_kwh=Billed"]


@pytest.fixture
def inspect(tmp_path):
    def run(text, *arguments):
        (tmp_path / "file").write_text(text)
        command = ["inspect", str(tmp_path / "file"), *arguments]
        return CliRunner().invoke(main, command, catch_exceptions=False)

    return run


def test_json(inspect):
    result = inspect(SESSIONS, *COLUMNS, "--timezone", "Europe/Oslo", "--json")
    assert json.loads(result.stdout) == {
        "rows": 3,
        "sessions": 2,
        "energy_kwh": 42.5,
        "first_arrival": "2024-03-04T18:00:00+01:00",
        "last_departure": "2024-03-07T06:30:00+01:00",
        "columns": {"arrival": "In", "departure": "Out", "energy_kwh": "Billed"},
        "skipped": {"no departure": 1},
        "warnings": ["the stay lasts over a day (line 3)"],
    }


@pytest.mark.parametrize(
    ("text", "arguments", "line"),
    [
        (SESSIONS, [*COLUMNS, "--timezone=UTC"], "Skipped         no departure (line 4)"),
        (
            "MW\n1\n2\n",
            ["--kind=power", "--start=2024-01-01T00:00Z", "--period-minutes=15"],
            "Mean            1,500",
        ),
        ("vehicle,departure\nv\x1b[0m,6:30\n", ["--kind=roster"], r"v\x1b[0m: daily 06:30"),
        ("id,type,RFID\nb7,bus,04A1\n", ["--kind=fleet"], "b7: bus, tags 04A1"),
        (
            '{"schedule": [{"effective_start": "1-1", "effective_end": "12-31", "dow_mask": "ALL",'
            '"times": [0], "tariffs": [0.2]}]}',
            ["--kind=tariff"],
            "01-01 to 12-31, Mon-Sun: 0.2 from 00:00",
        ),
    ],
)
def test_each_kind_is_readable(inspect, text, arguments, line):
    assert line in inspect(text, *arguments).stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (COLUMNS, "give the zone with --timezone"),
        (["--timezone=Oslo"], "such as Europe/Oslo"),
        (["--column=arrival"], "FIELD=HEADER"),
        (["--column=energy=Billed"], "did you mean energy_kwh?"),
        (["--column=energy_kwh=Biled"], "did you mean Billed?"),
        (["--kind=power", "--start=2024-01-01"], "--start: add an offset"),
        (["--encoding=klingon"], "not a known encoding"),
    ],
)
def test_bad_input_exits_with_2(inspect, arguments, message):
    result = inspect(SESSIONS, *arguments, "--json")
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


@pytest.mark.parametrize(
    ("kind", "text", "fact"),
    [
        ("sessions", "start,end,kWh,Planned\n2024-03-04T18:00Z,2024-03-05T06:00Z,5,30", "columns"),
        (
            "sessions",
            "start,Back on,end time,kWh\n2024-03-04 18:00,2024-03-07,06:00,5",
            "last_departure",
        ),
        (
            "sessions",
            "start,end,kWh,Region\n2024-03-04 18:00,2024-03-05 06:00,5,CET",
            "first_arrival",
        ),
        (
            "power",
            "time,Valid through,kWh\n" + "2024-03-04 0{0}:00,2024-03-04 0{0}:15,1\n" * 2,
            "max",
        ),
        ("power", "time,value\n" + "2024-03-04 00:{0}0,1\n" * 2, "max"),
        ("roster", "vehicle,departure,Einsatz\nvan,06:30,2026-03-17", "departures"),
        ("roster", "vehicle,departure,Runs on\nvan,06:30,Sat-Sun", "departures"),
    ],
)
def test_the_flag_in_a_warning_mends_it(inspect, kind, text, fact):
    text = text.replace("{0}", "1", text.count("{0}") // 2).replace("{0}", "2")
    flags = ["--json", "--timezone=UTC", f"--kind={kind}"]
    before = json.loads(inspect(text, *flags).stdout)
    (warning,) = before["warnings"]
    advice = shlex.split(warning.partition(", set ")[2])
    after = json.loads(inspect(text, *flags, *advice).stdout)
    assert after[fact] != before[fact]
    assert warning not in after["warnings"]
