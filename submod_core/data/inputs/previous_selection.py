"""The previous selection of a warm start (--start-from), which is given as the ids of its rows.

Row numbers change when the table does, so rows are matched by --id. `with_previous_selection` adds
an encoded column to the request that marks the previously selected rows, and the solvers give those
a bonus. This module also reports how the new selection differs from the previous one.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import Ints, Mask
from submod_core.base.rows.block import Block, Faults
from submod_core.base.rows.codes import Numbering
from submod_core.base.rows.reloading import Reloadable
from submod_core.base.rows.rows import IS_PREVIOUS
from submod_core.data.request.needs import Column, Needs
from submod_core.data.request.options import required
from submod_core.data.request.request import Request
from submod_core.data.request.table_request import AnyRequest, TableRequest

from . import cells
from .readers import read_codes


@dataclass(frozen=True, eq=False)
class PreviousSelection(Reloadable):
    """The selection from which a run starts.

    Attributes:
        ids: The ids of its rows. Some of them may be missing from the current table.
    """

    ids: pa.Array

    @cached_property
    def codes(self) -> Ints:
        """The 64-bit code of each id."""
        return cells.to_codes(self.ids)

    @cached_property
    def _numbering(self) -> Numbering:
        return Numbering(self.codes)

    def contains(self, codes: Ints) -> Mask:
        """Return which of these ids, given as codes, were selected."""
        return self._numbering.find(codes) >= 0

    def count_changes(self, present: int, stayed: int, size: int) -> dict[str, Any]:
        """Return the counts in the "changes" entry of a result.

        Args:
            present: How many previously selected rows the current table has.
            stayed: How many of those are in the new selection.
            size: The size of the new selection.

        Returns:
            The numbers of rows that "stayed", that are new ("came"), that are no longer selected
            ("went"), and that are no longer in the table ("gone").
        """
        gone = max(len(self.ids) - present, 0)
        return {"stayed": stayed, "came": size - stayed, "went": present - stayed, "gone": gone}

    def changed_ids(self, ids: pa.Array) -> dict[str, list[str]]:
        """Return the ids that a new selection adds ("new_ids") and drops ("old_ids").

        The dropped ids include those that are no longer in the table.
        """
        codes = cells.to_codes(ids)
        is_added = ~self.contains(codes)
        is_dropped = ~np.isin(self.codes, codes)
        return {
            "new_ids": cells.to_labels(ids).filter(is_added).to_pylist(),
            "old_ids": cells.to_labels(self.ids).filter(is_dropped).to_pylist(),
        }


def _mark_previous_rows(request: TableRequest, block: Block, _: Faults) -> Mask:
    previous: PreviousSelection = required(request.found.previous_selection)
    return previous.contains(read_codes(block, required(request.id)))


# The encoded column that says whether each row was in the previous selection.
MARKER_COLUMN = Column(IS_PREVIOUS, _mark_previous_rows, labels=("id",))


def id_column(request: TableRequest) -> str:
    """Return the column by which a warm start matches rows: --id, or else the first of --pairs.

    Raises:
        InputError: There is no such column, or another option rules out a warm start.
    """
    name = request.id
    if not name and request.pairs:
        name = request.pairs[0]
    if not name:
        raise InputError("--start-from needs --id, as row numbers change from day to day.")
    if isinstance(request, Request) and not request.refine:
        raise InputError("--no-refine starts from no rows, which contradicts --start-from.")
    return str(name)


def with_previous_selection(request: AnyRequest, previous: PreviousSelection) -> AnyRequest:
    """Return the request with a previous selection, and an encoded column that marks its rows."""
    needs = request.needs + Needs(columns=(MARKER_COLUMN,))
    return replace(request, needs=needs).with_findings(previous_selection=previous)


def describe_changes(changes: dict[str, Any]) -> str:
    """Return a note for the user on the counts in the "changes" entry of a result."""
    stayed = changes["stayed"]
    went = changes["went"]
    gone = changes["gone"]
    if gone and stayed + went == 0:
        return f"None of the {gone:,} rows of --start-from is in the table. Is --id the same?"
    return (
        f"Of the {stayed + went + gone:,} rows of --start-from, {stayed:,} stayed, {went:,} "
        f"left the result, and {gone:,} are no longer in the table. "
        f"Newly selected: {changes['came']:,}."
    )
