"""A pass of the sparse solver on a problem that has only one part.

No other part has to be waited for, so one task takes many rounds in its own memory, and stores only
the last records. It alternates between a series of rounds that improve the multipliers, and one
that *rounds* the fractional solution to a selection and improves that by local search.
"""

from dataclasses import replace

from submod_core.base.tasks.stage import MemoryStore
from submod_core.model.bound import certified_ratio
from submod_core.model.problem import Problem
from submod_core.solvers.common import warm_start
from submod_core.solvers.common.stopping import MAX_TARGET, effort_for

from .base_round import ROUND_PREFIX
from .finishing import close_pass
from .lengthening import needs_longer_lists
from .moves import Moves, Start, warm_start_moves
from .passes import model_of, needed_rounds, run_round
from .round import LagrangianRound
from .solution import copy_single_part
from .state import SparseState

# These two trade time against the gap. Both are multiplied by `effort_for(target)`.
_ROUNDS_PER_ROUNDING = 12
_MAX_ROUNDINGS = 6  # in a pass

_SWEEPS = 1  # in a round; rounds are cheap here, so the dual values are updated after every sweep
_ROUNDS_PER_LENGTHENING = 6  # the multipliers need this long to reach their caps


def single_part_pass(problem: Problem, state: SparseState, threads: int) -> SparseState:
    """Run a whole pass in this process, and return the state after it."""
    return close_pass(problem, _SinglePartPass(problem, state, threads).run(), threads)


class _SinglePartPass:
    """The rounds of one pass, whose records are in memory until the pass ends."""

    def __init__(self, problem: Problem, state: SparseState, threads: int) -> None:
        self._problem = problem
        self._state = state
        self._threads = threads
        stored_model = model_of(problem, state)
        self._checkpoints = stored_model.checkpoints
        self._model = replace(stored_model, work=MemoryStore(), checkpoints=MemoryStore())

    def run(self) -> SparseState:
        """Run the rounds, store the solutions that the last state needs, and return that state."""
        copy_single_part(
            self._state.round_state.latest_records, self._checkpoints, self._model.checkpoints
        )
        has_converged = self._run_rounds()
        for name in needed_rounds(self._state):
            copy_single_part(name, self._model.checkpoints, self._checkpoints)

        exhausted_target = self._problem.request.target if has_converged else 0.0
        return replace(
            self._state,
            round_state=replace(self._state.round_state, exhausted_target=exhausted_target),
        )

    def _run_rounds(self) -> bool:
        """Run rounds, and return whether they ended because the gap closed or stopped shrinking."""
        target = self._problem.request.target
        effort = effort_for(target)
        is_warm_start = bool(self._problem.facts.previous_rows)
        allowed_gap = 1 - target
        if not self._state.goal and not is_warm_start:
            allowed_gap /= 2  # aim past the target

        if self._state.round_state.round == self._state.round_state.seeding_round:
            self._run_round(Moves())  # fit the dual values to the new multipliers

        for rounding in range(int(_MAX_ROUNDINGS * effort)):
            gap_before = self._gap
            is_first = rounding == 0

            # The first rounding usually beats greedy, so it is skipped only for a very small gap.
            # With a warm start it is better avoided, as it would replace many previous rows.
            gap_to_stop_at = allowed_gap / 10 if is_first and not is_warm_start else allowed_gap
            if self._improve_bound(int(_ROUNDS_PER_ROUNDING * effort), gap_to_stop_at):
                return True
            if is_first and is_warm_start and self._lower_bonus(allowed_gap):
                return True

            self._run_round(Moves(_SWEEPS, Start.SHARES, turn=warm_start.LAST_TURN + 1))
            negligible = min(self._gap / 8, allowed_gap * abs(self._state.value) / 2)
            if self._is_within(allowed_gap) or gap_before - self._gap <= negligible:
                return True
        return False

    def _improve_bound(self, max_rounds: int, allowed_gap: float) -> bool:
        """Run rounds without a search, and return whether the gap is within `allowed_gap`."""
        for count in range(1, max_rounds + 1):
            is_due = count % _ROUNDS_PER_LENGTHENING == 0
            lengthens = is_due and needs_longer_lists(self._problem, self._state)
            self._run_round(Moves(_SWEEPS, None, lengthens))
            if self._is_within(allowed_gap):
                return True
        return False

    def _lower_bonus(self, allowed_gap: float) -> bool:
        """Lower the warm-start bonus by turns, and return whether the gap gets small enough."""
        for turn in range(1, warm_start.LAST_TURN + 1):
            self._run_round(warm_start_moves(_SWEEPS, turn))
            if self._is_within(allowed_gap):
                return True
        return False

    def _run_round(self, moves: Moves) -> None:
        """Run one round, and free the records that are no longer needed."""
        needed_before = needed_rounds(self._state)
        this_round = LagrangianRound(self._model, self._state, moves)
        self._state = run_round(this_round, self._threads)
        self._model = this_round.model

        self._model.work.clear(ROUND_PREFIX)
        for name in needed_before - needed_rounds(self._state):
            self._model.checkpoints.delete(f"{name}-0")

    @property
    def _gap(self) -> float:
        """The bound less the value. A bound on a cost is taken unrounded, to show any progress."""
        state = self._state
        bound = max(-state.round_state.cost_bound, state.bound) if state.goal else state.bound
        return bound - state.value

    def _is_within(self, relative_gap: float) -> bool:
        """Return whether the incumbent reaches any goal, and its gap is at most `relative_gap`."""
        state = self._state
        is_close = certified_ratio(state.value, state.bound) >= min(1 - relative_gap, MAX_TARGET)
        return is_close and (state.is_reached or not state.goal)
