import csv
import json

import numpy as np
import pytest
from click.testing import CliRunner

from controller.cli import main
from controller.flex import Batteries
from sim import fleets
from tests.support.batteries import least_miss, least_peak, vertex

HEADER = "session_id,arrival,departure,energy_kwh,max_kw"
DAY = "2024-03-04T"
TWO = f"{HEADER}\na,{DAY}00:00Z,{DAY}04:00Z,12,6\nb,{DAY}01:00Z,{DAY}03:00Z,8,11\n"
HOURS = ("--periods", "4", "--period-minutes", "60")


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def invoke(sessions, *arguments, signal=None):
        (tmp_path / "sessions.csv").write_text(sessions)
        if signal is not None:
            (tmp_path / "signal.csv").write_text(signal)
            arguments += ("--signal", "signal.csv")
        return CliRunner().invoke(
            main, ["plan", "sessions.csv", *arguments], catch_exceptions=False
        )

    return invoke


@pytest.fixture
def plan(run):
    def invoke(*arguments, **options):
        result = run(*arguments, "--json", **options)
        assert result.exit_code == 0, result.stderr
        return json.loads(result.stdout) | {"stderr": result.stderr}

    return invoke


@pytest.mark.parametrize("fit", ["fast", "joint", "clusterwise"])
def test_the_json_holds_feasible_schedules_and_an_inner_model(plan, tmp_path, fit):
    fleet = fleets.paper(0, 5)
    _, *arguments = fleet.write(tmp_path / "fleet.csv")
    found = plan((tmp_path / "fleet.csv").read_text(), *arguments, "--batteries", "2", "--fit", fit)
    for stay in fleet.stays:
        power_kw, starts_s = np.array(found["schedules"][stay.session_id]), fleet.edges_s[:-1]
        there = (starts_s >= stay.arrival_s) & (starts_s < stay.departure_s)
        assert ((power_kw >= -1e-6) & (power_kw <= there * stay.max_kw + 1e-6)).all()
        assert power_kw.sum() * 2 / 3 == pytest.approx(stay.energy_kwh, abs=1e-5)
    total_kw = np.sum(list(found["schedules"].values()), axis=0)
    assert total_kw == pytest.approx(found["total_kw"], abs=1e-6)
    assert found["peak_kw"] == max(found["total_kw"])
    assert set(found["seconds"]) == {"fit", "solve", "disaggregate"}

    vehicles = fleet.batteries()
    assert 100 * (found["peak_kw"] / least_peak(vehicles) - 1) <= found["gap_bound_percent"] + 1e-6
    names = ("min_kw", "max_kw", "min_kwh", "max_kwh")
    bounds = (np.array([each[name] for each in found["batteries"]]) for name in names)
    model = Batteries(*bounds, vehicles.period_h)
    assert len(model) == 2
    assert least_peak(model) == pytest.approx(found["peak_kw"], rel=1e-5)
    corner_kw = vertex(model, np.random.default_rng(0).normal(size=18)).sum(axis=0)
    assert least_miss(vehicles, corner_kw, largest=True) < 1e-5


def test_partial_periods_long_stays_and_impossible_requests(plan):
    rows = (
        f"partial,{DAY}00:30Z,{DAY}01:15Z,6,8",
        f"long,{DAY}02:00Z,{DAY}06:00Z,25,10",
        f"greedy,{DAY}03:00Z,{DAY}05:00Z,9,3",
        f"late,{DAY}09:00Z,{DAY}10:00Z,5,7",
    )
    found = plan("\n".join([HEADER, *rows]), *HOURS)
    assert found["start"] == f"{DAY}00:00:00+00:00"
    assert found["schedules"]["partial"] == pytest.approx([4, 2, 0, 0])
    assert sum(found["schedules"]["long"]) == pytest.approx(5)
    assert found["schedules"]["greedy"] == [0, 0, 0, 3]
    assert found["schedules"]["late"] == [0] * 4
    assert found["short_kwh"] == {"greedy": 3}
    assert "'greedy', 3.00 kWh" in found["stderr"]
    assert "1 of the sessions fall outside" in found["stderr"]


def test_each_vehicle_has_an_outlook(run, plan):
    rows = (
        f"full,{DAY}00:00Z,{DAY}04:00Z,0,8,",
        f"fine,{DAY}00:00Z,{DAY}01:30Z,12,8,",
        f"long,{DAY}02:00Z,{DAY}06:00Z,25,10,",
        f"rushed,{DAY}03:00Z,{DAY}04:00Z,9,3,",
        f"capped,{DAY}00:00Z,{DAY}02:00Z,9,8,{DAY}00:00Z/{DAY}02:00Z=2",
        f"late,{DAY}09:00Z,{DAY}10:00Z,5,7,",
    )
    sessions = "\n".join([f"{HEADER},power_limits", *rows])
    found = plan(sessions, *HOURS)
    assert {
        each["session_id"]: (each["outlook"], each["cause"], each["ready"])
        for each in found["sessions"]
    } == {
        "full": ("ready", None, None),
        "fine": ("on_time", None, f"{DAY}01:30:00+00:00"),
        "long": ("on_time", None, None),
        "rushed": ("at_risk", "time", None),
        "capped": ("at_risk", "limit", None),
        "late": ("unknown", "no_plan", None),
    }
    assert found["warnings"] == found["stderr"].splitlines() != []
    text = run(sessions, *HOURS).stdout
    assert "Outlook   1 ready, 2 on time, 1 unknown, 2 at risk" in text
    assert "rushed    leaves Mon 04:00  at risk, 6.0 kWh short: its stay is too short" in text


def test_advice_about_the_signal_works(run, plan):
    signal = "x,y\n900,1\n100,1\n100,1\n200,1\n"
    flags = (*HOURS, "--objective", "cost")
    assert "--column price_per_kwh=HEADER" in run(TWO, *flags, signal=signal).stderr
    flags += ("--column", "price_per_kwh=x")
    assert "--unit price_per_kwh=/MWh" in plan(TWO, *flags, signal=signal)["warnings"][0]
    found = plan(TWO, *flags, "--unit", "price_per_kwh=/MWh", signal=signal)
    assert (found["cost"], found["warnings"]) == (pytest.approx(2), [])


def test_a_stationary_battery_a_range_and_a_limit(plan):
    sessions = (
        f"{HEADER},discharge_kw,capacity_kwh,stored_kwh,max_energy_kwh,power_limits\n"
        f"store,{DAY}00:00Z,{DAY}04:00Z,0,20,20,30,6,,\n"
        f"van,{DAY}00:00Z,{DAY}01:00Z,20,20,,,,,\n"
        f"car,{DAY}01:00Z,{DAY}04:00Z,3,9,,,,20,{DAY}01:00Z/{DAY}02:00Z=1\n"
    )
    assert plan(sessions, *HOURS)["peak_kw"] == pytest.approx(14, abs=1e-3)
    found = plan(sessions, *HOURS, "--objective", "cost", signal="price_per_kwh\n1\n-1\n-2\n3\n")
    assert found["schedules"]["car"] == pytest.approx([0, 1, 9, 0], abs=1e-3)
    assert found["schedules"]["store"] == pytest.approx([-6, 6, 20, -20], abs=1e-3)


def test_following_a_signal_with_a_hole(plan):
    signal = f"time,power_kw\n{DAY}00:00Z,1\n{DAY}01:00Z,12\n{DAY}02:00Z,\n{DAY}03:00Z,2\n"
    found = plan(TWO, *HOURS, signal=signal)
    assert found["total_kw"] == pytest.approx([1, 12, 5, 2], abs=1e-3)
    assert found["rms_miss_kw"] < 1e-3


def test_equal_prices_share_the_load(plan):
    found = plan(TWO, *HOURS, "--objective", "cost", signal="price_per_kwh\n3\n1\n1\n2\n")
    assert found["total_kw"] == pytest.approx([0, 10, 10, 0], abs=1e-3)
    assert found["cost"] == pytest.approx(20)


def test_the_summary_the_table_and_the_plot(run, tmp_path):
    result = run(TWO, *HOURS, "--schedules", "out.csv", "--plot", "out.svg")
    assert "Peak      5.0 kW (14.0 kW unmanaged)" in result.stdout
    with (tmp_path / "out.csv").open() as stream:
        rows = [row for row in csv.DictReader(stream) if row["session_id"] == "b"]
    assert [row["start"][11:16] for row in rows] == ["01:00", "02:00"]
    assert sum(float(row["power_kw"]) for row in rows) == pytest.approx(8)
    assert "The plan, by vehicle" in (tmp_path / "out.svg").read_text()


@pytest.mark.parametrize(
    ("arguments", "signal", "message"),
    [
        ("--start tomorrow", None, "not a time"),
        ("--start 2024-03-04T00:00", None, "needs an offset"),
        ("--start 2030-01-01T00:00Z", None, "the first arrives at 2024-03-04T00:00"),
        ("--batteries 0", None, "auto"),
        ("--period-minutes nan", None, "not a number"),
        ("--objective cost", None, "needs --signal"),
        ("--objective peak", "power_kw\n5\n", "follow or cost"),
        ("--objective cost", "price_per_kwh\n1\n2\n", "no price for 2024-03-04T00:30"),
        ("", "time,power_kw\n2020-01-01T00:00Z,5\n2020-01-01T01:00Z,5\n", "no value falls in"),
        ("--plot plan.doc", None, "must end in"),
        ("--plot nowhere/plan.png", None, "cannot be written"),
        ("--schedules sessions.csv", None, "would be overwritten"),
        ("--fit joint --period-minutes 1 --periods 240", None, "lower the number of periods"),
    ],
)
def test_bad_input_is_named(run, arguments, signal, message):
    result = run(TWO, *arguments.split(), signal=signal)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


def test_a_fit_that_overruns_says_what_to_do(run):
    result = run(TWO, "--fit", "joint", "--fit-limit-s", "1e-6")
    assert result.exit_code == 1
    assert "ran out of time: try --fit fast" in result.stderr
