"""Local days and billing periods, as Unix seconds."""

from datetime import date, datetime, time, tzinfo
from typing import NamedTuple, Self

import numpy as np
from dateutil.relativedelta import relativedelta
from numpy.typing import NDArray

from controller.flex import Array

DAY_S = 86_400.0


class LocalTimes(NamedTuple):
    """What the site's calendar and clock read at some instants."""

    day: NDArray[np.int64]
    """Days since 1970."""
    month: NDArray[np.int64]
    weekday: NDArray[np.int64]
    """Monday is 0."""
    minute: NDArray[np.int64]

    @classmethod
    def at(cls, times_s: Array, zone: tzinfo) -> Self:
        def offsets_s(times_s: Array) -> Array:
            offsets = (datetime.fromtimestamp(each, zone).utcoffset() for each in times_s.tolist())
            return np.array([offset.total_seconds() if offset else 0.0 for offset in offsets])

        # The zone is asked about each instant only on the days on which its offset changes.
        days_s, of_day = np.unique(times_s // DAY_S * DAY_S, return_inverse=True)
        offset_s = offsets_s(days_s)[of_day]
        changing = offset_s != offsets_s(days_s + DAY_S)[of_day]
        offset_s[changing] = offsets_s(times_s[changing])
        day, minute = np.divmod(((times_s + offset_s) // 60).astype(np.int64), 1440)
        month = day.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64) % 12 + 1
        return cls(day, month, (day + 3) % 7, minute)


def local_day(time_s: float, zone: tzinfo) -> date:
    return datetime.fromtimestamp(time_s, zone).date()


def midnight_s(day: date, zone: tzinfo) -> float:
    return datetime.combine(day, time(), zone).timestamp()


def is_weekend(day: date) -> bool:
    return day.weekday() >= 5


def billing_period_s(
    time_s: float, zone: tzinfo, start_day: int, months: int = 1
) -> tuple[float, float]:
    """The start and end of the billing period that holds `time_s`. Longer ones start in January."""
    today = local_day(time_s, zone)
    first = today + relativedelta(months=-(today.day < start_day), day=start_day)
    first -= relativedelta(months=(first.month - 1) % months)
    return midnight_s(first, zone), midnight_s(first + relativedelta(months=months), zone)
