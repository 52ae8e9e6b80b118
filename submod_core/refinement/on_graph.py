"""Refinement on the neighbour graph. Its pool is all nodes, which one worker holds as lists."""

import numpy as np

from ..constraints.independent_set import Incidence
from ..constraints.matchoid import Matchoid
from ..constraints.quotas import Quotas
from ..graph.graph import NODE
from ..graph.measuring import NOTHING_FOUND, Found
from ..kernels.arrays import Floats, Ints, descending, no_ints
from ..objectives.common.objective import Multipliers
from ..problem.problem import Problem
from ..proof.bound import LimitDuals, kept_matroid
from ..rows.rows import Rows
from .feasibility import KindSample, Tracked
from .fitting import fit
from .graph_search import GraphSearch
from .limit_duals import RelaxedLimits
from .refine import Refined, effort_for
from .subproblem import Subproblem

_LIKELY = 0.3  # a row's share in the relaxation, from which rounding takes it


def refine_on_graph(
    problem: Problem,
    start: Rows | None,
    multipliers: Multipliers | None,
    limit_duals: LimitDuals,
    unserved: Found,
) -> Refined:
    """Local search from the start or from greedy, fitting, and local search from its rounding."""
    graph, matchoid, objective = problem.graph, problem.matchoid, problem.objective
    assert graph is not None
    rows, fixed = graph.all_plain_rows(), problem.included[NODE]
    model, incidence = (
        objective.graph_model(graph, rows, unserved),
        Incidence(rows, matchoid.limits),
    )

    def filled(preferred: Ints) -> GraphSearch:
        search = GraphSearch(model, incidence, matchoid.k, fixed, objective.monotone)
        search.add_in_order(preferred)
        search.fill()
        return search

    search = filled(no_ints() if start is None else start[NODE])
    if not search.is_feasible:
        prices = model.relaxation(search.members, None).prices()[1]
        search = filled(_feasible_nodes(problem, rows, prices))
    allowed_gap = max(1 - problem.request.target, 1e-9) * abs(search.value)
    search.descend(allowed_gap / 100)
    members, value = search.members, search.value
    del search

    kept = kept_matroid(matchoid)
    alone = Matchoid([kept or Quotas([])], matchoid.k)
    greedy = Subproblem(alone, rows, fixed, monotone=True, needs_a_row=objective.needs_a_row)
    relaxation = RelaxedLimits(
        model.relaxation(members, multipliers), incidence, kept, objective.monotone, limit_duals
    )
    first_factor = 0.5 if multipliers is None else 0.1
    fitted = fit(
        relaxation, greedy, value, allowed_gap / 2, effort_for(problem.request.target), first_factor
    )
    if fitted.bound - value > allowed_gap / 2:
        likely = np.flatnonzero(fitted.shares > _LIKELY)
        search = filled(likely[descending(fitted.shares[likely])])
        if search.is_feasible:
            search.descend(allowed_gap / 100)
            members = search.members if search.value > value else members
    if objective.needs_a_row and not len(members):  # the lists are too short to pay for one
        members = matchoid.independent_set(rows, incidence).fitting(descending(model.linear), 1)
    best = graph.take(members)
    return Refined(
        best,
        fitted.multipliers["objective"],
        fitted.multipliers["limits"],
        best.none(),
        fitted.bound,
    )


def _feasible_nodes(problem: Problem, rows: Rows, prices: Floats) -> Ints:
    found: Rows | Tracked = Tracked()
    while isinstance(found, Tracked):
        sample = KindSample(problem, found)
        sample.offer(problem, rows, prices)
        found = sample.conclude(problem, rows.take(problem.included[NODE]))
    return np.asarray(found[NODE])


def greedy_order(problem: Problem, chosen: Rows) -> Rows:
    """These rows, each of which adds the most on the graph to those before it."""
    assert problem.graph is not None
    rows, nodes = problem.graph.all_plain_rows(), np.sort(chosen[NODE])
    model = problem.objective.graph_model(problem.graph, rows, NOTHING_FOUND)
    order = GraphSearch(model, Incidence(rows, []), len(nodes), no_ints(), monotone=True).fill(
        nodes
    )
    return chosen.take(np.argsort(chosen[NODE])[np.searchsorted(nodes, order)])
