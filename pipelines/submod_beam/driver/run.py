"""What every job of a run knows: its folder, its options and its input."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any
from weakref import WeakValueDictionary

import apache_beam as beam

from submod_core.blocks.block import Block
from submod_core.graph.graph import Graph
from submod_core.inputs.encoder import Encoder
from submod_core.inputs.facts import Facts
from submod_core.problem.problem import Problem
from submod_core.streaming.state import State
from submod_core.survey.on_graph import graph_in

from ..checkpoints import codec
from ..checkpoints.file_store import FileStore
from ..checkpoints.folder import Folder
from ..reading.blocks import read_blocks
from ..reading.finding import check_unchanged
from ..reading.plan import Part, Plan
from ..settings import Settings
from ..storage import storage_of
from ..transforms.gathering import Spread

_STATES: WeakValueDictionary[tuple[str, int], State] = WeakValueDictionary()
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
            facts: Facts = self.folder.survey()["facts"]
            return self.encoder, facts, self.graph(facts) if facts.graph else None

        problem = Problem.shared(self.call, parts)
        return problem.reloaded_by(self.problem) if self.is_large else problem

    def state(self, number: int) -> State:
        """After so many passes. A process shares one copy of a large one."""
        if not self.is_large:
            return self.folder.state(number)
        if (state := _STATES.get((self.call, number))) is None:
            state = self.folder.state(number).reloaded_by(partial(self.state, number))
            _STATES[self.call, number] = state
        return state

    @property
    def graph_store(self) -> FileStore:
        return (
            FileStore(f"{self.kept_graph}/") if self.kept_graph else self.folder.work_store("graph")
        )

    def graph(self, facts: Facts) -> Graph:
        return graph_in(
            self.graph_store, self.folder.work_store("run"), self.encoder.request, facts
        )

    def check_input(self) -> None:
        check_unchanged(self.plan().all_files + self.plan().reference + self.plan().item_weights)

    def source(self, start: beam.PCollection, label: str) -> beam.PCollection:
        parts = start | f"{label} parts" >> Spread(lambda: self.plan().parts)
        return parts | label >> beam.FlatMap(_read, self)


@lru_cache(maxsize=1)
def _plan(work: str, call: str) -> Plan:
    plan: Plan = codec.load(f"{work}/plan", _REMEDY)
    path = f"{work}/with/plan"
    return replace(plan, beside=codec.load(path, _REMEDY)) if storage_of(path).stat(path) else plan


def _read(part: Part, run: Run) -> Iterator[Block]:
    return read_blocks(run.plan(), part, run.encoder, run.threads)
