"""The upper bound of `log-det` for sets of k vectors that have far more than k features.

The tangent of `tangent.py` pays for each of the d dimensions, although Σ x·xᵀ over such a set T has
at most k eigenvalues λ above 0. This is the *factorization bound* of maximum-entropy sampling,
which pays for only k.

For any θ > 0, log(1 + λ) ≤ h(θ) + θ·λ, where h(θ) = θ − 1 − log θ. Let Θ be a positive definite
matrix, and pair its smallest eigenvalues with the largest λ. By von Neumann's trace inequality,

    f(T) ≤ (Σ h(θ) over the k smallest eigenvalues θ of Θ) + Σ_{x ∈ T} xᵀΘx,    if |T| ≤ k.

The best Θ has the form s·I − VᵀV, where V has fewer than k rows. The multipliers are the "scale" s
and the "directions" V, so no d × d matrix is ever formed.
"""

import math
from collections.abc import Callable

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints, read_only_floats
from submod_core.base.rows.rows import Rows
from submod_core.model.objectives.common.descent import FrankWolfe
from submod_core.model.objectives.common.objective import ROUNDING, Multipliers, Prices
from submod_core.model.objectives.common.similarity import dot_products

from .cholesky import squared_norms

# An eigenvalue below this share of the trace gets no direction, as its eigenvector is only noise.
_NEGLIGIBLE_SHARE = 1e-12


def low_rank_multipliers(vectors: Floats, k: int) -> Multipliers:
    """Return the multipliers whose bound touches at Σ x·xᵀ over the rows x of `vectors`."""
    has_few_rows = len(vectors) <= vectors.shape[1]
    gram = vectors @ vectors.T if has_few_rows else vectors.T @ vectors
    ascending, eigenvectors = np.linalg.eigh(gram)
    eigenvalues = ascending[::-1]
    scale, thetas = _best_spectrum(eigenvalues.tolist(), float(gram.trace()), k)

    axes = eigenvectors.T[::-1][: len(thetas)]
    if has_few_rows:
        axes = axes @ vectors / np.sqrt(eigenvalues[: len(thetas), None])
    return _as_multipliers(scale, thetas, axes)


def _best_spectrum(eigenvalues: list[float], trace: float, k: int) -> tuple[float, Floats]:
    """Return the scale of the best Θ for a matrix Σ x·xᵀ, and the eigenvalues θ below that scale.

    The largest eigenvalues λ of the matrix keep θ = 1/(1 + λ). The others are replaced by their
    total, spread evenly over the rest of the k dimensions, which gives the scale.

    Args:
        eigenvalues: The matrix's eigenvalues in descending order. The first k − 1 are enough.
        trace: The sum of all its eigenvalues.
        k: The largest size of a selection.
    """
    places = max(k, 1)
    rest = trace
    thetas = []
    for eigenvalue in eigenvalues[: places - 1]:
        if eigenvalue <= max(rest / places, _NEGLIGIBLE_SHARE * trace):
            break
        thetas.append(1 / (1 + eigenvalue))
        rest -= eigenvalue
        places -= 1
    return 1 / (1 + max(rest, 0.0) / places), np.array(thetas)


def _as_multipliers(scale: float, thetas: Floats, axes: Floats) -> Multipliers:
    """Return the Θ that has the eigenvalues `thetas` along these orthonormal axes."""
    lengths = np.sqrt(np.maximum(scale - thetas, 0.0))
    return {"scale": np.array([scale]), "directions": lengths[:, None] * axes}


def low_rank_prices(
    multipliers: Multipliers, k: int, vectors_of: Callable[[Rows], Floats]
) -> Prices:
    """Return the bound of these multipliers for sets of up to k rows, rounded up."""
    scale = float(multipliers["scale"][0])
    directions = read_only_floats(multipliers["directions"])
    # Both θ and xᵀΘx are differences that may cancel. This bounds their errors relative to the
    # scale, with room for the checker's own allowance.
    margin = 2.0**-47 * (directions.shape[1] + 8) * (len(directions) + 1)

    squared_lengths = np.linalg.eigvalsh(dot_products(directions, directions))
    thetas = scale * (1 - margin) - squared_lengths
    if not (thetas > 0).all():
        return Prices(0.0, lambda rows: np.zeros(len(rows)), error=math.inf)

    def price(rows: Rows) -> Floats:
        vectors = vectors_of(rows)
        projected = squared_norms(dot_products(vectors, directions))
        return np.asarray(scale * (1 + margin) * squared_norms(vectors) - projected)

    constant = _constant(scale, thetas, k)
    return Prices(constant, price, error=ROUNDING * (constant + 2 * k))


def _constant(scale: float, thetas: Floats, k: int) -> float:
    """Return Σ h(θ) over k eigenvalues of Θ: the `thetas`, and then as many equal to the scale."""
    smallest = thetas.tolist() + [scale] * (k - len(thetas))
    return math.fsum(theta - 1 - math.log(theta) for theta in smallest)


class LowRankRelaxation(FrankWolfe):
    """Fits Θ to Σ y(x)·x·xᵀ for a fractional solution y, which starts at 1 for each member.

    Any orthonormal axes give a valid Θ. So in place of an eigendecomposition, each step moves the
    axes by one round of orthogonal iteration. That they lag behind y also damps the zigzagging.

    Args:
        vectors: The vector x of each row of the pool.
        members: The positions of a good selection.
        k: The largest size of a selection. It must not exceed the length of the vectors.
    """

    steps = 24  # later ones gain little

    def __init__(self, vectors: Floats, members: Ints, k: int) -> None:
        super().__init__()
        self._vectors = vectors
        self._squared_norms = squared_norms(vectors)
        self._k = k
        self._shares = np.bincount(members, minlength=len(vectors)).astype(np.float64)
        self.cost = vectors.size * k / 16

        # Rows of zeros make up for missing members, so that there are always k axes.
        start = np.zeros((max(k, len(members), 1), vectors.shape[1]))
        start[: len(members)] = vectors[members]
        _, _, axes = np.linalg.svd(start, full_matrices=False)
        self._set_axes(axes.T)

    def prices(self, focus: Ints | None = None) -> tuple[float, Floats]:
        squared_coordinates = np.square(self._coordinates[:, self._leading])
        discounts = squared_coordinates @ (self._scale - self._thetas)
        constant = _constant(self._scale, self._thetas, self._k)
        return constant, self._scale * self._squared_norms - discounts

    def multipliers(self) -> Multipliers:
        return _as_multipliers(self._scale, self._thetas, self._axes.T[self._leading])

    def blend(self, selection: Floats, share: float) -> None:
        self._shares += share * (selection - self._shares)
        (used,) = self._shares.nonzero()
        weighted_coordinates = self._shares[used, None] * self._coordinates[used]
        axes, _ = np.linalg.qr(self._vectors[used].T @ weighted_coordinates)
        self._set_axes(axes)

    def _step_size(self, step: int) -> float:
        # This gives every step's selection the same weight, which converges faster here.
        return 1 / (step + 4)

    def _set_axes(self, axes: Floats) -> None:
        """Choose Θ for these orthonormal columns, with their Rayleigh quotients as eigenvalues."""
        self._axes = axes
        self._coordinates = self._vectors @ axes
        quotients = self._shares @ np.square(self._coordinates)
        order = (-quotients).argsort(kind="stable")
        trace = float(self._shares @ self._squared_norms)
        self._scale, self._thetas = _best_spectrum(quotients[order].tolist(), trace, self._k)
        self._leading = order[: len(self._thetas)]
