"""The value of all rows together, which no selection exceeds if the objective is monotone.

The bound from prices can be above it where a few rows cover nearly everything. A small table is
evaluated directly. For a large one, the first scan sums a *tally*: each item's or feature's total.
"""

from __future__ import annotations

import math

from submod_core.base.kernels.threads import Locked
from submod_core.base.rows.rows import Rows
from submod_core.model.objectives import declaration_of
from submod_core.model.objectives.common.objective import ROUNDING
from submod_core.model.objectives.common.tally import Tally, merge_tallies
from submod_core.model.problem import Problem
from submod_core.solvers.common.state import DualSolution

from .state import StreamingState
from .stopping import SCAN_ALLOWANCE

_MAX_EVALUATED_ROWS = 512  # log-det takes cubic time
# A tally is abandoned beyond `_BASE_ITEMS` items plus `_ITEMS_PER_SELECTED_ROW` times k. The value
# of all rows is then above the bound from prices anyway, unless rows are very long.
_BASE_ITEMS = 2**16
_ITEMS_PER_SELECTED_ROW = 64
# The last bits of a sum depend on the order of the blocks. The bound is rounded up to this many
# bits, so that it is reproducible.
_KEPT_BITS = 28


def bound_of_small_table(
    problem: Problem, sample: Rows, state: StreamingState
) -> DualSolution | None:
    """Return the bound from gains over all rows, if the survey's sample is the whole table.

    The bound is left infinite if it would be well above that of the prices in `state`.
    """
    is_built_in = all(term.is_built_in for term in problem.request.terms)
    is_small = len(sample) == problem.facts.usable <= _MAX_EVALUATED_ROWS
    if not (problem.objective.monotone and is_built_in and is_small):
        return None
    if _few_rows_exceed_pool_bound(problem, state):
        return DualSolution(math.inf, None, {}, None)
    objective = problem.objective
    rows = objective.prepare(sample)
    error = objective.error(rows) if objective.has_accurate_gains else math.inf
    return DualSolution(objective.value(rows) + error, None, {}, None, given=sample.keys)


def _few_rows_exceed_pool_bound(problem: Problem, state: StreamingState) -> bool:
    """Return whether the pool's best rows are worth more than its bound, by more than the gap."""
    if state.pool_bound == -math.inf:
        return False
    rows = Rows.union([state.incumbent, state.pool.between(0, 2 * problem.facts.k)])
    # A scan's bound is slightly above the pool's, for rounding.
    margin = max(state.pool_bound - state.value, SCAN_ALLOWANCE * abs(state.value))
    return problem.objective.value(rows) > state.pool_bound + margin


class AllRowsTally(Locked):
    """The items or feature totals of the rows of a scan. Partial tallies merge in any order."""

    def __init__(self, max_items: int) -> None:
        super().__init__()
        self._max_items = max_items
        self._tallies: list[Tally] = []
        self._has_overflowed = False

    @staticmethod
    def of(problem: Problem) -> AllRowsTally | None:
        """Return an empty tally, or None if the objective has none that is cheap and can help."""
        declarations = [declaration_of(term) for term in problem.request.terms]
        is_cheap = all(
            declaration.has_tally and not declaration.uses_facts for declaration in declarations
        )
        # The bound from the gains of a linear objective is never above the sum of all weights.
        is_linear = [declaration.name for declaration in declarations] == ["linear"]
        if is_linear or not (is_cheap and problem.objective.monotone):
            return None
        return AllRowsTally(_BASE_ITEMS + _ITEMS_PER_SELECTED_ROW * problem.facts.k)

    def add(self, problem: Problem, rows: Rows) -> None:
        """Count a block of rows. Threads may do so at the same time."""
        if not self._has_overflowed:
            self._keep([problem.objective.tally(rows)])

    def merge(self, other: AllRowsTally) -> None:
        """Count the rows that another tally has counted."""
        self._has_overflowed |= other._has_overflowed
        self._keep(other._tallies)

    def _keep(self, tallies: list[Tally]) -> None:
        """Add partial tallies, and drop all of them once they have too many items."""
        with self.lock:
            self._tallies += tallies
            # Merging only when the tallies have grown severalfold keeps the total work linear.
            if self._tallies and sum(map(_size, self._tallies)) > 4 * _size(self._tallies[0]):
                self._tallies = [merge_tallies(self._tallies)]
                self._has_overflowed |= _size(self._tallies[0]) > self._max_items
            if self._has_overflowed:
                self._tallies = []

    def bound(self, problem: Problem) -> float:
        """Return the value of all rows, rounded up, or infinity if they had too many items."""
        if not self._tallies:
            return math.inf
        total = merge_tallies(self._tallies)
        if _size(total) > self._max_items:
            return math.inf
        mantissa, exponent = math.frexp(problem.objective.value_of_tally(total) * (1 + ROUNDING))
        return math.ldexp(math.ceil(math.ldexp(mantissa, _KEPT_BITS)), exponent - _KEPT_BITS)


def _size(tally: Tally) -> int:
    """Return the number of items in a tally."""
    return sum(len(codes) for codes, _ in tally)
