"""What the checks share: the size of a table's head, and the numbers in it."""

from contextlib import suppress

import pyarrow as pa

from submod_core.base.kernels.arrays import Floats
from submod_core.data.inputs import cells
from submod_core.data.inputs.columns import feature_columns
from submod_core.data.request.table_request import TableRequest

# The number of first rows from which formats are inferred and warnings are drawn. More would catch
# rarer formats, but would slow down the start of every run.
HEAD_ROWS = 1_024
# Two spellings of one name are seldom both in the head, so the checks on names see this many rows.
SAMPLE_ROWS = 100_000
MIN_ROWS = 5  # in fewer rows, a pattern may be an accident


def scalar_features(request: TableRequest, table: pa.Table) -> dict[str, Floats]:
    """Return the values of each feature column that can be read as single numbers."""
    columns = {}
    for name in feature_columns(request):
        column = table[name]
        if not cells.is_list(column.type):
            with suppress(TypeError):
                columns[name] = cells.to_numbers(column)
    return columns
