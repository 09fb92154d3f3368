import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from controller.control import Controller, Planner
from controller.control.view import Concern
from controller.metrics import Metrics
from controller.site.messages import Event, EvseStatus, Reading, Signal, as_time
from controller.site.settings import Settings

NOW_S = 1_800_000_000
CIRCUIT = 'the "old" hall\\'


@pytest.fixture(scope="module")
def text():
    """Two cars that need 40 kWh in two hours, under 10 kW, and a signal of 12 kW."""
    settings = Settings.model_validate(
        {"site": {"limit_kw": 10}, "circuits": [{"id": CIRCUIT, "limit_a": 32}]}
    )
    controller, metrics = Controller(settings), Metrics("depot", ["limit"])
    need = {"type": "plug_in", "energy_kwh": 20, "departure": as_time(NOW_S + 7200)}
    for message in (
        *(Event(evse_id=name, session_id="secret-name", **need) for name in "ab"),
        EvseStatus(evse_id="c", online=False),
        Signal(power_kw=12),
    ):
        controller.handle(message, NOW_S)
    controller.adopt(Planner(settings).plan(controller.request(NOW_S)), NOW_S)
    controller.step(NOW_S)
    metrics.watch(lambda: controller.view(NOW_S))
    return metrics.text().decode()


def test_the_figures(text):
    found = {
        (sample.name.removeprefix("flexdepot_"), *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }
    expected = {
        ("fleet_power_kilowatts",): 10,
        ("planned_power_kilowatts",): 10,
        ("limit_kilowatts",): 10,
        ("tracking_error_kilowatts",): -2,
        ("energy_at_risk_kilowatthours",): 20,
        ("sessions_at_risk",): 2,
        ("vehicles", "at_risk"): 2,
        ("sessions", "charging"): 2,
        ("vehicles_idle",): 0,
        ("batteries",): 2,
        ("chargers_in_trouble", "offline"): 1,
        ("fallbacks_total", "overrun"): 0,
        ("circuit_limit_amperes", CIRCUIT, "L1"): 32,
    }
    assert {key: found.get(key) for key in expected} == pytest.approx(expected, abs=0.1)
    assert ("other_power_kilowatts",) not in found
    assert "secret-name" not in text


def test_distrusted_sources_are_named_up_to_a_bound():
    names = [*(f"bay{number}" for number in range(60)), "grid"]
    concerns = [Concern("meter", n, "frozen", "", None if n == "grid" else n) for n in names]
    view = replace(Controller(Settings()).view(NOW_S), concerns=concerns)
    (metrics := Metrics("depot", [])).watch(lambda: view)
    found = re.findall(r'distrusted{fault="frozen",source="(\w+)"} (\d+)', metrics.text().decode())
    assert (len(found), found[0], found[-1]) == (51, ("grid", "1"), ("other", "11"))


def test_a_vehicle_that_takes_nothing_is_idle():
    controller, metrics = Controller(Settings()), Metrics("depot", [])
    controller.handle(Event(evse_id="a", type="plug_in", session_id="s"), NOW_S)
    controller.step(NOW_S)
    controller.handle(Reading(evse_id="a", session_id="s", power_kw=0), NOW_S + 60)
    metrics.watch(lambda: controller.view(NOW_S + 60))
    assert b"flexdepot_vehicles_idle 1.0" in metrics.text()


@pytest.mark.skipif(not shutil.which("promtool"), reason="promtool is not installed")
def test_promtool_finds_no_fault(text):
    result = subprocess.run(
        ["promtool", "check", "metrics"], input=text, text=True, capture_output=True
    )
    assert result.returncode == 0, result.stderr


def test_the_manual_lists_every_metric(text):
    page = (Path(__file__).parents[2] / "docs/operations.md").read_text(encoding="utf-8")
    names = re.findall(r"^# TYPE flexdepot_(\w+)", text, re.MULTILINE)
    assert [name for name in names if f"`{name}`" not in page] == []
