"""From state to state on the neighbour graph.

A pass starts from refinement's latest selection. It screens and prices the graph's rows, and also
measures that selection. Only a measured selection becomes the incumbent, so every figure of a pass
is about the problem that the proof names, and never about the value that guides the search.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from ..graph.measuring import NOTHING_FOUND, Found, Measurement, furthest
from ..kernels.arrays import Ints
from ..problem.problem import Problem
from ..proof.bound import checked
from ..proof.state import Measured, PassRecord, State
from ..proof.stopping import stop_reason
from ..refinement.on_graph import refine_on_graph
from ..request.request import Request
from ..rows.rows import Rows
from .local_search import Progress
from .opening import check_limits
from .passes import search_from, with_best_duals
from .scan import ScanSummary


def open_on_graph(problem: Problem, keys: Ints | None = None) -> State:
    """From the rows that have these keys, or from none."""
    check_limits(problem)
    start = None
    if problem.graph and keys is not None:
        start = (rows := problem.graph.all_plain_rows()).take(np.isin(rows.keys, keys))
    refined = refine_on_graph(problem, start, None, {}, NOTHING_FOUND)
    search = search_from(problem, refined.incumbent)
    return State(
        **vars(replace(refined, incumbent=search.solution)),  # one copy of its lists
        value=problem.objective.value(search.solution),
        bound=math.inf,
        searches=[search],
        paper_bound=math.inf,
        maximal=True,
    )


def is_measured(request: Request, passes: int) -> bool:
    """Whether the last pass has measured the rows that are reported."""
    return request.given is None and passes > 0


def to_measure(state: State) -> Rows:
    assert state.searches
    return state.searches[0].solution


def measurement(problem: Problem, selection: Rows) -> Measurement | None:
    """None for an objective without distances, whose value needs no search."""
    if not (problem.graph and problem.facts.graph and problem.objective.has_distances):
        return None
    return Measurement(problem.graph, selection, problem.facts.graph.checked_nodes)


def measured(problem: Problem, selection: Rows, found: Iterable[Found]) -> Measured:
    """From what the measurement's tasks found."""
    objective, graph = problem.objective, problem.facts.graph
    if graph is None or (search := measurement(problem, selection)) is None:
        return Measured(objective.value(selection), None)
    weights = problem.facts.reference_weights / problem.facts.reference_weights.sum()
    true = search.squared(found)
    proven = true if graph.is_exact else np.minimum(search.listed, graph.caps)
    value, distances = objective.value_at(selection, proven), objective.node_distances(proven)
    cost = float((weights * distances).sum())
    if graph.is_exact:
        return Measured(value, cost)
    # The graph's distances are known for all rows, so the sample only has to estimate their error.
    checked_nodes, count = graph.checked_nodes, len(weights)
    excess = objective.node_distances(true[checked_nodes]) - distances[checked_nodes]
    excess *= count * weights[checked_nodes]
    error = float(excess.std()) * math.sqrt(1 / len(excess) - 1 / count)
    return Measured(value, cost + float(excess.mean()), error)


def _unserved(problem: Problem, selection: Rows, found: Iterable[Found]) -> Found:
    if (search := measurement(problem, selection)) is None:
        return NOTHING_FOUND
    squared = search.squared(found)
    nodes = np.flatnonzero((search.listed == np.inf) & (squared < np.inf))
    return nodes, squared[nodes]


def close_on_graph(
    problem: Problem,
    state: State,
    ends: Sequence[Progress],
    summary: ScanSummary,
    found: Iterable[Found],
) -> State:
    """Only the prices bound the table: the thresholds' bound is about the guiding value."""
    if summary.rows != problem.facts.usable:
        raise ArithmeticError(f"A pass priced {summary.rows:,} of the graph's rows. This is a bug.")
    start, (end,) = to_measure(state), ends
    now = measured(problem, start, found := list(found))
    assert now.value is not None
    if state.measured is None or now.value > state.value:
        state = replace(state, incumbent=start, value=now.value, measured=now)
    bound = checked(problem, state.incumbent, state.value, min(state.bound, summary.bound()))
    record = PassRecord(state.value, bound, end.survivors, end.accepted, 0.0)
    state = replace(with_best_duals(state, summary), bound=bound, history=[*state.history, record])
    if stop_reason(problem, state):
        return state
    state = replace(state, unserved=furthest([state.unserved, _unserved(problem, start, found)]))
    if end.accepted and problem.matchoid.is_feasible(end.solution):
        start = end.solution
    refined = refine_on_graph(problem, start, state.multipliers, state.limit_duals, state.unserved)
    return replace(
        state,
        searches=[search_from(problem, refined.incumbent)],
        multipliers=refined.multipliers,
        limit_duals=refined.limit_duals,
        pool_bound=refined.pool_bound,
    )
