"""Writes the tables of docs/settings.md from the models: `python -m tests.support.settings_doc`."""

import json
from pathlib import Path
from typing import Literal, get_args, get_origin

from pydantic_core import to_jsonable_python

from controller.files.settings import section_of
from controller.site.settings import Settings

PAGE = Path(__file__).parents[2] / "docs" / "settings.md"
MARK = "<!-- Generated from here on, by: python -m tests.support.settings_doc -->\n"
_SIGNS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}


def sections(model=Settings, prefix=""):
    """Each section's TOML heading, and its keys."""
    for name, field in model.model_fields.items():
        if section := section_of(field.annotation):
            is_list = get_origin(field.annotation) is tuple
            keys = {k: f for k, f in section.model_fields.items() if not section_of(f.annotation)}
            yield f"[[{prefix}{name}]]" if is_list else f"[{prefix}{name}]", keys
            yield from sections(section, f"{prefix}{name}.")


def _toml(value):
    return f"`{json.dumps(to_jsonable_python(value))}`"


def _choices(annotation):
    if get_origin(annotation) is Literal:
        return [_toml(choice) for choice in get_args(annotation)]
    if hasattr(annotation, "metadata"):
        return _bounds(annotation)
    return [choice for part in get_args(annotation) for choice in _choices(part)]


def _bounds(field):
    return [
        f"{sign} {getattr(rule, name):,g}"
        for rule in field.metadata
        for name, sign in _SIGNS.items()
        if hasattr(rule, name)
    ]


def _row(key, field):
    value = field.get_default(call_default_factory=True)
    default = "required" if field.is_required() else "unset" if value is None else _toml(value)
    allowed = ", ".join(_choices(field.annotation) + _bounds(field))
    meaning = " ".join((field.description or "").split()).replace("|", r"\|")
    return f"| `{key}` | {default} | {allowed} | {meaning} |\n"


def render():
    tables = (
        f"\n## `{heading}`\n\n| Key | Default | Allowed | Meaning |\n|---|---|---|---|\n"
        + "".join(_row(key, field) for key, field in keys.items())
        for heading, keys in sections()
    )
    return PAGE.read_text(encoding="utf-8").partition(MARK)[0] + MARK + "".join(tables)


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
