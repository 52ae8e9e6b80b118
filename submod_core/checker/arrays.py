"""The forms in which the checker gets rows."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
# Columns by name. "row" has the rows' numbers, and each other an array or `Entries`.
Block = dict[str, Any]
PerRow = Callable[[Block], Array]
_PART_CELLS, _PART_ROWS = 2**22, 2**16


class Means(NamedTuple):
    """What the caller lends for a large table. Neither changes any figure."""

    map: Callable[[Any, Iterable[Any]], Iterable[Any]] = map  # perhaps on several threads
    empty: Callable[[tuple[int, ...], Any], Array] = np.empty  # perhaps in a file


class Refuted(Exception):
    """A claim does not hold. The message says which."""


class Entries(NamedTuple):
    """A sparse matrix: for each entry, its row's place in the block, its column and its value."""

    rows: Array
    codes: Array
    values: Array


def parts_of(rows: int, width: int) -> list[slice]:
    size = min(_PART_CELLS // max(width, 1) + 1, _PART_ROWS)
    return [slice(at, min(at + size, rows)) for at in range(0, rows, size)]


def entries(column: Array | Entries, absent: float = 0.0) -> Entries:
    if isinstance(column, Entries):
        return column
    rows, codes = np.nonzero(column != absent)
    return Entries(rows, codes, column[rows, codes].astype(float))


def row_sums(block: Block, rows: Array, values: Array) -> Array:
    return np.bincount(rows, values, len(block["row"])).astype(float)


def totals(codes: Array, values: Array) -> tuple[Array, Array]:
    """The distinct codes, and the sum of the values of each."""
    distinct, places = np.unique(codes, return_inverse=True)
    return distinct, np.bincount(places, values, len(distinct)).astype(float)


def look_up(codes: Array, values: Array, wanted: Array, default: float = 0) -> Array:
    """The value of each wanted code."""
    if not len(codes):
        return np.full(len(wanted), default)
    order = np.argsort(codes)
    places = order[np.searchsorted(codes, wanted, sorter=order).clip(max=len(codes) - 1)]
    return np.where(codes[places] == wanted, values[places], default)
