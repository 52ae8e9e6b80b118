"""Assembles the `Result` of a selection from the solver's last state and the ranking.

`select()`, the Beam driver and the transform `Select` all call `build_result`. Unless the result is
sharded, they then add the lists of selected rows by calling `with_rows`. `build_result` checks the
selection against the constraints once more, and the bound against the value, so that a solver's bug
raises an error instead of giving a false claim.

With `evaluate`, the rows are *given* by the user (`facts.given`). The solver still runs, for its
bound, but the result describes the given rows, which may violate the constraints.

A search on a sample of the clients knows only its cost on that sample. This module also has the
functions for the extra scan that measures the cost on the whole table.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from submod_core.base.kernels.arrays import Ints, no_ints
from submod_core.base.rows.block import Block
from submod_core.base.rows.moments import Moments
from submod_core.base.rows.ranking import GAIN, Ranking
from submod_core.base.rows.rows import IS_PREVIOUS, Rows
from submod_core.data.inputs.account import account_of
from submod_core.data.inputs.facts import GraphFacts
from submod_core.data.request.options import required
from submod_core.model.bound import check_bound
from submod_core.model.constraints import constraints_of
from submod_core.model.goal import unreached_goal_error
from submod_core.model.problem import Problem
from submod_core.solvers.choice import solver_of
from submod_core.solvers.common.state import Measurement, State
from submod_core.solvers.common.stopping import proves_optimal

from .figures import Figures, figures_for_goal, figures_of
from .notes import MeanDistances, has_repeats, notes_on_repeated_ids, result_notes
from .result import Pass, Result

# Measuring the cost on the whole table


def needs_table_scan(problem: Problem) -> bool:
    """Return whether one more scan is needed to measure the selection's cost on all rows."""
    return problem.objective.needs_table_scan


def block_measurer(problem: Problem, selected: Rows) -> Callable[[Block], Moments]:
    """Return a function that measures how far a block's rows are from the selection.

    Its `Moments` have two columns: each row's weight times its distance, and its weight.
    """
    distances_to_selection = problem.objective.distances(problem.with_given_rows(selected))

    def measure(block: Block) -> Moments:
        rows, _ = problem.encoder(block)
        if not len(rows):
            return Moments.of(np.empty((0, 2)))
        weights = rows.columns.get("reference_weight", np.ones(len(rows)))
        weighted_distances = weights * distances_to_selection(rows["features"])
        return Moments.of(np.stack([weighted_distances, weights], axis=1))

    return measure


def measurement_from_sums(sums: Iterable[Moments]) -> Measurement | None:
    """Return the weighted mean distance from the sums of all blocks, or None if there are none."""
    block_sums = list(sums)
    if not block_sums:
        return None
    weighted_distance, weight = sum(block_sums[1:], block_sums[0]).means()
    return Measurement(None, float(weighted_distance / weight))


# The result


def selection_size(problem: Problem, state: State) -> int:
    """Return how many rows the result describes: the evaluated ones, or else the solver's."""
    size = state.size if problem.facts.given is None else len(problem.facts.given)
    return size - len(problem.given_rows)


def build_result(
    problem: Problem,
    state: State,
    stopped: str,
    ranking: Ranking,
    measured: Measurement | None,
) -> Result:
    """Return the result of a run, with empty lists for `selected`, `ranking` and `gains`.

    Args:
        problem: The problem that was solved.
        state: The solver's last state.
        stopped: Why the run ended, as a key of `STOP_REASONS`.
        ranking: The rows that the result describes.
        measured: What the ranking stages or the extra scan measured of these rows, if anything.

    Raises:
        InputError: If the run has not reached the goal of --until, or if a user's own objective or
            matroid has led to a bound below the value.
        ArithmeticError: If the solver's selection violates a constraint or exceeds its own bound,
            which is a bug.
    """
    objective = problem.objective
    facts = problem.facts
    request = problem.request
    solver = solver_of(request)
    measured = solver.measurement(problem, state, measured)

    value = _selection_value(problem, state, ranking, measured)
    violations = list(_constraint_violations(problem, ranking))
    if violations and facts.given is None:
        raise ArithmeticError(
            f"The selection violates a constraint: {violations[0]}. This is a bug."
        )

    if request.until:
        violations += _goal_violations(problem, state, ranking, value, measured)
        figures = _goal_figures(problem, state, ranking, value, is_feasible=not violations)
    else:
        figures = _value_figures(problem, state, ranking, value, is_feasible=not violations)
    if violations:
        figures["certified"] = 0.0

    distances = _mean_distances(problem, ranking, figures, measured)
    is_estimate = (
        measured is not None and measured.standard_error and distances.on_table is not None
    )
    unreachable, no_route = _clients_without_route(problem, ranking)
    factors = solver.factors(problem, state)
    return Result(
        objective=request.objective_name,
        selected=[],
        ranking=[],
        gains=[],
        **figures,
        cost_all_rows=distances.on_table,
        cost_all_rows_error=required(measured).standard_error if is_estimate else None,
        no_route=no_route,
        until=_describe_goal(problem, state) if request.until else None,
        least_needed=figures["cost_lower_bound"] if request.until else None,
        reading=account_of(problem.encoder, facts.rows),
        proof_about=proof_scope(problem),
        optimal=not violations and _is_optimal(problem, state, value, figures),
        solver=solver.name,
        parts=solver.part_count(problem),
        outliers=objective.outliers,
        changes=_warm_start_changes(problem, ranking),
        graph=_describe_graph(facts.graph) if facts.graph else None,
        unit=objective.wording.unit,
        reference_rows=facts.weights.count or None,
        proven_factor=factors.proven,
        expected_factor=factors.expected,
        p=problem.matchoid.p,
        k=facts.k - len(request.given) if request.k is None else request.k,
        rows=facts.rows,
        skipped=facts.skipped,
        skipped_rows=facts.skipped_rows,
        stopped=stopped,
        passes=describe_passes(problem, state),
        scans=sum(record.scanned for record in state.history),
        refine=request.refine,
        epsilon=request.epsilon,
        violations=violations,
        notes=list(result_notes(problem, state, ranking, unreachable, figures, distances)),
    )


def with_rows(result: Result, problem: Problem, rows: Rows, ids: pa.Array | None) -> Result:
    """Return the result with `selected`, `ranking` and `gains` filled in.

    With ids, the notes and the `changes` that depend on them are added too.

    Args:
        result: What `build_result` returned.
        problem: The problem that was solved.
        rows: The whole ranking.
        ids: The values of those rows in the --id column, or None without that option.
    """
    ranking = rows.keys.tolist()
    result = replace(result, ranking=ranking, selected=list(ranking), gains=rows[GAIN].tolist())
    if ids is None:
        return result

    selected = ids.to_pylist()
    notes = list(result.notes)
    if has_repeats(selected):
        notes += notes_on_repeated_ids(problem)
    changes = result.changes
    if changes:
        changes = changes | required(problem.request.found.previous_selection).changed_ids(ids)
    return replace(result, selected=selected, notes=notes, changes=changes)


def proof_scope(problem: Problem) -> str:
    """Return what the bound is about: the "table", a "sample" of its clients, or its "graph"."""
    facts = problem.facts
    if facts.graph is None:
        return "sample" if facts.weights.count < facts.reference_population else "table"
    # A bound on an exact graph holds for the table, unless the graph itself defines the objective.
    graph_needs = problem.request.needs.graph
    holds_for_table = facts.graph.is_exact and all(need.approximates for need in graph_needs)
    return "table" if holds_for_table else "graph"


def describe_passes(problem: Problem, state: State) -> list[Pass]:
    """Return a result's entry for each pass so far."""
    solver = solver_of(problem.request)
    passes = []
    for number, record in enumerate(state.history, 1):
        factors = solver.factors(problem, state, number)
        if state.goal and record.reached is not None:  # the solver's value is then minus the cost
            figures = figures_for_goal(state.goal, record.reached, -record.value, -record.bound)
        else:
            figures = figures_of(problem, record.value, record.bound, state.size > 0)
        entry = Pass(
            beta=factors.beta,
            guarantee=factors.scheduled,
            **figures,
            survivors=record.survivors,
            accepted=record.accepted,
            seconds=record.seconds,
            scanned=record.scanned,
            proven_factor=factors.proven,
            expected_factor=factors.expected,
        )
        passes.append(entry)
    return passes


def _selection_value(
    problem: Problem, state: State, ranking: Ranking, measured: Measurement | None
) -> float:
    """Return the objective's value for the ranked rows, reusing a known value where possible."""
    # `state.value` does not apply to `evaluate`, where it belongs to the solver's own selection, or
    # to --until, where it is minus a cost.
    if problem.facts.given is None and not state.goal:
        return state.value
    if measured and measured.value is not None:
        return measured.value
    return problem.objective.value(problem.with_given_rows(ranking.whole()))


def _constraint_violations(problem: Problem, ranking: Ranking) -> Iterator[str]:
    """Yield a phrase for each violated constraint, without relying on the search's matchoid."""
    request = problem.request
    if request.k is not None and len(ranking) > request.k:
        yield f"it has {len(ranking):,} rows, and -k is {request.k:,}"

    included = problem.facts.included.keys[len(request.given) :]
    included_ranks, _ = ranking.ranks_of(included)
    if len(included_ranks) < len(included):
        yield "it lacks a row of --include"

    for constraint in constraints_of(request):
        yield from constraint.violations(request, problem.facts, ranking)


def _value_figures(
    problem: Problem, state: State, ranking: Ranking, value: float, is_feasible: bool
) -> Figures:
    """Return the figures of a run that maximises a value.

    The bound is checked against the value only for a feasible selection. Others may exceed it.
    """
    size = len(ranking) + len(problem.given_rows)
    bound = check_bound(problem, size, value, state.bound) if is_feasible else state.bound
    # Without a pass, or after one that proves nothing, there is only a trivial bound.
    if state.bound == math.inf or (problem.request.passes == 0 and not state.history):
        bound = math.inf
    return figures_of(problem, value, bound, size > 0)


def _is_optimal(problem: Problem, state: State, value: float, figures: Figures) -> bool:
    """Return whether a feasible selection of this value is shown to be the table's best."""
    if proof_scope(problem) != "table" or figures["upper_bound"] is None:
        return False
    bound = min(state.bound, state.searched_bound)
    if problem.request.until:
        return proves_optimal(-required(figures["cost"]), bound)
    # A constant can bring the value that the user sees so near 0 that the same gap matters.
    constant = problem.objective.wording.constant
    return proves_optimal(value, bound) and proves_optimal(value + constant, bound + constant)


def _goal_violations(
    problem: Problem, state: State, ranking: Ranking, value: float, measured: Measurement | None
) -> list[str]:
    """Return a list with one phrase if the rows given to `evaluate` miss the goal of --until.

    Raises:
        InputError: If the run is no evaluation, and the solver's own selection misses the goal.
    """
    goal = required(state.goal)
    if problem.facts.given is None:
        if not state.is_reached:
            raise unreached_goal_error(
                problem, goal, value, len(ranking), "More --passes may reach it."
            )
        return []

    is_reached = measured.is_reached if measured else None
    if is_reached is None:
        is_reached = goal.is_reached(problem, problem.with_given_rows(ranking.whole()))
    return [] if is_reached else [f"it does not reach --until {problem.request.until}"]


def _goal_figures(
    problem: Problem, state: State, ranking: Ranking, value: float, is_feasible: bool
) -> Figures:
    """Return the figures of a run with --until, in which `-state.bound` bounds the cost below."""
    cost = ranking.total(problem.costs)
    figures = figures_for_goal(required(state.goal), value, cost, -state.bound)
    if not is_feasible:
        # `figures_for_goal` may have lowered the bound to the cost, but infeasible rows can cost
        # less than a valid bound.
        figures["cost_lower_bound"] = 0.0 - state.bound
    return figures


def _describe_goal(problem: Problem, state: State) -> dict[str, Any]:
    """Return the result's `until`."""
    return {
        "share": float(required(problem.request.until)),
        "all_rows": required(state.goal).whole,
        "cost": problem.request.cost,
    }


def _mean_distances(
    problem: Problem, ranking: Ranking, figures: Figures, measured: Measurement | None
) -> MeanDistances:
    """Return the selection's mean distance on the proof's clients, and on the whole table."""
    request = problem.request
    cost = figures["cost"]

    measures_distance = not (request.until or request.similarities)
    if measured and measures_distance and (len(ranking) or cost is not None):
        on_table = measured.mean_distance
    elif needs_table_scan(problem) or problem.graph or request.until or request.needs.is_minimax:
        on_table = None  # the stated cost is not the mean over all rows
    else:
        on_table = cost

    if needs_table_scan(problem):
        members = problem.with_given_rows(ranking.whole())
        return MeanDistances(problem.objective.mean_distance(members), on_table)
    return MeanDistances(cost, on_table)


def _clients_without_route(
    problem: Problem, ranking: Ranking
) -> tuple[Ints, dict[str, Any] | None]:
    """Return the clients with no listed distance to any selected site, and `no_route` for them."""
    objective = problem.objective
    has_distances = objective.has_distances and not problem.request.similarities
    has_members = len(ranking) or problem.request.given
    if not (problem.facts.has_gaps and has_members and has_distances):
        return no_ints(), None
    clients, penalty = objective.unreached_clients(problem.with_given_rows(ranking.whole()))
    if not len(clients):
        return clients, None
    return clients, {"clients": len(clients), "counted_as": penalty}


def _warm_start_changes(problem: Problem, ranking: Ranking) -> dict[str, Any] | None:
    """Return how many rows stayed, were added and were removed, or None without --start-from."""
    if not problem.request.has_warm_start:
        return None
    stayed = round(ranking.total(lambda rows: rows[IS_PREVIOUS] if len(rows) else ()))
    previous = required(problem.request.found.previous_selection)
    return dict(previous.count_changes(problem.facts.previous_rows, stayed, len(ranking)))


def _describe_graph(graph: GraphFacts) -> dict[str, Any]:
    """Return the result's `graph`. Lists within a radius have no fixed number of neighbours."""
    return {
        "nearest": graph.degree or None,
        "search": "exact" if graph.is_exact else "approximate",
        "recall": graph.recall,
        "recall_error": graph.recall_error,
    }
