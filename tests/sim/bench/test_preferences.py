from click.testing import CliRunner

from controller.planning import preferences as constants
from sim.bench import preferences


def test_each_constant_is_taken_out_for_its_own_rows_only(monkeypatch):
    monkeypatch.setattr(preferences, "_night", lambda _: [f"{constants._TRICKLE}"])
    rows = CliRunner().invoke(preferences.command, ["--vans=1"]).output.splitlines()[2:]
    assert [row for row in rows if row.endswith("| 0.0 |")] == [
        "| `_TRICKLE` | whole amperes | 0.0 | 0.0 |",
        "| `_TRICKLE` | continuous | 0.0 | 0.0 |",
    ]


def test_a_night_is_counted(monkeypatch):
    monkeypatch.setattr(preferences, "_CONSTANTS", ())
    result = CliRunner().invoke(preferences.command, ["--vans=2"])
    *_, changes, peak, surprised, _ = result.output.splitlines()[-1].split("|")
    assert int(changes) >= 2 and 0 < float(peak[:-3]) <= float(surprised[:-3]) <= 33
