"""The order of the sparse solver's steps, which is the same in memory and on Beam.

A `Step` takes a state, and returns some stages with a function that gives the next state once they
have run. The first steps build the parts and find the initial solution. After that, a pass in
several parts is one round. In a single part it is one task, which takes as many rounds as pay off.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from submod_core.base.kernels.arrays import Ints, Mask
from submod_core.base.rows.rows import IS_PREVIOUS
from submod_core.base.tasks.stage import MemoryStore, Work, run_stages
from submod_core.model.bound import certified_ratio
from submod_core.model.problem import Problem
from submod_core.solvers.common.state import State
from submod_core.solvers.interface import Step, StepOutline, StepShape

from . import passes
from .base_round import AdoptionRound, BaseRound
from .finishing import close_pass
from .lengthening import needs_longer_lists
from .moves import Moves, Start, warm_start_moves
from .round import LagrangianRound
from .single_part import single_part_pass
from .sizing import part_count
from .state import SparseState

# Sweeps of the multipliers in a round. More sweeps save rounds, but use stale halo values.
_SWEEPS = 2

# The rounds that find the initial solution in several parts. A single part takes only the first.
INITIAL_MOVES = (
    Moves(start=Start.GREEDY),  # a greedy selection initialises the multipliers
    Moves(),  # the dual values are fitted to those
    *[Moves(_SWEEPS)] * 12,  # both converge, with no search
    Moves(_SWEEPS, Start.SHARES),  # the fractional solution is rounded
)


def outline() -> StepOutline:
    """Return how many stages each step has, if no shuffle needs relays."""
    numbers = range(1, len(INITIAL_MOVES) + 1)
    rounds = [StepShape(f"Round {number}", 5, keyed_stage=1) for number in numbers]
    return StepOutline(
        [StepShape("Make the parts", 6), StepShape("Start", 2), *rounds, StepShape("Open", 0)],
        [StepShape("Round", 8, keyed_stage=1)],
        StepShape("Rank", 9),
    )


def initial_steps(
    problem: Problem, keys: Ints | None = None, legacy_state: State | None = None
) -> list[Step]:
    """Return the steps that lead from no state to one with the initial solution.

    Args:
        problem: The objective and the constraints.
        keys: The keys of a feasible selection to start from, if one is known.
        legacy_state: A state of release 0.2, whose history and proof are kept.
    """
    is_spread = part_count(problem) > 1
    all_moves = _initial_moves(problem, is_spread)
    rounds = [
        Step(
            f"Initial solution, round {number} of {len(all_moves)}",
            partial(_round, moves),
            is_spread,
        )
        for number, moves in enumerate(all_moves, 1)
    ]
    return [
        Step("Make the parts", partial(_build_parts, legacy_state), is_spread),
        Step("Start", partial(_adopt_first_selection, keys), is_spread),
        *rounds,
        Step("Open", partial(_in_one_task, passes.ensure_feasible), False),
    ]


def _initial_moves(problem: Problem, has_several_parts: bool) -> list[Moves]:
    """Return the settings of the rounds that find the initial solution."""
    all_moves = list(INITIAL_MOVES if has_several_parts else INITIAL_MOVES[:1])
    if problem.facts.previous_rows:  # a warm start takes the place of both greedy and rounding
        all_moves[0] = Moves(start=Start.EARLIER)
        if has_several_parts:
            all_moves[-1] = warm_start_moves(_SWEEPS, 0)
    return all_moves


def pass_steps(problem: Problem) -> list[Step]:
    """Return the steps of one pass."""
    if part_count(problem) == 1:
        return [Step("Rounds", partial(_in_one_task, single_part_pass), False)]
    return [Step("Searching", _pass_in_parts)]


def run_step_locally(
    step: Step, problem: Problem, state: SparseState | None, threads: int
) -> SparseState:
    """Run a step's stages in this process, and return the state after it."""
    stores = problem.stores
    assert stores is not None
    stages, next_state = step.work(problem, state, threads)

    # On files the step may be run twice, so it must delete nothing. `run_stages` then gets an
    # empty store to delete from.
    is_in_memory = isinstance(stores.work, MemoryStore)
    run_stages(stages, stores.work if is_in_memory else MemoryStore(), threads)
    after: SparseState = next_state()
    if is_in_memory:
        passes.delete_unneeded_records(stores, [after])
    return after


# The functions below are the steps' `work`. Their last three arguments are those of `Step.work`.


def _build_parts(legacy_state: State | None, problem: Problem, _: None, threads: int) -> Work:
    """Return the work that builds the parts, and then gives the state before the first round."""
    stages = passes.model_stages(problem, None)
    return stages, partial(passes.state_before_rounds, problem, legacy_state)


def _adopt_first_selection(
    keys: Ints | None, problem: Problem, state: SparseState, threads: int
) -> Work:
    """Measure the given keys, or else the rows of --start-from and --include."""
    model = passes.model_of(problem, state)
    if keys is None and problem.facts.previous_rows:

        def chosen_in(part_number: int) -> Mask:
            part = model.part(part_number)
            return np.asarray(part.is_fixed | (part.rows[IS_PREVIOUS] & part.is_allowed))

        return _work_of(AdoptionRound(model, state, chosen_in, "start"))

    if keys is None:
        keys = problem.facts.included.keys
    return _work_of(passes.adoption_of_keys(model, state, keys, "start"))


def _round(moves: Moves, problem: Problem, state: SparseState, threads: int) -> Work:
    """Return the work of one `LagrangianRound`."""
    return _work_of(LagrangianRound(passes.model_of(problem, state), state, moves))


def _pass_in_parts(problem: Problem, state: SparseState, threads: int) -> Work:
    """Run one round that goes on from the last selection, and record it as a pass."""
    moves = Moves(_SWEEPS, Start.CHOSEN)
    if problem.facts.previous_rows:  # the bonus falls with each pass, while the target is not met
        meets_target = certified_ratio(state.value, state.bound) >= problem.request.target
        turn = 0 if meets_target else len(state.history) + 1
        moves = warm_start_moves(_SWEEPS, turn)
    if problem.graph and problem.graph.layout.uses_tree and not problem.request.until:
        moves = replace(moves, lengthens=needs_longer_lists(problem, state))

    stages, next_state = _round(moves, problem, state, threads)
    return stages, lambda: close_pass(problem, next_state(), threads)


def _in_one_task(
    task: Callable[[Problem, SparseState, int], SparseState],
    problem: Problem,
    state: SparseState,
    threads: int,
) -> Work:
    """Return work without stages, in which `task` computes the next state by itself."""
    return [], partial(task, problem, state, threads)


def _work_of(this_round: BaseRound) -> Work:
    return this_round.stages(), this_round.next_state
