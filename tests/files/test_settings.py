from pathlib import Path

import pytest

from controller.errors import InputError
from controller.files import load_settings
from controller.site.settings import Settings

SITE = '[site]\nid = "Tromsø"\nlimit_kw = 100\n[[chargers]]\nid = "CP-1"\n[[chargers]]\nid = "b"\n'


def test_no_file_gives_the_defaults():
    assert load_settings(None) == Settings()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encodings(save, encoding, line_end):
    site = load_settings(save(SITE.replace("\n", line_end).encode(encoding))).site
    assert (site.id, site.limit_kw) == ("Tromsø", 100)


def test_the_environment_overrides_single_keys(save, monkeypatch):
    monkeypatch.setenv("FLEXDEPOT_SITE__LIMIT_KW", "80")
    monkeypatch.setenv("FLEXDEPOT_BILLING__INTERVAL_MINUTES", "30")
    monkeypatch.setenv("FLEXDEPOT_VEHICLES__NEVER_PAUSE", '["van"]')
    monkeypatch.setenv("FLEXDEPOT_CHARGERS__CP_1__PASSWORD", "1234")
    monkeypatch.setenv("FLEXDEPOT_CHARGERS__1__PHASES", "1")
    settings = load_settings(save(SITE))
    assert (settings.site.id, settings.site.limit_kw) == ("Tromsø", 80)
    assert settings.billing.interval_minutes == 30
    assert settings.vehicles.never_pause == ("van",)
    assert settings.chargers[0].password.get_secret_value() == "1234"
    assert [charger.phases for charger in settings.chargers] == [3, 1]


def test_paths_start_from_the_file(save, tmp_path):
    settings = load_settings(save('vehicles.roster = "a/r.csv"\nbilling.tariff = "/etc/t.json"'))
    assert settings.vehicles.roster == tmp_path / "a" / "r.csv"
    assert settings.billing.tariff == Path("/etc/t.json")
    assert settings.store.path == tmp_path / "state.db"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[site]\nlimit_kv = 1", "site.limit_kv: unknown key; did you mean limit_kw?"),
        ("[sight]\nid = 'a'", "sight: unknown key; did you mean site?"),
        ("objective = 'peak'", "objective: unknown key; it belongs under [control]"),
        ("[site]\nlimit_kw = -1", "site.limit_kw: must be greater than 0"),
        ("[site]\nlimit_kw = true", "site.limit_kw: must be a number"),
        ("[[chargers]]\nid = 'a'\nphases = 4", "chargers[0].phases (id 'a'): must be 1, 2 or 3"),
        ("[chargers]\nid = 'a'", "start each entry with [[chargers]]"),
        ("[[chargers]]\nid = 'a'\ncircuit = 'x'", "there is no circuit 'x'"),
        (
            "[site]\nlimit_kw = 1,5",
            "line 2: limit_kw: not valid TOML: write numbers with a decimal",
        ),
        ("[site]\nid = depot", "text needs quotes"),
        ('[store]\npath = "C:\\data\\s.db"', "single quotes"),
        ("[site]\nid = 'a'\nid = 'b'", "set twice"),
    ],
)
def test_mistakes_name_file_and_key(save, text, message):
    with pytest.raises(InputError) as caught:
        load_settings(save(text, "site.toml"))
    assert "site.toml" in str(caught.value)
    assert message in str(caught.value)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("SITE__LIMIT_KW", "much", "must be a number"),
        ("SITE__LIMIT_KV", "1", "did you mean limit_kw"),
        ("SIGHT__ID", "a", "did you mean site"),
        ("CHARGERS__CP9__PASSWORD", "x", "no such entry"),
        ("CHARGERS__B__MAX_A", "0", "greater than 0"),
        ("CHARGERS", "cp1", "must be JSON"),
    ],
)
def test_mistakes_name_the_variable(save, monkeypatch, name, value, message):
    monkeypatch.setenv(f"FLEXDEPOT_{name}", value)
    with pytest.raises(
        InputError, match=f"^FLEXDEPOT_{name.removesuffix('__PASSWORD')}.*{message}"
    ):
        load_settings(save(SITE))


@pytest.mark.parametrize(
    "text",
    [
        "[mqtt]\npasword = 'hunter2'",
        "[mqtt]\npassword = hunter2",
        "[mqtt]\npassword = ['hunter2']",
        "[mqtt]\nurl = 'http://me:hunter2@127.0.0.1'",
        "[[chargers]]\npassword = 'hunter2'",
    ],
)
def test_secrets_are_never_echoed(save, text):
    with pytest.raises(InputError) as caught:
        load_settings(save(text))
    assert "hunter2" not in str(caught.value)
