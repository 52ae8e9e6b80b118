"""The interface of a matroid, and the limits on groups that most matroids consist of.

A matroid says which sets of rows are *independent*, that is, allowed. A *circuit* is a minimal
dependent set. Solvers use a matroid through three methods:

    exchange   which member must leave so that a new row can enter, for the streaming search
    greedy     which rows greedy keeps in a given order, for bounds and feasibility checks
    tracker    which candidates can join a set that changes row by row, for local search

`matchoid.py` combines the matroids of all constraints. Rows are always referred to by their
position in the `Rows` that was passed in, and not by their key in the table.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Protocol

import numpy as np

from submod_core.base.kernels.arrays import Ints, Mask
from submod_core.base.rows.codes import Lookup
from submod_core.base.rows.rows import Ragged, Rows

# Sentinels that an exchange returns in place of a member's position. Do not change their values:
# callers use them as indices from the end of an array, and rely on LOOP < FITS < any position.
FITS = -1  # the row can be added without evicting any member
LOOP = -2  # no eviction helps, as the row is dependent by itself: a loop of the matroid

UNLIMITED = 2**62  # an upper limit that no count reaches, small enough to add to within an int64

# Stands in for a column's name in the rank inequalities that are built with `flats.py`.
FLAT = "flat"
# The encoded column in which all rows are in one group, for the lower quota of --exactly.
ALL_ROWS = "all rows"

# Takes some new rows, and returns which members each would evict. See `Matroid.exchange`.
Exchange = Callable[[Rows], Ints]


class GroupLimit:
    """Upper and lower limits on the number of selected rows in each group of one encoded column.

    Groups are known by their 64-bit codes.

    Attributes:
        column: The encoded column with each row's group, or with its list of groups.
        default_upper: The upper limit of a group that has none of its own.
        upper: Returns the upper limits for an array of codes.
        lower: Returns the lower limits for an array of codes.
        lower_groups: The codes of the groups whose lower limit is not 0.
        lower_quotas: The lower limits of those groups.
    """

    def __init__(
        self,
        column: str,
        upper: int = UNLIMITED,
        uppers: Mapping[int, int] | None = None,
        lowers: Mapping[int, int] | None = None,
    ) -> None:
        """Create the limits.

        Args:
            column: The name of the encoded column.
            upper: The default upper limit.
            uppers: The upper limits of individual groups, by code.
            lowers: The lower limits of individual groups, by code.
        """
        self.column = column
        self.default_upper = upper
        self.upper = Lookup(*_codes_and_limits(uppers or {}), upper)

        nonzero_lowers = {code: quota for code, quota in (lowers or {}).items() if quota}
        self.lower_groups, self.lower_quotas = _codes_and_limits(nonzero_lowers)
        self.lower = Lookup(self.lower_groups, self.lower_quotas, 0)

    @property
    def has_lower(self) -> bool:
        """Whether any group has a lower limit above 0."""
        return len(self.lower_groups) > 0

    def groups(self, rows: Rows) -> Ragged:
        """Return the codes of each row's groups: one for a quota, and several for an edge."""
        codes = rows[self.column]
        if isinstance(codes, Ragged):
            return codes
        return Ragged(np.arange(len(rows) + 1), codes)


def _codes_and_limits(limits: Mapping[int, int]) -> tuple[Ints, Ints]:
    return np.array(list(limits), np.int64), np.array(list(limits.values()), np.int64)


class Tracker(Protocol):
    """Tests candidates against a changing subset of a fixed pool of rows.

    A tracker is not notified of changes. To save work, it may compare `chosen` with the mask that
    it received in the previous call.
    """

    def addable(self, chosen: Mask, candidates: Ints) -> Ints:
        """Return, in their order, the candidates that could each be added to the chosen rows.

        Args:
            chosen: A mask of the pool rows that are in the set.
            candidates: The positions of some pool rows that are not in the set.
        """


class Matroid(ABC):
    """A matroid on the rows, or a family of matroids of which each row takes part in only a few.

    Attributes:
        overlap: The maximum number of the family's matroids that one row takes part in, or 1 for a
            single matroid. The sum of these over all constraints is the p of the p-matchoid.
        limits: The limits on groups that the matroid imposes. These get dual values in the bound.
        is_on_groups: Whether those limits, and perhaps k, describe the matroid completely.
        certificate_key: The matroid's key in a certificate's `limits`. It is None if the matroid
            consists of limits on groups, or if the checker cannot confirm it.
    """

    overlap = 1
    limits: tuple[GroupLimit, ...] = ()
    is_on_groups = False
    certificate_key: str | None = None

    @property
    def columns(self) -> list[str]:
        """The names of the encoded columns that the matroid reads."""
        return [limit.column for limit in self.limits]

    @abstractmethod
    def exchange(self, members: Rows) -> Exchange:
        """Return a function that finds the member which each new row would evict.

        Adding a row to an independent set closes at most one circuit in a matroid, and removing any
        other row of that circuit makes the set independent again. Of those rows, the one that comes
        last in `members` is evicted. The function only reports this, and does not change the set.

        Args:
            members: An independent set, sorted so that the member to give up first comes last.

        Returns:
            A function from n new rows to an array of shape (n, `overlap`). Each entry is the
            position of a member, or `FITS`, or `LOOP`.
        """

    @abstractmethod
    def greedy(self, rows: Rows, max_rows: int) -> Ints:
        """Scan the rows in order, keep each that stays independent, and return their positions.

        The scan stops once it has kept `max_rows` rows.
        """

    def tracker(self, pool: Rows) -> Tracker | None:
        """Return a `Tracker` for a search in this pool, or None if `limits` are enough.

        The default calls `exchange` anew for each query. Override it if there is a faster way.
        """
        return None if self.is_on_groups else _ExchangeTracker(self, pool)

    def truncated(self, k: int) -> list["Matroid"]:
        """Return matroids that together allow this one's independent sets of at most k rows."""
        return [Truncated(self, k)]

    def allows(self, rows: Rows) -> bool:
        """Return whether these rows are independent."""
        return len(self.greedy(rows, len(rows))) == len(rows)


class _ExchangeTracker(Tracker):
    """The tracker that works for any matroid: a candidate is addable if it evicts no member."""

    def __init__(self, matroid: Matroid, pool: Rows) -> None:
        self._matroid = matroid
        self._pool = pool

    def addable(self, chosen: Mask, candidates: Ints) -> Ints:
        exchange = self._matroid.exchange(self._pool.take(chosen))
        evicted = exchange(self._pool.take(candidates))
        return candidates[np.flatnonzero((evicted == FITS).all(axis=1))]


class Truncated(Matroid):
    """The truncation of a matroid: its independent sets of at most k rows.

    That is a matroid again, so adding k in this way does not raise p. Its `tracker` ignores k,
    which `IndependentSet` enforces itself.
    """

    def __init__(self, matroid: Matroid, k: int) -> None:
        self.matroid = matroid
        self.k = k
        self.limits = matroid.limits
        self.certificate_key = matroid.certificate_key

    @property
    def columns(self) -> list[str]:
        return self.matroid.columns

    def exchange(self, members: Rows) -> Exchange:
        inner_exchange = self.matroid.exchange(members)
        if len(members) < self.k:
            return inner_exchange

        # The set is full. A row that the inner matroid would admit forms a circuit with all of the
        # members, so the last one is evicted.
        last_member = len(members) - 1 if len(members) else LOOP

        def find_evicted(rows: Rows) -> Ints:
            evicted = inner_exchange(rows)
            return np.where(evicted == FITS, last_member, evicted)

        return find_evicted

    def greedy(self, rows: Rows, max_rows: int) -> Ints:
        return self.matroid.greedy(rows, min(max_rows, self.k))

    def tracker(self, pool: Rows) -> Tracker | None:
        return self.matroid.tracker(pool)
