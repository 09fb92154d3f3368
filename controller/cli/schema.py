"""`flexdepot schema`: JSON Schemas, generated from the models."""

import json
from pathlib import Path
from typing import Any

import click
from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema

from controller.errors import InputError
from controller.mqtt.topics import TOPICS
from controller.site.messages import OfferCsv
from controller.site.sections.portfolio import PortfolioSettings
from controller.site.settings import Settings

_MODELS: dict[str, type[BaseModel]] = {"settings": Settings, "portfolio": PortfolioSettings}
_MODELS |= {
    topic.path.replace("/+", "").replace("/", "-"): topic.kind
    for topic in TOPICS
    if topic.kind is not OfferCsv
}
_KEYWORDS = {"ge": "minimum", "le": "maximum", "gt": "exclusiveMinimum", "lt": "exclusiveMaximum"}


class _Generator(GenerateJsonSchema):
    def generate_inner(self, schema: Any) -> dict[str, Any]:
        """Pydantic does not translate the bounds that follow a validator."""
        generated = super().generate_inner(schema)
        return {_KEYWORDS.get(key, key): value for key, value in generated.items()}


@click.command(epilog=f"Names: {', '.join(_MODELS)}.")
@click.argument("name", type=click.Choice(list(_MODELS)), metavar="[NAME]", required=False)
@click.option(
    "--output", type=click.Path(path_type=Path), help="Write NAME.json files into this folder."
)
def command(name: str | None, output: Path | None) -> None:
    """Print the JSON Schema of the settings or of an MQTT message.

    Without a name, it prints one object that holds them all by name.
    """
    schemas = {each: _schema(_MODELS[each]) for each in ([name] if name else _MODELS)}
    if output is None:
        click.echo(json.dumps(schemas[name] if name else schemas, indent=2))
        return
    try:
        output.mkdir(parents=True, exist_ok=True)
        for each, schema in schemas.items():
            (output / f"{each}.json").write_text(json.dumps(schema, indent=2) + "\n")
    except OSError as error:
        raise InputError(f"--output: {output}: cannot be written: {error.strerror}") from None


def _schema(model: type[BaseModel]) -> dict[str, Any]:
    schema = model.model_json_schema(schema_generator=_Generator)
    return {"$schema": _Generator.schema_dialect} | schema
