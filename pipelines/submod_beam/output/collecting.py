"""Brings the selected rows into the order of their ranks, without ever holding them all.

It is a bucket sort: workers store what they fetch by ranges of ranks, which are read one by one.
"""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from submod_core.blocks.arrays import Ints
from submod_core.graph.store import Store

from ..reading.blocks import Fetched, in_order
from ..reading.plan import Plan
from .spreadsheet import is_ascii

_BUCKET_BYTES, _RECORD_BYTES = 2**23, 2**25
_LEAST_BUCKET_ROWS, _MOST_BUCKET_ROWS = 1_000, 65_536

# Some fetched rows, as a work file holds them: "buckets" if they are the few of a small selection,
# or else the "record" that has those. Also both tables' "schemas", and whether all is "ascii".
Collected = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Buckets:
    keys: Ints  # by rank
    size: int  # ranks in each
    store: Store

    @staticmethod
    def of(keys: Ints, plan: Plan, width: int, store: Store) -> "Buckets":
        row_bytes = max(
            sum(file.size for file in plan.all_files) // max(plan.rows, 1), 4 * width, 1
        )
        size = min(max(_BUCKET_BYTES // row_bytes, _LEAST_BUCKET_ROWS), _MOST_BUCKET_ROWS)
        return Buckets(keys, size, store)

    def __len__(self) -> int:
        return max(-(-len(self.keys) // self.size), 1)

    def collect(self, pieces: Iterable[Fetched], by_key: Ints) -> Iterator[Collected]:
        """`by_key` is the ranks in the order of their keys."""
        for piece in _joined(pieces):
            ranks = by_key[np.searchsorted(self.keys, piece.keys, sorter=by_key)]
            tables = (
                [piece.table] if piece.as_typed is piece.table else [piece.table, piece.as_typed]
            )
            buckets = {}
            for bucket in np.unique(ranks // self.size).tolist():
                own = np.flatnonzero(ranks // self.size == bucket)
                buckets[str(bucket)] = [piece.keys[own], *(each.take(own) for each in tables)]
            found = {
                "schemas": [each.schema.empty_table() for each in tables],
                "ascii": is_ascii(piece.as_typed),
            }
            if len(self) == 1:
                yield found | {"buckets": buckets}
            else:
                self.store.put(name := f"{piece.keys[0]}-{len(piece.keys)}", buckets)
                yield found | {"record": name}

    def read(self, collected: Sequence[Collected], names: list[str], bucket: int) -> Fetched:
        """A bucket's rows by rank. All buckets have the same columns and types."""
        keys = self.keys[bucket * self.size : (bucket + 1) * self.size]
        stored = (
            self.store.get(each["record"], str(bucket))
            if "record" in each
            else each["buckets"].get(str(bucket))
            for each in collected
        )
        parts = [[keys[:0], *each["schemas"]] for each in collected] + list(filter(None, stored))
        found = np.concatenate([part[0] for part in parts])

        def table(which: int) -> pa.Table:
            tables = [part[1:][which] for part in parts]
            return in_order(_alike(tables) if len(self) > 1 else tables, found, keys, names)

        typed = table(0)
        return Fetched(keys, typed, table(-1) if any(len(part) > 2 for part in parts) else typed)


def _joined(pieces: Iterable[Fetched]) -> Iterator[Fetched]:
    """Neighbours of one schema together, so that the records are few."""

    def join(held: list[Fetched]) -> Fetched:
        table = pa.concat_tables(each.table for each in held)
        is_same = held[0].as_typed is held[0].table
        as_typed = table if is_same else pa.concat_tables(each.as_typed for each in held)
        return Fetched(np.concatenate([each.keys for each in held]), table, as_typed)

    held: list[Fetched] = []
    for piece in pieces:
        if held and (
            piece.table.schema != held[0].table.schema
            or sum(each.table.nbytes for each in held) > _RECORD_BYTES
        ):
            yield join(held)
            held = []
        held.append(piece)
    if held:
        yield join(held)


def _alike(tables: list[pa.Table]) -> list[pa.Table]:
    """With text in each column whose types cannot be joined, as in JSON of mixed types."""
    for name in dict.fromkeys(name for each in tables for name in each.column_names):
        holders = [at for at, each in enumerate(tables) if name in each.column_names]
        try:
            fields = [pa.schema([tables[at].field(name)]) for at in holders]
            pa.unify_schemas(fields, promote_options="permissive")
        except (pa.ArrowInvalid, pa.ArrowTypeError):
            for at in holders:
                cells = [
                    cell if cell is None or isinstance(cell, str) else json.dumps(cell, default=str)
                    for cell in tables[at][name].to_pylist()
                ]
                place = tables[at].column_names.index(name)
                tables[at] = tables[at].set_column(place, name, pa.array(cells, pa.string()))
    return tables
