"""Finds weights on the clients that prove a radius too short for k-center.

For a fixed radius, k-center asks whether k rows can cover all clients, the points to be served.
Besides the table's *real rows*, each client has a *slack row* that covers only that client, and
whose selection makes it an outlier (see `covers.py`). The linear relaxation of this problem is

    minimise Σ y(x) over the real rows,   with 0 ≤ y ≤ 1,
    subject to Σ y(x) ≥ 1 over the rows that cover each client, and the quotas and outlier limit.

Its dual is a fractional packing: a weight for each client, and a dual value for each limit. A row's
*price* is the weight that it covers. If the k best prices, adjusted by the dual values, and the
heaviest outliers add up to less than the whole weight, then no cover exists.

`set_cover/linear_program.py` solves the program. The solution need not be accurate, as `margin`
checks the resulting weights directly. `lower_bound.py` calls this for each radius that it tries.
"""

from __future__ import annotations

from itertools import islice
from typing import NamedTuple

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints, offsets_of
from submod_core.base.rows.rows import Ragged
from submod_core.solvers.set_cover.linear_program import (
    LinearProgram,
    PrimalDual,
    column_sums,
    restarts,
)

from .covers import FIRST_GROUP, NO_QUOTA, REAL_ROWS, SLACK_ROWS, CoverConstraints, CoverMatrix

# The solver's working set has at least this many rows for each client, and this many more. Few rows
# have a positive share, so a small set takes much faster steps and converges as quickly.
_WORKING_ROWS_PER_CLIENT = 0.5
_EXTRA_WORKING_ROWS = 500
_SUFFICIENT_MARGIN = 1e-6  # stop here, well above the margin that `lower_bound.py` requires


class Packing(NamedTuple):
    """A primal-dual point from which the solver can continue, even for another radius.

    Attributes:
        shares: The fractional solution y, by row.
        weights: The weight of each client.
        dual_values: The dual value of each constraint row, which is positive for an upper limit.
    """

    shares: Floats
    weights: Floats
    dual_values: Floats

    @staticmethod
    def zero(constraints: CoverConstraints, clients: int) -> Packing:
        """Return the point at which the solver first starts."""
        shares = np.zeros(len(constraints.of_row))
        return Packing(shares, np.zeros(clients), np.zeros(len(constraints.low)))

    def with_rows(self, position: int, count: int) -> Packing:
        """Return this point with so many new rows of share 0, inserted at a position."""
        return self._replace(shares=np.insert(self.shares, position, np.zeros(count)))


class PackingResult(NamedTuple):
    """The point at which the solver stopped.

    Attributes:
        packing: The point.
        prices: The weight that each real row covers, as far as the matrix tells.
        margin: The `margin` for those prices.
        seems_coverable: Whether the fractional solution suggests that no weights give a proof.
    """

    packing: Packing
    prices: Floats
    margin: float
    seems_coverable: bool


def find_packing(
    matrix: CoverMatrix,
    constraints: CoverConstraints,
    fixed: Ints,
    start: Packing,
    max_restarts: int,
) -> PackingResult:
    """Continue from a point until the weights prove the radius too short, or seem unable to.

    Args:
        matrix: Which rows cover which clients within the radius.
        constraints: The limits on the rows.
        fixed: The rows that every selection contains.
        start: The point to continue from.
        max_restarts: The number of the solver's restarts after which it stops in any case.
    """
    program = _build_program(matrix, constraints, fixed)
    columns = program.columns.for_kernels()
    is_real = constraints.of_row[:, 0] == REAL_ROWS
    is_coverable = np.diff(matrix.by_client.offsets) > 0
    client_count = len(start.weights)
    working_size = int(_WORKING_ROWS_PER_CLIENT * client_count) + _EXTRA_WORKING_ROWS

    first = PrimalDual(start.shares, np.append(start.weights, -start.dual_values))
    for restart in islice(restarts(program, first, working_size), 1, 1 + max_restarts):
        weights, negated_duals = np.split(restart.point.dual, [client_count])
        dual_values = -negated_duals

        # A weight above the cost of every row proves no more. But it would break the proof if the
        # table had several rows near that client, where the matrix has only one.
        costs = program.costs + dual_values[constraints.of_row].sum(axis=1)
        weights = np.where(is_coverable, weights.clip(0, max(costs.max(), 1.0)), weights)
        prices = column_sums(columns, np.append(weights, np.zeros(len(dual_values))))[is_real]
        result = PackingResult(
            packing=Packing(restart.point.primal, weights, dual_values),
            prices=prices,
            margin=margin(constraints, fixed, weights, dual_values, prices),
            seems_coverable=restart.estimate <= constraints.high[REAL_ROWS],
        )
        if result.margin > _SUFFICIENT_MARGIN or result.seems_coverable:
            break
    return result


def _build_program(
    matrix: CoverMatrix, constraints: CoverConstraints, fixed: Ints
) -> LinearProgram:
    """Return the relaxation. Its constraints are the clients, and then the constraint rows."""
    client_count = len(matrix.by_client.offsets) - 1
    low = np.where(constraints.low > 0, constraints.low, -np.inf)
    high = constraints.high.astype(np.float64)
    high[[REAL_ROWS, NO_QUOTA]] = np.inf  # the number of real rows is the objective instead

    # Append to each row's clients the constraint rows that limit it.
    is_limited = np.isfinite(high)[constraints.of_row]
    limit_counts = is_limited.sum(axis=1)
    offsets, clients = matrix.by_row
    limits = client_count + constraints.of_row[is_limited]
    entries = np.insert(clients, offsets[1:].repeat(limit_counts), limits)
    columns = Ragged(offsets + offsets_of(limit_counts), entries, np.ones(len(entries)))

    lower = np.zeros(len(columns))
    lower[fixed] = 1.0
    # At the radii that matter, the weights add up to about k.
    typical_weight = min(constraints.high[REAL_ROWS] / client_count, 1.0)
    return LinearProgram(
        columns=columns,
        costs=(constraints.of_row[:, 0] == REAL_ROWS).astype(np.float64),
        lower=lower,
        low=np.append(np.ones(client_count), low),
        high=np.append(np.full(client_count, np.inf), high),
        dual_scales=np.full(client_count + len(high), typical_weight),
    )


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
