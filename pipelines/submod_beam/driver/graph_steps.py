"""The driver's part in a neighbour graph: the jobs that it needs, and whether they can work."""

import os
import shutil
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

from submod_core.errors import InputError
from submod_core.graph.build import tidy
from submod_core.graph.columns import OTHER_ROWS
from submod_core.graph.graph import Graph
from submod_core.graph.staging import COLUMNS, VECTORS
from submod_core.inputs.encoder import Encoder
from submod_core.results.dry_run import in_bytes
from submod_core.survey.on_graph import graph_sizes, staging_in

from .. import progress
from ..checkpoints.kept_graph import claim_graph, discard_unfinished_format_1
from ..reading.plan import Plan
from ..storage import is_remote, locked, shown
from . import jobs
from .run import Run

RunJob = Callable[[str, Callable[[Any], None], int], None]  # its step, its pipeline and its tasks
_SURELY = 0.7  # of an estimate: so much is sure to be needed
_LEAST_BYTES_PER_PAIR = 20  # that refinement holds
_TOKEN_DIGITS_IN_FORMAT_1 = 16


def prepare_graph(run: Run, plan: Plan, job: RunJob, is_local: bool) -> Graph:
    """Whatever it still lacks. A graph that was deleted with the work files is built again."""
    store = run.graph_store
    is_shared = run.kept_graph and not store.has("summary")
    with locked(str(run.kept_graph), "--graph") if is_shared else ExitStack():
        discard_unfinished_format_1(store)
        if run.kept_graph:
            claim_graph(store, run.encoder.request, run.settings, plan)
        with_lists, is_planned = not store.has("summary"), run.has("facts") and store.has("layout")
        if is_planned and (graph := run.graph(run.load("facts"))).is_attached:
            return graph
        if not (is_planned and run.work.has(COLUMNS) and (run.work.has(VECTORS) or not with_lists)):
            if with_lists:
                check_room(run.encoder, plan.rows, run.folder.work, is_local)
            staging = staging_in(run.work, run.encoder, plan.rows, with_lists)
            progress.begin("Survey", plan.rows)
            job("survey", partial(jobs.survey_for_graph, run=run, staging=staging), len(plan.parts))
        graph = run.graph(facts := run.load("facts"))
        if graph.layout.rows != facts.usable:
            raise InputError(OTHER_ROWS)
        # Searching a region takes about as long as reading a worker's share of parts.
        tasks = 8 * len(graph.shards) if with_lists else len(graph.shards)
        job("graph", partial(jobs.build_graph, run=run, with_lists=with_lists), tasks)
        tidy(graph)
    return graph


def check_room(encoder: Encoder, rows: int, work: str, is_local: bool) -> None:
    """Refuse, before its survey, a run that is sure to fail."""
    if is_local:
        _check_memory(encoder, rows)
    if not is_remote(work):
        _check_disk(encoder, rows, work)


def _check_disk(encoder: Encoder, rows: int, work: str) -> None:
    """What an earlier try has left in the work folder counts as room."""
    needed = rows * graph_sizes(encoder, rows).bytes_written(encoder.vector_bytes)
    folder = next(each for each in (Path(work), *Path(work).parents) if each.exists())
    free = shutil.disk_usage(folder).free + sum(
        it.stat().st_size for it in Path(work).glob("run-*")
    )
    if free < _SURELY * needed:
        raise InputError(
            f"Building the neighbour graph needs about {in_bytes(needed)} of disk, and "
            f"{shown(folder.as_posix())} has {in_bytes(free)} free. Give another --output, or "
            "make room."
        )


def _check_memory(encoder: Encoder, rows: int) -> None:
    needed = rows * graph_sizes(encoder, rows).degree * _LEAST_BYTES_PER_PAIR
    memory = float("inf")
    with suppress(AttributeError, ValueError):  # the system does not say
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if 0 < memory < needed:
        raise InputError(
            f"Selecting on this neighbour graph needs over {in_bytes(needed)} of memory, and this "
            f"machine has {in_bytes(memory)}. Lower --nearest, or use a larger machine."
        )


def goes_on(run: Run, graph: Graph, surveyed_token: str) -> bool:
    """Whether the checkpoints are of this graph. If not, they have made room for a new start."""
    if surveyed_token == graph.facts().token:
        return True
    if len(surveyed_token.partition("-")[2]) != _TOKEN_DIGITS_IN_FORMAT_1:
        raise InputError(
            f"The checkpoints in {shown(run.folder.path)} are of another neighbour graph. "
            "Give --restart to discard them, or another --output."
        )
    # That graph is gone, and would now be built with other nodes. Only the keys carry over.
    if not run.has("start"):
        run.save("start", run.folder.state(run.folder.last_pass()).incumbent.keys)
    run.folder.forget_passes()
    progress.say("The graph of submod 0.2 was built anew, so the passes start from its selection.")
    return False
