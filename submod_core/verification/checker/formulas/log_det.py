"""The objective `log-det`: f(S) = log det(I + K), where K is the kernel matrix of the rows of S.

The tangent bounds rest on one inequality. As log t ≤ t − 1 for each eigenvalue t, a positive
definite M of dimension d has log det M ≤ tr M − d. With M = W·B·Wᵀ for any invertible W, that is

    log det B ≤ tr(W·B·Wᵀ) − 2·log |det W| − d.

For B = I + Σ x·xᵀ over the points x of S, the right side is linear in the set. The constant is
tr(W·Wᵀ) − 2·log |det W| − d, and a row's price is |W·x|². The multipliers give a triangular factor
L, and W is its computed inverse. Any invertible W is valid, so errors in the inversion do no harm.
"""

from collections.abc import Callable
from decimal import Decimal, localcontext
from typing import Any

import numpy as np

from submod_core.verification.checker.arrays import Array, Block, PerRow, Refuted, round_up

from .base import Formula, LinearBound

# If the largest singular value exceeds this, float64 may lose the small ones.
_MAX_FLOAT_SINGULAR_VALUE = 1e6
# Added to the diagonal of the anchors' kernel matrix, times its largest entry if that is above 1.
# It is part of the certificate's format.
_ANCHOR_RIDGE = 1e-3


class LogDetFormula(Formula):
    """f(S) = log det(I + Σ x·xᵀ) over the points x of S, which is the case of the linear kernel."""

    def summands(self, selected: Block) -> Array:
        vectors = self.points(selected).astype(float)
        singular_values = np.linalg.svd(vectors, compute_uv=False)
        if singular_values.max(initial=0) < _MAX_FLOAT_SINGULAR_VALUE:
            return np.asarray(np.log1p(singular_values**2))
        digits = 40 + 2 * int(np.log10(singular_values[0]) + 1)
        return _log_pivots_in_decimal(vectors, digits)

    def linear_bound(self, multipliers: dict[str, Array]) -> LinearBound:
        if "directions" in multipliers:
            return self._low_rank_bound(multipliers["scale"][0], multipliers["directions"])
        constant, leverage = _tangent(multipliers["factor"])
        return LinearBound(constant, lambda block: leverage(self.points(block)))

    def _low_rank_bound(self, scale: float, directions: Array) -> LinearBound:
        """Return the bound for Θ = scale·I − VᵀV, where the rows of V are the directions.

        It holds for sets of up to k = "max_size" rows, whose Σ x·xᵀ has at most k eigenvalues λ
        above 0. Each has log(1 + λ) ≤ θ − 1 − log θ + θ·λ for any θ > 0. Take the k smallest
        eigenvalues θ of Θ, the smallest for the largest λ. Then Σ θ·λ ≤ Σ xᵀΘx, by von Neumann's
        trace inequality. Any lower θ keeps that true, so the eigenvalues are rounded down.
        """
        size = self.term["max_size"]
        directions = directions.astype(float)
        relative_error = 2.0**-50 * (directions.shape[1] + 8) * (len(directions) + 1)
        singular_values = np.linalg.svd(directions, compute_uv=False)[:size]
        thetas = np.full(size, float(scale))
        thetas[: len(singular_values)] -= singular_values**2 + relative_error * abs(scale)
        if not (scale > 0 and (thetas > 0).all()):
            raise Refuted("the matrix of the multipliers is not positive definite")
        logs = np.log(thetas)

        def price(block: Block) -> Array:
            points = self.points(block).astype(float)
            lengths = scale * (1 + relative_error) * np.square(points).sum(axis=1)
            return np.asarray(lengths - np.square(points @ directions.T).sum(axis=1))

        return LinearBound(round_up(thetas - 1 - logs, thetas + 1, logs).sum(), price)

    def gains(self, given: Block) -> PerRow:
        """Return the gain log(1 + xᵀA⁻¹x), where A = I + Σ s·sᵀ over the given points s."""
        vectors = self.points(given)
        # QR gives the factor of A without forming A, which would square the condition number.
        upper: Any = np.linalg.qr(np.vstack([np.eye(vectors.shape[1]), vectors]), mode="r")
        _, leverage = _tangent(upper.T)
        return lambda block: np.log1p(leverage(self.points(block)))


class KernelLogDetFormula(Formula):
    """f(S) = log det(I + K) for the RBF kernel or a precomputed one."""

    def summands(self, selected: Block) -> Array:
        matrix = self._similarities_among(selected)
        below_diagonal = np.tril(np.linalg.cholesky(matrix + np.eye(len(matrix))), -1)
        # Subtracting from the diagonal of K, and not of I + K, keeps the digits of a small entry.
        pivots_minus_one = np.diag(matrix) - np.square(below_diagonal).sum(axis=1)
        self._pivot_error = 2.0**-48 * len(matrix) * np.trace(matrix)
        return np.asarray(np.log1p(pivots_minus_one))

    def tolerance(self, summands: Array) -> float:
        return super().tolerance(summands) + float(self._pivot_error)

    def linear_bound(self, multipliers: dict[str, Array]) -> LinearBound:
        """Return the tangent bound on a Nyström approximation of the kernel.

        The multipliers name some *anchor* rows. They give each row a vector z of Nyström features,
        and split the kernel into K = Z·Zᵀ + R with a positive semi-definite remainder R. So

            log det(I + K) ≤ log det(I + Z·Zᵀ) + log det(I + R).

        The first term is the linear case, for the points z. By Hadamard's inequality, the second
        is at most the sum of the logarithms of its diagonal, Σ log(1 + sim(x, x) − |z|²).
        """
        anchors = self.fetch_rows(multipliers["anchors"])
        matrix = self._similarities_among(anchors)
        ridge = _ANCHOR_RIDGE * matrix.max(initial=1.0)
        whitening = np.linalg.inv(np.linalg.cholesky(matrix + ridge * np.eye(len(matrix)))).T
        constant, leverage = _tangent(multipliers["factor"])

        def leverage_and_norm(similarities: Array) -> Array:
            z = similarities @ whitening
            return np.stack([leverage(z), np.square(z).sum(axis=1)], axis=1)

        def price(block: Block) -> Array:
            leverages, norms = self.reduce_similarities(block, anchors, leverage_and_norm).T
            remainders = round_up(self.self_similarities(block)) - norms
            return np.asarray(leverages + np.log1p(remainders.clip(0)))

        return LinearBound(constant, price)

    def gains(self, given: Block) -> PerRow:
        """Return the gain log(1 + sim(x, x) − kᵀ(I + K)⁻¹k), for similarities k to these rows."""
        matrix = self._similarities_among(given)
        _, leverage = _tangent(np.linalg.cholesky(matrix + np.eye(len(matrix))))

        def gain(block: Block) -> Array:
            explained = self.reduce_similarities(block, given, leverage)
            return np.asarray(np.log1p((self.self_similarities(block) - explained).clip(0)))

        return gain

    def _similarities_among(self, rows: Block) -> Array:
        return self.reduce_similarities(rows, rows, lambda tile: tile)


def _tangent(factor: Array) -> tuple[float, Callable[[Array], Array]]:
    """Return the tangent plane of log det at A = L·Lᵀ, for a lower triangular factor L.

    Returns:
        The constant, and a function that gives the leverage xᵀA⁻¹x = |W·x|² of each row of a
        matrix. Both are rounded up.
    """
    # Solving by columns makes W·L nearly I. By rows, only L·W would be, and W·x could be far off.
    inverse = np.eye(len(factor))
    for column in reversed(range(len(factor))):
        inverse[:, column] -= inverse[:, column + 1 :] @ factor[column + 1 :, column]
        inverse[:, column] /= factor[column, column]

    # W is triangular, so its determinant is the product of its diagonal.
    diagonal = np.abs(np.diag(inverse))
    squares_minus_one = (diagonal - 1) * (diagonal + 1)
    logs = 2 * np.log(diagonal)
    off_diagonal = np.square(np.tril(inverse, -1)).sum()
    constant = off_diagonal + round_up(squares_minus_one - logs, logs).sum()

    # The terms of a product W·x may cancel, so its error is bounded through |W|·|x|.
    error_factors = len(factor) * 2.0**-53 * np.abs(inverse.T)

    def leverage(vectors: Array) -> Array:
        magnitudes = abs(vectors @ inverse.T) + abs(vectors) @ error_factors
        return np.asarray(np.square(magnitudes).sum(axis=1))

    return constant, leverage


def _log_pivots_in_decimal(vectors: Array, digits: int) -> Array:
    """Return numbers that add up to log det(I + X·Xᵀ), where X is `vectors`.

    They are the logarithms of the pivots of a Gaussian elimination with `digits` decimal digits.
    """
    # X·Xᵀ and Xᵀ·X give the same determinant, so take the smaller matrix.
    shorter = min(vectors, vectors.T, key=len)
    logs = []
    with localcontext(prec=digits):
        decimals = np.frompyfunc(Decimal, 1, 1)(shorter)
        matrix = decimals @ decimals.T + np.eye(len(decimals), dtype=object)
        while len(matrix):
            pivot = matrix[0, 0]
            logs.append(float(pivot.ln()))
            matrix = matrix[1:, 1:] - np.outer(matrix[1:, 0] / pivot, matrix[0, 1:])
    return np.array(logs)
