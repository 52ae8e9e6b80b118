"""The objective `saturated-coverage`: similarity to each client, up to a level that saturates it.

    f(S) = Σ_r u(r)·min(Σ_{x ∈ S} sim(x, r), cap(r)),    cap(r) = α·Σ_q u(q)·sim(q, r)

Here r and q are clients (reference rows) with weights u, sim is a similarity kernel, and α is
--saturation.

With a multiplier s from 0 to 1 for each client, min(total, cap) ≤ s·total + (1 − s)·cap. No row can
contribute more than the cap, so every set of rows T satisfies the upper bound

    f(T) ≤ Σ_r u·(1 − s)·cap + Σ_{x ∈ T} Σ_r u·s·min(sim(x, r), cap).
"""

import math
from functools import cached_property
from typing import Annotated, Any

import numpy as np

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import Floats, Ints
from submod_core.base.kernels.compiling import simd_kernel
from submod_core.base.rows.rows import Rows
from submod_core.data.inputs.facts import Facts
from submod_core.data.request.needs import Needs
from submod_core.data.request.options import Option, OptionValues, check_share
from submod_core.data.request.request import Request
from submod_core.data.request.sizing import MAX_K_FOR_USER_ORACLES

from .common.declaration import ObjectiveDeclaration
from .common.descent import Subgradient
from .common.objective import (
    ROUNDING,
    Evaluator,
    Multipliers,
    Objective,
    PerRow,
    Prices,
    Relaxation,
)
from .common.options import ReferenceOptions
from .common.precomputed_kernel import is_precomputed, kernel_of, precomputed_needs
from .common.similarity import KernelOptions, row_products, similarity_needs
from .common.tally import Tally, make_tally


@simd_kernel
def _capped_sums(similarities: Floats, rows: Ints, caps: Floats, weights: Floats) -> Floats:
    """Return Σ_r weight·max(0, min(similarity, cap)) for each of these rows of the matrix."""
    sums = np.empty(len(rows))
    for i, row in enumerate(rows):
        to_clients = similarities[row]
        total = 0.0
        for client in range(len(caps)):
            capped = to_clients[client] if to_clients[client] < caps[client] else caps[client]
            total += weights[client] * (capped if capped > 0 else 0.0)
        sums[i] = total
    return sums


class SaturatedCoverage(Objective):
    """The weighted sum over the clients of their similarity to the selection, each up to a cap."""

    def __init__(self, request: Request, facts: Facts) -> None:
        self._similarity = kernel_of(request, facts, "saturated-coverage", may_be_indefinite=True)
        self._clients = self._similarity.points(facts.reference)
        self._client_columns = self._similarity.as_columns(self._clients)
        self._weights = facts.reference_weights

        total_weight = float(self._weights.sum())
        saturation = _SaturatedCoverageValues.of(request).saturation
        self._saturation = saturation or min(facts.k / total_weight, 1.0)
        # A client's total sums up to k similarities. Its cap sums them with a weight of α·Σ u.
        similarities_per_client = facts.k + self._saturation * total_weight
        self._similarity_error = 2 * self._similarity.error * total_weight * similarities_per_client

    @cached_property
    def _caps(self) -> Floats:
        totals = self._similarity.weighted_sums(self._clients, self._client_columns, self._weights)
        return self._saturation * totals

    def _client_totals(self, rows: Rows) -> Floats:
        """Return each client's total similarity to these rows, before it is capped."""
        columns = self._similarity.as_columns(self._similarity.points(rows))
        return self._similarity.weighted_sums(self._clients, columns, np.ones(len(rows)))

    def _capped_sum_by_row(self, caps: Floats, weights: Floats) -> PerRow:
        """Return a function that gives Σ_r weight·max(0, min(sim(x, r), cap)) for each row x."""

        def of_tile(tile: Floats) -> Floats:
            return _capped_sums(tile, np.arange(len(tile)), caps, weights)

        def of_rows(rows: Rows) -> Floats:
            points = self._similarity.points(rows)
            return self._similarity.reduce_rows(points, self._client_columns, of_tile)

        return of_rows

    def parameters(self) -> list[dict[str, Any]]:
        return [{**self._similarity.parameters, "saturation": self._saturation}]

    def value(self, rows: Rows) -> float:
        return float((self._weights * np.minimum(self._client_totals(rows), self._caps)).sum())

    def error(self, rows: Rows) -> float:
        return super().error(rows) + self._similarity_error

    def gains(self, members: Rows) -> PerRow:
        headroom = self._caps - self._client_totals(members)
        return self._capped_sum_by_row(headroom, self._weights)

    def tally(self, rows: Rows) -> Tally:
        totals = np.where(self._weights > 0, self._client_totals(rows), 0.0)
        return make_tally(np.arange(len(self._weights)), totals)

    def value_of_tally(self, tally: Tally) -> float:
        ((clients, totals),) = tally
        return math.fsum(self._weights[clients] * np.minimum(totals, self._caps[clients]))

    def evaluator(self, pool: Rows) -> Evaluator:
        similarities = self._similarity.between(self._similarity.points(pool), self._client_columns)
        # No row can give more than the cap, which also tightens the prices.
        np.minimum(similarities, self._caps, out=similarities)
        return _HeadroomEvaluator(pool, similarities, self._caps, self._weights)

    def multipliers(self, members: Rows) -> Multipliers:
        """Return s = 0 for the clients that the members saturate, and 1 for all others."""
        is_unsaturated = self._client_totals(members) < self._caps
        return {"shares": is_unsaturated.astype(np.float64)}

    def prices(self, multipliers: Multipliers) -> Prices:
        priced_weights = self._weights * multipliers["shares"]
        constant = float(((self._weights - priced_weights) * self._caps).sum())
        error = ROUNDING * float((self._weights * self._caps).sum()) + self._similarity_error
        return Prices(constant, self._capped_sum_by_row(self._caps, priced_weights), error)

    def relaxation(
        self, evaluator: Evaluator, members: Ints, start: Multipliers | None
    ) -> Relaxation:
        assert isinstance(evaluator, _HeadroomEvaluator)
        start = start or self.multipliers(evaluator.pool.take(members))
        return _SaturationDuals(evaluator, start["shares"])


class _HeadroomEvaluator(Evaluator):
    """Holds the pool's similarities to all clients, and keeps each client's headroom up to date.

    A client's headroom is its cap minus its total, and is negative once it is oversaturated.
    """

    def __init__(self, pool: Rows, similarities: Floats, caps: Floats, weights: Floats) -> None:
        super().__init__(pool)
        self.similarities = similarities
        self.caps = caps
        self.weights = weights
        self._headroom = caps.copy()
        self.step_cost = 1 + len(caps) / 500

    def gains(self, rows: Ints) -> Floats:
        return _capped_sums(self.similarities, rows, self._headroom, self.weights)

    def add(self, row: int) -> float:
        gain = self.gain(row)
        self._headroom -= self.similarities[row]
        return gain

    def remove(self, row: int) -> float:
        self._headroom += self.similarities[row]
        return self.gain(row)


class _SaturationDuals(Subgradient):
    """Fits the multiplier s of each client."""

    def __init__(self, evaluator: _HeadroomEvaluator, shares: Floats) -> None:
        weighted_caps = evaluator.weights * evaluator.caps
        # A client's subgradient grows with its weighted cap, which the scale undoes.
        # The floor guards against a cap of 0.
        floor = 1e-12 * weighted_caps.max() + 1e-100
        scale = 1 / np.maximum(weighted_caps, floor)
        super().__init__(shares, high=np.ones(len(shares)), scale=scale)
        self._similarities = evaluator.similarities
        self._weights = evaluator.weights
        self._weighted_caps = weighted_caps
        self.cost = self._similarities.size / 4

    def prices(self, focus: Ints | None = None) -> tuple[float, Floats]:
        constant = float(((1 - self.point) * self._weighted_caps).sum())
        return constant, row_products(self._similarities, self._weights * self.point)

    def slope(self, selection: Floats) -> Floats:
        chosen = np.flatnonzero(selection)
        totals = selection[chosen] @ self._similarities[chosen]
        return np.asarray(self._weights * totals - self._weighted_caps)

    def multipliers(self) -> Multipliers:
        return {"shares": self.point.copy()}


class SaturatedCoverageOptions(KernelOptions, ReferenceOptions, total=False):
    """The options of `saturated-coverage`."""

    saturation: Annotated[
        float,
        Option(
            "A",
            "saturated-coverage: the share that saturates (default: k/total weight)",
            check_share,
        ),
    ]


class _SaturatedCoverageValues(OptionValues):
    saturation: float | None


def _needs(request: Request) -> Needs:
    if request.until and _SaturatedCoverageValues.of(request).saturation is None:
        raise InputError("With --until, give --saturation, as its default follows from -k.")
    # Gains are expensive, so k gets the same low limit as with a user's oracle.
    sizes = Needs(max_k=MAX_K_FOR_USER_ORACLES, pools_reference=True)
    if is_precomputed(request):
        return precomputed_needs(request) + Needs(slow_past_width=0) + sizes
    return similarity_needs(request, "saturated-coverage") + sizes


DECLARATION = ObjectiveDeclaration(
    name="saturated-coverage",
    options=SaturatedCoverageOptions,
    required="features",
    needs=_needs,
    build=SaturatedCoverage,
    has_tally=True,
)
