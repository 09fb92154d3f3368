"""What the site pays for."""

import re
from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from controller.site.sections.base import Section
from controller.site.tariff import DemandCharge, Window

_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_DAY_NUMBERS = {name[:length]: day for day, name in enumerate(_DAYS) for length in range(3, 10)}
_DASH = r"\s*[-\N{EN DASH}]\s*"


def _weekdays(text: str) -> frozenset[int]:
    days: set[int] = set()
    for part in text.lower().split(","):
        ends = [_DAY_NUMBERS.get(name, -1) for name in re.split(_DASH, part.strip(), maxsplit=1)]
        if min(ends) < 0:
            raise ValueError('must be days of the week, such as "Mon-Fri" or "Sat, Sun"')
        days.update((ends[0] + step) % 7 for step in range((ends[-1] - ends[0]) % 7 + 1))
    return frozenset(days)


def _spans(text: str) -> list[tuple[int, int]]:
    """The minutes at which each span of hours starts and ends."""
    clock, spans = r"([01]?\d|2[0-3]|24(?=:00)):([0-5]\d)", []
    for part in text.split(","):
        if not (match := re.fullmatch(clock + _DASH + clock, part.strip())):
            raise ValueError('must be like "08:00-18:00" or "06:00-09:00, 17:00-20:00"')
        start, end = (int(match[group]) * 60 + int(match[group + 1]) for group in (1, 3))
        if start == end:
            raise ValueError("must not start and end at the same time; for all day, leave it out")
        spans.append((start % 1440, end))
    return spans


_Days = Annotated[str, AfterValidator(lambda text: _weekdays(text) and text)]
_Hours = Annotated[str, AfterValidator(lambda text: _spans(text) and text)]


class DemandChargeSettings(Section):
    per_kw: float = Field(ge=0)
    """The price of each kW of the peak, paid once in each `period`."""
    months: tuple[Annotated[int, Field(ge=1, le=12)], ...] | None = Field(None, min_length=1)
    """The months that count, with 1 for January. Unset: all."""
    days: _Days | None = None
    """The days that count, such as `"Mon-Fri"` or `"Sat, Sun"`. Unset: all."""
    hours: _Hours | None = None
    """The hours that count, such as `"08:00-18:00"` or `"06:00-09:00, 17:00-20:00"`. Unset: all."""
    period: Literal["month", "year"] = "month"
    """The peak is that of each billing period, or of each year from January."""
    highest_days: int = Field(1, ge=1, le=28)
    """The peak is the mean of the peaks of this many days, the highest ones."""
    name: str | None = Field(None, min_length=1, max_length=80)
    """What reports call it. Unset: its days and hours."""

    def charge(self) -> DemandCharge:
        always = Window()
        months = frozenset(self.months or always.months)
        weekdays = _weekdays(self.days) if self.days else always.weekdays
        spans = _spans(self.hours or "00:00-24:00")
        words = [" ".join(filter(None, [self.days, self.hours])) or "All hours"]
        words += ["annual"] * (self.period == "year")
        words += [f"mean of {self.highest_days} days"] * (self.highest_days > 1)
        return DemandCharge(
            self.name or ", ".join(words),
            self.per_kw,
            tuple(Window(months, weekdays, *span) for span in spans),
            12 if self.period == "year" else 1,
            self.highest_days,
        )


class BillingSettings(Section):
    interval_minutes: Literal[5, 10, 15, 30, 60] = 15
    """The billed peak is the highest mean over clock intervals of this length."""
    start_day: int = Field(1, ge=1, le=28)
    """The day of the month on which a billing period starts."""
    currency: str | None = Field(None, min_length=1, max_length=8)
    """What reports call the money, such as `"EUR"`. Unset: the tariff's, if it names one."""
    demand_charge_per_kw: float | None = Field(None, ge=0)
    """The price of the billing period's peak, at whatever hour. Unset: the tariff's."""
    tariff: Path | None = None
    """A time-of-use tariff file. Prices sent over MQTT take precedence."""
    export_price_per_kwh: float | None = None
    """What exported energy earns. Unset: the import price."""
    demand_charges: tuple[DemandChargeSettings, ...] = ()
    """More demand charges. They may overlap, and add to the one above and to the tariff's."""
