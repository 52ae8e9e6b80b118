"""The interface through which a run, the driver, `Select` and the results use any solver.

A solver object is stateless. Each call gives it the problem and its own subclass of `State`.
A run asks it for an initial state, runs passes until the solver gives a reason to stop, and then
asks it to rank the answer and to return the proof of its bound. The work takes one of two forms,
and both the in-memory loop and Beam can carry out either:

- A `ScanSolver` reads the table in each pass, and keeps a bounded number of rows in its state.
- A `StagedSolver` has the rows stored once, and then works on them in stages of tasks.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import Ints
from submod_core.base.rows.block import Block, split_block
from submod_core.base.rows.rows import Rows
from submod_core.base.tasks.stage import Stage, Store, Work
from submod_core.data.inputs.encoder import Encoder
from submod_core.data.request.needs import SolverNeeds
from submod_core.data.request.request import Request
from submod_core.data.request.sizing import piece_rows
from submod_core.model.problem import Problem

from .common.estimates import Estimate, estimate_of_scans
from .common.scans import InitialScan, ScreenedBlock
from .common.schedule import threshold
from .common.state import DualSolution, Measurement, PoolState, State, StoredState
from .common.stopping import DEFAULT_PASSES

OwnState = TypeVar("OwnState", bound=State)
_Outcome = TypeVar("_Outcome")


class Factors(NamedTuple):
    """A pass's threshold, and the factors c with OPT ≤ c·f(answer) that hold after it.

    Only the streaming solver proves factors. One that does not hold is None.

    Attributes:
        beta: The threshold β of the acceptance test.
        scheduled: The factor that this many passes guarantee for a monotone objective.
        proven: The factor that follows from the values which the passes reached.
        expected: For any other objective, the factor that holds on average over the seeds.
    """

    beta: float
    scheduled: float | None = None
    proven: float | None = None
    expected: float | None = None


class Proof(NamedTuple):
    """The data from which a certificate of the best upper bound is written.

    Attributes:
        duals: The dual solution of the least bound from prices, if there is one.
        rests_on: The certificate's word for the kind of argument, such as "prices" or "passes".
    """

    duals: DualSolution | None
    rests_on: str


class Ranker(Protocol):
    """Puts the selection in order of rank, in pieces that each fit in memory."""

    @property
    def pieces(self) -> int:
        """The number of pieces."""

    def stages(self) -> list[Stage]:
        """Return the stages that must have run before the other methods are called."""

    def ranked_piece(self, piece: int) -> Rows:
        """Return one piece of the ranking, with each row's gain."""

    def measurement(self) -> Measurement | None:
        """Return the selection's quality on the whole table, if the stages have measured it."""


class Solver(ABC, Generic[OwnState]):
    """A method that finds a selection pass by pass, and proves a bound on the optimum.

    Attributes:
        name: The value of `solver` in result.json.
        default_max_passes: The maximum number of passes, unless an option overrides it.
    """

    name: ClassVar[str]
    default_max_passes: ClassVar[int] = DEFAULT_PASSES

    # Before the survey

    @abstractmethod
    def obstacles(self, request: Request) -> Iterator[str]:
        """Yield the name of each unsupported feature of a request, for use in an error message."""

    def suits(self, request: Request, rows: int, width: int) -> bool:
        """Return whether the solver should take a request that it accepts, at this size."""
        return True

    @abstractmethod
    def needs(self, request: Request) -> SolverNeeds:
        """Return what the survey must gather or store for this solver."""

    @abstractmethod
    def estimate(self, encoder: Encoder, rows: int) -> Estimate:
        """Return a rough estimate of the time and memory of a run on `rows` rows."""

    @abstractmethod
    def dispatch(
        self,
        by_scans: Callable[[ScanSolver[Any]], _Outcome],
        by_stages: Callable[[StagedSolver[Any]], _Outcome],
    ) -> _Outcome:
        """Call `by_scans` or `by_stages`, according to the solver's type, and return the result."""

    # Passes

    def max_passes(self, problem: Problem) -> int:
        """Return the number of passes after which the run ends in any case."""
        passes = problem.request.passes
        return self.default_max_passes if passes is None else passes

    def stop_reason(self, problem: Problem, state: OwnState) -> str | None:
        """Return the reason to stop, which a result reports as `stopped`, or None to continue."""
        if not state.history:
            return "passes" if problem.request.passes == 0 and state.is_ready else None
        is_last = len(state.history) >= self.max_passes(problem)
        if (reason := self.early_stop(problem, state, is_last)) is not None:
            return reason
        return "passes" if is_last else None

    @abstractmethod
    def early_stop(self, problem: Problem, state: OwnState, is_last: bool) -> str | None:
        """Return a reason to stop other than the limit on passes, or None if there is none.

        `is_last` says whether that limit has been reached, so that no further pass can improve the
        answer.
        """

    def after_idle_pass(self, problem: Problem, state: OwnState) -> OwnState | None:
        """Return the state after the next pass, if that is known without running it."""
        return None

    def delete_unneeded_records(self, problem: Problem, states: list[OwnState]) -> None:
        """Delete any stored records of the passes, except those that these states need."""

    @abstractmethod
    def restore(self, record: StoredState) -> OwnState | None:
        """Return the state in a checkpoint, or None if it is that of another solver."""

    # The answer

    @abstractmethod
    def ranker(
        self, load: Callable[[], tuple[Problem, OwnState]], store: Store, size: int
    ) -> Ranker:
        """Return the object that ranks the answer.

        Args:
            load: Returns the problem and the last state. If a state holds the selected rows, only
                tasks may call it, so that the driver never loads them.
            store: Where the ranking's stages put their records.
            size: The number of rows in the answer.
        """

    def part_count(self, problem: Problem) -> int:
        """Return the number of parts in which the problem is solved."""
        return 1

    def measurement(
        self, problem: Problem, state: OwnState, last: Measurement | None
    ) -> Measurement | None:
        """Return the answer's quality on the whole table, or None if it was not measured.

        `last` is the measurement from the run's last step, if that step made one.
        """
        return last

    def factors(self, problem: Problem, state: OwnState, passes: int | None = None) -> Factors:
        """Return the approximation factors after `passes` passes, by default after all of them."""
        return Factors(threshold(problem.matchoid.p, passes or 1).beta)

    def notes(self, problem: Problem, state: OwnState) -> Iterable[str]:
        """Return notes for the user on any guarantees that the solver could not prove."""
        return ()

    def proof(self, problem: Problem, state: OwnState) -> Proof:
        """Return the data that a certificate needs to recompute the state's bound."""
        return Proof(state.duals, "oracle" if problem.request.matroid else "prices")


class StatefulSearch(Protocol):
    """A sequential search over a scan's *survivors*, the rows that pass its parallel filter.

    On Beam, each search is one key of a stateful step. Its `progress` is an opaque value that the
    caller stores between calls.
    """

    def must_process(self, rows: int, size: int) -> bool:
        """Return whether `rows` waiting survivors, of `size` total bytes, must be processed now."""

    def process(self, progress: Any, waiting: list[Rows]) -> Any:
        """Return the search's progress after these survivors have arrived."""

    def finish(self, progress: Any) -> Any:
        """Return the progress at the end of the pass, whose `accepted` counts the exchanges."""


class Scan(Protocol):
    """The parallel part of a pass. Threads may add blocks at the same time."""

    @property
    def summary(self) -> Any:
        """What the scan has gathered so far, whose `rows` counts the rows that it has read.

        Summaries of different blocks merge in any order.
        """

    def add(self, block: Block) -> ScreenedBlock:
        """Add a block to the summary, and return its survivors for each search."""


class ScanSolver(Solver[OwnState]):
    """A solver whose pass is one scan of the table, on all workers.

    For each pass, the caller asks for the `schedule`, and feeds all blocks to a `scan` and its
    survivors to the `searches`. `after_scan` then gives the next state.
    """

    def dispatch(
        self,
        by_scans: Callable[[ScanSolver[Any]], _Outcome],
        by_stages: Callable[[StagedSolver[Any]], _Outcome],
    ) -> _Outcome:
        return by_scans(self)

    def estimate(self, encoder: Encoder, rows: int) -> Estimate:
        return estimate_of_scans(encoder, rows)

    @abstractmethod
    def initial_state(self, problem: Problem, sample: Rows) -> OwnState | InitialScan:
        """Return the first state from the survey's sample, or a scan that must come first."""

    def max_initial_scans(self, request: Request, rows: float, width: int | None) -> int:
        """Return the maximum number of initial scans, not counting those for lower quotas."""
        return 0

    def may_need_preparatory_pass(self, request: Request) -> bool:
        """Return whether the first state may need an uncounted pass before it `is_ready`."""
        return False

    def schedule(self, problem: Problem, state: OwnState) -> Any:
        """Return what all workers need for the next pass beside the state, such as thresholds."""
        return None

    def searches(
        self, problem: Problem, state: OwnState, schedule: Any
    ) -> list[tuple[StatefulSearch, Any]]:
        """Return each search of the next pass, with its progress before any survivor arrives."""
        return []

    @abstractmethod
    def scan(self, problem: Problem, state: OwnState, schedule: Any) -> Scan:
        """Return an empty scan for the next pass."""

    def pieces(self, problem: Problem, block: Block, threads: int) -> Iterable[Block]:
        """Split a block into pieces of a suitable size for scanning with `threads` threads."""
        size = piece_rows(problem.request, problem.encoder.width, problem.facts.rows, threads)
        return split_block(block, size)

    def after_scan(
        self, problem: Problem, state: OwnState, final_progress: Sequence[Any], summary: Any
    ) -> OwnState:
        """Return the state after a pass. The caller adds the time that it took.

        Args:
            problem: The objective and the constraints.
            state: The state before the pass.
            final_progress: Each search's progress after `StatefulSearch.finish`.
            summary: What the scan gathered from all rows.
        """
        rows = problem.facts.rows
        if summary.rows != rows:
            raise InputError(
                f"The input changed: it had {rows:,} rows, and now has {summary.rows:,}."
            )
        return self.close_pass(problem, state, final_progress, summary)

    @abstractmethod
    def close_pass(
        self, problem: Problem, state: OwnState, final_progress: Sequence[Any], summary: Any
    ) -> OwnState:
        """Do the work of `after_scan`, once the summary is known to be of the whole table."""

    @abstractmethod
    def rank(self, problem: Problem, chosen: Rows) -> Rows:
        """Return the rows of an answer by rank, each with its gain. Any given rows come first."""

    def rank_incumbent(self, problem: Problem, state: OwnState) -> Rows:
        """Return what `rank` does for a state's incumbent."""
        assert isinstance(state, PoolState)
        return self.rank(problem, Rows.union([state.incumbent]))

    def ranker(
        self, load: Callable[[], tuple[Problem, OwnState]], store: Store, size: int
    ) -> Ranker:
        return _WholeRanker(self, load)


@dataclass(frozen=True)
class _WholeRanker:
    """The `Ranker` for a selection that fits in memory, which takes one piece and no stages."""

    solver: ScanSolver[Any]
    load: Callable[[], tuple[Problem, Any]]
    pieces: int = 1

    def stages(self) -> list[Stage]:
        return []

    def ranked_piece(self, piece: int) -> Rows:
        problem, state = self.load()
        evaluated = problem.facts.given
        if evaluated is None:
            ranked = self.solver.rank_incumbent(problem, state)
        else:
            ranked = self.solver.rank(problem, Rows.union([problem.objective.prepare(evaluated)]))
        return ranked.between(len(problem.given_rows), len(ranked))

    def measurement(self) -> None:
        return None


@dataclass(frozen=True)
class Step:
    """A step of a staged solver, from one state to the next.

    Attributes:
        title: For the progress display and the job's graph.
        work: Takes the problem, the state and the number of threads. Returns the stages, and a
            function that computes the next state once they have run.
        is_distributed: Whether its tasks go to all workers. If not, one task does them all.
    """

    title: str
    work: Callable[[Problem, Any, int], Work]
    is_distributed: bool = True


class StepShape(NamedTuple):
    """The outline of a step, for building a Beam pipeline before the problem is known.

    Attributes:
        title: The step's title.
        stages: How many stages the step usually has. A wrong count costs only time.
        keyed_stage: The position of its stateful stage, if it has one.
    """

    title: str
    stages: int
    keyed_stage: int | None = None


class StepOutline(NamedTuple):
    """The usual shapes of a staged solver's steps: initialisation, one pass, and the ranking."""

    initial_steps: list[StepShape]
    one_pass: list[StepShape]
    ranking: StepShape


class StagedSolver(Solver[OwnState]):
    """A solver whose rows and solution are records in the problem's `stores`."""

    def dispatch(
        self,
        by_scans: Callable[[ScanSolver[Any]], _Outcome],
        by_stages: Callable[[StagedSolver[Any]], _Outcome],
    ) -> _Outcome:
        return by_stages(self)

    @abstractmethod
    def initial_steps(
        self, problem: Problem, keys: Ints | None = None, legacy_state: State | None = None
    ) -> list[Step]:
        """Return the steps that make the first state.

        Args:
            problem: The objective and the constraints.
            keys: The keys of a feasible selection to start from, if one is known.
            legacy_state: A state written by release 0.2, whose history and proof are kept.
        """

    @abstractmethod
    def one_pass(self, problem: Problem) -> list[Step]:
        """Return the steps of a pass."""

    @abstractmethod
    def stages_of(self, step: Step, problem: Problem) -> list[Stage]:
        """Return placeholder stages with the shape of a step, for building a Beam pipeline."""

    @abstractmethod
    def outline(self) -> StepOutline:
        """Return the shapes of the steps, for a pipeline that is built before the survey."""

    @abstractmethod
    def run_step(self, step: Step, problem: Problem, state: Any, threads: int) -> OwnState:
        """Carry out a step in this process, and return the state after it."""

    @abstractmethod
    def has_work_records(self, problem: Problem, state: OwnState) -> bool:
        """Return whether the work records that the next pass reads are there."""

    @abstractmethod
    def rebuild_stages(self, problem: Problem, state: OwnState) -> list[Stage]:
        """Return the stages that compute missing work records again."""

    @abstractmethod
    def discard_initial_records(self, work: Store, checkpoints: Store | None) -> None:
        """Delete what an unfinished initialisation has left in the work and checkpoint stores."""
