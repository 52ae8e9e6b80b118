"""The survey as a transform: from blocks of rows to the problem and its first state."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import AsSingleton

from submod_core.blocks.block import Block
from submod_core.blocks.threads import single_threaded_blas
from submod_core.inputs.encoder import Encoder
from submod_core.problem.problem import Problem
from submod_core.request.request import Request
from submod_core.streaming.passes import open_run
from submod_core.survey.accumulator import SurveyAccumulator
from submod_core.survey.reference import ReadReference

from ..progress import count_rows
from .gathering import Merge, Source, Threaded
from .one_pass import OnePass


@dataclass(eq=False)
class Survey(beam.PTransform):
    """Takes one encoder, and gives one problem and one state.

    Where f may not be monotone, a second scan brackets the optimum for the guesses.
    """

    source: Source
    request: Request
    read_reference: ReadReference
    threads: int

    def __post_init__(self) -> None:
        super().__init__()

    def expand(self, encoder: beam.PCollection) -> Any:
        accumulator = accumulate(encoder, self.source, self.threads)
        opened = accumulator | "Open" >> beam.FlatMap(
            _open, AsSingleton(encoder), self.read_reference
        ).with_outputs("problem", main="state")
        state = opened.state
        if self.request.needs.may_be_non_monotone:
            state = state | "Bracket" >> OnePass(
                self.source, opened.problem, self.threads, only_bracket=True
            )
        return opened.problem, state


def accumulate(encoder: beam.PCollection, source: Source, threads: int) -> beam.PCollection:
    """One `SurveyAccumulator` of the whole input, or None if it has no block."""
    return (
        source(encoder, "Read")
        | "Count" >> beam.ParDo(_Count(threads), AsSingleton(encoder))
        | "Merge" >> beam.CombineGlobally(Merge())
    )


class _Count(Threaded):
    def begin(self, *side_inputs: Any) -> None:
        self._accumulator = SurveyAccumulator(*side_inputs)

    def work(self, element: Block) -> int:
        return self._accumulator.add(element)

    def outputs(self, result: int) -> Iterable[Any]:
        count_rows(result)
        return []

    def last_outputs(self) -> Iterable[Any]:
        return [self._accumulator]


def _open(
    accumulator: SurveyAccumulator | None, encoder: Encoder, read_reference: ReadReference
) -> Iterator[Any]:
    with single_threaded_blas():
        facts, sample = (accumulator or SurveyAccumulator(encoder)).conclude(read_reference)
        problem = Problem(encoder, facts)
        state = open_run(problem, sample)
    yield beam.pvalue.TaggedOutput("problem", problem)
    yield state
