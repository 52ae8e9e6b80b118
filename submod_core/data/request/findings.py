"""What reading has discovered about a table, as opposed to what the user has asked for.

A request carries its `Findings` as `request.found`. The code in `data/inputs/` fills them in from
the table's schema and first rows, so that every worker then reads its blocks in the same way.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from submod_core.data.inputs.bits import HashFormat
    from submod_core.data.inputs.previous_selection import PreviousSelection
    from submod_core.data.inputs.text import BlockEmbedder, TextProfile


@dataclass(frozen=True)
class Findings:
    """The properties of a table that decide how it is read. None of them is an option.

    Attributes:
        width: The number of features, or for sparse distances the mean number of entries in a row.
        left_out: The columns that match a pattern of --features but are not used as features, each
            with the reason.
        guesses: A sentence for the user about each guess that was made in reading the table.
        affordable: An estimate of how many rows the budgets pay for, or None without budgets.
        item_columns: The columns that --items names, if it names several.
        are_indicators: Whether each of those columns stands for one item, and its cells say
            whether a row has that item. Otherwise the cells are the items themselves.
        fingerprint: If the cells of --items are bit vectors: the number of bits, and whether they
            are written as strings such as "0110".
        has_ranges: Whether an item such as 1-5 stands for a range of numbers.
        items_differ_from_0_2: Whether submod 0.2 read different items from the same cells. If so, a
            run must not resume from a checkpoint of that release.
        number_suffixes: For each column whose labels are respelled, how its whole numbers end: in
            "" or in ".0".
        comma_separated: The columns of --degree whose lists have commas, although --item-separator
            says otherwise for another column.
        labels_differ_from_0_3: Whether submod 0.3 read different groups or vertices from the same
            cells. Messages about the work of that release name this as the cause.
        top_similarity: With --similarities, the number that converts between the two scales, as
            similarity = this number − distance.
        hash_formats: How each column of --features holds its hashes, under --metric hamming. The
            request for a side table starts with those of the input.
        swaps_axes: Whether --features are points that have the longitude first, as in GeoJSON.
        prefers_dates: Whether --prefer holds dates and not numbers, or None if the first rows have
            no value.
        within_labels: The distinct values of --within in the first rows, as text.
        text_sources: The table's columns that --text stands for, unless it is the name of one.
        text_profile: What the texts of the first rows are like.
        text_columns: The columns that are derived from --text, or None before the table has been
            seen.
        hashes_texts: Whether texts are compared exactly, by their hashes, with no model.
        embed: Computes the vectors and token counts of a block's texts, if a model is needed.
        previous_selection: The selection that --start-from names, if it is given.
    """

    width: int = 0
    left_out: tuple[tuple[str, str], ...] = ()
    guesses: tuple[str, ...] = ()
    affordable: int | None = None
    item_columns: tuple[str, ...] = ()
    are_indicators: bool = False
    fingerprint: tuple[int, bool] | None = None
    has_ranges: bool = False
    items_differ_from_0_2: bool = False
    number_suffixes: Mapping[str, str] = field(default_factory=dict)
    comma_separated: tuple[str, ...] = ()
    labels_differ_from_0_3: bool = False
    top_similarity: float = 0.0
    hash_formats: tuple[HashFormat, ...] = ()
    swaps_axes: bool = False
    prefers_dates: bool | None = None
    within_labels: tuple[str, ...] = ()
    text_sources: tuple[str, ...] = ()
    text_profile: TextProfile | None = None
    text_columns: tuple[str, ...] | None = None
    hashes_texts: bool = False
    embed: BlockEmbedder | None = None
    previous_selection: PreviousSelection | None = None
