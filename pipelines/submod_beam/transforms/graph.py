"""The neighbour graph on Beam: building it, reading it, and measuring a selection on it.

Vectors and lists pass between tasks through the graph's store, which is also their checkpoint.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import AsList, AsSingleton

from submod_core.blocks.block import Block
from submod_core.blocks.rows import Rows
from submod_core.graph import build
from submod_core.graph.graph import Graph
from submod_core.graph.measuring import Found
from submod_core.inputs.encoder import Encoder
from submod_core.problem.problem import Problem
from submod_core.streaming.on_graph import measurement
from submod_core.survey.on_graph import Routed, route_block

from .. import progress
from .gathering import Source, Spread, Threaded


@dataclass(eq=False)
class BuildGraph(beam.PTransform):
    """Takes one graph with a layout, and gives it once it is built and has this run's columns."""

    source: Source
    encoder: Encoder
    threads: int

    def __post_init__(self) -> None:
        super().__init__()

    def expand(self, graph: beam.PCollection) -> beam.PCollection:
        routed = self.source(graph, "Read") | "Route" >> beam.ParDo(
            _Route(self.encoder, self.threads), AsSingleton(graph)
        )
        graph = graph | "Commit routes" >> beam.Map(_commit_routes, AsList(routed | beam.Keys()))
        for stage in build.STAGES:
            graph = graph | stage.title >> _RunStage(stage, self.threads)
        return graph | "Attach columns" >> beam.Map(_attach, AsList(routed | beam.Values()))


class _Route(Threaded):
    def __init__(self, encoder: Encoder, threads: int) -> None:
        super().__init__(threads)
        self._encoder = encoder

    def begin(self, *side_inputs: Any) -> None:
        (self._graph,) = side_inputs

    def work(self, element: Block) -> Routed:
        return route_block(self._graph, self._encoder, element)

    def outputs(self, result: Routed) -> Iterable[Routed]:
        progress.count_rows(len(result[1]))
        return [result]


def _commit_routes(graph: Graph, names: list[str | None]) -> Graph:
    build.commit_routes(graph, list(names))
    return graph


def _attach(graph: Graph, columns: list[Rows]) -> Graph:
    build.tidy(graph)
    graph.attach(list(columns))
    return graph


class _RunStage(beam.PTransform):
    """Gives the graph again, once all tasks of the stage are done."""

    def __init__(self, stage: build.Stage, threads: int) -> None:
        super().__init__()
        self._stage, self._threads = stage, threads

    def expand(self, graph: beam.PCollection) -> beam.PCollection:
        stage, side = self._stage, AsSingleton(graph)

        def missing(graph: Graph) -> list[int]:
            if (tasks := stage.missing(graph)) and stage.by_shard:
                progress.begin(stage.title, len(tasks), "shards")
            return tasks

        done = graph | Spread(missing) | "Run" >> beam.ParDo(_Task(stage.run, self._threads), side)
        return graph | "Wait" >> beam.Map(lambda graph, _: graph, AsList(done))


class _Task(Threaded):
    def __init__(self, run: Callable[[Graph, int], None], threads: int) -> None:
        super().__init__(threads)
        self._run = run

    def begin(self, *side_inputs: Any) -> None:
        (self._graph,) = side_inputs

    def work(self, element: int) -> int:
        self._run(self._graph, element)
        return element

    def outputs(self, result: int) -> Iterable[int]:
        progress.advance(1)
        return [result]


def _shards(problem: Problem) -> range:
    assert problem.graph is not None
    return problem.graph.shards


def _rows(shard: int, problem: Problem) -> Rows:
    assert problem.graph is not None
    return problem.graph.rows(shard)


def graph_source(problem: beam.PCollection) -> Source:
    """The bounded source of a pass on the graph: the rows of each shard, with their lists."""

    def source(start: beam.PCollection, label: str) -> beam.PCollection:
        shards = start | f"{label} shards" >> Spread(
            lambda _, it: _shards(it), AsSingleton(problem)
        )
        return shards | label >> beam.Map(_rows, AsSingleton(problem))

    return source


@dataclass(eq=False)
class SearchNearest(beam.PTransform):
    """From at most one element, which holds a selection, to what its measurement finds."""

    problem: beam.PCollection
    threads: int
    selection_in: Callable[[Any], Rows]

    def __post_init__(self) -> None:
        super().__init__()

    def expand(self, holder: beam.PCollection) -> beam.PCollection:
        problem = AsSingleton(self.problem)
        shards = holder | Spread(
            lambda _, it: _shards(it) if it.objective.has_distances else (), problem
        )
        return shards | "Search" >> beam.ParDo(
            _Search(self.selection_in, self.threads), problem, AsList(holder)
        )


class _Search(Threaded):
    def __init__(self, selection_in: Callable[[Any], Rows], threads: int) -> None:
        super().__init__(threads)
        self._selection_in = selection_in

    def begin(self, *side_inputs: Any) -> None:
        problem, (holder,) = side_inputs
        self._measurement = measurement(problem, self._selection_in(holder))

    def work(self, element: int) -> Found:
        assert self._measurement is not None
        return self._measurement.of_shard(element)
