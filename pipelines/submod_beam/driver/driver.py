"""Chains the jobs of a run. It does no arithmetic on rows."""

import gc
import os
import posixpath
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import pyarrow as pa
import pyarrow.parquet as pq

from submod_core.blocks.threads import single_threaded_blas
from submod_core.errors import InputError
from submod_core.inputs.encoder import Encoder
from submod_core.inputs.facts import Facts
from submod_core.problem.parsing import make_request
from submod_core.problem.problem import Problem
from submod_core.request.graph_choice import require_graph
from submod_core.request.request import Request
from submod_core.results import outcome
from submod_core.results.result import Result, percent, standing
from submod_core.streaming.state import State
from submod_core.streaming.stopping import most_passes, stop_reason

from .. import progress
from ..checkpoints.folder import Folder, is_own
from ..checkpoints.identity import Identity, identity_of, token_of
from ..checkpoints.kept_graph import claim_graph
from ..output.publish import publish
from ..reading import staging
from ..reading.finding import find_files
from ..reading.manifest import inspect
from ..reading.plan import Plan
from ..runners.runner import Runner
from ..settings import SETTINGS, FileOptions, Settings
from ..storage import PARTIAL, located, locked, shown, storage_of
from ..transforms.finish import rank
from . import jobs
from .run import Run

Path = str | os.PathLike[str]


def select_files(
    inputs: Path | Sequence[Path], objective: Any, *, output: Path, **options: Unpack[FileOptions]
) -> Result:
    """Run `submod select` on files, folders or patterns, and return what it wrote to `output`.

    The same call goes on from the checkpoints there. Wrong input raises `InputError`, and a
    failed job `RunError`.
    """
    with open_driver(inputs, objective, output, options) as driver:
        result = driver.complete()
    if result.table is not None:
        return result
    path = f"{located(output)}/selection.parquet"
    with storage_of(path).open(path) as file:
        return replace(result, table=pq.read_table(file))


@contextmanager
def open_driver(
    inputs: Path | Sequence[Path],
    objective: Any,
    output: Path,
    options: Mapping[str, Any],
    given: Any = None,
) -> Iterator["Driver"]:
    """Checks all that can be checked before a scan, and only then touches the output folder."""
    settings = Settings(**{name: value for name, value in options.items() if name in SETTINGS})
    request = make_request(
        objective, {n: v for n, v in options.items() if n not in SETTINGS}, given
    )
    output, names = located(output), [inputs] if isinstance(inputs, str | os.PathLike) else inputs
    paths, references = [located(name) for name in names], _reference_paths(request)
    if not paths:
        raise InputError("Name at least one input: a file, a folder or a pattern.")
    kept_graph = located(settings.graph) if settings.graph else None
    if kept_graph:
        require_graph(request)
    runner = Runner(settings, request)
    runner.check_paths([*paths, *references, output, *filter(None, [kept_graph])])

    def is_written(path: str) -> bool:
        return is_own(output, path) or (
            posixpath.dirname(path) == kept_graph and path.endswith((".ckpt", PARTIAL))
        )

    files, notes = find_files(paths, is_written)
    reference = find_files(references, is_written)[0]
    manifest = inspect(files, request, settings)
    encoder = Encoder(manifest.request, manifest.head())
    identity = identity_of(encoder.request, settings, files, reference, output)
    folder = Folder(output, token_of(identity))
    plan = Plan(
        manifest.files,
        staging.numbered(manifest.parts),
        folder.work,
        manifest.needed,
        manifest.numeric,
        {},
        reference,
        notes,
    )
    run = Run(folder, encoder, settings, runner.threads, uuid.uuid4().hex, kept_graph)
    with locked(f"{output}/checkpoints"), runner.packaged(), single_threaded_blas():
        if settings.restart:
            folder.clear()
        try:
            yield Driver(run, runner, plan, identity)
        except InputError:
            if not folder.has_survey():
                folder.tidy()
            raise


def _reference_paths(request: Request) -> list[str]:
    if request.reference is None:
        return []
    if not isinstance(request.reference, str | os.PathLike):
        raise InputError("For a run on files, reference must be a path.")
    return [located(request.reference)]


class Driver:
    def __init__(self, run: Run, runner: Runner, plan: Plan, identity: Identity) -> None:
        self._run, self._runner, self._plan, self._identity = run, runner, plan, identity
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
        self._stage()
        # A run goes on as it began, even if this release would now choose otherwise.
        on_graph = facts.graph is not None if facts else bool(self._run.kept_graph) or None
        encoder = self._run.encoder.for_table(self._plan.rows, on_graph)
        self._run = run = replace(self._run, encoder=encoder)
        if not facts:
            run.save("identity", self._identity)
        if encoder.request.on_graph:
            self._build_graph(facts)
        if not facts and encoder.request.on_graph:
            progress.begin("Selecting on the graph")
            self._job("refine", partial(jobs.first_selection, run=run))
        elif not facts:
            progress.begin("Survey", self._plan.rows)
            self._job("survey", partial(jobs.survey, run=run))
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

    def _job(self, step: str, build: Callable[[Any], None]) -> None:
        self._runner.run(step, build)
        if self._run.encoder.request.on_graph:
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
                claim_graph(store, run.encoder.request, run.settings, self._plan.files)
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
        """Parse the text, unless an earlier call has and its work files are all still there."""
        run, plan = self._run, self._plan
        present = {
            entry.path.rpartition("/")[2]
            for entry in storage_of(plan.work_folder).below(plan.work_folder)
        }
        if "plan" in present:
            earlier: Plan = run.load("plan")
            if all(name in present for part in earlier.parts for name in part.staged):
                plan = replace(plan, parts=earlier.parts, types=earlier.types, notes=earlier.notes)
        run.save("plan", plan)
        while parts := staging.unstaged(plan):
            progress.begin("Parsing text", sum(part.stop - part.start for part in parts), "bytes")
            self._job("parse", partial(jobs.stage_text, run=run))
            plan = run.load("plan")
        self._plan = plan

    def _publish(self, problem: Problem, state: State, stopped: str) -> Result:
        rows = self._run.load(f"rows-{len(state.history)}")
        return publish(self._run.folder, self._plan, rows, problem, state, stopped)

    def _publish_interrupted(self, problem: Problem) -> None:
        run = self._run
        state = run.state(run.folder.last_pass())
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
