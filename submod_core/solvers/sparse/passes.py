"""The sparse solver's work around its rounds: the first state, the end of a pass, and cleaning up.

`steps.py` and `single_part.py` call these functions. They run in one task, and none holds more than
one part at a time.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from submod_core.base.kernels.arrays import Ints, Mask, no_ints
from submod_core.base.rows.rows import Rows
from submod_core.base.tasks.stage import MemoryStore, Stage, Store, run_stages
from submod_core.model.bound import check_bound
from submod_core.model.goal import unreached_goal_error
from submod_core.model.problem import Problem, Stores
from submod_core.solvers.common.state import PassRecord, RoundState, State
from submod_core.solvers.refinement.feasibility import (
    FeasibilitySample,
    TrackedConstraints,
    check_constraints,
)

from .base_round import ROUND_PREFIX, AdoptionRound, BaseRound
from .building import building_stages
from .model import SparseModel
from .moves import Moves, Start
from .round import LagrangianRound
from .sizing import part_rows
from .solution import PartSolution
from .state import SparseState

# The version of the parts until lists are lengthened. Later ones are named after their rounds.
_FIRST_VERSION = "first"


def model_of(problem: Problem, state: SparseState | None = None) -> SparseModel:
    """Return a handle on the parts that a state uses, or by default on those of a new run."""
    stores = problem.stores
    assert stores is not None
    round_state = (state or blank_state(problem)).round_state
    return SparseModel(
        problem, stores.work, stores.checkpoints, round_state.part_rows, round_state.lists_version
    )


def model_stages(problem: Problem, state: SparseState | None) -> list[Stage]:
    """Return the stages that build the parts, for a new run or after a loss of work files."""
    model = model_of(problem, state)

    def lengths(part_number: int) -> Ints:
        if state is None:
            return no_ints()
        return PartSolution.load(
            model.checkpoints, state.round_state.latest_records, part_number
        ).lengths

    return building_stages(model, lengths)


def blank_state(problem: Problem, constraint_count: int = 0) -> SparseState:
    """Return a state without a selection or a bound, with this many dual values of 0."""
    round_state = RoundState(
        part_rows(problem),
        _FIRST_VERSION,
        dual_values=np.zeros(constraint_count),
        usage=np.zeros(constraint_count),
        fractional_usage=np.zeros(constraint_count),
    )
    bound = 0.0 if problem.request.until else math.inf  # with a goal, the value is minus a cost
    return SparseState(value=-math.inf, bound=bound, round_state=round_state)


def state_before_rounds(problem: Problem, legacy_state: State | None = None) -> SparseState:
    """Return the state from which the first round starts, once the parts have been built.

    `legacy_state` is a state from release 0.2 on the same graph, whose history and proof are kept.
    """
    check_constraints(problem)
    constraints = model_of(problem).constraints
    state = blank_state(problem, len(constraints))
    if problem.request.until == 1:  # for a full cover, the dual value of the cost stays at 1
        state.round_state.dual_values[constraints.cost] = 1.0
    if legacy_state:
        return replace(
            state, bound=legacy_state.bound, duals=legacy_state.duals, history=legacy_state.history
        )
    return state


def adoption_of_keys(
    model: SparseModel,
    state: SparseState,
    keys: Ints,
    purpose: str,
    store: Store | None = None,
) -> AdoptionRound:
    """Return the round that measures the selection of the rows with these keys."""

    def chosen_in(part_number: int) -> Mask:
        return model.part(part_number).rows.is_in(Rows(keys, {}))

    return AdoptionRound(model, state, chosen_in, purpose, store)


def run_round(this_round: BaseRound, threads: int) -> SparseState:
    """Run a round's stages in this process, deleting nothing, and return the state after it."""
    run_stages(this_round.stages(), MemoryStore(), threads)
    return this_round.next_state()


def ensure_feasible(problem: Problem, state: SparseState, threads: int) -> SparseState:
    """Return a state that has a feasible selection.

    If the first rounds have found none, an exact search finds one, or raises an error that says
    why there is none. One more round then improves it.
    """
    if state.round_state.incumbent_records is not None:
        return state
    model = model_of(problem, state)
    keys = _find_feasible_keys(model)
    state = run_round(adoption_of_keys(model, state, keys, "feasible"), threads)
    return run_round(LagrangianRound(model, state, Moves(0, Start.CHOSEN)), threads)


def _find_feasible_keys(model: SparseModel) -> Ints:
    """Return the keys of a feasible selection. The search may read all parts several times."""
    problem = model.problem
    outcome: Rows | TrackedConstraints = TrackedConstraints()
    while isinstance(outcome, TrackedConstraints):
        sample = FeasibilitySample(problem, outcome)
        included = []
        for part_number in range(len(model)):
            part = model.part(part_number)
            sample.offer(problem, part.rows)
            included.append(part.rows.take(part.is_fixed))
        outcome = sample.conclude(problem, Rows.concat(included))
    return outcome.keys


def needed_rounds(state: SparseState) -> set[str]:
    """Return the names of the rounds whose solutions a state needs.

    They are the latest round, that of the incumbent, and that of the least bound.
    """
    round_state = state.round_state
    names = round_state.latest_records, round_state.incumbent_records, round_state.proof_records
    return {name for name in names if name and name.startswith(ROUND_PREFIX)}


def delete_unneeded_records(stores: Stores, states: Sequence[State]) -> None:
    """Delete the rounds' records, except for the solutions and lists that these states need."""
    # A state from release 0.2 that has not been converted is not a `SparseState`, and has no
    # records.
    sparse_states = [state for state in states if isinstance(state, SparseState)]

    solutions = tuple(f"{name}-" for state in sparse_states for name in needed_rounds(state))
    stores.checkpoints.clear(ROUND_PREFIX, solutions)
    stores.work.clear(ROUND_PREFIX)

    versions = tuple(f"model-{state.round_state.lists_version}-" for state in sparse_states)
    stores.work.clear(f"model-{ROUND_PREFIX}", versions)


def record_pass(problem: Problem, state: SparseState) -> SparseState:
    """Check the state after a pass's rounds, and append the pass to its history, with 0 seconds.

    Raises:
        InputError: If the goal is not reached, and the pass has come no nearer to it.
        ArithmeticError: If the bound is below the value, which would be a bug.
    """
    assert state.measured is not None
    size = state.round_state.incumbent_size
    covered = state.measured.value if state.goal else None
    if state.goal is None:
        state = replace(state, bound=check_bound(problem, size, state.value, state.bound))
    elif not state.is_reached and state.history and covered == state.history[-1].reached:
        assert covered is not None
        raise unreached_goal_error(
            problem, state.goal, covered, size, "Loosen a constraint, or lower --until."
        )
    elif state.is_reached and state.bound < state.value - 1e-12 * abs(state.value):
        raise ArithmeticError(f"The bound {state.bound!r} is below {state.value!r}. This is a bug.")

    bound = max(state.bound, state.value) if state.is_reached else state.bound
    record = PassRecord(state.value, bound, survivors=0, accepted=0, seconds=0.0, reached=covered)
    return replace(state, history=[*state.history, record])
