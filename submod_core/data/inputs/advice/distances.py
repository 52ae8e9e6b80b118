"""Checks for a matrix that is read as distances, but may hold something else."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pyarrow as pa

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import Floats
from submod_core.data.inputs import cells
from submod_core.data.inputs.columns import SOLE_COLUMN
from submod_core.data.request.table_request import TableRequest

from .head import scalar_features


def distance_advice(request: TableRequest, table: pa.Table, width: int) -> Iterator[str]:
    """Yield the warnings on a matrix of distances to `width` clients."""
    features = request.needs.features
    are_similarities = bool(request.found.top_similarity)
    if features and features.are_distances and width > 1 and not are_similarities:
        yield from _distance_matrix_advice(request, table, width)


def _distance_matrix_advice(request: TableRequest, table: pa.Table, width: int) -> Iterator[str]:
    """Warn if a matrix that may be square looks like similarities, or has an empty triangle."""
    columns = list(scalar_features(request, table).values())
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
