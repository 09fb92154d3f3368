from click.testing import CliRunner

from sim import fleets
from sim.bench import _paper_fits, engine


def test_the_benchmark_measures_every_fit_and_resumes(tmp_path, monkeypatch):
    whole = fleets.paper
    monkeypatch.setattr(fleets, "paper", lambda seed, count=0: whole(seed, 3))
    monkeypatch.setattr(_paper_fits, "COUNTS", range(1, 3))
    arguments = [
        "--part",
        "programs",
        "--slow-fleets",
        "1",
        "--joint-minutes",
        "0.0001",
        "--results",
    ]

    def rows():
        result = CliRunner().invoke(engine.command, [*arguments, str(tmp_path)])
        assert result.exit_code == 0, result.output
        return [line.strip("| ").split(" | ") for line in result.stdout.splitlines()[3:]]

    first = rows()
    assert [row[:2] for row in first] == [
        [fit, count] for fit in ("cluster-wise", "joint", "fast") for count in "12"
    ]
    assert all(float(row[4].strip("%")) <= 0.1 for row in first[4:])
    assert len(list(tmp_path.glob("*.png"))) == 2
    monkeypatch.setattr(_paper_fits, "fit_paper", None)
    assert rows()[:4] == first[:4]
