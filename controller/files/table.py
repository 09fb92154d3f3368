"""The one table reader: a file's rows, with a column for each field."""

import shlex
from collections.abc import Iterable, Iterator, Mapping, Sequence

from controller.errors import InputError
from controller.files import times
from controller.files.cells import clean, compact
from controller.files.fields import NAMES
from controller.files.grids import Grid, Row
from controller.files.layout import FindAcross, find_layout
from controller.files.matching import Field, are_flags
from controller.files.mistakes import did_you_mean
from controller.files.report import Report, SkipError, Spelling

_SAMPLE = 50


class Table:
    """The rows of a file, with its columns matched to `fields`. Findings go to `report`."""

    def __init__(
        self,
        report: Report,
        grids: Sequence[Grid],
        fields: Sequence[Field],
        columns: Mapping[str, str] | None,
        spelling: Spelling,
        across: FindAcross = lambda headers: None,
        most_rows: int = 100_000,
    ) -> None:
        for flag, names in (("--column", columns or {}), ("--unit", spelling.units)):
            for name in names:
                if name not in NAMES:
                    advice = did_you_mean(name, (field.name for field in fields))
                    raise InputError(f"{flag}: there is no field {name!r}; {advice}")
        self.report, self.spelling = report, spelling
        self._fields = {field.name: field for field in fields}
        given = {name: at for name, at in (columns or {}).items() if name in self._fields}
        layout = find_layout(report, grids, spelling, fields, given.values(), across, most_rows)
        self.headers, self.titles, self.folded = layout.headers, layout.titles, layout.folded
        self.separator, self._row_word = layout.grid.separator, layout.grid.row_word
        self._rows = layout.rows
        self._blanks = [""] * len(self)
        self._cells: dict[int, list[str]] = {}
        self._samples: dict[int, list[str]] = {}
        self._index: dict[str, int] = {}
        self.given: set[str] = set()
        """The fields whose column the user chose, be it none."""
        self._take_given(given)
        self._match_columns()

    def __len__(self) -> int:
        return len(self._rows)

    def __contains__(self, name: str) -> bool:
        return name in self._index

    def has_any(self, *names: str) -> bool:
        return any(name in self for name in names)

    def field(self, name: str) -> Field:
        return self._fields[name]

    def index(self, name: str) -> int:
        return self._index[name]

    def assign(self, name: str, index: int) -> None:
        self._index[name] = index
        self.report.columns = {
            each: self.headers[self._index[each]] for each in self._fields if each in self
        }

    def guess(self, name: str, index: int) -> None:
        """Take a column whose header does not name the field, and say so."""
        self.assign(name, index)
        self.report.warnings.append(
            f"{self.headers[index]!r} is taken as {name}; if it is not, {self.advice(name)}"
        )

    def forget(self, *names: str) -> None:
        for name in names:
            self._index.pop(name, None)
            self.report.columns.pop(name, None)

    def unused(self) -> list[int]:
        return [at for at in range(len(self.headers)) if at not in self._index.values()]

    def spare_columns(self, name: str) -> list[int]:
        """The unused columns whose unit and cells would fit a field, whatever their name."""
        return [at for at in self.unused() if self._fits(self._fields[name], at)]

    def rivals(self, name: str) -> list[int]:
        """The unused columns that are named like a field, and fit it."""
        field = self._fields[name]
        return [at for at in self._named(field) if self._fits(field, at)]

    def texts(self, name: str) -> list[str]:
        """The cells of a field, all empty if it has no column."""
        if name not in self:
            return self._blanks
        index = self._index[name]
        return self._fields[name].respelled(self.headers[index], self.cells(index))

    def cells(self, index: int) -> list[str]:
        if index not in self._cells:
            self._cells[index] = [
                clean(cells[index]) if index < len(cells) else "" for _, cells in self._rows
            ]
        return self._cells[index]

    def sample(self, index: int) -> list[str]:
        """Some filled cells, from all over a column."""
        if index not in self._samples:
            spread = self._rows[:: len(self) // _SAMPLE + 1]
            found = _filled(spread, index) or _filled(self._rows, index)
            self._samples[index] = found[:_SAMPLE]
        return self._samples[index]

    def first_cells(self) -> Iterator[str]:
        return (cell for _, row in self._rows[:1000] for cell in row)

    def share_with_clock(self, name: str) -> float:
        """How many of a field's dates have a time of day other than midnight."""
        cells = self.sample(self._index[name]) if name in self else []
        return sum(map(times.has_clock, cells)) / max(len(cells), 1)

    def place(self, row: int) -> str:
        return f"{self._row_word} {self._rows[row][0]}"

    def after_breaks(self) -> list[int]:
        """The rows that follow an empty or skipped one."""
        numbers = [number for number, _ in self._rows]
        return [row for row in range(1, len(self)) if numbers[row] > numbers[row - 1] + 1]

    def skip(self, row: int, why: SkipError) -> None:
        self.report.skip(why.reason, self.place(row) + (why.cell and f": {why.cell[:40]!r}"))

    def warn(self, what: str, rows: Iterable[int]) -> None:
        self.report.warn(what, list(dict.fromkeys(map(self.place, rows))))

    def warn_of_unread(self, name: str, values: Sequence[object]) -> None:
        """Warn of an optional field's cells that are filled but gave no value."""
        pairs = enumerate(zip(self.texts(name), values, strict=True))
        unread = (row for row, (cell, value) in pairs if cell and value is None)
        self.warn(f"{name} is unreadable and left unset", unread)

    def warn_of_spare(self, *names: str) -> None:
        """Warn of the unused columns that would change the result as one of these fields."""
        could_be = {at: name for name in reversed(names) for at in self.spare_columns(name)}
        for index, name in sorted(could_be.items()):
            if name not in self.given:
                self.report.warnings.append(
                    f"{self.headers[index]!r} is not used; "
                    f"if it is the {name}, {self.advice(name, index)}"
                )

    def warn_of_unfit(self, *names: str) -> None:
        """Warn of the columns that are named like these fields, and are no mere flags."""
        for name in names:
            for index in self._unfit(name)[:1]:
                if not are_flags(self.sample(index)):
                    self.report.warnings.append(self._misfit(name, index))

    def missing(self, *names: str) -> InputError:
        for name in names:
            for index in self._unfit(name):
                return InputError(f"{self.report.path}: {self._misfit(name, index)}")
        found = ", ".join(repr(header[:40]) for header in self.headers[:40] if header)
        advice = self.spelling.advice(
            " ".join(f"--column {name}=HEADER" for name in names), "name them so in the header"
        )
        return InputError(
            f"{self.report.path}: found no column for {', '.join(names)}; {advice}. "
            f"The headers are {found}"
        )

    def advice(self, name: str, index: int | None = None) -> str:
        """How to have a field read from this column, or from another."""
        if index is None:
            return self.spelling.advice(f"--column {name}=HEADER", f"name the right one {name}")
        header = self.headers[index]
        is_plain = header and header.isprintable() and self.headers.index(header) == index
        choice = shlex.quote(f"{name}={header if is_plain else index + 1}")
        return self.spelling.advice(f"--column {choice}", f"name it {name}")

    def _misfit(self, name: str, index: int) -> str:
        header, sample = self.headers[index], self.sample(index)
        is_readable = self._fields[name].reads(sample)
        return f"{header!r} holds {sample[0][:40]!r}, " + (
            f"and is not taken as {name} without a unit; if it is, {self.advice(name, index)}"
            if is_readable
            else f"which cannot be read as {name}; respell it, or {self.advice(name)}"
        )

    def _named(self, field: Field) -> list[int]:
        return [at for at in self.unused() if field.rank(self.headers[at]) is not None]

    def _unfit(self, name: str) -> list[int]:
        field = self._fields[name]
        if name in self or name in self.given or field.content == "text":
            return []
        return [at for at in self._named(field) if self.sample(at) and not self._fits(field, at)]

    def _fits(self, field: Field, index: int) -> bool:
        return field.fits(self.headers[index], self.sample(index))

    def _match_columns(self) -> None:
        """A column is taken if both its header and its cells fit, and the best header wins."""
        # A header that is a field's own name is kept from the looser patterns of other fields.
        for exact in (True, False):
            for name, field in self._fields.items():
                if name in self or name in self.given:
                    continue
                rivals = self.rivals(name)
                rivals = [at for at in rivals if exact == (field.rank(self.headers[at]) == 0)]
                if rivals:
                    best = min(
                        rivals, key=lambda at: field.order(self.headers[at], self.sample(at))
                    )
                    self.assign(name, best)
                    if [self.headers[at] for at in rivals].count(header := self.headers[best]) > 1:
                        self.report.warnings.append(f"{header!r} stands twice; the first is read")
        # A field's own name is meant even above unreadable cells, which are then reported by row.
        for name, field in self._fields.items():
            for index in [] if name in self or name in self.given else self._named(field):
                is_meant = self.sample(index) or field.content not in ("date", "clock")
                if field.rank(self.headers[index]) == 0 and is_meant:
                    self.assign(name, index)

    def _take_given(self, given: Mapping[str, str]) -> None:
        for name, header in given.items():
            if (index := self._find(header)) is not None:
                # The user may name a column of clock times, and leave its dates to be found.
                clocks = (self._fields.get(f"{name}{end}") for end in ("_time", "_of_day"))
                field = next((each for each in clocks if each and self._fits(each, index)), None)
                self.assign(field.name if field else name, index)
                self.given.add(field.name if field else name)
            elif header.lower() == "none":
                self.given.add(name)
            elif not self.spelling.shared:
                advice = did_you_mean(header, filter(None, self.headers))
                raise InputError(
                    f"{self.report.path}: --column: there is no column {header!r}; {advice}"
                )

    def _find(self, header: str) -> int | None:
        names = [compact(each) for each in self.headers]
        if header in self.headers:
            return self.headers.index(header)
        if compact(header) in names:
            return names.index(compact(header))
        return int(header) - 1 if header.isdecimal() and 1 <= int(header) <= len(names) else None


def _filled(rows: Iterable[Row], index: int) -> list[str]:
    filled = [(cell, row) for _, row in rows if index < len(row) and (cell := clean(row[index]))]
    # A cell that is alone in its row is likely to be a footnote.
    return [cell for cell, row in filled if any(row[1:])] or [cell for cell, _ in filled]
