"""The streaming solver's implementation of the solver interface."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from submod_core.base.rows.rows import Rows
from submod_core.data.request.needs import SolverNeeds
from submod_core.data.request.request import Request
from submod_core.data.request.sizing import count_initial_scans
from submod_core.model.problem import Problem
from submod_core.solvers.common.scans import InitialScan
from submod_core.solvers.common.schedule import Threshold
from submod_core.solvers.common.state import StoredState
from submod_core.solvers.interface import Factors, Proof, ScanSolver, StatefulSearch
from submod_core.solvers.refinement.ranking import in_greedy_order, with_gains

from . import guarantees, passes, stopping
from .initial_solution import initial_state
from .local_search import Progress
from .scan import ScanSummary, StreamingScan
from .state import StreamingState


@dataclass(frozen=True)
class PassSchedule:
    """The data that all workers need for a pass besides the state, sent as a Beam side input.

    Attributes:
        threshold: The pass's β.
        starts: Each search after the leading sample, or nothing if there is no sample.
    """

    threshold: Threshold
    starts: list[Progress]


class StreamingSolver(ScanSolver[StreamingState]):
    """Multi-pass streaming local search, by default with refinement between the passes."""

    name = "streaming"

    def obstacles(self, request: Request) -> Iterator[str]:
        if request.until:
            yield "--until"
        if request.needs.is_minimax:
            yield request.objective_name

    def needs(self, request: Request) -> SolverNeeds:
        return SolverNeeds(self.name, has_local_search=True, limits_k=True)

    def initial_state(self, problem: Problem, sample: Rows) -> StreamingState | InitialScan:
        return initial_state(problem, sample)

    def max_initial_scans(self, request: Request, rows: float, width: int | None) -> int:
        return count_initial_scans(request, rows, width)

    def may_need_preparatory_pass(self, request: Request) -> bool:
        # The randomized algorithm needs a range for its guesses of the optimum.
        return request.needs.may_be_non_monotone

    def schedule(self, problem: Problem, state: StreamingState) -> PassSchedule:
        threshold = passes.next_threshold(problem, state)
        return PassSchedule(threshold, passes.begin_pass(problem, state, threshold))

    def searches(
        self, problem: Problem, state: StreamingState, schedule: PassSchedule
    ) -> list[tuple[StatefulSearch, Any]]:
        searches = passes.search_passes(problem, state, schedule.threshold)
        starts = schedule.starts or [search.start() for search in searches]
        return list(zip(searches, starts, strict=True))

    def scan(
        self, problem: Problem, state: StreamingState, schedule: PassSchedule
    ) -> StreamingScan:
        return StreamingScan(problem, state, schedule.threshold, schedule.starts)

    def close_pass(
        self,
        problem: Problem,
        state: StreamingState,
        final_progress: Sequence[Progress],
        summary: ScanSummary,
    ) -> StreamingState:
        return passes.close_pass(problem, state, final_progress, summary)

    def max_passes(self, problem: Problem) -> int:
        return stopping.max_passes(problem)

    def early_stop(self, problem: Problem, state: StreamingState, is_last: bool) -> str | None:
        return stopping.early_stop(problem, state, is_last)

    def after_idle_pass(self, problem: Problem, state: StreamingState) -> StreamingState | None:
        is_idle = passes.is_next_pass_idle(problem, state) and not self.stop_reason(problem, state)
        return passes.record_idle_pass(state) if is_idle else None

    def restore(self, record: StoredState) -> StreamingState:
        return StreamingState.from_record(record)

    def rank(self, problem: Problem, chosen: Rows) -> Rows:
        return in_greedy_order(problem, chosen)

    def rank_incumbent(self, problem: Problem, state: StreamingState) -> Rows:
        order = state.greedy_order
        if order is not None and np.array_equal(state.incumbent.keys, order):
            return with_gains(problem, state.incumbent)
        return super().rank_incumbent(problem, state)

    def factors(
        self, problem: Problem, state: StreamingState, passes: int | None = None
    ) -> Factors:
        return guarantees.factors(problem, state, passes)

    def notes(self, problem: Problem, state: StreamingState) -> Iterator[str]:
        return guarantees.notes_on_randomized_guarantee(problem, state)

    def proof(self, problem: Problem, state: StreamingState) -> Proof:
        return guarantees.proof(problem, state)
