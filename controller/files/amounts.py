"""A table's numbers in kWh, kW, price per kWh, seconds or percent, by the unit that it states."""

import re
import sys
from collections.abc import Sequence
from itertools import accumulate
from statistics import median

from controller.errors import InputError
from controller.files.cells import clean, compact
from controller.files.numbers import decimal_marks, parse_number
from controller.files.table import Table
from controller.files.units import (
    Unit,
    as_unit,
    is_amount,
    is_money,
    money_scale,
    parse_header,
    units_in_title,
)

_UNIT_WORDS = "units?(ofmeasure(ment)?)?|uom|einheit|enhet|eenheid|unite|unidad|currency|valuta"
_OF_MONEY = f"{_UNIT_WORDS}|wh\\b|cents|pence|\\bin (ct|p|[oøö]re)\\b"
"""Elsewhere in a title, CT may be Connecticut."""
_SMALL_UNITS = {"energy": "Wh", "power": "W"}
_MOST_USUAL = 2000
_SHARES = Unit("shares of 1", "percent", 100)


def numbers(table: Table, name: str, *, guess_unit: bool = False) -> list[float | None]:
    return Amounts(table, name, guess_unit=guess_unit).values


class Amounts:
    """A field's numbers, and the unit of each.

    The first of these to name a unit counts: the cell, `--unit`, the header, a column of units,
    a title. With `guess_unit`, the size of the numbers decides where none does.
    """

    def __init__(self, table: Table, name: str, *, guess_unit: bool = False) -> None:
        self.values: list[float | None] = [None] * len(table)
        """None where a cell is empty or unreadable, or its unit is not one of this field."""
        self.units: list[Unit | None] = [None] * len(table)
        if name not in table:
            return
        self._table, self._field = table, table.field(name)
        self._header = table.report.columns[name]
        self._titles = [
            text for cells in table.titles if not is_amount(text := ": ".join(filter(None, cells)))
        ]
        self._money_titles = [text for text in self._titles if re.search(_OF_MONEY, text.lower())]
        cells, besides = table.texts(name), self._unit_cells()
        self._told = self._flagged_unit()
        self._stated = {beside: self._stated_unit(beside) for beside in dict.fromkeys(besides)}
        if all(unit and not self._field.takes(unit) for unit in self._stated.values()):
            self._warn(f"{self._header!r} is not in a unit of {name}; if it is, {self._advice()}")
        self._mark = self._decimal_mark(list(dict.fromkeys(cells)))
        self._guessed = self._guess(cells) if guess_unit and not self._told else None
        read = {pair: self._read(*pair) for pair in dict.fromkeys(zip(cells, besides, strict=True))}
        for row, pair in enumerate(zip(cells, besides, strict=True)):
            self.values[row], self.units[row] = read[pair]
        if converted := sorted({unit.name for unit in set(self.units) if unit and unit.scale != 1}):
            table.report.notes.append(f"{self._header!r} is converted ({', '.join(converted)})")

    def _read(self, cell: str, beside: str) -> tuple[float | None, Unit | None]:
        if not (found := parse_number(cell, self._mark)):
            return None, None
        value, own = found
        unit = own or self._guessed or self._stated[beside]
        if unit and not self._field.takes(unit):
            return None, unit
        if self._field.content == "price":
            unit = self._price_unit(unit, cell, beside)
        if unit and unit.scale != 1:
            # Dividing gives the same float as the number written in the larger unit.
            value = (
                value / round(1 / unit.scale) if unit.scale < 1 else round(value * unit.scale, 9)
            )
        return (None if self._field.content == "percent" and not 0 <= value <= 100 else value), unit

    def _price_unit(self, unit: Unit | None, cell: str, beside: str) -> Unit | None:
        """The money and the energy of a price may be named in different places."""
        if unit and unit.quantity == "energy":
            unit = Unit(f"per {unit.name}", "price", 1 / unit.scale)
        places = [self._told] if self._told else [self._header, beside, *self._money_titles]
        scales = map(money_scale, [re.sub(r"[-+\d.,\s]", "", cell), *places])
        if (scale := next(filter(None, scales), 1)) == 1:
            return unit
        unit = unit or Unit("per kWh", "price", 1)
        return Unit(f"cents {unit.name}", "price", scale * unit.scale)

    def _flagged_unit(self) -> str:
        spelling = self._table.spelling
        text = spelling.units.get(self._field.name, "")
        if text and not ((unit := as_unit(text)) and self._field.takes(unit)):
            raise InputError(f"--unit: {text!r} is not a unit of {self._field.name}")
        return "" if spelling.shared and parse_header(self._header)[1] else text

    def _stated_unit(self, beside: str) -> Unit | None:
        if self._told:
            return as_unit(self._told)
        in_header, in_row = parse_header(self._header)[1], parse_header(beside)[1]
        if in_header and in_row and self._field.takes(in_row) and not _agree(in_header, in_row):
            self._warn(
                f"{self._header!r} is read by its header, though its rows say {beside!r}; "
                "if they are right, take the unit out of the header"
            )
        elif beside and not (in_header or in_row or is_money(beside)):
            self._warn(f"the unit {beside[:40]!r} is unknown, and is not used; {self._advice()}")
        return in_header or in_row or self._title_unit()

    def _unit_cells(self) -> Sequence[str]:
        """What each row says of this field's unit, in columns that hold nothing else."""
        columns = [self._table.cells(index) for index in self._unit_columns()]
        if not columns:
            return [""] * len(self._table)
        # There may be two, such as a currency and a unit. An empty cell repeats the one above.
        cells = (sys.intern(" ".join(filter(None, row))) for row in zip(*columns, strict=True))
        return list(accumulate(cells, lambda above, cell: cell or above, initial=""))[1:]

    def _unit_columns(self) -> list[int]:
        return list(filter(self._holds_unit, self._table.unused())) if self._field.has_unit else []

    def _holds_unit(self, index: int) -> bool:
        table, field = self._table, self._field
        cells = set(table.sample(index))
        if not cells or any(map(parse_number, cells)):
            return False
        subject, is_named = re.subn(_UNIT_WORDS, "", compact(table.headers[index]))
        if is_named and subject:  # Such as "price unit", which belongs to "price" alone.
            others = table.headers[:index] + table.headers[index + 1 :]
            if owners := [header for header in others if subject in compact(header)]:
                return self._header in owners
        is_likely = is_named or index == table.index(field.name) + 1
        units = [(is_likely and as_unit(cell)) or _unit_within(cell) for cell in cells]
        if any(
            unit and (field.takes(unit) or (is_named and unit.quantity == "other"))
            for unit in units
        ):
            return True
        # A series has one column of values, so its "unit" can mean no other.
        return bool(is_named) and field.is_level

    def _title_unit(self) -> Unit | None:
        def stated(texts: Sequence[str]) -> set[Unit]:
            return {
                unit for text in texts for unit in units_in_title(text) if self._field.takes(unit)
            }

        index, name = self._table.index(self._field.name), parse_header(self._header)[0]
        found = stated(self._titles)
        if self._field.content == "price":
            found = {unit for unit in found if unit.quantity == "price"} or found
        if len(found) > 1:
            above = [
                row[index] for row in self._table.titles if len(row) == len(self._table.headers)
            ]
            named = [text for text in self._titles if name and name in compact(text)]
            found = stated(named) or stated(above) or found
        if len(found) > 1:
            choices = " and ".join(sorted(unit.name for unit in found))
            self._warn(f"the title names {choices}, so neither is used; {self._advice()}")
        return found.pop() if len(found) == 1 else None

    def _guess(self, cells: list[str]) -> Unit | None:
        parsed = [found for cell in cells if (found := parse_number(cell, self._mark))]
        if not parsed or any(own for _, own in parsed):
            return None
        sizes = [value for value, _ in parsed]
        # A spreadsheet keeps 35% as 0.35, whatever its header says.
        if self._field.content == "percent" and 0 < max(sizes) <= 1:
            self._warn(
                f"{self._header!r} never exceeds 1, so 1 is read as 100%; "
                f"if it is 1%, {self._advice('%', 'write % in its cells')}"
            )
            return _SHARES
        small = _SMALL_UNITS.get(self._field.content)
        if small and not any(self._stated.values()) and median(sizes) > _MOST_USUAL:
            self._warn(
                f"{self._header!r} names no unit and its values are large, so they are read as "
                f"{small}; if not, {self._advice(f'k{small}')}"
            )
            return as_unit(small)
        return None

    def _decimal_mark(self, cells: list[str]) -> str:
        table = self._table
        if table.spelling.decimal:
            return "." if table.spelling.decimal == "point" else ","
        proven, doubtful = decimal_marks(cells)
        if not doubtful:
            return "."
        if not proven:
            # Ids such as 1.2 and times such as 10.30 are no proof against a decimal comma.
            proven, _ = decimal_marks(map(clean, table.first_cells()))
            proven = {","} if "," in proven and table.separator != "," else proven
        if len(proven) == 1:
            return proven.pop()
        mark, other = ".," if "." in doubtful else ",."
        doubt = f"{doubtful} in {self._header!r} could have a decimal or thousands mark"

        def advice(choice: str) -> str:
            return table.spelling.advice(f"--decimal {choice}", "write it with one decimal")

        own = (parse_number(doubtful) or (0, None))[1]
        units = [own] if own else self._stated.values()
        if not proven and all(unit and unit.name in ("Wh", "W") for unit in units):
            # No meter shows thousandths of these.
            choice = "point" if mark == "." else "comma"
            self._warn(f"{doubt}, and is read as thousands; if not, {advice(choice)}")
            return other
        if mark == "," and table.separator != ";":
            raise InputError(f"{table.report.path}: {doubt}; {advice('comma or --decimal point')}")
        if mark == "." and (proven or table.separator == ";"):
            self._warn(f"{doubt}, and is read as a decimal; if not, {advice('comma')}")
        return mark

    def _advice(self, unit: str = "UNIT", edit: str = "name the unit in its header") -> str:
        return self._table.spelling.advice(f"--unit {self._field.name}={unit}", edit)

    def _warn(self, text: str) -> None:
        warnings = self._table.report.warnings
        if text not in warnings and len(warnings) < 100:
            warnings.append(text)


def _unit_within(cell: str) -> Unit | None:
    """The unit in a cell such as "Active import (kW)". A lone letter proves nothing."""
    return None if len(cell) < 2 or is_amount(cell) else next(units_in_title(cell), None)


def _agree(first: Unit, second: Unit) -> bool:
    return first.name.removeprefix("per ") == second.name.removeprefix("per ")
