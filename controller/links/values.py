"""Values picked out of other systems' JSON."""

import json
import math
import reprlib
from typing import Any

import jmespath

from controller.links.worker import LinkError


def parse(payload: bytes, what: str) -> Any:
    if not payload.strip():
        raise LinkError("nonsense", f"{what} is empty")
    try:
        return json.loads(payload)
    except (ValueError, RecursionError):
        raise LinkError("nonsense", f"{what} is not JSON") from None


def search(expression: str, data: Any) -> Any:
    try:
        return jmespath.search(expression, data)
    except (ValueError, TypeError, ArithmeticError, RecursionError):
        # The library's message quotes the data, which may be large or secret.
        raise LinkError("nonsense", f"{expression} does not fit {describe(data)}") from None


def pick(expression: str, data: Any) -> Any:
    """Like `search`, for a value that must be there."""
    value = search(expression, data)
    if value is None or value == []:
        raise LinkError("nonsense", f"{expression} finds nothing in {describe(data)}")
    return value


def number(value: Any, what: str) -> float:
    """Many devices write their numbers as text."""
    try:
        if not isinstance(value, bool) and math.isfinite(result := float(value)):
            return result
    except (ValueError, TypeError, OverflowError):
        pass
    raise LinkError("nonsense", f"{what} is {describe(value)}, which is no number")


def describe(data: Any) -> str:
    if isinstance(data, dict):
        return f"an object with the keys {reprlib.repr(list(data))}"
    if isinstance(data, list):
        return f"a list of {len(data)}"
    return "null" if data is None else reprlib.repr(data)
