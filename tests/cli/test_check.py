import re

import pytest
from click.testing import CliRunner

from controller.cli import main

SITE = """
[site]
timezone = "Europe/Oslo"
limit_kw = 100
[vehicles]
roster = "roster.csv"
[[circuits]]
id = "garage"
limit_a = 40
[[chargers]]
id = "cp1"
circuit = "garage"
connectors = 2
fallback_a = 6
password = "hunter2"
[[chargers]]
id = "fast"
kind = "dc"
max_kw = 50
fallback_kw = 10
"""


@pytest.fixture
def flexdepot(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: CliRunner().invoke(main, arguments, catch_exceptions=False)


@pytest.fixture
def check(tmp_path, flexdepot):
    def run(text):
        (tmp_path / "site.toml").write_text(text)
        return flexdepot("check", "--config", "site.toml")

    return run


def test_prints_the_tree_and_changes_nothing(tmp_path, check):
    (tmp_path / "roster.csv").write_text("vehicle_id,weekday,departure\nvan,Mon-Fri,06:30\n")
    result = check(SITE)
    assert (result.exit_code, result.stderr) == (0, "")
    assert result.stdout.splitlines()[2:] == [
        "site: limit 100 kW; fallbacks add up to 18.3 kW",
        "|-- fast: DC 50 kW, fallback 10 kW",
        "`-- garage: limit 40 A per phase; fallbacks add up to L1 12 A, L2 12 A, L3 12 A",
        "    `-- cp1: 2 x AC 32 A on L1 L2 L3 (22.1 kW), fallback 6 A",
        "",
        "Roster: 5 departures of 1 vehicle",
        "site.toml is valid.",
    ]
    assert {path.name for path in tmp_path.iterdir()} == {"roster.csv", "site.toml"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SITE, "site.toml: vehicles.roster: .*roster.csv: cannot be read"),
        (SITE.replace("limit_a = 40", "limit_a = 10"), "fallbacks add up to 12.0 A on .*garage"),
        ("billing.tariff = 'site.toml'", "billing.tariff: .*JSON"),
        ("ocpp.cert_file = 'a.pem'", "ocpp.cert_file: .*a.pem: there is no such file"),
    ],
)
def test_mistakes_exit_with_2(check, text, message):
    result = check(text)
    assert result.exit_code == 2
    assert re.search(message, result.stderr)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("", "nothing protects the grid connection"),
        ("[[chargers]]\nid = 'a'", "the fallback is 0 on a"),
        ("site.limit_kw = 3\n[[chargers]]\nid = 'a'", "min_a is above a limit on a"),
        ("site.limit_kw = 30\n[[chargers]]\nid = 'a'\nphases = 1", "overload a single phase"),
        ("control.objective = 'cost'", "billing.tariff: is unset"),
        ("ocpp.listen = '0.0.0.0:9000'\n[[chargers]]\nid = 'a'", "no password on a"),
    ],
)
def test_risky_choices_are_valid_but_warned_of(check, text, warning):
    result = check(text)
    assert result.exit_code == 0
    assert warning in result.stderr


def test_init_writes_a_valid_file_and_never_overwrites(tmp_path, flexdepot):
    assert flexdepot("init").exit_code == 0
    assert flexdepot("check").exit_code == 0
    (tmp_path / "site.toml").write_text("mine")
    assert flexdepot("init").exit_code == 2
    assert (tmp_path / "site.toml").read_text() == "mine"


def test_the_examples_that_init_comments_out_are_valid(tmp_path, flexdepot, check):
    flexdepot("init")
    text = (tmp_path / "site.toml").read_text()
    result = check(re.sub(r"(?m)^# (?!roster|tariff)(?=\w+ = |\[\[)", "", text))
    assert (result.exit_code, result.stderr) == (0, "")
    assert "cp1: AC 32 A" in result.stdout
