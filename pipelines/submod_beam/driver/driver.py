"""Chains the jobs of a run. It does no arithmetic on rows."""

import gc
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from submod_core.blocks.threads import single_threaded_blas
from submod_core.errors import InputError
from submod_core.inputs.columns import check_same_length
from submod_core.inputs.encoder import Encoder
from submod_core.inputs.facts import Facts
from submod_core.problem.problem import Problem
from submod_core.request.sizing import opening_scans
from submod_core.results import outcome
from submod_core.results.assignment import serves_input
from submod_core.results.reading import reading_lines
from submod_core.results.result import Result, percent, standing
from submod_core.streaming.state import State
from submod_core.streaming.stopping import most_passes, stop_reason
from submod_core.survey.clients import with_clients

from .. import progress
from ..checkpoints.folder import Folder
from ..checkpoints.identity import Identity, identity_of, token_of
from ..checkpoints.kept_graph import claim_graph
from ..errors import RunError
from ..output.publish import publish
from ..reading import staging
from ..reading.plan import Plan
from ..settings import FileOptions
from ..storage import located, locked, shown, storage_of
from ..transforms.finish import rank
from ..transforms.merging import Merging
from ..transforms.survey import TOO_FEW_SCANS
from . import jobs
from .dry_run import dry_run
from .long_table import pivoted
from .run import Run
from .source import Path, Source

_MANY_REFERENCES = 100_000


def select_files(
    inputs: Path | Sequence[Path], objective: Any, *, output: Path, **options: Unpack[FileOptions]
) -> Result:
    """Run `submod select` on files, folders or patterns, and return what it wrote to `output`.

    The same call goes on from the checkpoints there. Wrong input raises `InputError`, and a
    failed job `RunError`.
    """
    if options.get("dry_run"):
        return dry_run(Source.found(inputs, objective, output, options))
    with open_driver(inputs, objective, output, options) as driver:
        result = driver.complete()

    def table(name: str) -> pa.Table:
        path = f"{located(output)}/{name}.parquet"
        with storage_of(path).open(path) as file:
            return pq.read_table(file)

    return replace(
        result,
        table=table("selection") if result.table is None else result.table,
        assignments=None if result.counts is None else table("assignments"),
    )


@contextmanager
def open_driver(
    inputs: Path | Sequence[Path],
    objective: Any,
    output: Path,
    options: Mapping[str, Any],
    given: Any = None,
) -> Iterator["Driver"]:
    """Checks all that can be checked before a scan, and only then touches the output folder."""
    source = Source.found(inputs, objective, output, options, given)
    settings, runner, output = source.settings, source.runner, located(output)
    manifest = source.manifest()
    # A long table is checked only as it is read, and its sites are the run's input.
    encoder = None if source.request.pairs else Encoder(manifest.request, manifest.head())
    request = encoder.request if encoder else source.request
    identity = identity_of(
        request,
        settings,
        source.files,
        source.reference + source.item_weights,
        source.beside,
        output,
    )
    folder = Folder(output, token_of(identity))
    with (
        locked(f"{output}/checkpoints"),
        runner.opened(output, settings.restart),
        single_threaded_blas(),
    ):
        if settings.restart:
            folder.clear()
        try:
            if encoder is None:
                if folder.has_survey():
                    folder.survey(identity)
                source, manifest = pivoted(source, manifest, folder)
                encoder = Encoder(manifest.request, manifest.head())
            run = Run(
                folder, encoder, settings, runner.threads, uuid.uuid4().hex, source.kept_graph
            )
            yield Driver(run, source, source.plan(manifest, folder.work), identity)
        except InputError:
            if not folder.has_survey():
                folder.tidy()
            raise


class Driver:
    def __init__(self, run: Run, source: Source, plan: Plan, identity: Identity) -> None:
        self._run, self._source, self._plan, self._identity = run, source, plan, identity
        self._problem: Problem | None = None  # held, so that local jobs share it

    def complete(self) -> Result:
        """Run to the end, and publish. On Ctrl-C, publish the best selection so far."""
        try:
            problem, state = self.advance()
            done = len(state.history)
            progress.begin(
                "Collecting the rows", self._plan.rows * outcome.needs_whole_table(problem)
            )
            self._job("finish", partial(jobs.finish, run=self._run, done=done))
            if problem.request.assign:
                progress.begin("Assigning", self._plan.rows * serves_input(problem))
                self._job("assign", partial(jobs.assign, run=self._run, done=done))
            result = self._publish(problem, state, stop_reason(problem, state) or "passes")
        except KeyboardInterrupt:
            if self._problem is not None:
                self._publish_interrupted(self._problem)
            raise
        self._run.folder.tidy()
        return result

    def advance(self, until: int | None = None) -> tuple[Problem, State]:
        """Do what is not yet done, up to the end or to pass `until`."""
        folder = self._run.folder
        facts = folder.survey(self._identity)["facts"] if folder.has_survey() else None
        for line in reading_lines(self._source.account(self._run.encoder, self._plan)):
            progress.say(line)
        self._stage()
        # A run goes on as it began, even if this release would now choose otherwise.
        on_graph = facts.graph is not None if facts else bool(self._run.kept_graph) or None
        encoder = self._run.encoder.for_table(self._plan.rows, on_graph)
        merging = Merging(self._source.runner.fanout(len(self._plan.parts)))
        self._run = run = replace(self._run, encoder=encoder, merging=merging)
        if facts:
            self._check_read_alike(facts)
        else:
            run.save("identity", self._identity)
        if encoder.request.on_graph:
            self._build_graph(facts)
        if not facts and encoder.request.on_graph:
            progress.begin("Selecting on the graph")
            self._job("refine", partial(jobs.first_selection, run=run), tasks=1)
        elif not facts:
            self._survey()
        self._problem = problem = run.problem()
        state = run.state(folder.last_pass())
        if state.history:
            progress.say(f"Going on from pass {len(state.history)}.")
        last = most_passes(problem) if until is None else min(until, most_passes(problem))
        while stop_reason(problem, state) is None and (done := len(state.history)) < last:
            count = min(run.settings.passes_per_job, last - done)
            step = f"pass {done + 1}" if count == 1 else f"passes {done + 1} to {done + count}"
            run.check_input()
            progress.begin(step.capitalize(), self._plan.rows)
            self._job(step, partial(jobs.passes, run=run, done=done, count=count))
            state = run.state(max(folder.last_pass(), done + 1))
            _report_passes(problem, state, done)
        return problem, state

    def _survey(self) -> None:
        """Few runs need scans for feasible rows, so a job gets room for them only on a new try."""
        encoder, scans = self._run.encoder, 0
        usual = opening_scans(encoder.request, self._plan.rows, encoder.width)
        while True:
            progress.begin(
                "Seeking rows that meet --at-least" if scans else "Survey", self._plan.rows
            )
            try:
                return self._job("survey", partial(jobs.survey, run=self._run, scans=usual + scans))
            except RunError as error:
                if TOO_FEW_SCANS not in str(error):
                    raise
            scans = 4 * max(scans, 1)

    def _check_read_alike(self, surveyed: Facts) -> None:
        """submod 0.1 took a closing total for data, and gave clients their weights by position."""
        encoder, weights = self._run.encoder, surveyed.reference_weights
        wanted = encoder.request.needs.reference
        if wanted and wanted.are_columns and encoder.request.reference is not None:
            read = jobs.ReadReference(self._run)
            weights = with_clients(surveyed, encoder.request, len(weights), read).reference_weights
        if surveyed.rows != self._plan.rows or not np.allclose(
            weights, surveyed.reference_weights, 1e-9, 0
        ):
            raise InputError(
                f"The checkpoints in {shown(self._run.folder.path)} are of a run that misread the "
                "table. Give --restart to discard them."
            )

    def _job(self, step: str, build: Callable[[Any], None], tasks: int | None = None) -> None:
        self._source.runner.run(step, build, len(self._plan.parts) if tasks is None else tasks)
        references = len(self._problem.facts.reference_weights) if self._problem else 0
        if self._run.is_large or self._run.encoder.request.until or references > _MANY_REFERENCES:
            # The local runner leaves its copies of the state in cycles, and here they are large.
            gc.collect()
            pa.default_memory_pool().release_unused()

    def _build_graph(self, surveyed: Facts | None) -> None:
        """Whatever it still lacks. A graph that was deleted with the work files is built again."""
        run, store = self._run, self._run.graph_store
        with (
            locked(run.kept_graph, "--graph")
            if run.kept_graph and not store.has("summary")
            else ExitStack()
        ):
            if run.kept_graph:
                claim_graph(store, run.encoder.request, run.settings, self._plan)
            if not (run.has("facts") and store.has("layout")):
                progress.begin("Survey", self._plan.rows)
                self._job("survey", partial(jobs.survey_for_graph, run=run))
            graph = run.graph(run.load("facts"))
            if not (graph.is_built and graph.is_attached):
                progress.begin("Reading the vectors", self._plan.rows)
                self._job("graph", partial(jobs.build_graph, run=run))
        if surveyed and surveyed.graph and surveyed.graph.token != graph.facts().token:
            raise InputError(
                f"The checkpoints in {shown(run.folder.path)} are of another neighbour graph. "
                "Give --restart to discard them, or another --output."
            )

    def _stage(self) -> None:
        plan = self._staged(replace(self._plan, beside=None), "plan")
        if self._plan.beside:
            plan = replace(plan, beside=self._staged(self._plan.beside, "with/plan"))
            check_same_length(plan.rows, plan.beside.rows if plan.beside else 0)
        self._plan = plan

    def _staged(self, plan: Plan, name: str) -> Plan:
        """Parse the text, unless an earlier call has and its work files are all still there."""
        run, folder = self._run, plan.work_folder
        present = {entry.path[len(folder) + 1 :] for entry in storage_of(folder).below(folder)}
        if "plan" in present:
            earlier: Plan = run.load(name)
            staged = (each for part in earlier.parts for each in part.staged)
            if set(plan.needed) <= set(earlier.needed) and all(each in present for each in staged):
                files = [
                    replace(file, dialect=old.dialect)
                    for file, old in zip(plan.files, earlier.files, strict=True)
                ]
                plan = replace(
                    plan, files=files, parts=earlier.parts, types=earlier.types, notes=earlier.notes
                )
        run.save(name, plan)
        while parts := staging.unstaged(plan):
            progress.begin("Parsing", sum(part.stop - part.start for part in parts), "bytes")
            self._job("parse", partial(jobs.stage_text, run=run, name=name), len(parts))
            plan = run.load(name)
        return plan

    def _publish(self, problem: Problem, state: State, stopped: str) -> Result:
        rows = self._run.load(f"rows-{len(state.history)}")
        reading = self._source.account(self._run.encoder, self._plan)
        if problem.request.assign and stopped != "interrupted":
            firsts = self._run.load("assigned")
            rows["assigned"] = lambda: (self._run.load(f"assigned-{first}") for first in firsts)
        about = reading, self._source.request, self._source.origin
        return publish(self._run.folder, self._plan, rows, problem, state, stopped, *about)

    def _publish_interrupted(self, problem: Problem) -> None:
        run = self._run
        state = run.state(run.folder.last_pass())
        if problem.request.until and not state.is_reached:
            return
        progress.begin("Interrupted; saving the best selection so far")
        ranking = rank(state, problem)
        collect = jobs.collector(run, ranking.keys)
        collected = [each for part in self._plan.parts for each in collect(part)]
        jobs.commit_rows(ranking, collected, None, run, len(state.history))
        progress.say(str(self._publish(problem, state, "interrupted")))


def _report_passes(problem: Problem, state: State, done: int) -> None:
    about = outcome.proof_about(problem, state.measured)
    scope = "" if about == "table" else f", on the {about}"
    for number, record in enumerate(outcome.passes_of(problem, state)[done:], done + 1):
        reached, bound = standing(record)
        measure = "value" if record.cost is None else "cost"
        progress.say(
            f"Pass {number}: {measure} {reached}, bound {bound}, certified "
            f"{percent(record.certified)}{scope}"
        )
