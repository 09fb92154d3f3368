"""Local days and billing periods, as Unix seconds."""

from datetime import date, datetime, time, tzinfo

from dateutil.relativedelta import relativedelta

DAY_S = 86_400.0


def local_day(time_s: float, zone: tzinfo) -> date:
    return datetime.fromtimestamp(time_s, zone).date()


def midnight_s(day: date, zone: tzinfo) -> float:
    return datetime.combine(day, time(), zone).timestamp()


def is_weekend(day: date) -> bool:
    return day.weekday() >= 5


def billing_period_s(time_s: float, zone: tzinfo, start_day: int) -> tuple[float, float]:
    """The start and end of the billing period that holds `time_s`."""
    today = local_day(time_s, zone)
    first = today + relativedelta(months=-(today.day < start_day), day=start_day)
    return midnight_s(first, zone), midnight_s(first + relativedelta(months=1), zone)
