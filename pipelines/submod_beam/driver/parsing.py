"""The job that parses text files and archives once, into Arrow work files that every scan reads.

`reading/staging.py` parses one split. This module runs it on all splits in parallel, and saves the
resulting `Plan` as a work file, from which later jobs learn where the rows are and how many.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import AsList

from submod_core.data.inputs.columns import check_same_length

from .. import progress
from ..checkpoints.folder import Folder
from ..reading import staging
from ..reading.finding import check_unchanged
from ..reading.merging import merge_small_splits
from ..reading.plan import Plan, Split, unmerged
from ..reading.staging import StagedSplit
from ..runners.runner import Runner
from ..storage import storage_of
from ..transforms.parallel import Spread, ThreadedDoFn


def parse_table(folder: Folder, plan: Plan, prefix: str, runner: Runner) -> Plan:
    """Parse a table and its --with table, if any, and return the plan with all rows counted.

    Args:
        folder: The output folder.
        plan: The plan before parsing.
        prefix: The name prefix of the work files that hold the plans. It is "" for the input.
        runner: Runs the jobs.
    """
    main_plan = _parse_files(folder, replace(plan, with_table=None), f"{prefix}plan", runner)
    if not plan.with_table:
        return main_plan
    with_plan = _parse_files(folder, plan.with_table, f"{prefix}with/plan", runner)
    check_same_length(main_plan.rows, with_plan.rows)
    return replace(main_plan, with_table=with_plan)


def _parse_files(folder: Folder, plan: Plan, plan_name: str, runner: Runner) -> Plan:
    """Parse the splits that no earlier call has parsed, and return the plan that is saved."""
    plan = _reuse_earlier_parse(folder, replace(plan, merges_small_files=True), plan_name)
    folder.save(plan_name, plan)

    # A job may find that a file must be parsed again: as one split, or in another encoding.
    while splits := staging.unstaged_splits(plan):
        progress.begin("Parsing", sum(split.stop - split.start for split in splits), "bytes")
        build = partial(_build_parse, folder=folder, plan_name=plan_name, threads=runner.threads)
        runner.run("parse", build, len(splits))
        plan = folder.load(plan_name)

    merged = merge_small_splits(plan)
    if len(merged.splits) < len(plan.splits):
        folder.save(plan_name, merged)
    return merged


def _reuse_earlier_parse(folder: Folder, plan: Plan, plan_name: str) -> Plan:
    """Return the plan with the splits that an earlier call has parsed, if all are still usable."""
    work_folder = plan.work_folder
    existing_names = {
        entry.path[len(work_folder) + 1 :]
        for entry in storage_of(work_folder).list_folder(work_folder)
    }
    if "plan" not in existing_names:
        return plan

    saved_plan: Plan = folder.load(plan_name)
    saved_splits = unmerged(saved_plan.splits)
    # Other work files are numbered by split, so a run keeps the splits that it began with.
    plan = replace(plan, merges_small_files=saved_plan.merges_small_files)

    # Releases up to 0.3 stored no checksums, so their files cannot be trusted.
    has_checksums = all(len(split.checksums) == len(split.staged) for split in saved_splits)
    has_columns = set(plan.needed) <= set(saved_plan.needed)
    has_files = all(existing_names.issuperset(split.staged) for split in saved_splits)
    if not (has_checksums and has_columns and has_files):
        return plan

    # Parsing may have corrected the encoding that was guessed for a file.
    files = [
        replace(file, dialect=saved_file.dialect)
        for file, saved_file in zip(plan.files, saved_plan.files, strict=True)
    ]
    return replace(
        plan, files=files, splits=saved_splits, types=saved_plan.types, notes=saved_plan.notes
    )


def _build_parse(pipeline: beam.Pipeline, folder: Folder, plan_name: str, threads: int) -> None:
    """Build the job that parses the remaining splits of a saved plan, and updates that plan."""
    start = pipeline | beam.Impulse()
    staged = (
        start
        | Spread(lambda _: staging.unstaged_splits(folder.load(plan_name)))
        | "Stage" >> beam.ParDo(_ParseSplits(folder, plan_name, threads))
    )
    _ = start | "Commit" >> beam.Map(_commit_plan, AsList(staged), folder, plan_name)


class _ParseSplits(ThreadedDoFn):
    """Parses each split of a bundle on a thread, and emits a `StagedSplit` for it."""

    def __init__(self, folder: Folder, plan_name: str, threads: int) -> None:
        super().__init__(threads)
        self._folder = folder
        self._plan_name = plan_name

    def begin(self, *side_inputs: Any) -> None:
        self._plan = self._folder.load(self._plan_name)

    def work(self, element: Split) -> StagedSplit:
        return staging.stage_split(self._plan, element)

    def outputs(self, result: StagedSplit) -> list[StagedSplit]:
        progress.advance(result.split.stop - result.split.start)
        return [result]


def _commit_plan(_: bytes, staged: list[StagedSplit], folder: Folder, plan_name: str) -> None:
    """Save the plan with the outcome of parsing, unless an earlier attempt at this step has."""
    plan: Plan = folder.load(plan_name)
    if staging.unstaged_splits(plan):
        check_unchanged(plan.files)
        folder.save(plan_name, staging.update_plan(plan, staged))
