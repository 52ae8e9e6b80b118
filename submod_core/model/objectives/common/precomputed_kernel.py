"""--kernel precomputed: the table is the user's own matrix of similarities or covariances.

Row i of the table holds the similarities of row i to all rows, so the matrix is square. All rows
serve as reference rows, which puts the whole matrix into the survey's facts.

The bounds rest on properties that the built-in kernels have by construction, and that are therefore
tested here:

    objective             symmetric   no negative entry   positive semi-definite
    log-det               yes         no                  yes
    graph-cut             yes         yes                 yes
    saturated-coverage    yes         yes                 no

Rounding, above all to float32, leaves a singular matrix with slightly negative eigenvalues. So the
diagonal is multiplied by 1 + *jitter*, for the smallest of a few jitters that makes the matrix
positive semi-definite. The objective and its bound are both about that matrix.
"""

import sys
from typing import Any

import numpy as np

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import Floats
from submod_core.base.rows.rows import Rows
from submod_core.data.inputs.facts import Facts
from submod_core.data.request.needs import Features, Needs, ReferenceRows
from submod_core.data.request.options import flag
from submod_core.data.request.request import Request

from .options import reference_needs
from .similarity import KernelValues, Similarity, SimilarityKernel

# Every worker holds the whole matrix, and factorizes it in cubic time.
_MAX_ROWS = 5_000
_ALL_ROWS = ReferenceRows(per_selected=0, default_range=(_MAX_ROWS, _MAX_ROWS), max_rows=_MAX_ROWS)
# The first suits float64, and the others float32, whose errors add up with the number of rows.
_JITTERS = (1e-10, 1e-6, 1e-5, 1e-4)
# The asymmetry that counts as rounding, relative to the largest entry.
_MAX_ASYMMETRY = 1e-6
# The objectives that do not take the features for points, and so may be terms of the same sum.
_COMPATIBLE_TERMS = ("log-det", "graph-cut", "saturated-coverage", "linear", "coverage", "cut")


def is_precomputed(request: Request) -> bool:
    """Return whether the request has --kernel precomputed."""
    return KernelValues.of(request).kernel == "precomputed"


def precomputed_needs(request: Request) -> Needs:
    """Return what a run on a precomputed kernel needs.

    Raises:
        InputError: An option or a term treats the rows as points, or chooses other reference rows.
    """
    options = ("reference", "reference_size", "min_distance", "nearest", "search", "text")
    conflicts = [flag(name) for name in options if request.options[name] is not None]
    if request.standardize:
        conflicts.append("--standardize")
    built_in = [term.kind for term in request.terms if term.is_built_in]
    conflicts += [name for name in built_in if name not in _COMPATIBLE_TERMS]
    if conflicts:
        raise InputError(f"--kernel precomputed does not work with {conflicts[0]}.")

    return reference_needs(request, _ALL_ROWS) + Needs(
        features=Features(width_checks=(_check_size,)),
        request_checks=(KernelValues.check_bandwidth,),
        ranges=True,
        sparse_obstacles=("--kernel precomputed",),
        max_width=sys.maxsize,  # as `_check_size` gives better advice
    )


def _check_size(width: int) -> None:
    if width > _MAX_ROWS:
        raise InputError(
            f"--kernel precomputed takes a matrix of up to {_MAX_ROWS:,} rows, and this one has "
            f"{width:,} columns. For more rows, give their --features and a built-in --kernel."
        )


class PrecomputedKernel(SimilarityKernel):
    """Looks similarities up in the user's matrix. A row's point is its number.

    Args:
        facts: Holds the matrix, as the features of the reference rows.
        objective: The objective's name, for messages.
        may_be_negative: Whether the objective's bound allows negative entries.
        may_be_indefinite: Whether it allows negative eigenvalues.

    Raises:
        InputError: The matrix lacks a property that the bound needs.
    """

    def __init__(
        self,
        facts: Facts,
        objective: str,
        may_be_negative: bool = False,
        may_be_indefinite: bool = False,
    ) -> None:
        matrix = _symmetric_matrix(facts)
        if not may_be_negative:
            _check_non_negative(matrix, objective)
        jitter = 0.0 if may_be_indefinite else _least_jitter(matrix, objective)
        np.fill_diagonal(matrix, np.diag(matrix) * (1 + jitter))

        self._matrix = matrix
        self.parameters: dict[str, Any] = {"kernel": "precomputed", "jitter": jitter}
        self.largest = float(matrix.max())

    def points(self, rows: Rows | Floats) -> Any:
        """Return the numbers of some rows. Bare features must be those of all reference rows."""
        return rows.keys if isinstance(rows, Rows) else np.arange(len(rows))

    def between(self, points: Any, columns: Any) -> Floats:
        return np.asarray(self._matrix[np.ix_(points, columns)])

    def diagonal(self, points: Any) -> Floats:
        return np.asarray(self._matrix[points, points])


def kernel_of(
    request: Request, facts: Facts, objective: str, may_be_indefinite: bool = False
) -> SimilarityKernel:
    """Return the kernel of an objective that needs similarities of 0 or more."""
    if is_precomputed(request):
        return PrecomputedKernel(facts, objective, may_be_indefinite=may_be_indefinite)
    return Similarity(request, facts)


def _symmetric_matrix(facts: Facts) -> Floats:
    """Return the mean of the table and its transpose, if they differ by rounding only."""
    width = len(facts.low)
    if facts.skipped:
        raise InputError("--kernel precomputed cannot skip a bad row, as that is a column too.")
    if facts.rows != width:
        raise InputError(
            f"--kernel precomputed needs a square matrix, and the table has {facts.rows:,} rows "
            f"of {width:,} --features."
        )

    matrix = np.asarray(facts.reference, np.float64)
    asymmetry = np.abs(matrix - matrix.T)
    if asymmetry.max() > _MAX_ASYMMETRY * np.abs(matrix).max():
        row, column = divmod(int(asymmetry.argmax()), width)
        raise InputError(
            f"--kernel precomputed needs a symmetric matrix. Entry ({row}, {column}) is "
            f"{matrix[row, column]:.9g}, and entry ({column}, {row}) is {matrix[column, row]:.9g}. "
            "The columns must be in the order of the rows."
        )
    return (matrix + matrix.T) / 2


def _check_non_negative(matrix: Floats, objective: str) -> None:
    row, column = divmod(int(matrix.argmin()), len(matrix))
    if matrix[row, column] < 0:
        raise InputError(
            f"{objective} is submodular only for similarities of 0 or more, and entry ({row}, "
            f"{column}) is {matrix[row, column]:.9g}. For cosines, give (1 + cos) / 2."
        )


def _least_jitter(matrix: Floats, objective: str) -> float:
    """Return the first jitter that makes a matrix positive semi-definite, with a margin."""
    # A row with 0 on the diagonal must be all 0, and then has no effect on the other rows.
    is_used = matrix.any(axis=1)
    used = matrix[np.ix_(is_used, is_used)]
    diagonal = np.diag(used).copy()
    for jitter in _JITTERS:
        np.fill_diagonal(used, diagonal * (1 + jitter / 2))
        try:
            np.linalg.cholesky(used)
        except np.linalg.LinAlgError:
            continue
        return jitter

    raise InputError(
        f"The bound of {objective} needs a positive semi-definite matrix, such as a kernel or a "
        "covariance matrix, and this one has a negative eigenvalue. Distances, and similarities "
        "that were cut off or rounded to a few digits, usually do. Adding a large enough number to "
        "the diagonal repairs it."
    )
