"""Checks for a table in long format that is read as if each row were a candidate of its own."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pyarrow as pa

from submod_core.base.errors import InputError
from submod_core.data.inputs import cells
from submod_core.data.inputs.columns import label_columns
from submod_core.data.request.request import Request
from submod_core.data.request.table_request import TableRequest

from .head import MIN_ROWS


def id_advice(request: TableRequest, table: pa.Table, width: int) -> Iterator[str]:
    """Warn if the ids repeat, or if a single column of distances suggests a list of pairs.

    Raises:
        InputError: Both are the case.
    """
    features = request.needs.features
    if features and features.are_distances and width == 1 and not request.pairs:
        yield _single_distance_advice(request, table)
    elif isinstance(request, Request):
        yield from _repeated_id_advice(request, table)


def _single_distance_advice(request: TableRequest, table: pa.Table) -> str:
    """Return the warning for one column of distances, which is more often a list of pairs."""
    remedy = "For a table with a line for each pair, give --pairs SITE,CLIENT."
    if _count_distinct_ids(request, table) < len(table):
        raise InputError(
            f"Column {request.id!r} repeats, and there is only one distance column. {remedy}"
        )
    return f"There is one distance column, and so one client. {remedy} For pdist, use squareform."


def _repeated_id_advice(request: Request, table: pa.Table) -> Iterator[str]:
    """Warn if the ids occur twice or more on average, unless an option groups the rows by them."""
    distinct_ids = _count_distinct_ids(request, table)
    if len(table) <= MIN_ROWS or 2 * distinct_ids > len(table):
        return
    if request.id in label_columns(request.with_options(include=())):
        return

    name = request.id
    if request.items:
        remedy = f"If a line is one item of a row, give --pairs {name},{request.items} for --items."
    else:
        remedy = f"For at most one row of each, give --at-most {name}=1."
    yield (
        f"Column {name!r} repeats throughout, and each row counts as a candidate of its own. "
        f"{remedy}"
    )


def _count_distinct_ids(request: TableRequest, table: pa.Table) -> float:
    """Return the number of distinct ids, or infinity if there are none that can be compared."""
    with suppress(TypeError):
        if request.id and table[request.id].type != pa.null():
            return len(np.unique(cells.to_codes(table[request.id])))
    return math.inf
