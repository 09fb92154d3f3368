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
from controller.flex.normal import NormalEquations

PRECISE = 1e-8
"""How near to its least an aim comes, as a share of its range over the variables' bounds."""
_NO_MISS = 1e-4
_SIZE_POWER = 0.7
"""Wide variables keep further from their bounds, so that steps do not multiply with the fleet."""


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
        row = np.append(row[kept], loose)
        entries = np.append(reach[kept], (least - most)[loose]) * row_scale[row]
        length = np.append(np.bincount(column[kept], minlength=len(low)), np.ones_like(loose))
        matrix = sparse.csc_array(
            (entries, (binds.cumsum() - 1)[row], np.append(0, length.cumsum())),
            shape=(binds.sum(), len(length)),
        )
        size = np.append(width, (most - least)[loose])
        size = (size / np.median(size[size > 0])).clip(1) ** _SIZE_POWER
        right = (least * row_scale)[binds]
        return cls(low, width, matrix, right, row_scale, size, NormalEquations(matrix))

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

    @property
    def prices(self) -> Array:
        """How the last aim changes as each row's binding bound rises."""
        prices = self._program.row_scale.copy()
        prices[prices > 0] *= self._price
        return prices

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
        share[free], still_free[free], price = minimise(
            program.equations,
            right,
            (cost / unit, curvature / unit),
            share[free],
            program.size[free],
            precision,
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

    def least(self, aim: Aim, prices: Array) -> float:
        """No answer on this face costs less. By weak duality, that holds whatever the prices."""
        program, kept = self._program, self._program.row_scale > 0
        price = prices[kept] / program.row_scale[kept]
        reduced = program.in_shares(aim)[0] - program.matrix.T @ price
        parts = np.where(self._free, np.minimum(reduced, 0), reduced * self._share)
        at_low = sum((program.low[variables] * cost).sum() for variables, cost, _ in aim.terms)
        return float(at_low + price @ program.right + parts.sum())

    def _variables(self, aim: Aim) -> Index:
        variables = np.concatenate(
            [np.empty(0, np.intp), *(each.ravel() for each, *_ in aim.terms)]
        )
        return variables[variables >= 0]

    def _can_change(self, aim: Aim) -> bool:
        return bool(self._free[self._variables(aim)].any())

    def _misses(self, aim: Aim) -> bool:
        return any((self[variables] * cost > _NO_MISS).any() for variables, cost, _ in aim.terms)
