"""The folder vectors/ of an output, which saves what a text model has computed for --text.

The embedding job writes the folder. Scans, `submod verify` and later runs read it. It holds:

    texts-HASH.ckpt   a *record*: the vectors or token counts of one block of texts. The keys of
                      its rows are the hashes of the texts.
    index-HASH.ckpt   the names, row offsets and sketches of one table's records, in order
    model.json        the model, and the index of each table

Records and indexes are named by a hash of their content, so one that exists is never stale.

A record's *sketch* is its smallest text hashes (bottom-k MinHash). A later run uses the sketches to
find the records that share texts with one of its own blocks, without reading them all.
"""

from __future__ import annotations

import hashlib
import json
import uuid
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import Ints, no_ints, offsets_of
from submod_core.base.rows.block import Block
from submod_core.base.rows.rows import Rows
from submod_core.data.inputs.row_text import row_texts
from submod_core.data.inputs.text import BlockEmbedder, notes_on_truncation, notes_on_unreadable
from submod_core.data.request.table_request import TableRequest
from submod_core.data.text.embedding import hashes_of
from submod_core.data.text.model import EmbeddingModel

from .. import storage
from ..errors import DamagedWork
from . import codec
from .file_store import FileStore
from .names import VECTOR_RECORD, VECTORS_FOLDER, final_name
from .ownership import foreign_files_error

FORMAT = 1  # of model.json

# The hashes in a sketch. More of them detect smaller overlaps, and make the index larger.
_SKETCH_SIZE = 32
# If earlier runs have at most this many records, all are searched and the sketches are ignored.
_MAX_RECORDS_WITHOUT_SKETCHES = 8
# The most records that are read for one block. A text in any other record is embedded again.
_MAX_RECORDS_PER_LOOKUP = 24


def vector_store_in(output: str) -> FileStore:
    """Return the store of an output's vectors. It is durable, as they are expensive to compute."""
    return FileStore(f"{output}/{VECTORS_FOLDER}/", is_durable=True)


def _model_json_path(output: str) -> str:
    return f"{vector_store_in(output).prefix}model.json"


def _content_name(kind: str, content: bytes) -> str:
    return f"{kind}-{hashlib.sha256(content).hexdigest()[:32]}"


def record_name(embed: BlockEmbedder, hashes: Ints) -> str:
    """Return the name of the record in which `embed` saves the texts that have these hashes."""
    model = f"{embed.model.key} {embed.with_vectors}".encode()
    return _content_name("texts", model + hashes.astype("<i8").tobytes())


def load_own_record(output: str, name: str) -> Rows | None:
    """Return the rows of a record in the run's own folder, or None if it must be computed.

    A damaged record is deleted. That is safe, as its name is the hash of this run's own texts.
    """
    store = vector_store_in(output)
    if not store.has(name):
        return None
    try:
        rows: Rows = store.get(name, "rows")
    except DamagedWork:
        store.delete(name)
        return None
    return rows


def index_entry(name: str, rows: Rows, unreadable: int) -> dict[str, Any]:
    """Return the entry of a record for `write_index`.

    It has the record's "name", its number of "rows", the number of texts that the model "cut" to
    its maximum length, the number that were "unreadable" to it, and the record's "sketch".
    """
    smallest_hashes = np.unique(rows.keys)[:_SKETCH_SIZE]
    sketch = np.resize(smallest_hashes, _SKETCH_SIZE)  # repeats them if there are too few
    cut = int(rows["is_cut"].sum())
    return {"name": name, "rows": len(rows), "cut": cut, "unreadable": unreadable, "sketch": sketch}


def write_index(output: str, entries: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Write the index of a table, given its records' entries. Return its entry for model.json."""
    record_names = [entry["name"] for entry in entries]
    row_counts = [entry["rows"] for entry in entries]
    sketches = np.concatenate([no_ints(), *(entry["sketch"] for entry in entries)])
    offsets = offsets_of(np.array(row_counts, np.int64))

    # An earlier index of this name has the same content unless it is damaged, so it is replaced.
    name = _content_name("index", " ".join(record_names).encode())
    path = vector_store_in(output).path(name)
    content = codec.dumps({"records": record_names, "offsets": offsets, "sketches": sketches})
    storage.storage_of(path).write(path, content)
    return {
        "index": name,
        "rows": sum(row_counts),
        "cut": sum(entry["cut"] for entry in entries),
        "unreadable": sum(entry.get("unreadable", 0) for entry in entries),  # 0.3 did not count
    }


@dataclass(frozen=True)
class SavedVectors(BlockEmbedder):
    """An embedding function that reads a block's vectors from vectors/, and runs no model.

    Attributes:
        output: The output folder that has the vectors.
        tables: What `write_index` has returned for each table, by the table's role.
        call_id: A random id that makes each instance a distinct key in this module's caches, so
            that a later run in the same process reads the files again.
    """

    output: str
    tables: dict[str, dict[str, Any]] = field(compare=False)
    call_id: str = field(default_factory=lambda: uuid.uuid4().hex)

    @staticmethod
    def load(output: str) -> SavedVectors | None:
        """Return the saved vectors of an output folder, or None if it has no model.json.

        Raises:
            InputError: If that file is not submod's, or is from a later release.
        """
        path = _model_json_path(output)
        if not storage.storage_of(output).stat(path):
            return None

        content = storage.read(path)
        try:
            document = json.loads(content)
            if document["format"] == FORMAT:
                tables = {role: dict(table) for role, table in document["tables"].items()}
                model = EmbeddingModel(**document["model"])
                return SavedVectors(model, document["with_vectors"], output, tables)
        except (AttributeError, LookupError, TypeError, ValueError):
            raise foreign_files_error([path]) from None
        raise InputError(f"{storage.display_path(path)} has a later format. Upgrade submod.")

    def commit(self) -> None:
        """Write model.json, and delete the records that only an earlier model or input needed."""
        document = {
            "format": FORMAT,
            "model": asdict(self.model),
            "with_vectors": self.with_vectors,
            "tables": self.tables,
        }
        content = json.dumps(document, indent=1).encode()
        path = _model_json_path(self.output)
        backend = storage.storage_of(self.output)
        if backend.stat(path) and storage.read(path) == content:
            return
        backend.write(path, content)
        self._delete_unused_records()

    def _delete_unused_records(self) -> None:
        store = vector_store_in(self.output)
        used = set()
        for table in self.tables.values():
            used.add(store.path(table["index"]))
            used.update(store.path(name) for name in store.get(table["index"], "records"))

        entries = storage.storage_of(self.output).list_folder(store.prefix.removesuffix("/"))
        unused = [entry.path for entry in entries if entry.path not in used]
        storage.delete_all([path for path in unused if _is_own_record(self.output, path)])

    def count_unreadable(self, request: TableRequest, block: Block) -> int:
        """Return 0, as the embedding job has counted those texts, and `notes` reports them."""
        return 0

    def notes(self, request: TableRequest) -> list[str]:
        """Return the notes on the model, and on the texts that it has cut or cannot read."""
        notes = list(super().notes(request))
        for role, table in self.tables.items():
            table_request = replace(request, role=role)
            notes += notes_on_truncation(table_request, table["cut"], table["rows"])
            notes += notes_on_unreadable(table_request, table.get("unreadable", 0), table["rows"])
        return notes

    def __call__(self, request: TableRequest, block: Block) -> Rows:
        """Return the saved vectors of a block's rows, which are found by their position.

        Raises:
            InputError: If the block's texts differ from those that were embedded.
        """
        slices = self._slices(request.role, block.first, len(block))
        hashes = hashes_of(row_texts(request, block).to_pylist())
        if slices:
            rows = Rows.concat(slices)
            if np.array_equal(rows.keys, hashes):
                return rows
        raise InputError(
            f"The texts of {block.source} are not those that were embedded for "
            f"{storage.display_path(self.output)}."
        )

    def _slices(self, role: str, first_key: int, count: int) -> list[Rows]:
        """Return `count` rows of a table from `first_key` on, as a slice of each record."""
        record_names, offsets = _load_index(self, self.tables[role]["index"])
        after_first_record, after_last_record = np.searchsorted(
            offsets, [first_key, first_key + count - 1], "right"
        )
        slices = []
        for number in range(after_first_record - 1, min(after_last_record, len(record_names))):
            start = first_key - int(offsets[number])  # negative in all but the first record
            record = _load_record(self, record_names[number])
            slices.append(record.between(max(start, 0), start + count))
        return slices


def _is_own_record(output: str, path: str) -> bool:
    """Return whether a file is a record or an index that submod has written, or begun to write."""
    name = path.removeprefix(f"{output}/")
    if not VECTOR_RECORD.fullmatch(final_name(name)):
        return False
    is_unfinished = name != final_name(name)
    return is_unfinished or codec.is_checkpoint(path)


@lru_cache(maxsize=4)
def _load_index(saved: SavedVectors, name: str) -> tuple[list[str], Ints]:
    """Return the names of a table's records, and the offsets of their rows in the table."""
    store = vector_store_in(saved.output)
    return store.get(name, "records"), store.get(name, "offsets")


@lru_cache(maxsize=8)  # consecutive blocks often need the same record
def _load_record(saved: SavedVectors, name: str) -> Rows:
    rows: Rows = vector_store_in(saved.output).get(name, "rows")
    return rows


class ReusableVectors:
    """Finds the records of earlier runs that probably hold the texts of a block.

    This relies on locality: a text is found if many of the rows around it were also near it in the
    earlier table. Damaged or missing records are skipped, so their texts are embedded again.
    """

    def __init__(self, runs: Sequence[SavedVectors]) -> None:
        self._records: list[tuple[SavedVectors, str]] = []
        sketches = []
        for run in runs:
            for table in run.tables.values():
                with suppress(DamagedWork):
                    names, _ = _load_index(run, table["index"])
                    sketches.append(vector_store_in(run.output).get(table["index"], "sketches"))
                    self._records += [(run, name) for name in names]

        # All sketched hashes in ascending order, each with the first record that has it.
        all_hashes = np.concatenate([no_ints(), *sketches])
        self._hashes, first_positions = np.unique(all_hashes, return_index=True)
        self._record_of_hash = first_positions // _SKETCH_SIZE

    def records_likely_to_hold(self, hashes: Ints) -> Iterator[Rows]:
        """Yield the records to search for the texts with these hashes. Each is loaded lazily."""
        for number in self._rank_records(hashes):
            with suppress(DamagedWork):
                yield _load_record(*self._records[number])

    def _rank_records(self, hashes: Ints) -> Ints:
        """Return the numbers of the records to read, those with the most sketch matches first."""
        count = len(self._records)
        if count <= _MAX_RECORDS_WITHOUT_SKETCHES:
            return np.arange(count)

        positions = np.searchsorted(self._hashes, hashes).clip(max=len(self._hashes) - 1)
        matched = self._record_of_hash[positions[self._hashes[positions] == hashes]]

        # A record that shares only its first or last few texts may have no match of its own. So a
        # match gives two votes to its record, and one to each of the two adjacent records.
        ballots = np.concatenate([matched, matched, matched - 1, matched + 1]).clip(0, count - 1)
        records, votes = np.unique(ballots, return_counts=True)
        ranked: Ints = records[np.argsort(-votes, kind="stable")[:_MAX_RECORDS_PER_LOOKUP]]
        return ranked
