"""Looks for signs in a table's first rows that it does not mean what the options say.

A table can be valid and still be misread: a row number may be among the features, or similarities
may be taken for distances. The answer would then be proven optimal for the wrong problem. Each
heuristic here recognizes one such mistake, and gives a warning that says which option fixes it. The
`Encoder` collects the warnings, and they end up in the result's notes.
"""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pyarrow as pa

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import Floats
from submod_core.base.rows.block import Block
from submod_core.data.request.options import required
from submod_core.data.request.request import Request
from submod_core.data.request.table_request import TableRequest

from . import cells
from .columns import SOLE_COLUMN, feature_columns, label_columns

# The number of first rows from which formats are inferred and warnings are drawn. More would catch
# rarer formats, but would slow down the start of every run.
HEAD_ROWS = 1_024
_MIN_ROWS = 5  # in fewer rows, a pattern may be an accident
# A feature dominates if its standard deviation is this many times that of all others together.
_DOMINANCE_RATIO = 20


def table_advice(request: TableRequest, head: Block, width: int) -> Iterator[str]:
    """Yield a warning for each sign that the table is being misread.

    Args:
        request: The request, with resolved column names.
        head: The table's first rows.
        width: The number of features.

    Raises:
        InputError: The table must be a list of pairs, but --pairs is not given.
    """
    table = head.table.slice(0, HEAD_ROWS)
    features = request.needs.features
    if features and features.are_distances and width == 1 and not request.pairs:
        yield _single_distance_advice(request, table)
    elif isinstance(request, Request):
        yield from _repeated_id_advice(request, table)
    if not features:
        return

    names = feature_columns(request)
    are_similarities = bool(request.found.top_similarity)
    if features.are_distances and width > 1 and not are_similarities:
        yield from _distance_matrix_advice(request, table, width)
    elif not features.are_bits and len(names) == 1:
        yield from _hash_advice(names[0], _scalar_features(request, table).get(names[0]))

    if width > 1 and len(table) >= _MIN_ROWS:
        yield from _feature_advice(request, _scalar_features(request, table), width)


def _single_distance_advice(request: TableRequest, table: pa.Table) -> str:
    """Return the warning for one column of distances, which is more often a list of pairs."""
    remedy = "For a table with a line for each pair, give --pairs SITE,CLIENT."
    if _count_distinct_ids(request, table) < len(table):
        raise InputError(
            f"Column {request.id!r} repeats, and there is only one distance column. {remedy}"
        )
    return f"There is one distance column, and so one client. {remedy} For pdist, use squareform."


def _repeated_id_advice(request: Request, table: pa.Table) -> Iterator[str]:
    """Warn if the ids occur twice or more on average, unless an option groups the rows by them."""
    distinct_ids = _count_distinct_ids(request, table)
    if len(table) <= _MIN_ROWS or 2 * distinct_ids > len(table):
        return
    if request.id in label_columns(request.with_options(include=(), given=())):
        return

    name = request.id
    if request.items:
        remedy = f"If a line is one item of a row, give --pairs {name},{request.items} for --items."
    else:
        remedy = f"For at most one row of each, give --at-most {name}=1."
    yield (
        f"Column {name!r} repeats throughout, and each row counts as a candidate of its own. "
        f"{remedy}"
    )


def _distance_matrix_advice(request: TableRequest, table: pa.Table, width: int) -> Iterator[str]:
    """Warn if a matrix that may be square looks like similarities, or has an empty triangle."""
    columns = list(_scalar_features(request, table).values())
    with suppress(TypeError, ValueError):
        if not columns and cells.is_list(table[request.features[0]].type):
            _, entries = cells.flatten_lists(cells.to_plain_array(table[request.features[0]]))
            columns = list(cells.to_numbers(entries).reshape(len(table), width).T)
    if len(columns) != width or not 2 < len(table) <= width:
        return

    matrix = np.stack(columns, axis=1)
    diagonal = np.diag(matrix)
    row_maxima = np.where(np.isfinite(matrix), matrix, -np.inf).max(axis=1)
    is_row_maximum = np.isfinite(diagonal) & (diagonal >= row_maxima * (1 - 1e-6)) & (diagonal > 0)
    if is_row_maximum.all():
        yield (
            "The matrix is read as distances, but each row has its highest number on the diagonal, "
            "as with similarities. If so, give --similarities."
        )
        return

    has_upper = np.nan_to_num(np.triu(matrix, 1)).any()
    has_lower = np.nan_to_num(np.tril(matrix, -1)).any()
    if not (has_upper and has_lower):
        yield (
            "One half of the matrix has only 0 or nothing, and is read so. If each pair counts "
            "both ways, list them as --pairs with --undirected."
        )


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


def _feature_advice(request: TableRequest, columns: dict[str, Floats], width: int) -> Iterator[str]:
    """Warn of a feature that numbers the rows, totals the others, or dominates the distances.

    Args:
        request: The request.
        columns: The first rows of the feature columns that hold single numbers.
        width: The number of all features, including those in columns of vectors.
    """
    with np.errstate(all="ignore"):
        counters = [name for name, values in columns.items() if (np.diff(values) == 1).all()]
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
        if len(matrix) < _MIN_ROWS:
            return

        if width > 2 and _last_column_is_total(matrix):
            yield (
                f"The feature {names[-1]!r} is the sum of the others. If it is a total, leave it "
                "out of --features."
            )
        yield from _scale_advice(request, names, matrix, counters)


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


def _count_distinct_ids(request: TableRequest, table: pa.Table) -> float:
    """Return the number of distinct ids, or infinity if there are none that can be compared."""
    with suppress(TypeError):
        if request.id and table[request.id].type != pa.null():
            return len(np.unique(cells.to_codes(table[request.id])))
    return math.inf


def _scalar_features(request: TableRequest, table: pa.Table) -> dict[str, Floats]:
    """Return the values of each feature column that can be read as single numbers."""
    columns = {}
    for name in feature_columns(request):
        with suppress(TypeError):
            columns[name] = cells.to_numbers(table[name])
    return columns


def check_not_condensed(request: TableRequest, rows: int, width: int) -> None:
    """Refuse a flat array of distances that looks like the output of scipy's `pdist`.

    That is a condensed matrix, with n·(n − 1)/2 entries for n points. It would be read as one site
    for each entry, with its distance to a single client.
    """
    point_count = (1 + math.isqrt(1 + 8 * rows)) // 2
    has_condensed_length = point_count > 2 and point_count * (point_count - 1) == 2 * rows
    if has_condensed_length and width == 1 and request.features == (SOLE_COLUMN,):
        raise InputError(
            f"These {rows:,} distances look like those of pdist for {point_count:,} points. Give "
            "squareform of them, or for one client a matrix of one column."
        )


def find_empty_triangle(matrix: Floats) -> str | None:
    """Return "upper" or "lower" if a symmetric matrix was stored with that triangle left out.

    Such a triangle has only zeros and non-finite entries. The opposite one must be complete, and
    mostly non-zero.

    Args:
        matrix: A square matrix, or its first rows.
    """
    rows, columns = np.ogrid[: len(matrix), : matrix.shape[1]]
    is_missing = ~np.isfinite(matrix)
    is_empty = is_missing | (matrix == 0)
    for side, triangle in (("upper", rows < columns), ("lower", rows > columns)):
        opposite = ~triangle & (rows != columns)
        is_complete = opposite.sum() > 1 and not is_missing[opposite].any()
        if is_complete and is_empty[opposite].mean() < 0.5 and is_empty[triangle].all():
            return side
    return None


def mask_empty_triangle(matrix: Floats) -> Floats:
    """Return a distance matrix with infinity in its empty triangle, if it is square and has one.

    This is for a caller that counts each pair both ways, and would take a 0 for a true distance.
    """
    if len(matrix) != matrix.shape[1]:
        return matrix
    side = find_empty_triangle(matrix)
    if side is None:
        return matrix

    lower_triangle = np.tri(len(matrix), k=-1, dtype=bool)
    triangle = lower_triangle.T if side == "upper" else lower_triangle
    return np.where(triangle, np.inf, matrix)
