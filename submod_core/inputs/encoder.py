"""Checks a block of the table and turns it into the arrays that the request needs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..arrays import Floats, Ints, Mask, frozen, side_by_side
from ..codes import EMPTY, as_sets
from ..compiling import kernel
from ..errors import InputError, quoted
from ..request import Request
from ..rows import Ragged, Records, Rows
from ..sizing import check_sizes
from . import cells
from .columns import resolve

LARGEST = 1e100  # squares and their sums must stay finite
MATRIX_WIDTH = b"submod.width"  # field metadata of a column that came from a matrix


@dataclass(frozen=True)
class Block:
    """Consecutive rows of the input. `first` is the key of the first."""

    table: pa.Table
    first: int = 0
    source: str = "The table"
    first_in_source: int = 0
    numbered_from: int = 0  # people count the rows of a file from 1, and of an array from 0

    def __len__(self) -> int:
        return int(self.table.num_rows)

    def place(self, row: int) -> str:
        return f"{self.source}, row {self.first_in_source + row + self.numbered_from}"


class Faults:
    """The bad rows of a block, each with its first fault."""

    def __init__(self, block: Block) -> None:
        self._block = block
        self.bad = np.zeros(len(block), bool)
        self._found: list[tuple[Mask, Callable[[int], str]]] = []

    def add(self, bad: Mask, describe: Callable[[int], str]) -> None:
        if bad.any():
            self.bad |= bad
            self._found.append((bad, describe))

    def in_column(self, bad: Mask, column: str, fault: str) -> None:
        def describe(row: int) -> str:
            cell = self._block.table[column][row].as_py()
            what = "the cell is empty" if cell in (None, "") else f"{quoted(cell)} {fault}"
            return f"column {column!r}: {what}"

        self.add(bad, describe)

    def listed(self, most: int) -> list[tuple[int, str]]:
        """The keys of the first bad rows, and what is wrong with each."""
        return [
            (self._block.first + row, f"{self._block.place(row)}, {self._describe(row)}")
            for row in np.flatnonzero(self.bad)[:most].tolist()
        ]

    def _describe(self, row: int) -> str:
        return next(describe(row) for bad, describe in self._found if bad[row])


@kernel
def _all_within(values: Floats, low: float, high: float) -> bool:
    within = True
    for i in range(len(values)):
        within &= (values[i] >= low) & (values[i] <= high)
    return within


class Encoder:
    """Learns names and widths from the head of the table, then encodes any block of it."""

    def __init__(self, request: Request, head: Block, may_skip: bool = True) -> None:
        self._advice = " Mend it, or leave such rows out with --on-bad-row skip." * may_skip
        self.request = request = resolve(request, head.table.schema, head.source)
        kinds = [head.table.schema.field(name).type for name in request.features]
        self.sparse = (
            len(kinds) == 1 and pa.types.is_map(kinds[0]) and not request.takes("standardize")
        )
        # None marks a column of single numbers.
        self._widths = (
            {} if self.sparse else {name: _width(head, name) for name in request.features}
        )
        self.width = sum(width or 1 for width in self._widths.values())
        check_sizes(request, self.width)
        if request.metric == "haversine" and self.width != 2:
            raise InputError("--metric haversine takes two --features: latitude, then longitude.")

    def __call__(self, block: Block) -> tuple[Rows, Faults]:
        """The good rows of the block. A bad row is an error, unless bad rows are to be skipped."""
        faults = Faults(block)
        rows = Rows(block.first + np.arange(len(block)), dict(self._columns(block, faults)))
        if not faults.bad.any():
            return rows, faults
        if self.request.on_bad_row == "fail":
            raise InputError(f"{faults.listed(1)[0][1]}.{self._advice}")
        return rows.take(~faults.bad), faults

    def _columns(self, block: Block, faults: Faults) -> Iterator[tuple[str, Any]]:
        request = self.request
        if request.features:
            yield "features", self._features(block, faults)
        if request.weight:
            yield "weight", _numbers(block, request.weight, faults, -LARGEST)
        if request.reference_weight and request.reference is None:
            yield "reference_weight", _numbers(block, request.reference_weight, faults, 0)
        if request.items:
            yield "items", self._items(block, request.items, faults)
        if request.id and (request.include or request.given is not None or request.neighbors):
            yield "id", _codes(block, request.id)
        if request.neighbors:
            yield "edges", self._edges(block, request.neighbors, faults)
        for name in request.quota_columns:
            yield f"group:{name}", _codes(block, name)
        for number, degree in enumerate(request.degree):
            yield f"vertices:{number}", _vertices(block, degree.columns)
        if request.acyclic:
            ends = np.stack([_codes(block, name) for name in request.acyclic], axis=1)
            for name, end in zip(request.acyclic, ends.T, strict=True):
                faults.in_column(end == EMPTY, name, "names no vertex")
            yield "ends", ends
        if request.needs_whole_rows:
            yield "records", Records(block.table)

    def _features(self, block: Block, faults: Faults) -> Floats | Ragged:
        request = self.request
        low = 0.0 if request.uses("feature-based") or request.precomputed else -LARGEST
        if self.sparse:
            return _sparse(block, request.features[0], faults, low)
        parts = []
        for name, width in self._widths.items():
            with _reading(block, name) as column:
                parts.append(
                    _vectors(column, width, name, faults) if width else cells.raw_numbers(column)
                )
        if any(self._widths.values()):
            points = parts[0] if len(parts) == 1 else np.column_stack(parts)
        else:
            points = side_by_side(parts)
        points = frozen(points)
        if not _all_within(points.reshape(-1), low, LARGEST):
            for name, part in zip(self._widths, parts, strict=True):
                _check_range(part.reshape(len(block), -1), name, faults, low)
        self._check_geometry(points, faults)
        return points

    def _check_geometry(self, points: Floats, faults: Faults) -> None:
        request = self.request
        if "cosine" in (request.metric, request.kernel) and not request.standardize:
            names = ", ".join(map(repr, request.features[:3])) + ", …" * (len(request.features) > 3)
            fault = f"column {names}: a zero vector has no direction for cosine"
            faults.add(np.asarray(~points.any(axis=1)), lambda _: fault)
        if request.metric == "haversine":
            latitude, longitude = request.features[0], request.features[-1]
            faults.in_column(np.abs(points[:, 0]) > 90, latitude, "is no latitude (it comes first)")
            faults.in_column(np.abs(points[:, 1]) > 360, longitude, "is no longitude")

    def _items(self, block: Block, name: str, faults: Faults) -> Ragged:
        """The items of a matrix's row are its non-zero columns."""
        with _reading(block, name) as column:
            is_matrix = MATRIX_WIDTH in (block.table.schema.field(name).metadata or {})
            if is_matrix and cells.is_list(column.type):
                matrix = _vectors(column, column.type.list_size, name, faults)
                _check_range(matrix, name, faults, -LARGEST)
                rows, columns = np.nonzero(matrix)
                return Ragged(np.searchsorted(rows, np.arange(len(block) + 1)), columns.copy())
            offsets, items = cells.split_items(column, self.request.item_separator)
            return as_sets(offsets, cells.codes(items))

    def _edges(self, block: Block, name: str, faults: Faults) -> Ragged:
        request = self.request
        with _reading(block, name) as column:
            offsets, neighbours = cells.split_items(column, request.item_separator)
            targets = Ragged(offsets, cells.codes(neighbours))
        assert request.id is not None
        nodes = _codes(block, request.id)
        faults.in_column(nodes == EMPTY, request.id, "names no node")
        weights = targets.weights
        if request.edge_weights:
            weights = self._edge_weights(block, request.edge_weights, targets, faults)
        loops = targets.codes == nodes[targets.owners]
        return as_sets(offsets, np.where(loops, EMPTY, targets.codes), weights)

    def _edge_weights(self, block: Block, name: str, targets: Ragged, faults: Faults) -> Floats:
        with _reading(block, name) as column:
            offsets, entries = cells.split_items(column, self.request.item_separator)
            listed = Ragged(offsets, np.arange(len(entries)), cells.numbers(entries))
        isolated = targets.row_sums((targets.codes != EMPTY).astype(float)) == 0
        matched = listed.lengths == targets.lengths
        faults.in_column(~matched & ~isolated, name, "does not hold one weight for each neighbour")
        weights = np.zeros(len(targets.codes))
        weights[matched[targets.owners]] = listed.weights[matched[listed.owners]]
        weights[targets.codes == EMPTY] = 0
        _check_entries(Ragged(targets.offsets, targets.codes, weights), name, faults, 0)
        return weights


@contextmanager
def _reading(block: Block, name: str) -> Iterator[pa.Array]:
    try:
        yield cells.plain(block.table[name])
    except TypeError as error:
        raise InputError(f"{block.source}: column {name!r} {error}.") from None


def _width(head: Block, name: str) -> int | None:
    """The most common length of a column's vectors."""
    field = head.table.schema.field(name)
    column = cells.plain(head.table[name].slice(0, 1024))
    if pa.types.is_map(column.type):
        if MATRIX_WIDTH not in (field.metadata or {}):
            raise InputError(
                f"{head.source}: column {name!r} is a map, which only feature-based and coverage "
                "take, and only by itself."
            )
        return int(field.metadata[MATRIX_WIDTH])
    if cells.is_bracketed(column):
        column = cells.split_numbers(column.filter(pc.match_substring(column, "[")))
    if not cells.is_list(column.type):
        return None
    counts = np.bincount(np.diff(cells.flattened(column)[0]), minlength=2)
    if not counts[1:].any():
        raise InputError(f"{head.source}: the first rows of column {name!r} hold no vector.")
    return int(counts[1:].argmax()) + 1


def _vectors(column: pa.Array, width: int, name: str, faults: Faults) -> Floats:
    if cells.is_text(column.type):
        column = cells.split_numbers(column)
    elif pa.types.is_null(column.type):
        column = column.cast(pa.list_(pa.float64()))
    elif not (cells.is_list(column.type) or pa.types.is_map(column.type)):
        raise TypeError(f"holds {column.type}, where earlier rows hold vectors")
    offsets, entries = cells.flattened(column)
    lengths = np.diff(offsets)
    if pa.types.is_map(column.type):
        points = np.zeros((len(column), width))
        owners = np.repeat(np.arange(len(column)), lengths)
        points[owners, entries.field(0).to_numpy()] = cells.numbers(entries.field(1))
        return points
    values, whole = cells.numbers(entries), lengths == width
    if whole.all():
        return values.reshape(-1, width)
    faults.in_column(~whole, name, f"is not a vector of {width} numbers, as the others are")
    points = np.zeros((len(column), width))
    points[whole] = values[np.repeat(whole, lengths)].reshape(-1, width)
    return points


def _sparse(block: Block, name: str, faults: Faults, low: float) -> Ragged:
    with _reading(block, name) as column:
        if not pa.types.is_map(column.type):
            raise TypeError(f"holds {column.type}, where earlier rows hold maps")
        offsets, entries = cells.flattened(column)
        listed = Ragged(offsets, cells.codes(entries.field(0)), cells.numbers(entries.field(1)))
    _check_entries(listed, name, faults, low)
    return as_sets(offsets, listed.codes, listed.values)


def _numbers(block: Block, name: str, faults: Faults, low: float) -> Floats:
    with _reading(block, name) as column:
        if cells.is_list(column.type):
            values = _vectors(column, 1, name, faults)[:, 0]
        else:
            values = cells.numbers(column)
    _check_range(values[:, None], name, faults, low)
    return np.array(values)


def _range_faults(values: Floats, low: float) -> Iterator[tuple[Mask, str]]:
    values = values.astype(np.float64, copy=False)
    yield ~np.isfinite(values), "is not a finite number"
    yield np.abs(values) > LARGEST, f"is beyond ±{LARGEST:g}"
    yield values < low, "is negative, which this objective does not allow"


def _check_range(vectors: Floats, name: str, faults: Faults, low: float) -> None:
    for bad, fault in _range_faults(vectors, low):
        if vectors.shape[1] == 1:
            faults.in_column(bad[:, 0], name, fault)
            continue

        def describe(row: int, bad: Mask = bad, fault: str = fault) -> str:
            at = int(bad[row].argmax())
            return f"column {name!r}, entry {at}: {vectors[row, at]:g} {fault}"

        faults.add(np.asarray(bad.any(axis=1)), describe)


def _check_entries(lists: Ragged, name: str, faults: Faults, low: float) -> None:
    if not _all_within(lists.weights, low, LARGEST):
        for bad, fault in _range_faults(lists.weights, low):
            rows = lists.row_sums(bad.astype(float)) > 0
            faults.in_column(rows, name, f"holds an entry that {fault}")


def _codes(block: Block, name: str) -> Ints:
    with _reading(block, name) as column:
        return cells.codes(column)


def _vertices(block: Block, names: tuple[str, ...]) -> Ragged:
    """The distinct vertices of each edge, from one column of lists or one column per end."""
    with _reading(block, names[0]) as column:
        if len(names) == 1 and (cells.is_list(column.type) or cells.is_text(column.type)):
            offsets, vertices = cells.split_items(column, None)
            return as_sets(offsets, cells.codes(vertices))
    ends = np.stack([_codes(block, name) for name in names], axis=1)
    return as_sets(np.arange(len(block) + 1) * len(names), ends.reshape(-1))
