"""The aggregation engine: arrays in, arrays out."""

from controller.flex.batteries import Array, Batteries
from controller.flex.fast import fit_around
from controller.flex.lp import SolveError
from controller.flex.model import Model
from controller.flex.oracles import cheapest, nearest
from controller.flex.paper import fit_paper

__all__ = [
    "Array",
    "Batteries",
    "Model",
    "SolveError",
    "cheapest",
    "fit_around",
    "fit_paper",
    "nearest",
]
