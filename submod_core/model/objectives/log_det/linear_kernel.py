"""`log-det` with the linear kernel, whose similarity is the dot product of two rows' features.

    f(S) = log det(I + K_S) = log det(A_S),    where A_S = I + Σ_{x ∈ S} x·xᵀ

K_S is the matrix of the members' similarities, and x is a row's vector of d features. A_S is a
d × d matrix, regardless of the size of S. A row's gain is log(1 + xᵀA_S⁻¹x). The upper bound for a
set of rows T is the tangent at any positive definite A, from `tangent.py`:

    f(T) ≤ log det A + tr A⁻¹ − d + Σ_{x ∈ T} xᵀA⁻¹x.

If a selection has far fewer rows than there are features, as with embeddings, K_S is the smaller
matrix. `linear_log_det` then chooses the objective of `kernel_matrix.py`, with the tighter bound
of `low_rank.py`.
"""

import math

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints, read_only_floats
from submod_core.base.rows.rows import Rows
from submod_core.data.inputs.facts import Facts
from submod_core.data.neighbours.geometry import Geometry
from submod_core.data.request.request import Request
from submod_core.model.objectives.common.objective import (
    ROUNDING,
    Evaluator,
    Multipliers,
    Objective,
    PerRow,
    Prices,
    Relaxation,
)
from submod_core.model.objectives.common.similarity import SimilarityKernel, dot_products

from .accuracy import log_det, solving_error, tangent_factor
from .cholesky import (
    all_leverages,
    leverages,
    rank_one_update,
    ridge_factor,
    solve_lower,
    squared_norms,
)
from .kernel_matrix import KernelLogDet
from .low_rank import LowRankRelaxation, low_rank_multipliers, low_rank_prices
from .tangent import DesignRelaxation, tangent_constant, trace_of_inverse

# The kernel matrix is used if there are at least this many features for each selected row, and
# at most so many rows.
_MIN_FEATURES_PER_ROW = 4
_MAX_FEW_ROWS = 256
# Forming that matrix squares the condition number, so it also takes rows of limited squared length.
_MAX_SQUARED_LENGTH = 1e5


def linear_log_det(request: Request, facts: Facts) -> Objective:
    """Return the objective in the form that is faster for this table and this k."""
    kernel = _LinearKernel(request, facts)
    has_few_rows = facts.k <= min(len(facts.low) / _MIN_FEATURES_PER_ROW, _MAX_FEW_ROWS)
    # In a stream, the ranges keep growing, and the form of the multipliers must not change.
    if has_few_rows and kernel.largest <= _MAX_SQUARED_LENGTH and not request.solver.drops_rows:
        return _FewRowsLogDet(kernel, request, facts)
    return LinearLogDet(request, facts)


class _LinearKernel(SimilarityKernel):
    """The dot product of two rows' features, after any standardization."""

    def __init__(self, request: Request, facts: Facts) -> None:
        self._geometry = Geometry("euclidean", request, facts)
        self.parameters = {}  # as it is the default
        corners = self._geometry.points(np.stack([facts.low, facts.high]))
        self.largest = float(np.square(corners).max(axis=0).sum())

    def points(self, rows: Rows | Floats) -> Floats:
        return self._geometry.points(rows["features"] if isinstance(rows, Rows) else rows)

    @staticmethod
    def as_columns(points: Floats) -> Floats:
        # A view is enough, as `between` undoes the transposition.
        return points.T

    def between(self, points: Floats, columns: Floats) -> Floats:
        return dot_products(read_only_floats(points), read_only_floats(columns.T))

    def diagonal(self, points: Floats) -> Floats:
        return squared_norms(points)


class _FewRowsLogDet(KernelLogDet):
    """The objective on the members' kernel matrix, with a bound that holds for up to k rows."""

    def __init__(self, kernel: _LinearKernel, request: Request, facts: Facts) -> None:
        super().__init__(kernel, facts.k, product_length=len(facts.low))
        self._request = request
        self._facts = facts

    def multipliers(self, members: Rows) -> Multipliers:
        return low_rank_multipliers(self._kernel.points(members), self._k)

    def relaxation(
        self, evaluator: Evaluator, members: Ints, start: Multipliers | None
    ) -> Relaxation:
        """Return a relaxation that starts from the members. `start` is ignored."""
        return LowRankRelaxation(self._kernel.points(evaluator.pool), members, self._k)

    def prices(self, multipliers: Multipliers) -> Prices:
        if "directions" in multipliers:
            return low_rank_prices(multipliers, self._k, self._kernel.points)
        # These multipliers are from a checkpoint of release 0.3 or earlier.
        return LinearLogDet(self._request, self._facts).prices(multipliers)


class LinearLogDet(Objective):
    """The log determinant of the identity plus the members' scatter matrix."""

    tries_singleton_bound = True

    def __init__(self, request: Request, facts: Facts) -> None:
        self._geometry = Geometry("euclidean", request, facts)

        # Solving with the factor loses digits in proportion to its condition number. One long
        # column does no harm, as long as no other can nearly cancel it, so the longest is left out.
        corners = self._geometry.points(np.stack([facts.low, facts.high]))
        magnitudes = np.sort(np.abs(corners).max(axis=0))
        max_row_length = float(np.linalg.norm(magnitudes[:-1]))
        condition = 1 + math.sqrt(facts.k) * max_row_length
        self.rounding = ROUNDING + 2.0**-50 * len(facts.low) * condition

    def _vectors(self, rows: Rows) -> Floats:
        return self._geometry.points(rows["features"])

    def value(self, rows: Rows) -> float:
        return log_det(self._vectors(rows))

    def gains(self, members: Rows) -> PerRow:
        factor = ridge_factor(self._vectors(members))
        return lambda rows: np.log1p(all_leverages(factor, self._vectors(rows)))

    def evaluator(self, pool: Rows) -> Evaluator:
        return _ScatterEvaluator(pool, self._vectors(pool))

    def multipliers(self, members: Rows) -> Multipliers:
        return {"factor": tangent_factor(self._vectors(members))}

    def prices(self, multipliers: Multipliers) -> Prices:
        factor = np.array(multipliers["factor"])
        constant, magnitude = tangent_constant(factor)
        relative_error = solving_error(factor)
        if relative_error == math.inf:  # then no price can be trusted, and nothing is proven
            return Prices(constant, lambda rows: np.zeros(len(rows)), error=math.inf)

        def price(rows: Rows) -> Floats:
            return all_leverages(factor, self._vectors(rows)) * (1 + relative_error)

        error = ROUNDING * magnitude + relative_error * trace_of_inverse(factor)
        return Prices(constant, price, error)

    def relaxation(
        self, evaluator: Evaluator, members: Ints, start: Multipliers | None
    ) -> Relaxation:
        """Return a relaxation that starts from the members. `start` is ignored."""
        pool = evaluator.pool
        return DesignRelaxation(self._vectors(pool), members, np.zeros(len(pool)), {})


class _ScatterEvaluator(Evaluator):
    """Keeps the Cholesky factor of A_S up to date by rank-one updates."""

    def __init__(self, pool: Rows, vectors: Floats) -> None:
        super().__init__(pool)
        self._vectors = vectors
        self._is_selected = np.zeros(len(pool), bool)
        self._factor = np.eye(vectors.shape[1])
        self.step_cost = 1 + self._factor.size / 1_000

    def gains(self, rows: Ints) -> Floats:
        return np.log1p(leverages(self._factor, self._vectors, rows))

    def gain(self, row: int) -> float:
        # `leverages` would solve a whole group of SIMD lanes for this one row.
        solved = solve_lower(self._factor, self._vectors[row : row + 1])
        return math.log1p(squared_norms(solved)[0])

    def add(self, row: int) -> float:
        gain = self.gain(row)
        self._is_selected[row] = True
        rank_one_update(self._factor, self._vectors[row], 1.0)
        return gain

    def remove(self, row: int) -> float:
        self._is_selected[row] = False
        is_accurate = rank_one_update(self._factor, self._vectors[row], -1.0)
        if not is_accurate:
            self._factor = ridge_factor(self._vectors[self._is_selected])
        return self.gain(row)
