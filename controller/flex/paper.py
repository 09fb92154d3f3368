"""The paper's fit: K-means base sets (eq. 9 and 10) and the convex program (24).

The program is stated over reduced sets, which leaves its optimum as it is.
"""

import warnings

import numpy as np
from scipy import sparse

from controller.errors import InputError
from controller.flex.batteries import Array, Batteries, Index
from controller.flex.lp import SolveError
from controller.flex.model import Model
from controller.flex.reduced import PINNED, Reduced, constraints

PAPER_BATTERIES = 5
MOST_MULTIPLIERS = 750_000
"""Entries of all Lambda together. A joint fit of this size takes minutes and over a gigabyte."""
MOST_COUPLINGS = 6_000
"""Rows of eq. 19 in one program. They end up as a dense block in the solver."""


def fit_paper(fleet: Batteries, batteries: int, joint: bool, time_limit_s: float = np.inf) -> Model:
    """Fit a tight fleet by program (24): in one piece, or cluster by cluster (Remark 2).

    Raises InputError if the program is too large, and SolveError if it overruns or fails.
    """
    if not len(fleet):
        return Model.exact(fleet)
    # A vehicle and its own base set each have two rows for every period in which it can move.
    free = (fleet.max_kw - fleet.min_kw > PINNED).sum(axis=1)
    _refuse_above(int(4 * free @ free), int(free.max() - 1) ** 2, joint)
    label, base_sets = cluster(fleet, batteries)
    vehicles = [Reduced.of(fleet[i : i + 1], by_period=True) for i in range(len(fleet))]
    bases = [Reduced.of(base_sets[k : k + 1]) for k in range(len(base_sets))]
    groups = [np.arange(len(bases))] if joint else list(np.arange(len(bases))[:, None])
    programs = [(np.flatnonzero(np.isin(label, group)), group) for group in groups]
    _refuse_above(
        sum(
            sum(len(vehicles[i].room) for i in members) * sum(len(bases[k].room) for k in group)
            for members, group in programs
        ),
        max(_couplings([bases[k] for k in group]) for group in groups),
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
    origin_kw = np.array([vehicle.centre_kw for vehicle in vehicles])
    found = _shrunk(Model(moving, shift_kw - origin_kw, share), vehicles, fleet.room(origin_kw))
    shift_kw = origin_kw + found.shift_kw
    moved_kw += (shift_kw.sum(axis=0) - moved_kw.sum(axis=0)) / len(bases)
    shift_kw -= np.einsum("ikts,ks->it", found.share, moved_kw)
    return Model(found.batteries.moved(moved_kw), shift_kw, found.share).checked(fleet)


def _shrunk(model: Model, vehicles: list[Reduced], room: Array) -> Model:
    """A nearly feasible model around the vehicles' centres, made to fit their room [N, 4T].

    The solver's error can be large beside a tiny vehicle. So each vehicle first shrinks alone and
    hands what it sheds to the roomy ones, and only then does the whole model shrink.
    """

    def fitting(shift_kw: Array, share: Array) -> Array:
        reach = Model(model.batteries, shift_kw, share).reach().sides()
        ratio = np.where(reach > room + PINNED, room / np.maximum(reach, PINNED), 1)
        least: Array = ratio.min(axis=1)
        return least

    own = fitting(model.shift_kw, model.share)
    shift_kw, share = own[:, None] * model.shift_kw, own[:, None, None, None] * model.share
    takers, whole = np.array([each.spread() for each in vehicles]), np.eye(shift_kw.shape[1])
    takers = takers @ np.linalg.pinv(takers.sum(axis=0), 1e-11, hermitian=True)
    share += takers[:, None] @ (whole - share.sum(axis=0))
    # Directions in which a battery cannot move are spread evenly, to complete eq. 19.
    share += (whole - share.sum(axis=0)) / len(vehicles)
    fits = fitting(shift_kw, share).min()
    return Model(
        model.batteries.scaled(np.full(len(model.batteries), fits)), fits * shift_kw, share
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

    def __init__(self, vehicles: list[Reduced], bases: list[Reduced], hours: Array) -> None:
        self._vehicles, self._bases, self._hours = vehicles, bases, hours
        # A spare state and row keep every matrix nonempty when no vehicle can move.
        self._basis = np.hstack([*(each.basis for each in vehicles), np.zeros((len(hours), 1))])
        self._rows = _diagonal([each.rows for each in vehicles])
        self._pinned = _diagonal([each.pinned for each in vehicles])
        self._room = np.concatenate([*(each.room for each in vehicles), [1.0]])

    def solve(self, base_sets: Batteries, sizes: Index, time_limit_s: float) -> float:
        """Returns the seconds that it took."""
        import cvxpy as cp

        bases, rows, pinned = self._bases, self._rows, self._pinned
        basis = sparse.csr_array(self._basis)
        scale = cp.Variable(len(bases), nonneg=True)  # sigma
        moved_kw = cp.Variable((len(bases), len(self._hours)))  # mu
        shift = cp.Variable(basis.shape[1])  # gamma
        maps = {}  # Gamma
        reach, conditions = rows @ shift, [pinned @ shift == 0]
        for k, base in enumerate(bases):
            if not len(base.room):
                conditions.append(scale[k] == sizes[k])
                continue
            maps[k] = cp.Variable((basis.shape[1], base.basis.shape[1]))
            multipliers = cp.Variable((rows.shape[0], len(base.room)), nonneg=True)  # eq. 20
            conditions += [
                basis @ maps[k] == scale[k] * base.basis,  # eq. 19
                multipliers @ sparse.csc_array(base.rows) == rows @ maps[k],  # eq. 21
                pinned @ maps[k] == 0,
            ]
            reach += multipliers @ base.room
        centres_kw = np.array([base.centre_kw for base in bases])
        origin_kw = np.sum([vehicle.centre_kw for vehicle in self._vehicles], axis=0)
        conditions += [
            cp.sum(moved_kw, axis=0) + scale @ centres_kw == origin_kw + basis @ shift,  # eq. 18
            reach <= self._room,  # eq. 22
        ]
        distance = sum(
            cp.norm(constraints(self._hours) @ moved_kw[k] + (scale[k] - sizes[k]) * sides)
            for k, sides in enumerate(base_sets.sides())
        )
        problem = cp.Problem(cp.Minimize(distance / len(self._vehicles)), conditions)
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                problem.solve(
                    cp.CLARABEL,
                    time_limit=max(time_limit_s, 1e-9),
                    max_threads=1,
                    # Only a large dense block repays a supernodal factorisation.
                    direct_solve_method="faer" if _couplings(bases) > 500 else "qdldl",
                )
        except cp.SolverError as error:
            raise SolveError("Clarabel could not solve the paper's program") from error
        if problem.status == cp.USER_LIMIT:
            raise SolveError("the paper's program ran out of time")
        if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise SolveError(f"the paper's program ended as {problem.status}")
        self._scale = np.where(scale.value > 1e-5, scale.value, 0)
        self._moved_kw = moved_kw.value + self._scale[:, None] * centres_kw
        self._shift = shift.value
        self._maps = {k: variable.value for k, variable in maps.items() if self._scale[k]}
        return float(problem.compilation_time + problem.solver_stats.solve_time)

    def answer(self) -> tuple[Array, Array, Array, Array]:
        """Scales, and in kW the batteries' centres, the vehicles' centres and their shares."""
        vehicles, periods = self._vehicles, len(self._hours)
        ends = np.cumsum([vehicle.basis.shape[1] for vehicle in vehicles])
        # The solver meets equalities only nearly, so each answer is projected onto them.
        pinned = self._pinned.toarray()
        shift = self._shift - np.linalg.lstsq(pinned, pinned @ self._shift)[0]
        parts = zip(vehicles, np.split(shift, ends), strict=False)
        shift_kw = np.array([vehicle.centre_kw + vehicle.basis @ part for vehicle, part in parts])
        equalities = np.vstack([self._basis, pinned])
        share = np.zeros((len(vehicles), len(self._bases), periods, periods))
        for k, found in self._maps.items():
            basis, stacked = self._bases[k].basis, found / self._scale[k]
            miss = np.pad(basis, ((0, len(pinned)), (0, 0))) - equalities @ stacked
            stacked += np.linalg.lstsq(equalities, miss)[0]
            for i, part in enumerate(np.split(stacked @ np.linalg.pinv(basis), ends)[:-1]):
                share[i, k] = vehicles[i].basis @ part
        return self._scale, self._moved_kw, shift_kw, share


def _diagonal(blocks: list[Array]) -> sparse.csr_array:
    return sparse.block_diag([*map(sparse.coo_array, blocks), [[1.0]]], "csr")


def _couplings(bases: list[Reduced]) -> int:
    return sum(base.basis.shape[1] ** 2 for base in bases)


def _refuse_above(multipliers: int, couplings: int, joint: bool) -> None:
    times = max(multipliers / MOST_MULTIPLIERS, couplings / MOST_COUPLINGS)
    if times > 1:
        raise InputError(
            f"the paper's {'joint' if joint else 'cluster-wise'} program would be at least "
            f"{times:.1f} times too large: lower the number of periods (use longer ones), of "
            f"{'batteries or of ' if joint else ''}vehicles, or choose the fit "
            f"{'clusterwise or ' if joint else ''}fast"
        )
