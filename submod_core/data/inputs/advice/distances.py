"""Checks for a matrix that is read as distances or as a kernel, but may hold something else."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pyarrow as pa

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import Floats
from submod_core.data.inputs import cells
from submod_core.data.inputs.columns import SOLE_COLUMN
from submod_core.data.inputs.sites import is_pivoted
from submod_core.data.request.table_request import TableRequest

from .head import HEAD_ROWS, scalar_features

_MAX_ZERO_SHARE = 0.1  # of a matrix, beyond one in each row; places seldom coincide that often


def distance_advice(request: TableRequest, table: pa.Table, width: int) -> Iterator[str]:
    """Yield the warnings on a matrix of distances to `width` clients."""
    features = request.needs.features
    are_similarities = bool(request.found.top_similarity)
    if not (features and features.are_distances) or width < 2 or are_similarities:
        return
    if is_pivoted(request):  # the pivot has checked the user's own table
        return

    matrix = _dense_matrix(request, table, width)
    if matrix is None:
        warning = _sparse_diagonal_advice(request, table, width)
    else:
        warning = _square_matrix_advice(matrix) or _zero_advice(matrix)
    if warning:
        yield warning


def kernel_advice(request: TableRequest, table: pa.Table, width: int) -> Iterator[str]:
    """Warn if the matrix of --kernel precomputed looks like distances."""
    if request.options.get("kernel") != "precomputed" or width < 2:
        return
    matrix = _dense_matrix(request, table, width)
    if matrix is None or np.diag(matrix).any():
        return
    # An adjacency matrix has zeros on its diagonal too, but mostly zeros elsewhere.
    if np.count_nonzero(matrix) > matrix.size / 2:
        yield (
            "The matrix is read as similarities, but has 0 on its diagonal, as distances do. If "
            "it holds distances, convert them first, for example to their maximum minus each."
        )


def _dense_matrix(request: TableRequest, table: pa.Table, width: int) -> Floats | None:
    """Return the distances as a matrix, or None if they are sparse or their rows are uneven."""
    columns = list(scalar_features(request, table).values())
    with suppress(TypeError, ValueError):
        if not columns and cells.is_list(table[request.features[0]].type):
            _, entries = cells.flatten_lists(cells.to_plain_array(table[request.features[0]]))
            return cells.to_numbers(entries).reshape(len(table), width)
    return np.stack(columns, axis=1) if len(columns) == width else None


def _square_matrix_advice(matrix: Floats) -> str | None:
    """Warn if a matrix that may be square looks like similarities, or has an empty triangle."""
    if not 2 < len(matrix) <= matrix.shape[1]:
        return None

    diagonal = np.diag(matrix)
    row_maxima = np.where(np.isfinite(matrix), matrix, -np.inf).max(axis=1)
    is_row_maximum = np.isfinite(diagonal) & (diagonal >= row_maxima * (1 - 1e-6)) & (diagonal > 0)
    if is_row_maximum.all():
        return (
            "The matrix is read as distances, but each row has its highest number on the diagonal, "
            "as with similarities. If so, give --similarities."
        )

    has_upper = np.nan_to_num(np.triu(matrix, 1)).any()
    has_lower = np.nan_to_num(np.tril(matrix, -1)).any()
    if not (has_upper and has_lower):
        return (
            "One half of the matrix has only 0 or nothing, and is read so. If each pair counts "
            "both ways, list them as --pairs with --undirected."
        )
    return None


def _zero_advice(matrix: Floats) -> str | None:
    """Warn if there are so many zeros that they may stand for missing edges."""
    extra_zeros = np.count_nonzero(matrix == 0) - len(matrix)
    has_only_bits = np.isin(matrix, (0, 1)).all()
    if extra_zeros <= (0 if has_only_bits else _MAX_ZERO_SHARE * matrix.size):
        return None
    return (
        "The matrix has many zeros off its diagonal, and each is read as a distance of 0. If 0 "
        "means no edge, as in an adjacency matrix, leave those cells empty."
    )


def _sparse_diagonal_advice(request: TableRequest, table: pa.Table, width: int) -> str | None:
    """Warn if a sparse matrix that may be square has no entry on its diagonal."""
    column = cells.to_plain_array(table[request.features[0]])
    may_be_square = len(table) == min(width, HEAD_ROWS)
    if not (may_be_square and pa.types.is_map(column.type)):
        return None

    offsets, entries = cells.flatten_lists(column)
    rows = np.arange(len(table)).repeat(np.diff(offsets))
    if (cells.to_codes(entries.field(0)) == rows).any():
        return None
    return (
        "The sparse matrix has no entry on its diagonal, so no row serves itself. If each should, "
        "store zeros there, or list the entries as --pairs with --undirected."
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
