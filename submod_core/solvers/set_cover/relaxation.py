"""The linear relaxation of a cover, which gives its lower bound and guides its search.

There is a variable y for each row. If some weight may stay uncovered, there is also a variable z
for the uncovered share of each item:

    minimise Σ cost · y   subject to   Σ amount · y + z ≥ 1   for each item,
                                       Σ weight · z ≤ slack,
                                       and the side constraints.

The side constraints are left out unless the solution without them breaks one. So constraints that
do not bind change neither the result nor the time.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints
from submod_core.base.rows.rows import Ragged
from submod_core.base.rows.sparse import counting_sort

from .instance import CoverInstance, SideConstraints
from .linear_program import LinearProgram, PrimalDual, solve

# The first guess at a side constraint's dual costs, as a share of the costs of its rows.
_CONSTRAINT_SCALE = 0.1


@dataclass(frozen=True, eq=False)
class CoverRelaxation:
    """An approximate solution of the relaxation and of its dual.

    Attributes:
        bound: The lower bound on the cost that the dual values prove.
        fractional: Each row's value y.
        reduced_costs: Each row's cost plus its dual cost, less the dual values of its items.
        item_duals: The dual value of each item.
        slack_dual: The cost that one unit of weight is worth, or 0 if the instance has no slack.
        constraint_duals: The dual value of each side constraint. It is positive for an upper limit,
            and negative for a lower limit.
    """

    bound: float
    fractional: Floats
    reduced_costs: Floats
    item_duals: Floats
    slack_dual: float
    constraint_duals: Floats

    def rules_out(self, instance: CoverInstance) -> bool:
        """Return whether the bound shows that the instance has no cover within its constraints."""
        return self.bound >= _impossible_cost(instance)

    def restricted_to(self, rows: Ints) -> CoverRelaxation:
        """Return the same solution for the instance on some of the rows."""
        return replace(
            self, fractional=self.fractional[rows], reduced_costs=self.reduced_costs[rows]
        )


def relax(instance: CoverInstance, max_work: float, tolerance: float) -> CoverRelaxation:
    """Solve the relaxation of an instance approximately. The other arguments are as in `solve`."""
    constraints = instance.constraints
    unconstrained = replace(instance, constraints=SideConstraints.none(len(instance)))
    relaxation = reoptimize(unconstrained, _first_guess(instance), max_work, tolerance)
    relaxation = replace(relaxation, constraint_duals=np.zeros(len(constraints)))
    if constraints.allow(relaxation.fractional):
        return relaxation
    return reoptimize(instance, relaxation, max_work, tolerance)


def reoptimize(
    instance: CoverInstance, start: CoverRelaxation, max_work: float, tolerance: float
) -> CoverRelaxation:
    """Solve the relaxation from the solution for an instance with the same rows and items."""
    row_count = len(instance)
    needed = np.flatnonzero(instance.weights)
    program = _build_program(instance, needed)

    primal = start.fractional
    dual = [start.item_duals[needed], -start.constraint_duals]
    if instance.slack:
        items = instance.items
        covered = np.bincount(
            items.codes, items.weights * primal[items.owners], len(start.item_duals)
        )
        primal = np.append(primal, (1.0 - covered[needed]).clip(0))
        dual.append(np.array([-start.slack_dual]))
    point = PrimalDual(primal, np.concatenate(dual))
    solution = solve(program, point, max_work, tolerance, _impossible_cost(instance))

    primal, dual_values = solution.point
    item_duals = np.zeros(len(instance.weights))
    item_duals[needed] = dual_values[: len(needed)]
    return CoverRelaxation(
        bound=solution.bound,
        fractional=primal[:row_count],
        reduced_costs=solution.reduced_costs[:row_count],
        item_duals=item_duals,
        slack_dual=-float(dual_values[-1]) if instance.slack else 0.0,
        constraint_duals=-dual_values[len(needed) :][: len(instance.constraints)],
    )


def _impossible_cost(instance: CoverInstance) -> float:
    """Return a cost well above that of all rows together."""
    return 2 * float(instance.positive_costs.sum())


def _cheapest_shares(instance: CoverInstance) -> Floats:
    """Return each item's least cost, if every row divides its cost among its items' amounts.

    These are feasible dual values. An item without weight gets 0.
    """
    items = instance.items
    unit_costs = instance.costs / np.maximum(items.row_sums(items.weights), 1e-100)
    shares = np.where(instance.weights > 0, np.inf, 0.0)
    np.minimum.at(shares, items.codes, unit_costs[items.owners])
    return shares


def _first_guess(instance: CoverInstance) -> CoverRelaxation:
    """Return the point from which the relaxation without side constraints starts."""
    item_duals = _cheapest_shares(instance)
    slack_dual = _typical_rate(instance, item_duals) if instance.slack else 0.0
    if instance.slack:
        item_duals = np.minimum(item_duals, slack_dual * instance.weights)
    fractional = instance.is_fixed.astype(np.float64)
    return CoverRelaxation(0.0, fractional, instance.costs, item_duals, slack_dual, np.empty(0))


def _typical_rate(instance: CoverInstance, item_costs: Floats) -> float:
    """Return the cost per weight at which the more expensive items just fill the slack."""
    needed = np.flatnonzero(instance.weights)
    if not len(needed):
        return 0.0
    rates = item_costs[needed] / instance.weights[needed]
    order = np.argsort(-rates, kind="stable")
    last = int(np.cumsum(instance.weights[needed][order]).searchsorted(instance.slack))
    return float(rates[order[min(last, len(order) - 1)]])


def _build_program(instance: CoverInstance, needed: Ints) -> LinearProgram:
    """Return the relaxation as a linear program.

    Its columns are the rows, and then any z. Its constraints are the `needed` items, which are
    those with a weight, then the side constraints, and then any limit on the uncovered weight.
    """
    items = instance.items
    constraints = instance.constraints
    coefficients = constraints.coefficients
    item_count = len(needed)
    item_numbers = np.cumsum(instance.weights > 0) - 1

    # The matrix is collected as triples.
    columns = [items.owners, coefficients.owners]
    numbers = [item_numbers[items.codes], item_count + coefficients.codes]
    values = [items.weights, coefficients.weights]
    costs = instance.costs
    low = [np.ones(item_count), np.where(constraints.low > 0, constraints.low, -np.inf)]
    high = [np.full(item_count, np.inf), constraints.high]
    if instance.slack:
        z_columns = len(instance) + np.arange(item_count)
        columns += [z_columns, z_columns]
        numbers += [np.arange(item_count), np.full(item_count, item_count + len(constraints))]
        values += [np.ones(item_count), instance.weights[needed]]
        costs = np.append(costs, np.zeros(item_count))
        low.append(np.array([-np.inf]))
        high.append(np.array([instance.slack]))

    offsets, order = counting_sort(np.concatenate(columns).astype(np.uint32), len(costs))
    entries = np.concatenate(numbers).astype(np.uint32)
    lower = np.zeros(len(costs))
    lower[: len(instance)] = instance.is_fixed
    return LinearProgram(
        Ragged(offsets, entries[order], np.concatenate(values)[order]),
        costs,
        lower,
        np.concatenate(low),
        np.concatenate(high),
        _dual_scales(instance, needed),
    )


def _dual_scales(instance: CoverInstance, needed: Ints) -> Floats:
    """Return a positive guess at the size of each dual value, in the order of `_build_program`."""
    items = instance.items
    item_costs = _cheapest_shares(instance)
    positive_costs = item_costs[item_costs > 0]
    typical_cost = np.median(positive_costs if len(positive_costs) else instance.positive_costs)
    item_costs += typical_cost

    # A row that costs far more than its items are worth is never selected, and must not dominate.
    worth = items.row_sums(items.weights * item_costs[items.codes])
    row_costs = np.minimum(instance.costs, worth) + typical_cost
    constraints = instance.constraints
    coefficients = constraints.coefficients
    total_costs = np.bincount(coefficients.codes, row_costs[coefficients.owners], len(constraints))
    total_usage = constraints.usage(np.ones(len(instance)))
    unit_costs = (total_costs + typical_cost) / np.where(total_usage > 0, total_usage, 1.0)
    if instance.slack:
        unit_costs = np.append(unit_costs, _typical_rate(instance, item_costs))
    return np.append(item_costs[needed], _CONSTRAINT_SCALE * unit_costs)
