import json

import pytest
from click.testing import CliRunner

from sim.bench import bridge, proxy
from sim.processes import find_mosquitto


@pytest.mark.skipif(not find_mosquitto(), reason="Mosquitto is not installed")
def test_every_start_gets_its_profile(monkeypatch):
    monkeypatch.setattr(bridge, "_METER_S", 0.2)
    monkeypatch.setattr("controller.logs.configure", lambda _: None)
    result = CliRunner().invoke(bridge.command, ["--chargers=4", "--starts=4", "--per-s=20"])
    assert result.exit_code == 0, result.output
    figures = json.loads(result.stdout[result.stdout.index("{") :])
    assert (figures["unanswered"], figures["reconnections"]) == (0, 0)
    assert figures["profiles"] >= 4


@pytest.mark.skipif(not find_mosquitto(), reason="Mosquitto is not installed")
def test_every_timed_call_is_answered_by_the_backend(monkeypatch):
    monkeypatch.setattr(proxy, "_METER_S", 0.2)
    monkeypatch.setattr("controller.logs.configure", lambda _: None)
    result = CliRunner().invoke(proxy.command, ["--chargers=4", "--seconds=0.5"])
    assert result.exit_code == 0, result.output
    figures = json.loads(result.stdout[result.stdout.index("{") :])
    assert figures["calls"] > 0 == figures["not_answered_by_the_backend"]
