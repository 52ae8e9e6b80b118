"""The clients that k-center's search currently has to cover, and the candidates near them.

Few clients decide the radius. So, as in constraint generation, a cover is sought for an *active
set* of clients alone, and those that it then serves badly are added to the set. Each active client
lists the *candidates* near it, which may be all of the pool's rows or only some.

The searches for covers and for proofs each take their covering problems from an `ActiveSet`. Rows
and clients are known by their positions in the `PoolInstance`. Only the lists and the covering
problems number the rows differently: by their positions among the candidates.
"""

from __future__ import annotations

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints, argsort_descending, no_ints
from submod_core.base.rows.rows import Ragged, Rows

from .covers import CoverConstraints, CoverMatrix
from .instance import SMALL_SIZE, MeasuredSelection, PoolInstance, first_few_of_each

# The size of the active set and of its lists, which trades the work of one cover search against the
# number of searches.
_CLIENTS_PER_MEMBER = 30  # active clients per selected row, besides `SMALL_SIZE` and the outliers
_MAX_PAIRS = 2**23  # in all lists together
_MIN_LIST_LENGTH = 64

# How many clients are added at once: the farthest overall, and the farthest that each member
# serves.
_ADDED_OVERALL = 64
_ADDED_BY_MEMBER = 128  # for all members together, but at least one for each
_NEARLY_UNCOVERED = 0.9  # the share of the target radius from which a client may be added

# A set with permanent clients belongs to a dense pool, where a cover can slip between the active
# clients in very many ways. So it holds more clients, and adds more at once.
_DENSE_CLIENTS_PER_MEMBER = 60
_DENSE_ADDED_BY_MEMBER = 512


class ActiveSet:
    """The active clients and their lists of candidates. It is empty until `reset` is called.

    Args:
        instance: The pool and its clients.
        permanent: Clients that are always active, in addition to the usual number.

    Attributes:
        clients: The active clients.
        weights: The weight of each in the cover search, which raises these in place.
        lists: For each active client, candidates within `reach` with their distances. A list may
            be cut short, but always has the near rows of the selection for which it was built.
        candidates: The rows that the lists may name, starting with those of that selection.
        max_size: The number of active clients beyond which the best served ones are dropped.
        reach: The distance within which the lists were last rebuilt.
    """

    def __init__(self, instance: PoolInstance, permanent: Ints) -> None:
        self._instance = instance
        is_dense = len(permanent) > 0
        self._added_by_member = _DENSE_ADDED_BY_MEMBER if is_dense else _ADDED_BY_MEMBER
        clients_per_member = _DENSE_CLIENTS_PER_MEMBER if is_dense else _CLIENTS_PER_MEMBER
        size = clients_per_member * instance.matchoid.k + SMALL_SIZE + instance.outliers
        self.max_size = min(size + len(permanent), len(instance.clients))
        self._permanent = permanent
        self.clients: Ints = no_ints()
        self.weights: Floats = np.empty(0)
        self.lists = _no_lists()
        self.candidates: Ints = no_ints()
        self.reach = 0.0
        self._candidate_points: Rows = instance.points.none()

    def reset(self, candidates: Ints, selection: MeasuredSelection, more_clients: Ints) -> None:
        """Rebuild the lists within a selection's radius, from its rows and these candidates.

        The active clients stay, with their weights reset to 1. They are joined by `more_clients`,
        and by those that the selection serves worst.
        """
        self.clients = np.unique(np.concatenate([self._permanent, self.clients, more_clients]))
        self.weights = np.ones(len(self.clients))
        self.replace_candidates(candidates, selection, selection.radius)
        self.add_farthest_clients(selection, selection.radius, selection.radius)

    def replace_candidates(
        self, candidates: Ints, selection: MeasuredSelection, reach: float
    ) -> None:
        """Rebuild the lists within `reach`, from a selection's rows and these candidates."""
        instance = self._instance
        # A truncated list keeps its first candidates. So the selected rows come first, and the
        # others are shuffled to avoid bias.
        others = instance.random.permutation(np.setdiff1d(candidates, selection.rows))
        self.candidates = np.append(selection.rows, others)
        self._candidate_points = instance.points.take(self.candidates)
        self.reach = reach
        self.lists = self._list_candidates(self.clients, reach)

    def _list_candidates(self, clients: Ints, reach: float) -> Ragged:
        """Return for each of these clients the candidates within `reach` of it."""
        if not len(clients):
            return _no_lists()
        instance = self._instance
        max_length = max(_MAX_PAIRS // self.max_size, _MIN_LIST_LENGTH) + instance.matchoid.k
        return instance.distances.sites_within(
            self._candidate_points, instance.clients.take(clients), reach, max_length
        )

    def _add_clients(self, clients: Ints, reach: float) -> None:
        """Add these clients to the active set, each with the candidates within `reach` of it."""
        clients = np.setdiff1d(clients, self.clients)
        if not len(clients):
            return

        self.lists = Ragged.concat([self.lists, self._list_candidates(clients, reach)])
        self.clients = np.append(self.clients, clients)

        typical_weight = np.floor(np.median(self.weights)) if len(self.weights) else 1.0
        self.weights = np.append(self.weights, np.full(len(clients), typical_weight))

    def add_farthest_clients(
        self, selection: MeasuredSelection, target_radius: float, reach: float
    ) -> None:
        """Add clients that a selection serves badly, and drop well served ones to make room.

        These are the selection's outliers, the next farthest clients, the farthest of each member,
        and for each member some random ones at `target_radius` or beyond. Their lists get the
        candidates within `reach`.
        """
        instance = self._instance
        distances = selection.distances
        if len(distances) <= SMALL_SIZE:
            self._add_clients(np.arange(len(distances)), reach)
            return

        if len(self.clients) > self.max_size:
            priorities = distances[self.clients]
            priorities[np.isin(self.clients, self._permanent)] = np.inf
            dropped_count = (len(self.clients) - len(self._permanent)) // 4
            kept = np.sort(argsort_descending(priorities)[: len(self.clients) - dropped_count])
            self.clients = self.clients[kept]
            self.weights = self.weights[kept]
            self.lists = self.lists[kept]

        far = np.flatnonzero(distances >= _NEARLY_UNCOVERED * target_radius)
        far = far[argsort_descending(distances[far])]
        outliers, farthest = np.split(far, [instance.outliers])
        uncovered = instance.random.permutation(farthest[distances[farthest] >= target_radius])
        per_member = max(self._added_by_member // len(selection.rows), 1)
        added = [
            outliers,
            farthest[:_ADDED_OVERALL],
            first_few_of_each(selection.nearest, farthest, per_member),
            first_few_of_each(selection.nearest, uncovered, per_member),
        ]
        self._add_clients(np.concatenate(added), reach)

    def add_candidates(self, rows: Ints, reach: float) -> None:
        """Append these candidates to the lists of the active clients within `reach` of them.

        Clients that become active later do not list them until the lists are rebuilt.
        """
        instance = self._instance
        clients = instance.clients.take(self.clients)
        near = instance.distances.sites_within(
            instance.points.take(rows), clients, reach, len(rows)
        )
        new_lists = Ragged(near.offsets, near.codes + np.uint32(len(self.candidates)), near.weights)

        # Put each client's new list right after its old one, and drop the offset between the two.
        alternating = np.arange(2 * len(new_lists)).reshape(2, -1).T.ravel()
        pairs = Ragged.concat([self.lists, new_lists])[alternating]
        self.lists = Ragged(pairs.offsets[::2], pairs.codes, pairs.values)
        self.candidates = np.append(self.candidates, rows)

    def added_clients(self) -> Ints:
        """Return the active clients that are not permanent."""
        return self.clients[~np.isin(self.clients, self._permanent)]

    def numbers_of(self, rows: Ints) -> Ints:
        """Return the positions of these rows among the candidates, to which they must belong."""
        order = np.argsort(self.candidates)
        return np.asarray(order[np.searchsorted(self.candidates, rows, sorter=order)])

    def cover_matrix(self, radius: float) -> CoverMatrix:
        """Return which candidates cover which active clients, as far as the lists tell."""
        has_outliers = bool(self._instance.outliers)
        return CoverMatrix.of(self.lists, radius, len(self.candidates), has_outliers)

    def constraints(self) -> CoverConstraints:
        """Return the limits on a cover, for the same rows as in `cover_matrix`."""
        slack_rows = len(self.clients) if self._instance.outliers else 0
        return self._instance.constraints(self.candidates, slack_rows)


def _no_lists() -> Ragged:
    return Ragged(np.zeros(1, np.int64), np.empty(0, np.uint32), np.empty(0))
