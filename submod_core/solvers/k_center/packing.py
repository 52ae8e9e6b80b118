"""Finds weights on the clients that prove a radius too short for k-center.

For a fixed radius, k-center asks whether k rows can cover all clients, the points to be served.
Besides the table's *real rows*, each client has a *slack row* that covers only that client, and
whose selection makes it an outlier (see `covers.py`). The linear relaxation of this problem is

    minimise Σ y(x) over the real rows,   with 0 ≤ y ≤ 1,
    subject to Σ y(x) ≥ 1 over the rows that cover each client, and the quotas and outlier limit.

Its dual is a fractional packing: a weight for each client, and a dual value for each limit. A row's
*price* is the weight that it covers. If the k best prices, adjusted by the dual values, and the
heaviest outliers add up to less than the whole weight, then no cover exists.

The program is solved by the primal-dual hybrid gradient method of Chambolle and Pock, with diagonal
step sizes, and with restarts from the average as in PDLP (Applegate and others). The solution need
not be accurate, as `margin` checks the resulting weights directly. `lower_bound.py`
calls this per radius.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints
from submod_core.base.kernels.compiling import kernel

from .covers import (
    FIRST_GROUP,
    NO_QUOTA,
    REAL_ROWS,
    SLACK_ROWS,
    Adjacency,
    CoverConstraints,
    CoverMatrix,
)

_STEPS_PER_RESTART = 40  # more steps give a better average, but test for a proof less often
_FIRST_STEP_RATIO = 0.1  # the initial `Iterate.step_ratio`, which each restart then adapts
_RESCALINGS = 3  # iterations of `_rescale`, each of which costs about as much as one step
_SUFFICIENT_MARGIN = 1e-6  # stop here, well above the margin that `lower_bound.py` requires


@kernel
def _scatter_add(lists: Adjacency, amounts: Floats, size: int) -> Floats:
    """Return, for each of `size` entries, the sum of the amounts of the lists that contain it."""
    offsets, entries = lists
    sums = np.zeros(size)
    for index, amount in enumerate(amounts):
        if amount != 0:
            for position in range(np.uint64(offsets[index]), np.uint64(offsets[index + 1])):
                sums[entries[position]] += amount
    return sums


@kernel
def _max_over_lists(lists: Adjacency, values: Floats, weights: Floats) -> Floats:
    """Return the highest value among each list's entries, or 0 for a list whose weight is 0."""
    offsets, entries = lists
    highest = np.zeros(len(weights))
    for index in range(len(highest)):
        if weights[index]:
            for position in range(np.uint64(offsets[index]), np.uint64(offsets[index + 1])):
                highest[index] = max(highest[index], values[entries[position]])
    return highest


@dataclass(frozen=True, eq=False)
class Iterate:
    """A primal-dual point from which the method can continue, even for another radius.

    Attributes:
        shares: The fractional solution y, by row.
        weights: The weight of each client.
        dual_values: The dual value of each constraint row.
        step_ratio: The factor by which primal steps are lengthened and dual steps shortened.
    """

    shares: Floats
    weights: Floats
    dual_values: Floats
    step_ratio: float

    @staticmethod
    def zero(constraints: CoverConstraints, clients: int) -> Iterate:
        """Return the point at which the method first starts."""
        shares = np.zeros(len(constraints.of_row))
        dual_values = np.zeros(len(constraints.low))
        return Iterate(shares, np.zeros(clients), dual_values, _FIRST_STEP_RATIO)

    def with_rows(self, position: int, count: int) -> Iterate:
        """Return this iterate with so many new rows of share 0, inserted at a position."""
        return replace(self, shares=np.insert(self.shares, position, np.zeros(count)))


class PackingProgram:
    """The linear program for one radius. `fixed` has the rows that every selection contains."""

    def __init__(self, matrix: CoverMatrix, constraints: CoverConstraints, fixed: Ints) -> None:
        self._matrix = matrix
        self._constraints = constraints
        self._fixed = fixed
        self._is_real = constraints.of_row[:, 0] == REAL_ROWS
        self._low = constraints.low.clip(0)  # `NO_QUOTA` has a lower limit of −1

        # The number of real rows is the objective, and so it needs no dual value.
        self._has_dual = np.ones(len(constraints.low), bool)
        self._has_dual[[REAL_ROWS, NO_QUOTA]] = False

        # Each variable's step size is inversely proportional to its number of coefficients. The
        # added constants prevent a division by zero.
        constraints_per_row = self._has_dual[constraints.of_row].sum(axis=1)
        self._row_degrees = np.diff(matrix.by_row.offsets) + constraints_per_row + 1e-9
        self._client_degrees = np.diff(matrix.by_client.offsets) + 1e-9
        self._constraint_degrees = self._usage(np.ones(len(constraints.of_row))) + 1

    def solve(self, iterate: Iterate, restarts: int) -> tuple[Iterate, Floats, float]:
        """Continue from an iterate for at most `restarts` restarts.

        It stops early once the weights prove the radius too short, or once a fractional cover
        suggests that no weights will.

        Returns:
            The last iterate, the best weights that it gives, and their `margin`.
        """
        weights = iterate.weights
        best_margin = -np.inf
        for _ in range(restarts):
            iterate = self._run_to_restart(iterate)
            weights = self._rescale(iterate.weights, iterate.dual_values)
            best_margin = self._margin(weights, iterate.dual_values)
            unscaled_margin = self._margin(iterate.weights, iterate.dual_values)
            if not best_margin >= unscaled_margin:  # also true if rescaling has produced a NaN
                weights = iterate.weights
                best_margin = unscaled_margin
            if best_margin > _SUFFICIENT_MARGIN or self._is_fractional_cover(iterate.shares):
                break
        return iterate, weights, best_margin

    def _margin(self, weights: Floats, dual_values: Floats) -> float:
        """Return the `margin` of these weights, on the rows of the matrix."""
        prices = self._prices(weights)[self._is_real]
        return margin(self._constraints, self._fixed, weights, dual_values, prices)

    def _usage(self, shares: Floats) -> Floats:
        """Return the sum of the shares that count towards each constraint row."""
        columns = self._constraints.of_row.T
        return np.asarray(sum(np.bincount(column, shares, len(self._low)) for column in columns))

    def _prices(self, weights: Floats) -> Floats:
        """Return the weight that each row covers."""
        return _scatter_add(self._matrix.by_client, weights, len(self._row_degrees))

    def _coverage(self, shares: Floats) -> Floats:
        """Return the sum of the shares that cover each client."""
        return _scatter_add(self._matrix.by_row, shares, len(self._client_degrees))

    def _dual_costs(self, dual_values: Floats) -> Floats:
        """Return each row's sum of the dual values of its constraint rows."""
        return np.asarray(sum(dual_values[column] for column in self._constraints.of_row.T))

    def _rescale(self, weights: Floats, dual_values: Floats) -> Floats:
        """Return weights under which no row's price exceeds its cost, and few have room to spare.

        A row's cost is its dual cost, plus 1 for a real row. Each weight is divided by the highest
        ratio of price to cost among the rows that cover its client.
        """
        costs = np.maximum(self._is_real + self._dual_costs(dual_values), 1e-9)
        for _ in range(_RESCALINGS):
            ratios = self._prices(weights) / costs
            highest = _max_over_lists(self._matrix.by_client, ratios, weights)
            weights = weights / np.where(highest > 0, highest, 1.0)
        return weights

    def _run_to_restart(self, start: Iterate) -> Iterate:
        """Take a series of primal-dual steps, and return their average with a new step ratio."""
        high = self._constraints.high
        has_limits = len(high) > FIRST_GROUP or high[SLACK_ROWS] > 0
        ratio = start.step_ratio
        row_steps = ratio / self._row_degrees
        client_steps = np.minimum(1 / (ratio * self._client_degrees), 1 / ratio)
        constraint_steps = 1 / (ratio * self._constraint_degrees)

        shares = start.shares
        weights = start.weights
        dual_values = start.dual_values
        mean_shares = np.zeros(len(shares))
        mean_weights = np.zeros(len(weights))
        mean_dual_values = np.zeros(len(dual_values))
        for _ in range(_STEPS_PER_RESTART):
            # The primal step, in which each real row costs 1.
            gradient = self._prices(weights) - self._dual_costs(dual_values) - self._is_real
            previous_shares = shares
            shares = (shares + row_steps * gradient).clip(0, 1)
            shares[self._fixed] = 1.0

            # The dual step, at the extrapolated shares.
            extrapolated = 2 * shares - previous_shares
            weights = (weights + client_steps * (1 - self._coverage(extrapolated))).clip(0)
            if has_limits:
                # The proximal step for two-sided limits, by Moreau's decomposition.
                shifted_usage = dual_values / constraint_steps + self._usage(extrapolated)
                violation = shifted_usage - shifted_usage.clip(self._low, high)
                dual_values = constraint_steps * violation * self._has_dual

            mean_shares += shares / _STEPS_PER_RESTART
            mean_weights += weights / _STEPS_PER_RESTART
            mean_dual_values += dual_values / _STEPS_PER_RESTART

        # As in PDLP, the new step ratio is the geometric mean of the old one and of the primal
        # distance moved divided by the dual distance moved.
        primal_movement = np.square(mean_shares - start.shares) @ self._row_degrees
        dual_movement = np.square(mean_weights - start.weights) @ self._client_degrees
        if primal_movement and dual_movement:
            ratio = (ratio * (primal_movement / dual_movement) ** 0.5) ** 0.5
        return Iterate(mean_shares, mean_weights, mean_dual_values, ratio)

    def _is_fractional_cover(self, shares: Floats) -> bool:
        """Return whether the shares, scaled to cover every client, keep all upper limits.

        If so, the relaxation is feasible apart from any lower quotas, and `solve` stops looking for
        a proof that it is not.
        """
        least_coverage = self._coverage(shares).min()
        high = self._constraints.high.astype(float)
        return bool((self._usage(shares) <= least_coverage * high).all())


def margin(
    constraints: CoverConstraints, fixed: Ints, weights: Floats, dual_values: Floats, prices: Floats
) -> float:
    """Return the share of the weight that every feasible selection leaves uncovered.

    A positive result proves the radius too short.

    Args:
        constraints: The limits on the rows.
        fixed: The rows that every selection contains.
        weights: The weight of each client.
        dual_values: A dual value for each constraint row. Only those of groups are used, as k and
            the number of outliers are enforced exactly.
        prices: The weight that each real row covers.
    """
    if not weights.any():
        return -1.0
    high = constraints.high
    dual_values = dual_values * (np.arange(len(dual_values)) >= FIRST_GROUP)
    reduced_prices = prices - dual_values[constraints.of_row[: len(prices)]].sum(axis=1)

    limit_terms = dual_values @ np.where(dual_values > 0, high, constraints.low.clip(0))
    max_covered = reduced_prices[fixed].sum() + limit_terms
    reduced_prices[fixed] = 0.0
    max_covered += _sum_of_largest(reduced_prices, high[REAL_ROWS] - len(fixed))
    max_covered += _sum_of_largest(weights, high[SLACK_ROWS])
    return float(1 - max_covered / weights.sum())


def _sum_of_largest(values: Floats, count: int) -> float:
    """Return the sum of the `count` largest positive values."""
    if not count:
        return 0.0
    positive = values[values > 0]
    cut = len(positive) - count
    if cut > 0:
        positive = np.partition(positive, cut)[cut:]
    return float(positive.sum())
