"""Finds the rows that the user names by id, with --given, --include or `evaluate`.

The survey keeps each row whose id the request names. At its end, `rows_with_ids` checks that each
id has exactly one row.
"""

from typing import Any

import numpy as np

from submod_core.base.errors import InputError, quoted
from submod_core.base.kernels.arrays import Ints
from submod_core.base.rows.codes import Numbering
from submod_core.base.rows.rows import Rows
from submod_core.data.inputs.cells import codes_of


def ids_of(rows: Rows) -> Ints:
    """Return the code of each row's id. Without --id, a row's id is its key."""
    codes: Ints = rows.columns.get("id", rows.keys)
    return codes


def rows_with_ids(rows: Rows, ids: tuple[Any, ...], id_column: str | None, subject: str) -> Rows:
    """Return the rows that have these ids, in the order of the ids.

    Args:
        rows: The rows to look among.
        ids: The ids as the user gave them.
        id_column: The column of --id, for messages.
        subject: The source of the ids, such as "--include". Error messages start with it.

    Raises:
        InputError: If an id is named twice, or belongs to no row or to several.
    """
    if not ids:
        return rows.none()
    wanted = Numbering(codes_of(ids))
    if len(wanted) < len(ids):
        first_repeat = int(np.argmax(wanted.numbers != np.arange(len(ids))))
        raise InputError(f"{subject} names {quoted(ids[first_repeat])} twice.")

    # The position of each row's id in `ids`, or −1.
    positions = wanted.find(ids_of(rows))
    row_counts = np.bincount(positions[positions >= 0], minlength=len(ids))
    where = f"in column {id_column!r}"
    if not id_column:
        where = "as its position (for other ids, give --id, or in Python a pandas Index)"
    if (row_counts > 1).any():
        ambiguous = ids[int(row_counts.argmax())]
        raise InputError(f"{subject} names {quoted(ambiguous)}, which several rows have {where}.")
    if not row_counts.all():
        unknown = ids[int(row_counts.argmin())]
        raise InputError(f"{subject} names {quoted(unknown)}, which no usable row has {where}.")

    # The rows with other ids sort first.
    return rows.take(np.argsort(positions)[len(rows) - len(ids) :])
