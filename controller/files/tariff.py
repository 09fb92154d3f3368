"""Time-of-use tariffs, in the JSON layout of acnportal or of OpenEI's URDB."""

import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from itertools import pairwise, product
from pathlib import Path
from typing import Annotated, Self

from pydantic import BaseModel, BeforeValidator, Field, ValidationError, model_validator

from controller.errors import InputError
from controller.files import urdb
from controller.files.cells import compact
from controller.files.mistakes import complaint, key_name
from controller.files.report import Report
from controller.files.text import decode, parse_json, read_bytes
from controller.site.tariff import Season, Tariff

_MASKS = {"weekdays": range(5), "weekends": range(5, 7), "all": range(7)}
_LEAP_YEAR = 2024


def _month_and_day(value: object) -> tuple[int, int]:
    try:
        month, day = map(int, re.split("[-/]", str(value)))
        date(_LEAP_YEAR, month, day)
    except (ValueError, OverflowError):
        raise ValueError('must be a month and a day, such as "06-30"') from None
    return month, day


def _weekdays(value: object) -> frozenset[int]:
    if (days := _MASKS.get(compact(str(value)))) is None:
        raise ValueError("must be WEEKDAYS, WEEKENDS or ALL")
    return frozenset(days)


class _Entry(BaseModel, allow_inf_nan=False):
    effective_start: Annotated[tuple[int, int], BeforeValidator(_month_and_day)]
    effective_end: Annotated[tuple[int, int], BeforeValidator(_month_and_day)]
    dow_mask: Annotated[frozenset[int], BeforeValidator(_weekdays)]
    times: tuple[float, ...]
    tariffs: tuple[float, ...]
    demand_charge: float = Field(0.0, ge=0)

    @model_validator(mode="after")
    def _covers_the_day(self) -> Self:
        if len(self.times) != len(self.tariffs):
            raise ValueError("times and tariffs must be equally long")
        if self.times[:1] != (0,) or any(a >= b for a, b in pairwise((*self.times, 24))):
            raise ValueError("times must be hours that start at 0, rise, and stay below 24")
        if any(hour * 4 % 1 for hour in self.times):
            raise ValueError("times must be on quarter-hours, such as 8.5 for 08:30")
        return self

    def season(self) -> Season:
        # A season that ends with February also has its leap day.
        last_day = (2, 29) if self.effective_end == (2, 28) else self.effective_end
        prices = (self.times, self.tariffs, self.demand_charge)
        return Season(self.effective_start, last_day, self.dow_mask, *prices)


class _Layout(BaseModel):
    schedule: tuple[_Entry, ...]


@dataclass(kw_only=True)
class TariffFile(Report):
    tariff: Tariff


def read_tariff(path: Path | str) -> Tariff:
    return read_tariff_file(path).tariff


def read_tariff_file(path: Path | str) -> TariffFile:
    """Read a tariff whose seasons cover every day of the year."""
    path = Path(path)
    text, _ = decode(path, read_bytes(path))
    content = parse_json(path, text) if re.match(r"\s*([\[{/#]|$)", text) else None
    rates = urdb.rates_in(content)
    if len(rates) > 1:
        names = ", ".join(repr(each.get("name", each.get("ratename", ""))) for each in rates[:5])
        raise InputError(f"{path}: holds {len(rates):,} rates, such as {names}; keep only yours")
    try:
        if rates:
            tariff, warnings = urdb.as_tariff(rates[0])
            return TariffFile(path=path, tariff=tariff, warnings=warnings)
        if isinstance(content, dict) and "schedule" in content:
            return TariffFile(path=path, tariff=_from_schedule(path, content))
    except ValidationError as error:
        problems = ((str(path), key_name(each["loc"]), complaint(each)) for each in error.errors())
        raise InputError("\n".join(": ".join(filter(None, each)) for each in problems)) from None
    raise InputError(f"{path}: a tariff is a JSON object with a schedule, or a rate from URDB")


def _from_schedule(path: Path, content: object) -> Tariff:
    seasons = tuple(entry.season() for entry in _Layout.model_validate(content).schedule)
    # Over seven leap years, each date falls on each day of the week.
    for year, day in product(range(_LEAP_YEAR, _LEAP_YEAR + 28, 4), range(366)):
        moment = datetime(year, 1, 1, tzinfo=UTC) + timedelta(days=day)
        if not any(season.covers(moment) for season in seasons):
            raise InputError(f"{path}: schedule: no entry covers {moment:%m-%d on a %A}")
    return Tariff(seasons)
