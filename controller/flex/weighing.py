"""The linear program of the fast fit: how much of each base set each vehicle takes.

With every Gamma and Lambda a multiple w of the identity, Theorem 4 is `H gamma + sum(w b) <= h`.
Every set here is first moved so that its least power is zero.
"""

from dataclasses import dataclass

import numpy as np

from controller.flex.base_sets import NOISE, denoised, most_weights
from controller.flex.batteries import Array, Batteries, Mask
from controller.flex.goals import Goal
from controller.flex.lp import LinearProgram, Solution

_FEW_PERIODS = 24
_FEW_VEHICLES = 100


@dataclass(frozen=True)
class Anchor:
    """Some profile of the model must cost at most `slack` more than the schedule [N, T]."""

    goal: Goal
    schedule_kw: Array
    slack: float


@dataclass(frozen=True)
class Weighing:
    base_sets: Batteries
    weights: Array
    shift_kw: Array
    price: Array
    """[T]: the value that the anchor costs, for each kWh more of fixed load in a period."""
    value: float


def fitting_weights(fleet: Batteries, base_sets: Batteries) -> Array:
    """The most [N, K] of each base set that fits in each vehicle, wherever it is put.

    This is exact where only total energy counts, and an upper bound elsewhere.
    """

    def extents(sets: Batteries) -> Array:
        idle_kwh = sets.max_kw @ sets.period_h - sets.min_kwh[:, -1]
        busy_kwh = sets.max_kwh[:, -1] - sets.min_kw @ sets.period_h
        ranges = sets.max_kw - sets.min_kw, sets.max_kwh - sets.min_kwh
        return denoised(np.column_stack([*ranges, idle_kwh, busy_kwh]))

    return most_weights(extents(fleet), extents(base_sets))


class Program:
    """Eq. 22 and the anchor, for given base sets.

    To keep it small, a vehicle's shift is a constant part of its range in each block of periods
    over which no base set comes or goes. It may also be partly the schedule, so there is always a
    solution.
    """

    def __init__(self, fleet: Batteries, base_sets: Batteries, anchor: Anchor) -> None:
        self._lp = lp = LinearProgram()
        self._base_sets, self._floor_kw = base_sets, fleet.min_kw
        self._fleet = fleet = fleet.moved(-fleet.min_kw)
        self._schedule_kw = anchor.schedule_kw - self._floor_kw
        self._span_kw = denoised(fleet.max_kw)
        edge = _edges(fleet, base_sets, anchor)
        self._starts, self._block = np.flatnonzero(edge), np.cumsum(edge) - 1
        self._block_kwh = np.add.reduceat(self._span_kw * fleet.period_h, self._starts, axis=1)

        fits = fitting_weights(fleet, base_sets) > 0
        self._pairs = np.nonzero(fits)
        self._weight = lp.variables(0, np.inf, where=fits)
        self._fill = lp.variables(0, 1, where=self._block_kwh > 0)
        self._stay = lp.variables(np.zeros(len(fleet)), 1)
        self._hold_power()
        self._hold_energy()
        self._hold_anchor(anchor)

    def weigh(self, value: Array) -> Weighing:
        """The weights with the highest sum, at a value [K] for each unit of a base set."""
        self._lp.charge(self._weight, -value)
        found = self._solve()
        shift_kw = self._floor_kw + found[self._fill][:, self._block] * self._span_kw
        shift_kw += found[self._stay][:, None] * self._schedule_kw
        price = -found.dual(self._total_rows) / self._fleet.period_h
        weights = found[self._weight].clip(0)
        return Weighing(self._base_sets, weights, shift_kw, price, -found.objective)

    def reshape(
        self, weights: Array, value: Array, per_kw: Array, per_kwh: Array, step: float
    ) -> tuple[Batteries, Array]:
        """Better base sets and their weights, to first order around the present `weights`.

        Each block's power and the total energy of a plain base set change by a share of at most
        `step`. `per_kw` [K, T] and `per_kwh` [K] are the slopes of the value.
        """
        lp, sets, scale = self._lp, self._base_sets, weights.sum(axis=0)
        need_kwh = sets.max_kwh[:, -1]
        plain = ~np.logical_or(*sets.binding_energy()).any(axis=1) & (scale > NOISE)
        plain &= need_kwh - sets.min_kwh[:, -1] < NOISE
        power = lp.variables(-step, np.full(len(self._starts), step), where=plain[:, None])
        energy = lp.variables(-step, step, where=plain)
        vehicle, base = self._pairs
        lp.add(self._power_rows[vehicle], power[base], weights[self._pairs][:, None] * self._load)
        for rows in self._final_rows:
            lp.add(rows[:, None], energy, weights * need_kwh)
        more_kw = scale[:, None] * sets.max_kw
        lp.add(self._anchor_power_rows, power[:, self._block], -more_kw)
        lp.add(self._anchor_final_rows, energy, -scale * need_kwh)
        lp.charge(power[:, self._block], -more_kw * per_kw)
        lp.charge(energy, -scale * need_kwh * per_kwh)
        lp.charge(self._weight, -value)
        found = self._solve()

        need_kwh = need_kwh * (1 + found[energy])
        max_kw = sets.max_kw * (1 + found[power][:, self._block])
        changed = Batteries.charging(max_kw, need_kwh, need_kwh, sets.period_h)
        sides = np.where(plain[:, None], changed.sides(), sets.sides())
        return Batteries.from_sides(sides, sets.period_h), found[self._weight].clip(0)

    def _solve(self) -> Solution:
        if len(self._fleet) > _FEW_VEHICLES:
            return self._lp.solve(solver="ipm")
        return self._lp.solve(presolve="off")

    def _hold_power(self) -> None:
        lp, (vehicle, base) = self._lp, self._pairs
        self._power_rows = rows = lp.rows(-np.inf, 1, where=self._block_kwh > 0)
        lp.add(rows, self._fill)
        lp.add(rows, self._stay[:, None])
        span_kw = np.where(self._span_kw > 0, self._span_kw, np.inf)[vehicle]
        self._load = np.maximum.reduceat(self._base_sets.max_kw[base] / span_kw, self._starts, 1)
        lp.add(rows[vehicle], self._weight[self._pairs][:, None], self._load)

    def _hold_energy(self) -> None:
        lp, fleet, sets = self._lp, self._fleet, self._base_sets
        low, high = fleet.binding_energy()
        low[:, -1], high[:, -1] = fleet.max_kwh[:, -1] - fleet.min_kwh[:, -1] > NOISE, True
        least_kwh = np.full(low.shape, -np.inf)
        least_kwh[:, -1] = np.where(low[:, -1], -np.inf, fleet.max_kwh[:, -1])
        span_kwh = np.cumsum(self._span_kw * fleet.period_h, axis=1)
        before_kwh = np.cumsum(self._block_kwh, axis=1) - self._block_kwh
        schedule_kwh = np.cumsum(self._schedule_kw * fleet.period_h, axis=1)
        self._final_rows = []
        for rows, base_kwh in (
            (lp.rows(fleet.min_kwh, np.inf, where=low), sets.min_kwh),
            (lp.rows(least_kwh, fleet.max_kwh, where=high), sets.max_kwh),
        ):
            vehicle, time = np.nonzero(rows >= 0)
            row = rows[vehicle, time][:, None]
            passed_kwh = span_kwh[vehicle, time][:, None] - before_kwh[vehicle]
            lp.add(row, self._fill[vehicle], passed_kwh.clip(0, self._block_kwh[vehicle]))
            lp.add(row, self._weight[vehicle], base_kwh.T[time])
            lp.add(rows, self._stay[:, None], schedule_kwh)
            self._final_rows.append(rows[:, -1])

    def _hold_anchor(self, anchor: Anchor) -> None:
        """Profiles v with `H v <= sigma b`, whose total with the shifts meets the goal."""
        lp, sets, hours = self._lp, self._base_sets, self._fleet.period_h
        scale = lp.variables(np.zeros(len(sets)), np.inf)
        rows = lp.rows(np.zeros(len(sets)), 0)
        lp.add(rows, scale, -1)
        lp.add(rows, self._weight)

        power = lp.variables(0, np.inf, where=sets.max_kw > 0)
        self._anchor_power_rows = rows = lp.rows(-np.inf, 0, where=sets.max_kw > 0)
        lp.add(rows, power)
        lp.add(rows, scale[:, None], -sets.max_kw)
        low, high = sets.binding_energy()
        low[:, -1] = high[:, -1] = True
        both = np.stack([lp.rows(0, np.inf, where=low), lp.rows(-np.inf, 0, where=high)])
        side, base, time = np.nonzero(both >= 0)
        elapsed_h = np.tri(len(hours)) * hours
        lp.add(both[side, base, time][:, None], power[base], elapsed_h[time])
        lp.add(both, scale[:, None], -np.stack([sets.min_kwh, sets.max_kwh]))
        self._anchor_final_rows = both[:, :, -1]

        floor_kw = self._floor_kw.sum(axis=0)
        total = lp.variables(np.full(len(hours), -np.inf), np.inf)
        self._total_rows = rows = lp.rows(-floor_kw, -floor_kw)
        lp.add(rows, total, -1)
        lp.add(rows, power)
        lp.add(rows, self._fill[:, self._block], self._span_kw)
        lp.add(rows, self._stay[:, None], self._schedule_kw)
        anchor.goal.hold(lp, total, anchor.schedule_kw.sum(axis=0), hours, anchor.slack)


def _edges(fleet: Batteries, base_sets: Batteries, anchor: Anchor) -> Mask:
    """The periods that start a block: where a base set, the aim or the peak begins or ends.

    On a short horizon there is room for the vehicles' own arrivals and departures too.
    """
    total_kw = anchor.schedule_kw.sum(axis=0)
    aim_kw = np.nan_to_num(anchor.goal.aim_kw(fleet))
    traits = np.vstack([base_sets.max_kw > NOISE, aim_kw, total_kw > 0.99 * total_kw.max()])
    if len(total_kw) <= _FEW_PERIODS:
        traits = np.vstack([traits, fleet.max_kw > NOISE])
    edge: Mask = np.abs(np.diff(traits, axis=1, prepend=np.inf)).max(axis=0) > 0
    return edge
