"""The matrix of `--kernel precomputed`, with the tests on which the formulas' bounds depend.

The matrix is the mean of the table and its transpose, with its diagonal multiplied by 1 plus the
term's "jitter".
"""

from typing import Any

import numpy as np

from submod_core.verification.checker.arrays import Array, Block, Refuted


def checked_kernel_matrix(term: dict[str, Any], reference: Block) -> Array:
    """Return a term's kernel matrix, or raise `Refuted` if the term's bound does not hold for it.

    Args:
        term: The term's name and parameters.
        reference: The reference rows, which must be all rows of the input in their order.
    """
    table = np.asarray(reference["features"], float)
    if not np.array_equal(reference["row"], np.arange(table.shape[1])):
        raise Refuted("the kernel matrix is not square")
    matrix = (table + table.T) / 2
    matrix[np.diag_indices_from(matrix)] *= 1 + term["jitter"]

    if term["name"] != "log-det" and (matrix < 0).any():
        raise Refuted("the kernel matrix has a negative entry")
    if term["name"] != "saturated-coverage" and not _is_positive_semi_definite(matrix):
        raise Refuted("the kernel matrix is not positive semi-definite")
    return np.asarray(matrix)


def _is_positive_semi_definite(matrix: Array) -> bool:
    """Return whether a symmetric matrix has a Cholesky factor, apart from its rows of zeros."""
    rows = np.flatnonzero(matrix.any(axis=1))
    try:
        np.linalg.cholesky(matrix[np.ix_(rows, rows)])
    except np.linalg.LinAlgError:
        return False
    return True
