"""The search for the longest radius that is provably too short for k-center on a pool of rows.

A proof is a weight on each of some clients, such that no feasible selection covers enough of that
weight within the radius. `packing.py` finds weights for one radius, from the candidates that the
active clients list. This module bisects over the distances that occur in those lists.

The lists may lack rows of the pool, and long ones are cut short. So each proof is checked on every
row, and the rows that break it are added to the lists, as in column generation.
`radius_search.py` calls this. The result is only a proposal until a scan has checked the table.
"""

from typing import Any, NamedTuple

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints, argsort_descending, no_ints
from submod_core.base.rows.rows import Rows

from .active_set import ActiveSet
from .covers import FIRST_GROUP
from .instance import SMALL_SIZE, MeasuredSelection, PoolInstance, first_few_of_each
from .packing import Packing, PackingResult, find_packing, margin

# The number of radii to try in a rough search, in a usual one, and at most. The maximum applies
# while nothing has been proven, and when there are so few clients that a try is cheap.
_ROUGH_PROBES = 3
_USUAL_PROBES = 9
_MAX_PROBES = 18
_MAX_RADII = 2**16  # bisect over a sample of this size, to avoid sorting all distances

# The rounds of column generation for one radius, in a rough search and in a usual one.
_ROUGH_GENERATIONS = 3
_USUAL_GENERATIONS = 8

# The work for one round. Divided by the number of listed pairs, it gives the number of the LP
# solver's restarts, which is then clipped to this range.
_PACKING_WORK = 2e7
_MIN_RESTARTS = 4
_MAX_RESTARTS = 30

# These apply to a *dense* pool, whose candidates are only its landmarks. The clients that determine
# a cover are too sparse for a proof, as a row between the landmarks can cover several that no
# landmark does. So an ε-net of clients is also made active, with ε this share of the radius.
_CLIENT_SPACING = 0.12
_ROUGH_CLIENT_SPACING = 0.35
_DENSE_RESTARTS = 2  # solving accurately is wasted while so many rows are still to enter
_DENSE_RESOLUTION = 0.006  # the bisection ends once its range is this share of the radius

_MIN_MARGIN = 1e-7  # the uncovered share of the weight that counts as a proof, despite rounding
_PRICE_ROUNDING = 1e-9  # prices that differ by less are equal, as those that matter are near 1
_JUST_BELOW = 1 - 1e-8  # keeps a proven radius clear of the distance at which it would fail

# Weights that fail at their own radius may hold at a shorter one. These shares of it are tried: in
# steps of 0.25% down to 95%, and then in steps of 1% down to 76%.
_RADIUS_SHARES = 1 - np.append(np.arange(20) / 400, np.arange(5, 25) / 100)


class RadiusProof(NamedTuple):
    """Weights and dual values that rule out a radius for the pool.

    Attributes:
        radius: The radius that is too short, or 0 if none was proven.
        clients: The clients with a positive "weight".
        constraint_duals: For each column, the codes of the groups with a nonzero dual value, and
            those dual values.
    """

    radius: float
    clients: Rows
    constraint_duals: dict[str, Any]

    @staticmethod
    def none(instance: PoolInstance) -> "RadiusProof":
        """Return the proof that rules out no radius."""
        return RadiusProof(0.0, instance.clients.none().with_columns({"weight": np.empty(0)}), {})


def prove_lower_bound(
    instance: PoolInstance,
    candidates: Ints,
    clients: Ints,
    best: MeasuredSelection,
    low: float,
    high: float,
    is_rough: bool,
) -> RadiusProof:
    """Return the proof of the longest radius that could be ruled out.

    Args:
        instance: The pool and its clients.
        candidates: The landmarks of a dense pool, or else all rows.
        clients: The active clients of the cover search.
        best: The best selection so far.
        low: A radius that is already proven too short. Only longer ones are tried.
        high: The longest radius to try, which is at most that of `best`.
        is_rough: Whether to try fewer radii, with fewer clients.
    """
    if len(candidates) < len(instance.pool):
        spacing = _ROUGH_CLIENT_SPACING if is_rough else _CLIENT_SPACING
        active = ActiveSet(instance, instance.net(instance.clients, spacing * best.radius))
    else:
        active = ActiveSet(instance, permanent=no_ints())
    active.reset(candidates, best, clients)
    return _Bisection(instance, active, low, high).run(is_rough)


class _Bisection:
    """The search among the radii from `low` to `high`, which keeps the best proof so far."""

    def __init__(self, instance: PoolInstance, active: ActiveSet, low: float, high: float) -> None:
        self._instance = instance
        self._active = active
        self._low = low
        self._high = high
        self._pool_constraints = instance.constraints(np.arange(len(instance.pool)), slack_rows=0)
        self._coverage = instance.distances.coverage_finder(instance.points)
        self._packing = Packing.zero(active.constraints(), len(active.clients))

        # Rows that enter are spread over cells. In a dense pool, each landmark has one for the rows
        # nearest to it. Otherwise each row has its own.
        self._is_dense = len(active.candidates) < len(instance.pool)
        self._cells = np.arange(len(instance.pool))
        if self._is_dense:
            landmarks = instance.points.take(active.candidates)
            self._cells, _ = instance.distances.nearest_finder(instance.points)(landmarks)

        self._best_radius = 0.0
        self._best_weights = self._packing.weights
        self._best_dual_values = self._packing.dual_values

    def run(self, is_rough: bool) -> RadiusProof:
        """Try one radius after another, and return the best proof."""
        instance = self._instance
        active = self._active
        radii = _radii_between(active.lists.weights, self._low, self._high)
        usual_probes = _ROUGH_PROBES if is_rough else _USUAL_PROBES
        generations = _ROUGH_GENERATIONS if is_rough else _USUAL_GENERATIONS
        resolution = _DENSE_RESOLUTION if self._is_dense else 0.0

        for probe in range(_MAX_PROBES):
            proven = max(self._best_radius, self._low)
            if not len(radii) or proven >= (1 - resolution) * radii[-1]:
                break
            if probe >= usual_probes and len(instance.clients) > SMALL_SIZE and self._best_radius:
                break

            # The bound is usually near the top of the range, so no probe is far below that.
            middle = (max(proven, 0.7 * radii[-1]) + radii[-1]) / 2
            index = min(int(np.searchsorted(radii, middle)), len(radii) - 1)
            if not self._rule_out(radii[index], generations):
                radii = radii[:index]
            radii = radii[radii * _JUST_BELOW > self._best_radius]

        clients = instance.clients.take(active.clients).with_columns({"weight": self._best_weights})
        duals = _duals_by_column(instance, self._best_dual_values)
        return RadiusProof(self._best_radius, clients.take(self._best_weights > 0), duals)

    def _rule_out(self, radius: float, max_generations: int) -> bool:
        """Look for weights that rule out a radius for the pool, and return whether some do.

        If the last weights rule out only a shorter radius, that proof may still become the best.
        """
        claimed = radius * _JUST_BELOW
        for _ in range(max_generations):
            result = self._solve(radius)
            weights = result.packing.weights
            # On a dense pool, the solver stops so early that it may yet find a proof.
            may_converge = self._is_dense and not result.seems_coverable
            if result.margin <= _MIN_MARGIN and not may_converge:
                break
            (prices,) = self._prices(weights, np.array([claimed]))
            if self._keep_if_proof(weights, claimed, prices):
                return True
            self._add_candidates(prices, result.prices)

        radii = claimed * _RADIUS_SHARES
        radii = radii[radii > max(self._best_radius, self._low)]
        if weights.any() and len(radii):
            for shorter, prices in zip(radii, self._prices(weights, radii), strict=True):
                if self._keep_if_proof(weights, shorter, prices):
                    break
        return bool(self._best_radius == claimed)

    def _solve(self, radius: float) -> PackingResult:
        """Continue to solve the linear program on the lists, for this radius."""
        active = self._active
        affordable_restarts = _PACKING_WORK / max(len(active.lists.codes), 1)
        restarts = int(np.clip(affordable_restarts, _MIN_RESTARTS, _MAX_RESTARTS))
        result = find_packing(
            active.cover_matrix(radius),
            active.constraints(),
            fixed=active.numbers_of(self._instance.fixed),
            start=self._packing,
            max_restarts=_DENSE_RESTARTS if self._is_dense else restarts,
        )
        self._packing = result.packing
        return result

    def _prices(self, weights: Floats, radii: Floats) -> Floats:
        """Return the weight that each row of the pool covers, in the shape (radii, rows)."""
        has_weight = weights > 0
        clients = self._instance.clients.take(self._active.clients[has_weight])
        return self._coverage(clients, weights[has_weight], radii)

    def _keep_if_proof(self, weights: Floats, radius: float, prices: Floats) -> bool:
        """Make the weights the best proof if they rule out this radius, and return whether so."""
        dual_values = self._packing.dual_values
        fixed = self._instance.fixed
        if not margin(self._pool_constraints, fixed, weights, dual_values, prices) > _MIN_MARGIN:
            return False
        self._best_radius = float(radius)
        self._best_weights = weights
        self._best_dual_values = dual_values
        return True

    def _add_candidates(self, prices: Floats, listed_prices: Floats) -> None:
        """List the highest priced row of each cell, if it beats the k-th best candidate.

        A candidate that is missing from some of the lists may enter again, this time into all.

        Args:
            prices: The price of each row of the pool.
            listed_prices: The price of each candidate, as far as the lists tell.
        """
        active = self._active
        dual_costs = self._packing.dual_values[self._pool_constraints.of_row[:, 1:]].sum(axis=1)
        reduced_prices = prices - dual_costs
        listed_reduced_prices = listed_prices - dual_costs[active.candidates]
        best_listed = np.sort(listed_reduced_prices)[-self._instance.matchoid.k :]

        known_prices = np.zeros(len(prices))
        np.maximum.at(known_prices, active.candidates, listed_prices)
        is_underpriced = prices > known_prices + _PRICE_ROUNDING
        better = np.flatnonzero(is_underpriced & (reduced_prices > best_listed[0]))
        better = better[argsort_descending(reduced_prices[better])]
        entering = first_few_of_each(self._cells, better, 1)
        entering = entering[argsort_descending(reduced_prices[entering])]
        entering = entering[: len(active.candidates) // 4 + 1]
        if len(entering):
            self._packing = self._packing.with_rows(len(active.candidates), len(entering))
            active.add_candidates(entering, self._high)


def _radii_between(distances: Floats, low: float, high: float) -> Floats:
    """Return the ascending radii to try: `high`, and a sample of the distances from `low` to it."""
    radii = distances[(distances * _JUST_BELOW > low) & (distances < high)]
    radii = radii[:: len(radii) // _MAX_RADII + 1]
    top = [high] if high * _JUST_BELOW > low else []
    return np.unique(np.append(radii, top))


def _duals_by_column(instance: PoolInstance, dual_values: Floats) -> dict[str, Any]:
    """Return the groups' nonzero dual values with the groups' codes, by the quota's column."""
    incidence = instance.incidence
    group_duals = dual_values[FIRST_GROUP:]
    by_column = {}
    for number, quota in enumerate(incidence.limits):
        is_listed = (incidence.limit_of == number) & (group_duals != 0)
        if is_listed.any():
            by_column[quota.column] = incidence.codes[is_listed], group_duals[is_listed]
    return by_column
