"""Finds a selection that meets the lower quotas within all constraints, or proves that none does.

When lower quotas overlap with other constraints, even feasibility is a hard problem, and the
survey's sample may hold no feasible selection. The solvers then call this module before their first
pass.

The method is lazy constraint generation. A relaxation knows only the lower quotas, k, the budgets
and some *tracked* constraints. Rows that those cannot tell apart form an equivalence class, and a
minimal selection has no more rows of a class than the highest lower quota on it. So a scan that
keeps that many rows of each class stands in for the whole table.

The integer program of `feasibility_program.py` runs on the kept rows, and tracks each further
constraint that its solution violates. It ends with a feasible selection, or as infeasible. If it
has tracked nothing new, that proves the whole problem infeasible. Otherwise the classes have become
finer, and another scan must sample them.

The k rows of --exactly are one more lower quota. Under a single matroid that needs no program: they
exist if the matroid's rank is k, and greedy finds them. So a scan also keeps a basis of each
matroid.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass, field

import numpy as np

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import Floats, Ints, no_ints
from submod_core.base.rows.codes import hash_pairs, uniform_hash
from submod_core.base.rows.rows import Rows
from submod_core.data.request.constraint_options import NO_LIMIT_MESSAGE
from submod_core.data.request.sizing import rows_that_fit
from submod_core.model.constraints.base import Matroid
from submod_core.model.problem import Problem
from submod_core.model.sampling.greedy_basis import SCORE, GreedyBasis

from .conflicts import rank_error, undecided_error
from .feasibility_program import FeasibilityProgram, Flat

_CLASS = "kind"  # the name of the column with each row's class
# The maximum length of one list of the sample, which bounds its memory. A full list may have lost
# some classes, so it cannot prove infeasibility.
_MAX_KEPT = 2**19
# Extra rows of each class. They reveal more of the untracked groups, and so save scans.
_SPARE_ROWS_PER_CLASS = 4


@dataclass(frozen=True, eq=False)
class TrackedConstraints:
    """The constraints that the relaxation knows beside the lower quotas, k and the budgets.

    Attributes:
        groups: For each column, the codes of the groups whose upper quota is tracked.
        flats: The tracked rank constraints of the other matroids.
    """

    groups: dict[str, Ints] = field(default_factory=dict)
    flats: tuple[Flat, ...] = ()

    def __len__(self) -> int:
        return sum(map(len, self.groups.values())) + len(self.flats)


class FeasibilitySample:
    """A scan's sample, with enough rows of each class that counts towards a lower quota.

    Samples of different blocks merge in any order.
    """

    def __init__(self, problem: Problem, tracked: TrackedConstraints) -> None:
        self._tracked = tracked
        if problem.request.solver.stores_rows:
            max_rows = _MAX_KEPT
        else:
            max_rows = min(_MAX_KEPT, rows_that_fit(problem.encoder.pool_width))
        self._list_size = max_rows + 8 * problem.facts.k
        self._lists: dict[int, GreedyBasis] = {}  # by the number of rows that each keeps of a class
        self._bases = [GreedyBasis(problem.facts.k, matroid) for matroid in _to_span(problem)]

    def offer(self, problem: Problem, rows: Rows, scores: Floats | None = None) -> None:
        """Add a block of rows.

        Of each class, those of the highest `scores` are kept, or by default random ones. Under a
        budget it is always the cheapest, which can stand in for any other row of their class.
        """
        classes, needed = self._classify_by_groups(problem, rows)
        budgets = problem.matchoid.budgets
        if budgets:
            needed[~budgets.affordable(rows)] = 0
            budget_numbers, shares = budgets.relative_charges(rows)
            scores = -shares.sum(axis=1)
            for numbers in budget_numbers.T[budgets.overall_count :]:
                classes = hash_pairs(classes, np.ascontiguousarray(numbers))

        is_useful = needed > 0
        rows = rows.take(is_useful)
        classes = classes[is_useful]
        for flat in self._tracked.flats:
            classes = hash_pairs(classes, flat.contains(problem, rows).astype(np.int64))
        if scores is None:
            scores = uniform_hash(rows.keys, problem.request.seed)
        else:
            scores = scores[is_useful]
        for basis in self._bases:
            basis.offer(rows, scores)

        # Each count is rounded up to a power of two, so that there are only a few lists.
        rows_per_class = _SPARE_ROWS_PER_CLASS + 2 ** np.frexp(needed[is_useful])[1].astype(
            np.int64
        )
        if problem.matchoid.spacing:  # under --min-distance no row can stand in for another
            rows_per_class[:] = self._list_size
        rows = rows.with_columns({_CLASS: classes})
        for count in np.unique(rows_per_class).tolist():
            empty_list = GreedyBasis.per_group(self._list_size, _CLASS, count)
            row_list = self._lists.setdefault(count, empty_list)
            is_in_list = rows_per_class == count
            row_list.offer(rows.take(is_in_list), scores[is_in_list])

    def _classify_by_groups(self, problem: Problem, rows: Rows) -> tuple[Ints, Ints]:
        """Return a hash of each row's tracked groups, and the highest lower quota on its groups."""
        classes = np.zeros(len(rows), np.int64)
        highest_quota = np.zeros(len(rows), np.int64)
        for number, quota in enumerate(problem.matchoid.limits):
            groups = quota.groups(rows)
            lower = quota.lower(groups.codes)
            tracked_codes = self._tracked.groups.get(quota.column, no_ints())
            is_tracked = (lower > 0) | np.isin(groups.codes, tracked_codes)
            hashes = hash_pairs(
                groups.codes[is_tracked], np.full(np.count_nonzero(is_tracked), number)
            )
            np.add.at(classes, groups.owners[is_tracked], hashes)
            np.maximum.at(highest_quota, groups.owners, lower)
        return classes, highest_quota

    def merge(self, other: FeasibilitySample) -> None:
        """Add the rows that another sample has kept."""
        for count, other_list in other._lists.items():
            if count in self._lists:
                self._lists[count].merge(other_list)
            else:
                self._lists[count] = copy.deepcopy(other_list)
        for basis, other_basis in zip(self._bases, other._bases, strict=True):
            basis.merge(other_basis)

    def lists(self) -> list[GreedyBasis]:
        """Return the containers of stored rows, whose vectors are dropped between workers."""
        return [*self._lists.values(), *self._bases]

    def conclude(self, problem: Problem, included: Rows) -> Rows | TrackedConstraints:
        """Return a feasible selection, or else the constraints that the next scan must track.

        Every row of the table must have been offered.

        Raises:
            InputError: If no selection is feasible, or if that cannot be decided.
        """
        kept = [row_list.best().without(_CLASS, SCORE) for row_list in self._lists.values()]
        bases = [basis.best().without(SCORE) for basis in self._bases]
        candidates = Rows.union([included, *kept, *bases])
        if (shortfall := _rank_shortfall(problem, candidates)) is not None:
            raise shortfall
        if (selection := _greedy_selection(problem, candidates)) is not None:
            return selection

        program = FeasibilityProgram(problem, candidates, self._tracked.groups, self._tracked.flats)
        if (selection := program.solve()) is not None:
            return selection
        tracked = _tracked_by(program)
        if len(tracked) > len(self._tracked):
            return tracked

        has_all_classes = all(len(rows) < self._list_size for rows in kept)
        # With two columns of costs, no one order says which rows are the cheapest.
        if has_all_classes and len(problem.matchoid.budgets.cost_columns) < 2:
            raise program.conflict_error()
        raise undecided_error(problem)


def check_constraints(problem: Problem) -> None:
    """Raise an `InputError` if the survey alone shows that the problem cannot be solved."""
    spacing = problem.matchoid.spacing
    if spacing and not spacing.allows(problem.given_rows):
        raise InputError(
            "Two rows of --given are closer than --min-distance, which they must keep."
        )
    if not problem.matchoid.is_independent(problem.facts.included):
        lower = "--balance" if problem.request.balance else "--at-least"
        raise InputError(
            f"The rows of --include violate the constraints, or leave no room for {lower}."
        )
    if problem.objective.monotone and problem.request.is_unlimited:
        raise InputError(NO_LIMIT_MESSAGE)
    if problem.request.until and not problem.objective.monotone:
        raise InputError("--until needs an objective that no row lowers, so no negative --weight.")


def find_feasible(problem: Problem, sample: Rows) -> Rows | TrackedConstraints:
    """Return a feasible selection from the sample, or else the constraints that a scan must track.

    The sample must be sorted by key, and must contain the included rows.

    Raises:
        InputError: If no selection is feasible, or if that cannot be decided.
    """
    is_whole_table = len(sample) == problem.facts.usable
    if (shortfall := _rank_shortfall(problem, sample)) is not None:
        if is_whole_table:
            raise shortfall
        return TrackedConstraints()
    if (selection := _greedy_selection(problem, sample)) is not None:
        return selection

    program = FeasibilityProgram(problem, sample, tracked_groups={}, flats=())
    if (selection := program.solve()) is not None:
        return selection
    if is_whole_table:
        raise program.conflict_error()
    return _tracked_by(program)


def _to_span(problem: Problem) -> list[Matroid]:
    """Return the single matroids whose rank must be k, which are none without --exactly."""
    matchoid = problem.matchoid
    if not matchoid.min_size:
        return []
    return [matroid for matroid in matchoid.matroids if matroid.overlap == 1]


def _rank_shortfall(problem: Problem, rows: Rows) -> InputError | None:
    """Return the error to raise if some matroid allows fewer of these rows than --exactly needs."""
    min_size = problem.matchoid.min_size
    for matroid in _to_span(problem):
        rank = len(matroid.greedy(rows, min_size))
        if rank < min_size:
            return rank_error(problem, matroid, rank)
    return None


def _greedy_selection(problem: Problem, rows: Rows) -> Rows | None:
    """Return k feasible rows for --exactly if greedy finds them, taking the cheapest first."""
    matchoid = problem.matchoid
    if not matchoid.min_size:
        return None
    costs = matchoid.budgets.scaled_costs(rows, None)
    is_included = rows.is_in(problem.facts.included)
    chosen = np.lexsort((costs, ~is_included))
    if matchoid.p == 1 and matchoid.has_only_matroids:  # then no test is needed row by row
        chosen = chosen[matchoid.matroids[0].greedy(rows.take(chosen), matchoid.k)]
    else:
        chosen = matchoid.independent_set(rows).greedy(chosen)

    selection = rows.take(np.sort(chosen))
    has_included_rows = is_included[chosen].sum() == len(problem.facts.included)
    return selection if has_included_rows and matchoid.is_feasible(selection) else None


def _tracked_by(program: FeasibilityProgram) -> TrackedConstraints:
    """Return the constraints that a program has come to track."""
    return TrackedConstraints(program.tracked_groups(), tuple(program.flats))
