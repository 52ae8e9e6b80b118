"""The context that the driver passes to every Beam job: the run's folder, options and encoder.

A `Run` is pickled into each pipeline, so it holds paths and options, and never rows. Workers call
its methods to load the reading plan, the problem and the solver's states from the output folder.
The caches in this module let a worker process load each of them once for all its bundles.

A *staged solver* stores the rows once and then works on those records. A *scan solver* reads the
input in every pass. The *facts* are the table's statistics, which the first scan, the survey,
gathers.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from itertools import chain
from typing import Any, Generic, TypeVar
from weakref import WeakValueDictionary

import apache_beam as beam

from submod_core.base.rows.block import Block
from submod_core.base.rows.reloading import Reloadable
from submod_core.base.tasks.stage import Stage
from submod_core.data.inputs.encoder import Encoder
from submod_core.data.inputs.facts import Facts
from submod_core.data.request.request import Request, RequestT
from submod_core.model.problem import Problem, Stores
from submod_core.run.order import Status
from submod_core.solvers.choice import staged_solver_of
from submod_core.solvers.common.state import State
from submod_core.solvers.workplace import Workplace

from ..checkpoints import codec
from ..checkpoints.file_store import FileStore
from ..checkpoints.folder import Folder
from ..checkpoints.saved_graph import graph_store_in
from ..reading.blocks import read_blocks
from ..reading.finding import check_unchanged
from ..reading.plan import Plan, Split
from ..settings import Settings
from ..storage import storage_of
from ..transforms.merging import MergeStrategy
from ..transforms.parallel import Spread, WantedRows
from ..transforms.stages import run_known_stages

# The work records with this prefix hold the intermediate states of the initial solution.
INITIAL_STATE_PREFIX = "opening-"

# Runs a job, given the name of its step, the function that builds it and its number of tasks.
RunJob = Callable[[str, Callable[[Any], None], int], None]

_ReloadableT = TypeVar("_ReloadableT", bound=Reloadable)

# The states that this process has loaded and still uses, by call id and pass number.
_STATE_CACHE: WeakValueDictionary[tuple[str, int], State] = WeakValueDictionary()
# A strong reference to the latest problem and state, which keeps them cached between bundles.
_PINNED: dict[type, Reloadable] = {}


@dataclass(frozen=True)
class Run(Generic[RequestT]):
    """The context of all jobs that one invocation of the driver submits.

    The methods whose `self` is a `Run[Request]` apply only to a selection.

    Attributes:
        folder: The output folder.
        encoder: Turns blocks of the input into arrays, and holds the request.
        settings: The options for reading and executing.
        threads: How many threads each worker uses.
        call_id: A random id of this invocation. It is part of each cache key, so that a worker that
            outlives an invocation does not reuse stale objects.
        graph_folder: The folder of --graph, if that option is given.
        merging: How the workers' partial results of a scan are combined.
        is_sharded: Whether the workers write the result, as output shards.
    """

    folder: Folder
    encoder: Encoder[RequestT]
    settings: Settings
    threads: int
    call_id: str
    graph_folder: str | None
    merging: MergeStrategy = field(default_factory=MergeStrategy)
    is_sharded: bool = False

    # The input

    def plan(self) -> Plan:
        """Return the plan for reading the input. It is cached, so parsing must have finished."""
        return load_plan(self.folder.work, self.call_id)

    def check_input(self) -> None:
        """Raise an `InputError` if a file of the input or of a side table has changed."""
        plan = self.plan()
        check_unchanged([*plan.all_files, *chain(*plan.side_tables.values())])

    def scan(self, start: beam.PCollection, label: str) -> beam.PCollection:
        """Return the blocks of the input, which the workers read once `start` has an element.

        If that element is a `WantedRows`, only the splits that hold those rows are read.
        """
        splits = start | f"{label} parts" >> Spread(self._splits_to_read)
        return splits | label >> beam.FlatMap(_read_split, self)

    def _splits_to_read(self, start: Any) -> list[Split]:
        splits = self.plan().splits
        if isinstance(start, WantedRows):
            return [split for split in splits if start.any_in_range(split.first, split.rows)]
        return splits

    # Stores and stages

    @property
    def work_store(self) -> FileStore:
        """The store of the solver's work records."""
        return self.folder.work_store("run")

    @property
    def graph_store(self) -> FileStore:
        """The store of the neighbour graph: the folder of --graph, or else work files."""
        if self.graph_folder:
            return graph_store_in(self.graph_folder)
        return self.folder.work_store("graph")

    @property
    def workplace(self: "Run[Request]") -> Workplace:
        """The table's size and the three stores, in the form that a staged solver takes."""
        return Workplace(
            self.encoder, self.plan().rows, self.graph_store, self.work_store, self.folder.solutions
        )

    def stages_job(
        self, label: str, stages: Callable[[], list[Stage]]
    ) -> Callable[[beam.Pipeline], None]:
        """Return a function that adds stages to a pipeline. Each worker calls `stages` itself."""

        def build(pipeline: beam.Pipeline) -> None:
            _ = pipeline | beam.Impulse() | label >> run_known_stages(stages, self.threads)

        return build

    def discard_initial_solution(self: "Run[Request]") -> None:
        """Delete the records of a staged solver's unfinished initial solution."""
        self.work_store.clear(INITIAL_STATE_PREFIX)
        # Once the survey is committed, the checkpoints refer to the stored solutions.
        solutions = None if self.folder.has_survey() else self.folder.solutions
        staged_solver_of(self.encoder.request).discard_initial_records(self.work_store, solutions)

    # The problem and the states

    @property
    def _is_staged(self: "Run[Request]") -> bool:
        """Whether the solver keeps its rows and solution in stores, instead of scanning."""
        return self.encoder.request.solver.stores_rows

    @property
    def has_large_state(self: "Run[Request]") -> bool:
        """Whether the state holds lists of distances, which grow with the table."""
        return self.encoder.has_routes and not self._is_staged

    def problem(self: "Run[Request]") -> Problem:
        """Return the problem, built from the facts in the survey's checkpoint."""
        problem = Problem.shared(
            self.call_id, lambda: self._problem_arguments(self.folder.load_survey("facts"))
        )
        if self._pickles_by_reference:
            return self._by_reference(problem, self.problem)
        return problem

    def uncommitted_problem(self: "Run[Request]") -> Problem:
        """Return a staged solver's problem, built from facts that are still only a work file.

        Such a solver commits its survey only together with the initial solution.
        """
        problem = Problem.shared(
            f"{self.call_id}-unopened", lambda: self._problem_arguments(self.folder.load("facts"))
        )
        return self._by_reference(problem, self.uncommitted_problem)

    def share_new_problem(self: "Run[Request]", encoder: Encoder, facts: Facts) -> Problem:
        """Return a scan solver's problem, which the survey job's workers load from a work record.

        The survey's checkpoint does not exist until that job ends. If Beam carried the reference
        rows instead, a worker would hold five copies of them while it decodes the side input.
        """
        self.work_store.put(self._new_problem_name, {"facts": facts})
        problem = Problem.shared(self._new_problem_name, lambda: (encoder, facts, None))
        return self._by_reference(problem, self._load_new_problem)

    def _load_new_problem(self: "Run[Request]") -> Problem:
        """Return the problem that `share_new_problem` has stored."""
        name = self._new_problem_name
        problem = Problem.shared(
            name, lambda: self._problem_arguments(self.work_store.get(name, "facts"))
        )
        return self._by_reference(problem, self._load_new_problem)

    @property
    def _new_problem_name(self) -> str:
        """The name of that record. It has the call id, as a killed call may have left its own."""
        return f"surveyed-{self.call_id}"

    def _problem_arguments(
        self: "Run[Request]", facts: Facts
    ) -> tuple[Encoder, Facts, Stores | None]:
        if self._is_staged:
            return self.workplace.problem_arguments(facts)
        return self.encoder, facts, None

    def state(self: "Run[Request]", number: int) -> State:
        """Return the solver's state after `number` passes. 0 gives the initial state."""
        if not self._pickles_by_reference:
            return self.folder.load_state(number)

        state = _STATE_CACHE.get((self.call_id, number))
        if state is None:
            state = self.folder.load_state(number)
            _STATE_CACHE[self.call_id, number] = state
        return self._by_reference(state, partial(self.state, number))

    @property
    def _pickles_by_reference(self: "Run[Request]") -> bool:
        """Whether the problem and the state are pickled as calls that load them, not as data.

        Each process then loads them once from the output folder, and Beam carries no copies.
        """
        return (
            self.has_large_state or self._is_staged or self.is_sharded or bool(self.merging.fanout)
        )

    def _by_reference(self, value: _ReloadableT, load: Callable[[], _ReloadableT]) -> _ReloadableT:
        """Return `value`, marked so that Beam pickles it as a call of `load`."""
        # A runner drops its side inputs after each bundle, which would empty the weak caches.
        if self.merging.fanout or self.is_sharded:
            _PINNED[type(value)] = value
        return value.with_loader(load)

    # The status, for a driver that must not load the state

    @property
    def keeps_state_on_workers(self: "Run[Request]") -> bool:
        """Whether only workers may load the state, as it holds the rows of a sharded result."""
        return self.is_sharded and not self._is_staged

    def status_record(self: "Run[Request]", done: int) -> str:
        """Return the name of the work record with the status after `done` passes.

        The name includes the options that affect the status and may change when a run is resumed.
        """
        request = self.encoder.request
        return f"status-{done}-{request.passes}-{request.target}-{request.epsilon}"

    def save_status(self: "Run[Request]", problem: Problem, state: State) -> None:
        """Store the status of a state for the driver, unless the driver loads states itself."""
        if self.keeps_state_on_workers:
            status = Status.of(problem, state)
            self.work_store.put(self.status_record(len(state.history)), {"status": vars(status)})


def unpin_cached_objects() -> None:
    """Let the problem and the state that a finished job has loaded be garbage collected."""
    _PINNED.clear()


@lru_cache(maxsize=2)  # the input and --against
def load_plan(work_folder: str, call_id: str) -> Plan:
    """Return the plan in a work folder, with that of any --with. `call_id` only keys the cache."""
    plan: Plan = codec.load_work(f"{work_folder}/plan")
    with_path = f"{work_folder}/with/plan"
    if storage_of(with_path).stat(with_path):
        return replace(plan, with_table=codec.load_work(with_path))
    return plan


def _read_split(split: Split, run: Run) -> Iterator[Block]:
    return read_blocks(run.plan(), split, run.encoder, run.threads)
