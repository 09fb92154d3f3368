"""Any supported file as rows of text, in each way that it might be meant."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from functools import partial
from itertools import zip_longest
from typing import Any

from controller.errors import InputError
from controller.files.acn import with_statement
from controller.files.mistakes import did_you_mean
from controller.files.numbers import decimal_marks
from controller.files.report import Report, Spelling
from controller.files.text import decode, parse_json, read_bytes

Row = tuple[int, list[str]]
"""A row's number as the user's editor shows it, and its cells."""

_SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars"}
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@dataclass(frozen=True)
class Grid:
    """One sheet of a workbook, or a text split at one separator."""

    rows: Callable[[], Iterable[Row]]
    description: str
    row_word: str = "line"
    separator: str | None = None
    sheet: str | None = None


def read_grids(report: Report, spelling: Spelling) -> list[Grid]:
    path = report.path
    data = read_bytes(path)
    if data.startswith(_WORKBOOK_MARKS):
        return _sheets(report, data, spelling.sheet)
    text, guess = decode(path, data, spelling.encoding)
    if not text.strip():
        raise InputError(f"{path}: the file is empty")
    if re.match(r"\s*(<[!?a-z]|%PDF|PAR1|SQLite)|.?PNG", text, re.IGNORECASE):
        raise InputError(f"{path}: is not a table; save it as CSV, xlsx or JSON")
    if guess:
        report.warnings.append(
            f"not UTF-8, so read as {guess}; if names look wrong, set --encoding"
        )
    if re.match(r"\s*(//.*\s*)*(\{|\[\s*([]{]|[-\d.]+\s*[],]))", text):
        rows = _json_rows(report, parse_json(path, text))
        return [Grid(lambda: rows, "JSON", "item")]
    return [
        Grid(partial(_split, report, text, mark), f"text separated by {name}", separator=mark)
        for mark, name in _SEPARATORS.items()
    ]


def _split(report: Report, text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(f"{report.path}, line {line}: a quote is never closed") from None


def _sheets(report: Report, data: bytes, wanted: str | None) -> list[Grid]:
    # Imported here to spare the daemon, which rarely meets a workbook.
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        if wanted and wanted not in book.sheet_names:
            advice = did_you_mean(wanted, book.sheet_names)
            raise InputError(f"{report.path}: there is no sheet {wanted!r}; {advice}")
        sheets = {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            for name in ([wanted] if wanted else book.sheet_names)
        }
    except CalamineError as error:
        raise InputError(
            f"{report.path}: is neither a readable workbook nor a zip of one file: {error}"
        ) from None
    return [
        Grid(partial(_numbered, rows, 1), f"sheet {name!r}", "row", sheet=name)
        for name, rows in sheets.items()
    ]


def _numbered(rows: Iterable[Iterable[object]], first: int) -> Iterator[Row]:
    return enumerate((list(map(_as_text, row)) for row in rows), first)


def _as_text(value: object) -> str:
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        # A fourth decimal keeps 1.234 from passing for a thousand and more.
        return f"{text}0" if decimal_marks([text])[1] else text
    if isinstance(value, datetime | time) and value.microsecond:
        # Spreadsheets keep times as fractions of a day, which miss the second by a hair.
        moment = value if isinstance(value, datetime) else datetime.combine(date.min, value)
        moment = (moment + timedelta(seconds=0.5)).replace(microsecond=0)
        value = moment if isinstance(value, datetime) else moment.time()
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return "" if value is None else str(value)


def _from_columns(report: Report, content: dict[str, Any]) -> list[dict[str, Any]]:
    """Records from an object of lists, such as the payload of a profile or of prices."""
    columns = {key: value for key, value in content.items() if isinstance(value, list)}
    if columns and "start" in content:
        try:
            start = datetime.fromisoformat(content["start"])
            step = timedelta(minutes=content["period_minutes"])
            columns["start"] = [start + n * step for n in range(max(map(len, columns.values())))]
        except (KeyError, TypeError, ValueError, OverflowError):
            raise InputError(
                f"{report.path}: start must be an ISO 8601 time, with period_minutes beside it"
            ) from None
    return [dict(zip(columns, row, strict=True)) for row in zip_longest(*columns.values())]


def _json_rows(report: Report, content: Any) -> list[Row]:
    if isinstance(content, dict):
        lists = [value for value in content.values() if isinstance(value, list)]
        records = [each for each in lists if each and isinstance(each[0], dict)]
        content = max(records, key=len) if records else _from_columns(report, content)
    if not content:
        raise InputError(f"{report.path}: the JSON holds no list of records")
    items = [
        with_statement(each) if isinstance(each, dict) else {"value": each} for each in content
    ]
    keys = list(dict.fromkeys(key for item in items for key in item))
    return list(_numbered([keys, *([item.get(key) for key in keys] for item in items)], 0))
