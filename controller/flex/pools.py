"""Many similar vehicles as a few larger ones, for programs that would otherwise be too big."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from controller.flex.batteries import Array, Batteries, Index


@dataclass(frozen=True)
class Pools:
    """Groups of vehicles. A pool's bounds are its members' sums, so it holds all they can do."""

    label: Index
    order: Index
    firsts: Index
    """The vehicles pool by pool, and where each pool starts among them."""

    @classmethod
    def by(cls, *traits: Array) -> Self:
        """One pool for each distinct combination of traits."""
        table = np.array(traits)
        order = np.lexsort(table)
        is_first = np.append(True, np.diff(table[:, order]).any(axis=0))
        label = np.empty_like(order)
        label[order] = np.cumsum(is_first) - 1
        return cls(label, order, np.flatnonzero(is_first))

    @classmethod
    def alike(cls, fleet: Batteries, *traits: Array) -> Self:
        """Pools of vehicles that come, go and fill up at about the same times."""
        hours = np.cumsum(fleet.period_h)
        present = fleet.max_kw > 0
        first_h, last_h = (
            hours[present.argmax(axis=1)],
            hours[::-1][present[:, ::-1].argmax(axis=1)],
        )
        busy = fleet.min_kwh[:, -1] / np.maximum(fleet.max_kw @ fleet.period_h, 1e-9)
        # Near departures are told apart more finely than distant ones.
        times = (first_h // 2, np.floor(4 * np.log1p(last_h)))
        return cls.by(*times, np.floor(4 * busy), fleet.min_kw.min(axis=1) < 0, *traits)

    def sum(self, values: Array) -> Array:
        total: Array = np.add.reduceat(values[self.order], self.firsts)
        return total

    def mean(self, values: Array) -> Array:
        return (self.sum(values).T / np.bincount(self.label)).T

    def batteries(self, fleet: Batteries) -> Batteries:
        min_kw, max_kw, min_kwh, max_kwh = map(self.sum, fleet.bounds)
        return Batteries(min_kw, max_kw, min_kwh, max_kwh, fleet.period_h)

    def split(self, pooled: Array, weights: Array) -> Array:
        """Each pool's amount, shared among its members in proportion to their weights."""
        return weights * (pooled / np.maximum(self.sum(weights), 1e-12))[self.label]

    def schedules(self, fleet: Batteries, pooled_kw: Array) -> Array:
        """Profiles that the members can follow, and that add up to about the pools'."""
        busy = fleet.max_kwh[:, -1] / np.maximum(fleet.max_kw @ fleet.period_h, 1e-9)
        charge_kw = self.split(np.maximum(pooled_kw, 0), fleet.max_kw * busy.clip(0.01, 1)[:, None])
        discharge_kw = self.split(np.minimum(pooled_kw, 0), np.maximum(-fleet.min_kw, 0))
        return fleet.follow(charge_kw + discharge_kw)
