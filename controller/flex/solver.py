"""The best profiles of many batteries, by Newton's method on one price per period.

At given prices each battery moves from its even profile towards cheap periods, in proportion to
its size. A period's price is the total's miss there, divided by a softness. As the softness falls,
the total tends to the nearest one possible. Every step is feasible, takes time linear in the
fleet, and gives similar batteries similar profiles, which is what a fit needs.
"""

from dataclasses import dataclass

import numpy as np

from controller.flex.batteries import EPSILON, Array, Batteries, chunks
from controller.flex.goals import Goal
from controller.flex.oracles import nearest

_SOFTNESS = 0.1 ** np.arange(0.5, 9)
_SAMPLE = 150
_SAMPLED_STAGES = 3
_MOST_STEPS = 25
_MOST_BACKTRACKS = 20


@dataclass(frozen=True)
class Schedule:
    profile_kw: Array
    """[N, T]: a feasible profile for each battery."""
    bound: float
    """No profiles of these batteries cost less."""

    @property
    def total_kw(self) -> Array:
        total_kw: Array = self.profile_kw.sum(axis=0)
        return total_kw


def solve(batteries: Batteries, goal: Goal, gap_percent: float = 1e-4) -> Schedule:
    """Profiles of tight batteries whose total is within `gap_percent` of the best for the goal."""
    hours, profile_kw = batteries.period_h, batteries.min_kw.copy()
    # The periods after the last choice are often most of the horizon.
    free = (batteries.max_kw - batteries.min_kw).max(axis=0, initial=0) > EPSILON
    stop = len(free) - int(free[::-1].argmax())
    aim_kw = np.where(free, goal.aim_kw(batteries), np.nan)[:stop]
    moving, price, stages = batteries.until(stop), np.zeros(stop), _SOFTNESS
    if len(batteries) > 4 * _SAMPLE:
        # The first stages only find rough prices, for which a sample will do.
        rough = _Market(moving.sample(_SAMPLE), aim_kw, price)
        for softness in stages[:_SAMPLED_STAGES]:
            rough.settle(softness)
        price, stages = rough.price, stages[_SAMPLED_STAGES - 1 :]

    market, bound = _Market(moving, aim_kw, price), -np.inf
    for softness in stages:
        market.settle(softness)
        profile_kw[:, :stop] = market.profile_kw
        total_kw = profile_kw.sum(axis=0)
        bound = max(bound, goal.lower_bound(batteries, total_kw))
        if goal.gap_percent(total_kw, hours, bound) <= gap_percent:
            break
    return Schedule(profile_kw, bound)


class _Market:
    """Prices [T], and the batteries' answer to them."""

    def __init__(self, batteries: Batteries, aim_kw: Array, price: Array) -> None:
        self._batteries, self._aim_kw, self._even_kw = batteries, aim_kw, batteries.even()
        span_kw = batteries.max_kw - batteries.min_kw
        swing_kwh = (batteries.max_kwh - batteries.min_kwh).max(axis=1)
        ease = swing_kwh / np.maximum(span_kw @ batteries.period_h, EPSILON)
        self._give_kw = span_kw * ease.clip(1e-6, 1)[:, None]
        self._size_kw = max(float(self._give_kw.sum(axis=0).max()), EPSILON)
        self._ask(price)

    def settle(self, softness: float) -> None:
        """Move the prices until they are about the miss over the softness."""
        hours, aimed = self._batteries.period_h, ~np.isnan(self._aim_kw)
        soft_kw = softness * self._size_kw

        def excess_kw() -> Array:
            return np.nan_to_num(self._total_kw - self._aim_kw - soft_kw * self.price)

        for _ in range(_MOST_STEPS):
            if np.abs(excess_kw()).max() <= 0.3 * soft_kw:
                return
            start, step, pull_kwh = self.price, np.zeros(len(hours)), excess_kw() * hours
            slope = sum(map(self._slope, chunks(len(self._batteries))), np.diag(soft_kw * hours))
            step[aimed] = np.linalg.solve(slope[np.ix_(aimed, aimed)], pull_kwh[aimed])
            rise = pull_kwh @ step
            for _ in range(_MOST_BACKTRACKS):
                self._ask(start + step)
                left = (excess_kw() * hours) @ step
                if left >= -0.3 * rise:
                    break
                shorter = np.clip(rise / (rise - left), 0.1, 0.9)
                step, rise = shorter * step, shorter * rise

    def _ask(self, price: Array) -> None:
        wish_kw = self._even_kw - self._give_kw * price
        self.price, self.profile_kw = price, nearest(self._batteries, wish_kw, self._give_kw)
        self._total_kw: Array = self.profile_kw.sum(axis=0)

    def _slope(self, rows: slice) -> Array:
        """How some batteries' energy in each period falls as each price rises [T, T]."""
        sets, power_kw = self._batteries[rows], self.profile_kw[rows]
        free = (power_kw > sets.min_kw + EPSILON) & (power_kw < sets.max_kw - EPSILON)
        give = self._give_kw[rows] * sets.period_h * free
        # In a run of periods that ends on an energy bound, what one loses the others take up.
        energy_kwh = np.cumsum(power_kw * sets.period_h, axis=1)
        ends = (energy_kwh < sets.min_kwh + 1e-7) | (energy_kwh > sets.max_kwh - 1e-7)
        ended = np.cumsum(ends).reshape(ends.shape)
        row, time = np.nonzero(free & (ended - ends < ended[:, -1:]))
        run = np.cumsum(np.diff((ended - ends)[row, time], prepend=-1) > 0)
        runs = np.zeros((run.max(initial=0), len(sets.period_h)))
        runs[run - 1, time] = give[row, time]
        slope: Array = np.diag(give.sum(axis=0)) - runs.T @ (runs / runs.sum(axis=1, keepdims=True))
        return slope
