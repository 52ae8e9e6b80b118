"""The integer program of a `LinearProblem`, and its linear relaxation, solved by HiGHS.

Beside the variables y of the rows and their constraints (`programs.py`), each client has one
variable for each of its *levels*, which are the distinct costs c₀ < c₁ < … of its entries. vⱼ is
the share of its demand that no selected row serves at the cost cⱼ or less:

    vⱼ ≥ vⱼ₋₁ − Σ share·y over the entries of level j,    with v₋₁ = 1 and vⱼ ≥ 0.

The client pays c₀ + Σ (cⱼ₊₁ − cⱼ)·vⱼ, where its cap follows the last level. This is Elloumi's
formulation of the p-median problem. An item has a single level, which gives the usual constraint of
set cover. With a goal, the cost of the rows is minimised, and the clients' payments are limited.

The program is always a *relaxation*: it may allow more selections than the problem, and may value
them higher, but never the opposite. So its bound holds for the problem, and every selection that it
returns must be checked.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import highspy
import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints, Mask
from submod_core.model.bound import ConstraintDuals
from submod_core.model.constraints.flats import circuit_of, flat_mask
from submod_core.model.constraints.spacing import ConflictGraph
from submod_core.model.objectives.common.linear_form import LinearForm
from submod_core.model.objectives.common.objective import ROUNDING, Multipliers

from .linear_problem import LinearProblem
from .programs import (
    SMALLEST_COEFFICIENT,
    ConstraintProgram,
    add_cliques,
    add_count_limit,
    add_rows,
    dual_bound,
    make_integer,
    row_duals_of,
    run_linear,
)

# HiGHS has absolute tolerances of 10⁻⁶ and less. So the objective is scaled to about this size, and
# a search's bound is raised by ten times the share of it that those tolerances may hide.
_SCALED_OBJECTIVE = 2.0**20
_SEARCH_ERROR = 1e-11
# The largest coefficient in the constraint row of a goal, whose limit is 1.
_MAX_GOAL_COEFFICIENT = 1e4
# Past this many variables, the interior point method is faster than the simplex method.
_MAX_SIMPLEX_VARIABLES = 3_000
# The maximum number of times that a search starts again with more cutting planes.
_CUT_ROUNDS = 50
# A search starts from a local optimum, which HiGHS's own heuristics rarely beat. Those, restarts,
# strong branching and most cutting planes are also work that no limit on nodes would count. Without
# them, small searches finish about four times sooner.
_SEARCH_OPTIONS = {
    "mip_heuristic_effort": 0.0,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 0,
    "mip_pool_soft_limit": 1,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_detect_symmetry": False,
    "mip_find_analytic_centre": False,
}


class _CostLevels(NamedTuple):
    """The levels of all clients, by client and then by rising cost.

    Attributes:
        clients: The client of each level.
        is_first: Whether a level is its client's cheapest.
        steps: The next level's cost, or the cap, less this level's.
        of_entries: The level of each entry of the form.
        least_costs: For each client, the cost of its first level, or its cap if it has none.
    """

    clients: Ints
    is_first: Mask
    steps: Floats
    of_entries: Ints
    least_costs: Floats

    @staticmethod
    def of(form: LinearForm) -> _CostLevels:
        entries = form.entries
        order = np.lexsort((entries.costs, entries.clients))
        starts_client = np.diff(entries.clients[order], prepend=-1) != 0
        starts_level = starts_client | (np.diff(entries.costs[order], prepend=0) != 0)
        of_entries = np.empty(len(order), np.int64)
        of_entries[order] = np.cumsum(starts_level) - 1

        clients = entries.clients[order[starts_level]]
        costs = np.minimum(entries.costs[order[starts_level]], form.caps[clients])
        is_first = starts_client[starts_level]
        next_costs = np.where(np.roll(is_first, -1), form.caps[clients], np.roll(costs, -1))
        least_costs = form.caps.copy()
        least_costs[clients[is_first]] = costs[is_first]
        return _CostLevels(clients, is_first, next_costs - costs, of_entries, least_costs)


@dataclass(frozen=True)
class RelaxedSolution:
    """The solution of the linear relaxation. With a goal, its values are minus costs.

    Attributes:
        bound: An upper bound on the value, computed from the dual values by our own arithmetic.
        fractional: Each row's y.
        reduced_prices: No selection with a row has a value above `bound` plus this number.
        client_duals: Each client's multiplier μ.
        multipliers: The same as the objective's multipliers.
        exchange_rate: With a goal, the cost θ that one unit of the objective is worth.
        constraint_duals: The dual values of the quotas and the budgets.
    """

    bound: float
    fractional: Floats
    reduced_prices: Floats
    client_duals: Floats
    multipliers: Multipliers
    exchange_rate: float
    constraint_duals: ConstraintDuals


class SearchOutcome(NamedTuple):
    """The best feasible selection that a search knows, and its bound, or infinity if unfinished."""

    chosen: Ints
    bound: float


class SelectionProgram:
    """The program of one problem, for either one `solve_relaxation` or one `search`.

    Args:
        linear: The problem.
        incumbent: A feasible selection. Its value tells which terms are too large to matter.
    """

    def __init__(self, linear: LinearProblem, incumbent: Ints) -> None:
        self._linear = linear
        self._incumbent = incumbent
        self._constraints = ConstraintProgram(linear.problem, linear.rows, linear.fixed)
        self._highs = self._constraints.highs
        spacing = linear.problem.matchoid.spacing
        self._close_pairs = ConflictGraph(spacing, linear.rows) if spacing else None

        self._levels = _CostLevels.of(linear.form)
        self._level_variables = self._highs.getNumCol() + np.arange(len(self._levels.steps))
        self._first_level_row = self._highs.getNumRow()
        self._add_levels()
        self._goal_unit = 0.0  # the payment that has the coefficient 1 in the goal's constraint row
        if linear.goal and not linear.is_full_cover:
            self._add_goal(linear.goal.value)

        self._constant = 0.0  # the value is this plus `_unit` times HiGHS's objective
        self._unit = 1.0
        self._set_objective()

    # Building

    def _add_levels(self) -> None:
        """Add the variable and the constraint row of each level."""
        linear = self._linear
        levels = self._levels
        count = len(levels.steps)
        upper = np.full(count, highspy.kHighsInf)
        if linear.is_full_cover:
            upper = np.where(levels.steps > 0, linear.unservable_shares()[levels.clients], upper)
        self._highs.addVars(count, np.zeros(count), upper)

        entries = linear.form.entries
        later = np.flatnonzero(~levels.is_first)
        shares = np.maximum(entries.shares, SMALLEST_COEFFICIENT)
        add_rows(
            self._highs,
            lower=levels.is_first.astype(np.float64),
            upper=np.full(count, highspy.kHighsInf),
            rows=np.concatenate([np.arange(count), later, levels.of_entries]),
            columns=np.concatenate(
                [self._level_variables, self._level_variables[later - 1], entries.rows]
            ),
            values=np.concatenate([np.ones(count), -np.ones(len(later)), shares]),
        )

    def _add_goal(self, goal_value: float) -> None:
        """Add the constraint row that limits the clients' payments, scaled to a limit of 1."""
        form = self._linear.form
        slack = form.constant - self._levels.least_costs.sum() - goal_value
        self._goal_unit = max(slack, 0.0) + ROUNDING * form.constant or 1.0
        coefficients = np.minimum(self._levels.steps / self._goal_unit, _MAX_GOAL_COEFFICIENT)
        is_kept = coefficients >= SMALLEST_COEFFICIENT
        variables = self._level_variables[is_kept]
        self._highs.addRow(-highspy.kHighsInf, 1, len(variables), variables, coefficients[is_kept])

    def _set_objective(self) -> None:
        """Set the objective, scaled so that HiGHS sees the differences that matter."""
        linear = self._linear
        if linear.goal:
            own_values = -linear.problem.costs(linear.rows)
            level_values = np.zeros(len(self._level_variables))
        else:
            own_values = linear.form.own_values
            level_values = -self._levels.steps
            self._constant = linear.form.constant - math.fsum(self._levels.least_costs)
        values = np.append(own_values * self._constraints.is_affordable, level_values)

        # A loss beyond the whole gap rules a choice out, however large it is. Left as it is, a
        # penalty such as −10⁹ would push all other terms below the tolerances.
        known_value = linear.value(self._incumbent)
        widest_gap = self._constant + values.clip(0).sum() - known_value
        values = np.maximum(values, -2 * max(widest_gap, 0.0))

        # A power of two keeps whole numbers whole, which lets HiGHS round its bounds.
        magnitude = max(np.abs(values).max(initial=0.0), abs(known_value - self._constant)) or 1.0
        self._unit = 2.0 ** math.ceil(math.log2(magnitude)) / _SCALED_OBJECTIVE
        variables = np.append(np.arange(len(linear.rows)), self._level_variables)
        self._highs.changeColsCost(len(variables), variables, values / self._unit)

    # The linear relaxation

    def solve_relaxation(self) -> RelaxedSolution | None:
        """Return the solution without cliques and flats, or None if HiGHS fails."""
        highs = self._highs
        highs.setOptionValue(
            "solver", "ipm" if highs.getNumCol() > _MAX_SIMPLEX_VARIABLES else "simplex"
        )
        if not run_linear(highs):
            return None
        row_duals = row_duals_of(highs)
        scaled_bound, reduced = dual_bound(highs, row_duals)
        row_duals *= self._unit

        levels = self._levels
        level_duals = -row_duals[self._first_level_row :][: len(levels.steps)]
        client_duals = levels.least_costs.copy()
        client_duals[levels.clients[levels.is_first]] += level_duals[levels.is_first]
        exchange_rate = 0.0
        if self._linear.goal:
            client_duals, exchange_rate = self._duals_for_goal(client_duals, row_duals[-1])
        client_duals = np.minimum(client_duals, self._linear.form.caps)

        size = len(self._linear.rows)
        dual_values = self._constraints.dual_values(row_duals)
        return RelaxedSolution(
            bound=self._constant + self._unit * scaled_bound + self._constant_error,
            fractional=self._constraints.solution(),
            reduced_prices=self._unit * reduced[:size],
            client_duals=client_duals,
            multipliers=self._linear.form.multipliers(client_duals),
            exchange_rate=exchange_rate,
            constraint_duals=self._constraints.constraints.as_constraint_duals(dual_values),
        )

    def _duals_for_goal(self, cost_duals: Floats, last_row_dual: float) -> tuple[Floats, float]:
        """Convert the clients' dual values from units of cost to μ, and return them with θ."""
        caps = self._linear.form.caps
        # A client whose demand cannot be met gets its cap, so that the rest of it adds nothing.
        is_servable = self._linear.unservable_shares() < 1
        is_met = self._linear.unservable_shares() == 0
        if self._linear.is_full_cover:
            is_priced = is_servable & (caps > 0)
            rate = float((cost_duals[is_priced] / caps[is_priced]).max(initial=0.0))
        else:
            rate = float(last_row_dual) / self._goal_unit
        return np.where(is_met, cost_duals / (rate or 1.0), caps), rate

    @property
    def _constant_error(self) -> float:
        """The most that cancellation can have taken off the constant."""
        form = self._linear.form
        if self._linear.goal:
            return 0.0
        return 1e-14 * (abs(form.constant) + float(self._levels.least_costs.sum()))

    # The integer program

    def add_cliques(self, cliques: list[Ints]) -> None:
        """Add cliques of --min-distance that are known already, which saves rounds of cuts."""
        add_cliques(self._highs, cliques)

    def search(self, max_nodes: int, relative_gap: float = 0.0) -> SearchOutcome:
        """Search by branch and bound from the incumbent.

        Args:
            max_nodes: The limit on the nodes of all rounds of cutting planes together.
            relative_gap: The gap at which to stop. Unless it is 0, no bound is returned.
        """
        highs = self._highs
        size = len(self._linear.rows)
        make_integer(highs, size)
        for name, setting in _SEARCH_OPTIONS.items():
            highs.setOptionValue(name, setting)
        highs.setOptionValue("mip_rel_gap", relative_gap)
        start = self._linear.form.mask_of(self._incumbent).astype(np.float64)

        for _ in range(_CUT_ROUNDS):
            highs.setOptionValue("mip_max_nodes", max_nodes)
            highs.setSolution(size, np.arange(size, dtype=np.int32), start)
            highs.run()
            info = highs.getInfo()
            if info.primal_solution_status != highspy.kSolutionStatusFeasible:
                break
            chosen = np.flatnonzero(self._constraints.solution() > 0.5)
            if self._linear.is_feasible(chosen):
                best = max(self._incumbent, chosen, key=self._linear.value)
                return SearchOutcome(best, math.inf if relative_gap else self._searched_bound())
            max_nodes -= info.mip_node_count
            if max_nodes <= 0 or not self._cut_off(chosen):
                break
        return SearchOutcome(self._incumbent, math.inf)

    def _searched_bound(self) -> float:
        """Return the bound of the search that has just run, or infinity if it did not finish."""
        if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return math.inf
        info = self._highs.getInfo()
        scaled = max(info.mip_dual_bound, info.objective_function_value)
        error = self._unit * _SCALED_OBJECTIVE * _SEARCH_ERROR + self._constant_error
        bound = float(self._constant + self._unit * scaled + error)
        if self._linear.is_integral:
            bound = float(math.floor(bound))
        # A relaxation cannot be worse than a feasible selection, unless HiGHS has gone wrong.
        return bound if bound >= self._linear.value(self._incumbent) else math.inf

    def _cut_off(self, chosen: Ints) -> bool:
        """Add constraints that an infeasible selection violates. Return False to give up."""
        linear = self._linear
        is_chosen = linear.form.mask_of(chosen)
        constraint_count = self._highs.getNumRow()
        if self._close_pairs:
            if self._constraints.has_many_entries(allowance=3 * linear.size):
                return False
            violated = self._close_pairs.violated_cliques(1.0 * is_chosen, linear.form.own_values)
            self.add_cliques([rows for rows, _ in violated])

        for matroid in linear.problem.matchoid.matroids:
            circuit = None if matroid.limits else circuit_of(matroid, linear.rows, chosen)
            if circuit is not None:
                basis = linear.rows.take(circuit[1:])
                flat = np.flatnonzero(flat_mask(matroid, basis, linear.rows))
                add_count_limit(self._highs, flat, len(basis))

        if self._highs.getNumRow() == constraint_count:
            # It misses a budget or the goal within the tolerances, so rule out just this selection.
            signs = np.where(is_chosen, 1.0, -1.0)
            columns = np.arange(len(signs))
            self._highs.addRow(-highspy.kHighsInf, len(chosen) - 1, len(signs), columns, signs)
        return True
