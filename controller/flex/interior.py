"""Aims minimised one after another, each among the best answers to those before it.

An interior-point method ends in the middle of the set of best answers, and its prices show which
variables are at a bound all over that set. Fixing those leaves the set itself, a face of the
program. So a later aim cannot cost an earlier one anything, and no weights are needed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy import sparse

from controller.flex.batteries import EPSILON, Array, Index, Mask
from controller.flex.lp import LinearProgram, SolveError
from controller.flex.normal import NormalEquations

PRECISE = 1e-8
"""How near to its least an aim comes, as a share of its range over the variables' bounds."""
_MET, _NEARLY_MET = 1e-7, 1e-4
"""How far a row may be off, as a share of its range. The second holds once steps do not help."""
_NO_MISS = 1e-4
_MOST_STEPS = 80
_DAMPING = 1e-6
"""Keeps the weights of a step within what rounding can tell apart."""
_TO_BOUNDARY = 0.9995
_SIDES = np.array([[1.0], [-1.0]])


@dataclass
class Aim:
    """A sum of `cost * x + curvature * x**2 / 2` over some variables."""

    terms: list[tuple[Index, Array | float, Array | float]] = field(default_factory=list)

    def charge(self, variables: Index, cost: Array | float, curvature: Array | float = 0.0) -> Self:
        self.terms.append((variables, cost, curvature))
        return self

    def __add__(self, other: "Aim") -> "Aim":
        return Aim(self.terms + other.terms)

    def arrays(self, count: int) -> Array:
        """The cost and the curvature of each of `count` variables."""
        both = np.zeros((2, count))
        for variables, *amounts in self.terms:
            for total, amount in zip(both, amounts, strict=True):
                if np.any(amount):
                    # `add.at` reads past an amount that it has to broadcast itself.
                    amounts_each = np.broadcast_to(amount, variables.shape).ravel()
                    np.add.at(total, variables.ravel(), amounts_each)
        return both


@dataclass(frozen=True)
class _Program:
    """`matrix @ share = right`, where a variable is `low + width * share` and a share is 0 to 1.

    Each row that can bind has a variable of its own for its value.
    """

    low: Array
    width: Array
    matrix: sparse.csc_array
    right: Array
    row_scale: Array
    """What each of the stated rows is multiplied by, which is 0 for those left out."""
    equations: NormalEquations

    @classmethod
    def of(cls, lp: LinearProgram) -> Self:
        stated, (low, high), (row_low, row_high) = lp.assembled()
        width = (high - low) * (high - low > EPSILON)
        row, column = stated.indices, np.repeat(np.arange(len(low)), np.diff(stated.indptr))
        reach, base = stated.data * width[column], stated @ low
        down, up = (np.bincount(row, reach * side, len(base)) for side in (reach < 0, reach > 0))
        least, most = (np.clip(bound - base, down, up) for bound in (row_low, row_high))
        binds = (least > down) | (most < up)
        row_scale = binds / np.maximum(np.maximum(up, -down), EPSILON)

        kept = binds[row] & (reach != 0)
        loose = np.flatnonzero(binds & (most - least > EPSILON))
        row = np.append(row[kept], loose)
        entries = np.append(reach[kept], (least - most)[loose]) * row_scale[row]
        length = np.append(np.bincount(column[kept], minlength=len(low)), np.ones_like(loose))
        matrix = sparse.csc_array(
            (entries, (binds.cumsum() - 1)[row], np.append(0, length.cumsum())),
            shape=(binds.sum(), len(length)),
        )
        return cls(
            low, width, matrix, (least * row_scale)[binds], row_scale, NormalEquations(matrix)
        )

    def in_shares(self, aim: Aim) -> tuple[Array, Array]:
        cost, curvature = aim.arrays(len(self.low))
        rest = np.zeros(self.matrix.shape[1] - len(self.low))
        slope = (cost + curvature * self.low) * self.width
        return np.append(slope, rest), np.append(curvature * self.width**2, rest)


@dataclass(frozen=True)
class Face:
    """The answers to a program that are still in the running, and one in their middle."""

    _program: _Program
    _share: Array
    _free: Mask
    _price: Array
    _feasible: bool = False

    @classmethod
    def whole(cls, lp: LinearProgram) -> Self:
        """All answers to a program whose variables have finite bounds."""
        program = _Program.of(lp)
        rows, count = program.matrix.shape
        free = np.append(program.width > 0, np.ones(count - len(program.width), bool))
        return cls(program, np.full(count, 0.5), free, np.zeros(rows))

    def __getitem__(self, variables: Index) -> Array:
        program = self._program
        share = self._share[: len(program.low)]
        return program.low[variables] + program.width[variables] * share[variables]

    def cost(self, aim: Aim) -> float:
        """The aim's linear part."""
        return float(sum((self[variables] * cost).sum() for variables, cost, _ in aim.terms))

    def dual(self, rows: Index) -> Array:
        """How the last aim changes as each row's binding bound rises."""
        price = self._program.row_scale.copy()
        price[price > 0] *= self._price
        return price[rows]

    def minimised(self, aim: Aim, precision: float = PRECISE) -> Self:
        """The answers on this face that are best for the aim."""
        program, free = self._program, np.flatnonzero(self._free)
        cost, curvature = (each[free] for each in program.in_shares(aim))
        # The least costs are found as shares of the greatest, so that no unit matters.
        unit = float(np.abs(cost).sum() + curvature.sum()) / max(len(free), 1)
        if self._feasible and not unit:
            return replace(self, _price=0 * self._price)
        unit = unit or 1.0
        program.equations.use(free)
        right = program.equations.matrix @ self._share[free]
        if not self._feasible:
            right += program.right - program.matrix @ self._share
        share, still_free = self._share.copy(), self._free.copy()
        share[free], still_free[free], price = _minimise(
            program.equations, right, cost / unit, curvature / unit, share[free], precision
        )
        # Only one value of a curved variable is best.
        still_free[free[curvature > 0]] = False
        return type(self)(program, share, still_free, price * unit, True)

    def settled(self, aims: Sequence[Aim]) -> Self:
        """The best answers to each aim in turn. An aim is a miss: its variables are best at 0."""
        aims = [aim for aim in aims if self._can_change(aim)]
        if len(aims) <= 1:
            return self.minimised(sum(aims, Aim()))
        # Mostly nothing need be missed, which one solve shows.
        trial = self.minimised(sum(aims, Aim()))
        missed = [trial._misses(aim) for aim in aims]
        if not any(missed):
            return trial
        first = missed.index(True)
        face = self.minimised(sum(aims[:first], Aim())) if first else self
        return face.minimised(aims[first]).settled(aims[first + 1 :])

    def pinned(self, aims: Sequence[Aim], other: Self) -> Self:
        """This face, with the variables of these aims as they are on another."""
        share, free = self._share.copy(), self._free.copy()
        for variables in map(self._variables, aims):
            share[variables], free[variables] = other._share[variables], False
        return replace(self, _share=share, _free=free, _feasible=False)

    def least(self, aim: Aim, priced: Self) -> float:
        """No answer on this face costs less, by weak duality at the prices found on another."""
        program = self._program
        cost, _ = program.in_shares(aim)
        reduced = cost - program.matrix.T @ priced._price
        at_low = aim.arrays(len(program.low))[0] @ program.low
        parts = np.where(self._free, np.minimum(reduced, 0), reduced * self._share)
        return float(at_low + priced._price @ program.right + parts.sum())

    def _variables(self, aim: Aim) -> Index:
        variables = np.concatenate(
            [np.empty(0, np.intp), *(each.ravel() for each, *_ in aim.terms)]
        )
        return variables[variables >= 0]

    def _can_change(self, aim: Aim) -> bool:
        return bool(self._free[self._variables(aim)].any())

    def _misses(self, aim: Aim) -> bool:
        return any((self[variables] * cost > _NO_MISS).any() for variables, cost, _ in aim.terms)


def _minimise(
    equations: NormalEquations,
    right: Array,
    cost: Array,
    curvature: Array,
    start: Array,
    precision: float,
) -> tuple[Array, Mask, Array]:
    """Mehrotra's predictor and corrector. Returns the shares, the free ones and the prices."""
    matrix, transposed = equations.matrix, equations.transposed
    count, curved = len(start), curvature.any()
    price = np.zeros(len(right))
    if not len(right) and not curved:
        return np.where(cost, cost < 0, start), cost == 0, price
    # Each share's distance from its two bounds, and how hard each of those pushes.
    room = np.stack([start, 1 - start]).clip(EPSILON)
    push, stiffness = 1 / room, curvature + _DAMPING

    off = np.inf
    for _ in range(_MOST_STEPS):
        pull = transposed @ price - cost
        if curved:
            pull -= curvature * room[0]
        miss, slack = right - matrix @ room[0], room * push
        mean = slack.sum() / (2 * count)
        off, last_off = np.abs(miss).max(initial=0), off
        if mean < precision and off < (_NEARLY_MET if off > last_off / 2 else _MET):
            gap = pull.clip(0).sum() - pull @ room[0]
            if gap < 10 * precision * count:
                return room[0], (push < room).all(axis=0), price
        signed = _SIDES / room
        weight = 1 / (push[0] * signed[0] - push[1] * signed[1] + stiffness)
        equations.factorise(weight)

        growth = equations.solve(miss, pull)[1] * signed
        primal, dual = 1 / max(-growth.min(), 1), 1 / max(1 + growth.max(), 1)
        linear = slack * growth
        square = linear * growth
        # The mean slack after that step, which is `slack (1 + primal g) (1 - dual (1 + g))`.
        ahead = (primal * (1 - dual) - dual) * linear.sum() - primal * dual * square.sum()
        ahead = (1 - dual) * mean + ahead / (2 * count)
        wanted = linear + square + max(mean * (ahead / mean) ** 3, precision / 5)
        centring = wanted * signed
        change, step = equations.solve(miss, pull + centring[0] + centring[1])
        growth = step * signed
        pushed = wanted / slack - growth - 1

        primal, dual = (_TO_BOUNDARY / max(-each.min(), _TO_BOUNDARY) for each in (growth, pushed))
        if curved:
            primal = dual = min(primal, dual)
        room *= 1 + primal * growth
        push *= 1 + dual * pushed
        price += dual * change
    raise SolveError(f"no plan was found in {_MOST_STEPS} steps")
