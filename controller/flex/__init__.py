"""The aggregation engine: arrays in, arrays out."""

from controller.flex.batteries import Array, Batteries
from controller.flex.lp import SolveError
from controller.flex.model import Model

__all__ = ["Array", "Batteries", "Model", "SolveError"]
