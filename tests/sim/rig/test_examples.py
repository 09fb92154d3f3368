"""The shipped scenarios, with Mosquitto, the controller and the bridge as real processes."""

import subprocess
import sys
from pathlib import Path
from typing import get_args
from xml.etree import ElementTree

import pytest

from controller.files import load_settings
from sim.processes import find_mosquitto
from sim.rig.quirks import Quirk
from sim.rig.scenario import find_scenario, load_scenario

needs_mosquitto = pytest.mark.skipif(not find_mosquitto(), reason="Mosquitto is not installed")


def passed(example, tmp_path):
    """The names of the example's verdicts."""
    program = [sys.executable, "-c", "from sim.cli import main; main()"]
    arguments = ["rig", example, "--launch", "--wait-s", "120", "--junit", tmp_path / "out.xml"]
    run = subprocess.run([*program, *arguments], capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    return [case.get("name") for case in ElementTree.parse(tmp_path / "out.xml").iter("testcase")]


@needs_mosquitto
@pytest.mark.timeout(400)
def test_a_frozen_grid_meter_and_a_scaled_charger_are_found_out(tmp_path):
    names = passed("liars", tmp_path)
    assert "no circuit goes over its limit" in names
    assert sum("distrusted" in name for name in names) == 2


@needs_mosquitto
@pytest.mark.timeout(400)
def test_killing_controller_broker_and_bridge_overloads_nothing_and_control_resumes(tmp_path):
    names = passed("outage", tmp_path)
    assert "no circuit goes over its limit" in names
    assert sum("control resumes" in name for name in names) == 3


def test_the_outage_is_on_an_oversubscribed_site_of_50_chargers():
    settings = load_settings(load_scenario(find_scenario("outage")).config)
    assert len(settings.chargers) == 50
    assert sum(each.max_kw or 22 for each in settings.chargers) > 3 * settings.site.limit_kw


def test_every_quirk_is_in_the_example_and_in_the_manual():
    scenario = load_scenario(find_scenario("quirks"))
    assert {quirk for each in scenario.virtual for quirk in each.quirks} == set(get_args(Quirk))
    manual = (Path(__file__).parents[3] / "docs/rig.md").read_text()
    assert [quirk for quirk in get_args(Quirk) if f"`{quirk}`" not in manual] == []
