"""Writes a deduplication: the folders kept/ and duplicates/, and then the summary.

Each split of the input gives one output shard of each folder. A row of duplicates/ has the id of
the dropped row's representative, which may lie in any other split, or in the table of --against.
That is a join by key, in two shuffles:

1. For each representative of its dropped rows, a split sends a *reference* to the split that holds
   that representative.
2. While the receiving split copies its kept rows, it answers each reference with the row's id. It
   also learns from the references how many duplicates each of its rows has, which the report shows.

The tasks are numbered like the splits: first those of the input, then those of --against.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from submod_core.base.kernels.arrays import Ints, no_ints
from submod_core.base.rows.rows import Records, Rows
from submod_core.base.tasks.shuffle import Parcel, Shuffle
from submod_core.base.tasks.stage import Record, Stage, map_stage, numbered_names, single_task_stage
from submod_core.data.inputs.encoder import Encoder
from submod_core.data.request.table_request import TableRequest
from submod_core.run.dedup.context import DedupContext
from submod_core.run.dedup.representatives import (
    NO_REPRESENTATIVE,
    REPRESENTATIVE,
    Decision,
)
from submod_core.run.dedup.result import (
    build_result,
    certificate_of,
    duplicates_table,
    with_pairs_reading,
)
from submod_core.run.dedup.steps import verdict_source

from ..checkpoints.names import DEDUP_FOLDERS
from ..reading.blocks import FetchedRows, fetch_rows
from ..reading.formats import reader_of
from ..reading.plan import Plan, Split
from .certificate_files import Summary, json_bytes, with_files
from .dedup_examples import (
    borderline_pairs,
    cluster_candidates,
    largest_clusters,
    least_alike_first,
)
from .dedup_report import Examples, dedup_page
from .schemas import coalesce, conform, distinct_schemas, empty_tables
from .sharded import ShardedWriter

# A reference is keyed by a representative. It has the "count" of its duplicates in the sending
# split, the number of that split as "part", and the "row" and "closeness" of the least alike one.
_NO_REFERENCES = Rows(
    no_ints(), {"count": no_ints(), "part": no_ints(), "row": no_ints(), "closeness": np.empty(0)}
)


@dataclass(frozen=True)
class _TableSplit:
    """A split of the input or of the table of --against.

    Attributes:
        plan: The plan of the split's table.
        split: The split itself, which counts rows within its table.
        encoder: The encoder of that table.
        key_offset: The number to add to a row's position in its table to get its key. It is 0 for
            the input, and the input's number of rows for --against.
    """

    plan: Plan
    split: Split
    encoder: Encoder[TableRequest]
    key_offset: int

    @property
    def is_against(self) -> bool:
        """Whether the split is of the table of --against."""
        return self.key_offset != 0

    @property
    def first_key(self) -> int:
        """The key of its first row, counted over both tables."""
        return self.split.first + self.key_offset

    def fetch(self, keys: Ints) -> Iterator[FetchedRows]:
        """Yield the whole rows that have these keys."""
        for batch in coalesce(
            fetch_rows(self.plan, self.split, keys - self.key_offset, self.encoder)
        ):
            yield replace(batch, keys=batch.keys + self.key_offset)


@dataclass(frozen=True, eq=False)
class DedupWriter(ShardedWriter):
    """Writes a deduplication, once the representative of every dropped row is known.

    Attributes:
        context: The tables, options and stores of the deduplication.
        decision: The outcome of deciding which rows to keep.
        plans: The files and splits of the input, and of --against if it is given.
        check_input: Raises an error if a file that the run reads has changed.
    """

    context: DedupContext
    decision: Decision
    plans: list[Plan]
    check_input: Callable[[], None]

    def shard_stages(self) -> list[Stage]:
        written = self._records("written")
        return [
            *self._reference_shuffle.stages("Look up the kept duplicates", self._send_references),
            single_task_stage(
                "Compare the splits' types", self.store, "schemas", self._gather_schemas
            ),
            *self._id_shuffle.stages("Write the kept rows", self._write_kept),
            map_stage("Write the duplicates", self.store, written, self._write_duplicates),
        ]

    def shard_records(self) -> list[str]:
        return self._records("kept") + self._records("written")

    def summary(self, digests: dict[str, str]) -> Summary:
        examples = self._examples()
        self.check_input()  # that was the last read of the input

        input_description = self.folder.load("about")
        against_rows = sum(self.store.get_all(self._records("claimed"), "against"))
        result = build_result(self.context, self.decision, against_rows)
        result = replace(
            result,
            reading=input_description["reading"],
            notes=result.notes + input_description["notes"],
            folders={name: name for name in DEDUP_FOLDERS},
        )
        if input_description["pairs"]:
            result = with_pairs_reading(result, input_description["pairs"])

        certificate = with_files(certificate_of(self.context), input_description["origin"], digests)
        return Summary(dedup_page(result, examples), certificate, json_bytes(result.to_dict()))

    @cached_property
    def _splits(self) -> list[_TableSplit]:
        """The splits of the input, followed by those of --against."""
        table = self.context.table
        against = self.context.against
        plan = self.plans[0]
        splits = [_TableSplit(plan, split, table.encoder, 0) for split in plan.splits]
        if against:
            plan = self.plans[1]
            for split in plan.splits:
                splits.append(_TableSplit(plan, split, against.encoder, table.rows))
        return splits

    @property
    def _is_closer_if_higher(self) -> bool:
        """Whether "closeness" is a similarity or the length of a shared run, and not a distance."""
        return self.context.scale.is_similarity or bool(self.context.user_request.overlap)

    def _splits_holding(self, keys: Ints) -> Ints:
        """Return the index in `_splits` of the split that holds each of these keys."""
        return np.searchsorted([split.first_key for split in self._splits[1:]], keys, "right")

    @property
    def _reference_shuffle(self) -> Shuffle:
        """The shuffle from the splits of the input to those that hold their representatives."""
        return Shuffle(self.store, "claims", len(self.context.table), len(self._splits))

    @property
    def _id_shuffle(self) -> Shuffle:
        """The shuffle that returns the representatives' ids. `_id_address` gives its receivers."""
        return Shuffle(self.store, "ids", len(self._splits), 2 * len(self.context.table))

    def _records(self, name: str) -> list[str]:
        """Return the record names with this prefix, one for each split of the input."""
        return numbered_names(name, len(self.context.table))

    def _verdicts(self, split_index: int) -> tuple[Rows, Rows]:
        """Return a split's usable rows with their representatives, and just the dropped ones."""
        verdicts = verdict_source(self.context, self.decision).verdicts(split_index)
        return verdicts, verdicts.take(verdicts[REPRESENTATIVE] != NO_REPRESENTATIVE)

    def _send_references(self, split_index: int) -> Iterator[Parcel]:
        """Yield a split's references, and store its schemas and what the summary needs of it."""
        is_similarity = self._is_closer_if_higher
        verdicts, dropped = self._verdicts(split_index)
        dropped = least_alike_first(dropped, is_similarity)

        record = {
            "schemas": self._schemas_of(self._splits[split_index], verdicts.keys),
            "edge": borderline_pairs(dropped, is_similarity),
            "against": int(np.count_nonzero(dropped[REPRESENTATIVE] >= self.context.table.rows)),
        }
        self.store.put(f"claimed-{split_index}", record)

        representatives, least_alike, counts = np.unique(
            dropped[REPRESENTATIVE], return_index=True, return_counts=True
        )
        columns = {
            "count": counts,
            "part": np.full_like(counts, split_index),
            "row": dropped.keys[least_alike],
            "closeness": dropped["closeness"][least_alike],
        }
        yield Parcel(Rows(representatives, columns), self._splits_holding(representatives))

    @staticmethod
    def _schemas_of(table_split: _TableSplit, keys: Ints) -> list[list[pa.Table]]:
        """Return the distinct schemas of these rows, each as a list of one empty table."""
        split = table_split.split
        if not split.members and reader_of(table_split.plan.files[split.file]).has_fixed_schema:
            keys = keys[:1]  # the rows of one file differ in their types only in JSON
        return distinct_schemas(empty_tables(batch)[:1] for batch in table_split.fetch(keys))

    def _gather_schemas(self) -> Record:
        """Return a record with the distinct schemas of all splits, as empty tables."""
        by_split = self.store.get_all(self._records("claimed"), "schemas")
        return {"tables": [tables[0] for tables in distinct_schemas(chain.from_iterable(by_split))]}

    def _write_kept(self, split_index: int) -> Iterator[Parcel]:
        """Write a split's kept rows, and yield the ids of its rows that are representatives.

        A split of --against has no output shard. Without --id, nothing is yielded.
        """
        split = self._splits[split_index]
        id_column = split.encoder.request.id
        references = Rows.concat([_NO_REFERENCES, *self._reference_shuffle.receive(split_index)])
        record = self.new_record() | {"clusters": cluster_candidates(references)}

        # The ids of the split's own dropped rows go into its record, for the next stage.
        keys_needing_ids = np.unique(references.keys)
        batches: Iterator[tuple[Ints, pa.Table]]
        if split.is_against:
            fetched_batches = split.fetch(keys_needing_ids if id_column else no_ints())
            batches = ((fetched.keys, fetched.table) for fetched in fetched_batches)
        else:
            verdicts, dropped = self._verdicts(split_index)
            keys_needing_ids = np.union1d(keys_needing_ids, dropped.keys)
            batches = self._copy_kept_rows(split_index, verdicts, record)

        id_batches = []
        for keys, table in batches:  # this loop also drives the copying, so it runs without --id
            if id_column:
                batch_ids = Rows(keys, {"id": Records(table.select([id_column]))})
                id_batches.append(batch_ids.take(np.isin(keys, keys_needing_ids)))
        if not id_batches:
            self.store.put(f"kept-{split_index}", record)
            return

        ids = Rows.concat(id_batches)
        self.store.put(f"kept-{split_index}", record | {"ids": ids})
        addresses = _id_address(references["part"], split.is_against)
        yield Parcel(ids, addresses, ids.positions(references))

    def _copy_kept_rows(
        self, split_index: int, verdicts: Rows, record: Record
    ) -> Iterator[tuple[Ints, pa.Table]]:
        """Write a split's kept rows, while yielding the keys and cells of all its usable rows.

        The output shard's digest is added to `record` once the generator is exhausted.
        """
        schemas = self.store.get("schemas", "tables")
        column_order = self.plans[0].files[0].names
        schema = conform(schemas[0], schemas, column_order).schema
        is_kept = verdicts[REPRESENTATIVE] == NO_REPRESENTATIVE
        with ExitStack() as stack:
            # The first output shard is written even if it is empty.
            if is_kept.any() or split_index == 0:
                file = stack.enter_context(self.create_shard("kept", split_index, record))
                # Trying dictionary encoding on vectors takes longer than writing them.
                flat_columns = [
                    field.name for field in schema if not pa.types.is_nested(field.type)
                ]
                writer = stack.enter_context(
                    pq.ParquetWriter(file, schema, use_dictionary=flat_columns)
                )
            for batch in self._splits[split_index].fetch(verdicts.keys):
                table = conform(batch.table, schemas, column_order)
                yield batch.keys, table
                is_written = is_kept[np.searchsorted(verdicts.keys, batch.keys)]
                if is_written.any():
                    writer.write_table(table.filter(is_written))

    def _write_duplicates(self, split_index: int) -> Record:
        """Write a split's output shard of duplicates/, and return the record with its digest."""
        record = self.new_record()
        _, dropped = self._verdicts(split_index)
        if len(dropped) or split_index == 0:  # the first output shard exists even if it is empty
            ids, representative_ids = self._ids_for(split_index, dropped)
            table = duplicates_table(self.context, dropped, ids, representative_ids)
            with self.create_shard("duplicates", split_index, record) as file:
                pq.write_table(table, file)
        return record

    def _ids_for(
        self, split_index: int, dropped: Rows
    ) -> tuple[pa.Array | None, dict[bool, pa.Array | None]]:
        """Return the ids of a split's dropped rows, and those of their representatives.

        The latter are in a dict: under False for representatives in the input, and under True for
        those in --against. Without --id, the result is None and an empty dict.
        """
        id_column = self.context.request.id
        if not id_column:
            return None, {}
        if not len(dropped):  # an empty column, which gives the ids' type
            schemas = self.store.get("schemas", "tables")
            return conform(schemas[0], schemas, [])[id_column], {}

        representatives = dropped[REPRESENTATIVE]
        is_against = representatives >= self.context.table.rows
        representative_ids = {}
        for of_against in (False, True):
            answers = self._id_shuffle.receive(_id_address(split_index, of_against))
            keys = representatives[is_against == of_against]
            representative_ids[of_against] = _look_up_ids(answers, keys)

        own_ids = self.store.get(f"kept-{split_index}", "ids")
        return _look_up_ids([own_ids], dropped.keys), representative_ids

    def _examples(self) -> Examples:
        """Choose the rows that the report shows, and read their cells."""
        context = self.context
        pair_candidates = self.store.get_all(self._records("claimed"), "edge")
        pairs = borderline_pairs(Rows.concat(list(pair_candidates)), self._is_closer_if_higher)
        candidates = self.store.get_all(numbered_names("kept", len(self._splits)), "clusters")
        clusters = largest_clusters(Rows.concat(list(candidates)))

        shown = [pairs.keys, pairs[REPRESENTATIVE], clusters.keys, clusters["row"]]
        keys = np.unique(np.concatenate(shown))
        split_of_key = self._splits_holding(keys)
        cells = {}
        for split_index in np.unique(split_of_key):
            for batch in self._splits[split_index].fetch(keys[split_of_key == split_index]):
                for position, key in enumerate(batch.keys):
                    cells[int(key)] = batch.as_text.slice(position, 1)
        return Examples(pairs, clusters, cells, context.table.rows, context.request.features)


def _id_address(split: Any, of_against: bool) -> Any:
    """Return the shuffle receiver for the ids that an input split gets from one of the tables.

    `split` is a split's index, or an array of them. Each split has two receivers, as the ids of the
    input and of --against may differ in type.
    """
    return 2 * split + 1 if of_against else 2 * split


def _look_up_ids(batches: list[Rows], keys: Ints) -> pa.Array | None:
    """Return the ids of the rows with these keys, or None if no ids were sent."""
    if not batches:
        return None
    ids = Rows.union(batches)
    return ids["id"].table[0].take(np.searchsorted(ids.keys, keys))
