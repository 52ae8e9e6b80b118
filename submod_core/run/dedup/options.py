"""The options of `dedup`, their validation, and the requests for the tables that it reads.

`make_dedup_request` turns the user's keyword arguments into a `DedupRequest`. The request holds the
validated values, the metric, and a `Needs` object, which says which columns to encode and whether
to build a neighbour graph.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, TypedDict

import numpy as np
import pyarrow.compute as pc

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import Floats, Ints
from submod_core.base.rows.block import Block, Faults
from submod_core.base.rows.rows import Ragged
from submod_core.data.inputs import cells, previous_selection
from submod_core.data.inputs.advice import HEAD_ROWS
from submod_core.data.inputs.columns import ColumnNames, fold_name
from submod_core.data.inputs.items import items_column
from submod_core.data.inputs.readers import open_column, read_codes
from submod_core.data.inputs.row_text import row_texts
from submod_core.data.inputs.text import (
    TEXT,
    with_text_as_input,
    with_text_needs,
    with_text_of,
)
from submod_core.data.inputs.words import MAX_RUN_WORDS, shingle_sets
from submod_core.data.neighbours.geometry import MetricOptions, features_for, with_note_on_radius
from submod_core.data.request.column_types import ColumnLike
from submod_core.data.request.constraint_options import Share, parse_share
from submod_core.data.request.needs import MAX_MAGNITUDE, Column, GraphNeeds, Needs
from submod_core.data.request.options import (
    Names,
    Option,
    OptionValues,
    accept_any,
    check_options,
    check_text,
    declared_in,
    flag,
    invalid_value_error,
    one_of,
    parse_names,
    real_number,
    required,
    whole_number,
)
from submod_core.data.request.table_request import (
    TOKENS,
    AnyRequest,
    TableOptions,
    TableRequest,
    default_table_options,
    parse_text_columns,
)
from submod_core.model.objectives.common.options import ItemOptions, PointOptions

from .preference import PREFER

_THRESHOLD_OPTIONS = ("similarity", "radius", "keep")
_UNUSED_WITH_LISTED = ("standardize", "search", "against")
# The options that would have no effect beside each of the two that compare runs of words.
_UNUSED_WITH_SHINGLES = ("features", "items", "item_separator", "pairs", "standardize")
_UNUSED_WITH_OVERLAP = (*_UNUSED_WITH_SHINGLES, "metric", "prefer", "search")
# Features with more columns are assumed to be real vectors, so `_reject_large_hashes` skips them.
_MAX_HASH_COLUMNS = 16


def _parse_pair_columns(label: str, value: Any) -> tuple[str, ...]:
    """Parse the value of --pairs into two different column names."""
    columns = parse_names(label, value)
    if len(columns) != 2 or columns[0] == columns[1]:
        raise InputError(f"{label} takes the two columns that name a pair's rows, as in A,B.")
    return columns


def _check_run_length(label: str, value: Any) -> int:
    """Accept the number of words in a run."""
    length: int = whole_number(1)(label, value)
    if length > MAX_RUN_WORDS:
        raise invalid_value_error(label, f"at most {MAX_RUN_WORDS} words", value)
    return length


class RuleOptions(TypedDict, total=False):
    """The declarations of the options that are specific to deduplication."""

    similarity: Annotated[
        float,
        Option(
            "S",
            "rows are duplicates from this cosine up, or from this Jaccard or listed similarity",
            real_number("a number", lambda number: abs(number) < MAX_MAGNITUDE),
        ),
    ]
    radius: Annotated[
        float,
        Option(
            "R",
            "rows are duplicates up to this distance; 0 means exact copies",
            real_number("a number, 0 or more", lambda number: 0 <= number < MAX_MAGNITUDE),
        ),
    ]
    keep: Annotated[
        float | str,
        Option("SHARE", "find the threshold that keeps this share, such as 80%", parse_share),
    ]
    shingles: Annotated[
        int,
        Option(
            "N",
            "compare whole texts by their runs of N words, such as 5, with no model",
            _check_run_length,
        ),
    ]
    overlap: Annotated[
        int,
        Option(
            "N",
            "drop the rows that share a run of N words, such as 13, with --against",
            _check_run_length,
        ),
    ]
    prefer: Annotated[
        ColumnLike,
        Option("COL", "keep the row with the highest number or latest date here", check_text),
    ]
    within: Annotated[
        ColumnLike, Option("COL", "compare only rows with the same value here", check_text)
    ]
    against: Annotated[
        Any,
        Option("FILE", "also drop the rows that repeat this table", accept_any, is_path=True),
    ]
    against_text: Annotated[
        Names, Option("COLS", "the text of --against (default: as --text)", parse_text_columns)
    ]
    search: Annotated[
        str,
        Option(
            "exact|approximate",
            "how duplicates are found (default: exactly, as far as that is quick)",
            one_of("exact", "approximate"),
        ),
    ]
    pairs: Annotated[
        Names,
        Option(
            "A,B",
            "the input has a line for each pair, with any value in --features",
            _parse_pair_columns,
        ),
    ]
    reference: Annotated[
        Any,
        Option(
            "FILE", "with --pairs: the table of the rows that they name", accept_any, is_path=True
        ),
    ]


class DedupOptions(
    RuleOptions, PointOptions, ItemOptions, MetricOptions, TableOptions, total=False
):
    """The keyword arguments of `dedup`. Each is also a flag of the command."""


class RuleValues(OptionValues):
    """Typed access to the validated values of `RuleOptions`.

    `RuleValues.of(request)` reads them from a request that is not typed as a `DedupRequest`.
    """

    similarity: float | None
    keep: Share | None
    shingles: int | None
    overlap: int | None
    prefer: str | None
    within: str | None
    against: Any
    against_text: str | None
    search: str | None
    reference: Any

    @property
    def compares_runs(self) -> bool:
        """Whether texts are compared by their runs of words, which needs no derived column."""
        return bool(self.shingles or self.overlap)


class DedupRequest(TableRequest, RuleValues):
    """The validated options of a deduplication."""

    wants_advice = True

    @property
    def compares_sets(self) -> bool:
        """Whether each row is a set of shingles, words or items, and not a vector of bits."""
        return self.metric == "jaccard" and not self.on_graph


def dedup_options() -> dict[str, Option]:
    """Return the declaration of each option, by name.

    The default of --metric is None, because `_default_metric` derives it from the other options.
    """
    declared = declared_in(DedupOptions)
    metric = declared["metric"]
    help_text = f"{metric.help} (default: cosine, but euclidean for --features with --radius)"
    return declared | {"metric": replace(metric, help=help_text, default=None)}


def has_threshold(request: DedupRequest) -> bool:
    """Return whether an option sets the threshold. With --pairs or --overlap, none need."""
    return any(request.options[name] is not None for name in _THRESHOLD_OPTIONS)


def make_dedup_request(options: Mapping[str, Any]) -> DedupRequest:
    """Validate the user's options, and return the request.

    With --pairs, the request's `needs` describe the table of the rows that the pairs name.
    `pairs_table_request` gives the request for the table of pairs itself.

    Raises:
        InputError: If an option is unknown or invalid, or contradicts another.
    """
    values = check_options(dedup_options(), options)
    request = DedupRequest(default_table_options() | values, Needs())
    _check_text_options(request)
    _check_threshold_options(request)
    if request.reference is not None and not request.pairs:
        raise InputError("--reference applies only with --pairs. Did you mean --against?")

    request = _with_metric(request)
    if not request.compares_runs:
        request = with_text_as_input(request, for_features=True, for_items=False)

    columns = []
    if request.prefer:
        columns.append(PREFER)
    if request.within:
        columns.append(_GROUP)
    needs = _comparison_needs(request) + Needs(columns=tuple(columns))
    _check_options_apply(request, needs)
    request = replace(request, needs=needs, on_graph=bool(needs.graph))
    return request if request.compares_runs else with_text_needs(request)


def _check_text_options(request: DedupRequest) -> None:
    """Raise an `InputError` unless --shingles, --overlap and --against-text suit the others."""
    for name in ("shingles", "overlap", "against_text"):
        if request.options[name] and not request.text:
            raise InputError(f"{flag(name)} needs --text, the column with the texts.")
    for name in ("overlap", "against_text"):
        if request.options[name] and request.against is None:
            raise InputError(f"{flag(name)} needs --against, the table to compare the rows with.")
    if not request.compares_runs:
        return

    if request.overlap and (request.shingles or has_threshold(request)):
        raise InputError(
            "--overlap is a rule of its own, and takes no --shingles and no threshold. To drop "
            "near-duplicates too, run dedup again with this run's output as the input."
        )
    given = "--overlap" if request.overlap else "--shingles"
    for name in _UNUSED_WITH_OVERLAP if request.overlap else _UNUSED_WITH_SHINGLES:
        if request.options[name]:
            raise InputError(f"{flag(name)} does not apply with {given}.")
    if request.metric not in (None, "jaccard"):
        raise InputError(f"--shingles compares sets, which contradicts --metric {request.metric}.")
    if request.model and fold_name(request.prefer or "") != TOKENS:
        raise InputError(f"--model does not apply, as {given} needs none.")


def _check_threshold_options(request: DedupRequest) -> None:
    """Require exactly one threshold, or none for --pairs without a column of values."""
    given = [flag(name) for name in _THRESHOLD_OPTIONS if request.options[name] is not None]
    if len(given) > 1:
        raise InputError(f"{' and '.join(given)} each set the threshold. Give one.")
    if not (given or request.overlap) and (not request.pairs or request.features):
        raise InputError("Say what a duplicate is: give --similarity, --radius or --keep.")


def _check_options_apply(request: DedupRequest, needs: Needs) -> None:
    """Raise an `InputError` for an option that would have no effect on this kind of input."""
    if request.metric == "precomputed":
        for name in _UNUSED_WITH_LISTED:
            if request.options[name] is not None and request.options[name] is not False:
                raise InputError(
                    f"{flag(name)} needs vectors in --features, and not listed pairs or distances."
                )
    items_are_features = any(column.name == "features" for column in needs.columns)
    if request.items and not items_are_features:
        raise InputError("--items applies only with --metric jaccard, and no --features.")


def _with_metric(request: DedupRequest) -> DedupRequest:
    """Return the request with its metric set, after checking that the threshold suits it."""
    metric = request.metric
    if request.overlap:
        return request.with_options(metric="overlap")
    if request.pairs:
        if metric not in (None, "precomputed"):
            raise InputError(f"--pairs lists its own values, which contradicts --metric {metric}.")
        if request.keep:
            request = request.with_guess("With --keep, the pairs' values are read as distances.")
        return request.with_options(metric="precomputed")

    if metric is None:
        metric = _default_metric(request)
        if request.keep and metric == "cosine" and not request.text:
            request = request.with_guess("Rows are compared by cosine. If not, give --metric.")

    if request.similarity is not None:
        _check_similarity(request.similarity, metric)
    elif request.radius is not None and metric in ("cosine", "jaccard"):
        largest_distance = 2 if metric == "cosine" else 1
        if request.radius >= largest_distance:
            raise InputError(f"At --radius {request.radius:g}, all rows are {metric} duplicates.")
        request = with_note_on_radius(request, metric)
    return request.with_options(metric=metric)


def _default_metric(request: DedupRequest) -> str:
    if request.items or request.shingles:
        return "jaccard"
    if request.radius is None or (request.text and not request.features):
        return "cosine"
    return "euclidean"


def _check_similarity(similarity: float, metric: str) -> None:
    """Raise an `InputError` unless the metric has similarities, and this one is in their range."""
    if metric not in ("cosine", "jaccard"):
        raise InputError(f"--metric {metric} is a distance. Give --radius for --similarity.")
    lowest = -1 if metric == "cosine" else 0
    if not lowest < similarity <= 1:
        lowest_text = "−1" if metric == "cosine" else "0"
        raise InputError(
            f"--similarity must be above {lowest_text} and at most 1, such as 0.9, not "
            f"{similarity:g}."
        )


def _comparison_needs(request: DedupRequest) -> Needs:
    """Return the data needed to compare two rows: texts, names, items, distances or vectors."""
    metric = request.metric
    if request.overlap:
        return Needs(columns=(TEXT,))
    if request.shingles:
        return Needs(columns=(_SHINGLES,))
    if request.pairs:
        return Needs(columns=(_NAME,))

    features = features_for(metric, request.standardize)
    if metric == "jaccard" and request.items and not request.features:
        return Needs(columns=(items_column("features"),))

    needs = Needs(features=features, required=(("dedup", "features"),))
    if metric == "precomputed":
        return needs

    needs += Needs(features=replace(features, checks=(_reject_large_hashes,)))
    graph = (GraphNeeds(metric, approximates=True),)
    return needs + Needs(ranges=True, moments=request.standardize, graph=graph)


def _reject_large_hashes(request: TableRequest, points: Floats, faults: Faults) -> None:
    """Mark a row as bad if it has a feature that is too large for a float64 to hold exactly.

    Such numbers are probably hashes. Rounding could make two different ones look like copies.
    """
    if points.shape[1] > _MAX_HASH_COLUMNS:
        return
    fault = (
        "a feature of 2⁵³ or more cannot be told from the numbers next to it. For hashes, give "
        "--metric hamming"
    )
    faults.add(np.asarray((np.abs(points) >= 2**53).any(axis=1)), lambda _: fault)


def rows_request(request: DedupRequest) -> DedupRequest:
    """Return the request for the table of the rows that --pairs names.

    Without --id, the id column of that table must have the same name as the first column of
    --pairs.
    """
    id_column = request.id or required(request.pairs)[0]
    return request.with_options(id=id_column, pairs=None, features=())


def against_request(request: TableRequest) -> TableRequest:
    """Return the request for the --against table, given the resolved one for the input.

    Its rows are never dropped, so it needs neither --prefer nor --start-from.
    """
    rule = RuleValues.of(request)
    input_only = [PREFER, previous_selection.MARKER_COLUMN]
    if not rule.compares_runs:
        input_only.append(TEXT)  # `with_text_of` adds it again if the texts are compared
    columns = tuple(column for column in request.needs.columns if column not in input_only)
    request = request.with_options(prefer=None, id=None, with_=None).with_findings(
        previous_selection=None
    )
    side_request = replace(request, needs=replace(request.needs, columns=columns), role="against")
    if rule.compares_runs:
        side_request = side_request.with_findings(text_columns=None, embed=None)
    else:
        side_request = with_text_of(request, side_request)
    return _with_against_text(side_request, rule.against_text)


def _with_against_text(side_request: TableRequest, column: str | None) -> TableRequest:
    """Return the request for the --against table, with any column of --against-text as its text."""
    if column is None:
        return side_request
    if not side_request.text:
        raise InputError("--against-text does not apply, as the rows are not compared by --text.")
    return side_request.with_options(text=column).with_findings(text_sources=())


def with_id_if_any(request: TableRequest, name: str | None, columns: list[str]) -> TableRequest:
    """Return the request with `name` as its id column, or with none if `columns` lacks it."""
    matches = ColumnNames(columns, "").match_existing([name] if name else [])
    return request.with_options(id=matches[0] if matches else None)


def _read_shingles(request: TableRequest, block: Block, faults: Faults) -> Ragged:
    """Return the hashes of each text's shingles, and record a row with an empty text as bad."""
    texts = row_texts(request, block)
    faults.add_in_column(np.asarray(pc.equal(texts, "")), request.text_sources[0], "is no text")
    return shingle_sets(texts, required(RuleValues.of(request).shingles))


def _read_group(request: TableRequest, block: Block, _: Faults) -> Ints:
    """Read the column of --within as integer codes."""
    return read_codes(block, required(RuleValues.of(request).within))


def _with_within_labels(request: AnyRequest, head: Block) -> AnyRequest:
    """Return the request with the values of --within in the table's first rows."""
    with open_column(head, required(RuleValues.of(request).within)) as column:
        labels = pc.unique(cells.to_labels(column[:HEAD_ROWS]))
    return request.with_findings(within_labels=tuple(labels.to_pylist()))


def _read_name(request: TableRequest, block: Block, _: Faults) -> Ints:
    """Read the ids by which --pairs refers to the rows, as integer codes."""
    return read_codes(block, required(request.id))


# This takes the place of `TEXT`, whose hash of every byte would add a tenth to a run's time.
_SHINGLES = replace(TEXT, name="features", encode=_read_shingles)
# The columns that a deduplication encodes in addition to the features.
_GROUP = Column("group", _read_group, labels=("within",), detect_format=_with_within_labels)
_NAME = Column("name", _read_name, labels=("id",))
