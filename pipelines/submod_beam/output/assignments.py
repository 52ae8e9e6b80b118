"""assignments.parquet, and the loads that the selection's tables get, from the stored parts."""

from collections.abc import Callable, Iterable
from itertools import chain

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from submod_core.blocks.arrays import Ints
from submod_core.inputs.cells import is_text, labels
from submod_core.results.assignment import Loads, assignments_of

from ..checkpoints.folder import Folder

Parts = Callable[[], Iterable[pa.Table]]  # in the order of their rows


def loads_of(parts: Parts, size: int) -> Loads:
    loads = Loads.none(size)
    for part in parts():
        loads.add(part)
    return loads


def with_loads(table: pa.Table, loads: Loads, first: int) -> pa.Table:
    """For the selected rows from this rank on. No column of the input is replaced."""
    for name, values in (("assigned_count", loads.counts), ("assigned_weight", loads.weights)):
        while name in table.column_names:
            name += "_"
        table = table.append_column(name, pa.array(values[first : first + len(table)]))
    return table


def write_assignments(
    folder: Folder, parts: Parts, keys: Ints, ids: pa.Array | None, are_cells: bool
) -> None:
    """If the clients' ids `are_cells` of the input, they get the type of the selected ones."""

    def write(typed: Callable[[pa.Array], pa.Array]) -> None:
        with folder.create("assignments.parquet") as file:
            tables = (
                assignments_of(
                    part.drop_columns("id").append_column("id", typed(part["id"]))
                    if are_cells
                    else part,
                    keys,
                    ids,
                )
                for part in parts()
            )
            first = next(tables)
            with pq.ParquetWriter(file, first.schema) as writer:
                for table in chain([first], tables):
                    writer.write_table(table)

    def as_selected(cells: pa.Array) -> pa.Array:
        assert ids is not None
        if is_text(cells.type) and not is_text(ids.type):
            cells = pc.utf8_trim_whitespace(cells)
            cells = pc.if_else(pc.equal(cells, ""), None, cells)
        return cells.cast(ids.type)

    try:
        write(as_selected)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):  # JSON of mixed types
        write(labels)
