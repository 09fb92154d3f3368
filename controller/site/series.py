"""A quantity that is constant between given instants: prices, loads and target profiles."""

from collections.abc import Sequence
from dataclasses import dataclass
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
        known_s = np.diff(self.edges_s) * ~np.isnan(self.values)
        area, covered_s = (
            np.diff(np.interp(edges_s, self.edges_s, np.concatenate([[0], np.cumsum(step)])))
            for step in (np.nan_to_num(self.values) * known_s, known_s)
        )
        unknown = np.full(len(area), np.nan)
        return np.asarray(np.divide(area, covered_s, out=unknown, where=covered_s > 1e-3))
