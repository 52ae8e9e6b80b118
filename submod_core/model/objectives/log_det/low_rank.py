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


def low_rank_multipliers(vectors: Floats, k: int) -> Multipliers:
    """Return the multipliers whose bound touches at Σ x·xᵀ over the rows x of `vectors`.

    The largest eigenvalues λ of that sum keep θ = 1/(1 + λ). The others are replaced by their
    total, spread evenly over the rest of the k dimensions, which gives the scale.
    """
    has_few_rows = len(vectors) <= vectors.shape[1]
    gram = vectors @ vectors.T if has_few_rows else vectors.T @ vectors
    ascending, eigenvectors = np.linalg.eigh(gram)

    places = max(k, 1)
    descending = np.append(np.maximum(ascending[::-1], 0.0), np.zeros(places))
    tails = np.cumsum(descending[::-1])[::-1][:places]
    mean_tails = tails / np.arange(places, 0, -1)
    rank = int(np.argmax(descending[:places] <= mean_tails))  # which holds at the last place
    eigenvalues = descending[:rank]
    scale = 1 / (1 + mean_tails[rank])

    axes = eigenvectors.T[::-1][:rank]
    if has_few_rows:
        axes = axes @ vectors / np.sqrt(eigenvalues)[:, None]
    lengths = np.sqrt(np.maximum(scale - 1 / (1 + eigenvalues), 0.0))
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
    smallest = np.append(thetas, np.full(max(k - len(thetas), 0), scale))
    return float((smallest - 1 - np.log(smallest)).sum())


class LowRankRelaxation(FrankWolfe):
    """Fits Θ to Σ y(x)·x·xᵀ for a fractional solution y, which starts at 1 for each member.

    Args:
        vectors: The vector x of each row of the pool.
        members: The positions of a good selection.
        k: The largest size of a selection.
    """

    steps = 40  # as each one takes an eigendecomposition, and later ones gain little

    def __init__(self, vectors: Floats, members: Ints, k: int) -> None:
        super().__init__()
        self._vectors = vectors
        self._squared_norms = squared_norms(vectors)
        self._k = k
        self._shares = np.zeros(len(vectors))
        self.cost = vectors.size * k / 16 + min(4 * k, vectors.shape[1]) ** 3 / 4
        self.blend(np.bincount(members, minlength=len(vectors)).astype(np.float64), 1.0)

    def prices(self, focus: Ints | None = None) -> tuple[float, Floats]:
        (scale,) = self._multipliers["scale"]
        directions = self._multipliers["directions"]
        # The directions are orthogonal, so their lengths give the eigenvalues.
        constant = _constant(scale, scale - squared_norms(directions), self._k)
        return constant, scale * self._squared_norms - squared_norms(self._vectors @ directions.T)

    def multipliers(self) -> Multipliers:
        return self._multipliers

    def blend(self, selection: Floats, share: float) -> None:
        self._shares += share * (selection - self._shares)
        used = np.flatnonzero(self._shares > 0)
        scaled = np.sqrt(self._shares[used, None]) * self._vectors[used]
        self._multipliers = low_rank_multipliers(scaled, self._k)
