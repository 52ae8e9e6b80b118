"""The jobs that prepare a staged solver's input: its stored rows and the neighbour graph.

A staged solver does not scan the table in each pass. Its survey *stages* the encoded rows: it
writes them to the work store. If the objective needs a neighbour graph, a second job builds the
neighbour lists, unless a saved graph has them, and *attaches* this run's columns to the nodes.

Two records of the graph's store show how far it has come: "layout" exists once the graph is
planned, and "summary" once its lists are complete.
"""

import shutil
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import apache_beam as beam

from submod_core.base.errors import InputError
from submod_core.base.kernels.threads import single_threaded_blas
from submod_core.base.rows.rows import Rows
from submod_core.base.tasks.stage import Stage
from submod_core.data.graph.build import delete_scratch_records
from submod_core.data.graph.columns import OTHER_ROWS_MESSAGE
from submod_core.data.graph.graph import NeighbourGraph
from submod_core.data.graph.sizes import graph_sizes
from submod_core.data.graph.staging import COLUMNS, VECTORS, Staging, unstage
from submod_core.data.inputs.facts import Facts
from submod_core.run.results.dry_run import format_bytes

from .. import progress
from ..checkpoints.saved_graph import (
    claim_graph,
    discard_unfinished_format_1,
    is_complete,
    is_of_earlier_release,
)
from ..reading.plan import Plan
from ..storage import claim_folder, display_path, is_remote
from ..transforms.merging import unpack_gatherer
from ..transforms.survey import add_survey_scan
from .jobs import SideTableReader
from .run import Run, RunJob
from .upgrade_checks import has_same_features

# `Runner` chooses the number of workers from the number of tasks. Searching one region for
# neighbours takes about as long as reading this many splits.
SEARCH_TASK_WEIGHT = 8
# The disk estimate may be too high, so a run is refused only if less than this share of it is free.
_MIN_SHARE_OF_DISK_ESTIMATE = 0.7
_TOKEN_DIGITS_IN_FORMAT_1 = 16  # the length of the hash that identifies a graph of release 0.2


def stage_rows(run: Run, plan: Plan, run_job: RunJob) -> None:
    """Survey and stage the rows for a problem without a neighbour graph, unless that is done.

    In such a problem, each row lists its own clients.
    """
    if not (run.folder.has("facts") and run.work_store.has(COLUMNS)):
        _run_survey(run, plan, run_job, with_vectors=False)


def prepare_graph(run: Run, plan: Plan, run_job: RunJob) -> NeighbourGraph | None:
    """Run the jobs that the neighbour graph still needs.

    Returns:
        The graph, or None if the survey shows that the table does not suit one.
    """
    store = run.graph_store
    # Many runs may read a complete saved graph at once, but only one may build it.
    builds_saved_graph = run.graph_folder and not is_complete(store)
    lock = claim_folder(str(run.graph_folder), "--graph") if builds_saved_graph else nullcontext()
    with lock:
        discard_unfinished_format_1(store)
        if run.graph_folder:
            claim_graph(store, run.encoder.request, run.settings, plan)
        if builds_saved_graph and store.has("summary") and not is_complete(store):
            store.delete("summary")  # so that the stages rebuild the records that were deleted
        graph = _complete_graph(run, plan, run_job)
    # A committed survey is of a graph that has passed this check, or of the same features.
    if graph and run.graph_folder and not run.folder.has_survey() and is_of_earlier_release(store):
        _check_features(graph, run, run_job)
    return graph


def _check_features(graph: NeighbourGraph, run: Run, run_job: RunJob) -> None:
    """Raise an `InputError` if an earlier release has built the graph from misread features."""
    if not has_same_features(graph, run, run_job):
        raise InputError(
            f"The graph in {display_path(run.graph_store.prefix)} is of an earlier release, which "
            "misread the table: it read other values for --features. Give another --graph, or "
            "delete that graph's .ckpt files."
        )


def _complete_graph(run: Run, plan: Plan, run_job: RunJob) -> NeighbourGraph | None:
    """Do the work of `prepare_graph`, which has taken the lock on the graph if one is needed."""
    store = run.graph_store
    needs_lists = not store.has("summary")
    is_planned = run.folder.has("facts") and store.has("layout")
    if is_planned:
        graph = run.workplace.graph(run.folder.load("facts"))
        if graph.has_columns:
            return graph

    if not (is_planned and _has_staged_rows(run, with_vectors=needs_lists)):
        if needs_lists and not is_remote(run.folder.work):
            row_bytes = graph_sizes(run.encoder, plan.rows).bytes_written(run.encoder.vector_bytes)
            check_disk_space(plan.rows * row_bytes, run.folder.work)
        _run_survey(run, plan, run_job, with_vectors=needs_lists)

    if not store.has("layout"):  # the survey has decided against a graph
        unstage(run.work_store)
        return None

    facts: Facts = run.folder.load("facts")
    graph = run.workplace.graph(facts)
    if graph.layout.rows != facts.usable:
        raise InputError(OTHER_ROWS_MESSAGE)
    run.discard_initial_solution()  # it may have been begun on another graph

    tasks = len(graph.shards)
    if needs_lists:
        tasks *= SEARCH_TASK_WEIGHT
    run_job("graph", run.stages_job("Build", partial(_building_stages, run, needs_lists)), tasks)
    delete_scratch_records(graph)
    return graph


def _has_staged_rows(run: Run, with_vectors: bool) -> bool:
    return run.work_store.has(COLUMNS) and (run.work_store.has(VECTORS) or not with_vectors)


def _building_stages(run: Run, with_lists: bool) -> list[Stage]:
    """Return the stages that build the graph, or only attach columns if not `with_lists`."""
    return run.workplace.graph_stages(run.folder.load("facts"), with_lists)


def _run_survey(run: Run, plan: Plan, run_job: RunJob, with_vectors: bool) -> None:
    """Survey and stage the rows. Their vectors are needed only to build neighbour lists."""
    staging = run.workplace.staging(with_vectors)
    progress.begin("Survey", plan.rows)
    run_job("survey", partial(build_staging_survey, run=run, staging=staging), len(plan.splits))


def build_staging_survey(pipeline: beam.Pipeline, run: Run, staging: Staging) -> None:
    """Build the job that stages the rows, saves the table's facts and plans the graph, if any.

    The facts are the table's statistics. They are saved as a work file, and become part of a
    checkpoint only together with the initial solution.
    """
    encoder = pipeline | beam.Impulse() | "Encoder" >> beam.Map(lambda _: run.encoder)
    merged, bulks = add_survey_scan(encoder, run.scan, run.threads, run.merging, staging)
    _ = merged | "Lay out" >> beam.Map(_plan_graph_and_save_facts, bulks, run)


def _plan_graph_and_save_facts(merged: Any, bulks: list[Rows], run: Run) -> None:
    """Finish the survey. `merged` and `bulks` are the two results of `add_survey_scan`."""
    run.check_input()
    facts = unpack_gatherer(merged, bulks).conclude(SideTableReader(run))[0]
    with single_threaded_blas():
        run.workplace.plan_graph(facts, run.threads, is_required=bool(run.graph_folder))
    run.folder.save("facts", facts)


def check_disk_space(needed_bytes: int, work_folder: str) -> None:
    """Raise an `InputError` if a graph is sure not to fit on the disk of a local work folder.

    Args:
        needed_bytes: An estimate of the bytes that building the graph writes.
        work_folder: The run's work folder, which need not exist yet.
    """
    work = Path(work_folder)
    existing = next(folder for folder in (work, *work.parents) if folder.exists())

    # The records that an earlier attempt has written are part of the estimate.
    records = [*work.glob("run-*"), *work.glob("work-*")]
    free = shutil.disk_usage(existing).free + sum(record.stat().st_size for record in records)
    if free < _MIN_SHARE_OF_DISK_ESTIMATE * needed_bytes:
        raise InputError(
            f"Building the neighbour graph needs about {format_bytes(needed_bytes)} of disk, and "
            f"{display_path(existing.as_posix())} has {format_bytes(free)} free. Give another "
            "--output, or make room."
        )


def reconcile_checkpoints(graph: NeighbourGraph, run: Run, surveyed_token: str) -> None:
    """Make sure that the run does not resume from checkpoints of another graph.

    Checkpoints on a graph of release 0.2 are deleted, and their selection becomes the start of the
    new passes.

    Args:
        graph: The graph that the run will use.
        run: The run, which has a committed survey.
        surveyed_token: Identifies the graph that the checkpoints were computed on.

    Raises:
        InputError: If the checkpoints are of any other graph.
    """
    if surveyed_token == graph.facts().token:
        return
    _, _, digest = surveyed_token.partition("-")
    if len(digest) != _TOKEN_DIGITS_IN_FORMAT_1:
        raise InputError(
            f"The checkpoints in {display_path(run.folder.path)} are of another neighbour graph. "
            "Give --restart to discard them, or another --output."
        )

    # That graph is gone, and the new one numbers its nodes differently. Only the keys carry over.
    if not run.folder.has("start"):
        old_state = run.folder.load_state(run.folder.last_pass())
        run.folder.save("start", old_state.selected_keys)
    run.folder.delete_checkpoints()
    progress.print_line(
        "The graph of submod 0.2 was built anew, so the passes start from its selection."
    )
