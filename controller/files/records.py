"""JSON as the rows of a table, from the shapes in which programs write one."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from itertools import zip_longest
from typing import Any

from controller.errors import InputError
from controller.files.acn import with_statement
from controller.files.report import Report
from controller.files.text import MAX_CELLS, too_large

_DEEPEST = 3
_MOST_RECORDS = 1_000_000
_MOST_KEYS = 100


def json_rows(report: Report, content: Any) -> list[list[Any]]:
    """The header comes first."""
    content = _unwrapped(content)
    if isinstance(content, dict):
        content = _records_in(report, content)
    if not content:
        raise InputError(f"{report.path}: the JSON holds no list of records")
    _check_size(report, len(content), 1)
    if all(isinstance(each, list) for each in content):
        return list(content)
    items = [
        _flat(with_statement(each)) if isinstance(each, dict) else {"value": each}
        for each in content
    ]
    keys = list(dict.fromkeys(key for item in items for key in item))
    _check_size(report, len(items), len(keys))
    return [keys, *([item.get(key) for key in keys] for item in items)]


def _unwrapped(content: Any) -> Any:
    """A list of one meter, which has its readings within it, is that meter."""
    if isinstance(content, list) and len(content) == 1 and isinstance(content[0], dict):
        inner = _longest_records(with_statement(content[0]), _DEEPEST)
        return content[0] if len(inner) > 1 else content
    return content


def _check_size(report: Report, rows: int, columns: int) -> None:
    if rows > _MOST_RECORDS or rows * columns > MAX_CELLS // 2:
        raise too_large(report.path, f"{_MOST_RECORDS:,} records or {MAX_CELLS // 2:,} values")


def json_titles(content: object, depth: int = _DEEPEST) -> Iterator[list[str]]:
    """The names and texts around the records, where a unit or a zone may stand."""
    content = _unwrapped(content)
    for key, value in content.items() if isinstance(content, dict) and depth else ():
        if isinstance(value, str):
            yield [key, value]
        elif isinstance(value, dict) and len(value) < _MOST_KEYS:
            yield from json_titles(value, depth - 1)


def _records_in(report: Report, content: dict[str, Any]) -> list[Any]:
    if records := _longest_records(content, _DEEPEST):
        return records
    # pandas writes columns beside data, or else each column as an object keyed by row.
    if all(isinstance(content.get(key), list) for key in ("columns", "data")):
        return [content["columns"], *content["data"]]
    for inner in content.values():
        if isinstance(inner, list) and inner and all(isinstance(row, list) for row in inner):
            return inner
        if isinstance(inner, dict) and sum(isinstance(each, list) for each in inner.values()) > 1:
            return _records_in(report, inner)
    if content and all(isinstance(each, dict) for each in content.values()):
        content = {key: list(column.values()) for key, column in content.items()}
    if any(isinstance(each, list) for each in content.values()):
        return _from_columns(report, content)
    return [content] if content else []


def _longest_records(value: object, depth: int) -> list[Any]:
    if isinstance(value, dict) and depth:
        return max(
            (_longest_records(each, depth - 1) for each in value.values()), key=len, default=[]
        )
    return value if isinstance(value, list) and value and isinstance(value[0], dict) else []


def _from_columns(report: Report, content: dict[str, Any]) -> list[dict[str, Any]]:
    """Records from an object of lists, such as the payload of a profile or of prices."""
    columns = {key: value for key, value in content.items() if isinstance(value, list)}
    _check_size(report, max(map(len, columns.values())), len(columns))
    if "start" in content:
        try:
            start = datetime.fromisoformat(content["start"])
            step = timedelta(minutes=content["period_minutes"])
            columns["start"] = [start + n * step for n in range(max(map(len, columns.values())))]
        except (KeyError, TypeError, ValueError, OverflowError):
            raise InputError(
                f"{report.path}: start must be an ISO 8601 time, with period_minutes beside it"
            ) from None
    return [dict(zip(columns, row, strict=True)) for row in zip_longest(*columns.values())]


def _flat(record: dict[str, Any]) -> dict[str, Any]:
    flat = {}
    for key, value in record.items():
        if not isinstance(value, dict):
            flat[key] = value
        elif value.keys() == {"value", "unit"}:
            flat[key] = f"{value['value']} {value['unit']}"
        else:
            flat |= {f"{key}.{name}": inner for name, inner in value.items()}
    return flat
