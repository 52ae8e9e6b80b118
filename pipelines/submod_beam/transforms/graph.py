"""The neighbour graph on Beam: reading it, and measuring a selection on it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import AsList, AsSingleton

from submod_core.graph.measuring import Found
from submod_core.problem.problem import Problem
from submod_core.rows.rows import Rows
from submod_core.streaming.on_graph import measurement

from .gathering import Source, Spread, Threaded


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
