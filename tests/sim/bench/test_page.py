import shutil

import pytest

from sim.bench import page
from sim.processes import find_mosquitto


@pytest.mark.skipif(
    not (find_mosquitto() and shutil.which("chromium")), reason="it needs Mosquitto and Chromium"
)
def test_a_small_run_shows_every_view(tmp_path):
    seconds = page.measure(tmp_path, vehicles=3, days=40, repeats=1)
    assert [len(times_s) for times_s in seconds.values()] == [1] * 7
