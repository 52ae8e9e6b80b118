"""Rough estimates of a run's time and memory, which a dry run shows.

The rates are for two cores, and are rounded from the benchmarks.
"""

from typing import NamedTuple

from submod_core.data.inputs.encoder import Encoder
from submod_core.data.request.sizing import pool_rows, reference_rows
from submod_core.data.request.task_memory import process_bytes

CELLS_PER_SECOND = 3e7  # table cells that are read and encoded
PRODUCTS_PER_SECOND = 5e10  # multiplications in the distances to reference rows
_REFERENCE_ROWS_PER_SECOND = 50_000  # work that is independent of the table's size
_SELECTED_ROWS_PER_SECOND = 1_000
_BYTES_PER_HELD_CELL = 64  # with all working copies
# The same in one worker of a cluster, fitted to `benchmarks/task_memory.py`. A worker loads the
# reference rows once, but Beam encodes the pool and several copies of the selection between steps.
_TASK_BYTES_PER_POOL_CELL = 48
_TASK_BYTES_PER_REFERENCE_CELL = 21
_TASK_BYTES_PER_SELECTED_CELL = 200
_SCAN_BYTES = 4e8  # for the blocks that are screened, and the survivors that wait to be sorted
# The scans of a typical run. An objective with reference rows takes more passes to converge.
_SCANS = 3
_SCANS_WITH_REFERENCE = 7
_ASSUMED_K = 1_000  # if the size of the answer is not known


class Estimate(NamedTuple):
    """What a solver's run would take.

    Attributes:
        plan: A description of the method.
        seconds: The time on two cores.
        memory: The bytes that the run would add to a process that runs all of it.
        task_bytes: The peak memory of a process on a cluster in each kind of the solver's tasks,
            by what the task does.
    """

    plan: str
    seconds: float
    memory: float
    task_bytes: dict[str, float]


def estimate_of_scans(encoder: Encoder, rows: int) -> Estimate:
    """Return the estimate for a solver that scans a table of `rows` rows in each pass."""
    request = encoder.request
    width = max(encoder.width, 1)
    k = min(request.k or _ASSUMED_K, rows)
    plan = "passes over the input"
    scan_seconds = rows * width / CELLS_PER_SECOND
    pooled_rows = min(pool_rows(request, k, encoder.pool_width), rows)
    clients = 0

    reference = request.needs.reference
    if reference and not reference.are_columns:
        clients = reference_rows(request, k, width)
        if request.reference is None:
            clients = min(clients, rows)
            clients_phrase = "all rows" if clients == rows else f"a sample of {clients:,} rows"
            plan += f", with the objective measured on {clients_phrase}"
        products = rows * clients * width
        scan_seconds += products / PRODUCTS_PER_SECOND + clients / _REFERENCE_ROWS_PER_SECOND

    scans = _SCANS_WITH_REFERENCE if reference else _SCANS
    seconds = scans * scan_seconds + k / _SELECTED_ROWS_PER_SECOND
    held_cells = min(pooled_rows + clients, rows) * width
    scan_bytes = min(_SCAN_BYTES, _BYTES_PER_HELD_CELL * rows * width)
    pool_bytes = _TASK_BYTES_PER_POOL_CELL * pooled_rows * width
    reference_bytes = _TASK_BYTES_PER_REFERENCE_CELL * clients * width
    selection_bytes = _TASK_BYTES_PER_SELECTED_CELL * k * width
    row_bytes = pool_bytes + reference_bytes + selection_bytes
    task_bytes = process_bytes(rows, width) + scan_bytes + row_bytes
    memory = _BYTES_PER_HELD_CELL * held_cells
    return Estimate(plan, seconds, memory, {"refining the selection": task_bytes})
