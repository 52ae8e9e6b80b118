"""`select_files`, and the driver that executes a selection as a chain of Beam jobs.

The core's `run/order.py` decides the order of the steps: survey, initial solution, passes, ranking
and assignment. It calls the public methods of `SelectionDriver`, each of which submits the jobs of
one step. The pipelines themselves are built in `jobs.py` and the `*_jobs.py` modules.

There are two kinds of solver. A *scan solver* reads the input in every pass. A *staged solver*
stores the rows once, and runs each pass as stages of parallel tasks on those records.
"""

import gc
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from submod_core.base.tasks.stage import run_stages
from submod_core.data.inputs.encoder import Encoder
from submod_core.data.inputs.facts import Facts
from submod_core.data.request.request import Request
from submod_core.model.problem import Problem
from submod_core.model.survey.clients import with_clients
from submod_core.run import order
from submod_core.run.order import Status
from submod_core.run.results.result import Result
from submod_core.solvers.choice import (
    began_staged,
    check_k_before_counting,
    choose_solver,
    scan_solver_of,
    solver_of,
)
from submod_core.solvers.common.state import State
from submod_core.solvers.interface import StagedSolver

from .. import progress
from ..checkpoints.earlier_work import misread_error
from ..checkpoints.names import SELECTION_FOLDERS
from ..errors import RunError
from ..output.certificate_files import read_json
from ..output.publish import publish
from ..reading.manifest import Manifest
from ..settings import FileOptions
from ..storage import normalize_path, storage_of
from ..transforms.merging import MergeStrategy
from ..transforms.survey import TOO_FEW_SCANS
from . import jobs, result_jobs
from .driver import Driver, Pause
from .dry_run import dry_run
from .graph_jobs import prepare_graph, reconcile_checkpoints, stage_rows
from .initial_solution_jobs import ensure_initial_state
from .pivoting import pivot_to_work_files
from .result_jobs import ResultContext
from .source import Source, StrPath
from .upgrade_checks import check_selection_input

# Even without --sharded, the result is sharded if (selected rows) × (length of a neighbour list)
# exceeds this, so that the driver need not hold it in memory.
_MAX_UNSHARDED_PAIRS = 2**26
_MIN_LIST_LENGTH = 8  # the list length to assume if there is no graph, or its lists are shorter
# Above this many clients, the state is large enough to justify a garbage collection after each job.
_MANY_CLIENTS = 100_000
# The factor by which the number of extra scans grows when a survey job has had too few. A larger
# factor needs fewer attempts, and makes the pipeline graph larger.
_EXTRA_SCANS_GROWTH = 4


def select_files(
    inputs: StrPath | Sequence[StrPath],
    objective: Any,
    *,
    output: StrPath,
    **options: Unpack[FileOptions],
) -> Result:
    """Select rows from files with Apache Beam, write the result to a folder and return it.

    This is the command `submod select` as a function. It writes a checkpoint after every pass, so
    repeating an interrupted call resumes the run.

    Args:
        inputs: One or more files, folders or glob patterns, local or remote. Together they form
            one table.
        objective: What to maximise, as for `submod_core.select`: for example, "coverage".
        output: The folder for the result, its certificate and the checkpoints.
        **options: The options of `submod_core.select`, such as `k`, with side tables given as
            paths. Further ones say where to run (`runner`, `beam_options`, `passes_per_job`), what
            to store and reuse (`restart`, `graph`, `vectors_from`, `sharded`), and how to read the
            files (`encoding`, `delimiter`, `decimal`, `header_line`, `column_names`, `sheet`).
            docs/reference/options.md describes them all.

    Returns:
        The selection, its value and the proven bound. `table` has the selected rows. In a sharded
        result, the fields with an entry for each row are None, and `folders` says where the rows
        are. With `dry_run`, the result only describes the planned run, and nothing is written.

    Raises:
        InputError: If the options or the table are invalid, or if `output` holds the checkpoints
            of a different run or a file that the result would overwrite.
        RunError: If a Beam job or a storage operation fails.

    Example:
        >>> import tempfile
        >>> from pathlib import Path
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     table = Path(folder, "scores.csv")
        ...     _ = table.write_text("name,score\\na,3\\nb,1\\nc,5\\n")
        ...     result = select_files(
        ...         table, "linear", output=Path(folder, "out"), weight="score", id="name", k=2
        ...     )
        >>> result.selected, result.value
        (['c', 'a'], 8.0)
    """
    source = Source.for_selection(inputs, objective, output, options)
    if options.get("dry_run"):
        return dry_run(source)

    with SelectionDriver(source, output).open() as driver:
        result = driver.complete()
    if result.folders:
        return result

    table = result.table
    if table is None:
        table = _read_result_table(output, "selection")
    assignments = None if result.counts is None else _read_result_table(output, "assignments")
    return replace(result, table=table, assignments=assignments)


def _read_result_table(output: StrPath, name: str) -> pa.Table:
    path = f"{normalize_path(output)}/{name}.parquet"
    with storage_of(path).open(path) as file:
        return pq.read_table(file)


class SelectionDriver(Driver[Result]):
    """Implements the core's `Steps` protocol for a selection, with Beam jobs.

    Args:
        source: The run's files and options.
        output: The output folder.
    """

    # The latest problem and state. These references keep both in their weak caches, so that jobs
    # which run in this process need not load them again.
    _problem: Problem | None = None
    _state: State | None = None
    _is_next_pass_idle = False  # whether its outcome is known without reading any row

    def __init__(self, source: Source, output: StrPath) -> None:
        subfolders = SELECTION_FOLDERS if source.settings.sharded else ()
        super().__init__(source, source.manifest(), output, subfolders)

    # The hooks of `Driver`

    def _check(self, source: Source, encoder: Encoder) -> None:
        check_k_before_counting(encoder)

    def _complete(self) -> Result:
        self._prepare_table()
        status = order.complete(self)
        return self._publish(self._result_context(status))

    def _advance(self, until: int) -> Pause:
        self._prepare_table()
        status = order.advance(self, until)
        return Pause(passes=len(status.passes), stopped=status.stopped)

    def _pivot(self, source: Source, manifest: Manifest) -> tuple[Source, Manifest]:
        return pivot_to_work_files(source, manifest, self._folder)

    def _prepare_table(self) -> None:
        """Prepare the table, choose the solver, and check any work of an earlier release."""
        self._problem = None
        self._state = None
        super()._prepare_table()

        if self._folder.has_survey():
            # A run continues as it began, even if this release would now choose otherwise.
            self._choose_solver(is_staged=began_staged(self._folder.load_survey))
        elif self._run.graph_folder:
            self._choose_solver(is_staged=True)
        else:
            self._choose_solver(is_staged=None)
        self._check_earlier_work(partial(check_selection_input, self._run, self._run_job))

    def _run_job(self, step: str, build: Callable[[Any], None], tasks: int | None = None) -> None:
        super()._run_job(step, build, tasks)
        clients = len(self._problem.facts.reference_weights) if self._problem else 0
        if self._run.has_large_state or self.request.until or clients > _MANY_CLIENTS:
            # The local runner leaves copies of the state in reference cycles, and these are large.
            gc.collect()
            pa.default_memory_pool().release_unused()

    def _on_interrupt(self) -> None:
        """Write the best selection so far, if it is feasible and the result is not sharded."""
        problem = self._problem
        if problem is None or self._run.is_sharded:
            return

        run = self._run
        done = run.folder.last_pass()
        state = run.state(done)
        misses_goal = problem.request.until and not state.is_reached
        if misses_goal or state.value == -np.inf:
            return

        progress.begin("Interrupted; saving the best selection so far")
        context = ResultContext(run, done, Status.of(problem, state).size, "-interrupted")
        run_stages(context.collecting_stages(), context.store, run.threads)
        context.commit_measurement(None)
        progress.print_line(str(self._publish(context, "interrupted")))

    # The `Steps` protocol, in the order of a run

    @property
    def request(self) -> Request:
        """The request, with the solver that has been chosen."""
        return self._run.encoder.request

    def stage(self) -> bool:
        """Survey and store the rows for a staged solver, and build the neighbour graph if needed.

        Returns:
            False if the table does not suit a graph, so that a scan solver must take over.
        """
        run = self._run
        if not self.request.on_graph:
            stage_rows(run, self._plan, self._run_job)
            return True

        graph = prepare_graph(run, self._plan, self._run_job)
        if graph is None:
            return False
        if run.folder.has_survey():
            reconcile_checkpoints(
                graph, run, str(run.folder.load_survey("facts", "graph", "token"))
            )
        return True

    def initialize_by_stages(self, solver: StagedSolver[Any]) -> None:
        """Find a staged solver's initial solution, and commit it with the survey."""
        ensure_initial_state(solver, self._run, self._run_job)

    def initialize_by_scans(self) -> None:
        """Choose a scan solver, and commit its survey and initial solution unless they exist."""
        self._choose_solver(is_staged=False)
        if self._run.folder.has_survey():
            self._check_survey_matches_table()
        else:
            self._run_survey()

    def status(self) -> Status:
        """Return the status after the last committed pass."""
        status = self._update_status(self._run.folder.last_pass())
        if status.passes:
            progress.print_line(f"Going on from pass {len(status.passes)}.")
        return status

    def take_passes(self, done: int, most: int) -> Status:
        """Run at least one pass and at most `most` after pass `done`, and return the status."""
        run = self._run
        if not self._is_next_pass_idle:
            self._run_passes(done, min(run.settings.passes_per_job, most))
        elif run.keeps_state_on_workers:
            build = partial(jobs.build_idle_passes, run=run, done=done, max_passes=most)
            self._run_job("idle passes", build, tasks=1)
        else:
            jobs.commit_idle_passes(run, done, most)

        status = self._update_status(max(run.folder.last_pass(), done + 1))
        for line in status.passes[done:]:
            progress.print_line(line)
        return status

    def finish(self, status: Status) -> None:
        """Rank the selection, fetch its rows from the input, and measure its cost."""
        graph = self._problem.facts.graph if self._problem else None
        list_length = max(graph.degree if graph else 0, _MIN_LIST_LENGTH)
        if status.size * list_length > _MAX_UNSHARDED_PAIRS:
            self._run = replace(self._run, is_sharded=True)

        progress.begin("Collecting the rows", self._plan.rows if status.measures_table else 0)
        build = partial(result_jobs.build_finish, context=self._result_context(status))
        self._run_job("finish", build, max(self._tasks_per_pass, len(self._plan.splits)))

    def assign(self, status: Status) -> None:
        """Assign each client to the selected row that serves it."""
        progress.begin("Assigning", self._plan.rows if status.serves_input else 0)
        build = partial(result_jobs.build_assign, context=self._result_context(status))
        self._run_job("assign", build)

    # The survey

    def _choose_solver(self, is_staged: bool | None) -> None:
        """Put a solver into the run's request. With `is_staged=None`, the table's size decides."""
        self._run = replace(
            self._run,
            encoder=choose_solver(self._run.encoder, self._plan.rows, is_staged),
            merging=MergeStrategy(self._source.runner.fanout(len(self._plan.splits))),
            is_sharded=self._run.settings.sharded,
        )

    def _run_survey(self) -> None:
        """Run the survey job of a scan solver, and repeat it with more scans if it has too few.

        The number of scans is fixed when a pipeline is built. Few runs need extra ones to find rows
        that meet the lower quotas, so the first attempt has none.
        """
        encoder = self._run.encoder
        solver = scan_solver_of(encoder.request)
        usual_scans = solver.max_initial_scans(encoder.request, self._plan.rows, encoder.width)
        extra_scans = 0
        while True:
            title = "Seeking rows that meet --at-least" if extra_scans else "Survey"
            progress.begin(title, self._plan.rows)
            build = partial(jobs.build_survey, run=self._run, scans=usual_scans + extra_scans)
            try:
                self._run_job("survey", build)
                return
            except RunError as error:
                if TOO_FEW_SCANS not in str(error):
                    raise
            extra_scans = _EXTRA_SCANS_GROWTH * max(extra_scans, 1)

    def _check_survey_matches_table(self) -> None:
        """Refuse to resume if the survey's client weights do not match the table.

        Release 0.1 matched weights to clients by position.
        """
        facts: Facts = self._run.folder.load_survey("facts")
        request = self.request
        weights = facts.reference_weights
        reference = request.needs.reference
        if reference and reference.are_columns and request.reference is not None:
            reader = jobs.SideTableReader(self._run)
            weights = with_clients(facts, request, len(weights), reader).reference_weights

        if not np.allclose(weights, facts.reference_weights, rtol=1e-9, atol=0):
            raise misread_error(self._folder, "it gave the clients other weights")

    # The passes

    def _run_passes(self, done: int, count: int) -> None:
        """Run up to `count` passes after pass `done` as one job."""
        run = self._run
        step = f"pass {done + 1}" if count == 1 else f"passes {done + 1} to {done + count}"
        run.check_input()
        progress.begin(step.capitalize(), 0 if self.request.solver.stores_rows else self._plan.rows)
        build = partial(jobs.build_passes, run=run, done=done, count=count)
        self._run_job(step, build, self._tasks_per_pass)

    @property
    def _tasks_per_pass(self) -> int:
        """The number of a staged solver's parts, or else of the input's splits."""
        problem = self._problem
        if problem and problem.stores:
            return solver_of(problem.request).part_count(problem)
        return len(self._plan.splits)

    def _update_status(self, done: int) -> Status:
        """Return the status after `done` passes, and remember whether the next one is idle."""
        if self._run.keeps_state_on_workers:
            status = self._status_from_workers(done)
        else:
            status = self._status_from_checkpoint(done)
        self._is_next_pass_idle = status.is_next_pass_idle
        return status

    def _status_from_workers(self, done: int) -> Status:
        """Return the status that a worker has stored, after running a job for it if none has."""
        run = self._run
        record = run.status_record(done)
        if not run.work_store.has(record):
            self._run_job(
                "status", partial(jobs.build_passes, run=run, done=done, count=0), tasks=1
            )
        return Status(**run.work_store.get(record, "status"))

    def _status_from_checkpoint(self, done: int) -> Status:
        """Load a state and return its status. Delete the records that only older states need."""
        run = self._run
        problem = run.problem()
        state = run.state(done)
        self._problem = problem
        self._state = state

        # The last two states must stay usable. If the checkpoint of the older one is gone, the
        # records that it needs are unknown, so nothing is deleted.
        previous = max(done - 1, 0)
        if problem.stores and run.folder.has_pass(previous):
            solver_of(self.request).delete_unneeded_records(problem, [state, run.state(previous)])
        return Status.of(problem, state)

    # The result

    def _result_context(self, status: Status) -> ResultContext:
        return ResultContext(self._run, len(status.passes), status.size)

    def _publish(self, context: ResultContext, stopped: str | None = None) -> Result:
        """Write the result files, in the driver or, for a sharded result, in a job.

        Args:
            context: Where the collected rows are.
            stopped: The reason for stopping to report, in place of the solver's own.
        """
        run = self._run
        user_request = self._source.request
        run.folder.save("about", self._describe_input())
        if not run.is_sharded:
            return publish(run.folder, context.finished_run(user_request, stopped))

        run.folder.delete_result()
        progress.begin("Writing the results")
        stages = partial(result_jobs.writing_stages, context, user_request)
        self._run_job("write", run.stages_job("Write", stages), len(context.collector()))
        return Result.from_dict(read_json(run.folder.path, "result.json"))
