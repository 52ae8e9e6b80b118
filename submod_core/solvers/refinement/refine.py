"""One round of refinement: the best selection in the pool, and the multipliers for the next scan.

The streaming solver calls `refine` on the survey's sample, and then on the pool of each scan. A
round has three phases:

1. Greedy and local search, from the given selections and from scratch, find an incumbent.
2. The subgradient method fits the objective's Lagrange multipliers on the pool. That gives a bound
   on the pool's optimum, and a fractional solution.
3. While the incumbent is not close to that bound, further searches start from the fractional
   solution: rounding, an integer program, simulated annealing and iterated local search.

A *rough* round leaves out phase 3 and halves its effort, because new rows from the next scan would
make any fine-tuning obsolete. All work is counted and never timed, so that answers are
reproducible.
"""

import math
from dataclasses import dataclass

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints, argsort_descending
from submod_core.base.rows.codes import uniform_hash
from submod_core.base.rows.rows import IS_PREVIOUS, Rows
from submod_core.data.request.sizing import MAX_K
from submod_core.model.bound import ConstraintDuals
from submod_core.model.objectives.common.linear_form import LinearForm
from submod_core.model.objectives.common.objective import Multipliers, Objective, Relaxation
from submod_core.model.problem import Problem
from submod_core.solvers.common import warm_start
from submod_core.solvers.common.stopping import effort_for

from .annealing import anneal
from .compiled_greedy import compiled_greedy
from .fitting import LAST_STEP_FACTOR, DualFit, bound_on_pool, fit_multipliers
from .incumbent import Incumbent
from .linear_problem import LinearProblem
from .perturbation import force_rows_in, reallocate_budget
from .search import PoolSearch
from .selection_program import SelectionProgram
from .subproblem import Subproblem

# Local search
# At a large k, a descent may hit its work limit before a local optimum. The limit is then renewed,
# up to this many times.
_MAX_WORK_EXTENSIONS = 30
# With very many reference rows each swap is more work, so the work limit grows by this factor.
_WORK_FACTOR_FOR_MANY_CLIENTS = 4
# Under overlapping constraints and beyond this k, annealing finds more than swaps, in less time.
_MAX_SWAPPED_K = 2_000

# The precision of the evaluator
# The first search uses a sketch of the objective, with this many reference rows per selected row.
_SKETCH_CLIENTS_PER_ROW = 25
# An evaluator is built again once the value has become this many times smaller than it was made
# for, as its rounding errors would hide the differences that are left.
_REBUILD_RATIO = 100

# Searches from the fractional solution
# A relaxation is loose if its bound exceeds the incumbent's value by more than this share.
_LOOSE_GAP = 0.05
# Rounding selects about as many rows as have a fractional value above this.
_ROUNDING_THRESHOLD = 0.3
# An integer program is quick on a pool of up to this many rows.
_SMALL_PROGRAM = 3_000
# A linear program is quicker than annealing for a weighted matching of up to this many edges.
_MAX_MATCHING_SIZE = 25_000
# The core of either has twice as many rows as the incumbent, and this many more. The prices only
# stand in for the objective, so the integer program ends after few nodes, or at a small gap.
_EXTRA_CORE_ROWS = 200
_PROGRAM_NODES = 100
_PROGRAM_GAP = 1e-4
# The size of an annealing run: candidates per selected row, moves per candidate, and the maximum
# number of feature entries that it reads in total.
_ANNEALING_CANDIDATES_PER_ROW = 48
_ANNEALING_MOVES_PER_CANDIDATE = 3_000
_MAX_ANNEALING_WORK = 5e8


class NoIncumbent(Exception):
    """No feasible selection was found in the pool, which does not prove that there is none."""


@dataclass(frozen=True)
class Refined:
    """The outcome of a round. Its fields replace those of the same names in the solver's state.

    Attributes:
        incumbent: The best feasible selection that was found.
        multipliers: The objective's multipliers for the next scan.
        constraint_duals: The dual values of the constraints for the next scan.
        pool: The pool rows that are worth carrying over to the next round.
        pool_bound: The multipliers' bound on the pool alone, or −inf if none were fitted.
        is_rough: Whether the round was a rough one, without phase 3.
    """

    incumbent: Rows
    multipliers: Multipliers
    constraint_duals: ConstraintDuals
    pool: Rows
    pool_bound: float
    is_rough: bool = False


def refine(
    problem: Problem,
    pool: Rows,
    starts: list[Rows],
    multipliers: Multipliers | None,
    pass_number: int,
    is_rough: bool,
) -> Refined:
    """Run one round of refinement. Its selection is at least as good as any feasible start.

    Args:
        problem: The objective and the constraints.
        pool: The candidate rows, sorted by key. They include the starts and the included rows.
        starts: Selections to start from, which need not be feasible.
        multipliers: The multipliers of the previous round, if there was one.
        pass_number: The pass that the round follows, or 0 before the first. It seeds the draws.
        is_rough: Whether to skip phase 3 and reduce the effort, as a later round will follow.

    Raises:
        NoIncumbent: If no feasible selection was found.
    """
    refinement = _Round(problem, pool, pass_number, is_rough)
    return refinement.run([pool.positions(rows) for rows in starts], multipliers)


def refine_without_prices(problem: Problem, pool: Rows, start: Rows) -> Refined:
    """Return a local optimum of the pool, with multipliers that are not fitted.

    This is the quick form of `refine`, for a run without passes.
    """
    refinement = _Round(problem, pool, pass_number=0, is_rough=True)
    return refinement.run_local_search_only(pool.positions(start))


class _Round:
    """The working state of one round. Rows are identified by their position in the pool."""

    def __init__(self, problem: Problem, pool: Rows, pass_number: int, is_rough: bool) -> None:
        objective = problem.objective
        self._problem = problem
        self._pool = pool
        self._pass_number = pass_number
        self._is_rough = is_rough
        self._fixed = pool.positions(problem.included)
        self._subproblem = Subproblem(
            problem, pool, self._fixed, objective.monotone, objective.needs_a_row
        )
        self._incumbent = Incumbent(problem, pool, self._fixed)
        self._random = np.random.default_rng([problem.request.seed, pass_number])
        self._evaluator_scale = 0.0  # the magnitude of the value that the evaluator was made for

        self._is_warm_start = bool(problem.facts.previous_rows)
        self._bonus_turn = 0  # how often the warm-start bonus has been lowered

        self._is_pool_partial = len(pool) < problem.facts.usable
        self._effort = self._plan_effort()
        self._search_work = self._effort * min(1_000 + 5 * problem.facts.k, 10_000, len(pool) ** 2)
        if problem.sampled_problem:
            self._search_work *= _WORK_FACTOR_FOR_MANY_CLIENTS

        self._is_compiled = problem.has_compiled_pass and not (
            problem.matchoid.has_lower or self._is_warm_start
        )
        # Swaps go through Python one member at a time, which is too slow for a very large k.
        max_swapped_k = MAX_K if self._subproblem.is_greedy else _MAX_SWAPPED_K
        self._tries_swaps = not self._is_compiled or problem.facts.k <= max_swapped_k

    def run(self, starts: list[Ints], multipliers: Multipliers | None) -> Refined:
        """Run the three phases of the round."""
        search = self._find_incumbent(starts)

        fit = self._fit(self._choose_relaxation(search, multipliers))
        constraint_duals, reduced_prices = self._subproblem.constraint_duals(fit.prices)
        # The most promising rows come first: by fractional value, and then by reduced price.
        order = np.lexsort((-reduced_prices, -fit.fractional.round(2)))

        if not self._is_rough:
            is_good_enough = self._is_warm_start and self._lower_bonus_to_reach_target(search, fit)
            if not is_good_enough:
                self._search_from_relaxation(search, fit, order)

        # Half of a pool is carried over, unless it is the whole table, which stays whole.
        carried = order[: max(self._problem.pool_size // 2, 1)] if self._is_pool_partial else order
        return Refined(
            incumbent=self._incumbent.rows(),
            multipliers=fit.multipliers,
            constraint_duals=constraint_duals,
            pool=self._pool.take(carried),
            pool_bound=fit.bound,
            is_rough=self._is_rough,
        )

    def run_local_search_only(self, start: Ints) -> Refined:
        """Find a local optimum, and skip the other two phases."""
        self._find_local_optima(self._problem.objective, start)
        if not self._incumbent.exists:
            raise NoIncumbent
        incumbent = self._incumbent.rows()
        multipliers = self._problem.objective.multipliers(incumbent)
        return Refined(incumbent, multipliers, {}, self._pool, -math.inf, is_rough=True)

    def _plan_effort(self) -> float:
        """Return the multiplier for all of the round's work limits, which is normally 1."""
        problem = self._problem
        if self._is_rough and not self._pass_number:  # the pool is only a random sample
            return 0.25
        effort = effort_for(problem.request.target)
        if self._is_pool_partial:
            # The longer a scan takes, the more work is justified to avoid another one.
            relative_scan_cost = problem.facts.rows / (40 * problem.pool_size)
            effort *= min(max(math.sqrt(relative_scan_cost), 0.75), 2.0)
        return effort / 2 if self._is_rough else effort

    def _allowed_gap(self) -> float:
        """Return the gap between value and bound that --target allows."""
        return max(1 - self._problem.request.target, 1e-9) * abs(self._incumbent.value)

    def _is_close_to_bound(self, fit: DualFit) -> bool:
        """Return whether the incumbent is so close to the pool's bound that search can stop."""
        return fit.bound - self._incumbent.value <= self._allowed_gap() / 4

    # Phase 1: greedy and local search

    def _find_incumbent(self, starts: list[Ints]) -> PoolSearch:
        """Find the first incumbent, and return a search whose evaluator is accurate near it."""
        problem = self._problem
        objective = problem.objective
        incumbent = self._incumbent
        for start in starts:
            incumbent.offer(start, is_start=True)

        if starts:
            search_objective = objective
            first_start = incumbent.positions if incumbent.exists else starts[0]
        else:
            # The first selection only says where to look, so a sketch will do.
            search_objective = objective.sketch(
                len(self._pool), _SKETCH_CLIENTS_PER_ROW * problem.facts.k
            )
            first_start = None
        search = self._find_local_optima(search_objective, first_start)
        if not incumbent.exists:
            raise NoIncumbent

        # After a pass or from seeds, the evaluator was already made near a good selection.
        had_good_start = self._pass_number or (starts and problem.takes_seeds)
        is_approximate = search_objective is not objective or not search.evaluator.exact
        if is_approximate and not had_good_start:
            del search  # its matrix is the largest thing in memory
            search = self._find_local_optima(objective, incumbent.positions)

        # Once a far client is served, the differences that are left need a finer evaluator.
        while 0 < _REBUILD_RATIO * objective.magnitude(incumbent.rows()) < self._evaluator_scale:
            del search
            search = self._find_local_optima(objective, incumbent.positions)
        return search

    def _find_local_optima(self, objective: Objective, start: Ints | None) -> PoolSearch:
        """Descend from greedy and from the start, offer each result, and return the search."""
        search = self._new_search(objective, start)

        if self._is_warm_start and start is not None:
            self._descend_from(search, start)
            if self._incumbent.exists:  # otherwise the start left no room for the lower quotas
                return search

        # An inexact evaluator is accurate only near the start, so it cannot guide greedy from
        # scratch.
        if search.evaluator.exact or start is None:
            self._descend_from(search, self._fixed)
            if (scaled_costs := search.scaled_costs) is not None:
                # Greedy by gain alone is tried too, as one expensive row may beat all cheap ones.
                search.scaled_costs = np.ones(len(self._pool))
                self._descend_from(search, self._fixed)
                search.scaled_costs = scaled_costs

        if start is not None:
            self._descend_from(search, start)
        return search

    def _new_search(self, objective: Objective, start: Ints | None) -> PoolSearch:
        """Return a search whose evaluator is accurate near the start, or near a random one."""
        problem = self._problem
        pool = self._pool
        independent_set = problem.matchoid.independent_set(pool, self._subproblem.incidence)
        if start is None:
            random_order = argsort_descending(uniform_hash(pool.keys, self._pass_number))
            start = independent_set.greedy(random_order)
        if objective.has_distances:
            self._evaluator_scale = objective.magnitude(pool.take(start))
        evaluator = objective.evaluator_near(pool, start, self._evaluator_scale)
        return PoolSearch(
            evaluator, independent_set, self._fixed, objective.monotone, problem.scaled_costs(pool)
        )

    def _descend_from(self, search: PoolSearch, preferred: Ints) -> None:
        """Run greedy and local search from the preferred rows that fit, and offer the result."""
        if not self._tries_swaps:
            self._incumbent.offer(self._compiled_greedy_from(preferred))
            return
        search.reset_to(preferred)
        search.fill()
        if self._is_warm_start:
            self._incumbent.offer(search.members)
            search.bonuses = self._warm_start_bonuses(len(search.members))

        # The last small gains are not worth finding in a pool that the next scan will change.
        negligible_gain = 0.0
        if self._is_pool_partial and self._incumbent.exists:
            negligible_gain = self._allowed_gap() / 50
        for _ in range(_MAX_WORK_EXTENSIONS):
            value_before = search.value
            work_limit = search.work + 2_000 + self._search_work
            search.descend(work_limit, negligible_gain)
            has_converged = search.work < work_limit
            if has_converged or search.value - value_before <= self._allowed_gap() / 20:
                break
        self._incumbent.offer(search.members)

    def _compiled_greedy_from(self, preferred: Ints) -> Ints:
        """Return the included rows and the preferred rows that fit, completed by greedy."""
        first = np.append(self._fixed, preferred[~np.isin(preferred, self._fixed)])
        objective = self._problem.objective.as_separable(self._pool)
        return compiled_greedy(objective, self._subproblem.incidence, self._problem.facts.k, first)

    def _warm_start_bonuses(self, selection_size: int) -> Floats:
        """Return each pool row's bonus, which is 0 unless it is in the previous selection."""
        incumbent = self._incumbent
        bonus = 0.0
        if incumbent.exists:
            relative_bonus = warm_start.relative_bonus(
                self._problem, self._bonus_turn, incumbent.value, incumbent.pool_bound
            )
            bonus = relative_bonus * abs(incumbent.value) / max(selection_size, 1)
        return np.asarray(self._pool[IS_PREVIOUS] * bonus)

    # Phase 2: fitting the multipliers

    def _choose_relaxation(self, search: PoolSearch, multipliers: Multipliers | None) -> Relaxation:
        """Return a relaxation that starts from these multipliers, or from fresh ones if better."""
        objective = self._problem.objective
        members = self._incumbent.positions
        relaxation = objective.relaxation(search.evaluator, members, multipliers)
        if multipliers is None or not relaxation.has_partial_pricing:
            return relaxation
        fresh = objective.relaxation(search.evaluator, members, None)
        return min(relaxation, fresh, key=lambda option: bound_on_pool(option, self._subproblem))

    def _fit(self, relaxation: Relaxation) -> DualFit:
        """Fit the multipliers, with step sizes that suit this pool."""
        problem = self._problem
        # Short steps stay near multipliers that suit the whole table, and not just the pool. And
        # a large pool gets too few steps to recover from long ones.
        is_large_pool = problem.request.needs.seeds and len(self._pool) > problem.pool_size
        takes_short_steps = self._is_pool_partial or is_large_pool
        return fit_multipliers(
            relaxation,
            self._subproblem,
            value=self._incumbent.value,
            tolerance=self._allowed_gap() / 4,
            effort=self._effort,
            first_factor=0.1 * self._effort**0.5 if takes_short_steps else 0.5,
            last_factor=LAST_STEP_FACTOR / 3 if problem.has_few_rounds else LAST_STEP_FACTOR,
        )

    # Phase 3: closing the gap

    def _lower_bonus_to_reach_target(self, search: PoolSearch, fit: DualFit) -> bool:
        """Lower the warm-start bonus and descend again, until the incumbent meets the target.

        Return False if even the least bonus leaves it short.
        """
        incumbent = self._incumbent
        incumbent.pool_bound = fit.bound
        # The next scan's bound will be above the pool's, so only a part of the gap may be used.
        usable_share = max(0.9 - 0.1 * self._pass_number, 0.3) if self._is_pool_partial else 0.95
        while fit.bound - incumbent.value > usable_share * self._allowed_gap():
            if self._bonus_turn == warm_start.LAST_TURN:
                return False
            self._bonus_turn += 1
            self._descend_from(search, incumbent.positions)
        return True

    def _search_from_relaxation(self, search: PoolSearch, fit: DualFit, order: Ints) -> None:
        """Try the searches that the fractional solution guides, while there is a gap to close.

        `order` has all pool rows, the most promising first.
        """
        if self._is_close_to_bound(fit):
            return
        # A loose relaxation rounds to a poor start, which is worth a try only if that is cheap.
        value = self._incumbent.value
        is_loose = fit.bound - value > _LOOSE_GAP * abs(value)
        must_save_work = self._problem.has_expensive_refinement and self._effort < 1
        if is_loose and must_save_work and self._subproblem.is_greedy:
            return
        rounded_size = np.count_nonzero(fit.fractional > _ROUNDING_THRESHOLD)
        self._descend_from(search, order[:rounded_size])

        # Beyond one matroid, single swaps get stuck early, so larger moves are worth their cost.
        if not self._subproblem.is_greedy:
            if len(order) <= _SMALL_PROGRAM and not self._is_close_to_bound(fit):
                self._descend_from(search, self._best_for_prices(fit.prices, order))
            elif self._is_small_matching() and not self._is_close_to_bound(fit):
                self._descend_from(search, self._rounded_for_prices(fit.prices, order))
            if self._is_compiled and not self._is_close_to_bound(fit):
                self._anneal(order)

        if self._effort >= 1 and self._tries_swaps:
            self._iterated_local_search(search, fit)

    def _is_small_matching(self) -> bool:
        """Return whether this is a weighted matching whose linear program on a core is quick."""
        problem = self._problem
        is_matching = problem.objective.is_modular and self._is_compiled and problem.matchoid.p == 2
        return is_matching and len(self._incumbent.positions) <= _MAX_MATCHING_SIZE

    def _program_on_core(self, prices: Floats, order: Ints) -> tuple[Ints, SelectionProgram]:
        """Return the incumbent and the most promising rows, and their program for these prices."""
        members = self._incumbent.positions
        core = np.union1d(order[: 2 * len(members) + _EXTRA_CORE_ROWS], members)
        form = LinearForm.of_weights(prices[core])
        on_core = LinearProblem.of(self._problem, self._pool.take(core), form, goal=None)
        return core, SelectionProgram(on_core, np.searchsorted(core, members))

    def _rounded_for_prices(self, prices: Floats, order: Ints) -> Ints:
        """Return the rows in a vertex solution of the linear program on a core, the largest first.

        For a matching, that solution is nearly integral. Branch and bound could take minutes on the
        odd cycles that are left.
        """
        core, program = self._program_on_core(prices, order)
        relaxed = program.solve_relaxation()
        if relaxed is None:
            return self._incumbent.positions
        by_share = np.lexsort((-prices[core], -relaxed.fractional.round(2)))
        return core[by_share[: np.count_nonzero(relaxed.fractional > _ROUNDING_THRESHOLD)]]

    def _best_for_prices(self, prices: Floats, order: Ints) -> Ints:
        """Return a feasible selection of high total price, by an integer program on a core."""
        core, program = self._program_on_core(prices, order)
        program.add_cliques(
            [np.flatnonzero(np.isin(core, clique)) for clique in self._subproblem.cliques]
        )
        return core[program.search(_PROGRAM_NODES, _PROGRAM_GAP).chosen]

    def _anneal(self, order: Ints) -> None:
        """Anneal from the incumbent, among the rows that come first in `order`."""
        problem = self._problem
        members = self._incumbent.positions
        positions = np.union1d(order[: _ANNEALING_CANDIDATES_PER_ROW * problem.facts.k], members)
        candidates = self._pool.take(positions)

        entries_per_row = len(problem.objective.as_separable(candidates).features) / len(positions)
        affordable_moves = _MAX_ANNEALING_WORK / (entries_per_row + 2 * problem.matchoid.p)
        wanted_moves = _ANNEALING_MOVES_PER_CANDIDATE * len(positions)
        moves = int(self._effort * min(wanted_moves, affordable_moves))

        seed = int(self._random.integers(2**62))
        annealed = anneal(problem, candidates, np.searchsorted(positions, members), moves, seed)
        self._incumbent.offer(self._compiled_greedy_from(positions[annealed]))

    def _iterated_local_search(self, search: PoolSearch, fit: DualFit) -> None:
        """Repeatedly perturb the selection, descend, and keep the result if it is no worse."""
        current = self._incumbent.positions
        search.reset_to(current)
        current_value = search.value
        has_budget = search.scaled_costs is not None
        work_limit = search.work + self._search_work
        if has_budget:
            work_limit += 2 * self._search_work  # one swap at a time does little for a knapsack

        while search.work < work_limit and not self._is_close_to_bound(fit) and len(search.movable):
            search.work += 10 * search.evaluator.step_cost
            if has_budget:
                reallocate_budget(search, fit.fractional, self._random)
            else:
                force_rows_in(search, fit.fractional, self._random)
            # Under a budget, a descent is spent only on a move that has lost at most 2%.
            if not has_budget or search.value >= current_value - abs(current_value) / 50:
                search.descend(work_limit, plateau_random=self._random)

            is_no_worse = search.value >= current_value - 1e-12 * abs(current_value)
            if is_no_worse and not search.independent_set.deficit:
                if search.value > current_value:
                    self._incumbent.offer(search.members)
                current = search.members
                current_value = search.value
            else:
                search.reset_to(current)
