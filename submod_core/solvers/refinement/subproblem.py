"""The Lagrangian subproblem: the pool's fractional selection of highest total price.

    maximise Σ price(x)·y(x)   over 0 ≤ y(x) ≤ 1, subject to the problem's constraints

The subgradient method in `fitting.py` solves it in every step, so each kind of constraint gets the
cheapest method that suits it:

    one matroid                greedy, which is exact
    disjoint budgets           fractional knapsacks: greedy by price per cost
    overlapping quotas         the sweeps of `smoothed_duals.py`, and on a small pool one linear
                               program for the final prices
    anything else              the linear program of `pool_program.py`

If HiGHS fails on a program, the sweeps take its place where they apply. Otherwise all constraints
but k are dropped, which overestimates the total price, and so only loosens the bound.

It also gives the constraints' dual values, with which the next scan reduces the prices.
"""

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints, Mask, argsort_descending
from submod_core.base.rows.rows import Rows
from submod_core.model.bound import ConstraintDuals, kept_matroid
from submod_core.model.constraints.base import UNLIMITED
from submod_core.model.constraints.budgets import COSTS
from submod_core.model.constraints.independent_set import Incidence
from submod_core.model.constraints.knapsacks import DisjointKnapsacks
from submod_core.model.constraints.slots import slots_of
from submod_core.model.constraints.spacing import BALLS, CLIQUES
from submod_core.model.problem import Problem
from submod_core.solvers.common.stopping import effort_for

from .pool_program import PoolProgram, ProgramDuals
from .smoothed_duals import SmoothedDuals

# On a larger pool, even one linear program takes longer than all the sweeps together.
_MAX_PROGRAM_ROWS = 20_000


class Subproblem:
    """The constraints on one pool, for changing prices.

    Args:
        problem: The objective and the constraints.
        pool: The candidate rows.
        fixed: The positions of the rows that every selection contains.
        monotone: Whether the prices are those of a monotone objective, and so not negative. Greedy
            skips rows of negative price, even if a lower quota needs them.
        needs_a_row: Whether the empty selection is ruled out.

    Attributes:
        incidence: The pool's groups.
        is_greedy: Whether greedy solves the subproblem, which then needs no dual values.
        cost: Roughly how many arithmetic operations one `estimate` takes.
    """

    def __init__(
        self, problem: Problem, pool: Rows, fixed: Ints, monotone: bool, needs_a_row: bool
    ) -> None:
        matchoid = problem.matchoid
        self._matchoid = matchoid
        self._pool = pool
        self._fixed = fixed
        self._needs_a_row = needs_a_row
        self._effort = effort_for(problem.request.target)
        self.incidence = Incidence(pool, matchoid.limits)
        self._budget_shares = matchoid.budgets.relative_charges(pool) if matchoid.budgets else None
        self._program = PoolProgram(problem, pool, self.incidence, fixed)

        self._kept_matroid = kept_matroid(matchoid)
        is_one_matroid = self._kept_matroid is not None and len(matchoid.matroids) == 1
        is_greedy_exact = is_one_matroid and (
            monotone or bool(matchoid.min_size) or not matchoid.has_lower
        )
        # Matroids without quotas have no dual values, so the only option is greedy on the kept
        # matroid, the one that the bound does not relax.
        has_quotas = any(matroid.limits for matroid in matchoid.matroids)
        self.is_greedy = matchoid.has_only_matroids and (is_greedy_exact or not has_quotas)
        self._needs_oracle = bool(matchoid.independent_set(pool, self.incidence).trackers)
        # Greedy sorts only this many rows of highest price. The number doubles whenever they give
        # fewer than k selected rows.
        self._shortlist_size = 4 * matchoid.k + 64

        has_slots = bool(slots_of(problem.request))
        has_other_constraints = bool(matchoid.limits or matchoid.spacing or has_slots)
        self._knapsacks = None
        if not has_other_constraints:
            self._knapsacks = DisjointKnapsacks.of(matchoid.budgets, pool)
        self._k_binds = problem.facts.k_binds

        self._smoothed: SmoothedDuals | None = None
        if matchoid.has_only_matroids and not (self.is_greedy or has_slots):
            self._smoothed = SmoothedDuals(self.incidence, matchoid.k, problem.facts.k_binds, fixed)
        self._converged_prices: Floats | None = None  # those on which the sweeps last converged

        self.cost = len(pool) * self._operations_per_row()

    def _operations_per_row(self) -> int:
        """Return a rough count of the operations per pool row in one `estimate`."""
        if "records" in self._pool.columns:  # the user's own oracle, in Python
            return 2_000
        if self.is_greedy:
            return 5
        if self._knapsacks or self._smoothed:
            return 30
        return 300

    @property
    def is_smoothed(self) -> bool:
        """Whether `estimate` is less accurate than `solve`."""
        return self._smoothed is not None

    @property
    def cutting_progress(self) -> float:
        """The share of the work limit for clique cuts that is spent, or 0 without such cuts."""
        return self._program.cutting_progress

    @property
    def cliques(self) -> list[Ints]:
        """The rows of each clique of --min-distance that the solutions so far have needed."""
        return [rows for rows, _ in self._program.cliques]

    # Solutions

    def solve(self, prices: Floats) -> tuple[Floats, float]:
        """Return the fractional selection of highest total price, and that total."""
        if self._smoothed and len(prices) > _MAX_PROGRAM_ROWS:
            return self._solve_by_sweeps(self._smoothed, prices)

        if (knapsack := self._solve_knapsack(prices)) is not None:
            solution, _ = knapsack
        elif self.is_greedy:
            solution = self._solve_by_greedy(prices)
        elif (optimum := self._program.solve_linear(prices)) is not None:
            solution = optimum
        elif self._smoothed:
            return self._solve_by_sweeps(self._smoothed, prices)
        else:
            solution = self._solve_under_k_alone(prices)
        if self._needs_a_row and self._matchoid.k and not solution.any():
            solution[prices.argmax()] = 1
        return solution, float((prices * solution).sum())

    def estimate(self, prices: Floats, tolerance: float) -> tuple[Floats, float]:
        """Return what `solve` does, but quickly, with a total up to about `tolerance` too high."""
        if self._smoothed is None:
            return self.solve(prices)
        self._converged_prices = None
        return self._smoothed.sweep(prices, tolerance)

    def _solve_knapsack(self, prices: Floats) -> tuple[Floats, Floats] | None:
        """Return the solution under budgets that do not interact, and their dual values.

        Return None if there are other constraints, or if the solution has too many rows for k.
        """
        if not self._knapsacks:
            return None
        solution, duals = self._knapsacks.solve(prices, self._fixed)
        exceeds_k = self._k_binds and solution.sum() > self._matchoid.k + 1
        return None if exceeds_k else (solution, duals)

    def _solve_by_sweeps(self, smoothed: SmoothedDuals, prices: Floats) -> tuple[Floats, float]:
        """Run the sweeps until they converge, and return their solution and their bound."""
        self._converged_prices = prices
        return smoothed.solve(prices, self._effort)

    def _solve_under_k_alone(self, prices: Floats) -> Floats:
        """Return 1 for the fixed rows and those of highest positive price, up to k in all."""
        scores = prices.copy()
        scores[self._fixed] = np.inf
        return _top_positive(scores, self._matchoid.k).astype(np.float64)

    def _solve_by_greedy(self, prices: Floats) -> Floats:
        """Return 1 for each row that greedy takes, by falling positive price, and 0 for others."""
        if not (self._matchoid.limits or self._needs_oracle):
            return self._solve_under_k_alone(prices)

        k = self._matchoid.k
        scores = prices.copy()
        scores[self._fixed] = np.inf
        if self._matchoid.min_size:  # then rows of negative price are taken too
            taken = self._take_in_order(argsort_descending(scores))
            return np.bincount(taken, minlength=len(scores)).astype(np.float64)
        while True:
            count = self._shortlist_size
            cutoff = max(np.partition(scores, -count)[-count], 0.0) if count < len(scores) else 0.0
            shortlist = np.flatnonzero(scores >= cutoff if cutoff else scores > 0)
            taken = self._take_in_order(shortlist[argsort_descending(scores[shortlist])])
            if len(taken) == k or not cutoff:
                return np.bincount(taken, minlength=len(scores)).astype(np.float64)
            self._shortlist_size *= 2

    def _take_in_order(self, order: Ints) -> Ints:
        """Return each row of `order` that fits beside those taken before it."""
        k = self._matchoid.k
        if self._needs_oracle and self._kept_matroid:
            return order[self._kept_matroid.greedy(self._pool.take(order), k)]
        return self.incidence.take_in_order(order, k, k)

    # Dual values

    def constraint_duals(self, prices: Floats) -> tuple[ConstraintDuals, Floats]:
        """Return the dual values of the constraints, and the pool's reduced prices under them."""
        if self.is_greedy:
            return {}, prices
        if (knapsack := self._solve_knapsack(prices)) is not None:
            _, budget_duals = knapsack
            return self._apply_budget_duals(prices, budget_duals)

        incidence = self.incidence
        duals = self._solve_dual(prices)
        # Rounding can leave a dual value on a side where the group has no quota.
        group_duals = duals.groups
        group_duals[(group_duals > 0) & (incidence.upper >= UNLIMITED)] = 0
        group_duals[(group_duals < 0) & (incidence.lower == 0)] = 0

        # `reduceat` gives the next entry for a row without groups, hence the padding and the mask.
        entry_duals = np.append(group_duals[incidence.groups], 0.0)
        dual_costs = np.add.reduceat(entry_duals, incidence.offsets[:-1])
        reduced = prices - np.where(np.diff(incidence.offsets) > 0, dual_costs, 0.0)

        by_constraint: ConstraintDuals = {}
        if len(duals.budgets):
            by_constraint, reduced = self._apply_budget_duals(reduced, duals.budgets)
        if self._matchoid.spacing:
            by_constraint |= self._apply_clique_duals(reduced, duals.cliques)
        by_constraint |= self._quota_duals_by_column(group_duals)
        return by_constraint, reduced

    def _solve_dual(self, prices: Floats) -> ProgramDuals:
        """Return new arrays of dual values, from the sweeps or from the linear program."""
        if self._smoothed is None:
            self._program.solve_linear(prices)
            return self._program.duals()
        if len(prices) <= _MAX_PROGRAM_ROWS and self._program.solve_linear(prices) is not None:
            return self._program.duals()
        if prices is not self._converged_prices:
            self._solve_by_sweeps(self._smoothed, prices)
        duals = self._smoothed.duals[: len(self.incidence.codes)]
        finite_duals = np.where(np.isfinite(duals), duals, 0.0)
        return ProgramDuals(finite_duals, budgets=np.empty(0), cliques=np.empty(0))

    def _quota_duals_by_column(self, group_duals: Floats) -> ConstraintDuals:
        """Return the groups' dual values that the bound needs, under the names of their columns."""
        incidence = self.incidence
        by_column: ConstraintDuals = {}
        for number, quota in enumerate(incidence.limits):
            # The kept matroid enforces its upper quotas itself, which is never looser.
            is_kept = self._kept_matroid is not None and quota in self._kept_matroid.limits
            is_needed = group_duals < 0 if is_kept else group_duals != 0
            is_listed = (incidence.limit_of == number) & is_needed
            by_column[quota.column] = incidence.codes[is_listed], group_duals[is_listed]
        return by_column

    def _apply_budget_duals(self, prices: Floats, duals: Floats) -> tuple[ConstraintDuals, Floats]:
        """Return the budgets' dual values per unit of cost, and the prices reduced by them.

        `duals` are those of budgets scaled to a limit of 1. A row that exceeds a budget by itself
        gets the reduced price −inf.
        """
        shares = self._budget_shares
        assert shares is not None
        limits = self._matchoid.budgets.limits
        per_unit = np.where(limits > 0, duals / np.maximum(limits, 1e-100), 0.0)
        is_affordable = (shares.amounts <= 1).all(axis=1)
        reduced = np.where(is_affordable, prices - shares.dual_costs(duals), -np.inf)
        return {COSTS: (np.arange(len(duals)), per_unit)}, reduced

    def _apply_clique_duals(self, reduced: Floats, duals: Floats) -> ConstraintDuals:
        """Subtract the cliques' dual values from `reduced` in place, and return them for the bound.

        Under CLIQUES, a 2 × n array pairs the number of a clique with the key of each of its rows.
        Under BALLS, an array has the centre of each ball.
        """
        memberships = [np.empty((2, 0), np.int64)]
        clique_duals: list[float] = []
        centres = []
        ball_duals = []
        for index in np.flatnonzero(duals).tolist():
            rows, centre = self._program.cliques[index]
            reduced[rows] -= duals[index]
            if centre is None:
                numbers = np.full_like(rows, len(clique_duals))
                memberships.append(np.stack([numbers, self._pool.keys[rows]]))
                clique_duals.append(duals[index])
            else:
                centres.append(centre)
                ball_duals.append(duals[index])
        return {
            CLIQUES: (np.hstack(memberships), np.array(clique_duals)),
            BALLS: (np.array(centres or np.empty((0, 0))), np.array(ball_duals, float)),
        }


def _top_positive(scores: Floats, count: int) -> Mask:
    """Return a mask of the `count` highest scores, as far as they are positive.

    Ties go to the lower position.
    """
    count = min(count, len(scores))
    cutoff = max(np.partition(scores, -count)[-count], 0.0) if count else np.inf
    is_taken: Mask = scores > cutoff
    if cutoff > 0:
        missing = count - np.count_nonzero(is_taken)
        is_taken[np.flatnonzero(scores == cutoff)[:missing]] = True
    return is_taken
