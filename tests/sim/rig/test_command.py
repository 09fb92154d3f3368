"""`flexdepot-sim rig` against a controller that is already running, and its mistakes."""

import sys
import time
from xml.etree import ElementTree

import pytest
from click.testing import CliRunner

from controller.site.messages import as_time
from sim.cli import main
from sim.processes import flexdepot, free_port, wait_until, write_settings
from tests.support.site import plug_in, setpoints

SITE = {"chargers": [{"id": "cp1", "fallback_a": 6}]}
LONG = {"within_s": 3600}
HUNGRY = {"do": "plug_in", "car": {"energy_kwh": 500, "stay_h": 5}}


@pytest.fixture
def rig(tmp_path, monkeypatch):
    monkeypatch.setattr("controller.logs.configure", lambda _: None)
    monkeypatch.setattr("signal.signal", lambda *_: None)

    def run(*arguments, **scenario):
        if "config" not in scenario:
            scenario["config"] = write_settings(tmp_path / "site.toml", SITE).name
        path = write_settings(tmp_path / "scenario.toml", scenario)
        return CliRunner().invoke(main, ["rig", str(path), *map(str, arguments)])

    return run


def test_faults_beside_a_real_charger(rig, start_daemon, probe, cleanup, tmp_path):
    """The controller budgets for chargers in trouble, and the rig notices what it cannot stop."""
    names = ("good", "deaf", "cut", "plain", "real")
    daemon = start_daemon(
        wait=False,
        site={"limit_kw": 50},
        ocpp={"listen": f"127.0.0.1:{free_port()}"},
        clock={"speed": 20, "origin": as_time(time.time())},
        control={"setpoint_valid_s": 3600},
        chargers=[{"id": name, "fallback_a": 6} for name in names],
    )
    cleanup.enter_context(flexdepot("bridge", daemon.config))
    daemon.wait_ready()
    plug_in(probe, "real.1", energy_kwh=500, max_kw=4.14)
    touch = [sys.executable, "-c", "import sys; open(sys.argv[1], 'w')"]
    steps = [
        HUNGRY | {"chargers": "cut"},
        {"expect": "power", "chargers": "cut", "min_kw": 22} | LONG,
        {"expect": "controlled", "chargers": ["cut", "real"]} | LONG,
        # It keeps 22 kW until its setpoint expires, so the others must do with the rest.
        {"do": "mute", "chargers": "cut"},
        HUNGRY | {"chargers": "good"},
        {"expect": "power", "chargers": "good", "min_kw": 10} | LONG,
        {"expect": "power", "max_kw": 38, "within_s": 0, "for_s": 20},
        {"do": "reconnect"},
        {"do": "plug_in", "chargers": "plain", "car": {"energy_kwh": 0.02, "stay_h": 0.1}},
        {"expect": "charged", "chargers": "plain"} | LONG,
        {"expect": "controlled"} | LONG,
        {"expect": "power", "min_kw": 35} | LONG,
        HUNGRY | {"chargers": "deaf"},
        {"expect": "power", "name": "it is over", "min_kw": 51, "within_s": 0},
        {"expect": "power", "name": "the others give way", "max_kw": 46} | LONG,
        # Under this limit, its setpoint cannot happen to be what it draws.
        {"do": "publish", "topic": "limit", "payload": {"power_kw": 15}},
        {"expect": "power", "chargers": ["good", "cut"], "max_kw": 1, "for_s": 10} | LONG,
        {"expect": "controlled", "name": "<it obeys>", "chargers": "deaf", "within_s": 5},
        {"do": "kill", "target": "bridge"},
    ]
    result = rig(
        *("--junit", tmp_path / "out.xml"),
        config=daemon.config,
        virtual=[
            {"chargers": ["good", "cut"], "protocol": "2.0.1"},
            {"chargers": "deaf", "quirks": ["ignores_limits"], "meter_s": 5},
            {"chargers": "plain", "protocol": "mqtt", "confirms": False},
        ],
        processes={"bridge": {"kill": [*touch, "killed"], "start": [*touch, "started"]}},
        steps=steps,
    )
    assert result.exit_code == 1, result.output
    suite = ElementTree.parse(tmp_path / "out.xml").find("testsuite")
    failed = [case.get("name") for case in suite if case.find("failure") is not None]
    assert failed == ["step 18: <it obeys>", "no circuit goes over its limit"], result.output
    assert (suite.get("tests"), suite.get("failures")) == ("14", "2")
    assert "FAIL no circuit goes over its limit (site carried" in result.output

    assert (tmp_path / "killed").exists()
    assert (tmp_path / "started").exists()
    assert wait_until(lambda: list(setpoints(probe)) == ["real.1"])
    assert [each["power_kw"] for each in probe.bodies("limit")] == [15, None]


def test_without_a_controller_it_fails_and_says_so(rig, tmp_path):
    ports = {"mqtt": {"embedded_port": free_port()}, "ocpp": {"listen": f"127.0.0.1:{free_port()}"}}
    config = write_settings(tmp_path / "other.toml", SITE | ports)
    result = rig("--config", config, "--wait-s", 0.2, virtual=[{"chargers": "*"}], steps=[HUNGRY])
    assert result.exit_code == 1
    assert "the broker is not online; cp1: " in result.output


@pytest.mark.parametrize(
    ("scenario", "complaint"),
    [
        ({}, "steps: is missing"),
        ({"steps": []}, "steps: Tuple should have at least 1 item"),
        ({"steps": [{"do": "plugin"}]}, "steps[0]: unknown do = 'plugin'; did you mean plug_in?"),
        ({"steps": [{"wait": 5}]}, "steps[0]: a step needs the key do or expect"),
        ({"steps": [{"do": "wait", "for": 5}]}, "steps[0].for: unknown key"),
        ({"steps": [{"do": "plug_in", "car": {"phases": 4}}]}, "steps[0].car.phases: must be 1,"),
        ({"steps": [{"expect": "power"}]}, "give min_kw, max_kw or both"),
        ({"steps": [{"do": "publish", "topic": "limit", "payload": {}}]}, "power_kw: field req"),
        ({"steps": [{"do": "publish", "topic": "limits", "payload": {}}]}, "unknown topic"),
        (
            {"steps": [{"do": "kill", "target": "broker"}]},
            "use --launch or give [processes.broker]",
        ),
        ({"steps": [{"expect": "online", "chargers": "cq*"}]}, "'cq*' matches none"),
        ({"steps": [HUNGRY]}, "steps[0]: it needs a virtual charger"),
        ({"steps": [HUNGRY], "virtual": [{"chargers": "*"}] * 2}, "in an earlier entry too"),
        ({"steps": [HUNGRY], "virtual": [{"chargers": "*", "quirks": ["odd"]}]}, "'watts_only'"),
        ({"steps": [{"do": "building", "other_kw": 5}]}, "steps[0]: it needs a virtual grid meter"),
        ({"steps": [{"do": "lie", "lie": {"kind": "frozen", "to": 2}}]}, 'is for kind = "spiking"'),
        ({"steps": [{"expect": "trusted", "grid": True, "chargers": "cp1"}]}, "not both"),
        ({"steps": [HUNGRY], "config": "absent.toml"}, "absent.toml"),
    ],
)
def test_a_mistake_is_named_before_anything_runs(rig, scenario, complaint):
    result = rig(**scenario)
    assert result.exit_code == 2
    assert complaint in result.output


def test_an_unknown_scenario_lists_the_examples():
    result = CliRunner().invoke(main, ["rig", "nothing"])
    assert result.exit_code == 2
    assert "first, liars, morning, outage, quirks" in result.output
