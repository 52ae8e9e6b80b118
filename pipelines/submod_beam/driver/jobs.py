"""The pipelines of a run on files. Each reads its input from, and commits to, the run's folder.

Their graphs hold paths and options, never rows: a job request is limited to 10 MB.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.pvalue import AsList, AsSingleton

from submod_core.blocks.block import Block
from submod_core.blocks.moments import Moments
from submod_core.blocks.rows import Rows
from submod_core.inputs.encoder import Encoder
from submod_core.problem.problem import Problem
from submod_core.request.request import Request
from submod_core.results import outcome
from submod_core.streaming.state import State

from .. import progress
from ..checkpoints import codec
from ..checkpoints.folder import Folder
from ..checkpoints.identity import Identity
from ..reading import staging
from ..reading.blocks import Fetched, fetch, in_order, read_blocks
from ..reading.finding import check_unchanged
from ..reading.manifest import inspect
from ..reading.plan import Part, Plan
from ..settings import Settings
from ..storage import storage_of
from ..transforms.finish import Measure, rank, total
from ..transforms.gathering import Threaded
from ..transforms.one_pass import OnePass
from ..transforms.survey import Survey

_REMEDY = "Delete it, and run the same command again."


@dataclass(frozen=True)
class Run:
    """What every job of one call of the driver knows."""

    folder: Folder
    encoder: Encoder
    settings: Settings
    threads: int
    call: str  # tells this call's cached objects from those of earlier calls

    def save(self, name: str, content: Any) -> None:
        path = f"{self.folder.work}/{name}"
        storage_of(path).write(path, codec.dumps(content))

    def load(self, name: str) -> Any:
        return codec.load(f"{self.folder.work}/{name}", _REMEDY)

    def plan(self) -> Plan:
        """Only once staging is over."""
        return _plan(self.folder.work, self.call)

    def problem(self) -> Problem:
        return Problem.shared(self.call, lambda: (self.encoder, self.folder.survey()["facts"]))

    def check_input(self) -> None:
        check_unchanged(self.plan().files + self.plan().reference)

    def source(self, start: beam.PCollection, label: str) -> beam.PCollection:
        parts = start | f"{label} parts" >> _Parts(self, lambda run: run.plan().parts)
        return parts | label >> beam.FlatMap(_read, self)


@lru_cache(maxsize=1)
def _plan(work: str, call: str) -> Plan:
    plan: Plan = codec.load(f"{work}/plan", _REMEDY)
    return plan


class _Parts(beam.PTransform):
    """The bounded source: the plan's parts, spread over the workers."""

    def __init__(self, run: Run, parts: Any) -> None:
        super().__init__()
        self._run, self._parts = run, parts

    def expand(self, start: beam.PCollection) -> beam.PCollection:
        run, parts = self._run, self._parts
        return (
            start
            | "List"
            >> beam.FlatMap(lambda _: enumerate(parts(run))).with_output_types(tuple[int, Any])
            | "Spread" >> beam.GroupByKey()
            | "Parts" >> beam.FlatMap(lambda pair: pair[1])
        )


def _read(part: Part, run: Run) -> Iterator[Block]:
    return read_blocks(run.plan(), part, run.encoder, run.threads)


def stage_text(pipeline: beam.Pipeline, run: Run) -> None:
    start = pipeline | beam.Impulse()
    staged = (
        start
        | _Parts(run, lambda run: staging.unstaged(run.load("plan")))
        | "Stage" >> beam.ParDo(_Stage(run))
    )
    _ = start | "Commit" >> beam.Map(_commit_staged, AsList(staged), run)


class _Stage(Threaded):
    def __init__(self, run: Run) -> None:
        super().__init__(run.threads)
        self._run = run

    def begin(self, *side_inputs: Any) -> None:
        self._plan = self._run.load("plan")

    def work(self, element: Part) -> staging.Staged:
        return staging.stage(self._plan, element)

    def outputs(self, result: staging.Staged) -> list[staging.Staged]:
        progress.advance(result.part.stop - result.part.start)
        return [result]


def _commit_staged(_: bytes, staged: list[staging.Staged], run: Run) -> None:
    plan = run.load("plan")
    if staging.unstaged(plan):  # or else this is a second try, and the first got through
        check_unchanged(plan.files)
        run.save("plan", staging.with_staged(plan, staged))


def survey(pipeline: beam.Pipeline, run: Run) -> None:
    encoder = pipeline | beam.Impulse() | "Encoder" >> beam.Map(lambda _: run.encoder)
    problem, state = encoder | Survey(
        run.source, run.encoder.request, _ReadReference(run), run.threads
    )
    _ = state | "Commit" >> beam.Map(_commit_survey, AsSingleton(problem), run)


@dataclass(frozen=True)
class _ReadReference:
    run: Run

    def __call__(self, wanted: Request) -> Iterator[Block]:
        manifest = inspect(self.run.plan().reference, wanted, self.run.settings)
        manifest.head()  # fails if there are no rows
        return manifest.blocks(8_192)


def _commit_survey(state: State, problem: Problem, run: Run) -> None:
    run.check_input()
    identity: Identity = run.load("identity")
    run.folder.commit_survey(
        identity, replace(problem.facts, notes=problem.facts.notes + run.plan().notes), state
    )


def passes(pipeline: beam.Pipeline, run: Run, done: int, count: int) -> None:
    """Up to `count` passes after the first `done`. Each is committed as it ends."""
    start = pipeline | beam.Impulse()
    problem = start | "Problem" >> beam.Map(lambda _: run.problem())
    state = start | "Previous state" >> beam.Map(lambda _: run.folder.state(done))
    for number in range(done + 1, done + count + 1):
        state = state | f"Pass {number}" >> OnePass(run.source, problem, run.threads)
        state = state | f"Commit {number}" >> beam.Map(_commit_pass, run, number)


def _commit_pass(state: State, run: Run, number: int) -> State:
    if len(state.history) != number:
        return state
    run.check_input()
    run.folder.commit_pass(state)
    # If another try committed first, its state is the one to go on from.
    return run.folder.state(number)


def finish(pipeline: beam.Pipeline, run: Run, done: int) -> None:
    start = pipeline | beam.Impulse()
    problem = start | "Problem" >> beam.Map(lambda _: run.problem())
    ranking = problem | "Rank" >> beam.Map(lambda problem: rank(run.folder.state(done), problem))
    sampled = problem | "Sampled" >> beam.Filter(outcome.needs_whole_table)
    sums = run.source(sampled, "Read") | beam.ParDo(
        Measure(run.threads), AsSingleton(problem), AsSingleton(ranking)
    )
    parts = ranking | _Parts(run, lambda run: run.plan().parts)
    fetched = parts | "Fetch" >> beam.ParDo(_Fetch(run), AsSingleton(ranking))
    _ = ranking | "Commit" >> beam.Map(commit_rows, AsList(fetched), AsList(sums), run, done)


class _Fetch(Threaded):
    def __init__(self, run: Run) -> None:
        super().__init__(run.threads)
        self._run = run

    def begin(self, *side_inputs: Any) -> None:
        self._keys = side_inputs[0].keys

    def work(self, element: Part) -> list[Fetched]:
        return list(fetch(self._run.plan(), element, self._keys, self._run.encoder))

    def outputs(self, result: list[Fetched]) -> list[Fetched]:
        return result


def commit_rows(
    ranking: Rows, fetched: list[Fetched], sums: list[Moments], run: Run, done: int
) -> None:
    run.check_input()
    plan, pieces = run.plan(), list(fetched)
    names = plan.files[0].names
    if not pieces:  # an empty selection still gets the columns' types
        pieces = [
            each for part in plan.parts for each in fetch(plan, part, np.array([0]), run.encoder)
        ]
    found = np.concatenate([ranking.keys[:0], *(each.keys for each in pieces)])
    content = {
        "ranking": ranking,
        "table": in_order([each.table for each in pieces], found, ranking.keys, names),
        "as_typed": in_order([each.as_typed for each in pieces], found, ranking.keys, names),
        "sums": total(sums),
    }
    run.save(f"rows-{done}", content)
