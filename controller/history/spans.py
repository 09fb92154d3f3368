"""The spans that history is told in. Those of one kind follow each other with no gap."""

from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from typing import Literal, Self

from controller.site.calendar import billing_period_s, local_day, midnight_s
from controller.site.settings import Settings

Kind = Literal["night", "week", "period"]
_DAY = timedelta(1)


@dataclass(frozen=True)
class Span:
    """A night from noon to noon, a week from Monday, or a billing period."""

    kind: Kind
    first_day: date
    next_day: date
    """The first day of the next span of this kind."""
    start_s: float
    end_s: float

    @classmethod
    def of(cls, kind: Kind, day: date, settings: Settings) -> Self:
        """The night that starts on this day, or the week or billing period that holds it."""
        zone = settings.site.zone
        if kind == "night":
            days = [day, day + _DAY]
        elif kind == "week":
            days = [day + (ahead - day.weekday()) * _DAY for ahead in (0, 7)]
        else:
            period_s = billing_period_s(midnight_s(day, zone), zone, settings.billing.start_day)
            days = [local_day(time_s, zone) for time_s in period_s]
        clock = time(12 if kind == "night" else 0)
        start_s, end_s = (datetime.combine(each, clock, zone).timestamp() for each in days)
        return cls(kind, days[0], days[1], start_s, end_s)

    @classmethod
    def latest(cls, kind: Kind, now_s: float, settings: Settings) -> Self:
        """Last night, this week or this billing period."""
        today = local_day(now_s, settings.site.zone)
        return cls.of(kind, today - _DAY if kind == "night" else today, settings)

    @property
    def previous_day(self) -> date:
        """A day that gives the span before."""
        return self.first_day - _DAY
