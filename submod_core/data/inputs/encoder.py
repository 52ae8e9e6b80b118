"""Checks a block of the table, and turns it into the numeric arrays that a request needs.

An `Encoder` is made once for a table, from its *head*: a block of its first rows. From the head it
resolves the column names in the request, and infers how the cells are written, such as the length
of the vectors. It is then sent to every worker and called on each block, so that all blocks are
read in the same way.

The result is `Rows`, with one array for each column that `request.needs` asks for. A row with an
unusable cell, such as a missing number, is a *bad row*. It is an error or is left out, as
--on-bad-row says.
"""

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Generic

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import Floats, Mask
from submod_core.base.rows.block import Block, Faults
from submod_core.base.rows.rows import Records, Rows
from submod_core.data.request.options import flag, required
from submod_core.data.request.request import Request, RequestT
from submod_core.data.request.sizing import check_sizes
from submod_core.data.request.table_request import AnyRequest

from .advice import HEAD_ROWS, table_advice
from .advice.distances import check_not_condensed
from .cells import codes_of
from .columns import resolve
from .features import FeatureReader
from .given_rows import exempt_given_rows
from .head_sample import HeadSample
from .label_sets import detect_label_formats
from .label_types import label_types_of, with_label_types
from .readers import SKIP_ADVICE, read_codes, read_numbers
from .whole_numbers import respell_columns

# The rows from which the features' typical values are estimated. A rough estimate is enough.
_SAMPLE_ROWS = 101
# How many features one listed distance counts as. This keeps a pool to a few million distances.
_POOL_WIDTH_PER_ROUTE = 16


class Encoder(Generic[RequestT]):
    """Learns names and formats from the head of a table, and then encodes any block of it.

    Attributes:
        request: The request, with the table's own column names and the findings from the head.
        dimensions: The number of features. For listed distances, that is the number of clients. It
            is 0 if there are no features, or if they are sparse and are not distances.
        width: The size of a row, for memory limits. It equals `dimensions`, except with
            `has_routes`, where it is the mean number of entries in a row of the head.
        sparse: Whether the encoded features are a `Ragged`, and not a matrix.
        has_routes: Whether they are sparse distances, which list only the clients that each row
            can serve.
        label_types: The type to which each column of labels is converted.
        advice: Warnings for the user that the table may not suit the options.
        table_rows: The number of rows in the table, once `for_table` has set it.
    """

    table_rows = 0

    def __init__(self, request: RequestT, head: Block, may_skip: bool = True) -> None:
        """Inspect the head of a table.

        Args:
            request: What to read. Its column names may still be patterns, or differ in case.
            head: The table's first rows.
            may_skip: Whether --on-bad-row applies to this table, so that errors may suggest it.

        Raises:
            InputError: A column is missing or of the wrong type, or a size limit is exceeded.
        """
        request = _resolve_against_head(request, head)
        self._features = FeatureReader(request, head)
        self.dimensions = self._features.dimensions
        self.width = self._features.width
        self.sparse = self._features.is_sparse
        self.has_routes = self._features.has_routes

        for guess in self._features.guesses:
            request = request.with_guess(guess)
        request = request.with_findings(
            width=self.width,
            hash_formats=self._features.hash_formats,
            swaps_axes=self._features.swaps_axes,
        )
        self.request: RequestT = request
        self._check_features()
        self.label_types = label_types_of(request, head)

        self._bad_row_hint = self._choose_bad_row_hint(may_skip)
        self.advice: list[str] = []
        if request.wants_advice:
            self.advice = list(table_advice(request, head, self.dimensions))

        needs = request.needs
        self._sample: HeadSample | None = None
        if needs.features and (needs.far_rows or needs.graph) and not self.sparse:
            self._sample = HeadSample(self._sample_points(head))

        budgets = request.budget if isinstance(request, Request) else ()
        self._mean_costs = [_mean_cost(head, budget.column) for budget in budgets]
        self._given_codes = codes_of(request.given if isinstance(request, Request) else ())

    def _check_features(self) -> None:
        """Raise an `InputError` if the width or sparsity of the features rules out the request."""
        request = self.request
        if isinstance(request, Request):
            check_sizes(request, self.width)
        if self.sparse and request.needs.dense_features:
            option = request.needs.dense_features[0]
            raise InputError(f"{flag(option)} does not work with sparse --features.")
        if request.needs.features:
            for check in request.needs.features.width_checks:
                check(self.width)

    def _choose_bad_row_hint(self, may_skip: bool) -> str:
        """Return the sentences that follow the error message about a bad row."""
        if self._features.may_be_hex_hashes:
            return " If these are hashes in hex, give --metric hamming."
        features = self.request.needs.features
        hint = features.advice if features else ""
        text_column = self._features.text_column
        if text_column and not hint:  # skipping would leave no row
            return f" The column {text_column!r} holds text. To compare texts, give it as --text."
        return hint + SKIP_ADVICE if may_skip else hint

    def _sample_points(self, head: Block) -> Floats:
        """Return the dense features of the first few rows, without the bad ones."""
        sample = _first_rows(head, _SAMPLE_ROWS)
        faults = Faults(sample)
        points = self._features.read(self.request, sample, faults)
        assert isinstance(points, np.ndarray)
        return points[~faults.bad] if faults.bad.any() else points

    @property
    def landmark(self) -> Floats | None:
        """Each feature's median and median absolute deviation in the head, as two rows.

        The survey looks for outliers relative to it. It is None if no term needs outliers.
        """
        if self._sample is None or not self.request.needs.far_rows:
            return None
        return self._sample.median_and_spread

    @property
    def vector_bytes(self) -> int:
        """An estimate of the size of a row's features in a neighbour graph.

        It is 0 if they are sparse, or if no term can use a graph.
        """
        if self._sample is None or not self.request.needs.graph:
            return 0
        return self._sample.bytes_per_feature * self.width

    @property
    def pool_width(self) -> int:
        """The width by which a pool of candidates is sized."""
        return self.width * _POOL_WIDTH_PER_ROUTE if self.has_routes else self.width

    def for_table(self: "Encoder[Request]", rows: int) -> "Encoder":
        """Return a copy that knows the table's size, with a k such as 10% turned into a number.

        Args:
            rows: The number of rows in the table, including the bad ones.

        Raises:
            InputError: The table looks like a condensed distance matrix.
        """
        request = self.request.for_rows(rows)
        features = request.needs.features
        if self._features.is_single_number and features and features.are_distances:
            check_not_condensed(request, rows, self.width)

        if request.budget:
            affordable_rows = min(
                budget.limit / mean_cost if mean_cost else rows
                for budget, mean_cost in zip(request.budget, self._mean_costs, strict=True)
            )
            request = request.with_findings(affordable=int(min(affordable_rows, rows)))

        encoder = copy.copy(self)
        encoder.table_rows = rows
        encoder.request = request
        return encoder

    def __call__(self, block: Block) -> tuple[Rows, Faults]:
        """Return the good rows of a block, encoded, and the faults of the bad ones.

        Raises:
            InputError: A row is bad, and --on-bad-row is "fail". Or a column of labels has a type
                that does not match the head's.
        """
        faults = Faults(block)
        keys = block.first + np.arange(len(block))
        rows = Rows(keys, dict(self._encode_columns(block, faults)))
        if isinstance(self.request, Request) and self.request.given:
            rows = exempt_given_rows(self.request, rows, self.is_given(rows))
        if not faults.bad.any():
            return rows, faults

        if self.request.on_bad_row == "fail":
            _, first_fault = faults.messages(1)[0]
            raise InputError(f"{first_fault}.{self._bad_row_hint}")
        return rows.take(~faults.bad), faults

    def conform_labels(self, block: Block) -> Block:
        """Return a block whose labels have the types and the spelling that the head has."""
        block = with_label_types(block, self.label_types)
        return respell_columns(block, self.request.found.number_suffixes)

    def is_given(self, rows: Rows) -> Mask:
        """Return a mask of the encoded rows that --given names."""
        return np.isin(rows.columns.get("id", rows.keys), self._given_codes)

    def _encode_columns(self, block: Block, faults: Faults) -> Iterator[tuple[str, Any]]:
        """Yield the name and the values of each encoded column, for good and bad rows alike."""
        request = self.request
        as_given = block.table
        block = self.conform_labels(block)
        if request.needs.features:
            yield "features", self._features.read(request, block, faults)
        for column in request.needs.columns:
            yield column.name, column.encode(request, block, faults)
        if request.reads_ids:
            yield "id", read_codes(block, required(request.id))
        if request.cost_column:
            yield "cost", read_numbers(block, request.cost_column, faults, low=0.0)
        for column_set in request.needs.column_sets:
            yield from column_set.encode(request, block, faults)
        if request.needs_whole_rows:
            yield "records", Records(as_given)


def _resolve_against_head(request: AnyRequest, head: Block) -> AnyRequest:
    """Return the request with the table's column names, and the formats that its columns detect."""
    schema = head.table.schema
    request = resolve(request, schema, head.source)
    if request.id and pa.types.is_temporal(schema.field(request.id).type):
        _check_dates(head, request.id)
    for column in request.needs.columns:
        if column.detect_format:
            request = column.detect_format(request, head)
    return detect_label_formats(request, _first_rows(head, HEAD_ROWS))


def _check_dates(head: Block, name: str) -> None:
    """Raise an `InputError` if Python cannot represent a date of this column."""
    try:
        pc.min_max(head.table[name]).as_py()
    except OverflowError:
        raise InputError(
            f"Column {name!r} has a date past the year 9999. Give another --id."
        ) from None


def _first_rows(block: Block, count: int) -> Block:
    return replace(block, table=block.table.slice(0, count))


def _mean_cost(head: Block, name: str) -> float:
    """Return the mean of a cost column in the first rows, or 0 if all of those are bad.

    The mean only sizes the search, so an estimate is enough.
    """
    sample = _first_rows(head, HEAD_ROWS)
    faults = Faults(sample)
    costs = read_numbers(sample, name, faults, low=0.0)
    good_costs = costs[~faults.bad]
    return float(good_costs.mean()) if len(good_costs) else 0.0
