"""The first steps of `Select` and `Dedup`, from a user's collection to blocks and their encoder.

The steps number the rows, infer the formats from one batch, embed any text, and list the bad
rows. If no row is usable, the blocks and the encoder are empty collections. All later steps then
have no input, so that the pipeline ends without an error and without a result.
"""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import apache_beam as beam
import numpy as np
from apache_beam.pvalue import AsSingleton, EmptySideInput, TaggedOutput

from submod_core.base.rows.block import Block, split_block
from submod_core.data.inputs.columns import needed_columns, resolve
from submod_core.data.inputs.encoder import Encoder
from submod_core.data.inputs.text import (
    add_text_columns,
    notes_on_truncation,
    notes_on_unreadable,
    with_model,
)
from submod_core.data.request.sizing import block_rows
from submod_core.data.request.table_request import AnyRequest
from submod_core.run.dedup.result import Deduplication
from submod_core.run.results.result import Result

from .elements import bad_row, bad_row_type
from .numbering import NumberedBatch, NumberRows
from .parallel import map_if_present

_LOGGER = logging.getLogger(__name__)
_AnyResult = TypeVar("_AnyResult", Result, Deduplication)


class PreparedRows(NamedTuple):
    """The output of `PrepareRows`.

    Attributes:
        batches: The input as `NumberedBatch`es.
        summary: Its one `CollectionSummary`, unless it has no rows.
        blocks: The batches cut into `Block`s, with all columns that the encoder needs.
        encoder: The one `Encoder`.
        bad_rows: The skipped rows, or None if they are not listed.
        source: What error messages call the collection.
    """

    batches: beam.PCollection
    summary: beam.PCollection
    blocks: beam.PCollection
    encoder: beam.PCollection
    bad_rows: beam.PCollection | None
    source: str


@dataclass(eq=False)
class PrepareRows(beam.PTransform):
    """Takes a user's bounded collection, and returns `PreparedRows`.

    Attributes:
        request: The request, or a side input with at most one. Without one, there is no encoder.
        make_encoder: Takes the request, the block to infer formats from, and the number of rows.
        keep_type: Whether the batches must carry the input's own elements.
        lists_bad_rows: Whether to list the bad rows, which takes a scan. If not, the blocks and the
            encoder are returned even if all rows are bad.
        source: What error messages call the collection.
    """

    request: Any
    make_encoder: Callable[[Any, Block, int], Encoder[Any]]
    keep_type: bool
    lists_bad_rows: bool
    source: str = "The collection"

    def __post_init__(self) -> None:
        super().__init__()

    def expand(self, rows: beam.PCollection) -> Any:
        # These are local so that the lambda does not capture the whole transform.
        make_encoder = self.make_encoder
        source = self.source

        batches, summary = rows | "Number" >> NumberRows(self.keep_type or self.lists_bad_rows)
        encoder = summary | "Encoder" >> map_if_present(
            lambda known, request: make_encoder(request, known.head.block(source), known.rows),
            self.request,
        )
        if not self.lists_bad_rows:
            blocks = batches | "Blocks" >> beam.FlatMap(_blocks_of, AsSingleton(encoder), source)
            return PreparedRows(batches, summary, blocks, encoder, None, source)

        check = beam.FlatMap(_check_batch, AsSingleton(encoder), source)
        checked = batches | "Check" >> check.with_outputs("bad", "usable", main="blocks")
        make_bad_row = beam.MapTuple(bad_row).with_output_types(bad_row_type(rows.element_type))
        bad_rows = checked.bad | "Bad rows" >> make_bad_row

        usable = AsSingleton(checked.usable | "Count usable" >> beam.CombineGlobally(sum))
        blocks = checked.blocks | "Blocks" >> beam.Filter(lambda _, count: count > 0, usable)
        encoder = encoder | "Any usable" >> beam.Filter(_has_usable_rows, usable)
        return PreparedRows(batches, summary, blocks, encoder, bad_rows, source)


def encoder_for(request: AnyRequest, head: Block) -> Encoder[AnyRequest]:
    """Return the encoder of a collection, with the formats that the block `head` has."""
    if request.text:
        schema = head.table.schema
        request = resolve(with_model(request, schema.names), schema, head.source)
    return Encoder(request, add_text_columns(head, request))


def _blocks_of(batch: NumberedBatch, encoder: Encoder[Any], source: str) -> Iterator[Block]:
    """Yield a batch in blocks of the size that the encoder takes, with all columns it needs."""
    if isinstance(encoder, EmptySideInput):  # there was no request
        return
    block = batch.block(source)
    table = batch.elements.as_table(needed_columns(encoder.request, block.table.schema))
    block = add_text_columns(replace(block, table=table), encoder.request)

    pieces = split_block(block, block_rows(encoder.request, encoder.width))
    # Only the first piece carries the block's counts of texts, so that they are summed once.
    yield replace(block, table=next(pieces).table)
    yield from pieces


def _check_batch(batch: NumberedBatch, encoder: Encoder[Any], source: str) -> Iterator[Any]:
    """Yield a batch's blocks, their numbers of "usable" rows, and each "bad" row and its reason."""
    reasons: dict[int, str] = {}
    for block in _blocks_of(batch, encoder, source):
        usable_rows, faults = encoder(block)
        reasons.update(faults.messages(len(block)))
        yield block
        yield TaggedOutput("usable", len(usable_rows))

    positions = batch.positions_of(np.fromiter(reasons, np.int64))
    elements = batch.elements.rows(positions, keep_type=True)
    for element, reason in zip(elements, reasons.values(), strict=True):
        yield TaggedOutput("bad", (element, reason))


def _has_usable_rows(_: Encoder[Any], usable: int) -> bool:
    """Return whether any row is usable, and log a warning if not."""
    if not usable:
        _LOGGER.warning('Every row was skipped, so there is no result. See the output "bad_rows".')
    return usable > 0


def add_truncation_note(result: beam.PCollection, prepared: PreparedRows) -> beam.PCollection:
    """Add the steps that count the texts that the model cuts or cannot read, and note those."""
    truncated = (
        prepared.blocks
        | "Cut" >> beam.Map(lambda block: block.truncated_texts)
        | "Cuts" >> beam.CombineGlobally(sum)
    )
    unreadable = (
        prepared.blocks
        | "Unreadable" >> beam.Map(lambda block: block.unreadable_texts)
        | "Count unreadable" >> beam.CombineGlobally(sum)
    )
    return result | "Noted" >> beam.Map(
        _with_notes_on_texts,
        AsSingleton(truncated),
        AsSingleton(unreadable),
        AsSingleton(prepared.encoder),
    )


def _with_notes_on_texts(
    result: _AnyResult, truncated: int, unreadable: int, encoder: Encoder[Any]
) -> _AnyResult:
    notes = notes_on_truncation(encoder.request, truncated, result.rows)
    notes += notes_on_unreadable(encoder.request, unreadable, result.rows)
    return replace(result, notes=result.notes + notes)
