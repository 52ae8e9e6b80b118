"""The pipelines of a run on files. Each reads its input from, and commits to, the run's folder.

Their graphs hold paths and options, never rows: a job request is limited to 10 MB.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.pvalue import AsList, AsSingleton

from submod_core.blocks.arrays import Ints
from submod_core.blocks.block import Block
from submod_core.blocks.rows import Rows
from submod_core.blocks.threads import single_threaded_blas
from submod_core.problem.problem import Problem
from submod_core.request.request import Request
from submod_core.results import outcome
from submod_core.streaming.on_graph import is_measured, open_on_graph
from submod_core.streaming.on_graph import measured as measured_on_graph
from submod_core.streaming.state import Measured, State
from submod_core.survey.on_graph import lay_out, with_graph

from .. import progress
from ..checkpoints.identity import Identity
from ..output.collecting import Buckets, Collected
from ..reading import staging
from ..reading.blocks import fetch
from ..reading.code_pages import notes_on_encodings
from ..reading.finding import check_unchanged
from ..reading.manifest import inspect
from ..reading.plan import Part
from ..transforms.assign import Assign
from ..transforms.finish import Measure, rank
from ..transforms.gathering import Spread, Threaded
from ..transforms.graph import BuildGraph, SearchNearest, graph_source
from ..transforms.merging import unpacked
from ..transforms.one_pass import OnePass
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


def survey_for_graph(pipeline: beam.Pipeline, run: Run) -> None:
    """The facts and the graph's layout. The survey is committed only with the first selection."""
    encoder = pipeline | beam.Impulse() | "Encoder" >> beam.Map(lambda _: run.encoder)
    merged, bulks = accumulate(encoder, run.source, run.threads, run.merging)
    _ = merged | "Lay out" >> beam.Map(_lay_out, bulks, run)


def _lay_out(merged: Any, bulks: list[Rows], run: Run) -> None:
    facts, sample = unpacked(merged, bulks).conclude(ReadReference(run))
    run.check_input()
    with single_threaded_blas():
        lay_out(run.graph(facts), run.encoder.request, facts, sample, run.threads)
    run.save("facts", facts)


def build_graph(pipeline: beam.Pipeline, run: Run) -> None:
    graph = pipeline | beam.Impulse() | "Graph" >> beam.Map(lambda _: run.graph(run.load("facts")))
    _ = graph | "Build" >> BuildGraph(run.source, run.encoder, run.threads)


def first_selection(pipeline: beam.Pipeline, run: Run) -> None:
    _ = pipeline | beam.Impulse() | "Refine" >> beam.Map(_open_on_graph, run)


def _open_on_graph(_: bytes, run: Run) -> None:
    graph = run.graph(facts := run.load("facts"))
    problem = Problem(run.encoder, with_graph(facts, graph), graph)
    with single_threaded_blas():
        _commit_survey(open_on_graph(problem), problem, run)


def passes(pipeline: beam.Pipeline, run: Run, done: int, count: int) -> None:
    """Up to `count` passes after the first `done`. Each is committed as it ends."""
    start = pipeline | beam.Impulse()
    problem = start | "Problem" >> beam.Map(lambda _: run.problem())
    state = start | "Previous state" >> beam.Map(lambda _: run.state(done))
    on_graph = run.encoder.request.on_graph
    source = graph_source(problem) if on_graph else run.source
    merging = replace(run.merging, may_read_again=not on_graph)
    for number in range(done + 1, done + count + 1):
        one_pass = OnePass(source, problem, run.threads, merging, on_graph=on_graph)
        state = state | f"Pass {number}" >> one_pass
        state = state | f"Commit {number}" >> beam.Map(_commit_pass, run, number)


def _commit_pass(state: State, run: Run, number: int) -> State:
    if len(state.history) != number:
        return state
    run.check_input()
    run.folder.commit_pass(state)
    # If another try committed first, its state is the one to go on from.
    return run.state(number)


def finish(pipeline: beam.Pipeline, run: Run, done: int) -> None:
    start = pipeline | beam.Impulse()
    problem = start | "Problem" >> beam.Map(lambda _: run.problem())
    ranking = problem | "Rank" >> beam.Map(lambda problem: rank(run.state(done), problem))
    sides = AsSingleton(problem), AsSingleton(ranking)
    if not run.encoder.request.on_graph:
        sampled = problem | "Sampled" >> beam.Filter(outcome.needs_whole_table)
        sums = run.source(sampled, "Read") | beam.ParDo(Measure(run.threads), *sides)
        measured = start | "Cost" >> beam.Map(
            lambda _, sums: outcome.measured_by_scan(sums), AsList(sums)
        )
    elif not is_measured(run.encoder.request, done):
        found = AsList(
            ranking | "Measure" >> SearchNearest(problem, run.threads, lambda rows: rows)
        )
        measured = start | "Cost" >> beam.Map(
            lambda _, *all_three: measured_on_graph(*all_three), *sides, found
        )
    else:
        measured = start | "Cost" >> beam.Map(lambda _: None)
    keys = ranking | "Keys" >> beam.Map(lambda rows: rows.keys)
    parts = keys | Spread(lambda _: run.plan().parts)
    collected = parts | "Fetch" >> beam.ParDo(_Fetch(run), AsSingleton(keys))
    _ = ranking | "Commit" >> beam.Map(
        commit_rows, AsList(collected), AsSingleton(measured), run, done
    )


def assign(pipeline: beam.Pipeline, run: Run, done: int) -> None:
    """After `finish`. Each part becomes a work file, named by its first row."""
    start = pipeline | beam.Impulse()
    problem = start | "Problem" >> beam.Map(lambda _: run.problem())
    ranking = start | "Ranking" >> beam.Map(lambda _: run.load(f"rows-{done}")["ranking"])
    parts = ranking | Assign(run.source, problem, ReadReference(run), run.threads)
    firsts = parts | "Store" >> beam.Map(_store_assigned, run)
    _ = start | "Commit" >> beam.Map(_commit_assigned, AsList(firsts), run)


def _store_assigned(part: pa.Table, run: Run) -> int:
    first: int = part["row"][0].as_py()
    run.save(f"assigned-{first}", part)
    return first


def _commit_assigned(_: bytes, firsts: Iterable[int], run: Run) -> None:
    run.check_input()
    run.save("assigned", sorted(firsts))


def collector(run: Run, keys: Ints) -> Callable[[Part], list[Collected]]:
    """For a part of the input: fetches and stores those of its rows that have these keys."""
    plan, by_key = run.plan(), np.argsort(keys)
    buckets = Buckets.of(keys, plan, run.encoder.width, run.folder.work_store("rows"))
    return lambda part: list(buckets.collect(fetch(plan, part, keys, run.encoder), by_key))


class _Fetch(Threaded):
    def __init__(self, run: Run) -> None:
        super().__init__(run.threads)
        self._run = run

    def begin(self, *side_inputs: Any) -> None:
        self._collect = collector(self._run, *side_inputs)

    def work(self, element: Part) -> list[Collected]:
        return self._collect(element)

    def outputs(self, result: list[Collected]) -> list[Collected]:
        return result


def commit_rows(
    ranking: Rows, collected: Iterable[Collected], measured: Measured | None, run: Run, done: int
) -> None:
    run.check_input()
    if not (pieces := list(collected)):  # an empty selection still gets the columns' types
        first_row = collector(run, np.array([0]))
        pieces = [each for part in run.plan().parts for each in first_row(part)]
    run.save(f"rows-{done}", {"ranking": ranking, "collected": pieces, "measured": measured})
