"""`log-det` on the members' kernel matrix, for any positive semi-definite kernel.

    f(S) = log det(I + K_S)

K_S is the matrix of the members' similarities. A row's gain is log(1 + sim(x, x) − sᵀ(I + K_S)⁻¹s),
where s holds its similarities to the members.

The upper bound uses a Nyström approximation on d *anchor* rows. That maps each row x to a vector
φ(x) of length d, such that K = ΦΦᵀ + R with a positive semi-definite residual R. The first part is
a linear kernel, which the tangent of `tangent.py` bounds. By Hadamard's inequality, the residual
adds at most log(1 + R(x, x)) for each row, and R(x, x) = sim(x, x) − ‖φ(x)‖². So for any positive
definite d × d matrix A and any set of rows T,

    f(T) ≤ log det A + tr A⁻¹ − d + Σ_{x ∈ T} (φ(x)ᵀA⁻¹φ(x) + log(1 + R(x, x))).

The multipliers are the "anchors" and the Cholesky "factor" of A.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints, read_only_floats
from submod_core.base.rows.rows import Rows
from submod_core.model.objectives.common.objective import (
    ROUNDING,
    Evaluator,
    Multipliers,
    Objective,
    PerRow,
    Prices,
    Relaxation,
)
from submod_core.model.objectives.common.similarity import SimilarityKernel, map_tiles

from .cholesky import all_leverages, ridge_factor, solve_lower, squared_norms
from .evaluators import CholeskyEvaluator, PosteriorEvaluator, gains_from_variances
from .tangent import DesignRelaxation, tangent_constant

# Keeps the kernel matrix of the anchors well conditioned. It is multiplied by that matrix's largest
# entry, if that is above 1.
_ANCHOR_RIDGE = 1e-3
# More anchors tighten the bound, but pricing a row takes time quadratic in their number.
_MAX_ANCHORS = 256
# R(x, x) is a difference that may cancel, so this share of sim(x, x) is added to it.
_RESIDUAL_MARGIN = 2.0**-28
# An evaluator updates the gains of all rows if a change takes at most this many operations. The
# second limit is on the number of rows, as it may come to hold the similarities of all pairs.
_MAX_UPDATE_OPERATIONS = 2**22
_MAX_UPDATED_ROWS = 2_048


class KernelLogDet(Objective):
    """The log determinant of the identity plus the members' kernel matrix.

    Args:
        kernel: A positive semi-definite kernel.
        k: The largest size of a selection.
        product_length: How many products one similarity sums, if its error is relative to them and
            is not covered by the kernel's `error`.
    """

    tries_singleton_bound = True
    resumes_fit = False

    def __init__(self, kernel: SimilarityKernel, k: int, product_length: int = 0) -> None:
        self._kernel = kernel
        self._k = k
        self._product_length = product_length
        self.rounding = self._relative_error(k)
        # A value depends on up to k² similarities.
        self._similarity_error = 2 * kernel.error * k**2

    def _relative_error(self, size: int) -> float:
        """Return a bound on the relative error of a gain over a set of this size.

        The computed Cholesky factor is exact for a matrix whose entries are off by γ times its
        diagonal. That changes a posterior variance by at most 4γ·(size + 1)·(largest entry + 1) of
        itself. The first term allows for the condition number of the anchors' matrix.
        """
        gamma = (self._product_length + size + 8) * 2.0**-53
        return 64 * ROUNDING + 4 * gamma * (size + 1) * (self._kernel.largest + 1)

    def error(self, rows: Rows) -> float:
        return self._relative_error(len(rows)) * self.magnitude(rows) + self._similarity_error

    def parameters(self) -> list[dict[str, Any]]:
        return [self._kernel.parameters]

    def _kernel_matrix(self, rows: Rows) -> tuple[Floats, Floats]:
        """Return the similarities among some rows, and their points as columns."""
        points = self._kernel.points(rows)
        columns = self._kernel.as_columns(points)
        return self._kernel.between(points, columns), columns

    def value(self, rows: Rows) -> float:
        return float(self.increments(rows).sum())

    def increments(self, members: Rows) -> Floats:
        matrix, _ = self._kernel_matrix(members)
        factor = _cholesky(matrix, ridge=1.0)
        # The factor's own diagonal is √(1 + variance), in which a small variance is lost.
        np.fill_diagonal(factor, 0.0)
        return gains_from_variances(np.diag(matrix) - squared_norms(factor))

    def gains(self, members: Rows) -> PerRow:
        kernel = self._kernel
        matrix, columns = self._kernel_matrix(members)
        factor = _cholesky(matrix, ridge=1.0)

        def gains_of(rows: Rows) -> Floats:
            points = kernel.points(rows)
            explained = kernel.reduce_rows(points, columns, partial(all_leverages, factor))
            return gains_from_variances(kernel.diagonal(points) - explained)

        return gains_of

    def evaluator(self, pool: Rows) -> Evaluator:
        operations = len(pool) * self._k**2 + self._kernel.points(pool).size
        if operations <= _MAX_UPDATE_OPERATIONS and len(pool) <= _MAX_UPDATED_ROWS:
            return PosteriorEvaluator(pool, self._kernel)
        return CholeskyEvaluator(pool, self._kernel)

    def _nystrom_map(self, anchors: Rows) -> Callable[[Floats], tuple[Floats, Floats]]:
        """Return a function from some points to their vectors φ(x), and their log(1 + R(x, x)).

        φ(x) is L⁻¹s, where s holds the similarities to the anchors, and L is their Cholesky factor.
        """
        kernel = self._kernel
        matrix, columns = self._kernel_matrix(anchors)
        factor = _cholesky(matrix, _ANCHOR_RIDGE * matrix.max(initial=1.0))

        def embed(points: Floats) -> tuple[Floats, Floats]:
            vectors = solve_lower(factor, read_only_floats(kernel.between(points, columns)))
            residuals = kernel.diagonal(points) * (1 + _RESIDUAL_MARGIN) - squared_norms(vectors)
            return vectors, gains_from_variances(residuals)

        return embed

    def multipliers(self, members: Rows) -> Multipliers:
        """Return the first members as anchors, and the tangent that touches at all members."""
        anchors = members.only("features").between(0, _MAX_ANCHORS)
        vectors, _ = self._nystrom_map(anchors)(self._kernel.points(members))
        return {"anchors": anchors, "factor": ridge_factor(vectors)}

    def prices(self, multipliers: Multipliers) -> Prices:
        factor = np.array(multipliers["factor"])
        embed = self._nystrom_map(multipliers["anchors"])

        def prices_of_points(points: Floats) -> Floats:
            vectors, residual_prices = embed(points)
            return (all_leverages(factor, vectors) + residual_prices) * (1 + self.rounding)

        def price(rows: Rows) -> Floats:
            return map_tiles(prices_of_points, self._kernel.points(rows), len(factor))

        constant, magnitude = tangent_constant(factor)
        return Prices(constant, price, self.rounding * magnitude + self._similarity_error)

    def relaxation(
        self, evaluator: Evaluator, members: Ints, start: Multipliers | None
    ) -> Relaxation:
        """Return a relaxation with the first members as anchors. `start` is ignored."""
        anchors = evaluator.pool.only("features").take(members[:_MAX_ANCHORS])
        vectors, residual_prices = self._nystrom_map(anchors)(self._kernel.points(evaluator.pool))
        return DesignRelaxation(vectors, members, residual_prices, {"anchors": anchors})


def _cholesky(matrix: Floats, ridge: float) -> Floats:
    """Return the lower Cholesky factor of matrix + ridge·I."""
    factor = np.linalg.cholesky(matrix + ridge * np.eye(len(matrix)))
    return np.ascontiguousarray(factor, np.float64)
