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

_SOFTNESS = (0.3, 0.03, 3e-3, 1e-4, 3e-6, 1e-7, 3e-9)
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


def solve(batteries: Batteries, goal: Goal, gap_percent: float = 1e-3) -> Schedule:
    """Profiles of tight batteries whose total is within `gap_percent` of the best for the goal."""
    hours = batteries.period_h
    free = (batteries.max_kw - batteries.min_kw).max(axis=0, initial=0) > EPSILON
    aim_kw = np.where(free, goal.aim_kw(batteries), np.nan)
    price, stages = np.zeros(len(hours)), list(_SOFTNESS)
    if len(batteries) > 4 * _SAMPLE:
        # The first stages only find rough prices, for which a sample will do.
        rough = _Market(batteries.sample(_SAMPLE), aim_kw, price)
        for softness in stages[:_SAMPLED_STAGES]:
            rough.settle(softness)
        price, stages = rough.price, stages[_SAMPLED_STAGES - 1 :]

    market, bound = _Market(batteries, aim_kw, price), -np.inf
    for softness in stages:
        market.settle(softness)
        # The gap is of the order of the softness, so an earlier proof would be wasted.
        if softness <= max(gap_percent / 10, stages[-1]):
            bound = max(bound, goal.lower_bound(batteries, market.total_kw))
            if goal.gap_percent(market.total_kw, hours, bound) <= gap_percent:
                break
    profile_kw = np.zeros(batteries.max_kw.shape)
    for rows, group in zip(chunks(len(batteries)), market.groups, strict=True):
        # High prices magnify rounding errors, and this takes them out.
        profile_kw[rows, group.times] = group.sets.follow(group.power_kw)
    return Schedule(profile_kw, bound)


class _Market:
    """Prices [T], and the batteries' answer to them."""

    def __init__(self, batteries: Batteries, aim_kw: Array, price: Array) -> None:
        self._hours, self._aim_kw = batteries.period_h, aim_kw
        self.groups = [_Group(batteries[rows]) for rows in chunks(len(batteries))]
        size_kw = np.zeros(len(price))
        for group in self.groups:
            size_kw[group.times] += group.give_kw.sum(axis=0)
        self._size_kw = size_kw.max(initial=EPSILON)
        self._ask(price)

    def settle(self, softness: float) -> None:
        """Move the prices until they are about the miss over the softness."""
        hours, aimed, soft_kw = self._hours, ~np.isnan(self._aim_kw), softness * self._size_kw

        def excess_kw() -> Array:
            return np.where(aimed, self.total_kw - self._aim_kw - soft_kw * self.price, 0)

        for _ in range(_MOST_STEPS):
            if np.abs(excess_kw()).max() <= soft_kw:
                return
            slope = np.diag(soft_kw * hours)
            for group in self.groups:
                slope[group.times, group.times] += group.slope()
            start, step, pull_kwh = self.price, np.zeros(len(hours)), excess_kw() * hours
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
        self.price, self.total_kw = price, np.zeros(len(price))
        for group in self.groups:
            self.total_kw[group.times] += group.answer(price)


class _Group:
    """Neighbouring batteries, over only the periods that they use."""

    def __init__(self, batteries: Batteries) -> None:
        self.times, self.sets = _, sets = batteries.trimmed()
        self.power_kw = self._even_kw = sets.even()
        span_kw = sets.max_kw - sets.min_kw
        swing_kwh = (sets.max_kwh - sets.min_kwh).max(axis=1)
        ease = swing_kwh / np.maximum(span_kw @ sets.period_h, EPSILON)
        self.give_kw: Array = span_kw * ease.clip(1e-6, 1)[:, None]

    def answer(self, price: Array) -> Array:
        """The group's total power at these prices."""
        wish_kw = self._even_kw - self.give_kw * price[self.times]
        self.power_kw = nearest(self.sets, wish_kw, self.give_kw)
        total_kw: Array = self.power_kw.sum(axis=0)
        return total_kw

    def slope(self) -> Array:
        """How the energy in each period falls as each price rises."""
        sets, power_kw = self.sets, self.power_kw
        free = (power_kw > sets.min_kw + EPSILON) & (power_kw < sets.max_kw - EPSILON)
        give = self.give_kw * sets.period_h * free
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
