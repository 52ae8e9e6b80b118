"""Checks for columns that are among the features by mistake, or that outweigh the others."""

import math
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from submod_core.base.kernels.arrays import Floats
from submod_core.data.inputs.columns import feature_columns
from submod_core.data.request.options import required
from submod_core.data.request.table_request import TableRequest

from .head import MIN_ROWS, scalar_features

# A feature dominates if its standard deviation is this many times that of all others together.
_DOMINANCE_RATIO = 20


def feature_advice(request: TableRequest, table: pa.Table, width: int) -> Iterator[str]:
    """Yield the warnings on the columns of --features, which give `width` features in all."""
    features = request.needs.features
    if not features:
        return

    names = feature_columns(request)
    is_distance_matrix = features.are_distances and width > 1 and not request.found.top_similarity
    if len(names) == 1 and not (features.are_bits or is_distance_matrix):
        yield from _hash_advice(names[0], scalar_features(request, table).get(names[0]))
    if width > 1 and len(table) >= MIN_ROWS:
        yield from _column_advice(request, scalar_features(request, table), width)


def _hash_advice(name: str, numbers: Floats | None) -> Iterator[str]:
    """Warn if the only feature holds integers, and they are huge or its name contains "hash"."""
    if numbers is None:
        return
    numbers = numbers[np.isfinite(numbers)]
    if not len(numbers):
        return

    may_be_hashes = np.abs(numbers).max() >= 2**60 or "hash" in name.casefold()
    if may_be_hashes and not (numbers % 1).any():
        yield f"Column {name!r} is read as plain numbers. For hashes, give --metric hamming."


def _column_advice(request: TableRequest, columns: dict[str, Floats], width: int) -> Iterator[str]:
    """Warn of a feature that numbers the rows, totals the others, or dominates the distances.

    Args:
        request: The request.
        columns: The first rows of the feature columns that hold single numbers.
        width: The number of all features, including those in columns of vectors.
    """
    with np.errstate(all="ignore"):
        counters = [name for name, values in columns.items() if _counts_up(values)]
        if counters:
            yield (
                f"The feature {counters[0]!r} only counts up. If it numbers the rows, give it as "
                "--id, or leave it out of --features."
            )
        if len(columns) < width:
            return

        names = list(columns)
        matrix = np.stack(list(columns.values()), axis=1)
        matrix = matrix[np.isfinite(matrix).all(axis=1)]
        if len(matrix) < MIN_ROWS:
            return

        if width > 2 and _last_column_is_total(matrix):
            yield (
                f"The feature {names[-1]!r} is the sum of the others. If it is a total, leave it "
                "out of --features."
            )
        yield from _scale_advice(request, names, matrix, counters)


def _counts_up(values: Floats) -> bool:
    # The first step alone rules out nearly every column of a wide table.
    return bool(values[1] - values[0] == 1 and (np.diff(values) == 1).all())


def _last_column_is_total(matrix: Floats) -> bool:
    last = matrix[:, -1]
    return bool(last.any()) and np.allclose(matrix[:, :-1].sum(axis=1), last, rtol=1e-6, atol=0)


def _scale_advice(
    request: TableRequest, names: list[str], matrix: Floats, counters: list[str]
) -> Iterator[str]:
    """Warn if one feature dominates. `counters` were already reported as row numbers."""
    features = required(request.needs.features)
    is_scalable = request.needs.ranges and not (features.are_distances or features.latitude_first)
    if not is_scalable or request.standardize:
        return

    variances = matrix.var(axis=0)
    largest = int(variances.argmax())
    other_variance = np.delete(variances, largest).sum()
    dominates = variances[largest] > _DOMINANCE_RATIO**2 * other_variance > 0
    if dominates and names[largest] not in counters:
        ratio = math.sqrt(variances[largest] / other_variance)
        yield (
            f"The feature {names[largest]!r} varies {ratio:,.0f} times as much as all "
            "others together, so it alone decides. To weigh them alike, give --standardize."
        )
