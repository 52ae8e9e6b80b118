"""Checks for amounts and shares that a cover with targets does not read as such."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pyarrow as pa

from submod_core.base.kernels.arrays import Floats
from submod_core.data.inputs import cells
from submod_core.data.request.request import Request
from submod_core.data.request.table_request import TableRequest


def amount_advice(request: TableRequest, table: pa.Table) -> Iterator[str]:
    """Warn if several columns of --items hold numbers other than 0 and 1, and there are targets."""
    if not request.needs.targets:
        return
    for name in request.found.item_columns:
        with suppress(TypeError):
            numbers = cells.to_numbers(table[name])
            if ((numbers > 0) & (numbers != 1)).any():
                yield (
                    f"The numbers in column {name!r} do not count as amounts. If they should, give "
                    "a table with a line for each row and item, as --pairs ID,ITEM --amount COL."
                )
                return


def fractional_target_advice(request: Request, listed_targets: Floats) -> Iterator[str]:
    """Warn if targets that are read as amounts look like shares, as all lie between 0 and 1."""
    is_fraction = (listed_targets > 0) & (listed_targets < 1)
    if is_fraction.any() and np.all(listed_targets <= 1):
        yield _amount_warning("The table of targets", listed_targets[is_fraction][0])
    if isinstance(request.cover_times, float) and request.cover_times < 1:
        yield _amount_warning("--cover-times", request.cover_times)


def _amount_warning(source: str, target: float) -> str:
    return (
        f"{source} gives {target:g}, which is read as an amount. For that share of an item's "
        f"total, write {100 * target:g}%."
    )
