"""What the survey gathers about labels and edges, in order to warn of likely mistakes.

None of it changes the problem. The checks themselves are in `data/inputs/advice/`.
"""

from __future__ import annotations

import heapq
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from submod_core.base.rows.block import Block
from submod_core.base.rows.rows import Rows
from submod_core.data.inputs import cells
from submod_core.data.inputs.advice import graphs
from submod_core.data.inputs.advice.head import SAMPLE_ROWS
from submod_core.data.inputs.advice.labels import skipped_group_advice, vertex_advice
from submod_core.data.inputs.encoder import Encoder
from submod_core.data.inputs.facts import Facts
from submod_core.data.inputs.label_sets import (
    LabelColumn,
    LabelSet,
    edge_columns,
    node_columns,
    read_labels,
    vertex_sets,
)
from submod_core.data.inputs.label_types import check_types_agree
from submod_core.data.request.constraint_options import VertexCapacity
from submod_core.data.request.request import Request
from submod_core.data.request.sizing import MAX_GROUPS
from submod_core.model.constraints.degree import degrees_by_encoded_column


@dataclass(eq=False)
class LabelSurvey:
    """The findings on some blocks of the table. They merge in any order.

    Attributes:
        vertices: For each column of vertices, its labels in the table's first `SAMPLE_ROWS` rows.
        short_edges: For the columns of each --degree, how many rows have too few vertices.
        skipped_groups: For each column with a general lower quota, the groups of the bad rows.
        late_types: For each column of labels that has no type in the head, its later types.
    """

    vertices: dict[LabelColumn, set[str]] = field(default_factory=partial(defaultdict, set))
    short_edges: Counter[tuple[str, ...]] = field(default_factory=Counter)
    skipped_groups: dict[str, set[str]] = field(default_factory=partial(defaultdict, set))
    late_types: dict[str, set[pa.DataType]] = field(default_factory=partial(defaultdict, set))

    @staticmethod
    def of(encoder: Encoder, block: Block, rows: Rows) -> LabelSurvey:
        """Return the findings on one block, given its usable rows."""
        request = encoder.request
        survey = LabelSurvey()
        if block.first < SAMPLE_ROWS and vertex_sets(request):
            survey._add_vertices(encoder, block)
        if len(rows) < len(block):
            survey._add_skipped_groups(encoder, block, rows)

        for column, degree in degrees_by_encoded_column(request).items():
            is_short = rows[column].lengths < graphs.min_edge_size(degree.columns)
            survey.short_edges[degree.columns] = int(is_short.sum())
        for name, head_type in encoder.label_types.items():
            if pa.types.is_null(head_type) and name in block.table.column_names:
                survey.late_types[name].add(block.table[name].type)
        return survey

    def _add_vertices(self, encoder: Encoder, block: Block) -> None:
        sample = replace(block, table=block.table.slice(0, SAMPLE_ROWS - block.first))
        conformed = encoder.conform_labels(sample)
        for columns in vertex_sets(encoder.request):
            for column in columns:
                _, labels = read_labels(encoder.request, conformed, column)
                self.vertices[column] = _distinct(labels)

    def _add_skipped_groups(self, encoder: Encoder, block: Block, rows: Rows) -> None:
        skipped = np.delete(np.arange(len(block)), rows.keys - block.first)
        for quota in encoder.request.at_least:
            if quota.value is None:
                groups = cells.to_plain_array(encoder.conform_labels(block).table[quota.column])
                self.skipped_groups[quota.column] = _distinct(groups.take(skipped))

    def merge(self, other: LabelSurvey) -> None:
        """Add the findings on some other blocks to these."""
        self.short_edges.update(other.short_edges)
        for column, labels in other.vertices.items():
            self.vertices[column] |= labels
        for name, types in other.late_types.items():
            self.late_types[name] |= types
        for name, labels in other.skipped_groups.items():
            self.skipped_groups[name] |= labels
            if len(self.skipped_groups[name]) > MAX_GROUPS:
                kept = heapq.nsmallest(MAX_GROUPS, self.skipped_groups[name])
                self.skipped_groups[name] = set(kept)

    def conclude(self, request: Request, facts: Facts) -> Facts:
        """Return the facts with the notes that follow from the findings on the whole table.

        Raises:
            InputError: If a column has types in which equal labels would differ.
        """
        for name, types in sorted(self.late_types.items()):
            check_types_agree(name, types)
        notes = list(self._notes(request, facts))
        return replace(facts, notes=facts.notes + notes) if notes else facts

    def _notes(self, request: Request, facts: Facts) -> Iterator[str]:
        for columns in vertex_sets(request):
            names = [column.name for column in columns]
            yield from vertex_advice(names, list(self._labels_in(columns)))
        for edge_names, count in sorted(self.short_edges.items()):
            yield from graphs.short_edge_advice(edge_names, count)
        if facts.rows <= SAMPLE_ROWS:  # otherwise, a label that seems absent may come later
            yield from self._notes_on_absent_vertices(request)

        for name in sorted(self.skipped_groups.keys() & facts.lower_groups.keys()):
            labels = sorted(self.skipped_groups[name])
            is_lost = ~np.isin(cells.codes_of(labels), facts.lower_groups[name])
            yield from skipped_group_advice(name, [labels[i] for i in np.flatnonzero(is_lost)])

    def _notes_on_absent_vertices(self, request: Request) -> Iterator[str]:
        columns = node_columns(request)
        if columns:
            ids, neighbours = (self.vertices[column] for column in columns)
            names = [column.name for column in columns]
            yield from graphs.unknown_neighbour_advice(names, ids, neighbours)

        capacities = defaultdict(list)
        for entry in request.degree:
            if isinstance(entry, VertexCapacity):
                capacities[entry.columns].append(entry.vertex)
        for edge_names, vertices in capacities.items():
            labels = self._labels_in(edge_columns(request, edge_names))
            yield from graphs.unknown_vertex_advice(edge_names, cells.texts_of(vertices), labels)

    def _labels_in(self, columns: LabelSet) -> set[str]:
        return set().union(*(self.vertices[column] for column in columns))


def _distinct(labels: pa.Array) -> set[str]:
    """Return the distinct labels as text, without the empty one."""
    return set(pc.unique(cells.to_labels(labels)).to_pylist()) - {""}
