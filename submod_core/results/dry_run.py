"""What a run would do, and roughly what it would take on two cores."""

from typing import Any

from ..inputs.encoder import Encoder
from ..request.graph_choice import WIDEST_FOR_TREE, graph_degree, searches_exactly
from ..request.sizing import pool_rows, reference_rows
from .result import Result

# Rounded from the benchmarks.
_CELLS_PER_SECOND, _PRODUCTS_PER_SECOND, _PAIRS_PER_SECOND = 3e7, 5e10, 5e5
_START_SECONDS, _START_BYTES, _BYTES_PER_PAIR = 5, 5e8, 45


def _estimate(encoder: Encoder, rows: int) -> tuple[str, float, float]:
    """The plan in words, its seconds, and its bytes of memory."""
    request, width = encoder.request, max(encoder.width, 1)
    k, scan = min(request.k or 1_000, rows), rows * width / _CELLS_PER_SECOND
    if request.on_graph:
        degree = graph_degree(request, rows)
        is_exact = searches_exactly(request.search, rows, width)
        compared = rows / 2 if is_exact and width > WIDEST_FOR_TREE else min(rows, 10_000)
        seconds = 4 * scan + rows * (
            compared * width / _PRODUCTS_PER_SECOND + degree / _PAIRS_PER_SECOND
        )
        search = "an exact" if is_exact else "an approximate"
        return (
            f"passes over {search} graph of {degree:,} neighbours",
            seconds,
            rows * degree * _BYTES_PER_PAIR,
        )
    plan, held = "passes over the input", pool_rows(request, k, encoder.pool_width)
    wanted = request.needs.reference
    if wanted and not wanted.are_columns:
        used = reference_rows(request, k, width)
        if request.reference is None:
            used = min(used, rows)
            which = "all rows" if used == rows else f"a sample of {used:,}"
            plan += f", with {which} as reference rows"
        scan += rows * used * width / _PRODUCTS_PER_SECOND + used / 50_000
        held += used
    return plan, (2 + (5 if wanted else 1)) * scan + k / 1_000, 8 * 8 * min(held, rows) * width


def _about(seconds: float) -> str:
    for unit, size in (("hours", 3_600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{seconds:.0f} seconds"


def planned(encoder: Encoder, rows: int, reading: dict[str, Any], notes: list[str]) -> Result:
    """A result that selects nothing, for an encoder that is sized for so many rows."""
    request = encoder.request
    plan, seconds, memory = _estimate(encoder, rows)
    size = (
        f"as few rows as reach {request.until}"
        if request.until
        else "as many rows as the limits allow"
        if request.k is None
        else f"at most {request.k:,} rows"
    )
    gigabytes = (_START_BYTES + memory) / 1e9
    plan = (
        f"Plan: {request.objective_name}, {size}, by {plan}. Very roughly, that takes "
        f"{_about(_START_SECONDS + seconds)} on two cores, and {gigabytes:.1f} GB."
    )
    nothing = ("upper_bound", "cost", "cost_lower_bound", "cost_all_rows", "unit", "reference_rows")
    unset: dict[str, Any] = dict.fromkeys((*nothing, "proven_factor", "expected_factor"))
    empty = ("selected", "ranking", "gains", "skipped_rows", "passes", "violations")
    unset |= {name: [] for name in empty}
    return Result(
        objective=request.objective_name,
        value=0.0,
        certified=0.0,
        p=0,
        k=request.k or 0,
        rows=rows,
        skipped=0,
        stopped="dry-run",
        notes=[*notes, *encoder.advice, plan],
        reading=reading,
        **unset,
    )
