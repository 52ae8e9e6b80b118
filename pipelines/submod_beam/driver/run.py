"""What every job of a run knows: its folder, its options and its input."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any, TypeVar
from weakref import WeakValueDictionary

import apache_beam as beam

from submod_core.graph.graph import Graph
from submod_core.inputs.encoder import Encoder
from submod_core.inputs.facts import Facts
from submod_core.problem.problem import Problem
from submod_core.proof.state import State
from submod_core.rows.block import Block
from submod_core.rows.reloading import Reloadable
from submod_core.survey.on_graph import graph_in

from ..checkpoints import codec
from ..checkpoints.file_store import FileStore
from ..checkpoints.folder import Folder
from ..reading.blocks import read_blocks
from ..reading.finding import check_unchanged
from ..reading.plan import Part, Plan
from ..settings import Settings
from ..storage import storage_of
from ..transforms.gathering import Spread, Wanted
from ..transforms.merging import Merging
from .status import Status

_STATES: WeakValueDictionary[tuple[str, int], State] = WeakValueDictionary()
_HELD: dict[type, Reloadable] = {}
_Shared = TypeVar("_Shared", bound=Reloadable)
_REMEDY = "Delete it, and run the same command again."


@dataclass(frozen=True)
class Run:
    """What every job of one call of the driver knows."""

    folder: Folder
    encoder: Encoder
    settings: Settings
    threads: int
    call: str  # tells this call's cached objects from those of earlier calls
    kept_graph: str | None  # the folder of --graph
    merging: Merging = field(default_factory=Merging)
    is_sharded: bool = False  # then the driver loads neither the problem nor a state

    def save(self, name: str, content: Any) -> None:
        path = f"{self.folder.work}/{name}"
        storage_of(path).write(path, codec.dumps(content))

    def has(self, name: str) -> bool:
        path = f"{self.folder.work}/{name}"
        return storage_of(path).stat(path) is not None

    def load(self, name: str) -> Any:
        return codec.load(f"{self.folder.work}/{name}", _REMEDY)

    def plan(self) -> Plan:
        """Only once staging is over."""
        return _plan(self.folder.work, self.call)

    @property
    def is_large(self) -> bool:
        """Whether the state holds lists that grow with the table."""
        return self.encoder.request.on_graph or self.encoder.has_routes

    def problem(self) -> Problem:
        def parts() -> tuple[Encoder, Facts, Graph | None]:
            facts: Facts = self.folder.surveyed("facts")
            return self.encoder, facts, self.graph(facts) if facts.graph else None

        problem = Problem.shared(self.call, parts)
        return self._shared(problem, self.problem) if self._shares else problem

    def state(self, number: int) -> State:
        """After so many passes."""
        if not self._shares:
            return self.folder.state(number)
        if (state := _STATES.get((self.call, number))) is None:
            _STATES[self.call, number] = state = self.folder.state(number)
        return self._shared(state, partial(self.state, number))

    @property
    def _shares(self) -> bool:
        """Whether a process loads the problem and a state itself, once, for all its bundles."""
        return self.is_large or self.is_sharded or bool(self.merging.fanout)

    def _shared(self, content: _Shared, load: Callable[[], _Shared]) -> _Shared:
        if (
            self.merging.fanout or self.is_sharded
        ):  # a runner drops its side inputs after each bundle
            _HELD[type(content)] = content
        return content.reloaded_by(load)

    def status_name(self, done: int) -> str:
        """With the options that a status depends on, and that may change from call to call."""
        request = self.encoder.request
        return f"status-{done}-{request.passes}-{request.target}-{request.epsilon}"

    def leave_status(self, problem: Problem, state: State) -> None:
        """Where the run is sharded, or may yet turn out to be."""
        if self.is_sharded or self.encoder.request.on_graph:
            status = {"status": vars(Status.of(problem, state))}
            self.work.put(self.status_name(len(state.history)), status)

    @property
    def work(self) -> FileStore:
        return self.folder.work_store("run")

    @property
    def graph_store(self) -> FileStore:
        return (
            FileStore(f"{self.kept_graph}/") if self.kept_graph else self.folder.work_store("graph")
        )

    def graph(self, facts: Facts) -> Graph:
        return graph_in(self.graph_store, self.work, self.encoder.request, facts)

    def check_input(self) -> None:
        check_unchanged(self.plan().all_files + self.plan().reference + self.plan().item_weights)

    def source(self, start: beam.PCollection, label: str) -> beam.PCollection:
        parts = start | f"{label} parts" >> Spread(self._parts_for)
        return parts | label >> beam.FlatMap(_read, self)

    def _parts_for(self, start: Any) -> list[Part]:
        parts = self.plan().parts
        if isinstance(start, Wanted):
            return [part for part in parts if start.lie_in(part.first, part.rows)]
        return parts


def release_held() -> None:
    _HELD.clear()


@lru_cache(maxsize=1)
def _plan(work: str, call: str) -> Plan:
    plan: Plan = codec.load(f"{work}/plan", _REMEDY)
    path = f"{work}/with/plan"
    return replace(plan, beside=codec.load(path, _REMEDY)) if storage_of(path).stat(path) else plan


def _read(part: Part, run: Run) -> Iterator[Block]:
    return read_blocks(run.plan(), part, run.encoder, run.threads)
