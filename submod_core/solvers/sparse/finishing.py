"""Applies the finish of `refinement/finishing.py` to the sparse solver's parts.

One task joins the lists of all parts into a single `LinearForm`. The search then sees neither the
borders of the parts nor their shares of the limits, so it mends what those have cost. A problem
whose lists are too long for one form gets no finish.
"""

from dataclasses import replace

import numpy as np

from submod_core.base.kernels.arrays import Ints
from submod_core.base.rows.rows import Ragged, Rows
from submod_core.model.objectives.common.linear_form import (
    MAX_FORM_ENTRIES,
    ClientEntries,
    LinearForm,
)
from submod_core.model.problem import Problem
from submod_core.solvers.common import warm_start
from submod_core.solvers.common.stopping import awaits_finish, is_finish_due
from submod_core.solvers.refinement.finishing import finish_linear
from submod_core.solvers.refinement.linear_problem import LinearProblem

from .model import SparseModel
from .multipliers import ESTIMATE
from .passes import adoption_of_keys, model_of, record_pass, run_round
from .sizing import part_count
from .solution import PartSolution
from .state import SparseState
from .stopping import default_passes, early_stop

# Beyond this many rows, the lists are not even read to count their entries.
_MAX_ROWS = MAX_FORM_ENTRIES // 8
# Local search in parts leaves more to gain than in one, so the finish gets at least this effort.
_EFFORT_IN_PARTS = 4.0


def close_pass(problem: Problem, state: SparseState, threads: int) -> SparseState:
    """Return the state with its pass recorded. If the run would end there, it is finished first.

    --passes plays no part, so that a run that goes on later ends as if it had never stopped.
    """
    recorded = record_pass(problem, state)
    is_late = len(recorded.history) >= default_passes(problem)
    is_ending = is_late or early_stop(problem, recorded, is_last=False) is not None
    is_due = is_finish_due(problem, recorded, is_in_parts=part_count(problem) > 1)
    if (is_ending and is_due) or awaits_finish(problem, recorded):
        return record_pass(problem, _finish_state(problem, state, threads))
    return recorded


def _finish_state(problem: Problem, state: SparseState, threads: int) -> SparseState:
    """Return the state with the searched bound of the finish, and any better selection."""
    state = replace(state, finished_target=problem.request.target)
    model = model_of(problem, state)
    linear = _joint_problem(model, state) if problem.facts.usable <= _MAX_ROWS else None
    if linear is None:
        return state

    incumbent = _incumbent_nodes(model, state)
    min_effort = _EFFORT_IN_PARTS if len(model) > 1 else 1.0
    finished = finish_linear(linear, incumbent, _nodes_by_promise(model, state), min_effort)
    state = replace(state, searched_bound=min(state.searched_bound, finished.searched_bound))
    gain = linear.value(finished.chosen) - linear.value(incumbent)
    if gain <= warm_start.total_bonus(problem, state.value, state.bound):
        return state

    # The round measures the selection, and keeps it only if it is feasible and truly better.
    keys = np.sort(linear.rows.keys[finished.chosen])
    return run_round(adoption_of_keys(model, state, keys, "finish"), threads)


def _joint_problem(model: SparseModel, state: SparseState) -> LinearProblem | None:
    """Return the whole problem with nodes as positions, or None if it has too many entries."""
    parts = []
    entries = []
    constant = 0.0
    client_count = 0
    entry_count = 0
    for number in range(len(model)):
        part = model.part(number)
        lists = Ragged(*model.own_lists(number))
        entry_count += len(lists.codes)
        if entry_count > MAX_FORM_ENTRIES:
            return None
        nodes = np.append(model.nodes(number), part.halo_nodes)[lists.codes]
        clients = client_count + lists.owners
        entries.append(ClientEntries(clients, nodes, lists.weights, np.ones(len(nodes))))
        client_count += part.client_count
        parts.append(part)
        for term, _, term_clients in model.terms_in(part):
            if term.is_cover:
                constant += float(part.weights[term_clients].sum())

    form = LinearForm(
        constant,
        own_values=np.concatenate([part.own_values for part in parts]),
        caps=np.concatenate([part.caps for part in parts]),
        entries=ClientEntries.concat(entries),
    )
    rows = Rows.concat([part.rows for part in parts])
    return LinearProblem.of(model.problem, rows, form, state.goal)


def _incumbent_nodes(model: SparseModel, state: SparseState) -> Ints:
    """Return the nodes of the incumbent's rows."""
    records = state.round_state.incumbent_records
    assert records is not None
    chosen = [
        PartSolution.load(model.checkpoints, records, number).chosen[: len(model.nodes(number))]
        for number in range(len(model))
    ]
    return np.flatnonzero(np.concatenate(chosen))


def _nodes_by_promise(model: SparseModel, state: SparseState) -> Ints:
    """Return all nodes by falling primal estimate, which combines share and reduced price."""
    estimates = []
    for number in range(len(model)):
        solution = PartSolution.load(model.checkpoints, state.round_state.latest_records, number)
        estimates.append(solution.candidates[: len(model.nodes(number)), ESTIMATE])
    return np.argsort(-np.concatenate(estimates), kind="stable")
