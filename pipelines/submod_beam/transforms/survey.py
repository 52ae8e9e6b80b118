"""The survey as a transform: from blocks of rows to the problem and its first state."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import AsList, AsSingleton

from submod_core.blocks.block import Block
from submod_core.blocks.threads import single_threaded_blas
from submod_core.inputs.encoder import Encoder
from submod_core.problem.problem import Problem
from submod_core.refinement.feasibility import KindSample
from submod_core.request.request import Request
from submod_core.streaming.opening import Unopened, open_run
from submod_core.streaming.state import State
from submod_core.survey.accumulator import SurveyAccumulator
from submod_core.survey.reference import ReadReference

from ..errors import RunError
from ..progress import count_rows
from .gathering import Merge, Source, Threaded
from .one_pass import OnePass

TOO_FEW_SCANS = "Rows that meet --at-least take more scans to find than this job has room for."


@dataclass(eq=False)
class Survey(beam.PTransform):
    """Takes one encoder, and gives one problem and one state.

    It has room for so many scans for rows that meet the lower quotas, which read nothing unless
    they are needed. Where f may not be monotone, a last scan brackets the optimum for the guesses.
    For --until, it finds what all rows together reach.
    """

    source: Source
    request: Request
    read_reference: ReadReference
    threads: int
    feasibility_scans: int

    def __post_init__(self) -> None:
        super().__init__()

    def expand(self, encoder: beam.PCollection) -> Any:
        accumulator = accumulate(encoder, self.source, self.threads)
        opened = accumulator | "Open" >> beam.FlatMap(
            _open, AsSingleton(encoder), self.read_reference
        ).with_outputs("problem", main="state")
        state = opened.state
        for number in range(self.feasibility_scans):
            scan = _FeasibilityScan(self.source, opened.problem, self.threads)
            state = state | f"Feasibility {number + 1}" >> scan
        if self.request.has_lower_quotas:
            state = state | "Opened" >> beam.Map(_opened)
        if self.request.needs.may_be_non_monotone or self.request.until:
            state = state | "Bracket" >> OnePass(
                self.source, opened.problem, self.threads, only_bracket=True
            )
        return opened.problem, state


@dataclass(eq=False)
class _FeasibilityScan(beam.PTransform):
    source: Source
    problem: beam.PCollection
    threads: int

    def __post_init__(self) -> None:
        super().__init__()

    def expand(self, opening: beam.PCollection) -> beam.PCollection:
        unopened = opening | "Unopened" >> beam.Filter(isinstance, Unopened)
        problem = AsSingleton(self.problem)
        return (
            self.source(unopened, "Read")
            | "Kinds" >> beam.ParDo(_SampleKinds(self.threads), problem, AsList(unopened))
            | "Merge" >> beam.CombineGlobally(Merge())
            | "Open" >> beam.Map(_after_scan, problem, AsSingleton(opening))
        )


class _SampleKinds(Threaded):
    def begin(self, *side_inputs: Any) -> None:
        problem, unopened = side_inputs
        self._scans = [each.scan(problem) for each in unopened]

    def pieces(self, element: Block) -> Iterable[Block]:
        return [element] * len(self._scans)

    def work(self, element: Block) -> Any:
        return self._scans[0][1](element)

    def outputs(self, result: int) -> Iterable[Any]:
        count_rows(result)
        return []

    def last_outputs(self) -> Iterable[Any]:
        return [kinds for kinds, _ in self._scans]


def _after_scan(kinds: KindSample, problem: Problem, opening: State | Unopened) -> State | Unopened:
    if isinstance(opening, State):
        return opening
    with single_threaded_blas():
        return opening.after(problem, kinds)


def _opened(opening: State | Unopened) -> State:
    if isinstance(opening, Unopened):
        raise RunError(TOO_FEW_SCANS)
    return opening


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
