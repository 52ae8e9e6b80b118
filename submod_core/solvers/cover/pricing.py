"""Fits the prices with which the next scan bounds the cost of reaching the goal.

Take a constant c and a price w for each row, such that f(T) ≤ c + Σ w for every selection T. Then
any exchange rate θ ≥ 0 bounds the cost of each T that reaches the goal τ:

    cost(T) ≥ θ·(τ − c) − Σ over T of (θ·w − cost).

The scan maximises the last sum under the constraints, with the help of their dual values. All of
these are fitted on the pool.
"""

import math
from typing import NamedTuple

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints
from submod_core.base.rows.rows import Ragged
from submod_core.model.bound import ConstraintDuals
from submod_core.model.constraints.budgets import fractional_knapsack
from submod_core.model.objectives.common.objective import Multipliers
from submod_core.model.objectives.common.tally import Cover
from submod_core.solvers.common.stopping import effort_for
from submod_core.solvers.refinement.subproblem import Subproblem
from submod_core.solvers.set_cover.relaxation import CoverRelaxation

from .incumbent import CoverIncumbent
from .pool_cover import PoolCover

# On a larger pool, the linear program with cutting planes would take too long.
_MAX_PROGRAM_ROWS = 20_000


class FittedPrices(NamedTuple):
    """The prices for a scan.

    Attributes:
        multipliers: The objective's multipliers.
        exchange_rate: θ.
        constraint_duals: The dual values of the constraints.
        reduced_costs: For each pool row, its cost plus its dual cost, less θ times its price.
        least_cost: The lower bound on the cost that these give on the pool alone.
    """

    multipliers: Multipliers
    exchange_rate: float
    constraint_duals: ConstraintDuals
    reduced_costs: Floats
    least_cost: float


def prices_of_cover(
    best: CoverIncumbent, cover: Cover, pool_cover: PoolCover, relaxation: CoverRelaxation
) -> FittedPrices:
    """Return the prices for an objective that counts covered items, from its relaxation."""
    shares = pool_cover.item_shares(relaxation)
    if cover.targets is not None:
        # With a share of 1, the part of a target that is out of reach adds nothing to the bound.
        shares[cover.attainable_amounts(cover.by_row) < cover.targets] = 1.0
    return _with_constraints(best, cover.multipliers(shares), pool_cover, relaxation)


def prices_by_subgradients(best: CoverIncumbent) -> FittedPrices:
    """Return the prices for any objective. The incumbent must reach the goal."""
    multipliers, constant, prices = _fit_multipliers(best)

    # What remains is a cover of one item, of which each row holds its price as an amount.
    prices = prices.clip(0)
    items = Ragged(np.arange(len(prices) + 1), np.zeros(len(prices), np.uint32), prices)
    total = np.array([math.fsum(prices)])
    pool_cover = PoolCover(best, items, np.ones(1), total, best.goal.value - constant)
    return _with_constraints(best, multipliers, pool_cover, pool_cover.relax())


def _with_constraints(
    best: CoverIncumbent,
    multipliers: Multipliers,
    pool_cover: PoolCover,
    relaxation: CoverRelaxation,
) -> FittedPrices:
    """Return the multipliers together with the exchange rate and the constraints' dual values."""
    problem = best.problem
    rate = pool_cover.exchange_rate(relaxation)
    constraint_duals = pool_cover.constraint_duals(relaxation)
    reduced_costs = pool_cover.reduced_costs(relaxation)

    # The relaxation knows only the linear constraints.
    if not best.has_only_linear_constraints and len(best.pool) <= _MAX_PROGRAM_ROWS:
        net_prices = rate * problem.objective.prices(multipliers).of(best.pool) - best.costs
        subproblem = Subproblem(problem, best.pool, best.fixed, monotone=False, needs_a_row=False)
        constraint_duals, reduced_prices = subproblem.constraint_duals(net_prices)
        reduced_costs = -reduced_prices
    return FittedPrices(multipliers, rate, constraint_duals, reduced_costs, relaxation.bound)


def _fit_multipliers(best: CoverIncumbent) -> tuple[Multipliers, float, Floats]:
    """Return the objective's multipliers of the highest bound on the cost, with their c and w.

    They are fitted by subgradient steps. Each lowers the bound on the value that a budget can buy,
    which lies halfway between the bound on the cost and the incumbent's cost.
    """
    objective = best.problem.objective
    costs = best.costs
    goal_value = best.goal.value
    relaxation = objective.relaxation(objective.evaluator(best.pool), best.rows, None)
    affordable_steps = max(1e8 / (relaxation.cost + 30 * len(costs)), relaxation.steps / 4)
    effort = effort_for(best.problem.request.target)
    steps = int(effort * min(relaxation.steps, affordable_steps, 8 * (len(costs) + 4)))

    fitted = None
    best_bound = -math.inf
    for step in range(steps + 1):
        constant, prices = relaxation.prices()
        bound = _least_fractional_cost(prices, costs, best.fixed, goal_value - constant)
        if fitted is None or bound > best_bound:
            fitted = relaxation.multipliers(), constant, prices
            best_bound = bound

        budget = max((best_bound + best.cost) / 2, 1e-200)
        taken, _ = fractional_knapsack(prices, costs / budget, best.fixed, skip_unaffordable=False)
        excess = max(constant + float(prices @ taken) - goal_value, 0.0)
        step_factor = 0.5 * 0.02 ** (step / (steps or 1))
        relaxation.step(taken, step_factor * (excess + 0.01 * goal_value))
    assert fitted is not None
    return fitted


def _least_fractional_cost(
    prices: Floats, costs: Floats, fixed: Ints, required_price: float
) -> float:
    """Return the least cost of a fractional selection whose prices sum to `required_price`."""
    required_price = required_price - prices[fixed].sum()
    fixed_cost = float(costs[fixed].sum())
    rows = np.setdiff1d(np.flatnonzero(prices > 1e-200), fixed)
    if required_price <= 0 or not len(rows):
        return fixed_cost
    rows = rows[np.argsort(costs[rows] / prices[rows])]
    last = min(int(np.cumsum(prices[rows]).searchsorted(required_price)), len(rows) - 1)
    rate = float(costs[rows[last]] / prices[rows[last]])
    whole_rows = rows[:last]
    missing_price = required_price - prices[whole_rows].sum()
    return float(fixed_cost + costs[whole_rows].sum() + rate * missing_price)
