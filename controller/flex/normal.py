"""The linear system that every step of the interior-point method solves."""

import numpy as np
import qdldl
from scipy import sparse

from controller.flex.batteries import Array, Index, Mask
from controller.flex.lp import SolveError

_LONG = 16
"""A column with more entries, such as a peak's, would join all its rows to each other."""
_RELATIVE_NUDGE, _ABSOLUTE_NUDGE = 1e-13, 1e-12
"""Added to the diagonal, since rows may repeat each other once variables are fixed."""


def by_column(entries: Array, row: Index, length: Index, rows: int) -> sparse.csc_array:
    """A matrix from its entries in order, and how many of them each column has."""
    starts = np.zeros(len(length) + 1, np.int32)
    np.cumsum(length, out=starts[1:])
    parts = entries, row.astype(np.int32, copy=False), starts
    return sparse.csc_array(parts, shape=(rows, len(length)))


class NormalEquations:
    """`A x = miss` with `x = weight * (pull + A' y)`, for one sparse A and changing weights.

    Vehicles meet only in their circuit's rows, and circuits only in the site's. A minimum-degree
    order therefore takes out the vehicles first, then each circuit, and last the site. The work
    is linear in the fleet.
    """

    def __init__(self, matrix: sparse.csc_array) -> None:
        self._whole = matrix
        self._rows, count = matrix.shape
        length = np.diff(matrix.indptr)
        column = np.repeat(np.arange(count), length)
        is_long = length > _LONG
        self._long = np.flatnonzero(is_long)
        size = self._rows + len(self._long)

        # Each pair of entries in a short column adds to one place of the upper triangle.
        partners = (matrix.indptr[1:][column] - np.arange(matrix.nnz)) * ~is_long[column]
        first = np.repeat(np.arange(matrix.nnz), partners)
        second = first + np.arange(len(first)) - np.repeat(partners.cumsum() - partners, partners)
        # A long column is an unknown of its own, on the border of the system.
        border = np.flatnonzero(is_long[column])
        row = matrix.indices.astype(np.int64)
        keys = (
            row[second] * size + row[first],
            (self._rows + np.searchsorted(self._long, column[border])) * size + row[border],
            np.arange(size) * (size + 1),
        )
        places, place = np.unique(np.concatenate(keys), return_inverse=True)
        products, pairs = matrix.data[first] * matrix.data[second], length * (length + 1) // 2
        self._products = by_column(products, place[: len(first)], pairs * ~is_long, len(places))
        self._border = place[len(first) : -size], matrix.data[border]
        self._diagonal = place[-size:]
        pattern = places % size, np.searchsorted(places, np.arange(size + 1) * size)
        self._upper = sparse.csc_matrix((np.zeros(len(places)), *pattern), shape=(size, size))
        self._solver: qdldl.Solver | None = None

    def use(self, columns: Mask) -> None:
        """From here on, A is just these columns."""
        among = np.flatnonzero(columns)
        self._used_products, self.matrix = self._products[:, among], self._whole[:, among]
        self._transposed = self.matrix.T
        used = np.flatnonzero(columns[self._long])
        self._long_at = np.searchsorted(among, self._long[used])
        self._long_places = self._rows + used

    def factorise(self, weight: Array) -> None:
        data = self._used_products @ weight
        own, border = self._diagonal[: self._rows], self._diagonal[self._rows :]
        data[own] = data[own] * (1 + _RELATIVE_NUDGE) + _ABSOLUTE_NUDGE
        data[self._border[0]] = self._border[1]
        data[border] = -1e30
        data[self._diagonal[self._long_places]] = -1 / weight[self._long_at]
        self._weight = weight
        self._weight[self._long_at] = 0
        self._upper.data = data
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(self._upper, upper=True)
            else:
                self._solver.update(self._upper, upper=True)
        except (ValueError, RuntimeError) as error:
            raise SolveError(f"the plan's equations have no solution: {error}") from error

    def solve(self, miss: Array, pull: Array) -> tuple[Array, Array, Array]:
        """The step x, the prices y, and `pull + A' y`."""
        assert self._solver is not None
        right = np.zeros(self._upper.shape[0])
        right[: self._rows] = miss - self.matrix @ (self._weight * pull)
        right[self._long_places] = -pull[self._long_at]
        solution = self._solver.solve(right)
        price = solution[: self._rows]
        pulled = self._transposed @ price
        pulled += pull
        step = self._weight * pulled
        step[self._long_at] = solution[self._long_places]
        return step, price, pulled
