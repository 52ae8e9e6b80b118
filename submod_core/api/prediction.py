"""Finds the nearest selected row to each new row, for `Selector.predict` and `Selector.score`.

The run's certificate says how its features were read and scaled. New rows are read in the same way
and scaled by the run's means and standard deviations, so that their distances are comparable.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import Floats, Ints
from submod_core.base.kernels.threads import parallel_imap, single_threaded_blas, usable_cores
from submod_core.base.rows.block import Block, split_block
from submod_core.base.rows.rows import Rows
from submod_core.data.inputs.advice import HEAD_ROWS
from submod_core.data.inputs.encoder import Encoder
from submod_core.data.inputs.facts import Facts
from submod_core.data.inputs.frames import count_rows, take
from submod_core.data.inputs.items import items_column
from submod_core.data.inputs.matrices import MIRRORED_NOTE
from submod_core.data.inputs.tables import Table
from submod_core.data.inputs.text import with_model, with_text_of
from submod_core.data.neighbours.centres import CentreIndex, compact_points
from submod_core.data.neighbours.geometry import Geometry, features_for
from submod_core.data.request.needs import Needs
from submod_core.data.request.options import required
from submod_core.data.request.sizing import block_rows
from submod_core.data.request.table_request import TableRequest
from submod_core.run.results.assignment import UNASSIGNED, nearest_sites
from submod_core.run.results.result import Result

# With any of these options, the run selected from a pivoted table and not from X itself.
_PIVOT_OPTIONS = {"pairs", "similarities", "transpose"}


@dataclass(frozen=True)
class Fit:
    """What a `Selector` knows of its selection.

    Attributes:
        result: The result.
        stated: The options and the objective as a certificate states them, if they are known.
        as_table: Converts an X and a `y` to a table, as was done for the selection.
        X: Rows as the selector was given them, which include the selected ones.
        positions: Where in `X` the selected rows are, in greedy order, and then any given ones.
    """

    result: Result
    stated: Mapping[str, Any] | None
    as_table: Callable[..., Any]
    X: Any
    positions: Ints

    @property
    def can_predict(self) -> bool:
        """Whether the distances from the selected rows to new rows can be computed."""
        if not self.stated or not len(self.positions):
            return False
        # A half-empty matrix is pivoted too, but only a note records that.
        if any(MIRRORED_NOTE in note for note in self.result.notes):
            return False
        if not _PIVOT_OPTIONS.isdisjoint(self.stated["options"]):
            return False
        return any("metric" in term for term in self.stated["problem"]["terms"])


def nearest_selected(fit: Fit, X: Any) -> tuple[Ints, Floats]:
    """Return each row's nearest selected or given row, and its distance.

    That row is identified by its index in `fit.positions`. The index is −1 for a bad row, whose
    distance is then meaningless.

    Args:
        fit: A selection for which `can_predict` holds.
        X: The new rows, or a matrix of precomputed distances with a row for each candidate and a
            column for each new point. For such a matrix, the result has an entry for each column.
    """
    metric = required(fit.stated)["options"].get("metric", "euclidean")
    request = _feature_request(fit, metric)
    if metric == "precomputed":
        return _label_columns(fit, request, X)
    return _label_rows(fit, request, metric, X)


def _feature_request(fit: Fit, metric: str) -> TableRequest:
    """Return a request that reads the features of a table as the run did, and nothing else."""
    content = required(fit.stated)
    options = content["options"]
    is_standardized = bool(content["problem"]["scaling"])

    feature_names = tuple((fit.result.reading or {})["features"])
    if feature_names:
        needs = Needs(features=features_for(metric, is_standardized))
    else:  # the distances are between sets of items
        needs = Needs(columns=(items_column("features"),))

    item_options = {name: options.get(name) for name in ("items", "item_separator")}
    request = TableRequest.to_read(needs, features=feature_names, **item_options)
    request = request.with_options(
        standardize=is_standardized, on_bad_row=options.get("on_bad_row", "fail")
    )
    # If the run embedded a text column, new rows must be embedded by the same model.
    text_request = request.with_options(text=options.get("text"), model=options.get("model"))
    return with_text_of(with_model(text_request, ()), request)


def _read_like_fit(
    fit: Fit, data: Any, request: TableRequest
) -> tuple[Encoder[TableRequest], Block]:
    """Return an encoder for a table and all of its rows, converted as `fit` converted its X."""
    columns = fit.as_table(data, y=None)
    block = Table(columns, "X").block_for(request)
    return Encoder(request, block), block


def _label_columns(fit: Fit, request: TableRequest, distances: Any) -> tuple[Ints, Floats]:
    """Return the nearest selected row for each column of a matrix of precomputed distances."""
    result = fit.result
    site_count = len(Table(distances))
    if site_count != result.rows:
        raise InputError(
            f"X has {site_count:,} sites, and the selector was fitted on {result.rows:,}."
        )

    request = request.with_options(features=("*",), on_bad_row="fail")
    encoder, block = _read_like_fit(fit, take(distances, fit.positions), request)
    selected, _ = encoder(block)
    return nearest_sites(selected["features"], encoder.dimensions)


def _label_rows(fit: Fit, request: TableRequest, metric: str, X: Any) -> tuple[Ints, Floats]:
    """Return the nearest selected row for each row of X, by the distance of their features."""
    if metric == "hamming":
        # A few rows may not show in which base the hashes are, so it is taken from the fitted ones.
        head = take(fit.X, np.arange(min(count_rows(fit.X), HEAD_ROWS)))
        head_encoder, _ = _read_like_fit(fit, head, request)
        request = request.with_findings(hash_formats=head_encoder.request.found.hash_formats)

    fitted_encoder, selected_block = _read_like_fit(fit, take(fit.X, fit.positions), request)
    encoder, new_rows = _read_like_fit(fit, X, request)
    if encoder.width != fitted_encoder.width:
        raise InputError(
            f"X has {encoder.width:,} features, and the selector was fitted on "
            f"{fitted_encoder.width:,}."
        )

    scaling = required(fit.stated)["problem"]["scaling"] or {}
    geometry = Geometry(metric, request, replace(Facts(), **scaling))
    selected, _ = fitted_encoder(selected_block)
    index = CentreIndex(geometry, compact_points(geometry, selected["features"]))
    # The encoder leaves out bad rows, so they keep this label.
    labels = np.full(len(new_rows), UNASSIGNED)
    distances = np.zeros(len(new_rows))

    def label_block(rows: Rows) -> None:
        labels[rows.keys], distances[rows.keys] = index.nearest(rows["features"])

    with single_threaded_blas():
        blocks = split_block(new_rows, block_rows(request, encoder.width))
        encoded_blocks = (encoder(block)[0] for block in blocks)
        for _ in parallel_imap(label_block, encoded_blocks, usable_cores()):
            pass
    return labels, distances
