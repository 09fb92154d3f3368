"""A quantity that is constant between given instants: prices, loads and target profiles."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from controller.flex import Array


@dataclass(frozen=True)
class Series:
    """`values[i]` holds from `edges_s[i]` to `edges_s[i + 1]`, in Unix time. NaN is unknown."""

    edges_s: Array
    values: Array

    @classmethod
    def regular(cls, start_s: float, period_s: float, values: Sequence[float] | Array) -> Self:
        return cls(start_s + period_s * np.arange(len(values) + 1.0), np.asarray(values, float))

    def at(self, time_s: float) -> float:
        index = int(np.searchsorted(self.edges_s, time_s, side="right")) - 1
        return float(self.values[index]) if 0 <= index < len(self.values) else np.nan

    def less(self, other: Self) -> Self:
        """This series minus what is known of another, on this one's periods."""
        return type(self)(self.edges_s, self.values - np.nan_to_num(other.means(self.edges_s)))

    def means(self, edges_s: Array) -> Array:
        """The mean over the known part of each period, or NaN where none of it is known."""
        so_far = np.array([np.interp(edges_s, self.edges_s, each) for each in self._so_far])
        area, covered_s = so_far[:, 1:] - so_far[:, :-1]
        unknown = np.full(len(area), np.nan)
        return np.asarray(np.divide(area, covered_s, out=unknown, where=covered_s > 1e-3))

    @cached_property
    def _so_far(self) -> Array:
        """The area, and the time that is known, up to each edge."""
        known_s = np.diff(self.edges_s) * ~np.isnan(self.values)
        so_far = np.zeros((2, len(self.edges_s)))
        so_far[:, 1:] = np.nan_to_num(self.values) * known_s, known_s
        return so_far.cumsum(axis=1)
