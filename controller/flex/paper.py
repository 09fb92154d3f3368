"""The paper's fit: K-means base sets (eq. 9 and 10) and the convex program (24).

The program is stated over cumulative energy, where it is sparse (Remark 1). Each set keeps only
the states that can move and the rows that can bind, which leaves the optimum as it is.
"""

import warnings
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from controller.errors import InputError
from controller.flex.batteries import Array, Batteries, Index
from controller.flex.lp import SolveError
from controller.flex.model import Model
from controller.flex.oracles import cheapest

MOST_MULTIPLIERS = 750_000
"""Entries of all Lambda together. A joint fit of this size takes minutes and over a gigabyte."""
MOST_COUPLINGS = 6_000
"""Rows of eq. 19 in one program. They end up as a dense block in the solver."""

_PINNED = 1e-7


@dataclass(frozen=True)
class _Reduced:
    """A set as the energy paths `centre + states @ z` with `rows @ z <= room`, where room > 0."""

    centre_kw: Array
    states: Array
    rows: Array
    room: Array

    @classmethod
    def of(cls, battery: Batteries) -> Self:
        hours = battery.period_h
        free_power = (battery.max_kw - battery.min_kw)[0] * hours > _PINNED
        free_energy = (battery.max_kwh - battery.min_kwh)[0] > _PINNED
        # A state that follows a period of fixed power moves with the one before it.
        run = np.cumsum(free_power)
        states = (run[:, None] == run[free_power & free_energy]).astype(float)
        # Every bound that is not an equality is left by one of these vertices, so by their mean.
        prices = _constraints(hours)
        centre_kw = cheapest(battery[np.zeros(len(prices), np.intp)], prices / hours).mean(axis=0)

        low, high = (binding[0] & free_power for binding in battery.binding_energy())
        low[-1] = high[-1] = True
        rows = _constraints(hours) @ _to_power(hours) @ states
        room = battery.moved(-centre_kw[None]).sides()[0]
        keep = np.concatenate([high, low, free_power, free_power]) & (abs(rows) > 1e-9).any(axis=1)
        size = abs(rows[keep]).max(axis=1, initial=0)
        return cls(centre_kw, states, rows[keep].round(12) / size[:, None], room[keep] / size)


def fit_paper(fleet: Batteries, batteries: int, joint: bool, time_limit_s: float = np.inf) -> Model:
    """Fit a tight fleet by program (24): in one piece, or cluster by cluster (Remark 2).

    Raises InputError if the program is too large, and SolveError if it overruns or fails.
    """
    if not len(fleet):
        return Model.exact(fleet)
    _refuse_above(int((fleet.max_kw - fleet.min_kw > _PINNED).sum()) * 8, 0, joint)
    label, base_sets = cluster(fleet, batteries)
    vehicles = [_Reduced.of(fleet[i : i + 1]) for i in range(len(fleet))]
    bases = [_Reduced.of(base_sets[k : k + 1]) for k in range(len(base_sets))]
    groups = [np.arange(len(bases))] if joint else list(np.arange(len(bases))[:, None])
    programs = [(np.flatnonzero(np.isin(label, group)), group) for group in groups]
    _refuse_above(
        sum(
            sum(len(vehicles[i].room) for i in members) * sum(len(bases[k].room) for k in group)
            for members, group in programs
        ),
        max(sum(bases[k].states.shape[1] ** 2 for k in group) for group in groups),
        joint,
    )

    hours = fleet.period_h
    scale, moved_kw = np.zeros(len(bases)), np.zeros(base_sets.max_kw.shape)
    shift_kw = np.zeros(fleet.max_kw.shape)
    share = np.zeros((len(fleet), len(bases), len(hours), len(hours)))
    for members, group in programs:
        program = _Program([vehicles[i] for i in members], [bases[k] for k in group], hours)
        time_limit_s -= program.solve(base_sets[group], np.bincount(label)[group], time_limit_s)
        scale[group], moved_kw[group], shift_kw[members], share[np.ix_(members, group)] = (
            program.answer()
        )
    centres_kw = np.array([base.centre_kw for base in bases])
    moving = base_sets.moved(-centres_kw).tight().scaled(scale)
    # The solver's answer is only nearly feasible. Shrink it towards the vehicles' centres to fit.
    origin_kw = np.array([vehicle.centre_kw for vehicle in vehicles])
    reach = Model(moving, shift_kw - origin_kw, share).reach().sides()
    room = fleet.moved(-origin_kw).sides()
    fits = float(np.min(room / np.maximum(reach, _PINNED), where=reach > room + _PINNED, initial=1))
    shift_kw = origin_kw + fits * (shift_kw - origin_kw)
    moved_kw += (shift_kw.sum(axis=0) - moved_kw.sum(axis=0)) / len(bases)
    shift_kw -= np.einsum("ikts,ks->it", share, moved_kw)
    return Model(moving.scaled(np.full(len(bases), fits)).moved(moved_kw), shift_kw, share).checked(
        fleet
    )


def cluster(fleet: Batteries, count: int) -> tuple[Index, Batteries]:
    """Each vehicle's cluster, and the clusters' centroids as base sets (eq. 9 and 10)."""
    from sklearn.cluster import KMeans

    sides = fleet.sides()
    count = min(count, len(np.unique(sides.round(6), axis=0)))
    found = KMeans(count, n_init=10, random_state=0).fit_predict(sides)
    label = np.unique(found, return_inverse=True)[1]
    centroids = [sides[label == k].mean(axis=0) for k in range(label.max() + 1)]
    return label, Batteries.from_sides(np.array(centroids), fleet.period_h)


class _Program:
    """Program (24) for some vehicles and base sets, with the vehicles' matrices stacked."""

    def __init__(self, vehicles: list[_Reduced], bases: list[_Reduced], hours: Array) -> None:
        self._vehicles, self._bases, self._hours = vehicles, bases, hours
        self._states = np.hstack([vehicle.states for vehicle in vehicles])

    def solve(self, base_sets: Batteries, sizes: Index, time_limit_s: float) -> float:
        """Returns the seconds that it took."""
        import cvxpy as cp

        if time_limit_s <= 0:
            raise SolveError("the paper's program ran out of time")
        vehicles, bases, hours = self._vehicles, self._bases, self._hours
        # A spare state and row keep every matrix nonempty when no vehicle can move.
        states = sparse.csr_array(np.pad(self._states, ((0, 0), (0, 1))))
        rows = sparse.block_diag([*(sparse.coo_array(v.rows) for v in vehicles), [[1.0]]], "csr")
        room = np.concatenate([*(vehicle.room for vehicle in vehicles), [1.0]])

        scale = cp.Variable(len(bases), nonneg=True)  # sigma
        moved_kw = cp.Variable((len(bases), len(hours)))  # mu
        shift = cp.Variable(states.shape[1])  # gamma
        maps = {}  # Gamma
        reach, constraints = rows @ shift, []
        for k, base in enumerate(bases):
            if not len(base.room):
                constraints.append(scale[k] == sizes[k])
                continue
            maps[k] = cp.Variable((states.shape[1], base.states.shape[1]))
            multipliers = cp.Variable((len(room), len(base.room)), nonneg=True)  # Lambda, eq. 20
            constraints += [
                states @ maps[k] == scale[k] * base.states,  # eq. 19
                multipliers @ sparse.csc_array(base.rows) == rows @ maps[k],  # eq. 21
            ]
            reach += multipliers @ base.room
        centres_kw = np.array([base.centre_kw for base in bases])
        origin_kw = np.sum([vehicle.centre_kw for vehicle in vehicles], axis=0)
        shift_kw = origin_kw + _to_power(hours) @ (states @ shift)
        constraints += [
            cp.sum(moved_kw, axis=0) + scale @ centres_kw == shift_kw,  # eq. 18
            reach <= room,  # eq. 22
        ]
        distance = sum(
            cp.norm(_constraints(hours) @ moved_kw[k] + (scale[k] - sizes[k]) * sides)
            for k, sides in enumerate(base_sets.sides())
        )
        problem = cp.Problem(cp.Minimize(distance / len(vehicles)), constraints)
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                problem.solve(cp.CLARABEL, time_limit=time_limit_s, max_threads=1)
        except cp.SolverError as error:
            raise SolveError("Clarabel could not solve the paper's program") from error
        if problem.status == cp.USER_LIMIT:
            raise SolveError("the paper's program ran out of time")
        if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise SolveError(f"the paper's program ended as {problem.status}")
        self._scale = np.where(scale.value > 1e-5, scale.value, 0)
        self._moved_kw = moved_kw.value + self._scale[:, None] * centres_kw
        self._shift = shift.value[:-1]
        self._maps = {k: variable.value[:-1] for k, variable in maps.items() if self._scale[k]}
        return float(problem.compilation_time + problem.solver_stats.solve_time)

    def answer(self) -> tuple[Array, Array, Array, Array]:
        """Scales, and in kW the batteries' centres, the vehicles' centres and their shares."""
        vehicles, hours = self._vehicles, self._hours
        ends = np.cumsum([vehicle.states.shape[1] for vehicle in vehicles])[:-1]
        to_kw = [_to_power(hours) @ vehicle.states for vehicle in vehicles]
        shift_kw = [
            vehicle.centre_kw + matrix @ part
            for vehicle, matrix, part in zip(
                vehicles, to_kw, np.split(self._shift, ends), strict=True
            )
        ]
        share = np.zeros((len(vehicles), len(self._bases), len(hours), len(hours)))
        for k, found in self._maps.items():
            states, stacked = self._bases[k].states, found / self._scale[k]
            stacked += np.linalg.lstsq(self._states, states - self._states @ stacked)[0]
            from_kw = np.linalg.pinv(states) @ (np.tri(len(hours)) * hours)
            for i, part in enumerate(np.split(stacked, ends)):
                share[i, k] = to_kw[i] @ part @ from_kw
        # Directions in which a battery cannot move are spread evenly, to complete eq. 19.
        share += (np.eye(len(hours)) - share.sum(axis=0)) / len(vehicles)
        return self._scale, self._moved_kw, np.array(shift_kw), share


def _constraints(hours: Array) -> Array:
    """H in eq. 2."""
    energy, power = np.tri(len(hours)) * hours, np.eye(len(hours))
    return np.vstack([energy, -energy, power, -power])


def _to_power(hours: Array) -> Array:
    """The inverse of L: from cumulative energy to power."""
    return (np.eye(len(hours)) - np.eye(len(hours), k=-1)) / hours[:, None]


def _refuse_above(multipliers: int, couplings: int, joint: bool) -> None:
    times = max(multipliers / MOST_MULTIPLIERS, couplings / MOST_COUPLINGS)
    if times > 1:
        raise InputError(
            f"the paper's {'joint' if joint else 'cluster-wise'} program would be at least "
            f"{times:.1f} times too large: lower the number of periods (use longer ones), of "
            f"{'batteries or of ' if joint else ''}vehicles, or choose the fit "
            f"{'clusterwise or ' if joint else ''}fast"
        )
