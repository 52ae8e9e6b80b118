"""The tables, options and stores that every task of a deduplication works with.

`dedup()` builds the context from a table in memory, and the Beam driver builds it from files. The
steps in this package see only the context, so they are the same for both.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import Ints
from submod_core.base.rows.block import Block, split_block
from submod_core.base.tasks.stage import Stage, Store
from submod_core.data.inputs.encoder import Encoder
from submod_core.data.inputs.facts import Facts
from submod_core.data.neighbours.geometry import Geometry
from submod_core.data.request.table_request import TableRequest

from .options import DedupRequest
from .thresholds import ThresholdScale

# The words of a text take about ten times its own memory.
_MAX_SMALL_BLOCK_BYTES = 2**23


@dataclass(frozen=True, eq=False)
class SplitTable:
    """A table that is read in splits: ranges of rows, each of which one task reads.

    `len(table)` is the number of splits. The number of rows is `rows`.

    Attributes:
        encoder: Converts the table's blocks into numeric arrays.
        offsets: The key of the first row of each split, followed by the number of rows.
        blocks: Takes the number of a split, and returns the blocks of that split.
    """

    encoder: Encoder[TableRequest]
    offsets: Ints
    blocks: Callable[[int], Iterable[Block]]

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def rows(self) -> int:
        """The number of rows, including bad ones."""
        return int(self.offsets[-1])


def small_blocks(blocks: Iterable[Block]) -> Iterator[Block]:
    """Yield the same rows in blocks of a few megabytes, however long their texts are."""
    for block in blocks:
        if len(block) <= 1 or block.table.nbytes <= _MAX_SMALL_BLOCK_BYTES:
            yield block
        else:
            yield from small_blocks(split_block(block, (len(block) + 1) // 2))


@dataclass(frozen=True, eq=False)
class DedupContext:
    """Everything that a task of a deduplication needs.

    Attributes:
        user_request: The user's validated options, before their column names are resolved against
            the table. `request` has the resolved ones.
        table: The rows to deduplicate.
        against: The table of --against, if any. Its keys continue after those of `table`.
        store_of: Returns the store that has a given name.
        threads: How many threads a process may use.
    """

    user_request: DedupRequest
    table: SplitTable
    against: SplitTable | None
    store_of: Callable[[str], Store]
    threads: int

    def __post_init__(self) -> None:
        if self.against and self.against.encoder.width != self.table.encoder.width:
            raise InputError(
                f"The input's features are {self.table.encoder.width:,} wide, and those of "
                f"--against {self.against.encoder.width:,}. Both must come from the same model or "
                "columns."
            )
        if self.against and _item_form(self.against) != _item_form(self.table):
            raise InputError(
                "The input and --against write their --items in different forms, such as bits and "
                "names, so the same item would not be recognized. Write both alike."
            )

    @property
    def request(self) -> TableRequest:
        """The request for `table`, with its column names and patterns resolved.

        With --pairs, `table` holds the rows that the pairs name, so this request lacks the options
        `pairs` and `features`.
        """
        return self.table.encoder.request

    @cached_property
    def work(self) -> Store:
        """The store for intermediate results. With --pairs, the caller writes "pairs" to it."""
        return self.store_of("work")

    @cached_property
    def facts(self) -> Facts:
        """The statistics of the input, which are available after the survey.

        Here, their `reference_population` is the number of usable rows in `against`.
        """
        facts: Facts = self.work.get("facts", "facts")
        return facts

    @cached_property
    def scale(self) -> ThresholdScale:
        """The converter between thresholds and distances. With a graph, it needs `facts`."""
        request = self.request
        geometry = Geometry(request.metric, request, self.facts) if request.on_graph else None
        return ThresholdScale.of(self.user_request, geometry)


def _item_form(table: SplitTable) -> tuple[bool, bool]:
    """Return whether a table's items are the positions of bits, and whether they are columns."""
    found = table.encoder.request.found
    return found.fingerprint is not None, found.are_indicators


# Takes a title and a function that builds stages from the context, and runs those stages. On Beam,
# each call is one job, and the function is pickled, so it must not hold rows or stores.
StageRunner = Callable[[str, Callable[[DedupContext], list[Stage]]], None]
