"""Reads the columns of --features as one matrix, for the `Encoder`.

Each column contributes one or more features. Its cells may be:

- single numbers;
- vectors, as lists, as text such as "[0.1, 0.2]", or as bit strings such as "0110";
- hashes, which give one feature for each bit, under --metric hamming;
- maps from a feature to its value, which is how a sparse matrix arrives.

The format of each column is inferred once, from the table's first rows. A later row in a different
format is a bad row.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import Floats, read_only_floats, stack_columns
from submod_core.base.rows.block import Block, Faults
from submod_core.base.rows.rows import Ragged
from submod_core.data.request.needs import Features
from submod_core.data.request.options import required
from submod_core.data.request.table_request import TableRequest

from . import cells, distances
from .advice import HEAD_ROWS
from .bits import (
    HEX_DIGITS_PER_WORD,
    HashFormat,
    detect_hash_format,
    looks_like_hex,
    read_bits,
    reconcile_formats,
)
from .columns import feature_columns
from .readers import (
    POINTS,
    all_within,
    check_range,
    open_column,
    read_sparse,
    read_vectors,
    vector_width,
)

_COLUMNS_TESTED_FOR_HINTS = 4  # the test only improves an error message, and there may be thousands


class FeatureReader:
    """Infers the format of a table's feature columns, and then reads them from any block.

    If the request has no features, the sizes are 0, and `read` must not be called.

    Attributes:
        is_sparse: Whether the encoded features are a `Ragged`, and not a matrix.
        has_routes: Whether they are sparse distances to clients.
        dimensions: The number of dense features, or with `has_routes` the number of clients.
        width: The same, except that with `has_routes` it is the mean number of entries in a row.
        is_single_number: Whether there is one column, with a single number in each cell.
        may_be_hex_hashes: Whether a column that is read as numbers looks like hashes in hex.
        text_column: The first feature column in whose head there is only text that is no number.
        hash_formats: The format of each column, if they hold hashes.
        swaps_axes: Whether the features are points whose longitude must be moved to second place.
        guesses: A sentence for the user on each format that was guessed.
    """

    def __init__(self, request: TableRequest, head: Block) -> None:
        """Infer the format of the columns, for a request whose column names are resolved."""
        needs = request.needs.features
        names = feature_columns(request)
        fields = [head.table.schema.field(name) for name in names]
        is_one_map = len(fields) == 1 and pa.types.is_map(fields[0].type)
        stays_sparse = bool(needs and needs.may_be_sparse and is_one_map)

        self._hash_formats: dict[str, HashFormat] = {}
        if needs and needs.are_bits:
            self._hash_formats = _detect_hash_formats(head, names, request.found.hash_formats)
        self.hash_formats = tuple(self._hash_formats.values())

        # The length of the vectors in each dense column, or None for a column of single numbers.
        self._widths = {} if stays_sparse else self._detect_widths(head, names)
        self.is_single_number = list(self._widths.values()) == [None]

        self._bit_string_columns: set[str] = set()
        self.may_be_hex_hashes = False
        self.text_column = None
        if not (needs and needs.are_distances):  # among which text may stand for no route
            self.text_column = _first_text_column(head, fields)
        if not self._hash_formats:
            self._bit_string_columns = self._detect_bit_strings(head)
            self.may_be_hex_hashes = _has_hex_column(head, names)

        # Sets from --items may serve as the features too. A `Column` of that name encodes them.
        has_item_features = any(column.name == "features" for column in request.needs.columns)
        self.is_sparse = stays_sparse or has_item_features
        self.has_routes = bool(self.is_sparse and needs and needs.are_distances)
        if self.has_routes:
            self.dimensions = vector_width(head, names[0]) or 0
            self.width = _mean_entries(head, names[0])
        else:
            self.dimensions = sum(width or 1 for width in self._widths.values())
            self.width = self.dimensions

        self.swaps_axes, geometry_guesses = _interpret_point_geometry(needs, fields)
        self.guesses = geometry_guesses + self._describe_bits()

    def _detect_widths(self, head: Block, names: tuple[str, ...]) -> dict[str, int | None]:
        if self._hash_formats:
            return {name: self._hash_formats[name].width for name in names}
        return {name: vector_width(head, name) for name in names}

    def _detect_bit_strings(self, head: Block) -> set[str]:
        """Return the columns whose vectors are written as strings of 0 and 1."""
        vector_columns = [name for name, width in self._widths.items() if width]
        return {
            name
            for name in vector_columns
            if cells.bit_string_width(_head_cells(head, name)) is not None
        }

    def _describe_bits(self) -> list[str]:
        """Return a sentence on each column of bit strings, and on the first column of hashes."""
        sentences = [
            f"Column {name!r} is read as strings of {self._widths[name]:,} bits."
            for name in sorted(self._bit_string_columns)
        ]
        if self._hash_formats:
            name, hash_format = next(iter(self._hash_formats.items()))
            sentences.append(f"A cell of {name!r} is read as {hash_format}.")
            if hash_format.base == 10 and hash_format.digits == HEX_DIGITS_PER_WORD:
                sentences.append("If the hashes are in hex, write 0x before each.")
        return sentences

    def read(self, request: TableRequest, block: Block, faults: Faults) -> Floats | Ragged:
        """Return the features of every row of a block, and record the bad rows in `faults`.

        Dense features are a read-only matrix. The entries of a bad row are meaningless.
        """
        needs = required(request.needs.features)
        if self.has_routes:
            return distances.read_routes(block, request.features[0], faults, needs.low)
        if self.is_sparse:
            return read_sparse(block, request.features[0], faults, needs.low, needs.high)

        parts = [self._read_dense_column(name, needs, block, faults) for name in self._widths]
        points = self._join(parts)
        # Test the whole matrix first, so that most blocks skip the slower checks by column.
        if not all_within(points.reshape(-1), needs.low, needs.high):
            if needs.may_have_gaps:
                largest = distances.zero_gaps(points).max(axis=1)[:, None]
                points = read_only_floats(distances.normalize(points, largest))
                parts = self._split(distances.zero_gaps(points))  # so that gaps pass the check
            for name, part in zip(self._widths, parts, strict=True):
                check_range(part.reshape(len(block), -1), name, faults, needs.low, needs.high)

        for check in needs.checks:
            check(request, points, faults)
        return points

    def _read_dense_column(
        self, name: str, needs: Features, block: Block, faults: Faults
    ) -> Floats:
        """Return a matrix for a column of vectors or hashes, and a vector for single numbers."""
        width = self._widths[name]
        with open_column(block, name) as column:
            if self._hash_formats:
                values = read_bits(column, self._hash_formats[name], name, faults)
            elif width:
                are_bits = name in self._bit_string_columns
                absent = np.inf if needs.are_distances else 0.0
                values = read_vectors(column, width, name, faults, are_bits, absent)
            else:
                values = cells.to_raw_numbers(column)

            if needs.may_have_gaps and not width:
                distances.check_gap_markers(column, values, name, faults)
        return values

    def _join(self, parts: list[Floats]) -> Floats:
        """Return the values of all columns as one read-only matrix."""
        if not any(self._widths.values()):
            points = stack_columns(parts)
        elif len(parts) == 1:
            points = parts[0]
        else:
            points = np.column_stack(parts)
        return read_only_floats(points[:, ::-1] if self.swaps_axes else points)

    def _split(self, points: Floats) -> list[Floats]:
        """Return the part of a matrix that came from each column."""
        ends = np.cumsum([width or 1 for width in self._widths.values()])
        return np.split(points, ends[:-1], axis=1)


def _head_cells(head: Block, name: str) -> pa.Array:
    return cells.to_plain_array(head.table[name].slice(0, HEAD_ROWS))


def _has_hex_column(head: Block, names: tuple[str, ...]) -> bool:
    tested = names[:_COLUMNS_TESTED_FOR_HINTS]
    return any(looks_like_hex(_head_cells(head, name)) for name in tested)


def _first_text_column(head: Block, fields: list[pa.Field]) -> str | None:
    """Return the first of these columns whose first cells all hold text that is no number."""
    for field in fields[:_COLUMNS_TESTED_FOR_HINTS]:
        if cells.is_text(field.type):
            texts = _head_cells(head, field.name)
            has_letters = pc.all(pc.match_substring_regex(texts, r"^\s*\pL")).as_py()
            if has_letters and np.isnan(cells.to_numbers(texts)).all():
                return str(field.name)
    return None


def _detect_hash_formats(
    head: Block, names: tuple[str, ...], input_formats: tuple[HashFormat, ...]
) -> dict[str, HashFormat]:
    """Return the format of each column. `input_formats` is empty unless this is a side table."""
    formats = {}
    for name in names:
        with open_column(head, name) as column:
            first_cells = column.slice(0, HEAD_ROWS)
            formats[name] = detect_hash_format(first_cells, is_only_column=len(names) == 1)

    for name, input_format in zip(names, input_formats, strict=False):
        formats[name] = reconcile_formats(formats[name], input_format, name, head.source)
    return formats


def _mean_entries(head: Block, name: str) -> int:
    """Return the mean number of entries in a cell of a sparse column, as a positive integer."""
    _, entries = cells.flatten_lists(cells.to_plain_array(head.table[name]))
    return max(len(entries) // len(head), 1)


def _interpret_point_geometry(
    needs: Features | None, fields: list[pa.Field]
) -> tuple[bool, list[str]]:
    """Decide how to read features that come from point geometry, as in a GeoDataFrame.

    A point has x first, which in degrees is the longitude. The haversine metric needs the latitude
    first.

    Returns:
        Whether x and y must be swapped, and any sentences that tell the user how they are read.

    Raises:
        InputError: The metric needs degrees, and the points are in projected coordinates.
    """
    units = [(field.metadata or {}).get(POINTS) for field in fields]
    if not needs or not any(units):
        return False, []

    if needs.latitude_first:
        if b"projected" in units:
            raise InputError(
                "--metric haversine needs degrees, and the points are projected. "
                "Use to_crs(4326), or the default metric."
            )
        return True, ["Of each point, y is the latitude and x the longitude."]

    if b"degrees" in units:
        guess = "The points' degrees are read as if on a plane. For km, give --metric haversine."
        return False, [guess]
    return False, []
