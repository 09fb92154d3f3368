"""The fast fit: Theorem 4 with every Gamma a multiple of the identity."""

import contextlib
from typing import Literal

from controller.flex.anchoring import fit_anchored
from controller.flex.batteries import Array, Batteries
from controller.flex.compression import compress
from controller.flex.goals import Goal, Peak
from controller.flex.lp import SolveError
from controller.flex.model import Model
from controller.flex.packing import pack
from controller.flex.solver import Schedule, solve
from controller.flex.weighing import Anchor

Count = Literal["auto"] | int

MOST_EXACT = 2_500
"""`auto` keeps the exact aggregate if it has at most this many batteries."""
AUTO_BATTERIES = 256
AUTO_BATTERIES_AROUND = 32
MOST_WEIGHED = 32
"""With more batteries than this, or more shapes than MOST_EXACT, the linear program is too slow."""
SMALL_FLEET = 100
"""The default gap is 0.1%. For the peak of a larger fleet it is 1%, since that buys far more."""


def fit(
    fleet: Batteries,
    batteries: Count = "auto",
    goal: Goal | None = None,
    gap_percent: float | None = None,
) -> Model:
    """A checked model of a tight fleet that comes within `gap_percent` of its best for the goal.

    The goal is the least peak unless another is given.
    """
    return fit_with_bound(fleet, batteries, goal or Peak(), gap_percent)[0]


def fit_with_bound(
    fleet: Batteries, batteries: Count, goal: Goal, gap_percent: float | None
) -> tuple[Model, float | None]:
    """As `fit`, and a lower bound on the fleet's cost unless the model is exact."""
    exact = compress(fleet)
    shapes = exact.batteries
    if len(shapes) <= (MOST_EXACT if batteries == "auto" else batteries):
        return exact.checked(fleet), None
    count = AUTO_BATTERIES if batteries == "auto" else batteries
    if gap_percent is None:
        gap_percent = 1.0 if isinstance(goal, Peak) and len(fleet) > SMALL_FLEET else 0.1
    best = solve(shapes, goal, min(max(gap_percent / 10, 1e-4), 0.01))
    if count <= MOST_WEIGHED and len(shapes) <= MOST_EXACT:
        # Packing needs no solver, so it stands in if HiGHS fails or is not accurate enough.
        with contextlib.suppress(SolveError):
            model = fit_anchored(shapes, count, _anchor(goal, best, shapes, gap_percent))
            return exact.through(model).checked(fleet), best.bound
    return exact.through(pack(shapes, best.profile_kw, count)).checked(fleet), best.bound


def fit_around(fleet: Batteries, schedule_kw: Array, batteries: Count) -> Model:
    """A checked model of a tight fleet in which some profile maps to `schedule_kw` [N, T]."""
    count = AUTO_BATTERIES_AROUND if batteries == "auto" else batteries
    model = Model.exact(fleet) if len(fleet) <= count else pack(fleet, schedule_kw, count)
    return model.checked(fleet)


def _anchor(goal: Goal, best: Schedule, shapes: Batteries, gap_percent: float) -> Anchor:
    total_kw, hours = best.total_kw, shapes.period_h
    # A little of the gap is left for the dispatch over the model, which is not exact either.
    spare_percent = 0.98 * gap_percent - goal.gap_percent(total_kw, hours, best.bound)
    slack = max(spare_percent / 100, 1e-7) * goal.scale(best.bound, hours)
    return Anchor(goal, best.profile_kw, slack)
