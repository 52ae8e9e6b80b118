"""Draws the reference rows: the clients on which objectives measure distances or similarities.

By default they are a priority sample of the input's own rows, which the survey gathers in a
`ReferenceSample`. With --reference they are read from that side table at the end of the survey.
They then stay fixed for the whole run, so values and bounds refer to these rows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import pyarrow as pa

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import Floats
from submod_core.base.rows.block import Block
from submod_core.base.rows.rows import Rows
from submod_core.data.inputs.cells import to_plain_array
from submod_core.data.inputs.columns import SOLE_COLUMN
from submod_core.data.inputs.encoder import Encoder
from submod_core.data.inputs.facts import Facts
from submod_core.data.inputs.readers import REFERENCE_WEIGHT
from submod_core.data.inputs.text import with_text_of
from submod_core.data.request.needs import MAX_MAGNITUDE, Needs
from submod_core.data.request.request import Request
from submod_core.data.request.sizing import check_all_rows, max_reference_rows
from submod_core.data.request.table_request import VECTOR, TableRequest
from submod_core.model.sampling.greedy_basis import GreedyBasis
from submod_core.model.sampling.priority import PrioritySample, Reference

from .far_rows import FarRows

# Reads the blocks of a side table. The request's `role` says which, such as "reference".
ReadReference = Callable[[TableRequest], Iterator[Block]]


class ReferenceSample:
    """Gathers a priority sample that is sure to include the far rows. It merges in any order.

    Args:
        request: Gives the seed and the metric.
        size: The largest sample that may be drawn.
        landmark: A rough middle and spread of each feature, or None to skip the search for far
            rows. See `far_rows.py`.
    """

    def __init__(self, request: Request, size: int, landmark: Floats | None) -> None:
        self._sample = PrioritySample(size, request.seed)
        self._far_rows = None if landmark is None else FarRows(request, landmark)

    def offer(self, rows: Rows) -> None:
        """Consider a block of rows, both for the sample and as possible far rows."""
        self._sample.offer(rows)
        if self._far_rows is not None:
            self._far_rows.offer(rows)

    def merge(self, other: ReferenceSample) -> None:
        """Add the rows that another sample has kept from different blocks."""
        for basis, other_basis in zip(self.lists(), other.lists(), strict=True):
            basis.merge(other_basis)

    def lists(self) -> list[GreedyBasis]:
        """Return the basis of sampled rows, and that of suspected far rows if any are sought."""
        if self._far_rows is None:
            return [self._sample.basis]
        return [self._sample.basis, self._far_rows.basis]

    def draw(self, size: int, offered_count: int, facts: Facts) -> tuple[Reference, Rows | None]:
        """Return a sample of `size` offered rows, and any far rows with all their columns."""
        reference = self._sample.draw(size, offered_count)
        if self._far_rows is None or offered_count <= size:
            return reference, None
        # The plain sample shows which rows are far. Then draw again, with those included.
        far_rows = self._far_rows.pick(reference, facts)
        if not len(far_rows):
            return reference, None
        return self._sample.draw(size, offered_count, certain=far_rows), far_rows


def _requested_sample_size(request: Request) -> int | None:
    """Return --reference-size if it is a number, and None if it is absent or "all"."""
    return request.reference_size if isinstance(request.reference_size, int) else None


def external_reference(
    request: Request, facts: Facts, width: int, read: ReadReference, notes: list[str]
) -> Reference:
    """Return all rows of --reference, or a sample if --reference-size asks for fewer.

    Args:
        request: The user's options.
        facts: The facts on the input so far.
        width: The number of features in the input's rows.
        read: Reads the side table.
        notes: Notes for the user are appended to this.

    Raises:
        InputError: If the rows differ in width from the input's, or if there are too many.
    """
    size = _requested_sample_size(request) or max_reference_rows(request, width)
    sample = None
    row_count = 0
    for rows, encoder in reference_blocks(request, read, notes):
        if sample is None:
            sample = ReferenceSample(request, size, encoder.landmark)
        if encoder.width != width and not encoder.sparse:
            raise InputError(
                f"The reference rows have {encoder.width} features, and the table has {width}."
            )
        sample.offer(rows)
        row_count += len(rows)
        check_all_rows(request, row_count, width)
        if row_count > size and request.reference_size is None:
            raise InputError(
                f"--reference has more than {size:,} rows, which is the limit here. "
                "Give --reference-size to use a sample of them."
            )

    if width > 1 and len(request.features) == 1 and request.features != (VECTOR,):
        notes.append(
            "The entries of the reference rows' vectors go by position, as the input's do."
        )
    assert sample is not None
    reference, _ = sample.draw(size, row_count, facts)
    return reference


def reference_blocks(
    request: Request, read: ReadReference, notes: list[str]
) -> Iterator[tuple[Rows, Encoder[TableRequest]]]:
    """Yield the encoded rows of each block of --reference, with their encoder.

    Notes on the reading are appended to `notes`. A bad row is an error, and is never skipped.
    """
    table_request = _reference_table_request(request)
    features = request.needs.features
    encoder = None
    for block in read(table_request):
        if encoder is None:
            if features and not features.are_bits:
                block = _bare_vector_as_row(block, request.found.width)
            encoder = Encoder(table_request, block, may_skip=False)
        notes.extend(block.notes)
        rows, _ = encoder(block)
        yield rows, encoder


def _reference_table_request(request: Request) -> TableRequest:
    """Return the request that reads --reference with the same features as the input."""
    needs = request.needs
    # Another term of a sum may restrict the candidates, such as to features that are not negative.
    # That does not apply to clients.
    features = needs.features and replace(needs.features, low=-MAX_MAGNITUDE, high=MAX_MAGNITUDE)
    # With --metric jaccard, the column "features" may be read from sets of --items.
    item_columns = tuple(column for column in needs.columns if column.name == "features")
    weight_columns = (REFERENCE_WEIGHT,) if request.reference_weight else ()
    far_rows = needs.far_rows if _requested_sample_size(request) else None

    table_request = TableRequest.to_read(
        Needs(features=features, columns=item_columns + weight_columns, far_rows=far_rows),
        "reference",
        features=request.features,
        items=request.items if item_columns else None,
        item_separator=request.item_separator,
        reference_weight=request.reference_weight,
    )
    table_request = table_request.with_findings(hash_formats=request.found.hash_formats)
    return with_text_of(request, table_request)


def _bare_vector_as_row(block: Block, width: int) -> Block:
    """Return a bare column of exactly `width` numbers as a single row, and any other block as is.

    A user who passes one vector as --reference means one row, and not `width` rows of one number.
    """
    if block.table.column_names != [SOLE_COLUMN] or len(block) != width or width <= 1:
        return block
    numbers = to_plain_array(block.table[0])
    if isinstance(numbers.type, pa.FixedSizeListType) and numbers.type.list_size == 1:
        numbers = numbers.flatten()  # which is how a file of one vector is read
    if not (pa.types.is_integer(numbers.type) or pa.types.is_floating(numbers.type)):
        return block
    vector = pa.FixedSizeListArray.from_arrays(numbers, width)
    return replace(block, table=pa.table({SOLE_COLUMN: vector}))
