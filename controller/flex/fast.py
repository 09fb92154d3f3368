"""The fast fit: Theorem 4 with every Gamma a multiple of the identity."""

from typing import Literal

from controller.flex.batteries import Array, Batteries
from controller.flex.model import Model
from controller.flex.packing import pack

AUTO_BATTERIES = 32


def fit_around(fleet: Batteries, schedule_kw: Array, batteries: int | Literal["auto"]) -> Model:
    """A model of a tight fleet in which some profile maps to exactly `schedule_kw` [N, T]."""
    count = AUTO_BATTERIES if batteries == "auto" else batteries
    if len(fleet) <= count:
        return Model.exact(fleet).checked(fleet)
    base_sets, weights = pack(fleet, schedule_kw, count)
    return Model.of_weights(base_sets, weights, schedule_kw).checked(fleet)
