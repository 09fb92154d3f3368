"""The periods of a plan: a short one, then the clock's, then long ones to the last departure."""

import math

import numpy as np

from controller.flex import Array
from controller.site.calendar import DAY_S
from controller.site.settings import ControlSettings

_SHORTEST_S = 30.0
_FURTHEST_S = 14 * DAY_S
_MOST_FAR_PERIODS = 48


def horizon_end_s(control: ControlSettings, now_s: float) -> float:
    """Where the periods of `control.period_minutes` end."""
    period_s = control.period_minutes * 60
    return (now_s // period_s + math.ceil(control.horizon_h * 3600 / period_s)) * period_s


def plan_edges_s(control: ControlSettings, now_s: float, replan_s: float) -> Array:
    """The periods of the clock's grid, with a first one that ends at the next replan."""
    period_s, window_s = control.period_minutes * 60, control.window_s
    edges_s = np.arange(now_s // period_s * period_s, horizon_end_s(control, now_s) + 1, period_s)
    edges_s = edges_s[edges_s >= now_s + _SHORTEST_S]
    next_s = min((now_s // window_s + 1) * window_s, replan_s)
    next_s = max(next_s, now_s + 2 * _SHORTEST_S)
    cut = [next_s] if not len(edges_s) or next_s <= edges_s[0] - _SHORTEST_S else []
    return np.concatenate([[now_s], cut, edges_s])


def reaching(edges_s: Array, until_s: float) -> Array:
    """These periods, and then periods of one or more whole hours as far as `until_s`."""
    until_s = min(until_s, edges_s[0] + _FURTHEST_S)
    if until_s <= edges_s[-1]:
        return edges_s
    step_s = 3600 * math.ceil((until_s - edges_s[-1]) / 3600 / _MOST_FAR_PERIODS)
    steps = np.arange(edges_s[-1] // step_s + 1, math.ceil(until_s / step_s) + 1)
    return np.append(edges_s, steps * step_s)
