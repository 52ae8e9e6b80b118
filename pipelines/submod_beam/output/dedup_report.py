"""Renders report.html of a deduplication, from which a user can judge the threshold by eye.

The page shows what stricter thresholds would drop, the least alike pairs of duplicates, and the
largest clusters. templates/dedup.html.jinja reads the attributes of the classes here by name.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from submod_core.base.figures import format_number
from submod_core.base.rows.rows import Rows
from submod_core.data.inputs.cells import is_text
from submod_core.run.dedup.overlap import RUN
from submod_core.run.dedup.representatives import REPRESENTATIVE
from submod_core.run.dedup.result import (
    Deduplication,
    describe_counts,
    describe_guarantee,
    measure_name,
    threshold_table,
)
from submod_core.run.results.templates import render

from . import templates
from .dedup_differences import Span, differing_passages, marked_texts
from .report import reading_section
from .spreadsheet import text_columns
from .truncation import truncate

# How much of a row is shown. It has to be enough to tell two texts apart, and fit beside another.
_MAX_COLUMNS = 8
_MAX_CELL_LENGTH = 600

Card = list[tuple[str, list[Span]]]  # the name and the content of each line that shows a row


@dataclass(frozen=True, eq=False)
class Examples:
    """The rows that the report shows.

    Attributes:
        borderline: Dropped rows, with their `REPRESENTATIVE` and their "closeness" to it.
        clusters: A few entries for each large cluster, keyed by its representative. Each has the
            cluster's "size", and one dropped "row" with its "closeness".
        cells: The cells of each row that is mentioned above, as a one-row table, by key.
        input_rows: The number of rows in the input. The keys of --against start there.
        features: The columns by which rows were compared.
    """

    borderline: Rows
    clusters: Rows
    cells: dict[int, pa.Table]
    input_rows: int
    features: Sequence[str]

    def card(self, key: int) -> Card:
        """Return what to show of a row: the start of each cell, and then its row number."""
        card = {
            name: [Span(truncate(text, _MAX_CELL_LENGTH))]
            for name, text in self._texts(key).items()
        }
        number = f"{key:,}" if key < self.input_rows else f"{key - self.input_rows:,} of --against"
        return [*card.items(), ("row", [Span(number)])]

    def compared_cards(self, kept: int, dropped: int) -> tuple[Card, Card]:
        """Return the cards of two rows, with marks where their cells differ."""
        cards = self.card(kept), self.card(dropped)
        kept_texts = self._texts(kept)
        dropped_texts = self._texts(dropped)
        for name in kept_texts.keys() & dropped_texts.keys():
            texts = kept_texts[name], dropped_texts[name]
            is_cut = max(map(len, texts)) > _MAX_CELL_LENGTH
            passages = differing_passages(*texts) if is_cut else marked_texts(*texts)
            if passages:
                cards[0][list(kept_texts).index(name)] = name, passages[0]
                cards[1][list(dropped_texts).index(name)] = name, passages[1]
        return cards

    def _texts(self, key: int) -> dict[str, str]:
        """Return the cells to show for a row, by column.

        Columns of text come first, and features last. Features that are lists are left out.
        """
        table = self.cells[key]
        shown = [
            field
            for field in table.schema
            if not (pa.types.is_nested(field.type) and field.name in self.features)
        ]
        shown.sort(key=lambda field: (field.name in self.features, not is_text(field.type)))
        table = table.select([field.name for field in shown[:_MAX_COLUMNS]])
        columns = zip(table.column_names, text_columns(table), strict=True)
        return {name: texts[0] for name, texts in columns}


class _Pair(NamedTuple):
    """A kept row and its duplicate, with their similarity, distance or shared run as text."""

    kept: Card
    dropped: Card
    closeness: str


class _Cluster(NamedTuple):
    """A kept row, the number of rows that were dropped for it, and some of them."""

    kept: Card
    size: int
    pairs: list[_Pair]


def dedup_page(result: Deduplication, examples: Examples) -> str:
    """Return the HTML of a deduplication's report."""
    stricter_counts = [stricter["duplicate_rows"] for stricter in result.stricter]
    return render(
        templates.__name__,
        "dedup.html.jinja",
        result=result,
        subject="dedup",
        headline=describe_counts(result),
        notes=[describe_guarantee(result), *result.notes],
        threshold_table=threshold_table(result) if result.stricter else [],
        dropped_counts=[result.duplicate_rows, *stricter_counts],
        measure=measure_name(result),
        borderline_pairs=_borderline_pairs(result, examples),
        clusters=list(_clusters(result, examples)),
        reading=reading_section(result.reading),
    )


def _make_pair(
    result: Deduplication, examples: Examples, kept: int, dropped: int, closeness: float
) -> _Pair:
    """Return a pair for display. Pairs that --pairs lists without a value show "listed"."""
    if result.overlap:  # the two texts need not be alike, so their differences say nothing
        return _Pair(examples.card(kept), examples.card(dropped), f"{closeness:.0f}")
    has_values = result.similarity is not None or result.radius is not None
    label = format_number(closeness) if has_values else "listed"
    return _Pair(*examples.compared_cards(kept, dropped), label)


def _borderline_pairs(result: Deduplication, examples: Examples) -> list[_Pair]:
    rows = examples.borderline
    if not len(rows):
        return []
    pairs = zip(rows[REPRESENTATIVE], rows.keys, rows["closeness"], strict=True)
    shown = [_make_pair(result, examples, *pair) for pair in pairs]
    if result.overlap:
        runs = rows[RUN].table[RUN].to_pylist()
        shown = [pair._replace(closeness=run) for pair, run in zip(shown, runs, strict=True)]
    return shown


def _clusters(result: Deduplication, examples: Examples) -> Iterator[_Cluster]:
    clusters = examples.clusters
    for kept in dict.fromkeys(clusters.keys.tolist()):
        entries = clusters.take(np.flatnonzero(clusters.keys == kept))
        members = zip(entries["row"], entries["closeness"], strict=True)
        pairs = [_make_pair(result, examples, kept, *member) for member in members]
        yield _Cluster(examples.card(kept), entries["size"][0], pairs)
