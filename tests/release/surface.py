"""All that a program may rely on, one name a line.

To freeze a release: `python -m tests.release.surface > tests/release/COMMIT/surface.txt`.
"""

import dataclasses
import inspect
import json
import tempfile
from pathlib import Path

import click
from click.testing import CliRunner
from prometheus_client.parser import text_string_to_metric_families

import controller.cli
import sim.cli
from controller import flex
from controller.mqtt.topics import TOPICS
from sim.processes import free_port
from sim.rig.scenario import Scenario
from tests.support.daemon import Daemon

# The members of the engine's types that docs/engine.md names, beside their fields.
_METHODS = {
    "Batteries": ["charging", "join", "tight", "even", "violation"],
    "Model": ["disaggregate"],
}
_PROPERTIES = {"FleetPlan": ["total_kw"], "Schedule": ["total_kw"]}


def commands(command, path):
    yield f"command {path}"
    context = click.Context(command)
    for option in command.params:
        for name in (*option.opts, *option.secondary_opts):
            yield f"flag {path} {name}"
            yield from (
                f"flag {path} {name}={each}" for each in getattr(option.type, "choices", ())
            )
    if isinstance(command, click.Group):
        for name in command.list_commands(context):
            yield from commands(command.get_command(context, name), f"{path} {name}")


def fields(schema, root, path):
    """The path of every field of a JSON Schema, and every fixed value that it may have."""
    if "$ref" in schema:
        target = root
        for step in schema["$ref"].split("/")[1:]:
            target = target[step]
        yield from fields(target, root, path)
    for value in schema.get("enum", [schema["const"]] if "const" in schema else []):
        yield f"{path}={value}"
    for key in ("anyOf", "oneOf", "allOf"):
        for branch in schema.get(key, ()):
            yield from fields(branch, root, path)
    if isinstance(schema.get("items"), dict):
        yield from fields(schema["items"], root, path)
    for name, field in schema.get("properties", {}).items():
        yield f"{path}.{name}"
        yield from fields(field, root, f"{path}.{name}")


def schemas():
    printed = json.loads(CliRunner().invoke(controller.cli.main, ["schema"]).stdout)
    for name, schema in (printed | {"scenario": Scenario.model_json_schema()}).items():
        yield from fields(schema, schema, f"field {name}")
    yield from (f"topic {each.path} qos={each.qos} retain={each.retain}" for each in TOPICS)


def routes(api):
    for path, methods in api["paths"].items():
        for method, route in methods.items():
            name = f"route {method.upper()} {path}"
            yield name
            yield from (f"{name} ?{each['name']}" for each in route.get("parameters", ()))
            bodies = {
                "body": route.get("requestBody", {}),
                "reply": route["responses"].get("200", {}),
            }
            for side, body in bodies.items():
                for content in body.get("content", {}).values():
                    yield from fields(content["schema"], api, f"{name} {side}")


def metrics(text):
    for family in text_string_to_metric_families(text):
        if family.name.startswith("flexdepot"):
            yield f"metric {family.name} {family.type}"
            for sample in family.samples:
                for label, value in sample.labels.items():
                    is_fixed = label not in ("le", "version")
                    yield f"metric {family.name} {label}" + f"={value}" * is_fixed


def arguments(function, name):
    """Positions count, since callers may pass by position."""
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        position = "keyword" if each.kind is each.KEYWORD_ONLY else place
        yield f"engine {name}({position}: {each.name})"
        if each.default is not each.empty:
            yield f"engine {name}({position}: {each.name}) is optional"


def engine():
    for name in flex.__all__:
        yield f"engine {name}"
        thing = getattr(flex, name)
        if inspect.isfunction(thing) or dataclasses.is_dataclass(thing):
            yield from arguments(thing, name)
        for method in _METHODS.get(name, ()):
            yield from arguments(getattr(thing, method), f"{name}.{method}")
        yield from (f"engine {name}.{p}" for p in _PROPERTIES.get(name, ()) if hasattr(thing, p))


def surface(folder):
    site = {"limit_kw": 50, "limit_a": 63}
    with Daemon(folder, site=site, mqtt={"embedded_port": free_port()}) as daemon:
        daemon.wait_ready()
        served = [
            *routes(daemon.get("/openapi.json").json()),
            *metrics(daemon.get("/metrics").text),
        ]
    both = [*commands(controller.cli.main, "flexdepot"), *commands(sim.cli.main, "flexdepot-sim")]
    return {*both, *schemas(), *served, *engine()}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print("\n".join(sorted(surface(Path(scratch)))))
