"""A first-order solver for linear programs with many columns, each between 0 and 1.

    minimise cost · y   subject to   low ≤ A y ≤ high,   lower ≤ y ≤ 1,   where A ≥ 0.

The method is the primal-dual hybrid gradient with diagonal step sizes (Pock and Chambolle), in the
restarted, reflected Halpern form of Lu and Yang. Each restart prices all columns, and goes on with
those of low reduced cost, as in sifting.

Unlike the simplex method, it gives a bound whenever it is stopped, and its dual values lie near the
centre of the optimal face, where reduced costs best tell the useful columns from the others. It
calls no BLAS and fixes the order of every sum, so its result does not depend on the processor.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from submod_core.base.kernels.arrays import Floats, Mask
from submod_core.base.kernels.compiling import kernel
from submod_core.base.rows.rows import Ragged
from submod_core.base.rows.sparse import CsrArrays

# The number of steps between two restarts starts here, and grows by the factor up to the maximum.
_FIRST_STEPS = 30
_STEP_GROWTH = 1.1
_MAX_STEPS = 400
# The working set has this many columns for each constraint, and a few more.
_COLUMNS_PER_CONSTRAINT = 3
_EXTRA_COLUMNS = 500
# A column's steps are in proportion to its value plus this number, so that the many columns at 0 do
# not shorten the dual steps.
_MIN_PRIMAL_SCALE = 0.05
# The Python calls of a restart take about as long as reading this many matrix entries.
_RESTART_WORK = 2e5


@dataclass(frozen=True, eq=False)
class LinearProgram:
    """A linear program.

    Attributes:
        columns: For each column, its constraints and its coefficients in them.
        costs: The cost of each column.
        lower: The lower bound of each column, which is 0 or 1.
        low: The lower limit of each constraint, or minus infinity.
        high: The upper limit of each constraint, or infinity.
        dual_scales: A positive guess at the magnitude of each constraint's dual value.
    """

    columns: Ragged
    costs: Floats
    lower: Floats
    low: Floats
    high: Floats
    dual_scales: Floats


class PrimalDual(NamedTuple):
    """A value for each column, and a dual value for each constraint.

    A dual value is positive for a lower limit, and negative for an upper limit.
    """

    primal: Floats
    dual: Floats


class LinearSolution(NamedTuple):
    """An approximate solution.

    Attributes:
        point: The last primal values, and the dual values of the highest bound.
        bound: The Lagrangian bound that those dual values prove.
        reduced_costs: Each column's reduced cost under them.
    """

    point: PrimalDual
    bound: float
    reduced_costs: Floats


class Restart(NamedTuple):
    """The point at which the method restarts.

    Attributes:
        point: The primal and dual values.
        reduced_costs: Each column's reduced cost under those dual values.
        estimate: A guess at the optimum from the primal values, which tends to be too high.
        work: Roughly how many matrix entries were read to get here.
    """

    point: PrimalDual
    reduced_costs: Floats
    estimate: float
    work: float


@kernel
def column_sums(columns: CsrArrays, values: Floats) -> Floats:
    """Return Aᵀ · values, given one value for each constraint."""
    offsets, constraints, coefficients = columns
    sums = np.empty(len(offsets) - 1)
    for column in range(len(sums)):
        total = 0.0
        for entry in range(np.uint64(offsets[column]), np.uint64(offsets[column + 1])):
            total += coefficients[entry] * values[constraints[entry]]
        sums[column] = total
    return sums


@kernel
def _constraint_sums(columns: CsrArrays, values: Floats, count: int) -> Floats:
    """Return A · values for a matrix of `count` constraints, given one value for each column."""
    offsets, constraints, coefficients = columns
    sums = np.zeros(count)
    for column in range(len(values)):
        if values[column] != 0:
            for entry in range(np.uint64(offsets[column]), np.uint64(offsets[column + 1])):
                sums[constraints[entry]] += coefficients[entry] * values[column]
    return sums


@kernel
def _halpern_steps(
    columns: CsrArrays,
    costs: Floats,
    lower: Floats,
    low: Floats,
    high: Floats,
    step_sizes: PrimalDual,
    anchor: PrimalDual,
    steps: int,
) -> PrimalDual:
    """Take reflected steps that are each pulled back towards the anchor, and return the last."""
    primal = anchor.primal.copy()
    dual = anchor.dual.copy()
    result = PrimalDual(primal.copy(), dual.copy())
    reflected = primal.copy()
    for step in range(steps):
        pull = 1 / (step + 2)
        prices = column_sums(columns, dual)
        for j in range(len(primal)):
            moved = primal[j] + step_sizes.primal[j] * (prices[j] - costs[j])
            result.primal[j] = min(max(moved, lower[j]), 1.0)
            reflected[j] = 2 * result.primal[j] - primal[j]
            primal[j] = reflected[j] + pull * (anchor.primal[j] - reflected[j])

        usage = _constraint_sums(columns, reflected, len(dual))
        for i in range(len(dual)):
            for_low = dual[i] + step_sizes.dual[i] * (low[i] - usage[i])
            for_high = dual[i] + step_sizes.dual[i] * (high[i] - usage[i])
            result.dual[i] = max(for_low, 0.0) + min(for_high, 0.0)
            reflected_dual = 2 * result.dual[i] - dual[i]
            dual[i] = reflected_dual + pull * (anchor.dual[i] - reflected_dual)
    return result


def solve(
    program: LinearProgram, start: PrimalDual, max_work: float, tolerance: float, cutoff: float
) -> LinearSolution:
    """Return an approximate solution of a program.

    Args:
        program: The program.
        start: The point to start from.
        max_work: Roughly how many matrix entries may be read.
        tolerance: The method stops once the bound is within this share of the optimum.
        cutoff: It also stops once the bound reaches this value.
    """
    working_size = _COLUMNS_PER_CONSTRAINT * len(program.low) + _EXTRA_COLUMNS
    best = LinearSolution(start, -math.inf, program.costs)
    for point, reduced_costs, estimate, work in restarts(program, start, working_size):
        bound = _lagrangian_bound(program, point.dual, reduced_costs)
        if bound > best.bound:
            best = LinearSolution(point, bound, reduced_costs)
        gap = estimate - best.bound
        if work >= max_work or best.bound >= cutoff or gap <= tolerance * abs(best.bound):
            break
    return best._replace(point=PrimalDual(point.primal, best.point.dual))


def restarts(program: LinearProgram, start: PrimalDual, working_size: int) -> Iterator[Restart]:
    """Yield `start` and then the point of each restart, without end.

    The working set has at least `working_size` columns, and twice as many as have a positive value.
    """
    all_columns = program.columns.for_kernels()
    price_scales = column_sums(all_columns, program.dual_scales)
    price_scales[price_scales == 0] = 1.0

    point = start
    steps: float = _FIRST_STEPS
    work = 0.0
    while True:
        reduced_costs = program.costs - column_sums(all_columns, point.dual)
        yield Restart(point, reduced_costs, _estimated_optimum(program, all_columns, point), work)

        priorities = np.where(point.primal > 0, -np.inf, reduced_costs / price_scales)
        support_size = int(np.count_nonzero(point.primal))
        size = min(max(working_size, 2 * support_size), len(priorities))
        is_working = priorities <= np.partition(priorities, size - 1)[size - 1]
        point = _run_to_restart(program, is_working, point, int(steps))

        working_entries = program.columns.lengths[is_working].sum()
        step_work = working_entries + 3 * (size + len(program.low))
        work += steps * step_work + 3 * len(program.columns.codes) + 20 * len(priorities)
        work += _RESTART_WORK
        steps = min(steps * _STEP_GROWTH, _MAX_STEPS)


def _run_to_restart(
    program: LinearProgram, is_working: Mask, start: PrimalDual, steps: int
) -> PrimalDual:
    """Take steps on the columns of the working set, and return the new point."""
    columns = program.columns[is_working].for_kernels()
    anchor = PrimalDual(start.primal[is_working], start.dual)

    # These step sizes converge for any positive scales.
    primal_scales = anchor.primal + _MIN_PRIMAL_SCALE
    dual_scales = np.abs(anchor.dual) + program.dual_scales
    column_norms = column_sums(columns, dual_scales)
    constraint_norms = _constraint_sums(columns, primal_scales, len(dual_scales))
    primal_steps = primal_scales / np.where(column_norms > 0, column_norms, 1e-100)
    dual_steps = dual_scales / np.where(constraint_norms > 0, constraint_norms, 1.0)
    step_sizes = PrimalDual(primal_steps, dual_steps)

    costs = program.costs[is_working]
    lower = program.lower[is_working]
    end = _halpern_steps(
        columns, costs, lower, program.low, program.high, step_sizes, anchor, steps
    )

    primal = np.zeros(len(is_working))
    primal[is_working] = end.primal
    return PrimalDual(primal, end.dual)


def _lagrangian_bound(program: LinearProgram, dual: Floats, reduced_costs: Floats) -> float:
    """Return the lower bound on the optimum that these dual values prove."""
    limits = np.where(dual > 0, program.low, np.where(dual < 0, program.high, 0.0))
    cheapest = np.where(reduced_costs < 0, 1.0, program.lower)
    return float((dual * limits).sum() + (reduced_costs * cheapest).sum())


def _estimated_optimum(program: LinearProgram, columns: CsrArrays, point: PrimalDual) -> float:
    """Return the cost of a point, plus an estimate of what repairing its violations would cost."""
    usage = _constraint_sums(columns, point.primal, len(program.low))
    violations = np.abs(usage - usage.clip(program.low, program.high))
    repair_costs = violations * (np.abs(point.dual) + program.dual_scales)
    return float((program.costs * point.primal).sum() + repair_costs.sum())
