"""Any supported file as rows of text, in each way that it might be meant."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from functools import partial

from controller.errors import InputError
from controller.files.mistakes import did_you_mean
from controller.files.numbers import decimal_marks
from controller.files.records import json_rows, json_titles
from controller.files.report import Report, Spelling
from controller.files.text import decode, parse_json, read_bytes

Row = tuple[int, Sequence[str]]
"""A row's number as the user's editor shows it, and its cells."""

_SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars"}
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@dataclass(frozen=True)
class Grid:
    """One sheet of a workbook, or a text split at one separator."""

    rows: Callable[[], Iterable[Row]]
    description: str
    row_word: str = "line"
    separator: str | None = None
    sheet: str | None = None
    titles: Sequence[list[str]] = ()
    """What the file says beside its rows, such as the other fields of a JSON object."""


def read_grids(report: Report, spelling: Spelling, data: bytes | None = None) -> list[Grid]:
    path = report.path
    data = read_bytes(path, data)
    if data.startswith(_WORKBOOK_MARKS):
        sheets = _sheets(report, data, spelling)
        return sheets + [grid for sheet in sheets for grid in _resplit(sheet)]
    text, guess = decode(path, data, spelling.encoding)
    if not text.strip():
        raise InputError(f"{path}: the file is empty")
    if re.match(r"\s*(<[!?a-z]|%PDF|PAR1|SQLite)|.?PNG", text, re.IGNORECASE):
        raise InputError(f"{path}: is not a table; save it as CSV, xlsx or JSON")
    if guess:
        advice = spelling.advice("--encoding", "save it as UTF-8")
        report.warnings.append(f"not UTF-8, so read as {guess}; if names look wrong, {advice}")
    if re.match(r"\s*(//.*\s*)*(\{|\[\s*([][{]|[-\d.]+\s*[],]))", text):
        content = parse_json(path, text)
        rows = list(_numbered(json_rows(report, content), 0))
        return [Grid(lambda: rows, "JSON", "item", titles=list(json_titles(content)))]
    separators = _SEPARATORS | ({" ": "spaces"} if _is_spaced(text) else {})
    grids = {
        mark: Grid(partial(_split, report, text, mark), f"text separated by {name}", separator=mark)
        for mark, name in separators.items()
    }
    return [*grids.values(), *_resplit(grids[","])]


def _is_spaced(text: str) -> bool:
    if any(mark in text for mark in _SEPARATORS):
        return False
    first, last = text.lstrip()[:1000].splitlines()[0], text.rstrip()[-1000:].splitlines()[-1]
    return len(first.split()) == len(last.split()) > 1


def _resplit(grid: Grid) -> list[Grid]:
    """A spreadsheet that expects another separator keeps each line in one cell, and saves it so."""

    def rows(mark: str) -> Iterator[Row]:
        whole = all(len(cells) <= 1 for _, cells in grid.rows())
        for number, cells in grid.rows() if whole else ():
            line = " ".join("".join(cells)[: csv.field_size_limit()].splitlines())
            yield number, next(csv.reader([line], delimiter=mark))

    return [
        Grid(partial(rows, mark), f"one column split at {name}", grid.row_word, mark, grid.sheet)
        for mark, name in _SEPARATORS.items()
        if mark in ";,"
    ]


def _split(report: Report, text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(
        (line[0] for line in _LINE.finditer(text)), delimiter=separator, skipinitialspace=True
    )
    line = 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(f"{report.path}, line {line}: a quote is never closed") from None


def _sheets(report: Report, data: bytes, spelling: Spelling) -> list[Grid]:
    # Imported here to spare the daemon, which rarely meets a workbook.
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        wanted = [name for name in spelling.sheets if name in book.sheet_names][:1]
        if spelling.sheets and not (wanted or spelling.shared):
            advice = did_you_mean(spelling.sheets[0], book.sheet_names)
            raise InputError(f"{report.path}: there is no sheet {spelling.sheets[0]!r}; {advice}")
        sheets = {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            for name in wanted or book.sheet_names
        }
    except CalamineError as error:
        raise InputError(
            f"{report.path}: is neither a readable workbook nor a zip of one file: {error}"
        ) from None
    return [
        Grid(partial(_numbered, rows, 1), f"sheet {name!r}", "row", sheet=name, titles=[[name]])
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
    if isinstance(value, list):
        return ";".join(map(str, value))
    return "" if value is None else str(value)
