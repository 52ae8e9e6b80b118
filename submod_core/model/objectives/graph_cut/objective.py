"""Graph cut on a dense similarity kernel.

    f(S) = Σ_{x ∈ S} representation(x) − λ·Σ_{x, y ∈ S} sim(x, y)

λ is --redundancy. A row's *representation* is Σ_r u(r)·sim(x, r) over the clients r, which have
weights u. With --utility it is that column plus λ·sim(x, x), which cancels the pair (x, x).

Let z be the indicator vector of a set of rows T, and K the matrix of similarities. K is positive
semi-definite, so −zᵀKz ≤ yᵀKy − 2·zᵀKy for any vector y. The upper bound is therefore

    f(T) ≤ λ·yᵀKy + Σ_{x ∈ T} (representation(x) − 2λ·(Ky)(x)).

The multipliers are a sparse y: its nonzero rows under "support", and their entries under "shares".
"""

from typing import Any

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints, argsort_descending
from submod_core.base.rows.rows import Rows
from submod_core.data.inputs.facts import Facts
from submod_core.data.request.options import OptionValues
from submod_core.data.request.request import Request
from submod_core.model.objectives.common.descent import FrankWolfe
from submod_core.model.objectives.common.objective import (
    ROUNDING,
    Evaluator,
    Multipliers,
    Objective,
    PerRow,
    Prices,
    Relaxation,
)
from submod_core.model.objectives.common.precomputed_kernel import kernel_of
from submod_core.model.objectives.common.similarity import Similarity
from submod_core.model.objectives.common.sparse_term import SparseTerm

from .sparse import EdgesAsClients


class GraphCutValues(OptionValues):
    """The validated values of the options that only `graph-cut` has."""

    redundancy: float
    utility: str | None


class GraphCut(Objective):
    """The members' representation of the clients, minus their similarity to each other.

    Attributes:
        similarity: The similarity kernel.
        redundancy: The weight λ of the similarities between members.
    """

    def __init__(self, request: Request, facts: Facts) -> None:
        options = GraphCutValues.of(request)
        self.similarity = kernel_of(request, facts, "graph-cut")
        self.redundancy: float = options.redundancy
        clients = facts.reference.reshape(-1, len(facts.low))  # empty with --utility
        self._client_columns = self.similarity.as_columns(self.similarity.points(clients))
        self._weights = facts.reference_weights

        # If every row is a client, a row's representation includes its similarity to each member,
        # with at least the smallest client weight. That can offset the redundancy.
        if options.utility:
            offset = -np.inf
        elif request.reference is None and facts.weights.count == facts.reference_population:
            offset = facts.weights.least
        else:
            offset = 0.0
        self.monotone = 2 * self.redundancy <= offset
        self.non_negative = self.redundancy <= offset
        self._largest_penalty = self.redundancy * self.similarity.largest
        self.min_singleton_gain = facts.least_utility if options.utility else -self._largest_penalty

        # Bound what the rounding of similarities adds to a value or a bound. `represented` is the
        # total weight of the similarities in the representation of k rows.
        represented = 0.0 if options.utility else facts.k * facts.weights.total
        self._representation_error = self.similarity.error * represented
        self._error = self.similarity.error * (represented + 4 * self.redundancy * facts.k**2)
        self._error += 2 * ROUNDING * self._largest_penalty * facts.k**2

    def sparse_terms(self) -> list[SparseTerm]:
        assert isinstance(self.similarity, Similarity)
        return [EdgesAsClients(self.similarity, self.redundancy, self._representation_error)]

    def parameters(self) -> list[dict[str, Any]]:
        return [{**self.similarity.parameters, "redundancy": self.redundancy}]

    def prepare(self, rows: Rows) -> Rows:
        """Add the column "representation"."""
        if "utility" in rows.columns:
            return rows.with_columns({"representation": rows["utility"] + self.self_overlap(rows)})
        points = self.similarity.points(rows)
        totals = self.similarity.weighted_sums(points, self._client_columns, self._weights)
        return rows.with_columns({"representation": totals})

    def self_overlap(self, rows: Rows) -> Floats:
        """Return λ·sim(x, x) for each row x."""
        if isinstance(self.similarity, Similarity):  # which saves computing the points
            return np.full(len(rows), self.redundancy)
        return self.redundancy * self.similarity.diagonal(self.similarity.points(rows))

    def overlap(self, rows: Rows, others: Rows, shares: Floats) -> Floats:
        """Return λ·Σ share(y)·sim(x, y) over the rows y of `others`, for each row x."""
        columns = self.similarity.as_columns(self.similarity.points(others))
        sums = self.similarity.weighted_sums(self.similarity.points(rows), columns, shares)
        return self.redundancy * sums

    def value(self, rows: Rows) -> float:
        overlap = self.overlap(rows, rows, np.ones(len(rows)))
        return float((rows["representation"] - overlap).sum())

    def magnitude(self, rows: Rows) -> float:
        return float(np.abs(rows["representation"]).sum()) + self._largest_penalty * len(rows)

    def error(self, rows: Rows) -> float:
        return float(ROUNDING * self.magnitude(rows) + self._error)

    def gains(self, members: Rows) -> PerRow:
        ones = np.ones(len(members))

        def gains_of(rows: Rows) -> Floats:
            # A row's pair with each member counts in both orders.
            alone = rows["representation"] - self.self_overlap(rows)
            return np.asarray(alone - 2 * self.overlap(rows, members, ones))

        return gains_of

    def evaluator(self, pool: Rows) -> Evaluator:
        return _GraphCutEvaluator(self, pool)

    def multipliers(self, members: Rows) -> Multipliers:
        """Return the tangent that touches at the members' indicator vector."""
        return {"support": members.only("features"), "shares": np.ones(len(members))}

    def prices(self, multipliers: Multipliers) -> Prices:
        support = multipliers["support"]
        shares = multipliers["shares"]
        constant = float((shares * self.overlap(support, support, shares)).sum())

        def price(rows: Rows) -> Floats:
            return np.asarray(rows["representation"] - 2 * self.overlap(rows, support, shares))

        return Prices(constant, price, ROUNDING * constant + self._error)

    def relaxation(
        self, evaluator: Evaluator, members: Ints, start: Multipliers | None
    ) -> Relaxation:
        """Return a relaxation that starts from the members. `start` is ignored."""
        return _QuadraticTangent(self, evaluator.pool, members)


class _GraphCutEvaluator(Evaluator):
    """Keeps all gains up to date, by computing one row of similarities for each change."""

    def __init__(self, objective: GraphCut, pool: Rows) -> None:
        super().__init__(pool)
        self._objective = objective
        self._points = objective.similarity.points(pool)
        self._columns = objective.similarity.as_columns(self._points)
        self._gains: Floats = pool["representation"] - objective.self_overlap(pool)
        self.all_gains = self._gains
        self.step_cost = 1 + (self._columns.size + 10 * len(pool)) / 50_000

    def _penalties(self, row: int) -> Floats:
        """Return by how much selecting this row lowers the gain of each row of the pool."""
        point = self._points[row : row + 1]
        (similarities,) = self._objective.similarity.between(point, self._columns)
        return np.asarray(2 * self._objective.redundancy * similarities)

    def add(self, row: int) -> float:
        gain = self.gain(row)
        self._gains -= self._penalties(row)
        return gain

    def remove(self, row: int) -> float:
        self._gains += self._penalties(row)
        return self.gain(row)


class _QuadraticTangent(FrankWolfe):
    """Fits the vector y on a pool, and keeps λ·Ky up to date with it."""

    def __init__(self, objective: GraphCut, pool: Rows, members: Ints) -> None:
        super().__init__()
        self._objective = objective
        self._pool = pool
        self._shares = np.zeros(len(pool))  # y
        self._overlap = np.zeros(len(pool))  # λ·Ky
        # A scan compares every row with the whole support, so only the largest shares are exported.
        self._max_support = 8 * len(members) + 256
        self.cost = len(members) * (pool["features"].size + 10 * len(pool)) / 4
        self.blend(np.bincount(members, minlength=len(pool)).astype(np.float64), 1.0)

    def prices(self, focus: Ints | None = None) -> tuple[float, Floats]:
        constant = float((self._shares * self._overlap).sum())
        return constant, self._pool["representation"] - 2 * self._overlap

    def multipliers(self) -> Multipliers:
        size = min(np.count_nonzero(self._shares), self._max_support)
        support = argsort_descending(self._shares)[:size]
        return {
            "support": self._pool.only("features").take(support),
            "shares": self._shares[support],
        }

    def blend(self, selection: Floats, share: float) -> None:
        chosen = np.flatnonzero(selection)
        overlap = self._objective.overlap(self._pool, self._pool.take(chosen), selection[chosen])
        self._shares += share * (selection - self._shares)
        self._overlap += share * (overlap - self._overlap)
