"""The schemas are judged by jsonschema, which shares no code with the models."""

import json
import tomllib

import pytest
from click.testing import CliRunner
from jsonschema import Draft202012Validator

from controller.cli import main


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)))


def accepts(name, document):
    return Draft202012Validator(json.loads(run("schema", name).stdout)).is_valid(document)


def test_every_schema_is_valid_and_can_be_written(tmp_path):
    schemas = json.loads(run("schema").stdout)
    assert {"settings", "evse-event", "evse-setpoint", "plan", "offer"} <= schemas.keys()
    assert run("schema", "--output", tmp_path / "new").exit_code == 0
    for name, schema in schemas.items():
        Draft202012Validator.check_schema(schema)
        assert json.loads((tmp_path / "new" / f"{name}.json").read_text()) == schema


@pytest.mark.parametrize(
    ("fields", "valid"),
    [
        ({"max_kw": 11, "unknown": 1}, True),
        ({"max_kw": -1}, False),
        ({"max_kw": 1e6}, False),
        ({"type": "arrive"}, False),
    ],
)
def test_an_event_is_held_to_the_models_bounds(fields, valid):
    assert accepts("evse-event", {"type": "plug_in", "session_id": "s"} | fields) == valid


def test_the_settings_schema_takes_the_template_and_no_unknown_key(tmp_path):
    run("init", "--config", tmp_path / "site.toml")
    assert accepts("settings", tomllib.loads((tmp_path / "site.toml").read_text()))
    assert not accepts("settings", {"site": {"limit": 100}})


def test_mistakes_exit_with_2(tmp_path):
    (tmp_path / "file").touch()
    for arguments, named in [
        (["nothing"], "evse-event"),
        (["--output", tmp_path / "file"], "file"),
    ]:
        result = run("schema", *arguments)
        assert result.exit_code == 2
        assert named in result.stderr
