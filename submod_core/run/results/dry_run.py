"""The result of --dry-run: what a run would do, and its rough time and memory.

The solver estimates its own time and memory from the table's size. This module adds the fixed cost
of starting, and describes the plan in the notes of a `Result` that selects nothing.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from submod_core.data.graph.sizes import graph_sizes
from submod_core.data.inputs.encoder import Encoder
from submod_core.data.request.request import Request
from submod_core.data.request.task_memory import MAX_TASK_BYTES, common_task_bytes
from submod_core.solvers.choice import solver_of
from submod_core.solvers.common.estimates import Estimate

from .result import Result

# The time and memory that any run needs before it reads a row, rounded from the benchmarks.
_STARTUP_SECONDS = 5
_STARTUP_BYTES = 5e8


def dry_run_result(
    encoder: Encoder, rows: int, reading: dict[str, Any], notes: list[str]
) -> Result:
    """Return a result that selects nothing, and has the plan of the run in its notes.

    Args:
        encoder: The table's encoder, whose request has the solver that is chosen for its size.
        rows: The number of rows in the table.
        reading: How the table is read, as `account_of` returns it.
        notes: Remarks on the input, which come before the plan.
    """
    request = encoder.request
    estimate = solver_of(request).estimate(encoder, rows)
    task_bytes = common_task_bytes(rows, encoder.width) | estimate.task_bytes
    plan = [
        *_notes_on_graph(encoder, rows),
        describe_largest_task(task_bytes),
        _describe_plan(request, estimate),
    ]
    return Result(
        objective=request.objective_name,
        selected=[],
        ranking=[],
        gains=[],
        value=0.0,
        upper_bound=None,
        certified=0.0,
        cost=None,
        cost_lower_bound=None,
        cost_all_rows=None,
        unit=None,
        reference_rows=None,
        proven_factor=None,
        expected_factor=None,
        p=0,
        k=request.k or 0,
        rows=rows,
        skipped=0,
        skipped_rows=[],
        stopped="dry-run",
        passes=[],
        violations=[],
        notes=[*notes, *encoder.advice, *plan],
        reading=reading,
        solver=request.solver.name,
    )


def format_bytes(count: float) -> str:
    """Return a size in decimal units, with at least two significant digits."""
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if count >= size:
            decimals = 1 if count < 10 * size or size >= 1e9 else 0
            return f"{count / size:,.{decimals}f} {unit}"
    return f"{count:.0f} bytes"


def _format_duration(seconds: float) -> str:
    """Return a duration in the largest unit of which it has at least two."""
    for unit, size in (("hours", 3_600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{seconds:.0f} seconds"


def describe_largest_task(task_bytes: Mapping[str, float]) -> str:
    """Return a note on the task that needs the most memory, given the bytes for each kind."""
    task = max(task_bytes, key=task_bytes.__getitem__)
    gigabytes = math.ceil(task_bytes[task] / 1e8) / 10
    note = f"On a cluster, the largest task needs up to {gigabytes:,.1f} GB, for {task}."
    if task_bytes[task] > MAX_TASK_BYTES:
        note += (
            f" That is more than the usual {MAX_TASK_BYTES / 1e9:.0f} GB, so give the workers that "
            "much for each core."
        )
    return note


def _describe_plan(request: Request, estimate: Estimate) -> str:
    """Return the sentences on what would be selected, by which method, and in what time and RAM."""
    if request.until:
        size_phrase = f"as few rows as reach {request.until}"
    elif request.k is None:
        size_phrase = "as many rows as the constraints allow"
    else:
        size_phrase = f"at most {request.k:,} rows"
    duration = _format_duration(_STARTUP_SECONDS + estimate.seconds)
    gigabytes = (_STARTUP_BYTES + estimate.memory) / 1e9
    return (
        f"Plan: {request.objective_name}, {size_phrase}, by {estimate.plan}. Very roughly, that "
        f"takes {duration} on two cores, and {gigabytes:.1f} GB."
    )


def _notes_on_graph(encoder: Encoder, rows: int) -> Iterator[str]:
    """Yield a note on the computation, I/O and disk space for the neighbour graph, if any."""
    if not encoder.request.on_graph:
        return
    sizes = graph_sizes(encoder, rows)
    vector_bytes = encoder.vector_bytes
    shards = "shards" if sizes.shards > 1 else "shard"
    yield (
        f"Building the graph takes about {rows * sizes.comparisons_per_row():.1e} products of two "
        f"rows, in {sizes.shards:,} {shards}. On files it moves "
        f"{format_bytes(rows * sizes.bytes_moved(vector_bytes))}, and needs "
        f"{format_bytes(rows * sizes.bytes_written(vector_bytes))} of disk, of which "
        f"{format_bytes(rows * sizes.bytes_kept(vector_bytes))} are the graph."
    )
