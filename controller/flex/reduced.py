"""A battery with only the states that can move and the rows that can bind."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from controller.flex.batteries import Array, Batteries
from controller.flex.oracles import cheapest

PINNED = 1e-7
"""Bounds closer than this leave no choice."""


@dataclass(frozen=True)
class Reduced:
    """The profiles `centre_kw + basis @ z` with `rows @ z <= room` and `pinned @ z == 0`.

    The centre is inside the set, so that all of `room` is positive.
    """

    centre_kw: Array
    basis: Array
    rows: Array
    room: Array
    pinned: Array

    @classmethod
    def of(cls, battery: Batteries, *, by_period: bool = False) -> Self:
        """One tight battery, with cumulative energy as z, in which its rows are sparse (Remark 1).

        With `by_period`, a battery whose energy counts only in total gets each period's energy as
        z instead. That is sparser still, and makes the paper's program several times faster.
        """
        hours = battery.period_h
        free_power = (battery.max_kw - battery.min_kw)[0] * hours > PINNED
        free_energy = (battery.max_kwh - battery.min_kwh)[0] > PINNED
        low, high = (binding[0] & free_power for binding in battery.binding_energy())
        if by_period and free_power.any() and not (low | high).any():
            states = np.tri(len(hours))[:, free_power]
            pinned = states[-1:][~free_energy[-1:]]
        else:
            # A state that follows a period of fixed power moves with the one before it.
            run = np.cumsum(free_power)
            states = (run[:, None] == run[free_power & free_energy]).astype(float)
            pinned = states[:0]
        low[-1] = high[-1] = free_energy[-1]
        basis = np.diff(states, axis=0, prepend=0) / hours[:, None]

        # Every bound that is not an equality is left by one of these vertices, so by their mean.
        matrix = constraints(hours)
        centre_kw = cheapest(battery[np.zeros(len(matrix), np.intp)], matrix / hours).mean(axis=0)
        rows, room = (matrix @ basis).round(12), battery.room(centre_kw[None])[0]
        keep = np.concatenate([high, low, free_power, free_power]) & rows.any(axis=1)
        size = abs(rows[keep]).max(axis=1, initial=0)
        return cls(centre_kw, basis, rows[keep] / size[:, None], room[keep] / size, pinned)

    def spread(self) -> Array:
        """The projection [T, T] onto the set's directions, times its narrowest room."""
        free = self.basis @ (
            np.eye(self.basis.shape[1]) - np.linalg.pinv(self.pinned) @ self.pinned
        )
        spread: Array = free @ np.linalg.pinv(free, 1e-9)
        return spread * min(self.room, default=0.0)


def constraints(period_h: Array) -> Array:
    """H in eq. 2."""
    energy, power = np.tri(len(period_h)) * period_h, np.eye(len(period_h))
    return np.vstack([energy, -energy, power, -power])
