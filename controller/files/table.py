"""The one table reader: columns by field, as text or numbers."""

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from statistics import median

from controller.errors import InputError
from controller.files import times
from controller.files.cells import clean, compact
from controller.files.fields import NAMES, Field, parse_header
from controller.files.grids import Grid
from controller.files.layout import find_layout
from controller.files.mistakes import did_you_mean
from controller.files.numbers import Unit, as_unit, decimal_marks, parse_duration_s, parse_number
from controller.files.report import Report, SkipError, Spelling

_SAMPLE = 50
_MOST_USUAL = {"energy": (2000, "Wh"), "power": (2000, "W")}


class Table:
    """The rows of a file, with its columns matched to `fields`. Findings go to `report`."""

    def __init__(
        self,
        report: Report,
        grids: Sequence[Grid],
        fields: Sequence[Field],
        columns: Mapping[str, str] | None,
        spelling: Spelling,
    ) -> None:
        for flag, names in (("--column", columns or {}), ("--unit", spelling.units)):
            for name in names:
                if name not in NAMES:
                    advice = did_you_mean(name, (field.name for field in fields))
                    raise InputError(f"{flag}: there is no field {name!r}; {advice}")
        self.report, self.spelling = report, spelling
        self._fields = {field.name: field for field in fields}
        self.given = {name: at for name, at in (columns or {}).items() if name in self._fields}
        layout = find_layout(report, grids, fields, self.given.values())
        self.headers, self._grid = layout.headers, layout.grid
        report.rows = len(layout.rows)
        self._rows = [row for row in layout.rows if self._is_whole(*row)]
        if not self._rows:
            raise report.nothing_usable()
        self._texts: dict[tuple[int, str], list[str]] = {}
        self._index: dict[str, int] = {}
        self._match_columns()

    def __len__(self) -> int:
        return len(self._rows)

    def __contains__(self, name: str) -> bool:
        return name in self._index

    def place(self, row: int) -> str:
        return f"{self._grid.row_word} {self._rows[row][0]}"

    def after_breaks(self) -> list[int]:
        """The rows that follow an empty or skipped one."""
        numbers = [number for number, _ in self._rows]
        return [row for row in range(1, len(self)) if numbers[row] > numbers[row - 1] + 1]

    def warn(self, what: str, rows: Iterable[int]) -> None:
        self.report.warn(what, [self.place(row) for row in rows])

    def warn_of_unread(self, name: str, values: Sequence[object]) -> None:
        """Warn of an optional field's cells that are filled but gave no value."""
        pairs = enumerate(zip(self.texts(name), values, strict=True))
        unread = (row for row, (cell, value) in pairs if cell and value is None)
        self.warn(f"{name} is unreadable and left unset", unread)

    def skip(self, row: int, why: SkipError) -> None:
        self.report.skip(why.reason, self.place(row) + (why.cell and f": {why.cell[:40]!r}"))

    def missing(self, *names: str) -> InputError:
        for name, (index, header) in product(names, enumerate(self.headers)):
            field = self._fields[name]
            named = field.rank(header) is not None and index not in self._index.values()
            if named and (sample := self._sample(field, index)):
                return InputError(
                    f"{self.report.path}: {header!r} holds {sample[0][:40]!r}, which cannot be "
                    f"read as {name}; respell it, or name another with --column {name}=HEADER"
                )
        found = ", ".join(repr(header[:40]) for header in self.headers[:40] if header)
        flags = " ".join(f"--column {name}=HEADER" for name in names)
        return InputError(
            f"{self.report.path}: found no column for {', '.join(names)}; say which with {flags}. "
            f"The headers are {found}"
        )

    def assign(self, name: str, index: int) -> None:
        self._index[name] = index
        self.report.columns[name] = self.headers[index]

    def forget(self, *names: str) -> None:
        for name in names:
            self._index.pop(name, None)
            self.report.columns.pop(name, None)

    def spare_columns(self, name: str) -> list[int]:
        """The unused columns whose unit and cells would suit a field."""
        field = self._fields[name]
        return [
            index
            for index, header in enumerate(self.headers)
            if index not in self._index.values()
            and ((unit := parse_header(header)[1]) is None or field.takes(unit))
            and self._suits(field, index)
        ]

    def rivals(self, name: str) -> list[int]:
        """The spare columns that are also named like a field."""
        field = self._fields[name]
        return [at for at in self.spare_columns(name) if field.rank(self.headers[at]) is not None]

    def column(self, name: str, index: int) -> list[str]:
        return self._column(self._fields[name], index)

    def texts(self, name: str) -> list[str]:
        """The cells of a field, all empty if it has no column."""
        if name not in self:
            return [""] * len(self)
        return self._column(self._fields[name], self._index[name])

    def unit(self, name: str) -> Unit | None:
        """The unit that the user, the header or else the first cell gives."""
        if text := self.spelling.units.get(name):
            unit = as_unit(text)
            if not unit or not self._fields[name].takes(unit):
                raise InputError(f"--unit: {text!r} is not a unit of {name}")
            return unit
        first = parse_number(next(filter(None, self.texts(name)), ""))
        return parse_header(self.report.columns.get(name, ""))[1] or (first[1] if first else None)

    def numbers(self, name: str, *, guess_unit: bool = False) -> list[float | None]:
        """In kWh, kW, price per kWh or seconds. None where a cell is empty or unreadable."""
        if name not in self:
            return [None] * len(self)
        field, cells = self._fields[name], self.texts(name)
        distinct = list(dict.fromkeys(cells))
        mark = self._decimal_mark(name, distinct)
        parsed = {cell: found for cell in distinct if (found := parse_number(cell, mark))}
        unit = self.unit(name)
        if guess_unit and field.content == "percent":
            unit = self._share_unit(name, list(parsed.values()))
        elif guess_unit and parsed and not unit and field.content in _MOST_USUAL:
            most, small = _MOST_USUAL[field.content]
            if median(parsed[cell][0] for cell in cells if cell in parsed) > most:
                unit = as_unit(small)
                self.report.warnings.append(
                    f"{self.report.columns[name]!r} names no unit and its values are large, so "
                    f"they are read as {small}; if not, set --unit {name}=k{small}"
                )
        if unit and unit.scale != 1:
            self.report.notes.append(f"{self.report.columns[name]!r} is converted ({unit.name})")
        values = {
            cell: _scaled(value, own or unit, field)
            for cell, (value, own) in parsed.items()
            if not own or field.takes(own)
        }
        if field.content == "percent":
            values = {cell: value for cell, value in values.items() if 0 <= value <= 100}
        return list(map(values.get, cells))

    def _share_unit(self, name: str, numbers: list[tuple[float, Unit | None]]) -> Unit | None:
        """A spreadsheet keeps 35% as 0.35, whatever its header says."""
        shares = [value for value, own in numbers if not own and value <= 1]
        if name in self.spelling.units or not any(shares) or len(shares) < len(numbers):
            return None
        self.report.warnings.append(
            f"{self.report.columns[name]!r} never exceeds 1, so 1 is read as 100%; "
            f"if it is 1%, set --unit {name}=%"
        )
        return Unit("shares of 1", "percent", 100)

    def _is_whole(self, number: int, cells: list[str]) -> bool:
        """False where a stray separator may have moved values into the wrong columns."""
        separator, width = self._grid.separator, len(self.headers)
        if not separator:
            return True
        for cell in cells:
            if ("\n" in cell or "\r" in cell) and any(
                line.count(separator) >= width - 1 and re.search(r"\d", line)
                for line in cell.splitlines()[1:]
            ):
                raise InputError(
                    f"{self.report.path}, line {number}: a quote is not closed on this line, "
                    "so it swallows the rows after it"
                )
        if len(cells) > width and any(map(str.strip, cells[width:])):
            self.report.skip("more cells than the header has", f"line {number}")
            return False
        return True

    def _column(self, field: Field, index: int) -> list[str]:
        if (key := (index, field.content)) not in self._texts:
            texts = [clean(cells[index]) if index < len(cells) else "" for _, cells in self._rows]
            if field.content != "text":
                texts = [text.strip("'") for text in texts]
            # In a series, a bare number may as well count seconds.
            if field.content == "clock" and "elapsed" not in self._fields:
                texts = times.numbers_as_clocks(texts)
            self._texts[key] = texts
        return self._texts[key]

    def _sample(self, field: Field, index: int) -> list[str]:
        rows = zip(self._column(field, index), self._rows, strict=True)
        filled = [(cell, any(row[1:])) for cell, (_, row) in rows if cell]
        # A cell that is alone in its row is likely to be a footnote.
        cells = [cell for cell, in_company in filled if in_company] or [cell for cell, _ in filled]
        return cells[:: len(cells) // _SAMPLE + 1]

    def _suits(self, field: Field, index: int) -> bool:
        sample = self._sample(field, index)
        return bool(sample) and 2 * sum(_holds(field, cell) for cell in sample) >= len(sample)

    def _match_columns(self) -> None:
        for name, header in self.given.items():
            self.assign(self._field_for_given(name, index := self._find(header)), index)
        # A header that is a field's own name is kept from the looser patterns of other fields.
        for exact in (True, False):
            for name, field in self._fields.items():
                ranked = [
                    (rank, not parse_header(header)[1], index)
                    for index, header in enumerate(self.headers)
                    if name not in self and index not in self._index.values()
                    if (rank := field.rank(header)) is not None and exact == (rank == 0)
                ]
                if field.content not in ("text", "date", "clock"):
                    # A unit says more than a name.
                    ranked.sort(key=lambda each: (each[1], each[0]))
                else:
                    ranked.sort()
                sure = exact and f"{name}_time" not in self._fields and "time" not in name
                fitting = [at for _, _, at in ranked if sure or self._suits(field, at)]
                if fitting:
                    self.assign(name, fitting[0])
                    if [self.headers[at] for at in fitting].count(self.headers[fitting[0]]) > 1:
                        header = self.headers[fitting[0]]
                        self.report.warnings.append(f"{header!r} stands twice; the first is read")
        self.report.columns = {
            name: self.report.columns[name] for name in self._fields if name in self
        }

    def _field_for_given(self, name: str, index: int) -> str:
        """The user may name a column of clock times, and leave its dates to be found."""
        for partner in (f"{name}_time", f"{name}_of_day"):
            if partner in self._fields and self._suits(self._fields[partner], index):
                return partner
        return name

    def _find(self, header: str) -> int:
        names = [compact(each) for each in self.headers]
        if header in self.headers:
            return self.headers.index(header)
        if compact(header) in names:
            return names.index(compact(header))
        if header.isdecimal() and 1 <= int(header) <= len(names):
            return int(header) - 1
        advice = did_you_mean(header, filter(None, self.headers))
        raise InputError(f"{self.report.path}: --column: there is no column {header!r}; {advice}")

    def _decimal_mark(self, name: str, cells: list[str]) -> str:
        if self.spelling.decimal:
            return "." if self.spelling.decimal == "point" else ","
        proven, doubtful = decimal_marks(cells)
        if not doubtful:
            return "."
        if not proven:
            others = (cell for _, row in self._rows[:1000] for cell in row)
            # Ids such as 1.2 and times such as 10.30 are no proof against a decimal comma.
            proven, _ = decimal_marks(map(clean, others))
            proven = {","} if "," in proven and self._grid.separator != "," else proven
        if len(proven) == 1:
            return proven.pop()
        mark = "." if "." in doubtful else ","
        doubt = (
            f"{doubtful} in {self.report.columns[name]!r} could have a decimal or thousands mark"
        )
        if (unit := self.unit(name)) and unit.name in ("Wh", "W") and not proven:
            # No meter shows thousandths of these.
            flag = "point" if mark == "." else "comma"
            self.report.warnings.append(
                f"{doubt}; read as thousands, unless --decimal {flag} is set"
            )
            return "," if mark == "." else "."
        if mark == "," and self._grid.separator != ";":
            raise InputError(f"{self.report.path}: {doubt}; set --decimal comma or --decimal point")
        if mark == "." and (proven or self._grid.separator == ";"):
            self.report.warnings.append(
                f"{doubt}; read as a decimal, unless --decimal comma is set"
            )
        return mark


def _scaled(value: float, unit: Unit | None, field: Field) -> float:
    if not unit or unit.scale == 1:
        return value
    scale = 1 / unit.scale if (field.content, unit.quantity) == ("price", "energy") else unit.scale
    # Dividing gives the same float as the number written in the larger unit.
    return value / round(1 / scale) if scale < 1 else round(value * scale, 9)


def _holds(field: Field, cell: str) -> bool:
    if field.content == "text":
        return True
    start, _ = times.split_interval(cell[:100])
    if field.content == "date":
        return times.has_date(start)
    if field.content == "clock":
        # 7.5 could be hours, and 12.25 a number: dots count only as in 07.30 and 7.30.00.
        return times.parse_clock_s(start) is not None and not re.fullmatch(r"\d\.\d\d", start)
    is_duration = field.content == "duration" and parse_duration_s(cell) is not None
    return is_duration or parse_number(cell) is not None
