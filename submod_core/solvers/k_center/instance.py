"""The k-center problem on a pool of rows in memory, which `passes.py` gives to the radius search.

Rows and clients are known by their positions in the pool and among the clients.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints
from submod_core.base.rows.rows import Rows
from submod_core.model.constraints.independent_set import Incidence
from submod_core.model.constraints.matchoid import Matchoid
from submod_core.model.objectives.k_center.distances import ClientDistances
from submod_core.model.objectives.k_center.farthest_first import farthest_first

from .covers import FIRST_GROUP, NO_QUOTA, REAL_ROWS, SLACK_ROWS, CoverConstraints
from .nets import limited_net

# Up to this many clients are all made active, and up to this many rows are all candidates.
SMALL_SIZE = 2_048
# A net with more points than this for each member, as in many dimensions, is too slow to search.
_MAX_NET_PER_MEMBER = 150


class MeasuredSelection(NamedTuple):
    """A selection of the pool's rows, with how well it serves each client.

    Attributes:
        rows: The selected rows.
        nearest: For each client, the position in `rows` of its nearest one.
        distances: Each client's distance from that row.
        radius: The largest of those distances, once the outliers are left out.
    """

    rows: Ints
    nearest: Ints
    distances: Floats
    radius: float


@dataclass(frozen=True, eq=False)
class PoolInstance:
    """The data of one search on a pool.

    Attributes:
        distances: Computes the distances between rows and clients.
        pool: The candidates.
        clients: The clients that the search knows of. These may be the pool's own rows.
        matchoid: The limit k and the quotas.
        fixed: The rows of --include.
        outliers: How many of the clients may stay unserved.
        random: The source of all of the search's random draws.
    """

    distances: ClientDistances
    pool: Rows
    clients: Rows
    matchoid: Matchoid
    fixed: Ints
    outliers: int
    random: np.random.Generator

    @cached_property
    def points(self) -> Rows:
        """The pool with only its "features"."""
        return self.pool.only("features")

    @cached_property
    def incidence(self) -> Incidence:
        """The groups that the pool's rows are in, with their quotas."""
        return Incidence(self.pool, self.matchoid.limits)

    @cached_property
    def _nearest(self) -> Callable[[Rows], tuple[Ints, Floats]]:
        return self.distances.nearest_finder(self.clients)

    def measure(self, rows: Ints) -> MeasuredSelection:
        """Return these rows with the distance of every client from them."""
        nearest, distances = self._nearest(self.points.take(rows))
        last_served = -1 - self.outliers
        radius = np.partition(distances, last_served)[last_served]
        return MeasuredSelection(rows, nearest, distances, float(radius))

    @property
    def max_net_size(self) -> int:
        """The number of rows or clients in the largest net that a search can afford."""
        return _MAX_NET_PER_MEMBER * self.matchoid.k + SMALL_SIZE

    def net(self, points: Rows, spacing: float) -> Ints:
        """Return the positions of an ε-net of the points, as near to this spacing as affordable."""
        return limited_net(self.distances, points, spacing, self.max_net_size, self.random)

    def constraints(self, rows: Ints, slack_rows: int) -> CoverConstraints:
        """Return the limits on a cover that is chosen from these rows and so many slack rows."""
        incidence = self.incidence
        groups = incidence.groups.reshape(len(self.pool), -1)[rows]
        of_row = np.full((len(rows) + slack_rows, 1 + len(incidence.limits)), NO_QUOTA)
        of_row[: len(rows), 0] = REAL_ROWS
        of_row[len(rows) :, 0] = SLACK_ROWS
        # A row without a group has the group −1, which this turns into `NO_QUOTA`.
        of_row[: len(rows), 1:] = FIRST_GROUP + groups

        # No count ever reaches either limit of `NO_QUOTA`.
        low = np.append([0, 0, -1], incidence.lower)
        high = np.append([self.matchoid.k, self.outliers, 2**62], incidence.upper)
        return CoverConstraints(of_row, low, high)

    def complete(self, start: Ints) -> Ints:
        """Extend a feasible selection by farthest-first traversal, then by any rows that fit."""
        selection = self.matchoid.independent_set(self.pool, self.incidence)
        for row in start.tolist():
            selection.add(row)
        farthest_first(self.distances, self.pool, self.clients, selection, self.outliers)
        members_first = np.argsort(~selection.chosen, kind="stable")
        return selection.greedy(members_first)


def first_few_of_each(labels: Ints, order: Ints, count: int) -> Ints:
    """Return the first `count` positions in `order` that have each label, grouped by label.

    `order` holds indices into `labels`, the most preferred first.
    """
    order = order[np.argsort(labels[order], kind="stable")]
    sorted_labels = labels[order]
    rank_in_label = np.arange(len(order)) - sorted_labels.searchsorted(sorted_labels)
    return np.asarray(order[rank_in_label < count])
