"""A thin linear-program builder over HiGHS.

cvxpy takes longer to compile a depot-sized program than HiGHS takes to solve it, so programs on
the control path are assembled here from index arrays.
"""

from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from controller.flex.batteries import Array, Batteries
from controller.flex.batteries import Index as Index

ABSENT = -1
"""The index of a variable or row that was left out. Its value is 0."""


class SolveError(RuntimeError):
    """A solver gave no usable answer."""


@dataclass(frozen=True)
class Solution:
    objective: float
    _values: Array
    _duals: Array

    def __getitem__(self, variables: Index) -> Array:
        return self._values[variables]

    def dual(self, rows: Index) -> Array:
        """How the objective changes as each row's binding bound rises."""
        return self._duals[rows]


class LinearProgram:
    """A minimisation. Variables and rows come in arrays of any shape, named by their indices."""

    def __init__(self) -> None:
        self._variables = _Blocks()
        self._rows = _Blocks()
        self._terms: list[list[NDArray[Any]]] = []
        self._costs: list[tuple[Index, Array]] = []

    def variables(self, low: ArrayLike, high: ArrayLike, where: ArrayLike = True) -> Index:
        return self._variables.add(low, high, where)

    def rows(self, low: ArrayLike, high: ArrayLike, where: ArrayLike = True) -> Index:
        return self._rows.add(low, high, where)

    def add(self, rows: Index, variables: Index, factor: ArrayLike = 1.0) -> None:
        """Add `factor * variable` to each row. The three are broadcast together."""
        parts = np.broadcast_arrays(rows, variables, np.asarray(factor, float))
        self._terms.append([part.flatten() for part in parts])

    def charge(self, variables: Index, cost: ArrayLike) -> None:
        """Add `cost * variable` to the objective."""
        self._costs.append((variables, np.array(cost, float)))

    def profiles(self, batteries: Batteries) -> Index:
        """Variables [N, T] for the power of each battery, held to its set."""
        min_kw, max_kw, min_kwh, max_kwh = batteries.bounds
        hours = batteries.period_h
        power = self.variables(min_kw, max_kw, where=(min_kw != 0) | (max_kw != 0))
        # Most vehicles need one row, for their total: it implies their other energy bounds.
        chained = np.logical_or(*batteries.binding_energy()).any(axis=1)
        total = self.rows(min_kwh[:, -1], max_kwh[:, -1], where=~chained)
        self.add(total[:, None], power, hours)
        if chained.any():
            energy = self.variables(min_kwh[chained], max_kwh[chained])
            balance = self.rows(np.zeros(energy.shape), 0)
            self.add(balance, power[chained], hours)
            self.add(balance, energy, -1)
            self.add(balance[:, 1:], energy[:, :-1])
        return power

    def assembled(self) -> tuple[sparse.csc_array, tuple[Array, Array], tuple[Array, Array]]:
        """The matrix, the variables' bounds and the rows' bounds.

        One spare variable and row come last, which is where ABSENT points.
        """
        bounds, row_bounds = self._variables.bounds(), self._rows.bounds()
        rows, columns, factors = map(np.concatenate, zip(*self._terms, strict=True))
        keep = (rows != ABSENT) & (columns != ABSENT) & (factors != 0)
        places = rows[keep].astype(np.int32), columns[keep].astype(np.int32)
        shape = len(row_bounds[0]), len(bounds[0])
        return sparse.csc_array((factors[keep], places), shape=shape), bounds, row_bounds

    def solve(self, time_limit_s: float = np.inf, **options: str | float) -> Solution:
        """Solve to optimality or raise SolveError. `options` are HiGHS options."""
        matrix, (low, high), (row_low, row_high) = self.assembled()
        cost = np.zeros(len(low))
        for variables, amount in self._costs:
            np.add.at(cost, *np.broadcast_arrays(variables, amount))

        solver = highspy.Highs()
        for name, value in {"output_flag": False, "time_limit": time_limit_s, **options}.items():
            solver.setOptionValue(name, value)
        solver.passModel(
            len(low), len(row_low), matrix.nnz, int(highspy.MatrixFormat.kColwise),
            int(highspy.ObjSense.kMinimize), 0.0, cost, low, np.maximum(low, high),
            row_low, np.maximum(row_low, row_high), matrix.indptr, matrix.indices, matrix.data,
            np.zeros(len(low), np.int32),
        )  # fmt: skip
        solver.run()
        status = solver.getModelStatus()
        if status != highspy.HighsModelStatus.kOptimal:
            raise SolveError(f"HiGHS ended with: {solver.modelStatusToString(status)}")
        found = solver.getSolution()
        values = np.array(found.col_value)
        return Solution(float(cost @ values), values, np.array(found.row_dual))


class _Blocks:
    """The bounds of variables or rows, numbered as they are added."""

    def __init__(self) -> None:
        self._count = 0
        self._low: list[Array] = []
        self._high: list[Array] = []

    def add(self, low: ArrayLike, high: ArrayLike, where: ArrayLike) -> Index:
        lows, highs, keep = np.broadcast_arrays(low, high, where)
        self._low.append(lows[keep])
        self._high.append(highs[keep])
        index = np.where(keep, keep.cumsum().reshape(keep.shape) + (self._count - 1), ABSENT)
        self._count += len(self._low[-1])
        return index

    def bounds(self) -> tuple[Array, Array]:
        return np.concatenate([*self._low, [0.0]]), np.concatenate([*self._high, [0.0]])
