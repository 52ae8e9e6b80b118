"""Finds the representative of each dropped row: its earliest kept duplicate in priority order.

The rounds have decided which rows are kept, but a dropped row's kept duplicates may be in other
shards. Three shuffles bring them together. They work on units (a row, or a tight cluster of rows)
and the links between them, which the module `units` explains.

1. For each unit with a kept duplicate in a shard, that shard sends the earliest such duplicate to
   the unit's shard. This message is called an *offer*.
2. On a graph, a link to or from a cluster stores only the distance of the cluster's leader. For
   such offers, the shard also sends the offered row's vector, so that the receiver can compute the
   true distance.
3. Each shard takes the earliest offer for each dropped row. It sends each row's *verdict* (kept, or
   dropped with this representative) to the split of the input that holds the row.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints, no_ints
from submod_core.base.rows.codes import Numbering
from submod_core.base.rows.rows import Rows
from submod_core.base.tasks.shuffle import Parcel, Shuffle
from submod_core.base.tasks.stage import Stage, numbered_names
from submod_core.data.neighbours.vectors import Vectors

from .context import DedupContext
from .graph_lists import GraphLists
from .list_choice import pair_lists_of
from .pair_lists import PairLists
from .priority import PRIORITY, is_from_against, is_from_warm_start, keys_of
from .rounds import DecisionRounds, ShardOutcome
from .units import earliest_by_unit, earliest_members, find_earlier_unit, is_single_row, nodes_of

REPRESENTATIVE = "keeper"  # the stored name of the column with each row's representative
NO_REPRESENTATIVE = -1  # in that column, for a kept row


@dataclass(frozen=True)
class Decision:
    """The outcome of the rounds, in a form that is small enough to send to every task.

    Attributes:
        list_radius: The radius within which all pairs were listed. It identifies the `PairLists`.
        radii: The run's threshold as a distance, followed by stricter ones.
        shards_per_task: For each round, how many shards a task held.
        dropped: For each of the radii, the number of dropped rows.
        has_inexact_clusters: Whether a tight cluster has rows that are not exact copies. The counts
            for the stricter radii are then approximate.
    """

    list_radius: float
    radii: tuple[float, ...]
    shards_per_task: list[int]
    dropped: list[int]
    has_inexact_clusters: bool


@dataclass(frozen=True, eq=False)
class Representatives:
    """The stages that find the representatives, and access to them once the stages have run."""

    context: DedupContext
    decision: Decision

    @cached_property
    def lists(self) -> PairLists:
        """The lists of pairs on which the decision was made."""
        return pair_lists_of(self.context, self.decision.list_radius)

    def shard_outcome(self, shard: int) -> ShardOutcome:
        """Return a shard's rows and links at the run's threshold, and which rows are kept."""
        rounds = DecisionRounds(self.lists, self.decision.radii)
        return rounds.outcome(shard, self.decision.shards_per_task)

    def stages(self) -> list[Stage]:
        """Return the stages of the shuffles. Without a graph there are no vectors to send."""
        stages = self._offers.stages("Match dropped rows to kept ones", self._send_offers)
        if isinstance(self.lists, GraphLists):
            stages += self._vectors.stages("Send their vectors", self._send_vectors)
        return stages + self._verdicts.stages("Name the representatives", self._send_verdicts)

    def verdicts(self, split: int) -> Rows:
        """Return the verdict on each usable row of a split of the input, sorted by key.

        The column `REPRESENTATIVE` has the key of each row's representative, or −1 for a kept row.
        For a dropped row, "closeness" is the distance or similarity between the two.
        """
        no_verdicts = Rows(no_ints(), {REPRESENTATIVE: no_ints(), "closeness": np.empty(0)})
        return Rows.union([no_verdicts, *self._verdicts.receive(split)])

    def kept_from_warm_start(self) -> int:
        """Return how many rows of --start-from are kept."""
        return sum(self.context.work.get_all(numbered_names("stayed", len(self.lists)), "count"))

    @property
    def _offers(self) -> Shuffle:
        return Shuffle(self.context.work, "keepers", len(self.lists), len(self.lists))

    @property
    def _vectors(self) -> Shuffle:
        return Shuffle(self.context.work, "keeper-vectors", len(self.lists), len(self.lists))

    @property
    def _verdicts(self) -> Shuffle:
        return Shuffle(self.context.work, "verdicts", len(self.lists), len(self.context.table))

    def _send_offers(self, shard: int) -> Iterator[Parcel]:
        """Yield an offer to each unit that has a kept duplicate in this shard.

        An offer is keyed by that unit. It has the "node" and `PRIORITY` of the earliest such
        duplicate, and their stored distance as "squared", which is NaN if it is not yet known.
        """
        rows, links, is_kept = self.shard_outcome(shard)
        kept = rows.take(is_kept)

        # Pair each link with the earliest kept row of the unit at which it starts.
        earliest_kept = earliest_members(kept)
        positions = Numbering(earliest_kept.keys).find(links.keys)
        links = links.take(positions >= 0)
        kept_by_link = earliest_kept.take(positions[positions >= 0])
        kept_units = np.tile(kept.keys, 2)[kept_by_link["place"]]

        # Of the links that lead to the same unit, take the one with the earliest kept row.
        offers = earliest_by_unit(links["other"], kept_by_link[PRIORITY])
        links = links.take(offers["place"])
        nodes = nodes_of(kept_units[offers["place"]])
        receivers = self.lists.shard_of(nodes_of(offers.keys))

        # On a graph, a link's distance is the true one only between two single rows. For the other
        # links, store which node `_send_vectors` must send to which shard, packed into one integer.
        is_measured = np.ones(len(links), bool)
        if isinstance(self.lists, GraphLists):
            is_measured = is_single_row(links.keys) & is_single_row(links["other"])
        vectors_to_send = np.unique((nodes << 32 | receivers)[~is_measured])
        self.context.work.put(f"wanted-{shard}", {"pairs": vectors_to_send})

        squared = np.where(is_measured, links["squared"], np.nan)
        columns = {"squared": squared, PRIORITY: offers[PRIORITY], "node": nodes}
        yield Parcel(Rows(offers.keys, columns), receivers)

    def _send_vectors(self, shard: int) -> Iterator[Parcel]:
        """Yield the vectors of the rows that this shard has offered without a distance."""
        assert isinstance(self.lists, GraphLists)
        nodes, receivers = np.divmod(self.context.work.get(f"wanted-{shard}", "pairs"), 2**32)
        if len(nodes):
            features = self.lists.graph.features(shard)[nodes - self.lists.offsets[shard]]
            yield Parcel(Rows(nodes, {"features": features}), receivers)

    def _send_verdicts(self, shard: int) -> Iterator[Parcel]:
        """Yield the verdicts on a shard's rows of the input, addressed to their splits."""
        context = self.context
        rows, _, is_kept = self.shard_outcome(shard)
        representatives = np.full(len(rows), NO_REPRESENTATIVE)
        squared = np.zeros(len(rows))
        dropped = np.flatnonzero(~is_kept)
        if len(dropped):
            representatives[dropped], squared[dropped] = self._accept_offers(shard, rows, dropped)

        if context.request.has_warm_start:
            count = np.count_nonzero(is_kept & is_from_warm_start(rows[PRIORITY]))
            context.work.put(f"stayed-{shard}", {"count": int(count)})

        keys = keys_of(rows[PRIORITY])
        closeness = context.scale.to_user_scale(squared)
        verdicts = Rows(keys, {REPRESENTATIVE: representatives, "closeness": closeness})
        input_rows = np.flatnonzero(~is_from_against(rows[PRIORITY]))
        splits = np.searchsorted(context.table.offsets[1:], keys[input_rows], "right")
        yield Parcel(verdicts, splits, input_rows)

    def _accept_offers(self, shard: int, rows: Rows, dropped: Ints) -> tuple[Ints, Floats]:
        """Return the key and stored distance of the earliest offer for each dropped row.

        `dropped` has the positions of those rows among the shard's `rows`.
        """
        offers = Rows.concat(self._offers.receive(shard))
        earliest = earliest_by_unit(offers.keys, offers[PRIORITY])
        positions = find_earlier_unit(rows.take(dropped), earliest)
        if (positions < 0).any():
            raise ArithmeticError("A dropped row has no kept duplicate. This is a bug.")

        accepted = offers.take(earliest["place"][positions])
        squared = accepted["squared"].copy()
        is_unknown = np.isnan(squared)
        if is_unknown.any():
            offered_nodes = accepted["node"][is_unknown]
            squared[is_unknown] = self._measure(shard, dropped[is_unknown], offered_nodes)
        return keys_of(accepted[PRIORITY]), squared

    def _measure(self, shard: int, positions: Ints, offered_nodes: Ints) -> Floats:
        """Return the stored distance from each of the shard's rows at `positions` to its offer."""
        assert isinstance(self.lists, GraphLists)
        graph = self.lists.graph
        received = Rows.union(self._vectors.receive(shard))
        offered = Vectors.of(graph.geometry, received["features"])
        offered_positions = np.searchsorted(received.keys, offered_nodes)
        return graph.vectors(shard).measure(positions, offered, offered_positions)
