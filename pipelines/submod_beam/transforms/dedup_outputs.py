"""The last steps of `Dedup`, which turn the core's verdicts into the output collections.

Each batch of the input reads the verdicts on its own rows, and emits the kept ones. A dropped row
is output together with its *representative*, the kept row that it duplicates. That row may be in
any batch, so a shuffle takes the dropped rows to the batches of their representatives.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.pvalue import AsSingleton, EmptySideInput, TaggedOutput
from apache_beam.typehints.row_type import RowTypeConstraint

from submod_core.base.kernels.arrays import Ints
from submod_core.base.rows.rows import Rows
from submod_core.run.dedup.context import DedupContext
from submod_core.run.dedup.overlap import RUN, OverlapSearch
from submod_core.run.dedup.representatives import (
    NO_REPRESENTATIVE,
    REPRESENTATIVE,
    Representatives,
)
from submod_core.run.dedup.result import Deduplication, build_result
from submod_core.run.dedup.steps import verdict_source

from .elements import deserialize_elements, field_type, serialize_elements
from .numbering import NumberedBatch
from .preparing import PreparedRows

# Identifies a batch by whether it is of `against`, and by the key of its first row in its table.
_BatchAddress = tuple[bool, int]


@dataclass(frozen=True, eq=False)
class _DroppedRows:
    """Dropped rows whose representatives are all in one batch.

    Attributes:
        elements: The rows, from `serialize_elements`.
        positions: The position of each one's representative in that batch.
        measures: The distance, similarity or shared run of the two.
    """

    elements: bytes
    positions: Ints
    measures: list[float | str]


@dataclass(eq=False)
class EmitVerdicts(beam.PTransform):
    """Takes the output of `FindDuplicates`, and returns the outputs that `Dedup` lists.

    Attributes:
        table: The rows to deduplicate.
        against: The rows of the option `against`, if it is given.
        keep_type: Whether rows are output as the input's own elements, and not as dicts.
        kept_type: The type hint of a kept row.
        duplicate_type: The type hint that the function of that name returns.
        measure: "distance", "similarity" or "run", the name of that field of a duplicate.
    """

    table: PreparedRows
    against: PreparedRows | None
    keep_type: bool
    kept_type: Any
    duplicate_type: Any
    measure: str

    def __post_init__(self) -> None:
        super().__init__()

    def expand(self, decided: beam.PCollection) -> Any:
        sort_rows = beam.ParDo(_SortRowsFn(self.keep_type), AsSingleton(decided))
        sorted_rows = self.table.batches | "Sort" >> sort_rows.with_outputs(
            "dropped", "against", main="kept"
        )
        declare_type = beam.Map(lambda row: row).with_output_types(self.kept_type)
        kept = sorted_rows.kept | "Kept" >> declare_type

        against_rows = sorted_rows.against | "Count against" >> beam.CombineGlobally(sum)
        result = decided | "Result" >> beam.Map(_result_of, AsSingleton(against_rows))
        return {"kept": kept, "duplicates": self._add_join(sorted_rows.dropped), "result": result}

    def _add_join(self, dropped: beam.PCollection) -> beam.PCollection:
        """Add the steps that join the dropped rows with their representatives."""
        addressed = tuple[_BatchAddress, Any]
        sides = [dropped | "Dropped" >> beam.Map(lambda pair: pair).with_output_types(addressed)]
        for name, rows in (("input", self.table), ("against", self.against)):
            if rows:
                address = beam.Map(_with_address, rows is self.against).with_output_types(addressed)
                sides.append(rows.batches | f"Address {name}" >> address)

        # `CoGroupByKey` would hold a group in memory, and one row may have millions of duplicates.
        pair_up = beam.FlatMap(_pair_with_representatives, self.keep_type, self.measure)
        return (
            sides
            | beam.Flatten()
            | beam.GroupByKey()
            | "Duplicates" >> pair_up.with_output_types(self.duplicate_type)
        )


def duplicate_type(tables: list[beam.PCollection], keep_type: bool, measure: str) -> Any:
    """Return the type hint of the output "duplicates". `tables` has the input and any `against`."""
    element_type, *against_types = [field_type(rows.element_type, keep_type) for rows in tables]
    has_one_type = all(against_type == element_type for against_type in against_types)
    fields = {
        "element": element_type,
        "duplicate_of": element_type if has_one_type else Any,
        measure: str if measure == RUN else float,
        "against": bool,
    }
    return RowTypeConstraint.from_fields(list(fields.items()))


class _SortRowsFn(beam.DoFn):
    """Emits a batch's kept rows, its "dropped" ones, and how many of those repeat "against".

    Its side input is the pair of the run and its decision, which is absent if all rows are bad.
    """

    def __init__(self, keep_type: bool) -> None:
        super().__init__()
        self._keep_type = keep_type

    def start_bundle(self) -> None:
        self._source: Representatives | OverlapSearch | None = None

    def process(self, batch: NumberedBatch, decided: Any) -> Iterator[Any]:
        if isinstance(decided, EmptySideInput):
            return
        if self._source is None:  # it reads the graph's index, so a bundle shares one
            run, decision = decided
            self._source = verdict_source(run.context(), decision)
        context = self._source.context

        split = int(np.searchsorted(context.table.offsets, batch.first))
        verdicts = self._source.verdicts(split)
        is_kept = verdicts[REPRESENTATIVE] == NO_REPRESENTATIVE
        yield from batch.elements.outputs(verdicts.keys[is_kept] - batch.first, self._keep_type)

        dropped = verdicts.take(~is_kept)
        yield TaggedOutput("against", int(np.sum(dropped[REPRESENTATIVE] >= context.table.rows)))
        elements = batch.elements.rows(dropped.keys - batch.first, self._keep_type)
        for addressed in _group_by_representatives(dropped, elements, context):
            yield TaggedOutput("dropped", addressed)


def _group_by_representatives(
    dropped: Rows, elements: list[Any], context: DedupContext
) -> Iterator[tuple[_BatchAddress, _DroppedRows]]:
    """Yield dropped rows in groups, each with the address of its representatives' batch.

    `dropped` has the verdicts on the rows, and `elements` has the rows in the same order.
    """
    input_rows = context.table.rows
    first_keys = context.table.offsets[:-1]
    if context.against:  # its keys follow those of the input
        first_keys = np.append(first_keys, input_rows + context.against.offsets[:-1])

    measures = dropped[RUN].table[RUN] if RUN in dropped.columns else pa.array(dropped["closeness"])
    keys = dropped[REPRESENTATIVE]
    batch_of_row = first_keys[np.searchsorted(first_keys, keys, "right") - 1]
    for first in np.unique(batch_of_row).tolist():
        members = np.flatnonzero(batch_of_row == first)
        serialized = serialize_elements([elements[member] for member in members])
        address = (True, first - input_rows) if first >= input_rows else (False, first)
        yield (
            address,
            _DroppedRows(serialized, keys[members] - first, measures.take(members).to_pylist()),
        )


def _with_address(batch: NumberedBatch, is_against: bool) -> Any:
    return (is_against, batch.first), batch


def _pair_with_representatives(group: Any, keep_type: bool, measure: str) -> Iterator[Any]:
    """Yield a duplicate for each dropped row that was sent to a batch.

    `group` is an address and its values: one `NumberedBatch` and any `_DroppedRows`, in no order.
    """
    (is_against, _), values = group
    batch = next(value for value in values if isinstance(value, NumberedBatch))
    for dropped in values:
        if isinstance(dropped, NumberedBatch):
            continue
        elements = deserialize_elements(dropped.elements)
        representatives = batch.elements.rows(dropped.positions, keep_type)
        pairs = zip(elements, representatives, dropped.measures, strict=True)
        for element, representative, value in pairs:
            fields = {"element": element, "duplicate_of": representative, measure: value}
            yield beam.Row(**fields, against=is_against)


def _result_of(decided: Any, against_rows: int) -> Deduplication:
    """Return the result, given how many of the dropped rows repeat the table of `against`."""
    run, decision = decided
    result = build_result(run.context(), decision, against_rows)
    if run.request.against is not None and run.against is None:
        return replace(result, notes=[*result.notes, "The collection of --against has no rows."])
    return result
