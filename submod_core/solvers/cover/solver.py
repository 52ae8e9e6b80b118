"""The cover solver's implementation of the solver interface. It handles --until."""

from collections.abc import Iterator, Sequence
from typing import Any

from submod_core.base.rows.rows import Rows
from submod_core.data.request.needs import SolverNeeds
from submod_core.data.request.request import Request
from submod_core.data.request.sizing import largest_pool
from submod_core.model.problem import Problem
from submod_core.solvers.common.scans import InitialScan
from submod_core.solvers.common.state import StoredState
from submod_core.solvers.common.stopping import (
    PATIENCE,
    awaits_finish,
    has_stalled,
    is_finish_due,
    reaches_target,
)
from submod_core.solvers.interface import ScanSolver
from submod_core.solvers.refinement.ranking import in_greedy_order
from submod_core.solvers.refinement.starting import start_from_feasible

from .finishing import finish_state
from .passes import CoverScan, CoverSummary, close_pass, initial_state, record_pass
from .state import CoverState


def _pool_rows(k: int, width: int) -> int:
    """Return the largest allowed pool size, since a pass adds at most one pool to the answer."""
    return max(largest_pool(width), 1)


class CoverSolver(ScanSolver[CoverState]):
    """Column generation for the cheapest rows that reach the goal of --until."""

    name = "cover"

    def obstacles(self, request: Request) -> Iterator[str]:
        if not request.until:
            yield "a problem without --until"

    def needs(self, request: Request) -> SolverNeeds:
        return SolverNeeds(self.name, pool_rows=_pool_rows)

    def initial_state(self, problem: Problem, sample: Rows) -> CoverState | InitialScan:
        return start_from_feasible(problem, sample, initial_state)

    def may_need_preparatory_pass(self, request: Request) -> bool:
        # The goal is a share of the value of all rows, which takes a scan to find.
        return True

    def scan(self, problem: Problem, state: CoverState, schedule: None) -> CoverScan:
        return CoverScan(problem, state)

    def close_pass(
        self,
        problem: Problem,
        state: CoverState,
        final_progress: Sequence[Any],
        summary: CoverSummary,
    ) -> CoverState:
        after = close_pass(problem, state, summary)
        if state.goal is None:  # the scan that finds the goal is no pass
            return after
        recorded = record_pass(problem, after)
        # --passes plays no part, so that a run that goes on later ends as if it had never stopped.
        is_late = len(recorded.history) >= self.default_max_passes
        is_ending = is_late or self.early_stop(problem, recorded, is_last=False) is not None
        if (is_ending and is_finish_due(problem, after)) or awaits_finish(problem, after):
            return record_pass(problem, finish_state(problem, after))
        return recorded

    def early_stop(self, problem: Problem, state: CoverState, is_last: bool) -> str | None:
        if not state.is_reached:
            return None
        if reaches_target(problem, state.value, state.bound):
            return "target"
        if awaits_finish(problem, state):
            return None
        if len(state.pool) == problem.facts.usable:
            return "stalled"
        # The cost rises until the goal is reached, which must not count as a lack of progress.
        has_cost_risen = any(past.value > state.value for past in state.history[-1 - PATIENCE :])
        return "stalled" if not has_cost_risen and has_stalled(problem, state, PATIENCE) else None

    def restore(self, record: StoredState) -> CoverState | None:
        return CoverState.from_record(record) if record.goal else None

    def rank(self, problem: Problem, chosen: Rows) -> Rows:
        return in_greedy_order(problem, chosen)
