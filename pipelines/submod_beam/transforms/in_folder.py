"""The sparse solver within a user's pipeline, whose graph is drawn before any size is known."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import AsSingleton

from submod_core.graph.build import building_stages
from submod_core.graph.graph import Graph
from submod_core.graph.staging import Staging
from submod_core.inputs.encoder import Encoder
from submod_core.inputs.facts import Facts
from submod_core.inputs.tables import read_reference
from submod_core.kernels.threads import single_threaded_blas
from submod_core.problem.problem import Problem, Stores
from submod_core.rows.rows import Rows
from submod_core.sparse import steps
from submod_core.sparse.ending import Ending
from submod_core.survey.layout import graph_in, lay_out, staging_in, with_graph
from submod_core.tasks.stage import Work

from ..checkpoints.file_store import FileStore
from .gathering import Source
from .in_parts import InParts
from .merging import Merging, unpacked
from .stages import RunWork, Slot
from .survey import accumulate

# The stages of each kind of work, where no exchange needs relays.
_OF_GRAPH, _OF_PARTS, _OF_START, _OF_ROUND, _OF_PASS, _OF_ENDING = 13, 6, 2, 5, 8, 5


def _slots(count: int, is_round: bool = False) -> list[Slot]:
    return [Slot(f"Stage {at + 1}", False, is_round and at == 1) for at in range(count)]


@dataclass(frozen=True)
class Workplace:
    """One run of the pipeline, which has a folder of its own."""

    folder: str
    encoder: Encoder
    rows: int

    def store(self, name: str) -> FileStore:
        return FileStore(f"{self.folder}/{name}-")

    def staging(self) -> Staging:
        return staging_in(self.store("work"), self.encoder, self.rows)

    def graph(self, facts: Facts) -> Graph | None:
        request = self.encoder.request
        return (
            graph_in(self.store("graph"), self.store("work"), request, facts)
            if request.on_graph
            else None
        )

    def problem(self) -> Problem:
        def parts() -> tuple[Encoder, Facts, Stores]:
            graph = self.graph(facts := self.store("work").get("facts", "facts"))
            stores = Stores(graph, self.store("work"), self.store("parts"))
            return self.encoder, with_graph(facts, graph) if graph else facts, stores

        return Problem.shared(self.folder, parts).reloaded_by(self.problem)


@dataclass(eq=False)
class SolveInFolder(beam.PTransform):
    """From one `Workplace` to a problem, its last state, the ranking and what that is worth."""

    source: Source
    passes: int
    threads: int
    merging: Merging

    def __post_init__(self) -> None:
        super().__init__()

    def expand(self, place: beam.PCollection) -> beam.PCollection:
        encoder = place | "Encoder" >> beam.Map(lambda it: it.encoder)
        staging = AsSingleton(place | "Staging" >> beam.Map(Workplace.staging))
        merged, bulks = accumulate(encoder, self.source, self.threads, self.merging, staging)
        opening = [("Make the parts", _slots(_OF_PARTS)), ("Start", _slots(_OF_START))]
        rounds = range(len(steps.OPENING_MOVES))
        opening += [*((f"Round {at + 1}", _slots(_OF_ROUND, True)) for at in rounds), ("Open", [])]
        state = (
            merged
            | "Lay out" >> beam.Map(_lay_out, bulks, AsSingleton(place), self.threads)
            | "Build" >> RunWork(_building, _slots(_OF_GRAPH), self.threads)
            | "Open" >> InParts(steps.opening, opening, self.threads)
        )
        one_pass = [("Round", _slots(_OF_PASS, True))]
        for number in range(1, self.passes + 1):
            state = state | f"Pass {number}" >> InParts(
                steps.one_pass, one_pass, self.threads, True
            )
        return state | "Rank" >> RunWork(_ending, _slots(_OF_ENDING), self.threads)


def _lay_out(merged: Any, bulks: list[Rows], place: Workplace, threads: int) -> Workplace:
    request = place.encoder.request
    facts = unpacked(merged, bulks).conclude(partial(read_reference, request))[0]
    place.store("work").put("facts", {"facts": facts})
    if graph := place.graph(facts):
        with single_threaded_blas():
            lay_out(graph, request, facts, place.staging(), threads)
    return place


def _building(place: Workplace) -> Work:
    graph = place.graph(place.store("work").get("facts", "facts"))
    return building_stages(graph, with_lists=True) if graph else [], lambda: (place.problem(), None)


def _ending(start: tuple[Problem, Any]) -> Work:
    problem, state = start
    assert problem.stores is not None
    ending = Ending(problem, state, problem.stores.work)
    return ending.stages(), lambda: (problem, state, ending.ranking(), ending.measured())
