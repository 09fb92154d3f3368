"""OCPP's JSON schemas, as the `ocpp` library ships them.

That library's own check takes longer than all else that the bridge does with a frame.
"""

import json
from functools import cache
from importlib.resources import files

from jsonschema_rs import Draft4Validator

from controller.ocpp.fields import Payload


def violation(
    version: str, action: str, payload: Payload, *, is_answer: bool = False
) -> str | None:
    """Where and how a payload breaks its schema, if it does. It quotes no value."""
    suffix = "Response" if is_answer else "" if version == "1.6" else "Request"
    try:
        error = next(iter(_validator(version, action + suffix).iter_errors(payload)), None)
    except ValueError:
        return "it is not valid JSON"
    if error is None:
        return None
    return f"{'.'.join(map(str, error.instance_path)) or action}: {error.schema_path[-1]}"


@cache
def _validator(version: str, name: str) -> Draft4Validator:
    path = files("ocpp") / f"v{version.replace('.', '')}" / "schemas" / f"{name}.json"
    return Draft4Validator(json.loads(path.read_text("utf-8-sig")), validate_formats=False)
