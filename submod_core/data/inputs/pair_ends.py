"""Makes the labels in the two columns of --pairs agree, across the columns and across blocks.

The `Encoder` does the same for other tables. A list of pairs is read before there is one.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

import pyarrow as pa
import pyarrow.compute as pc

from submod_core.base.rows.block import Block

from . import cells
from .advice.head import HEAD_ROWS, SAMPLE_ROWS
from .advice.labels import comment_advice, look_alike_advice
from .advice.qualifiers import id_qualifier_advice, twin_columns
from .columns import ColumnNames
from .label_types import shared_time_types, with_label_types
from .readers import open_column
from .whole_numbers import detect_suffix, respell_columns


def with_agreeing_ends(
    blocks: Iterable[Block], typed_names: Sequence[str], is_one_set: bool, notes: list[str]
) -> Iterator[Block]:
    """Yield the blocks of a list of pairs, with equal labels written in the same way.

    Args:
        blocks: All blocks of the list.
        typed_names: The two columns, as the user typed them.
        is_one_set: Whether both name the same kind of thing. Otherwise each is treated by itself.
        notes: After the last block, any warnings on the labels are appended to this.
    """
    remaining = iter(blocks)
    head = next(remaining, None)
    if head is None:
        return
    column_names = ColumnNames(head.table.column_names, head.source)
    first, second = map(column_names.one, typed_names)
    label_sets = [[first, second]] if is_one_set else [[first], [second]]

    schema = head.table.schema
    types = {name: schema.field(name).type for name in (first, second)}
    suffixes: dict[str, str] = {}
    for names in label_sets:
        types |= shared_time_types(schema, names)
        suffix = detect_suffix(_labels_in(head, names, HEAD_ROWS))
        if suffix is not None:
            suffixes |= dict.fromkeys(names, suffix)

    twins = twin_columns(head.table.slice(0, HEAD_ROWS), first, second) if is_one_set else []
    sampled = list(chain((first, second), *twins))
    samples = []
    rows_wanted = SAMPLE_ROWS
    for block in chain([head], remaining):
        conformed = respell_columns(with_label_types(block, types), suffixes)
        if rows_wanted:
            columns = {name: _labels_in(conformed, [name], rows_wanted) for name in sampled}
            samples.append(pa.table(columns))
            rows_wanted -= len(samples[-1])
        yield conformed

    sample = Block(pa.concat_tables(samples))
    for names in label_sets:
        labels = pc.unique(_labels_in(sample, names, SAMPLE_ROWS)).to_pylist()
        notes.extend(look_alike_advice(names, labels, "names"))
        notes.extend(comment_advice(names, labels))
    notes.extend(id_qualifier_advice(sample.table, (first, second), twins))


def _labels_in(block: Block, names: Sequence[str], row_count: int) -> pa.Array:
    """Return the labels in a block's first rows, one column after the other."""
    parts = []
    for name in names:
        with open_column(block, name) as column:
            parts.append(cells.to_labels(column.slice(0, row_count)))
    return pa.concat_arrays(parts)
