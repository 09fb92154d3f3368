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
from controller.flex.lp import LinearProgram
from controller.flex.mehrotra import minimise
from controller.flex.normal import NormalEquations, by_column

PRECISE = 1e-8
"""How near to its least an aim comes, as a share of its range over the variables' bounds."""
_NO_MISS = 1e-4
_SIZE_POWER = 0.7
"""Wide variables keep further from their bounds, so that steps do not multiply with the fleet."""


@dataclass
class Aim:
    """A sum of `cost * x + curvature * x**2 / 2`. One term names no variable twice."""

    terms: list[tuple[Index, Array | float, Array | float]] = field(default_factory=list)

    def charge(self, variables: Index, cost: Array | float, curvature: Array | float = 0.0) -> Self:
        self.terms.append((variables, cost, curvature))
        return self

    def __add__(self, other: "Aim") -> "Aim":
        return Aim(self.terms + other.terms)

    def arrays(self, count: int) -> Array:
        """The cost and the curvature of each of `count` variables."""
        costs, curvatures = both = np.zeros((2, count))
        for variables, cost, curvature in self.terms:
            costs[variables] += cost
            curvatures[variables] += curvature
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
    size: Array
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
        row = np.concatenate([row[kept], loose])
        entries = np.concatenate([reach[kept], (least - most)[loose]]) * row_scale[row]
        length = np.bincount(column[kept], minlength=len(low) + len(loose))
        length[len(low) :] = 1
        matrix = by_column(entries, (binds.cumsum() - 1)[row], length, int(binds.sum()))
        size = np.concatenate([width, (most - least)[loose]])
        usual = np.sort(size[size > 0])[np.count_nonzero(size) // 2]
        size = np.maximum(size / usual, 1) ** _SIZE_POWER
        right = (least * row_scale)[binds]
        return cls(low, width, matrix, right, row_scale, size, NormalEquations(matrix))

    def in_shares(self, aim: Aim) -> Array:
        """The cost and the curvature of each share."""
        both, stated = np.zeros((2, self.matrix.shape[1])), slice(len(self.low))
        cost, curvature = aim.arrays(len(self.low))
        both[0, stated] = (cost + curvature * self.low) * self.width
        both[1, stated] = curvature * self.width**2
        return both


@dataclass(frozen=True)
class Face:
    """The answers to a program that are still in the running, and one in their middle."""

    _program: _Program
    _share: Array
    _free: Mask
    _price: Array
    _right: Array | None
    """What the rows must come to, for as long as the shares do not keep them."""

    @classmethod
    def whole(cls, lp: LinearProgram) -> Self:
        """All answers to a program whose variables have finite bounds."""
        program = _Program.of(lp)
        rows, count = program.matrix.shape
        free = np.append(program.width > 0, np.ones(count - len(program.width), bool))
        return cls(program, np.full(count, 0.5), free, np.zeros(rows), program.right)

    def __getitem__(self, variables: Index) -> Array:
        program = self._program
        share = self._share[: len(program.low)]
        return program.low[variables] + program.width[variables] * share[variables]

    def cost(self, aim: Aim) -> float:
        """The aim's linear part."""
        return float(sum((self[variables] * cost).sum() for variables, cost, _ in aim.terms))

    @property
    def prices(self) -> Array:
        """How the last aim changes as each row's binding bound rises."""
        prices = self._program.row_scale.copy()
        prices[prices > 0] *= self._price
        return prices

    def minimised(self, aim: Aim, precision: float = PRECISE) -> Self:
        """The answers on this face that are best for the aim."""
        program, free = self._program, self._free
        cost, curvature = (each[free] for each in program.in_shares(aim))
        # The least costs are found as shares of the greatest, so that no unit matters.
        unit = float(np.abs(cost).sum() + curvature.sum()) / max(len(cost), 1)
        if self._right is None and not unit:
            return replace(self, _price=0 * self._price)
        unit = unit or 1.0
        program.equations.use(free)
        if self._right is None:
            right = program.equations.matrix @ self._share[free]
        else:
            right = self._right - program.matrix @ (self._share * ~free)
        share, still_free = self._share.copy(), self._free.copy()
        share[free], still_free[free], price = minimise(
            program.equations,
            right,
            (cost / unit, curvature / unit),
            share[free],
            program.size[free],
            precision,
        )
        # Only one value of a curved variable is best.
        still_free[free] &= curvature == 0
        return type(self)(program, share, still_free, price * unit, None)

    def settled(self, aims: Sequence[Aim]) -> Self:
        """The best answers to each aim in turn. An aim is a miss: its variables are best at 0."""
        aims = [aim for aim in aims if self._can_change(aim)]
        if len(aims) <= 1:
            return self.minimised(aims[0]) if aims else self
        # Mostly nothing need be missed, which one solve shows.
        trial = self.minimised(sum(aims, Aim()))
        missed = [trial._misses(aim) for aim in aims]
        if not any(missed):
            return trial
        first = missed.index(True)
        face = self.minimised(sum(aims[:first], Aim())) if first else self
        return face.minimised(aims[first]).settled(aims[first + 1 :])

    def sparing(self, aims: Sequence[Aim]) -> Self:
        """The answers that miss none of these aims. If there are none, `minimised` raises."""
        return self._fixed(aims, 0 * self._share)

    def pinned(self, aims: Sequence[Aim], other: Self) -> Self:
        """This face, with the variables of these aims as they are on another."""
        return replace(self._fixed(aims, other._share), _right=self._program.matrix @ other._share)

    def least(self, aim: Aim, prices: Array) -> float:
        """No answer on this face costs less. By weak duality, that holds whatever the prices."""
        program, kept = self._program, self._program.row_scale > 0
        price = prices[kept] / program.row_scale[kept]
        reduced = program.in_shares(aim)[0] - program.matrix.T @ price
        parts = np.where(self._free, np.minimum(reduced, 0), reduced * self._share)
        at_low = sum((program.low[variables] * cost).sum() for variables, cost, _ in aim.terms)
        return float(at_low + price @ program.right + parts.sum())

    def _fixed(self, aims: Sequence[Aim], at: Array) -> Self:
        share, free = self._share.copy(), self._free.copy()
        variables = self._variables(sum(aims, Aim()))
        share[variables], free[variables] = at[variables], False
        return replace(self, _share=share, _free=free)

    def _variables(self, aim: Aim) -> Index:
        variables = np.concatenate(
            [np.empty(0, np.intp), *(each.ravel() for each, *_ in aim.terms)]
        )
        return variables[variables >= 0]

    def _can_change(self, aim: Aim) -> bool:
        return bool(self._free[self._variables(aim)].any())

    def _misses(self, aim: Aim) -> bool:
        return any((self[variables] * cost > _NO_MISS).any() for variables, cost, _ in aim.terms)
