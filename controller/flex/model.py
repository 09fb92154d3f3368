"""The multi-battery model (eq. 4) and its affine map back to vehicles (eq. 26)."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from controller.flex.batteries import Array, Batteries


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
    share: Array

    @classmethod
    def exact(cls, fleet: Batteries) -> Self:
        """Every vehicle of a tight fleet as a battery of its own."""
        return cls(fleet, np.zeros_like(fleet.max_kw), np.eye(len(fleet)))

    def disaggregate(self, battery_kw: Array) -> Array:
        """The vehicles' profiles [N, T] for the batteries' profiles [K, T]."""
        if self.share.ndim == 2:
            return self.shift_kw + self.share @ battery_kw
        shared_kw: Array = np.einsum("ikts,ks->it", self.share, battery_kw)
        return self.shift_kw + shared_kw

    def weighted_sums(self, weights: Array) -> tuple[Array, sparse.coo_array]:
        """Sums of vehicles' power with `weights` [R, N], as an affine function of the batteries.

        Returns the offset [R, T] and a matrix [R * T, K * T] over flattened battery profiles.
        """
        count, periods = self.batteries.max_kw.shape
        if self.share.ndim == 2:
            matrix = sparse.kron(weights @ self.share, sparse.eye_array(periods), format="coo")
        else:
            dense = np.einsum("ri,ikts->rtks", weights, self.share)
            matrix = dense.reshape(len(weights) * periods, count * periods)
        return weights @ self.shift_kw, sparse.coo_array(matrix)
