"""The pairs of duplicates that the input lists itself, with --pairs or as a matrix of distances.

One task holds all pairs. They form a single shard, in which a row's node is its position among the
usable rows.
"""

from __future__ import annotations

import numpy as np

from submod_core.base.errors import InputError, quoted
from submod_core.base.kernels.arrays import Floats, Ints
from submod_core.base.rows.codes import Numbering
from submod_core.base.rows.rows import Ragged, Rows
from submod_core.base.tasks.stage import Record, Stage, single_task_stage
from submod_core.data.graph.staging import staged_rows
from submod_core.data.inputs import cells
from submod_core.data.inputs.advice import mask_empty_triangle
from submod_core.data.neighbours.radius import NearPairs

from .context import DedupContext
from .pair_lists import PairLists
from .priority import PRIORITY, priorities_of


class DirectLists(PairLists):
    """Lists that need no search, and have no tight clusters."""

    @property
    def are_stored(self) -> bool:
        """Whether the pairs have been listed."""
        return self.store.has("listed")

    def layout_stages(self) -> list[Stage]:
        return [single_task_stage("List the pairs", self.store, "listed", self._list_pairs)]

    @property
    def offsets(self) -> Ints:
        return np.array([0, self.context.facts.usable])

    def rows(self, shard: int) -> Rows:
        rows = self.store.get("listed", "rows")
        nodes = np.arange(len(rows))
        sizes = np.ones(len(rows), np.int64)
        return Rows(nodes, {PRIORITY: priorities_of(rows), "leader": nodes, "size": sizes})

    def entries(self, shard: int) -> Rows:
        entries: Rows = self.store.get("listed", "entries")
        return entries

    def _list_pairs(self) -> Record:
        """Return a record of the usable "rows", and the "entries" for all pairs in the radius."""
        context = self.context
        rows = staged_rows(context.work, range(context.facts.usable))
        read_pairs = _pairs_from_table if context.user_request.pairs else _pairs_from_matrix
        first, second, distances = read_pairs(context, rows)

        is_near = (distances <= context.scale.stored_limit(self.radius)) & (first != second)
        if "group" in rows.columns:
            is_near &= rows["group"][first] == rows["group"][second]
        entries = _symmetric_entries(first[is_near], second[is_near], distances[is_near])
        return {"rows": rows.without("features", "name"), "entries": entries}


def _symmetric_entries(first: Ints, second: Ints, distances: Floats) -> Rows:
    """Return each pair once in each direction, with the smallest distance that is given for it."""
    nodes = np.append(first, second)
    others = np.append(second, first)
    distances = np.tile(distances, 2)

    by_distance = np.argsort(distances)
    _, firsts = np.unique((nodes << 32 | others)[by_distance], return_index=True)
    closest = by_distance[firsts]

    ones = np.ones(len(closest), np.int32)  # there are no tight clusters
    columns = {
        "other": others[closest],
        "squared": distances[closest],
        "size": ones,
        "other_size": ones,
    }
    return Rows(nodes[closest], columns)


def _pairs_from_table(context: DedupContext, rows: Rows) -> NearPairs:
    """Return the pairs that `PairsTable.to_record` stored, with row positions in place of names."""
    names = context.work.get("pairs", "names")[0]
    ends = context.work.get("pairs", "ends")
    distances = context.work.get("pairs", "reaches")
    id_column = context.request.id

    row_names = Numbering(rows["name"])
    if len(row_names) < len(rows):
        row = rows.keys[np.argmax(row_names.numbers != np.arange(len(rows)))]
        raise InputError(f"Row {row} of --reference repeats an earlier row's {id_column!r}.")

    # If bad rows were skipped, an unknown name may belong to one of them. Its pairs are left out.
    positions = row_names.find(cells.to_codes(cells.to_plain_array(names)))
    if (positions < 0).any() and not context.facts.skipped:
        name = quoted(names[int(positions.argmin())].as_py())
        raise InputError(
            f"The pairs name {name}, which no row of --reference has as {id_column!r}."
        )

    ends = positions[ends]
    is_known = (ends >= 0).all(axis=1)
    return ends[is_known, 0], ends[is_known, 1], distances[is_known]


def _pairs_from_matrix(context: DedupContext, rows: Rows) -> NearPairs:
    """Return the finite entries of a dense or sparse distance matrix, between usable rows."""
    width = context.table.encoder.dimensions
    if width != context.facts.rows:
        raise InputError(
            f"--metric precomputed needs a column for each row, and there are {width:,} for "
            f"{context.facts.rows:,}. For a line for each pair, give --pairs A,B."
        )

    matrix = rows["features"]
    if isinstance(matrix, Ragged):
        positions = matrix.owners
        columns = matrix.codes
        distances = matrix.weights
    else:
        matrix = mask_empty_triangle(matrix)
        positions, columns = np.nonzero(matrix < np.inf)
        distances = matrix[positions, columns]
        diagonal = matrix[np.arange(len(rows)), rows.keys]
        if ((diagonal > matrix.min(axis=1)) & (diagonal < np.inf)).any():
            raise InputError(
                "In this matrix some row is nearer to another than to itself. If it holds "
                "similarities, give 1 less each, or list them with --pairs and --similarity."
            )

    # A column's number is the key of a row, which may have been skipped.
    is_usable = np.isin(columns, rows.keys)
    other_positions = np.searchsorted(rows.keys, columns[is_usable])
    return positions[is_usable], other_positions, distances[is_usable]
