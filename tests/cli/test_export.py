import csv
import io
from datetime import datetime

import pytest
from click.testing import CliRunner

from controller.cli import main
from controller.control import Changes
from controller.files import read_sessions
from controller.site.records import Stay
from controller.store import Store

MIDNIGHT_S = datetime.fromisoformat("2026-03-02T00:00+01:00").timestamp()
STAYS = [
    Stay("sunday", MIDNIGHT_S - 1, MIDNIGHT_S + 3600, 5.5, 11.0, "cp1.1"),
    Stay("=cmd|'/c calc'!A1", MIDNIGHT_S, MIDNIGHT_S + 7200, 12.345, 22.0, "cp2.1", '@bløt,"bil"'),
    Stay(
        "NA", MIDNIGHT_S + 86_400, MIDNIGHT_S + 90_000, 1.0, 7.4, "a", "-1", MIDNIGHT_S + 1e5, 9.0
    ),
]


@pytest.fixture
def export(tmp_path, monkeypatch):
    """Runs while the store is open, as it is under a daemon."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "site.toml").write_text('[site]\ntimezone = "Europe/Oslo"')
    with Store(tmp_path / "state.db") as store:
        store.save(Changes(history=STAYS[::-1]))
        yield lambda *flags: CliRunner().invoke(
            main, ["export", "--config", "site.toml", *flags], catch_exceptions=False
        )


def test_the_export_is_a_sessions_file(export):
    assert export("--output", "out.csv").exit_code == 0
    assert read_sessions("out.csv").stays == STAYS


def test_dates_are_the_sites_and_no_cell_is_a_formula(export):
    result = export("--from", "2026-03-02", "--to", "2026-03-03")
    (row,) = csv.DictReader(io.StringIO(result.stdout))
    assert row["arrival"] == "2026-03-02T00:00:00+01:00"
    assert (row["session_id"], row["vehicle_id"]) == ("'=cmd|'/c calc'!A1", '\'@bløt,"bil"')


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--from", "March"], "--from: 'March' is not a date such as 2026-03-01"),
        (["--from", "2026-03-02", "--to", "2026-03-01"], "--to must be after --from"),
        (["--output", "state.db"], "is the store itself"),
        (["--output", "state.db-wal"], "is the store itself"),
        (["--output", "absent/out.csv"], "cannot be written"),
    ],
)
def test_mistakes(export, flags, message):
    result = export(*flags)
    assert result.exit_code == 2
    assert message in result.stderr


def test_no_store_is_made_where_there_is_none(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = CliRunner().invoke(main, ["export"])
    assert (result.exit_code, list(tmp_path.iterdir())) == (2, [])
    assert "there is no file" in result.stderr


def test_site_toml_in_the_working_directory_is_read_by_default(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "site.toml").write_text('[store]\npath = "elsewhere.db"\n')
    assert "elsewhere.db" in CliRunner().invoke(main, ["export"]).stderr
