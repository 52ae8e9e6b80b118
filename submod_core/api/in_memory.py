"""The steps of a selection, run with threads on blocks in memory.

`run/order.py` defines the steps, as the protocol `Steps`, and calls them in order. `InMemorySteps`
implements that protocol with plain loops, and the Beam driver implements it with pipelines. Both
call the same solver functions, so they select the same rows.

A run starts with the *survey*, a scan that gathers the table's statistics. After that, a *scan
solver* reads the blocks again in its passes, while a *staged solver* runs stages of tasks on a
stored copy of the rows or on their neighbour graph.
"""

import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from submod_core.base.kernels.threads import parallel_imap
from submod_core.base.rows.block import Block
from submod_core.base.rows.ranking import Ranking
from submod_core.base.rows.rows import Rows
from submod_core.base.tasks.stage import MemoryStore, run_stages
from submod_core.data.graph import build
from submod_core.data.graph.assigning import assigning_stages
from submod_core.data.graph.staging import Staging
from submod_core.data.inputs.encoder import Encoder
from submod_core.data.inputs.facts import Facts
from submod_core.data.inputs.tables import read_reference
from submod_core.data.request.request import Request
from submod_core.model.problem import Problem
from submod_core.model.survey.accumulator import SurveyAccumulator
from submod_core.run.order import Status
from submod_core.run.ranking import FinalRanking
from submod_core.run.results import outcome
from submod_core.run.results.assignment import Assigner, batch_from_graph
from submod_core.solvers.choice import choose_solver, scan_solver_of, solver_of
from submod_core.solvers.common.scans import InitialScan
from submod_core.solvers.common.state import Measurement, State, with_pass_duration
from submod_core.solvers.interface import ScanSolver, StagedSolver, StatefulSearch, Step
from submod_core.solvers.workplace import Workplace


class InMemorySteps:
    """One run on blocks in memory. Each step leaves its outcome in an attribute.

    Attributes:
        problem: The objective and the constraints, set by the survey.
        state: The solver's state after the latest pass.
        ranking: The selected rows in the order of their ranks, set by `finish`.
        measured: The selection's value on the whole table, where the solver worked on an
            approximation of it. Set by `finish`.
        assigned: For each client, the selected row that serves it. Set by `assign`.
    """

    problem: Problem
    state: State
    ranking: Ranking
    measured: Measurement | None
    assigned: pa.Table

    def __init__(self, encoder: Encoder, blocks: list[Block], threads: int) -> None:
        self._encoder = encoder
        self._blocks = blocks
        self._threads = threads
        self._row_count = sum(map(len, blocks))

    @property
    def request(self) -> Request:
        """The user's options, with the solver that is currently chosen."""
        return self._encoder.request

    def stage(self, radius: float | None = None) -> bool:
        """Survey the rows, store them for a staged solver, and build any neighbour graph.

        Args:
            radius: Overrides the radius of the graph's neighbour lists. Only tests pass it.

        Returns:
            True on success, or False if a graph does not suit the table. A scan solver must then
            be used instead.
        """
        workplace = Workplace(
            self._encoder, self._row_count, MemoryStore(), MemoryStore(), MemoryStore()
        )
        facts, _ = self._survey(workplace.staging())
        if not workplace.plan_graph(facts, self._threads, radius=radius):
            return False

        run_stages(workplace.graph_stages(facts), workplace.work, self._threads)
        self.problem = Problem(*workplace.problem_arguments(facts))
        if self.problem.graph:
            build.delete_scratch_records(self.problem.graph)
        return True

    def initialize_by_stages(self, solver: StagedSolver[Any]) -> None:
        """Compute a staged solver's initial solution from the rows that `stage` has stored."""
        self.state = self._run_steps(solver, solver.initial_steps(self.problem), None)

    def initialize_by_scans(self) -> None:
        """Choose a scan solver, survey the rows, and compute the initial solution."""
        if not isinstance(solver_of(self.request), ScanSolver):
            self._encoder = choose_solver(self._encoder, self._row_count, is_staged=False)
        facts, sample = self._survey()
        self.problem = Problem(self._encoder, facts)

        state = scan_solver_of(self.request).initial_state(self.problem, sample)
        # If the sample is not enough for an initial solution, the solver asks for further scans.
        while isinstance(state, InitialScan):
            summary, add_block = state.scan(self.problem)
            self._scan(add_block)
            state = state.after(self.problem, summary)
        self.state = state

    def status(self) -> Status:
        """Return the run's progress, and whether it should stop."""
        return Status.of(self.problem, self.state)

    def take_passes(self, done: int = 0, most: int = 1) -> Status:
        """Run one pass, and return the status after it.

        The arguments are ignored. They are in the protocol so that the Beam driver can run several
        passes in one job.
        """
        start_time = time.monotonic()
        solver = solver_of(self.request)
        if state_after_idle_pass := solver.after_idle_pass(self.problem, self.state):
            self.state = state_after_idle_pass
        else:
            state = solver.dispatch(self._run_scan_pass, self._run_staged_pass)
            self.state = with_pass_duration(state, time.monotonic() - start_time)
        return self.status()

    def finish(self, status: Status) -> None:
        """Rank the selection, and measure it on the whole table if that is needed."""
        final_ranking = FinalRanking.of(MemoryStore(), self.problem, self.state)
        run_stages(final_ranking.stages(), final_ranking.store, self._threads)
        self.ranking = final_ranking.ranking
        self.measured = final_ranking.ranker.measurement()
        if status.measures_table:
            measure_block = outcome.block_measurer(self.problem, self.ranking.whole())
            block_sums = parallel_imap(measure_block, self._blocks, self._threads)
            self.measured = outcome.measurement_from_sums(block_sums)

    def assign(self, status: Status) -> None:
        """Find the selected row that serves each client."""
        tables = self._assign_on_graph() if self.problem.graph else self._assign_by_scan(status)
        self.assigned = pa.concat_tables(tables)

    def _scan(self, add_block: Callable[[Block], object]) -> None:
        """Call a function on every block, in several threads."""
        for _ in parallel_imap(add_block, self._blocks, self._threads):
            pass

    def _survey(self, staging: Staging | None = None) -> tuple[Facts, Rows]:
        """Return the table's statistics and a sample. With `staging`, store the rows there too."""
        accumulator = SurveyAccumulator(self._encoder, staging)
        self._scan(accumulator.add)
        return accumulator.conclude(partial(read_reference, self.request))

    def _run_steps(self, solver: StagedSolver[Any], steps: list[Step], state: Any) -> Any:
        """Return a staged solver's state after these steps."""
        for step in steps:
            state = solver.run_step(step, self.problem, state, self._threads)
        return state

    def _run_staged_pass(self, solver: StagedSolver[Any]) -> Any:
        """Run one pass of a staged solver, and return the new state."""
        return self._run_steps(solver, solver.one_pass(self.problem), self.state)

    def _run_scan_pass(self, solver: ScanSolver[Any]) -> Any:
        """Run one pass of a scan solver, and return the new state.

        Threads filter the blocks in parallel. The rows that pass the filter, the *survivors*, go to
        the solver's sequential searches in input order.
        """
        problem = self.problem
        state = self.state
        schedule = solver.schedule(problem, state)
        scan = solver.scan(problem, state, schedule)
        searches = [
            _BufferedSearch(search, progress)
            for search, progress in solver.searches(problem, state, schedule)
        ]

        pieces = (
            piece
            for block in self._blocks
            for piece in solver.pieces(problem, block, self._threads)
        )
        for screened in parallel_imap(scan.add, pieces, self._threads):
            for search, survivors in zip(searches, screened.survivors, strict=True):
                search.add(survivors)

        final_progress = [search.finish() for search in searches]
        return solver.after_scan(problem, state, final_progress, scan.summary)

    def _assign_on_graph(self) -> Iterable[pa.Table]:
        """Return each block's assignments, which are looked up in the neighbour lists."""
        graph = self.problem.graph
        assert graph is not None
        # A table in memory is a single split, which starts at row 0.
        split_starts = np.zeros(1, np.int64)
        stages, shuffle = assigning_stages(graph, graph.work, self.ranking, split_starts)
        run_stages(stages, graph.work, self._threads)
        served = Rows.union(shuffle.receive(0))
        return (batch_from_graph(served, self.problem, block) for block in self._blocks)

    def _assign_by_scan(self, status: Status) -> Iterable[pa.Table]:
        """Return the assignments, block by block, from the distances to all selected rows."""
        assigner = Assigner(self.problem, self.ranking.whole())
        if status.serves_input:
            return parallel_imap(assigner.assign_block, self._blocks, self._threads)
        return assigner.assign_other_clients(partial(read_reference, self.problem.request))


class _BufferedSearch:
    """A wrapper for a search that buffers incoming rows until there are enough for a batch.

    On Beam, a stateful DoFn does the same buffering.
    """

    def __init__(self, search: StatefulSearch, progress: Any) -> None:
        self._search = search
        self._progress = progress
        self._pending: list[Rows] = []

    def add(self, survivors: Rows) -> None:
        """Buffer the survivors of one block, and process the buffer if it is full."""
        if not len(survivors):
            return
        self._pending.append(survivors)
        pending_rows = sum(map(len, self._pending))
        pending_bytes = sum(rows.nbytes for rows in self._pending)
        if self._search.must_process(pending_rows, pending_bytes):
            self._progress = self._search.process(self._progress, self._pending)
            self._pending = []

    def finish(self) -> Any:
        """Process the remaining survivors, and return the search's final progress in this pass."""
        progress = self._search.process(self._progress, self._pending)
        return self._search.finish(progress)
