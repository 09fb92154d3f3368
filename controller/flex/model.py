"""The multi-battery model (eq. 4) and its affine map back to vehicles (eq. 26)."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from controller.flex.batteries import Array, Batteries, chunks
from controller.flex.lp import SolveError
from controller.flex.oracles import cheapest

TOLERANCE = 1e-6
"""The most, in kW or kWh, by which a checked model can break a vehicle's bound."""


@dataclass(frozen=True)
class Model:
    """K batteries whose plain sum lies inside a fleet's aggregate flexibility.

    Scale (sigma) and translation (mu) are folded into `batteries`, which are tight. Vehicle i
    follows `shift_kw[i]` (gamma) plus its share (Gamma) of each battery's profile. `share` is
    [N, K] when every Gamma is a multiple of the identity, and [N, K, T, T] otherwise. Shifts sum
    to zero and shares to one, so the vehicles' total is the batteries' total.
    """

    batteries: Batteries
    shift_kw: Array
    share: Array | sparse.csr_array

    @classmethod
    def exact(cls, fleet: Batteries) -> Self:
        """Every vehicle of a tight fleet as a battery of its own."""
        return cls(fleet, np.zeros_like(fleet.max_kw), sparse.eye_array(len(fleet), format="csr"))

    @classmethod
    def of_weights(cls, base_sets: Batteries, weights: Array, shift_kw: Array) -> Self:
        """The model in which vehicle i follows `shift_kw[i]` plus `weights[i, k]` of base set k.

        Base sets that nobody uses are left out. If that is all of them, one battery remains that
        holds a single profile.
        """
        scale = weights.sum(axis=0)
        used = scale > 0
        if not used.any():
            point = Batteries.from_sides(
                np.zeros((min(len(weights), 1), 4 * shift_kw.shape[1])), base_sets.period_h
            )
            batteries, share = point, np.ones((len(weights), len(point))) / max(len(weights), 1)
        else:
            batteries, share = base_sets[used].scaled(scale[used]), weights[:, used] / scale[used]
        # Any split of the translation would do. This one keeps each battery near its vehicles.
        affinity = share * batteries.sides().sum(axis=1).clip(0) + 1e-12
        moved_kw = (affinity / affinity.sum(axis=1, keepdims=True)).T @ shift_kw
        return cls(batteries.moved(moved_kw), shift_kw - share @ moved_kw, share)

    def through(self, inner: Self) -> Self:
        """The model `inner` of this one's batteries, as a model of this one's vehicles."""
        shift_kw = self.disaggregate(inner.shift_kw)
        return type(self)(inner.batteries, shift_kw, self.share @ inner.share)

    def reach(self, rows: slice = slice(None)) -> Batteries:
        """The extremes of power and energy that the map can ask of each vehicle."""
        batteries, share, shift_kw = self.batteries, self.share[rows], self.shift_kw[rows]
        hours = batteries.period_h
        if share.ndim == 2:
            min_kw, max_kw, min_kwh, max_kwh = (share @ bound for bound in batteries.bounds)
            reach = Batteries(min_kw, max_kw, min_kwh, max_kwh, hours)
        else:
            energy = np.cumsum(share * hours[:, None], axis=2)
            directions = np.concatenate([energy, -energy, share, -share], axis=2)
            sides = np.zeros((len(share), directions.shape[2]))
            for k in range(len(batteries)):
                gain = directions[:, k].reshape(-1, len(hours))
                best_kw = cheapest(batteries[np.full(len(gain), k)], -gain / hours)
                sides += (gain * best_kw).sum(axis=1).reshape(sides.shape)
            reach = Batteries.from_sides(sides, hours)
        return reach.moved(shift_kw) if shift_kw.any() else reach

    def checked(self, fleet: Batteries) -> Self:
        """This model, once its own numbers prove that it lies inside the fleet (Proposition 2)."""
        batteries, scalar = self.batteries, self.share.ndim == 2
        whole = 1.0 if scalar else np.eye(len(batteries.period_h))
        size_kw = 1 + np.abs(batteries.max_kw).max(initial=0)
        errors = [
            batteries.violation(batteries.follow(batteries.min_kw)) / size_kw,
            np.abs(self.shift_kw.sum(axis=0)).max() / size_kw,
            np.abs(self.share.sum(axis=0) - whole).max(initial=0) * 1e3,
            -self.share.min() * size_kw if scalar and self.share.size else 0,
            *(fleet[rows].excess(self.reach(rows)) for rows in chunks(len(fleet))),
        ]
        if not np.max(errors) <= TOLERANCE:
            raise SolveError(f"the model leaves the fleet's flexibility by {np.max(errors):.2g}")
        return self

    def disaggregate(self, battery_kw: Array) -> Array:
        """The vehicles' profiles [N, T] for the batteries' profiles [K, T]."""
        if self.share.ndim == 2:
            return self.shift_kw + self.share @ battery_kw
        shared_kw: Array = np.einsum("ikts,ks->it", self.share, battery_kw)
        return self.shift_kw + shared_kw
