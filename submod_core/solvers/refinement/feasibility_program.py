"""The integer program that looks for a feasible selection among some candidate rows.

It selects few rows that meet the lower quotas, within k, the budgets and the *tracked* constraints.
Every other constraint is tracked only once a solution violates it, which keeps the equivalence
classes of `feasibility.py` coarse. If the program is infeasible, it can name a small set of
constraints that conflict.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import highspy
import numpy as np

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import Floats, Ints, Mask, no_ints
from submod_core.base.rows.rows import Ragged, Rows
from submod_core.model.constraints.base import FLAT, Matroid
from submod_core.model.constraints.budgets import COSTS, Budgets
from submod_core.model.constraints.flats import basis_of, circuit_of, flat_mask
from submod_core.model.constraints.independent_set import Incidence
from submod_core.model.constraints.spacing import CLIQUES, ConflictGraph
from submod_core.model.problem import Problem

from .conflicts import CountConstraint, conflict_error, undecided_error
from .programs import Highs, add_cliques, add_count_limit, add_rows, make_integer

# The work limits, past which the question is reported as undecided: branch-and-bound nodes in one
# solve, and solves in one search.
_MAX_NODES = 100_000
_MAX_SOLVES = 2_000
# After this many solves, every quota that the candidates could violate is tracked at once.
_LAZY_SOLVES = 10
# The maximum number of solves that are spent on shortening the list of constraints in an error
# message.
_MAX_FILTER_SOLVES = 200

# HiGHS would treat smaller coefficients as 0 anyway. Leaving them out only relaxes a budget.
_SMALLEST_SHARE = 1e-9

_INFEASIBLE = (
    highspy.HighsModelStatus.kInfeasible,
    highspy.HighsModelStatus.kUnboundedOrInfeasible,
)


@dataclass(frozen=True, eq=False)
class Flat:
    """A flat of a matroid: all rows in the span of an independent set.

    A feasible selection contains at most `len(basis)` of these rows.

    Attributes:
        matroid: The matroid's position in the matchoid.
        basis: The independent set.
    """

    matroid: int
    basis: Rows

    def contains(self, problem: Problem, rows: Rows) -> Mask:
        """Return which of the rows are in the flat."""
        return flat_mask(problem.matchoid.matroids[self.matroid], self.basis, rows)


def _build_program(incidence: Incidence, budgets: Budgets, candidates: Rows) -> Highs:
    """Return a program with a constraint row for each group, then for k, and then for each budget.

    The budgets are scaled to a limit of 1. No limits are set, as they change between solves.
    """
    size = len(candidates)
    program = highspy.Highs()
    program.setOptionValue("output_flag", False)
    program.changeObjectiveSense(highspy.ObjSense.kMaximize)
    program.addVars(size, np.zeros(size), np.ones(size))

    def add_constraints(count: int, numbers: Ints, owners: Ints, values: Floats) -> None:
        add_rows(program, np.zeros(count), np.full(count, np.inf), numbers, owners, values)

    groups = Ragged(incidence.offsets, incidence.groups)
    add_constraints(len(incidence.codes), groups.codes, groups.owners, groups.weights)
    add_constraints(1, np.zeros(size, np.int64), np.arange(size), np.ones(size))
    numbers, shares = budgets.relative_charges(candidates)
    is_entry = shares > _SMALLEST_SHARE
    owners, _ = np.nonzero(is_entry)
    add_constraints(len(budgets), numbers[is_entry], owners, shares[is_entry])
    return program


class _Side(NamedTuple):
    """The lower or the upper limit of one constraint row."""

    constraint: int
    is_lower: bool


class FeasibilityProgram:
    """The program on one set of candidates, which are identified by their position.

    Args:
        problem: The objective and the constraints.
        rows: The candidates, with the included rows among them.
        tracked_groups: For each column, the groups whose upper quota is tracked from the start.
        flats: The flats that are tracked from the start.

    Attributes:
        flats: All tracked flats.
    """

    def __init__(
        self,
        problem: Problem,
        rows: Rows,
        tracked_groups: Mapping[str, Ints],
        flats: Sequence[Flat],
    ) -> None:
        matchoid = problem.matchoid
        self._problem = problem
        self._rows = rows
        incidence = Incidence(rows, matchoid.limits)
        self._incidence = incidence
        self._groups_of_row = Ragged(incidence.offsets, incidence.groups)
        self._fixed = np.flatnonzero(rows.is_in(problem.included))
        spacing = matchoid.spacing
        self._close_pairs = ConflictGraph(spacing, rows) if spacing and len(rows) else None

        size = len(rows)
        self._program = _build_program(incidence, matchoid.budgets, rows)
        make_integer(self._program, size)
        # Small selections violate few untracked constraints, but they need not be the smallest.
        self._program.changeColsCost(size, np.arange(size), -np.ones(size))
        self._program.setOptionValue("mip_max_nodes", _MAX_NODES)
        self._program.setOptionValue("mip_rel_gap", 1.0)

        # Every group has a constraint row, whose upper limit is infinite until it is tracked.
        self._initial_groups = tracked_groups
        self._is_tracked = np.zeros(len(incidence.codes), bool)
        for number, quota in enumerate(incidence.limits):
            is_of_quota = incidence.limit_of == number
            codes = tracked_groups.get(quota.column, no_ints())
            self._is_tracked[is_of_quota] = np.isin(incidence.codes[is_of_quota], codes)
        self._is_tracked |= incidence.lower > 0

        # These describe the constraint rows after those of the groups: k, the budgets and the cuts.
        self._other_constraints = [CountConstraint("k", matchoid.k)]
        self._other_constraints += [CountConstraint(COSTS, 1) for _ in range(len(matchoid.budgets))]
        self.flats: list[Flat] = []
        for flat in flats:
            self._track_flat(flat)

    def tracked_groups(self) -> dict[str, Ints]:
        """Return the codes of the groups that are tracked for their upper quota, by column."""
        incidence = self._incidence
        groups = {}
        for number, quota in enumerate(incidence.limits):
            is_listed = self._is_tracked & (incidence.limit_of == number) & (incidence.lower == 0)
            initial_codes = self._initial_groups.get(quota.column, no_ints())
            groups[quota.column] = np.union1d(incidence.codes[is_listed], initial_codes)
        return groups

    # Searching

    def solve(self) -> Rows | None:
        """Return a feasible selection, or None if the candidates hold none.

        Tracking alone converges slowly, so this also dives: the independent part of a solution is
        pinned for the next solve. At a dead end, a random half of the pinned rows is released.

        Raises:
            InputError: If the work limits are reached first.
        """
        matchoid = self._problem.matchoid
        random = np.random.default_rng(self._problem.request.seed)
        pinned = no_ints()
        for solves in range(_MAX_SOLVES):
            lower, upper = self._constraint_limits()
            chosen = self._solve_once(lower, upper, pinned)
            if chosen is None:
                if not len(pinned):
                    return None
                pinned = random.permutation(pinned)[: len(pinned) // 2]
                continue

            selection = self._rows.take(chosen)
            if matchoid.is_feasible(selection):
                return selection

            self._track_quotas(chosen, is_lazy=solves < _LAZY_SOLVES)
            if not matchoid.budgets.allows(selection):  # by less than the tolerance of HiGHS
                self._forbid(chosen)
                pinned = no_ints()
                continue
            cliques = self._violated_cliques(chosen)
            if cliques:
                add_cliques(self._program, cliques)
                self._other_constraints += [CountConstraint(CLIQUES, 1) for _ in cliques]
                pinned = no_ints()
                continue

            # The rows that are pinned already go first, so that they stay pinned.
            first = np.union1d(pinned, self._fixed)
            chosen = np.append(first, np.setdiff1d(chosen, first))
            self._track_violated_flats(chosen)
            pinned = self._independent_part(chosen)
        raise undecided_error(self._problem)

    def _constraint_limits(self) -> tuple[Floats, Floats]:
        """Return the current lower and upper limit of each constraint row."""
        incidence = self._incidence
        can_bind = self._is_tracked & (incidence.upper < len(self._rows))
        group_upper = np.where(can_bind, incidence.upper, np.inf)
        other_upper = [constraint.count for constraint in self._other_constraints]
        lower = np.append(incidence.lower, np.zeros(len(other_upper))).astype(float)
        return lower, np.concatenate([group_upper, other_upper])

    def _solve_once(self, lower: Floats, upper: Floats, pinned: Ints) -> Ints | None:
        """Return a selection within these limits that has the pinned rows, or else None."""
        size = len(self._rows)
        if not size:
            return None if lower.any() else no_ints()
        program = self._program
        program.changeRowsBounds(len(lower), np.arange(len(lower), dtype=np.int32), lower, upper)
        must_select = np.zeros(size)
        must_select[pinned] = 1
        must_select[self._fixed] = 1
        program.changeColsBounds(size, np.arange(size, dtype=np.int32), must_select, np.ones(size))

        program.run()
        if program.getModelStatus() in _INFEASIBLE:
            return None
        if program.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
            raise undecided_error(self._problem)
        return np.flatnonzero(np.array(program.getSolution().col_value) > 0.5)

    def _independent_part(self, chosen: Ints) -> Ints:
        """Return a subset that is independent in every matroid. Earlier rows are preferred."""
        for matroid in self._problem.matchoid.matroids:
            chosen = basis_of(matroid, self._rows, chosen)
        return chosen

    # Tracking constraints

    def _track_quotas(self, chosen: Ints, is_lazy: bool) -> None:
        """Track the upper quotas that `chosen` violates.

        If `is_lazy` is False, track every quota that some set of the candidates could violate.
        """
        incidence = self._incidence
        groups = self._groups_of_row[chosen].codes if is_lazy else incidence.groups
        self._is_tracked |= np.bincount(groups, minlength=len(incidence.codes)) > incidence.upper

    def _forbid(self, chosen: Ints) -> None:
        """Rule out this selection, which exceeds a budget, and all its supersets."""
        add_count_limit(self._program, chosen, len(chosen) - 1)
        self._other_constraints.append(CountConstraint(COSTS, len(chosen) - 1))

    def _violated_cliques(self, chosen: Ints) -> list[Ints]:
        """Return the rows of cliques of --min-distance that have more than one selected row."""
        if not self._close_pairs:
            return []
        solution = np.bincount(chosen, minlength=len(self._rows)).astype(np.float64)
        return [rows for rows, _ in self._close_pairs.violated_cliques(solution, solution)]

    def _track_violated_flats(self, chosen: Ints) -> None:
        """Track flats that a selection violates, in each matroid that is not made of quotas."""
        for number, matroid in enumerate(self._problem.matchoid.matroids):
            if not matroid.limits:
                for subset in self._dependent_subsets(matroid, chosen):
                    basis = self._rows.take(basis_of(matroid, self._rows, subset))
                    self._track_flat(Flat(number, basis))

    def _dependent_subsets(self, matroid: Matroid, chosen: Ints) -> list[Ints]:
        """Return up to three dependent subsets of a selection, or none if it is independent.

        They are the whole selection, a circuit with all rows that share a lower quota with it, and
        that circuit alone.
        """
        circuit = circuit_of(matroid, self._rows, chosen)
        if circuit is None:
            return []
        circuit_groups = self._groups_of_row[circuit].codes
        with_lower_quota = circuit_groups[self._incidence.lower[circuit_groups] > 0]
        groups = self._groups_of_row[chosen]
        related = chosen[np.unique(groups.owners[np.isin(groups.codes, with_lower_quota)])]

        # The subsets are nested, so two of the same size are equal.
        subsets = (chosen, np.union1d(related, circuit), circuit)
        by_size = {len(subset): subset for subset in subsets}
        return list(by_size.values())

    def _track_flat(self, flat: Flat) -> None:
        """Add a flat's rank constraint to the program."""
        rows_in_flat = np.flatnonzero(flat.contains(self._problem, self._rows))
        add_count_limit(self._program, rows_in_flat, len(flat.basis))
        self.flats.append(flat)
        self._other_constraints.append(CountConstraint(FLAT, len(flat.basis)))

    # Explaining infeasibility

    def conflict_error(self) -> InputError:
        """Return an error that names a few constraints that are infeasible together.

        It is for use after `solve` has returned None. The method is a deletion filter: drop a batch
        of consecutive constraints if the rest are still infeasible, and halve the batch size after
        each round.
        """
        lower, upper = self._constraint_limits()
        sides = [_Side(index, False) for index in np.flatnonzero(upper < np.inf).tolist()]
        sides += [_Side(index, True) for index in np.flatnonzero(lower).tolist()]

        batch_size = len(sides)
        solves = 0
        while batch_size > 1:
            batch_size = (batch_size + 1) // 2
            start = 0
            while start < len(sides) and solves < _MAX_FILTER_SOLVES:
                solves += 1
                others = sides[:start] + sides[start + batch_size :]
                if self._is_infeasible_with_only(others, lower, upper):
                    sides = others
                else:
                    start += batch_size
        return conflict_error(self._problem, [self._describe(side) for side in sides])

    def _is_infeasible_with_only(self, sides: list[_Side], lower: Floats, upper: Floats) -> bool:
        """Return whether the program stays infeasible once all other limits are lifted."""
        kept_lower = np.zeros(len(lower))
        kept_upper = np.full(len(upper), np.inf)
        for index, is_lower in sides:
            if is_lower:
                kept_lower[index] = lower[index]
            else:
                kept_upper[index] = upper[index]
        return self._solve_once(kept_lower, kept_upper, no_ints()) is None

    def _describe(self, side: _Side) -> CountConstraint:
        """Return one side of a constraint row in the form that error messages use."""
        incidence = self._incidence
        index = side.constraint
        if index >= len(incidence.codes):
            return self._other_constraints[index - len(incidence.codes)]
        quotas = incidence.lower if side.is_lower else incidence.upper
        column = incidence.limits[incidence.limit_of[index]].column
        group = int(incidence.codes[index])
        return CountConstraint(column, int(quotas[index]), group, side.is_lower)
