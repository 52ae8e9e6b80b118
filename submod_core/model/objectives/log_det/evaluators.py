"""The evaluators of `log-det` on the members' kernel matrix K_S.

A row's gain is log(1 + r), where r = sim(x, x) − sᵀ(I + K_S)⁻¹s and s holds its similarities to the
members. In the terms of Gaussian processes, r is the posterior variance of x, once the members have
been observed with noise of variance 1.
"""

import math

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints, read_only_floats
from submod_core.base.kernels.compiling import simd_kernel
from submod_core.base.rows.rows import Rows
from submod_core.model.objectives.common.objective import Evaluator
from submod_core.model.objectives.common.similarity import SimilarityKernel

from .cholesky import all_leverages, rank_one_update, solve_lower


def gains_from_variances(variances: Floats) -> Floats:
    """Return log(1 + r) for each posterior variance r, which rounding may have made negative."""
    return np.log1p(np.maximum(variances, 0.0))


@simd_kernel
def _extend_factor(
    factor: Floats, similarities: Floats, diagonal: Floats, members: Ints, start: int
) -> Floats:
    """Compute the rows of `factor` from `start` on, and return the pool's posterior variances.

    Args:
        factor: L⁻¹·`similarities`, where L is the Cholesky factor of I + K_S. The entries in the
            members' own columns hold only below L's diagonal.
        similarities: For each member, its similarities to the pool.
        diagonal: sim(x, x) for each row of the pool.
        members: The members' positions in the pool.
        start: The number of leading members whose rows are still valid.
    """
    variances = diagonal.copy()
    for i in range(len(members)):
        row = factor[i]
        if i >= start:
            row[:] = similarities[i]
            for earlier in range(i):
                earlier_row = factor[earlier]
                weight = earlier_row[members[i]]
                for x in range(len(row)):
                    row[x] -= weight * earlier_row[x]
            row /= math.sqrt(1 + max(variances[members[i]], 0.0))
        for x in range(len(row)):
            variances[x] -= row[x] ** 2
    return variances


class PosteriorEvaluator(Evaluator):
    """Keeps the gains of all rows up to date, by incremental Cholesky. This suits a small pool.

    A removal computes the later members' rows again, as downdating would let errors grow.
    """

    has_leave_one_out_gains = True
    step_cost = 3.0

    def __init__(self, pool: Rows, kernel: SimilarityKernel) -> None:
        super().__init__(pool)
        self._kernel = kernel
        self._points = kernel.points(pool)
        self._columns = kernel.as_columns(self._points)
        self._diagonal = np.array(kernel.diagonal(self._points))
        self._members: list[int] = []
        # These two have a row for each member, and room to grow.
        self._similarities = np.empty((0, len(pool)))
        self._factor = np.empty((0, len(pool)))
        # A search adds the same few rows again and again.
        self._cached_similarities: dict[int, Floats] = {}
        self._variances = self._diagonal
        self.all_gains = gains_from_variances(self._variances)
        self.batch = max(len(pool), 1)

    def add(self, row: int) -> float:
        gain = self.gain(row)
        size = len(self._members)
        if size == len(self._factor):
            room = np.empty((size + 16, len(self.pool)))
            self._similarities = np.vstack([self._similarities, room])
            self._factor = np.vstack([self._factor, room])
        if row not in self._cached_similarities:
            point = self._points[row : row + 1]
            (self._cached_similarities[row],) = self._kernel.between(point, self._columns)

        self._similarities[size] = self._cached_similarities[row]
        self._members.append(row)
        self._update_from(size)
        self.step_cost = 3 + size**2 * len(self.pool) / 200_000
        return gain

    def remove(self, row: int) -> float:
        index = self._members.index(row)
        last = self._members.pop()
        if last != row:
            self._members[index] = last
            self._similarities[index] = self._similarities[len(self._members)]
        self._update_from(index)
        return self.gain(row)

    def leave_one_out_gains(self, members: Ints) -> Floats:
        """Apply the leave-one-out formula of Gaussian processes.

        With B = (I + K_S)⁻¹, dropping a member m raises a row's variance by (B·s)[m]² / B[m, m].
        """
        similarities = np.array([self._cached_similarities[row] for row in members.tolist()])
        inverse = np.linalg.inv(similarities[:, members] + np.eye(len(members)))
        increases = np.square(inverse @ similarities) / inverse.diagonal()[:, None]
        return gains_from_variances(self._variances + increases)

    def _update_from(self, start: int) -> None:
        members = np.array(self._members, np.int64)
        self._variances = _extend_factor(
            self._factor, self._similarities, self._diagonal, members, start
        )
        self.all_gains = gains_from_variances(self._variances)


class CholeskyEvaluator(Evaluator):
    """Keeps the Cholesky factor of I + K_S up to date, and computes gains only on demand."""

    batch = 8

    def __init__(self, pool: Rows, kernel: SimilarityKernel) -> None:
        super().__init__(pool)
        self._kernel = kernel
        self._points = kernel.points(pool)
        self._diagonal = kernel.diagonal(self._points)
        self._members: list[int] = []  # in the order of the factor's rows
        self._factor = np.empty((0, 0))  # with room to grow

    def _similarities_to_members(self, rows: Ints) -> Floats:
        columns = self._kernel.as_columns(self._points[self._members])
        return read_only_floats(self._kernel.between(self._points[rows], columns))

    def gains(self, rows: Ints) -> Floats:
        explained = all_leverages(self._factor, self._similarities_to_members(rows))
        return gains_from_variances(self._diagonal[rows] - explained)

    def add(self, row: int) -> float:
        """Append a row to the factor, and return the log of its squared diagonal entry."""
        (new_row,) = solve_lower(self._factor, self._similarities_to_members(np.array([row])))
        size = len(self._members)
        if size == len(self._factor):
            self._factor = np.pad(self._factor, (0, size // 4 + 8))
        variance = max(float(self._diagonal[row] - new_row @ new_row), 0.0)
        self._factor[size, :size] = new_row
        self._factor[size, size] = math.sqrt(1 + variance)

        self._members.append(row)
        self.step_cost = 3 + size**2 / 5_000
        return math.log1p(variance)

    def remove(self, row: int) -> float:
        """Delete the member's row and column from the factor, and return its loss."""
        factor = self._factor
        size = len(self._members)
        index = self._members.index(row)
        del self._members[index]

        # The block of the later members absorbs the deleted column, and then they all move up.
        trailing_block = factor[index + 1 : size, index + 1 : size].copy()
        rank_one_update(trailing_block, read_only_floats(factor[index + 1 : size, index]), 1.0)
        factor[index : size - 1, :index] = factor[index + 1 : size, :index]
        factor[index : size - 1, index : size - 1] = trailing_block
        return self.gain(row)
