"""The scan of a k-center pass, which checks a trial from the pool against the whole table.

A trial has a selection, and weights on some clients that rule out a radius for the pool. The scan
measures the selection on all clients. It also *prices* every row: it computes the weight that the
row covers, from which `passes.py` learns whether the proof holds for the table.

On the way, it keeps a few lists of the rows on which the trial did worst, which then join the pool.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from submod_core.base.kernels.arrays import Floats, Mask
from submod_core.base.kernels.threads import Locked
from submod_core.base.rows.block import Block
from submod_core.base.rows.codes import uniform_hash
from submod_core.base.rows.rows import Rows
from submod_core.model.bound import DualBound, kept_matroid
from submod_core.model.objectives.common.objective import Prices
from submod_core.model.problem import Problem
from submod_core.model.sampling.greedy_basis import GreedyBasis
from submod_core.solvers.common.scans import ScreenedBlock

from .state import KCenterState, objective_of

# The names of the lists that a scan keeps. The first four exist only if the table's rows are also
# the clients.
FARTHEST_FROM_TRIAL = "trial"
FARTHEST_FROM_GIVEN = "given"  # from the selection that `evaluate` was given
FARTHEST_FROM_POOL = "remote"  # rows in places where a dense pool has none
_BADLY_SERVED = "badly served"  # a random sample of the rows far from the trial
_HIGHEST_PRICED = "highest priced"

# The usual length of a list is the pool's size over this. Longer lists fix more in one pass, but
# make the pool grow faster.
_POOL_ROWS_PER_LISTED_ROW = 16

# A row outside the pool may cover more weight than any in it, and so break the proof. The weights
# may then still rule out a shorter radius, so these shares of it are all priced in the same scan.
# Most proofs lose under 1%, but one from the first sample may lose far more.
_SMALL_LOSSES = 0, 0.002, 0.004, 0.006, 0.008, 0.011, 0.015, 0.02, 0.035, 0.06
_LARGE_LOSSES = 0.1, 0.15, 0.22, 0.3, 0.4, 0.55, 0.75
_RADIUS_SHARES: Floats = 1 - np.append(_SMALL_LOSSES, _LARGE_LOSSES)


def radius_shares(problem: Problem, state: KCenterState) -> Floats:
    """Return the shares of the trial's ruled-out radius that the scan prices, from 1 down."""
    if len(state.pool) == problem.facts.usable:  # no other row can break the proof
        return _RADIUS_SHARES[:3]
    return _RADIUS_SHARES


class KCenterSummary(Locked):
    """What a scan has gathered from some of the table. Summaries merge in any order.

    Attributes:
        bounds: For each of the `radius_shares`, the bound on the weight that a feasible selection
            covers. Empty if the trial has no proof.
        by_name: The lists of rows that may join the pool, each with the highest scores seen.
        rows: The number of rows that have been read.
    """

    def __init__(self, bounds: list[DualBound], by_name: dict[str, GreedyBasis]) -> None:
        super().__init__()
        self.bounds = bounds
        self.by_name = by_name
        self.rows = 0

    def merge(self, other: KCenterSummary) -> None:
        """Add to this summary what another has gathered from other rows."""
        for own, theirs in zip(self.lists(), other.lists(), strict=True):
            own.merge(theirs)
        self.rows += other.rows

    def lists(self) -> list[GreedyBasis]:
        """Return all the summary's lists of rows, in an order that is the same for every worker."""
        bound_lists = [basis for bound in self.bounds for basis in bound.lists()]
        return [*bound_lists, *self.by_name.values()]


class KCenterScan:
    """One worker's scan, to which several threads may add blocks at the same time.

    Attributes:
        summary: What it has gathered so far.
    """

    def __init__(self, problem: Problem, state: KCenterState) -> None:
        self._problem = problem
        self._state = state
        objective = objective_of(problem)
        trial = state.trial
        length = problem.pool_size // _POOL_ROWS_PER_LISTED_ROW + 1

        # For each list of farthest rows, a function that gives rows' distances from its selection.
        self._distances: dict[str, Callable[[Floats], Floats]] = {}
        lists: dict[str, GreedyBasis] = {}
        if objective.serves_input:
            self._distances[FARTHEST_FROM_TRIAL] = objective.distances(trial.selection)
            lists[FARTHEST_FROM_TRIAL] = GreedyBasis(objective.outliers + length)
            if problem.facts.given is not None:
                self._distances[FARTHEST_FROM_GIVEN] = objective.distances(problem.facts.given)
                lists[FARTHEST_FROM_GIVEN] = GreedyBasis(objective.outliers + length)
            if trial.is_dense and len(state.pool) < problem.facts.usable:
                self._distances[FARTHEST_FROM_POOL] = objective.distances(state.pool)
                lists[FARTHEST_FROM_POOL] = GreedyBasis(8 * length)
            lists[_BADLY_SERVED] = GreedyBasis(length)

        # A function that gives rows' prices for each radius, if the trial has a proof.
        self._coverage: Callable[[Rows], Floats] | None = None
        bounds: list[DualBound] = []
        if trial.too_short:
            radii = trial.too_short * radius_shares(problem, state)
            self._coverage = objective.coverage(trial.clients, radii)
            unused = Prices(0.0, lambda _: np.empty(0), 0.0)  # `_price` passes the prices in
            kept = kept_matroid(problem.matchoid)
            bounds = [DualBound(problem, kept, unused, trial.constraint_duals) for _ in radii]
            lists[_HIGHEST_PRICED] = GreedyBasis(length)

        self.summary = KCenterSummary(bounds, lists)

    def add(self, block: Block) -> ScreenedBlock:
        """Measure and price a block's rows. None survives, as there is no stateful step."""
        rows = self._problem.encoder(block)[0]
        is_new = ~rows.is_in(self._state.pool)
        self._measure(rows, is_new)
        self._price(rows, is_new)
        with self.summary.lock:
            self.summary.rows += len(block)
        return ScreenedBlock(len(block), [])

    def _measure(self, rows: Rows, is_new: Mask) -> None:
        """Offer the rows to each list of far rows. `is_new` marks those outside the pool."""
        lists = self.summary.by_name
        for name, distances_of in self._distances.items():
            distances = distances_of(rows["features"]) if len(rows) else np.empty(0)
            lists[name].offer(rows, distances)

            # The very farthest rows lie close together. So others are sampled, with odds that rise
            # steeply up to the trial's radius.
            if name == FARTHEST_FROM_TRIAL:
                radius = self._state.trial.radius or np.inf
                odds = np.minimum(distances / radius, 1.0) ** 30 * is_new
                draws = uniform_hash(rows.keys, len(self._state.history))
                lists[_BADLY_SERVED].offer(rows, odds / (draws + 1e-9))

    def _price(self, rows: Rows, is_new: Mask) -> None:
        """Add the rows' prices to the bound for each radius, and list the highest new ones."""
        if self._coverage is None:
            return
        bounds = self.summary.bounds
        prices_by_radius = self._coverage(rows) if len(rows) else np.empty((len(bounds), 0))
        without_points = rows.without("features")
        reduced_prices = []
        for bound, prices in zip(bounds, prices_by_radius, strict=True):
            reduced_prices.append(bound.add(without_points, prices))

        scores = np.where(is_new, reduced_prices[0], -np.inf)  # at the longest radius
        self.summary.by_name[_HIGHEST_PRICED].offer(rows, scores)
