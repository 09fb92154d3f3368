"""The depot benchmark's table, and that it resumes."""

from click.testing import CliRunner

from controller.site.records import Stay
from controller.site.settings import Settings
from sim.bench import depot
from sim.replay import Replay
from tests.support.core import HOUR, MONDAY_S


def one_van(kwh):
    stays = [Stay("van", MONDAY_S, MONDAY_S + 4 * HOUR, kwh, 11)]
    return lambda data: Replay(Settings().changed(vehicles={"margin_s": 0}), stays)


def test_it_runs_only_what_it_has_not_kept(tmp_path, monkeypatch):
    runs = [depot.Run("small", one_van(20)), depot.Run("large", one_van(40), held_out=True)]
    monkeypatch.setitem(depot.CASES, "true", runs)
    replayed, controlled = [], Replay.controlled
    monkeypatch.setattr(
        Replay, "controlled", lambda self: replayed.append(self) or controlled(self)
    )

    def bench(*more):
        arguments = [str(tmp_path), "--case", "true", "--keep", str(tmp_path / "kept"), *more]
        return CliRunner().invoke(depot.command, arguments)

    assert "| true | small | 5.0 kW | 5.0 kW | 1.00" in bench("--run", "sm").stdout
    table = bench().stdout
    assert "| large, held out | 10.0 kW | 10.0 kW | 1.00" in table and "mean, all" in table
    assert [replay.stays[0].energy_kwh for replay in replayed] == [20, 40]
    assert bench("--run", "typo").exit_code == 2
