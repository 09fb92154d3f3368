"""The whole method in one call: fit a model, solve over it, and map the answer to the vehicles."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from controller.flex.batteries import Array, Batteries
from controller.flex.fast import Count, fit_with_bound
from controller.flex.goals import Goal, Peak
from controller.flex.model import Model
from controller.flex.paper import PAPER_BATTERIES, fit_paper
from controller.flex.solver import solve

Fit = Literal["fast", "joint", "clusterwise"]


@dataclass(frozen=True)
class FleetPlan:
    model: Model
    battery_kw: Array
    vehicle_kw: Array
    gap_bound_percent: float
    """Proven: no schedule of the vehicles themselves is better by more than this."""
    seconds: dict[str, float]
    """For `fit`, `solve` and `disaggregate`."""

    @property
    def total_kw(self) -> Array:
        total_kw: Array = self.battery_kw.sum(axis=0)
        return total_kw


def plan(
    fleet: Batteries,
    goal: Goal | None = None,
    batteries: Count = "auto",
    fit: Fit = "fast",
    *,
    gap_percent: float | None = None,
    time_limit_s: float = np.inf,
    stopwatch: Callable[[], float] = lambda: 0.0,
) -> FleetPlan:
    """Plan a tight fleet for a goal, which is the least peak unless another is given.

    `gap_percent` is for the fast fit, and `time_limit_s` for the paper's. The engine has no clock,
    so whoever wants `seconds` lends it a stopwatch.
    """
    goal, marks_s = goal or Peak(), [stopwatch()]
    if fit == "fast":
        model, bound = fit_with_bound(fleet, batteries, goal, gap_percent)
    else:
        count = PAPER_BATTERIES if batteries == "auto" else batteries
        model = fit_paper(fleet, count, fit == "joint", time_limit_s)
        bound = solve(fleet, goal).bound
    marks_s.append(stopwatch())
    best = solve(model.batteries, goal)
    gap = goal.gap_percent(best.total_kw, fleet.period_h, best.bound if bound is None else bound)
    marks_s.append(stopwatch())
    vehicle_kw = model.disaggregate(best.profile_kw)
    spans_s = np.diff([*marks_s, stopwatch()]).tolist()
    seconds = dict(zip(("fit", "solve", "disaggregate"), spans_s, strict=True))
    return FleetPlan(model, best.profile_kw, vehicle_kw, gap, seconds)
