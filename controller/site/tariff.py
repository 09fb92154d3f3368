"""The parts of a tariff: prices by the time of use, and demand charges."""

from bisect import bisect_right
from dataclasses import dataclass
from datetime import datetime, tzinfo

import numpy as np
from numpy.typing import NDArray

from controller.site.calendar import LocalTimes
from controller.site.series import Series

_STEP_S = 900


@dataclass(frozen=True, slots=True)
class Window:
    """Some hours of some days, by the site's clock."""

    months: frozenset[int] = frozenset(range(1, 13))
    weekdays: frozenset[int] = frozenset(range(7))
    """Monday is 0."""
    start_minute: int = 0
    end_minute: int = 1440
    """If it is before the start, the window is both ends of each of its days."""

    def covers(self, times: LocalTimes) -> NDArray[np.bool_]:
        after, before = times.minute >= self.start_minute, times.minute < self.end_minute
        months = np.array([month in self.months for month in range(13)])
        weekdays = np.array([weekday in self.weekdays for weekday in range(7)])
        inside = after & before if self.start_minute < self.end_minute else after | before
        return np.asarray(inside & months[times.month] & weekdays[times.weekday])


@dataclass(frozen=True, slots=True)
class DemandCharge:
    """A price on the highest mean import of the billing intervals that start in its windows."""

    name: str
    per_kw: float
    windows: tuple[Window, ...] = (Window(),)
    period_months: int = 1
    """It is paid once in this many billing periods: 12 for an annual peak."""
    highest_days: int = 1
    """It is paid on the mean of this many days' peaks."""

    def covers(self, times: LocalTimes) -> NDArray[np.bool_]:
        return np.asarray(np.logical_or.reduce([each.covers(times) for each in self.windows]))


@dataclass(frozen=True, slots=True)
class Season:
    """The prices of some days of the year. A season may run over the new year."""

    first_day: tuple[int, int]
    """Month and day."""
    last_day: tuple[int, int]
    weekdays: frozenset[int]
    """Monday is 0."""
    start_hours: tuple[float, ...]
    """The local hour at which each price starts, ascending from 0."""
    price_per_kwh: tuple[float, ...]
    demand_charge_per_kw: float = 0.0
    """The price of the billing period's peak, at whatever hour."""

    def covers(self, moment: datetime) -> bool:
        day = (moment.month, moment.day)
        after, before = day >= self.first_day, day <= self.last_day
        inside = after and before if self.first_day <= self.last_day else after or before
        return inside and moment.weekday() in self.weekdays


@dataclass(frozen=True, slots=True)
class Tariff:
    """Seasons that together cover every day of the year. The first that covers a day applies."""

    seasons: tuple[Season, ...]
    demand_charges: tuple[DemandCharge, ...] = ()
    """They add to the seasons' own."""
    currency: str = ""

    def season(self, moment: datetime) -> Season:
        return next(season for season in self.seasons if season.covers(moment))

    def demand_charge_per_kw(self, time_s: float, zone: tzinfo) -> float:
        return self.season(datetime.fromtimestamp(time_s, zone)).demand_charge_per_kw

    def prices(self, start_s: float, end_s: float, zone: tzinfo) -> Series:
        """The price per kWh of each quarter-hour that touches the span."""
        first_s = start_s // _STEP_S * _STEP_S
        values = []
        for time_s in np.arange(first_s, end_s, _STEP_S):
            moment = datetime.fromtimestamp(time_s, zone)
            season = self.season(moment)
            step = bisect_right(season.start_hours, moment.hour + moment.minute / 60) - 1
            values.append(season.price_per_kwh[step])
        return Series.regular(first_s, _STEP_S, values)
