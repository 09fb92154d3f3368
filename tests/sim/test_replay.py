"""The simulator's commands, and that its judge can tell good from bad."""

import csv
import json
import re
from collections import Counter
from dataclasses import replace
from datetime import UTC, date

import pytest
from click.testing import CliRunner
from pytest import approx

from controller.site.records import Stay
from controller.site.settings import Settings
from sim.cli import main
from sim.comparison import Comparison
from sim.demo_depot import Night
from sim.replay import Replay
from sim.scenarios import make_stays
from sim.world import Mishap
from tests.support.core import HOUR, MONDAY_S

HEADER = "session_id,arrival,departure,energy_kwh,max_kw\n"
TWO_CARS = (
    f"{HEADER}<b>a,2026-03-02T08:00Z,2026-03-02T12:00Z,20,11\n"
    "b,2026-03-02T08:00Z,2026-03-02T10:00Z,12,11\n"
)


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)))


def figures(*arguments):
    result = run(*arguments, "--json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


@pytest.fixture
def two_cars(tmp_path):
    (path := tmp_path / "two.csv").write_text(TWO_CARS)
    return path


def test_two_cars_by_hand(two_cars):
    found = figures("replay", two_cars)
    assert (found["sessions"], found["needed_kwh"], found["limit_violations"]) == (2, 32, 0)
    assert (found["unmanaged_peak_kw"], found["offline_peak_kw"]) == approx((22, 8))
    assert (found["peak_kw"], found["delivered_kwh"]) == approx((8, 32), abs=0.2)


def test_the_trace_adds_up_to_the_figures(tmp_path):
    sessions, trace = tmp_path / "s.csv", tmp_path / "trace.csv"
    sessions.write_text(run("scenario", "workplace", "--vehicles", 8, "--days", 3).stdout)
    found = figures("replay", sessions, "--from", "2026-03-04", "--trace", trace)
    by_quarter = Counter()
    for row in csv.DictReader(trace.read_text().splitlines()):
        by_quarter[row["start"]] += float(row["energy_kwh"])
    assert min(by_quarter) >= "2026-03-04"
    assert by_quarter.total() == approx(found["needed_kwh"], rel=1e-3)
    assert 4 * max(by_quarter.values()) == approx(found["peak_kw"], abs=1e-3)
    assert found["offline_peak_kw"] <= found["peak_kw"] < found["unmanaged_peak_kw"]


def test_a_limit_is_kept_where_unmanaged_charging_breaks_it(two_cars, tmp_path):
    (config := tmp_path / "site.toml").write_text("[site]\nlimit_kw = 6\n")
    report = tmp_path / "report.html"
    found = figures("replay", two_cars, "--config", config, "--report", report)
    assert (found["limit_violations"], found["compared"]["unmanaged"]["limit_violations"]) == (0, 1)
    assert found["delivered_kwh"] == approx(24, abs=0.1)
    assert set(found["short_causes"].values()) == {"the site's limits leave too little power"}
    page = report.read_text()
    assert "&lt;b&gt;a" in page and "<b>a" not in page and "<svg" in page and "src=" not in page


def test_prices_and_a_building_enter_the_bill(two_cars, tmp_path):
    hours = [f"2026-03-02T{hour:02}:00Z" for hour in range(24)]
    prices, building = tmp_path / "prices.csv", tmp_path / "building.csv"
    rows = (f"{time},{0.1 if time[11:13] in ('09', '11') else 0.5}\n" for time in hours)
    prices.write_text("time,price_per_kwh\n" + "".join(rows))
    building.write_text("time,power_kw\n" + "".join(f"{time},30\n" for time in hours))
    found = figures(
        "replay", two_cars, "--prices", prices, "--building", building, "--objective", "cost"
    )
    assert found["compared"]["offline"]["added_bill"] == approx(31 * 0.1 + 0.5)
    assert found["added_bill"] == approx(3.6, abs=0.4)
    assert found["unmanaged_peak_kw"] == approx(52)


def test_a_replay_leads_with_the_money_and_the_vehicles(two_cars, tmp_path):
    (config := tmp_path / "site.toml").write_text(
        '[billing]\ncurrency = "NOK"\n[[billing.demand_charges]]\nper_kw = 100\nname = "<i>"'
    )
    result = run("replay", two_cars, "--config", config, "--report", tmp_path / "report.html")
    saved, demand = re.match(
        r"(\S+) NOK saved.\n.*: (\S+) NOK less for demand", result.stdout
    ).groups()
    assert saved == demand and float(saved.replace(",", "")) == approx(100 * (22 - 8), abs=20)
    assert "2 of 2 vehicles left ready" in result.stdout and "from hindsight" in result.stdout
    assert "2026: &lt;i&gt;" in (tmp_path / "report.html").read_text()


def test_each_short_session_has_its_cause():
    def stay(name, energy_kwh, stated_h=2, **more):
        stated_s = MONDAY_S + stated_h * HOUR
        return Stay(
            name, MONDAY_S, MONDAY_S + 2 * HOUR, energy_kwh, 11, None, None, stated_s, **more
        )

    stays = [stay("early", 12, 9, stated_energy_kwh=12), stay("tapers", 22, stated_energy_kwh=22)]
    stays.append(replace(stay("faulted", 5), evse_id="bay"))
    settings, faults = (
        Settings().changed(control={"objective": "follow"}),
        [Mishap("bay", "faulted")],
    )
    replay = Night(settings, stays, inputs="stated", real_cars=True, mishaps=faults)
    assert Comparison.of(replay, replay.controlled()).figures()["short_causes"] == {
        "early": "it left before the time that its driver stated",
        "tapers": "it cannot take its energy in the time, even unmanaged",
        "faulted": "its charger has a fault",
    }


def test_size_gives_the_realistic_answer_beside_the_ideal_one(two_cars, tmp_path):
    (config := tmp_path / "site.toml").write_text("[control]\nwindow_s = 900")
    found = figures("size", two_cars, "--config", config, "--report", tmp_path / "report.html")
    assert found["limit_kw"] == found["ideal"]["limit_kw"] == 8 < found["realistic"]["limit_kw"]
    assert "true departure" in found["assumptions"][1]
    percent = found["realistic"]["trials"][0]["delivered_percent"]
    assert f"the ideal 8 kW delivers {percent:.1f}%" in (tmp_path / "report.html").read_text()


def test_json_carries_the_warnings(tmp_path):
    (path := tmp_path / "unrated.csv").write_text(
        TWO_CARS.replace(",max_kw", "").replace(",11", "")
    )
    assert any("see --max-kw" in each for each in figures("replay", path)["warnings"])


@pytest.mark.parametrize("fit", ["joint", "clusterwise"])
def test_the_papers_fits_run_a_replay(fit, tmp_path):
    sessions, config = tmp_path / "s.csv", tmp_path / "site.toml"
    rows = (f"{n},2026-03-02T08:00Z,2026-03-02T{10 + n}:00Z,{9 + n},11\n" for n in range(3))
    sessions.write_text(HEADER + "".join(rows))
    config.write_text(
        f'[control]\nfit = "{fit}"\nbatteries = 2\nwindow_s = 3600\nperiod_minutes = 60'
    )
    found = figures("replay", sessions, "--config", config)
    assert (found["fallbacks"], found["delivered_kwh"]) == (0, approx(30, abs=0.05))


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        (["--from", "2030-01-01"], "no session arrives"),
        (["--to", "soon"], "--to: 'soon' is not a date"),
        (["--trace", "no/such/folder.csv"], "cannot be written"),
    ],
)
def test_bad_flags_are_explained(two_cars, flags, complaint):
    result = run("replay", two_cars, *flags)
    assert result.exit_code == 2 and complaint in result.stderr


@pytest.mark.parametrize("flag", ["--trace", "--report"])
def test_no_input_is_overwritten(two_cars, tmp_path, flag):
    (config := tmp_path / "site.toml").write_text("[site]")
    for path in (two_cars, config):
        result = run("replay", two_cars, "--config", config, flag, path)
        assert result.exit_code == 2 and "would be overwritten" in result.stderr
    assert (two_cars.read_text(), config.read_text()) == (TWO_CARS, "[site]")


def test_real_cars_on_real_chargers_keep_within_a_tight_limit():
    chargers = [{"id": f"cp{n}", "max_a": 16, "step_a": 1} for n in range(1, 7)]
    toml = {"site": {"limit_a": 32}, "chargers": chargers, "control": {"window_s": 900}}
    stays = make_stays("overnight", 6, date(2026, 3, 2), 1, UTC, seed=1)
    replay = Replay(Settings.model_validate(toml), stays, inputs="stated", real_cars=True)
    ours = replay.controlled()
    assert (ours.violations, ours.fallbacks) == (0, 0) and replay.by_rule("unmanaged").violations
    assert ours.delivered_percent > replay.by_rule("equal_share").delivered_percent - 1
