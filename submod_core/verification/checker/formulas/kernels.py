"""The objectives that sum a similarity kernel: `saturated-coverage`, `relevance` and `graph-cut`.

A similarity sim(x, r) is symmetric, and is never negative. A reference row r has the weight u.
Each class states its objective f, and why its constant and prices bound f from above.
"""

import numpy as np

from submod_core.verification.checker.arrays import Array, Block, PerRow, look_up, round_up

from .base import Formula, LinearBound

_SIMILARITY_ERROR = 1e-13  # the absolute allowance for the rounding of one similarity


class SaturatedCoverageFormula(Formula):
    """f(S) = Σ u·min(cap, Σ sim(x, r) over x in S), over the reference rows r.

    The cap of r is the saturation times its weighted similarity to all reference rows. The minimum
    is at most the cap, and also at most Σ min(sim, cap). So for any s from 0 to 1,

        min(cap, Σ sim) ≤ (1 − s)·cap + s·Σ min(sim, cap).

    The multipliers give an s for each r, under "shares". The constant is Σ u·(1 − s)·cap, and a
    row's price is Σ u·s·min(sim(x, r), cap), both over r.
    """

    def __post_init__(self) -> None:
        self._weights = self.reference["weight"]
        total_similarities = self.reduce_similarities(
            self.reference, self.reference, lambda tile: tile @ self._weights
        )
        self._caps = self.term["saturation"] * total_similarities

    def summands(self, selected: Block) -> Array:
        return np.asarray(self._weights * self._coverage(selected))

    def tolerance(self, summands: Array) -> float:
        return super().tolerance(summands) + _SIMILARITY_ERROR * float(self._weights.sum())

    def linear_bound(self, multipliers: dict[str, Array]) -> LinearBound:
        priced_weights = self._weights * multipliers["shares"].clip(0, 1)
        constant = ((self._weights - priced_weights) * self._caps).sum()
        return LinearBound(constant, self._capped_sums(self._caps, priced_weights))

    def gains(self, given: Block) -> PerRow:
        return self._capped_sums(self._caps - self._coverage(given), self._weights)

    def tally(self, block: Block) -> tuple[Array, Array]:
        amounts = self._coverage(block) * (self._weights > 0)
        return np.arange(len(self._weights)), amounts

    def summands_of_tally(self, codes: Array, totals: Array) -> Array:
        return np.asarray(self._weights[codes] * np.minimum(totals, self._caps[codes]))

    def _coverage(self, rows: Block) -> Array:
        """Return each reference row's total similarity to these rows, up to its cap."""
        totals = self.reduce_similarities(self.reference, rows, lambda tile: tile.sum(axis=1))
        return totals.clip(0, self._caps)

    def _capped_sums(self, caps: Array, weights: Array) -> PerRow:
        """Return the function x → Σ weight·min(sim(x, r), cap), over the reference rows r."""

        def capped_sum(tile: Array) -> Array:
            return np.asarray(tile.clip(0, caps) @ weights)

        return lambda block: self.reduce_similarities(block, self.reference, capped_sum)


class RelevanceFormula(Formula):
    """f(S) = the sum of each row's highest similarity to a reference row.

    This is linear in S, so with those similarities as prices the bound is f itself.
    """

    def summands(self, selected: Block) -> Array:
        return self.reduce_similarities(selected, self.reference, lambda tile: tile.max(axis=1))

    def tolerance(self, summands: Array) -> float:
        return super().tolerance(summands) + _SIMILARITY_ERROR * len(summands)

    def linear_bound(self, multipliers: dict[str, Array]) -> LinearBound:
        return LinearBound(0.0, self.summands)

    def gains(self, given: Block) -> PerRow:
        return self.summands


class GraphCutFormula(Formula):
    """f(S) = (Σ representation(x) over x in S) − λ·zᵀKz.

    Here z is the indicator vector of S, K is the kernel matrix, and λ is the term's "redundancy".
    A row's representation is Σ u·sim(x, r) over the reference rows r, or utility + λ·sim(x, x).

    K is positive semi-definite, so (z − y)ᵀK(z − y) ≥ 0 for any vector y. Hence

        −zᵀKz ≤ yᵀKy − 2·zᵀKy.

    The constant is λ·yᵀKy, and a row's price is its representation minus 2λ·(Ky)(x). The
    multipliers give the nonzero entries of y: their rows in "support", and values in "shares".
    """

    def summands(self, selected: Block) -> Array:
        return np.append(self._representation(selected), -self._overlap(selected, selected))

    def linear_bound(self, multipliers: dict[str, Array]) -> LinearBound:
        support = self.fetch_rows(multipliers["support"])
        shares = multipliers["shares"].clip(0)
        constant = float(shares @ self._overlap(support, support, shares))

        def price(block: Block) -> Array:
            representation = round_up(self._representation(block))
            return np.asarray(representation - 2 * self._overlap(block, support, shares))

        return LinearBound(constant, price)

    def gains(self, given: Block) -> PerRow:
        def gain(block: Block) -> Array:
            self_overlap = self.term["redundancy"] * self.self_similarities(block)
            representation = round_up(self._representation(block))
            return np.asarray(representation - self_overlap - 2 * self._overlap(block, given))

        return gain

    def is_monotone(self, block: Block) -> bool:
        """Return whether λ is 0, or each of these rows is a reference row of weight at least 2λ.

        If all rows pass, no gain is negative: a selected row s lowers the gain of x by
        2λ·sim(x, s), but as a reference row it adds at least as much to the representation of x.
        Likewise, the weight of x itself covers λ·sim(x, x). With utilities, this returns False.
        """
        if "utility" in block:
            return False
        if not self.reference["is_input"]:
            return not self.term["redundancy"]
        weights = look_up(self.reference["row"], self.reference["weight"], block["row"])
        return bool((weights >= 2 * self.term["redundancy"]).all())

    def _representation(self, block: Block) -> Array:
        """Return each row's weighted similarity to the reference rows, or else its utility.

        A utility is raised by λ·sim(x, x), which makes up for that term of zᵀKz.
        """
        if "utility" in block:
            self_overlap = self.term["redundancy"] * self.self_similarities(block)
            return np.asarray(block["utility"] + self_overlap)
        weights = self.reference["weight"]
        return self.reduce_similarities(block, self.reference, lambda tile: tile @ weights)

    def _overlap(self, block: Block, others: Block, shares: Array | None = None) -> Array:
        """Return λ·Σ share·sim(x, other) for each row x. By default, every share is 1."""
        if shares is None:
            shares = np.ones(len(others["row"]))
        weights = self.term["redundancy"] * shares
        return self.reduce_similarities(block, others, lambda tile: tile @ weights)
