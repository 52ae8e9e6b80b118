"""Blocks of input rows as they were read, and the errors (faults) found in their rows.

Readers yield `Block`s. The encoder turns each into numeric arrays (see `rows.py`), and collects
the rows that it cannot use in `Faults`, so that a message can point at the file and the row.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from submod_core.base.errors import quoted
from submod_core.base.kernels.arrays import Mask

from .arrow_stream import table_bytes, table_from_bytes

_UNITS_ROW_ADVICE = ". If that row holds units or labels for the columns, delete it"


@dataclass(frozen=True)
class Block:
    """Consecutive rows of the input, with their origin for use in error messages.

    Attributes:
        table: The rows.
        first: The key of the first row, which is its position in the whole input.
        source: What messages call the file or the table that the rows are from.
        first_in_source: The position of the first row in that source, from 0.
        numbered_from: The number that messages give to a source's first row. People count the
            rows of a file from 1, and those of an array from 0.
        notes: Remarks for the user on how the file was read. Only tables that are read just once,
            such as side tables, carry their notes here.
        truncated_texts: How many of the block's texts were too long for the embedding model.
        unreadable_texts: How many of them are in characters that the model does not know.
    """

    table: pa.Table
    first: int = 0
    source: str = "The table"
    first_in_source: int = 0
    numbered_from: int = 0
    notes: tuple[str, ...] = ()
    truncated_texts: int = 0
    unreadable_texts: int = 0

    def __len__(self) -> int:
        return int(self.table.num_rows)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "table": table_bytes(self.table)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, table=table_from_bytes(state["table"]))

    def locate(self, row: int) -> str:
        """Return where the block's row at this position is, as in "data.csv, row 12"."""
        return f"{self.source}, row {self.first_in_source + row + self.numbered_from}"


class Faults:
    """The bad rows of a block, each with a description of the first fault that was found in it.

    Attributes:
        bad: For each row of the block, whether it has any fault.
    """

    def __init__(self, block: Block) -> None:
        self._block = block
        self.bad = np.zeros(len(block), bool)
        self._faults: list[tuple[Mask, Callable[[int], str]]] = []

    def add(self, bad: Mask, describe: Callable[[int], str]) -> None:
        """Record a fault in the rows of a mask.

        `describe` takes a row's position in the block, and returns the description of its fault. It
        is called only for the rows that appear in a message.
        """
        if bad.any():
            self.bad |= bad
            self._faults.append((bad, describe))

    def add_in_column(self, bad: Mask, column: str, fault: str) -> None:
        """Record a fault in one column of the rows of a mask.

        The message quotes the table cell and continues with `fault`, such as "is no longitude".
        """

        def describe(row: int) -> str:
            cell = self._block.table[column][row].as_py()
            problem = "the cell is empty" if cell in (None, "") else f"{quoted(cell)} {fault}"
            advice = _UNITS_ROW_ADVICE if self._looks_like_units(row, cell, bad) else ""
            return f"column {column!r}: {problem}{advice}"

        self.add(bad, describe)

    def _looks_like_units(self, row: int, cell: Any, bad: Mask) -> bool:
        """Return whether a bad cell is a word in a file's first row, with a good cell below it."""
        is_from_file = self._block.numbered_from > 0
        is_first_row = self._block.first_in_source + row == 0
        is_word = isinstance(cell, str) and not re.match(r"\s*[-+.\[]*[0-9]", cell)
        is_next_row_good = len(bad) > 1 and not bad[1]
        return is_from_file and is_first_row and is_word and is_next_row_good

    def messages(self, max_rows: int) -> list[tuple[int, str]]:
        """Return the key and a message for each of the first `max_rows` bad rows."""
        return [
            (self._block.first + row, f"{self._block.locate(row)}, {self._describe(row)}")
            for row in np.flatnonzero(self.bad)[:max_rows].tolist()
        ]

    def _describe(self, row: int) -> str:
        return next(describe(row) for bad, describe in self._faults if bad[row])


def split_block(whole: Block, size: int) -> Iterator[Block]:
    """Yield blocks of up to `size` rows. They do not inherit `notes` or the counts of texts."""
    for start in range(0, len(whole), size):
        table = whole.table.slice(start, size)
        first_in_source = whole.first_in_source + start
        yield Block(table, whole.first + start, whole.source, first_in_source, whole.numbered_from)
