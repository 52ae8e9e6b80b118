"""All pairs of rows within a radius, in the one form that the later steps read.

A search renumbers the rows as *nodes*, and stores its lists in *shards*, which are ranges of nodes.
Equal or nearly equal rows form a *tight cluster*. Its nodes are consecutive, and the first is its
*leader*. An *entry* of the lists joins two ranges of nodes, each of which is a single row or a
whole cluster. It means that every row of one is a duplicate of every row of the other.

`list_choice` picks the subclass that suits an input.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from submod_core.base.kernels.arrays import Ints
from submod_core.base.rows.rows import Rows
from submod_core.base.tasks.stage import Stage, Store

from .context import DedupContext

# A task holds the entries of a shard in memory, so a threshold that gives more is refused.
MAX_PAIRS_PER_SHARD = 2**26


@dataclass(frozen=True, eq=False)
class PairLists(ABC):
    """The stages that list all pairs within `radius`, and access to the lists once they have run.

    `len(lists)` is the number of shards.
    """

    context: DedupContext
    radius: float

    @cached_property
    def store(self) -> Store:
        """The store of the lists. Each radius has its own, as --keep tries several."""
        return self.context.store_of(f"within-{self.radius:.17g}")

    @abstractmethod
    def layout_stages(self) -> list[Stage]:
        """Return the stage that plans the search. It may carry out a small one at once.

        This may be called before the survey. The survey must be done before the stage runs.
        """

    def search_stages(self) -> list[Stage]:
        """Return the stages of the search, once the layout is done."""
        return []

    @property
    def is_exact(self) -> bool:
        """Whether the search finds every pair."""
        return True

    @property
    def serves_stricter_radii(self) -> bool:
        """Whether to count, at least roughly, what smaller radii would drop."""
        return True

    @property
    @abstractmethod
    def offsets(self) -> Ints:
        """The first node of each shard, followed by the number of nodes."""

    def __len__(self) -> int:
        return 1

    def shard_of(self, nodes: NDArray[Any]) -> Ints:
        """Return the number of the shard that holds each node."""
        return np.searchsorted(self.offsets[1:], nodes, "right")

    @abstractmethod
    def rows(self, shard: int) -> Rows:
        """Return a shard's rows, keyed by node.

        The columns are `PRIORITY`, and the "leader" and "size" of the row's tight cluster.
        """

    @abstractmethod
    def entries(self, shard: int) -> Rows:
        """Return the entries that start in a shard, except those that join a single row to itself.

        An entry joins two ranges of nodes. One starts at its key, and has the length "size". The
        other starts at "other", and has the length "other_size". "squared" is the stored distance
        between their first nodes.
        """

    def has_inexact_clusters(self, shard: int) -> bool:
        """Return whether a shard has near copies whose entries are right only for `radius`.

        The counts for a stricter radius are then approximate.
        """
        return False
