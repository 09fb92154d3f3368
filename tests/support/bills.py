"""A bill worked out the long way, sharing no code with the product."""

from collections import defaultdict
from datetime import datetime

_DAYS = {None: range(7), "Mon-Fri": range(5), "Sat, Sun": (5, 6)}


def counted(charge, starts_s, zone, start_day=1):
    """For one table of `[[billing.demand_charges]]`: the intervals by billing period and day."""
    periods = defaultdict(lambda: defaultdict(list))
    first, last = charge.get("hours", "00:00-24:00").split("-")
    for number, start_s in enumerate(starts_s):
        time = datetime.fromtimestamp(start_s, zone)
        clock = f"{time:%H:%M}"
        in_hours = first <= clock < last if first < last else not last <= clock < first
        in_months = time.month in charge.get("months", [time.month])
        if in_hours and in_months and time.weekday() in _DAYS[charge.get("days")]:
            month = time.year * 12 + time.month - 1 - (time.day < start_day)
            periods[month // 12 if charge.get("period") == "year" else month][time.date()] += [
                number
            ]
    return [list(days.values()) for days in periods.values()]


def demand_cost(charges, starts_s, power_kw, zone, start_day=1):
    cost = 0
    for charge in charges:
        count = charge.get("highest_days", 1)
        for days in counted(charge, starts_s, zone, start_day):
            peaks_kw = sorted(max(0, *(power_kw[n] for n in day)) for day in days)
            cost += charge["per_kw"] * sum(peaks_kw[-count:]) / count
    return cost


def random_charges(random):
    choices = {
        "months": [[3], [4], [1, 2, 3, 10, 11, 12]],
        "days": ["Mon-Fri", "Sat, Sun"],
        "hours": ["08:00-18:00", "22:00-06:00", "02:00-03:00"],
        "period": ["year"],
        "highest_days": [2, 3],
    }
    return [
        {"per_kw": random.uniform(1, 20)}
        | {key: random.choice(each) for key, each in choices.items() if random.random() < 0.4}
        for _ in range(3)
    ]
