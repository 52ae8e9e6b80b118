"""The pipelines of a run on files. Each reads its input from, and commits to, the run's folder.

Their graphs hold paths and options, never rows: a job request is limited to 10 MB.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import AsList, AsSingleton

from submod_core.graph.build import building_stages
from submod_core.graph.staging import Staging
from submod_core.kernels.threads import single_threaded_blas
from submod_core.problem.problem import Problem
from submod_core.proof.state import State
from submod_core.request.request import Request
from submod_core.rows.block import Block
from submod_core.rows.rows import Rows
from submod_core.streaming.on_graph import open_on_graph
from submod_core.survey.on_graph import lay_out, with_graph
from submod_core.tasks.stage import Stage

from .. import progress
from ..checkpoints.identity import Identity
from ..reading import staging
from ..reading.code_pages import notes_on_encodings
from ..reading.finding import check_unchanged
from ..reading.manifest import inspect
from ..reading.plan import Part
from ..transforms.gathering import Spread, Threaded
from ..transforms.graph import graph_source
from ..transforms.merging import unpacked
from ..transforms.one_pass import OnePass
from ..transforms.stages import RunStages
from ..transforms.survey import Survey, accumulate
from .run import Run


def stage_text(pipeline: beam.Pipeline, run: Run, name: str) -> None:
    """`name` is that of the plan's work file."""
    start = pipeline | beam.Impulse()
    staged = (
        start
        | Spread(lambda _: staging.unstaged(run.load(name)))
        | "Stage" >> beam.ParDo(_Stage(run, name))
    )
    _ = start | "Commit" >> beam.Map(_commit_staged, AsList(staged), run, name)


class _Stage(Threaded):
    def __init__(self, run: Run, name: str) -> None:
        super().__init__(run.threads)
        self._run, self._name = run, name

    def begin(self, *side_inputs: Any) -> None:
        self._plan = self._run.load(self._name)

    def work(self, element: Part) -> staging.Staged:
        return staging.stage(self._plan, element)

    def outputs(self, result: staging.Staged) -> list[staging.Staged]:
        progress.advance(result.part.stop - result.part.start)
        return [result]


def _commit_staged(_: bytes, staged: list[staging.Staged], run: Run, name: str) -> None:
    plan = run.load(name)
    if staging.unstaged(plan):  # or else this is a second try, and the first got through
        check_unchanged(plan.files)
        run.save(name, staging.with_staged(plan, staged))


def survey(pipeline: beam.Pipeline, run: Run, scans: int) -> None:
    encoder = pipeline | beam.Impulse() | "Encoder" >> beam.Map(lambda _: run.encoder)
    problem, state = encoder | Survey(
        run.source,
        run.encoder.request,
        ReadReference(run),
        run.threads,
        run.merging,
        scans,
    )
    _ = state | "Commit" >> beam.Map(_commit_survey, AsSingleton(problem), run)


@dataclass(frozen=True)
class ReadReference:
    run: Run

    def __call__(self, wanted: Request) -> Iterator[Block]:
        files = getattr(self.run.plan(), wanted.options.get("table", "reference"))
        manifest = inspect(files, wanted, self.run.settings.for_other_tables())
        manifest.head()  # fails if there are no rows
        return manifest.blocks(8_192)


def _commit_survey(state: State, problem: Problem, run: Run) -> None:
    run.check_input()
    identity: Identity = run.load("identity")
    plan = run.plan()
    notes = [
        *plan.notes,
        *(plan.beside.notes if plan.beside else []),
        *notes_on_encodings(plan.all_files),
    ]
    run.folder.commit_survey(
        identity, replace(problem.facts, notes=problem.facts.notes + notes), state
    )
    run.leave_status(problem, state)


def survey_for_graph(pipeline: beam.Pipeline, run: Run, staging: Staging) -> None:
    """The facts and the graph's layout. The survey is committed only with the first selection."""
    encoder = pipeline | beam.Impulse() | "Encoder" >> beam.Map(lambda _: run.encoder)
    merged, bulks = accumulate(encoder, run.source, run.threads, run.merging, staging)
    _ = merged | "Lay out" >> beam.Map(_lay_out, bulks, run, staging)


def _lay_out(merged: Any, bulks: list[Rows], run: Run, staging: Staging) -> None:
    run.check_input()
    facts = unpacked(merged, bulks).conclude(ReadReference(run))[0]
    with single_threaded_blas():
        lay_out(run.graph(facts), run.encoder.request, facts, staging, run.threads)
    run.save("facts", facts)


def build_graph(pipeline: beam.Pipeline, run: Run, with_lists: bool) -> None:
    stages = partial(_building_stages, run, with_lists)
    _ = pipeline | beam.Impulse() | "Build" >> RunStages(stages, run.threads)


def _building_stages(run: Run, with_lists: bool) -> list[Stage]:
    return building_stages(run.graph(run.load("facts")), with_lists)


def first_selection(pipeline: beam.Pipeline, run: Run) -> None:
    _ = pipeline | beam.Impulse() | "Refine" >> beam.Map(_open_on_graph, run)


def _open_on_graph(_: bytes, run: Run) -> None:
    graph = run.graph(facts := run.load("facts"))
    problem = Problem(run.encoder, with_graph(facts, graph), graph)
    with single_threaded_blas():
        state = open_on_graph(problem, run.load("start") if run.has("start") else None)
        _commit_survey(state, problem, run)


def passes(pipeline: beam.Pipeline, run: Run, done: int, count: int) -> None:
    """Up to `count` passes after the first `done`. Each is committed as it ends."""
    start = pipeline | beam.Impulse()
    problem = start | "Problem" >> beam.Map(lambda _: run.problem())
    state = start | "Previous state" >> beam.Map(lambda _: run.state(done))
    if not count:  # for a driver that wants only the status
        _ = state | "Status" >> beam.Map(
            lambda it, of: run.leave_status(of, it), AsSingleton(problem)
        )
    on_graph = run.encoder.request.on_graph
    source = graph_source(problem) if on_graph else run.source
    merging = replace(run.merging, may_read_again=not on_graph)
    for number in range(done + 1, done + count + 1):
        one_pass = OnePass(source, problem, run.threads, merging, on_graph=on_graph)
        state = state | f"Pass {number}" >> one_pass
        state = state | f"Commit {number}" >> beam.Map(
            _commit_pass, AsSingleton(problem), run, number
        )


def _commit_pass(state: State, problem: Problem, run: Run, number: int) -> State:
    if len(state.history) != number:
        return state
    run.check_input()
    run.folder.commit_pass(state)
    # If another try committed first, its state is the one to go on from.
    state = run.state(number)
    run.leave_status(problem, state)
    return state
