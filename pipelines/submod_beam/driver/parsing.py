"""The job that parses text once, into work files."""

from dataclasses import replace
from functools import partial
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import AsList

from submod_core.inputs.columns import check_same_length

from .. import progress
from ..reading import staging
from ..reading.finding import check_unchanged
from ..reading.plan import Part, Plan
from ..storage import storage_of
from ..transforms.gathering import Spread, Threaded
from .graph_jobs import RunJob
from .run import Run


def parsed(run: Run, plan: Plan, prefix: str, job: RunJob) -> Plan:
    """With any table beside it. The plans are saved under the prefix."""
    own = _staged(run, replace(plan, beside=None), f"{prefix}plan", job)
    if not plan.beside:
        return own
    beside = _staged(run, plan.beside, f"{prefix}with/plan", job)
    check_same_length(own.rows, beside.rows)
    return replace(own, beside=beside)


def _staged(run: Run, plan: Plan, name: str, job: RunJob) -> Plan:
    """Parse the text, unless an earlier call has and its work files are all still there."""
    folder = plan.work_folder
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
        job("parse", partial(stage_text, run=run, name=name), len(parts))
        plan = run.load(name)
    return plan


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
