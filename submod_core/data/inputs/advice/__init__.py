"""Looks for signs that a table does not mean what the options say.

A table can be valid and still be misread: a row number may be among the features, or similarities
may be taken for distances. The answer would then be proven optimal for the wrong problem. Each
check in this package is a short function that recognizes one such mistake, and yields a warning
that names the option which fixes it. A check never changes how the table is read.

`table_advice` runs the checks on a table's first rows, so their cost does not grow with the table.
The `Encoder` collects the warnings, and they end up in the result's notes. A check that needs more
than those rows is called by the code that has its data: the pivot of --pairs, the survey, or the
result.
"""

from collections.abc import Iterator

from submod_core.base.rows.block import Block
from submod_core.data.request.table_request import TableRequest

from .amounts import amount_advice
from .degrees import degrees_advice
from .distances import distance_advice, kernel_advice, mask_empty_triangle
from .features import feature_advice
from .graphs import separator_advice
from .head import HEAD_ROWS
from .ids import id_advice
from .texts import text_advice

__all__ = ["HEAD_ROWS", "mask_empty_triangle", "table_advice"]


def table_advice(request: TableRequest, head: Block, width: int) -> Iterator[str]:
    """Yield a warning for each sign that the table is being misread.

    Args:
        request: The request, with resolved column names.
        head: The table's first rows.
        width: The number of features.

    Raises:
        InputError: The table must be a list of pairs, but --pairs is not given.
    """
    table = head.table.slice(0, HEAD_ROWS)
    yield from id_advice(request, table, width)
    yield from distance_advice(request, table, width)
    yield from kernel_advice(request, table, width)
    yield from feature_advice(request, table, width)
    yield from amount_advice(request, table)
    yield from separator_advice(request, table)
    yield from degrees_advice(request, table)
    yield from text_advice(request, table)
