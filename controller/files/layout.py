"""Finding the table in a file: its separator or sheet, its header, and the rows that are data."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, islice, zip_longest

from controller.errors import InputError
from controller.files.cells import clean, compact
from controller.files.grids import Grid, Row
from controller.files.matching import Field
from controller.files.numbers import parse_number
from controller.files.report import Report, Spelling
from controller.files.text import MAX_CELLS, too_large
from controller.files.times import has_date, parse_clock_s, split_interval
from controller.files.units import as_unit

_HEAD_ROWS = 60
_MOST_KEPT = 20
_TOTALS = re.compile(r"(grand |sub)?(totals?|totalt|totaal|sum|summe|gesamt|average)\b.*", re.I)


@dataclass(frozen=True)
class Across:
    """Columns that repeat across a table, once for each weekday or for each time of day."""

    label: str
    """The field that their headers give."""
    columns: Mapping[int, tuple[str, str]]
    """For each, its value of that field, and what is left of its header."""


FindAcross = Callable[[Sequence[str]], Across | None]


@dataclass(frozen=True)
class Layout:
    grid: Grid
    headers: list[str]
    rows: list[Row]
    titles: list[list[str]]
    """The rows above the header, the notes below the table, and the like."""
    folded: int | None = None
    """The column that holds the cells which stood across the table."""


@dataclass(frozen=True)
class _Candidate:
    score: tuple[float, ...]
    grid: Grid
    headers: list[str]
    first_row: int
    """The index of the first row of data, among those that are not empty."""
    title_rows: int = 0


def find_layout(
    report: Report,
    grids: Sequence[Grid],
    spelling: Spelling,
    fields: Sequence[Field],
    named: Collection[str],
    find_across: FindAcross,
    most_rows: int,
) -> Layout:
    """The header is the row that names the most fields. `named` are headers the user gave."""
    wanted = set(map(compact, named))
    candidates = [each for grid in grids for each in _candidates(grid, fields, wanted, find_across)]
    if not candidates:
        for grid in grids:
            list(islice(grid.rows(), _HEAD_ROWS))  # Raises whatever made it unreadable.
        raise InputError(f"{report.path}: the file is empty")
    best = max(candidates, key=lambda each: each.score)
    grid = best.grid
    report.notes.append(f"read as {grid.description}")
    if best.title_rows:
        report.notes.append(f"{best.title_rows} row(s) above the header are taken as a title")
    twins = {each.grid.sheet for each in candidates if each.headers == best.headers} - {grid.sheet}
    if twins:
        others = ", ".join(sorted(map(repr, twins)))
        advice = spelling.advice("--sheet NAME", "put the right one first")
        report.warnings.append(f"read only {grid.description}, not {others}; to choose, {advice}")

    headers, rows, folded = best.headers, _data_rows(report, best), None
    if across := find_across(headers):
        report.notes.append(f"each of {len(across.columns)} columns is read as rows of its own")
        headers, rows, folded = _unfolded(headers, rows, across)
    most_rows = min(most_rows, MAX_CELLS // len(headers))
    data: list[Row] = [(number, tuple(cells)) for number, cells in islice(rows, most_rows + 1)]
    if len(data) > most_rows:
        raise too_large(report.path, f"{most_rows:,} rows of {len(headers)} column(s)")
    report.rows = len(data) + report.skipped.total()
    if not report.rows:
        raise InputError(f"{report.path}: there is a header but no rows of data")
    if not data:
        raise report.nothing_usable()
    above = (cells for _, cells in islice(_filled(grid), best.title_rows))
    below = (cells for _, cells in data[-5:] if len(headers) > 1 and not any(cells[1:]))
    titles = [list(map(clean, cells)) for cells in (*grid.titles, *above, *below)]
    return Layout(grid, headers, data, titles, folded)


def _data_rows(report: Report, table: _Candidate) -> Iterator[Row]:
    grid, totals, headers = table.grid, [], []
    header_cells = [cell.strip() for cell in _nth_cells(grid, table.title_rows)]
    for number, cells in islice(_filled(grid), table.first_row, None):
        first = next(cell for cell in map(str.strip, cells) if cell)
        if _TOTALS.fullmatch(first) and not any(map(_is_time, cells)):
            totals.append(f"{grid.row_word} {number}")
        elif table.first_row and first in header_cells and list(map(clean, cells)) == header_cells:
            headers.append(f"{grid.row_word} {number}")
        elif _is_whole(report, grid.separator, len(table.headers), number, cells):
            yield number, cells
    report.warn("a row of totals is not counted as data", totals)
    report.warn("a repeat of the header is not counted as data", headers)


def _is_whole(
    report: Report, separator: str | None, width: int, number: int, cells: Sequence[str]
) -> bool:
    """False where a stray separator may have moved values into the wrong columns."""
    if not separator:
        return True
    for cell in cells:
        if ("\n" in cell or "\r" in cell) and any(
            line.count(separator) >= width - 1 and re.search(r"\d", line)
            for line in cell.splitlines()[1:]
        ):
            raise InputError(
                f"{report.path}, line {number}: a quote is not closed on this line, "
                "so it swallows the rows after it"
            )
    if len(cells) > width and any(map(str.strip, cells[width:])):
        report.skip("more cells than the header has", f"line {number}")
        return False
    return True


def _unfolded(
    headers: list[str], rows: Iterable[Row], across: Across
) -> tuple[list[str], Iterator[Row], int | None]:
    """An ordinary table, with a row for each label of each row that has a cell under it."""
    first = {header: at for at, header in reversed(list(enumerate(headers)))}
    kept = sorted(at for at in first.values() if at not in across.columns)[:_MOST_KEPT]
    names = list(dict.fromkeys(name for _, name in across.columns.values()))
    groups: list[tuple[str, dict[str, int]]] = []
    for at, (label, name) in across.columns.items():
        group = next((each for text, each in groups if text == label and name not in each), None)
        if group is None:
            groups.append((label, group := {}))
        group[name] = at

    def unfold() -> Iterator[Row]:
        for number, cells in rows:
            padded = [*cells, *[""] * (len(headers) - len(cells))]
            shared = [padded[at] for at in kept]
            for label, group in groups:
                own = [padded[group[name]] if name in group else "" for name in names]
                if any(map(clean, own)):
                    yield number, [label, *shared, *own]

    values = (at for at, name in enumerate(names, len(kept) + 1) if name.startswith("value"))
    return [across.label, *(headers[at] for at in kept), *names], unfold(), next(values, None)


def _filled(grid: Grid) -> Iterator[Row]:
    return (row for row in grid.rows() if any(map(str.strip, row[1])))


def _nth_cells(grid: Grid, index: int) -> Sequence[str]:
    return next(islice(_filled(grid), index, None))[1]


def _is_time(cell: str) -> bool:
    start, _ = split_interval(cell.strip()[:100])
    return has_date(start) or parse_clock_s(start) is not None


def _is_wordy(cells: list[str]) -> bool:
    texts = [cell for cell in cells if cell]
    values = sum(bool(parse_number(cell)) or _is_time(cell) for cell in texts[:40])
    return any(map(str.isalpha, "".join(texts))) and values * 8 < len(texts[:40])


def _is_units(cells: Sequence[str]) -> bool:
    """Whether a row holds units, or only signs such as "-" and "€" that stand for them."""
    labels = [cell.strip() for cell in cells]
    signs = len(labels) > 1 and all(re.fullmatch(r"[(\[].*[)\]]|\W*", each) for each in labels)
    return (signs or any(map(as_unit, labels))) and not re.search(r"\d", "".join(labels))


def _width(cells: list[str]) -> int:
    return max((index for index, cell in enumerate(cells, 1) if cell), default=0)


def _under_groups(groups: list[str], names: list[str]) -> list[str]:
    """A merged cell such as "Start" belongs to the "Date" and the "Time" beneath it."""
    spread: Iterator[str] = accumulate(groups, lambda last, group: group or last)
    return [f"{group} {name}".strip() for group, name in zip_longest(spread, names, fillvalue="")]


def _candidates(
    grid: Grid, fields: Sequence[Field], wanted: set[str], find_across: FindAcross
) -> Iterator[_Candidate]:
    try:
        raw = [cells for _, cells in islice(_filled(grid), _HEAD_ROWS)]
    except InputError:
        return  # Quotes that pair up under the right separator need not under this one.
    head = [list(map(clean, cells)) for cells in raw]
    wordy = [_is_wordy(cells) or bool(find_across(cells)) for cells in head]

    def known(headers: list[str]) -> float:
        across = find_across(headers)
        return (len(across.columns) / 2 if across else 0) + sum(
            compact(header) in wanted or any(field.rank(header) is not None for field in fields)
            for header in set(headers[:200])
        )

    def candidate(headers: list[str], first: int, index: int) -> _Candidate:
        below = head[first : first + 10]
        fit = sum(_width(cells) <= len(headers) <= len(cells) + 1 for cells in below)
        has_data = first < len(head) and not wordy[first]
        score = (known(headers), fit / max(len(below), 1), _width(headers), has_data, -index)
        return _Candidate(score, grid, headers, first, index)

    for index, headers in enumerate(head):
        if not wordy[index] or headers in head[:index]:
            continue
        first = index + 1
        if first < len(head) and _is_units(raw[first]):
            pairs = zip_longest(headers, head[first], fillvalue="")
            with_units = [
                f"{name} ({unit.strip('()[]')})" if compact(unit) else name for name, unit in pairs
            ]
            # Under a row of group names, a header such as "time, kW" also looks like units.
            if known(with_units) >= known(head[first]) or not all(head[first]):
                headers, first = with_units, first + 1
        yield candidate(headers, first, index)
        if index and len(groups := set(head[index - 1])) > 2 and "" in groups:
            yield candidate(_under_groups(head[index - 1], headers), first, index)

    # With no header, every row is data. A lone 12,5 is one number, not two columns.
    if head and not any(wordy):
        if grid.separator == "," and all(parse_number(",".join(cells)) for cells in head):
            return
        width = max(map(_width, head))
        valued = sum(
            bool(parse_number(cell) or as_unit(cell)) or _is_time(cell) for cell in head[0]
        )
        names = [f"column {number}" for number in range(1, width + 1)]
        yield _Candidate((0, valued / max(width, 1), width, True, 0), grid, names, 0)
