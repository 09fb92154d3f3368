"""What an ISO 15118 vehicle is told of the rest of its stay.

A charger goes on with such a schedule when the bridge is gone. So after the setpoint it may allow
no more than the fallback, and it should allow less only if that still charges the vehicle.
"""

from collections.abc import Sequence
from itertools import groupby

from controller.ocpp.profiles import Limit, Rating
from controller.site.messages import PowerWindow


def rest_of_stay(
    plan: Sequence[PowerWindow], from_s: float, rating: Rating, max_periods: int
) -> list[tuple[float, Limit]]:
    """The plan, if it stays within the fallback and the periods, and else the fallback."""
    fallback, steps = rating.fallback, {int(from_s): 0.0}
    for window in sorted(plan, key=lambda each: each.start):
        start_s, end_s = (int(max(each.timestamp(), from_s)) for each in (window.start, window.end))
        steps[start_s] = window.max_kw * 1000
        steps[end_s] = 0.0
    del steps[max(steps)]

    def limit(step: tuple[int, float]) -> Limit:
        power_w = step[1] and max(step[1], rating.min_w + 1)
        return rating.at_most(min(power_w, fallback.power_w + 0.999))

    periods = [(float(next(run)[0]), each) for each, run in groupby(sorted(steps.items()), limit)]
    if 0 < len(periods) <= max_periods and max(steps.values()) <= fallback.power_w:
        return periods
    return [(from_s, fallback)]
