"""The aggregation engine: arrays in, arrays out. docs/engine.md describes this API."""

from controller.flex.batteries import Array, Batteries
from controller.flex.fast import fit, fit_around
from controller.flex.goals import Cost, Follow, Goal, Peak, gap_bound_percent
from controller.flex.lp import SolveError
from controller.flex.model import Model
from controller.flex.paper import fit_paper
from controller.flex.pipeline import FleetPlan, plan
from controller.flex.solver import Schedule, solve
from controller.flex.widths import retained

__all__ = [
    "Array",
    "Batteries",
    "Cost",
    "FleetPlan",
    "Follow",
    "Goal",
    "Model",
    "Peak",
    "Schedule",
    "SolveError",
    "fit",
    "fit_around",
    "fit_paper",
    "gap_bound_percent",
    "plan",
    "retained",
    "solve",
]
