import pytest

from sim.bench import load
from sim.processes import find_mosquitto


@pytest.mark.skipif(not find_mosquitto(), reason="Mosquitto is not installed")
def test_a_small_load_run_answers_every_plug_in(tmp_path):
    figures = load.measure(tmp_path, 50, readings_per_s=100, events_per_s=20, seconds=1, seed=1)
    assert figures["plug_ins"] > 0
    assert (figures["unanswered"], figures["sessions"]) == (0, 50)
    assert 0 < figures["median_s"] <= figures["p99_s"]
