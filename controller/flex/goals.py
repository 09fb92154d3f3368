"""What a total profile is for, and a proven bound on how far one is from the best."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from controller.flex.batteries import Array, Batteries, Index
from controller.flex.lp import LinearProgram
from controller.flex.oracles import cheapest


class Goal(ABC):
    """A cost of the total profile [T], to be made small."""

    @abstractmethod
    def cost(self, total_kw: Array, period_h: Array) -> float: ...

    @abstractmethod
    def lower_bound(self, fleet: Batteries, total_kw: Array) -> float:
        """A cost that the fleet cannot beat. It is tight if `total_kw` is nearest to `aim_kw`."""

    @abstractmethod
    def aim_kw(self, fleet: Batteries) -> Array:
        """A profile whose nearest in the fleet has the least cost. NaN stands for any power."""

    @abstractmethod
    def hold(
        self, lp: LinearProgram, total: Index, total_kw: Array, period_h: Array, slack: float
    ) -> None:
        """Add rows that keep the cost of the variables `total` within `slack` of `total_kw`'s."""

    def scale(self, bound: float, period_h: Array) -> float:
        """What a gap is a share of."""
        return max(abs(bound), 1e-3)

    def gap_percent(self, total_kw: Array, period_h: Array, bound: float) -> float:
        excess = max(self.cost(total_kw, period_h) - bound, 0.0)
        return 100 * excess / self.scale(bound, period_h)


@dataclass(frozen=True)
class Peak(Goal):
    """The highest total power, in kW, or zero if the fleet never draws."""

    def cost(self, total_kw: Array, period_h: Array) -> float:
        return float(total_kw.max(initial=0))

    def lower_bound(self, fleet: Batteries, total_kw: Array) -> float:
        # No peak is below the least mean power over some periods. The profile that is cheapest at
        # rising prices has the least energy in the dearest one, two, three... periods at once.
        rank = np.argsort(np.argsort(total_kw))
        order, hours = np.argsort(-rank), fleet.period_h
        least_kwh = cheapest(fleet, rank.astype(float) + 1).sum(axis=0) * hours
        return float((np.cumsum(least_kwh[order]) / np.cumsum(hours[order])).max(initial=0))

    def aim_kw(self, fleet: Batteries) -> Array:
        return np.zeros(len(fleet.period_h))

    def hold(
        self, lp: LinearProgram, total: Index, total_kw: Array, period_h: Array, slack: float
    ) -> None:
        most_kw = self.cost(total_kw, period_h) + slack
        lp.add(lp.rows(-np.inf, np.full(len(total), most_kw)), total)


@dataclass(frozen=True)
class Follow(Goal):
    """The root-mean-square miss of a target [T], in kW, over the periods where it is not NaN."""

    target_kw: Array

    def cost(self, total_kw: Array, period_h: Array) -> float:
        miss_kw = np.nan_to_num(total_kw - self.target_kw)
        return float(np.sqrt(miss_kw**2 @ period_h / self._aimed_h(period_h)))

    def lower_bound(self, fleet: Batteries, total_kw: Array) -> float:
        # No miss is shorter than its part along one direction.
        hours, miss_kw = fleet.period_h, np.nan_to_num(total_kw - self.target_kw)
        least_kw = np.nan_to_num(cheapest(fleet, miss_kw).sum(axis=0) - self.target_kw)
        along = max(float((miss_kw * least_kw) @ hours), 0.0) / self._aimed_h(hours)
        return along and along / self.cost(total_kw, hours)

    def aim_kw(self, fleet: Batteries) -> Array:
        return self.target_kw

    def hold(
        self, lp: LinearProgram, total: Index, total_kw: Array, period_h: Array, slack: float
    ) -> None:
        lp.add(lp.rows(total_kw - slack, total_kw + slack, where=~np.isnan(self.target_kw)), total)

    def scale(self, bound: float, period_h: Array) -> float:
        """The least miss is often zero, so a gap is a share of the target's own size."""
        return max(self.cost(0 * period_h, period_h), bound, 1e-3)

    def _aimed_h(self, period_h: Array) -> float:
        return float(period_h @ ~np.isnan(self.target_kw)) or 1.0


@dataclass(frozen=True)
class Cost(Goal):
    """What the energy costs at a price per kWh [T]."""

    price_per_kwh: Array

    def cost(self, total_kw: Array, period_h: Array) -> float:
        return float(total_kw @ (self.price_per_kwh * period_h))

    def lower_bound(self, fleet: Batteries, total_kw: Array) -> float:
        return self.cost(cheapest(fleet, self.price_per_kwh).sum(axis=0), fleet.period_h)

    def aim_kw(self, fleet: Batteries) -> Array:
        # Only the order and the signs of prices count. Steps that no profile can bridge keep that
        # order, and spread the load over periods of equal price.
        _, rank = np.unique(np.append(self.price_per_kwh, 0), return_inverse=True)
        step_kw = 2 * (np.abs(fleet.max_kw) + np.abs(fleet.min_kw)).sum(axis=0).max()
        aim_kw: Array = step_kw * (rank[-1] - rank[:-1])
        return aim_kw

    def hold(
        self, lp: LinearProgram, total: Index, total_kw: Array, period_h: Array, slack: float
    ) -> None:
        row = lp.rows(-np.inf, self.cost(total_kw, period_h) + slack)
        lp.add(row, total, self.price_per_kwh * period_h)


def gap_bound_percent(fleet: Batteries, goal: Goal, total_kw: Array) -> float:
    """At most this much better than `total_kw` is any profile of the fleet, by weak duality."""
    return goal.gap_percent(total_kw, fleet.period_h, goal.lower_bound(fleet, total_kw))
