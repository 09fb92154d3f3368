"""Lenient readers of what chargers send, where a bad value is absent, and our timestamps."""

import math
from datetime import UTC, datetime, tzinfo
from typing import Any

Payload = dict[str, Any]

_MAX_TEXT = 128


def mapping(value: object) -> Payload:
    return value if isinstance(value, dict) else {}


def mappings(value: object) -> list[Payload]:
    """The objects in a list. A lone object counts as a list of one."""
    items = value if isinstance(value, list) else [value]
    return [item for item in items if isinstance(item, dict)]


def text(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int):
        return ""
    return "".join(filter(str.isprintable, str(value)[:_MAX_TEXT])).strip()


def word(value: object) -> str:
    """A value of an enumeration, in lower case."""
    return text(value).lower()


def number(value: object) -> float | None:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        return None
    try:
        parsed = float(value.replace(",", ".") if isinstance(value, str) else value)
    except (ValueError, OverflowError):
        return None
    return parsed if math.isfinite(parsed) and abs(parsed) < 1e15 else None


def integer(value: object) -> int | None:
    parsed = number(value)
    return int(parsed) if parsed is not None and parsed.is_integer() else None


def moment_s(value: object, zone: tzinfo = UTC) -> float | None:
    """A timestamp as Unix seconds. One without an offset is read in `zone`."""
    try:
        moment = datetime.fromisoformat(text(value).upper())
    except ValueError:
        return None
    if not 1970 <= moment.year < 2200:
        return None
    return (moment if moment.tzinfo else moment.replace(tzinfo=zone)).timestamp()


def timestamp(time_s: float) -> str:
    """In whole seconds and UTC, the form that every charger reads."""
    return datetime.fromtimestamp(time_s, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
