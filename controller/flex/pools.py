"""Many similar vehicles as a few larger ones, for programs that would otherwise be too big."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from controller.flex.batteries import Array, Index


@dataclass(frozen=True)
class Pools:
    """Groups of vehicles that are alike in some traits."""

    label: Index
    order: Index
    firsts: Index
    """The vehicles pool by pool, and where each pool starts among them."""

    @classmethod
    def by(cls, *traits: Array) -> Self:
        """One pool for each distinct combination of traits."""
        order = np.lexsort(traits)
        table, is_first = np.take(traits, order, axis=1), np.ones(len(order), bool)
        is_first[1:] = (table[:, 1:] != table[:, :-1]).any(axis=0)
        label = np.empty_like(order)
        label[order] = np.cumsum(is_first) - 1
        return cls(label, order, np.flatnonzero(is_first))

    def sum(self, values: Array) -> Array:
        total: Array = np.add.reduceat(values[self.order], self.firsts)
        return total
