"""The memory of the largest tasks of a run on 10⁹ × 768, and its requests to a bucket.

`task_probe.py` runs each task in one process, at the largest size that it can have for clustered
float32 vectors. The layout has its whole sample, the shards are as large as their limit allows, and
the region is past its limit. An array stands in for what a process keeps between tasks, and a
folder for the bucket. *Estimated* is what `--dry-run` counts, and *measured* is the peak resident
memory. The part's halo is limited by the table's 360,000 rows, while its estimate allows for one
row with each pair.

The exemplars are selected from 110,000 rows by two worker processes, so their peak varies with the
steps that fall to the same worker. For a large k it comes while Beam passes the pool between steps.

The requests are counted, not made. The count assumes one round of `dedup`, that no piece is empty,
and that only the work files with vectors or pairs are too large to be copied into merged files.
It leaves out the reads of a task's own shard.
"""

import json
import math
import re
import subprocess
import sys
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from measuring import scratch
from submod_beam.reading.formats import SPLIT_BYTES
from submod_core.base.tasks.shuffle import Shuffle
from submod_core.base.tasks.stage import MemoryStore, Pieces
from submod_core.data.graph.sizes import GraphSizes
from submod_core.data.inputs.encoder import Encoder
from submod_core.data.inputs.tables import Table
from submod_core.data.request.task_memory import common_task_bytes
from submod_core.model.parsing import make_request
from submod_core.run.dedup.options import make_dedup_request
from submod_core.run.dedup.sizing import dedup_task_bytes
from submod_core.solvers.choice import choose_solver, solver_of

ROWS = 10**9
WIDTH = 768
_ON_LOOPBACK_ONLY = (
    *("unshare", "--map-root-user", "--net"),
    *("sh", "-c", 'ip link set lo up && exec "$@"', "sh"),
)


def _estimates(k: int | str | None) -> dict[str, float]:
    """Return the bytes that --dry-run counts for each kind of task. Without k, it is `dedup`."""
    table = Table({"x": np.random.default_rng(0).standard_normal((9, WIDTH), np.float32)})
    if k is None:
        request = make_dedup_request({"features": "x", "similarity": 0.95})
        return dedup_task_bytes(request, Encoder(request, table.block_for(request)), ROWS)

    options = {"features": "x", "metric": "cosine", "k": k, "assign": True}
    request = make_request("facility-location", options)
    encoder = choose_solver(Encoder(request, table.block_for(request)), ROWS)
    estimate = solver_of(encoder.request).estimate(encoder, ROWS)
    return common_task_bytes(ROWS, WIDTH) | estimate.task_bytes


def _measure(case: str) -> dict[str, int]:
    """Return the peak bytes of the probe's process in each stage of a case."""
    probe = sys.executable, Path(__file__).with_name("task_probe.py"), case
    with scratch() as folder:
        printed = subprocess.check_output([*_ON_LOOPBACK_ONLY, *probe, folder], text=True)
    return json.loads(printed.splitlines()[-1])


def largest_tasks(
    run: str, k: int | str | None, case: str, stages_by_task: dict[str, str]
) -> Iterator[tuple[str, ...]]:
    """Yield the estimated and the measured GB of some kinds of task, and check the estimate.

    Args:
        run: The name of the run in the table.
        k: Its -k, or None for `dedup`.
        case: The case of the probe.
        stages_by_task: For each kind of task, a regular expression for the titles of its stages.
            A stage counts for the first kind that matches.
    """
    estimates = _estimates(k)
    peaks = _measure(case)
    for task, pattern in stages_by_task.items():
        peak = max(peaks.pop(title) for title in list(peaks) if re.search(pattern, title))
        if peak > estimates[task]:
            raise ArithmeticError(f"{task} took {peak:,} bytes, which is above the estimate.")
        yield run, task, f"{estimates[task] / 1e9:.2f}", f"{peak / 1e9:.2f}"


class _ReadCounter(MemoryStore):
    """A store that holds nothing, and counts the records that tasks read and write."""

    def __init__(self) -> None:
        super().__init__()
        self.tasks = 1  # how many tasks the running one stands for
        self.direct = 0
        self.merged = 0
        self.written = 0

    def put_pieces(self, name: str, pieces: Pieces) -> None:
        self.written += self.tasks

    def pieces(self, names: Sequence[str], number: int) -> Iterator[Any]:
        self.direct += self.tasks * len(names)
        return iter(())


class _MergingReadCounter(_ReadCounter):
    """The same, for a store that merges records."""

    def merge(self, name: str, sources: Sequence[str]) -> None:
        pass

    def merged_pieces(self, names: Sequence[str], number: int) -> Iterator[Any]:
        self.merged += self.tasks * len(names)
        return iter(())


def _count_reads(store: _ReadCounter, senders: int, receivers: int) -> _ReadCounter:
    """Return the store with a shuffle's reads, if each task read as much as its stage's first."""
    shuffle = Shuffle(store, "", senders, receivers)
    for stage in shuffle.stages("", lambda _: ()):
        store.tasks = len(stage.records)
        stage.task(0)
    store.tasks = receivers
    shuffle.receive(0)
    return store


def _shuffle_requests(senders: int, receivers: int) -> tuple[int, int, int]:
    """Return the possible pieces of a shuffle, and its other requests without and with merging.

    `tests/tasks/test_merged_records.py` confirms the requests for each kind of read.
    """
    pieces = _count_reads(_ReadCounter(), senders, receivers).direct
    counts = _count_reads(_MergingReadCounter(), senders, receivers)
    # Merging reads each written record once.
    return pieces, 2 * pieces, 3 * (counts.direct + counts.merged) + 2 * counts.written


def dedup_requests(rows: int) -> Iterator[tuple[str, ...]]:
    """Yield the most reads that the shuffles of a `dedup` with one round can take."""
    sizes = GraphSizes(rows, WIDTH, degree=0, is_exact=False)
    shards = sizes.shards
    splits = math.ceil(rows * 4 * WIDTH / SPLIT_BYTES)
    # Vectors and pairs are in records too large to copy, so each piece takes a request.
    with_large_records = [(math.ceil(rows / sizes.routed_rows), shards), *[(shards, shards)] * 2]
    # The messages of a round, the offers, their vectors, the verdicts, the claims and the ids.
    with_small_records = [
        *[(shards, shards)] * 3,
        (shards, splits),
        (splits, splits),
        (splits, 2 * splits),
    ]

    direct = 0
    merged = 0
    for shape in with_large_records + with_small_records:
        pieces, direct_overhead, merged_overhead = _shuffle_requests(*shape)
        direct += pieces + direct_overhead
        merged += merged_overhead
    merged += sum(_shuffle_requests(*shape)[0] for shape in with_large_records)
    yield f"{rows:,}", f"{shards:,}", f"{direct / 1e6:,.1f}", f"{merged / 1e6:,.1f}"


_GRAPH_TASKS = {"routing rows": "^Route", "searching a region": "^Search the regions"}
_SOLVER_TASKS = {
    "solving a part": "^(List the clients|Join the parts|Publish|Measure$|Sweep|Search$|Order)",
    "assigning rows": "^(Offer the selected|Choose the nearest)",
}
_ROUND_TASKS = {"deciding which rows to keep": "^(List the duplicates|Tell|Decide)"}
_REFINING_TASK = {"refining the selection": ""}
_MEMORY_CASES = [
    ("`select`, k=100", 100, "100 exemplars", _REFINING_TASK),
    ("`select`, k=1,000", 1_000, "1000 exemplars", _REFINING_TASK),
    ("`select`, k=1,000, float64", 1_000, "1000 exemplars in float64", _REFINING_TASK),
    ("`select`, k=4,000", 4_000, "4000 exemplars", _REFINING_TASK),
    ("`select`, 10%", "10%", "select layout", {"laying out the graph": ""}),
    (
        "`select`, 10%",
        "10%",
        "select shards",
        _GRAPH_TASKS | _SOLVER_TASKS | {"building a shard": ""},
    ),
    ("`dedup`", None, "dedup layout", {"laying out the graph": ""}),
    ("`dedup`", None, "dedup shards", _GRAPH_TASKS | _ROUND_TASKS | {"building a shard": ""}),
    ("both", "10%", "shuffles", {"relaying rows": "relay", "merging work files": "merge"}),
]

TABLES = {
    "task-memory": (
        ("run", "task", "estimated GB", "measured GB"),
        [partial(largest_tasks, *case) for case in _MEMORY_CASES],
    ),
    "bucket-requests": (
        ("rows", "shards", "million reads, unmerged", "million reads, merged"),
        [partial(dedup_requests, rows) for rows in (10**8, 10**9)],
    ),
}
