"""Decides which rows are kept, in synchronous rounds of tasks that each hold some shards.

The kept rows are the greedy maximal independent set of the duplicate graph in priority order. That
set is unique, so it does not depend on how the rows are divided among tasks.

Round 0 turns the pairs of each shard (a range of nodes) into vertices and edges, which the module
`units` calls *units* and *links*. There is a copy of both for each threshold, or *level*, so one
series of rounds decides all thresholds. Every later round has three steps:

1. Each task of the previous round sends messages about its kept and its undecided rows.
2. Each task runs the greedy algorithm of `independent_set`. A row waits for the next round if an
   earlier duplicate in another task is still undecided.
3. One task sums the counts.

As fewer rows remain undecided, each task takes more shards. A task that holds all shards decides
every remaining row. Unless there are very many pairs, that already happens in round 1.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints, Mask, no_ints
from submod_core.base.rows.rows import Rows
from submod_core.base.rows.sparse import group_by_bin
from submod_core.base.tasks.shuffle import Parcel, Shuffle
from submod_core.base.tasks.stage import Record, Stage, numbered_names, single_task_stage

from .context import DedupContext, StageRunner
from .independent_set import decide_rows
from .list_choice import pair_lists_of
from .pair_lists import PairLists
from .priority import PRIORITY, is_from_against
from .units import (
    CLUSTER,
    earliest_by_unit,
    earliest_members,
    levels_of,
    links_from,
    nodes_of,
    shard_indices,
    units_of,
)

# The limit on the number of undecided rows and links in a task that takes several shards. A higher
# one would save rounds, but need more memory.
TASK_SIZE = 2**23

# The numbered pieces of a task's record.
_REMAINDER_PIECE = 0  # a `_Remainder`
_COUNTS_PIECE = 1  # [undecided rows and links, change in dropped rows, has_inexact_clusters]
_FIRST_KEPT_PIECE = 2  # from here on, for each of the task's shards: the nodes kept at level 0


class RoundSummary(NamedTuple):
    """The state of all tasks after a round.

    Attributes:
        undecided: The number of undecided rows and their links, over all levels. 0 ends the rounds.
        dropped: For each level, the number of dropped rows. Undecided rows count as dropped.
        shards_per_task: For each round so far, how many consecutive shards a task held.
        has_inexact_clusters: Whether any tight cluster has rows that are not exact copies.
    """

    undecided: int
    dropped: Ints
    shards_per_task: list[int]
    has_inexact_clusters: bool


class ShardOutcome(NamedTuple):
    """The decisions for one shard at level 0.

    Attributes:
        rows: All rows of the shard, keyed by unit, in the order of their nodes.
        links: The links that start in the shard, with their stored distance as "squared".
        is_kept: Whether each of the rows is kept. It is true for the rows of --against.
    """

    rows: Rows
    links: Rows
    is_kept: Mask


class _ShardGraph(NamedTuple):
    """The subgraph of one shard, with the unit codes of level 0.

    Attributes:
        rows: All rows of the shard, in the order of their nodes.
        links: The links that start in the shard, with their stored distance as "squared".
        nearest: For each row, the smallest distance among the links of its two units, or ∞.
        can_be_kept: False for a row that is certain to be dropped at any level where it has a link.
    """

    rows: Rows
    links: Rows
    nearest: Floats
    can_be_kept: Mask


class _Remainder(NamedTuple):
    """The unfinished work that one or more tasks leave for the next round.

    Attributes:
        waiting: The undecided rows.
        links: The links that start at them.
        dominated: The units that are linked to a row which this round has kept. Their rows must
            be dropped.
    """

    waiting: Rows
    links: Rows
    dominated: Ints


def run_rounds(lists: PairLists, radii: tuple[float, ...], run_stages: StageRunner) -> RoundSummary:
    """Run rounds until every row is decided at every radius, and return the last summary."""
    rounds = DecisionRounds(lists, radii)
    round_number = 0
    while True:
        run_stages(
            f"round {round_number}", partial(_round_stages, lists.radius, radii, round_number)
        )
        summary = rounds.summary(round_number)
        if not summary.undecided:
            return summary
        round_number += 1


def _round_stages(
    list_radius: float, radii: tuple[float, ...], round_number: int, context: DedupContext
) -> list[Stage]:
    """Return the stages of a round. The arguments before `context` are small enough to pickle."""
    return DecisionRounds(pair_lists_of(context, list_radius), radii).stages(round_number)


@dataclass(frozen=True, eq=False)
class DecisionRounds:
    """The stages of the rounds, and access to the records that they leave in the lists' store.

    Attributes:
        lists: All pairs within the largest of the radii.
        radii: The threshold of each level, as a distance. There are at most `MAX_LEVELS`.
    """

    lists: PairLists
    radii: tuple[float, ...]

    def stages(self, round_number: int) -> list[Stage]:
        """Return the stages of a round. The previous round must be done."""
        store = self.lists.store
        if round_number == 0:
            shards_per_task = [1]
            records = self._task_records(0, 1)
            start_shard = partial(self._start_shard, records)
            stages = [Stage("List the duplicates", store, records, start_shard)]
        else:
            previous = self.summary(round_number - 1)
            shards_per_task = [*previous.shards_per_task, self._next_shards_per_task(round_number)]
            records = self._task_records(round_number, shards_per_task[-1])
            stages = self._decision_stages(round_number, records, *shards_per_task[-2:])

        summarize = partial(self._summarize, round_number, records, shards_per_task)
        return [
            *stages,
            single_task_stage("Count", store, self._summary_record(round_number), summarize),
        ]

    def summary(self, round_number: int) -> RoundSummary:
        """Return the summary of a finished round."""
        stored = self.lists.store.get(self._summary_record(round_number), "summary")
        return RoundSummary(stored["left"], stored["dropped"], stored["spans"], stored["is_loose"])

    def outcome(self, shard: int, shards_per_task: list[int]) -> ShardOutcome:
        """Return the outcome for a shard at level 0, given the last summary's `shards_per_task`."""
        rows, links, nearest, _ = self._shard_graph(shard)
        limit = self._limits[0]
        has_no_duplicate = (nearest > limit) | (nearest == np.inf)
        is_kept = has_no_duplicate | is_from_against(rows[PRIORITY])
        for round_number in range(1, len(shards_per_task)):
            task, shard_in_task = divmod(shard, shards_per_task[round_number])
            record = f"{self._prefix}-{round_number}-{task}"
            for nodes in self.lists.store.pieces([record], _FIRST_KEPT_PIECE + shard_in_task):
                is_kept[nodes - self.lists.offsets[shard]] = True
        return ShardOutcome(rows, links.take(links["squared"] <= limit), is_kept)

    @property
    def _limits(self) -> Floats:
        """For each level, the largest stored distance at which two rows are duplicates."""
        scale = self.lists.context.scale
        return np.array([scale.stored_limit(radius) for radius in self.radii])

    # Records

    @property
    def _prefix(self) -> str:
        """The prefix of all record names. It depends on the radii, since --keep tries many."""
        return f"decided-{hashlib.sha256(repr(self.radii).encode()).hexdigest()[:8]}"

    def _summary_record(self, round_number: int) -> str:
        return f"{self._prefix}-sum{round_number}"

    def _task_records(self, round_number: int, shards_per_task: int) -> list[str]:
        """Return the name of each task's record in a round."""
        task_count = -(-len(self.lists) // shards_per_task)
        return numbered_names(f"{self._prefix}-{round_number}", task_count)

    def _write_task_record(
        self,
        record: str,
        kept: Rows,
        waiting: Rows,
        links: Rows,
        dropped_change: Ints,
        has_inexact_clusters: bool = False,
        kept_pieces: Sequence[tuple[int, Ints]] = (),
    ) -> None:
        """Store the result of one task in one round.

        Args:
            record: The name of the record.
            kept: The rows that the task has kept in this round.
            waiting: Its rows that are still undecided.
            links: The links that start at the task's rows.
            dropped_change: For each level, what to add to the number of dropped rows. It is never
                positive after round 0, which counts all undecided rows as dropped.
            has_inexact_clusters: Whether a tight cluster has rows that are not exact copies.
            kept_pieces: The kept nodes of each shard, as (piece number, nodes).
        """
        dominated = np.unique(links_from(kept, links)["other"])
        waiting_links = links_from(waiting, links)
        undecided = len(waiting) + len(waiting_links)
        pieces: list[tuple[int, Any]] = [
            (_REMAINDER_PIECE, [waiting, waiting_links, dominated]),
            (_COUNTS_PIECE, [undecided, dropped_change, has_inexact_clusters]),
            *kept_pieces,
        ]
        # The store takes a function that returns each piece.
        makers = [(number, partial(_identity, piece)) for number, piece in pieces]
        self.lists.store.put_pieces(record, makers)

    def _read_remainder(self, records: list[str]) -> _Remainder:
        """Return the remainders of these tasks, joined into one."""
        pieces = self.lists.store.pieces(records, _REMAINDER_PIECE)
        waiting, links, dominated = zip(*pieces, strict=True)
        return _Remainder(Rows.concat(waiting), Rows.concat(links), np.concatenate(dominated))

    def _summarize(
        self, round_number: int, records: list[str], shards_per_task: list[int]
    ) -> Record:
        """Add up the counts of a round's tasks, and return the record that `summary` reads."""
        pieces = self.lists.store.pieces(records, _COUNTS_PIECE)
        undecided, dropped_changes, inexact_flags = zip(*pieces, strict=True)
        dropped = sum(dropped_changes)
        has_inexact_clusters = any(inexact_flags)
        if round_number > 0:
            previous = self.summary(round_number - 1)
            dropped = previous.dropped + dropped
            has_inexact_clusters = previous.has_inexact_clusters
        summary = {
            "dropped": dropped,
            "is_loose": has_inexact_clusters,
            "left": sum(undecided),
            "spans": shards_per_task,
        }
        return {"summary": summary, "by_task": np.array(undecided)}

    # Round 0

    def _shard_graph(self, shard: int) -> _ShardGraph:
        """Return a shard's rows and pairs as units and links."""
        by_node = self.lists.rows(shard)
        clusters = units_of(by_node["leader"], by_node["size"])
        rows = Rows(units_of(by_node.keys, 1), {PRIORITY: by_node[PRIORITY], CLUSTER: clusters})

        entries = self.lists.entries(shard)
        sources = units_of(entries.keys, entries["size"])
        targets = units_of(entries["other"], entries["other_size"])
        links = Rows(sources, {"other": targets, "squared": entries["squared"]})

        first_node = self.lists.offsets[shard]
        nearest_by_unit = np.full(2 * len(rows), np.inf)
        np.minimum.at(nearest_by_unit, shard_indices(sources, first_node), entries["squared"])
        nearest_to_row = nearest_by_unit[shard_indices(rows.keys, first_node)]
        nearest_to_cluster = nearest_by_unit[shard_indices(clusters, first_node)]

        # The rows of a cluster that have no links of their own all have the same duplicates,
        # including each other. So only the earliest of them can be kept.
        can_be_kept = nearest_to_row < np.inf
        unlinked = np.flatnonzero(nearest_to_row == np.inf)
        earliest = earliest_by_unit(clusters[unlinked], rows[PRIORITY][unlinked])
        can_be_kept[unlinked[earliest["place"]]] = True
        return _ShardGraph(rows, links, np.minimum(nearest_to_row, nearest_to_cluster), can_be_kept)

    def _start_shard(self, records: list[str], shard: int) -> None:
        """Store a shard's undecided rows and links at every level.

        A row without a link is kept, and takes no part in the rounds. Any other row of the input
        counts as dropped until a round keeps it. The rows of --against are kept at once.
        """
        graph = self._shard_graph(shard)
        is_input = ~is_from_against(graph.rows[PRIORITY])
        rows_by_level = []
        links_by_level = []
        dropped = []
        for level, limit in enumerate(self._limits):
            is_linked = (graph.nearest <= limit) & (graph.nearest < np.inf)  # the limit may be ∞
            dropped.append(np.count_nonzero(is_linked & is_input))

            rows = graph.rows.take(is_linked & graph.can_be_kept)
            columns = {PRIORITY: rows[PRIORITY], CLUSTER: rows[CLUSTER] + level}
            rows_by_level.append(Rows(rows.keys + level, columns))

            is_within = graph.links["squared"] <= limit
            sources = graph.links.keys[is_within] + level
            links_by_level.append(Rows(sources, {"other": graph.links["other"][is_within] + level}))

        rows = Rows.concat(rows_by_level)
        is_against = is_from_against(rows[PRIORITY])
        self._write_task_record(
            records[shard],
            kept=rows.take(is_against),
            waiting=rows.take(~is_against),
            links=Rows.concat(links_by_level),
            dropped_change=np.array(dropped),
            has_inexact_clusters=self.lists.has_inexact_clusters(shard),
        )

    # Later rounds

    def _next_shards_per_task(self, round_number: int) -> int:
        """Return a round's shards per task: the last round's, doubled while all tasks still fit."""
        previous = self.summary(round_number - 1)
        shard_count = len(self.lists)
        per_task = previous.shards_per_task[-1]
        sizes = self.lists.store.get(self._summary_record(round_number - 1), "by_task")
        if sizes is None:
            # An earlier release stored only the total. It assumed even tasks, and the records that
            # it may have left for this round are numbered accordingly.
            shards = np.minimum(per_task, shard_count - np.arange(0, shard_count, per_task))
            sizes = shards * previous.undecided / shard_count

        while per_task < shard_count:
            sizes = np.add.reduceat(sizes, np.arange(0, len(sizes), 2))
            if sizes.max() > TASK_SIZE:
                break
            per_task *= 2
        return per_task

    def _decision_stages(
        self, round_number: int, records: list[str], old_per_task: int, per_task: int
    ) -> list[Stage]:
        """Return the stages that send a round's messages and decide its rows.

        A task holds `per_task` shards in this round, and held `old_per_task` in the previous one.
        The former is a multiple of the latter, so each task takes over whole old tasks.
        """
        store = self.lists.store
        old_records = self._task_records(round_number - 1, old_per_task)
        shuffle = Shuffle(
            store, f"{self._prefix}-news{round_number}", len(old_records), len(records)
        )
        old_tasks_per_task = per_task // old_per_task

        def send(old_task: int) -> Iterator[Parcel]:
            remainder = self._read_remainder([old_records[old_task]])
            yield self._messages(remainder, old_task // old_tasks_per_task, per_task)

        def decide(task: int) -> None:
            inherited = old_records[task * old_tasks_per_task : (task + 1) * old_tasks_per_task]
            remainder = self._read_remainder(inherited)
            no_messages = Rows(no_ints(), {PRIORITY: np.empty(0, complex)})
            messages = Rows.concat([no_messages, *shuffle.receive(task)])
            self._decide(remainder, messages, records, task, per_task)

        return [
            *shuffle.stages("Announce the kept and dropped rows", send),
            Stage("Decide", store, records, decide, shuffle.record_prefix),
        ]

    def _messages(self, remainder: _Remainder, next_task: int, shards_per_task: int) -> Parcel:
        """Return the messages about a remainder, which task number `next_task` will take over.

        A dominated unit is sent the priority −∞. A unit in any other task than `next_task` is sent
        the earliest priority among its undecided duplicates in the remainder.
        """
        waiting, links, dominated = remainder
        links = links.take(self._task_of(links["other"], shards_per_task) != next_task)
        earliest = earliest_members(waiting if len(links) else waiting.none())
        link_priorities = earliest[PRIORITY][earliest.positions(links)]

        units = np.append(links["other"], dominated)
        priorities = np.append(link_priorities, np.full(len(dominated), -np.inf))
        messages = earliest_by_unit(units, priorities).only(PRIORITY)
        return Parcel(messages, self._task_of(messages.keys, shards_per_task))

    def _task_of(self, units: Ints, shards_per_task: int) -> Ints:
        """Return the number of the task that holds each unit."""
        return self.lists.shard_of(nodes_of(units)) // shards_per_task

    def _decide(
        self, remainder: _Remainder, messages: Rows, records: list[str], task: int, per_task: int
    ) -> None:
        """Run the greedy algorithm on a task's rows, and store its record."""
        kept, waiting = decide_rows(remainder.waiting, remainder.links, messages)

        # Only level 0 needs the kept rows themselves. The other levels are only counted.
        levels = levels_of(kept.keys)
        nodes = nodes_of(kept.keys[levels == 0])
        by_shard = group_by_bin(self.lists.shard_of(nodes) - task * per_task, per_task)
        kept_pieces = [
            (_FIRST_KEPT_PIECE + shard, nodes[positions]) for shard, positions in by_shard
        ]

        # A task that holds all shards decides every row, so no later round needs its links.
        links = remainder.links if len(records) > 1 else remainder.links.none()
        dropped_change = -np.bincount(levels, minlength=len(self.radii))
        self._write_task_record(
            records[task], kept, waiting, links, dropped_change, kept_pieces=kept_pieces
        )


def _identity(value: Any) -> Any:
    return value
