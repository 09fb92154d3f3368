"""What a reader is told about a file, and what it tells in return."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal, Self

from controller.errors import InputError

DateOrder = Literal["dmy", "mdy", "ymd"]


@dataclass(frozen=True)
class Spelling:
    """Settles what a file leaves open. Whatever is unset is worked out from the file."""

    date_order: DateOrder | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    sheets: Sequence[str] = ()
    """A workbook is read from the first of these that it has."""
    units: Mapping[str, str] = field(default_factory=dict)
    """By field, such as `{"energy_kwh": "Wh"}`."""
    shared: bool = False
    """The flags may be meant for another of the command's files."""
    has_flags: bool = True
    """False for a file that the settings name, which no flag reaches."""

    def advice(self, flag: str, edit: str, *, is_rare: bool = False) -> str:
        """How to settle a doubt: with the flag, or else by an edit of the file.

        A rare flag is one that commands with several files lack.
        """
        return f"set {flag}" if self.has_flags and not (is_rare and self.shared) else edit

    def for_side_file(self) -> Self:
        """For a load, prices or a signal, to which flags apply only as far as they fit."""
        return replace(self, shared=True)


AS_FOUND = Spelling()
NO_FLAGS = Spelling(has_flags=False)


class SkipError(Exception):
    """The row is left out, for a reason and perhaps because of one cell."""

    def __init__(self, reason: str, cell: str = "") -> None:
        self.reason, self.cell = reason, cell

    @classmethod
    def of(cls, label: str, cell: str) -> Self:
        """For a cell that the row needs, and that is empty or unreadable."""
        return cls(f"unreadable {label}" if cell else f"no {label}", cell)


@dataclass(kw_only=True)
class Report:
    """Each of the `rows` was either read or counted in `skipped`."""

    path: Path
    rows: int = 0
    columns: dict[str, str] = field(default_factory=dict)
    """The header that each field was read from."""
    skipped: Counter[str] = field(default_factory=Counter)
    """The number of rows left out, by reason."""
    first_skipped: dict[str, str] = field(default_factory=dict)
    """Where each reason first applied."""
    warnings: list[str] = field(default_factory=list)
    """What was read, but looks wrong or rests on a guess."""
    notes: list[str] = field(default_factory=list)
    """How the file was understood."""

    def skip(self, reason: str, place: str) -> None:
        self.skipped[reason] += 1
        self.first_skipped.setdefault(reason, place)

    def warn(self, what: str, places: Sequence[str]) -> None:
        """Warn once about all the rows at `places`, if there are any."""
        if places:
            self.warnings.append(_counted(what, len(places), places[0]))

    def skips(self) -> list[str]:
        return [_counted(why, n, self.first_skipped[why]) for why, n in self.skipped.items()]

    def messages(self) -> list[str]:
        """What was skipped and what looks wrong, each with the file's name."""
        found = (("skipped", self.skips()), ("warning", self.warnings))
        return [f"{self.path}: {label}: {line}" for label, lines in found for line in lines]

    def nothing_usable(self) -> InputError:
        causes = "; ".join([*self.skips(), *self.warnings])
        return InputError(f"{self.path}: no row is usable: {causes}")


def _counted(what: str, count: int, first: str) -> str:
    return f"{what} ({first})" if count == 1 else f"{what} ({count:,} rows, first at {first})"
