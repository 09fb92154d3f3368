from click.testing import CliRunner

from controller.planning import preferences as constants
from sim.bench import preferences


def table(*options):
    rows = CliRunner().invoke(preferences.command, options).output.splitlines()[2:]
    return [[cell.strip() for cell in row.split("|")[1:-1]] for row in rows]


def test_each_constant_is_taken_out_for_its_own_rows_only(monkeypatch):
    monkeypatch.setattr(
        preferences, "_night", lambda _: preferences._Night(constants._TRICKLE, 0, 0, 0)
    )
    assert [row[0] for row in table("--vans=1") if row[2] == "0.00"] == ["`_TRICKLE`"] * 2


def test_a_night_is_counted(monkeypatch):
    monkeypatch.setattr(preferences, "_CONSTANTS", ())
    changes, peak_kw, surprised_kw, ready_h = (
        float(cell.split()[0]) for cell in table("--vans=2")[-1][3:]
    )
    assert changes >= 2 and 0 < peak_kw <= 22
    assert peak_kw <= surprised_kw <= 33 and 1 < ready_h < 8
