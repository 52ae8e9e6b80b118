"""The sample of candidates that the survey draws, from which a solver makes its initial solution.

A uniform sample alone could miss a rare group that a lower quota needs, or the few rows of very
high value. So the sample is the union of several *lists*, each of which is a `GreedyBasis`:

* a uniform sample;
* a sample that is stratified by the groups of each quota;
* enough random rows of each group to meet its lower quota, and of each intersection of groups;
* the rows of the previous selection, for a warm start;
* the rows of highest singleton value f({x}), for the terms that the survey can already evaluate.

Each random list keeps the rows with the highest hash of their key, so the lists merge in any order.
"""

from __future__ import annotations

from collections.abc import Collection
from functools import reduce

from submod_core.base.kernels.arrays import Floats
from submod_core.base.rows.codes import hash_pairs, uniform_hash
from submod_core.base.rows.rows import IS_PREVIOUS, Rows
from submod_core.data.inputs.encoder import Encoder
from submod_core.data.inputs.facts import Facts
from submod_core.data.request.request import Request
from submod_core.data.request.sizing import (
    MAX_K,
    max_rows_pooled_whole,
    may_pool_all_edges,
    pool_rows,
)
from submod_core.model.constraints.base import GroupLimit
from submod_core.model.constraints.budgets import Budgets
from submod_core.model.constraints.degree import degree_limits
from submod_core.model.constraints.group_budgets import budgets_per_group
from submod_core.model.constraints.groups import ColumnQuotas, column_quotas
from submod_core.model.constraints.mix import mix_budgets
from submod_core.model.constraints.quotas import Quotas
from submod_core.model.objectives import build_objective, declaration_of
from submod_core.model.sampling.greedy_basis import SCORE, GreedyBasis
from submod_core.model.sampling.pool import Pool

# Limits that keep a report small: on the rows that it plots, and on their total count of features.
_MAX_PLOTTED_ROWS = 4_000
_MAX_PLOTTED_NUMBERS = 2**19
# The size of a uniform sample that no solver starts from, and that only serves checks and notes.
_MAX_ROWS_FOR_CHECKS = 8_192
# Without -k, the sample is sized for a selection of at most this many rows, to limit its memory.
_MAX_ASSUMED_K = 25_000
# Makes this sample independent of the others that use the same seed.
_SALT = 0x5EED_0002

# The names of two of the random lists. The others are `IS_PREVIOUS`, and "<column>:lower".
_UNIFORM = "uniform"
_INTERSECTIONS = "intersections"
# The temporary column that holds a code for a row's groups in all quota columns together.
_INTERSECTION = "intersection"


def plotted_row_count(width: int) -> int:
    """Return how many rows of this width a report plots at most."""
    return min(_MAX_PLOTTED_NUMBERS // max(width, 1), _MAX_PLOTTED_ROWS)


class CandidateSample:
    """Gathers the lists of the sample. Threads may offer rows at once.

    If the solver stores all rows, only a small uniform sample is kept, for checks and plots.

    Args:
        encoder: Holds the request, and the size of the table and its rows.
        max_k: The largest size that the selection may turn out to have.
    """

    def __init__(self, encoder: Encoder, max_k: int) -> None:
        request = encoder.request
        self._encoder = encoder
        self._request = request
        group_budgets = [*budgets_per_group(request, Facts()), *mix_budgets(request)]
        self._budgets = Budgets(request.budget, group_budgets)

        if request.k is None:
            size = pool_rows(request, min(max_k, _MAX_ASSUMED_K), encoder.pool_width)
            likely_k = min(max_k, MAX_K)
        else:
            size = pool_rows(request, max_k, encoder.pool_width)
            likely_k = max_k
        quotas = column_quotas(request).values()
        limits = [column.to_group_limit() for column in quotas] + degree_limits(request)
        self._stratified = Pool(size, likely_k, limits)
        self._best_singletons = Pool(size, likely_k, limits)

        # Without refinement, the streaming search starts empty, unless lower quotas forbid that.
        self._is_for_initial_solution = request.refine or request.has_lower_quotas
        if not self._is_for_initial_solution:
            size = min(size, _MAX_ROWS_FOR_CHECKS)
        # The pool of a matching may turn out to be the whole table, once k is known.
        self._keeps_all_rows = self._is_for_initial_solution and may_pool_all_edges(
            request, encoder.table_rows, encoder.pool_width
        )
        if self._keeps_all_rows:
            size = max(size, encoder.table_rows)
        # The uniform sample of a small table is the whole of it, so no other list could add a row.
        self._is_whole = (
            0 < encoder.table_rows <= min(size, pool_rows(request, 0, encoder.pool_width))
        )

        if request.solver.stores_rows:
            self._random_lists = {_UNIFORM: GreedyBasis(plotted_row_count(encoder.width))}
        else:
            self._random_lists = self._make_random_lists(size, max_k, quotas)

    def _make_random_lists(
        self, size: int, max_k: int, quotas: Collection[ColumnQuotas]
    ) -> dict[str, GreedyBasis]:
        request = self._request
        lists = {
            _UNIFORM: GreedyBasis(max_rows_pooled_whole(request, max_k, size, self._encoder.width))
        }
        if request.has_warm_start:
            lists[IS_PREVIOUS] = GreedyBasis(max(2 * max_k, size))

        # A rare group must not be crowded out, so each keeps as many rows as its lower quota.
        highest_lower = 0
        for column in quotas:
            highest_lower = max([highest_lower, column.lower, *column.lowers.values()])
            if column.has_lower:
                as_upper_limit = GroupLimit(f"group:{column.name}", column.lower, column.lowers)
                lists[f"{column.name}:lower"] = GreedyBasis(max_k, Quotas([as_upper_limit]))
        # With quotas on several columns, only a rare combination of groups may satisfy them all.
        if highest_lower and len(quotas) > 1:
            lists[_INTERSECTIONS] = GreedyBasis.per_group(8 * size, _INTERSECTION, highest_lower)
        return lists

    def offer(self, rows: Rows) -> None:
        """Consider a block of rows for each list."""
        request = self._request
        draws = uniform_hash(rows.keys, request.seed ^ _SALT)
        if request.solver.stores_rows:
            names = [name for name in ("features", "items") if name in rows.columns]
            self._random_lists[_UNIFORM].offer(rows.only(*names), draws)
            return

        self._offer_to_random_lists(rows, draws)
        if self._is_whole:
            return
        if request.quota_columns:
            self._stratified.offer(rows, draws)
        if self._is_for_initial_solution and not self._keeps_all_rows:
            self._offer_singletons(rows)

    def _offer_to_random_lists(self, rows: Rows, draws: Floats) -> None:
        for name, basis in self._random_lists.items():
            if name == _INTERSECTIONS:
                groups = (rows[f"group:{column}"] for column in self._request.quota_columns)
                basis.offer(rows.with_columns({_INTERSECTION: reduce(hash_pairs, groups)}), draws)
            elif name == IS_PREVIOUS:
                is_in_previous_selection = rows[IS_PREVIOUS]
                basis.offer(rows.take(is_in_previous_selection), draws[is_in_previous_selection])
            else:
                basis.offer(rows, draws)

    def _offer_singletons(self, rows: Rows) -> None:
        """Score the rows by f({x}), per unit of cost under budgets, and keep the best.

        Only the terms that need no facts can be evaluated during the survey.
        """
        request = self._request
        terms = [term for term in request.terms if not declaration_of(term).uses_facts]
        if not (terms and request.solver.has_local_search):
            return
        gains_over_empty_set = build_objective(terms, request, Facts()).gains(rows.none())
        scores = gains_over_empty_set(rows)
        if self._budgets:
            scores = scores / self._budgets.scaled_costs(rows, None)
        self._best_singletons.offer(rows, scores)

    def merge(self, other: CandidateSample) -> None:
        """Add the rows that another sample has kept from different blocks."""
        self._stratified.merge(other._stratified)
        self._best_singletons.merge(other._best_singletons)
        for name, basis in self._random_lists.items():
            basis.merge(other._random_lists[name])

    def lists(self) -> list[GreedyBasis]:
        """Return all the lists."""
        return [
            *self._stratified.lists(),
            *self._best_singletons.lists(),
            *self._random_lists.values(),
        ]

    def uniform_sample(self) -> Rows:
        """Return the uniform sample in random order, so that any prefix is a uniform sample too."""
        return self._random_lists[_UNIFORM].best()

    def conclude(self, request: Request, k: int, row_count: int) -> list[Rows]:
        """Return the rows of each list, cut to the sizes that suit the final k.

        Args:
            request: The request, resolved for the size of the table.
            k: The upper bound on the size of a selection that the survey found.
            row_count: The number of usable rows in the table.
        """
        size = pool_rows(request, k, self._encoder.pool_width)
        pool_is_table = row_count <= max_rows_pooled_whole(request, k, size, self._encoder.width)
        uniform_size = row_count if pool_is_table else size
        if self._keeps_all_rows and uniform_size < row_count:
            # The table is too large for the pool after all. Its best rows were not sought so far,
            # but the uniform sample holds every row.
            self._offer_singletons(self.uniform_sample().without(SCORE))

        random_rows = [
            basis.top(uniform_size if name == _UNIFORM else row_count)
            for name, basis in self._random_lists.items()
        ]
        return [*random_rows, *self._stratified.rows(size), *self._best_singletons.rows(size)]
