"""The interface between the scan and an objective's formula, and the helpers that formulas share.

A formula stands for one term f of the objective, without the term's weight. It must supply the
value of a set, and at least one `LinearBound` on f.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from submod_core.verification.checker import metrics
from submod_core.verification.checker.arrays import (
    Array,
    Block,
    ChunkRunner,
    FeatureScaling,
    FetchRows,
    PerRow,
    chunk_slices,
    look_up,
)

from .precomputed import checked_kernel_matrix


class LinearBound(NamedTuple):
    """The bound f(T) ≤ constant + Σ price(x) over x in T, which holds for every set T."""

    constant: float
    price: PerRow


@dataclass
class Formula:
    """One term f of the objective.

    Attributes:
        term: The term's "name", "weight" and parameters.
        fetch_rows: Returns rows of the input by number.
        reference: The reference rows, or *clients*, if the objective has any. In addition to their
            columns, it may have these keys:

            - "weight": the weight of each client.
            - "neighbours": on a graph, a matrix whose row i holds the indices of the neighbours of
              client i, padded with −1.
            - "is_input": whether the clients are rows of the input.
            - "is_whole": whether they are all rows of the input.
            - "item_weights" and "item_targets": for coverage, each a pair (item codes, values).
        scaling: The standardization of the features.
        runner: Provides threads and memory for large arrays.
        borderline_value: For covering, the value of the clients that lie on the radius, up to
            rounding. The checker does not count them as covered, but a run may. Each call of
            `summands` sets it.
    """

    term: dict[str, Any]
    fetch_rows: FetchRows
    reference: Block
    scaling: FeatureScaling
    runner: ChunkRunner = field(default_factory=ChunkRunner)
    borderline_value: float = 0.0

    def __post_init__(self) -> None:
        """Compute whatever the other methods share. A subclass overrides this, not `__init__`."""

    # The value of a set.

    def summands(self, selected: Block) -> Array:
        """Return numbers that sum to f(selected). Their magnitudes determine the `tolerance`."""
        raise NotImplementedError

    def tolerance(self, summands: Array) -> float:
        """Return how far two correct computations of the value with these summands can differ."""
        return 1e-9 * self.runner.total(summands, np.abs)

    # Upper bounds.

    def linear_bound(self, multipliers: dict[str, Array]) -> LinearBound:
        """Return the bound for these multipliers. It is valid whatever their values."""
        raise NotImplementedError

    def gains(self, given: Block) -> PerRow:
        """Return a function that gives each row's marginal gain over the given rows.

        If f is monotone or no row is given, f(T) ≤ `value_for_gains(given)` + Σ gain(x).
        """
        raise NotImplementedError

    def value_for_gains(self, given: Block) -> float:
        """Return the constant of the bound whose prices are `gains(given)`, usually f(given)."""
        return self.runner.total(self.summands(given))

    def max_value(self) -> float:
        """Return an upper bound on f over all sets, which may be infinite."""
        return np.inf

    def is_monotone(self, block: Block) -> bool:
        """Return whether these rows meet a sufficient condition for f to be monotone.

        f counts as monotone only if this is true for every block of the table.
        """
        return True

    def is_integral(self, block: Block) -> bool:
        """Return whether these rows add only integers to f. It must hold for every block."""
        return False

    # The value of all rows together, which `goal.py` computes block by block.

    def tally(self, block: Block) -> tuple[Array, Array]:
        """Return codes of items or features, with amounts whose totals over a set determine f."""
        raise NotImplementedError

    def summands_of_tally(self, codes: Array, totals: Array) -> Array:
        """Return the summands of a set's value, from its total amount of each distinct code."""
        raise NotImplementedError

    def summands_of_all_rows(self) -> Array | None:
        """Return the summands of f(all rows), one for each item, or None if that takes a tally."""
        return None

    def count_items(self, totals: Array, summands: Array) -> float:
        """Return how many items add anything to a set's value, given its tally and summands."""
        return self.runner.total(summands, lambda chunk: chunk > 0)

    # Helpers for objectives on points.

    def points(self, block: Block) -> Array:
        """Return the rows' points, as `metrics.py` defines them for this term."""
        metric = self.term.get("metric") or self.term.get("kernel", "linear")
        return metrics.to_points(block["features"], metric, self.scaling)

    def points_in_chunks(self, block: Block) -> Array:
        """Return `points` for a block that may be larger than memory."""
        features = block["features"]
        if np.may_share_memory(self.points({"features": features[:1]}), features):
            return np.asarray(features)  # the features are the points already

        def chunk_points(chunk: slice) -> Array:
            return self.points({"features": features[chunk]})

        return self.runner.build_array(len(features), chunk_points, features.shape[1])

    def reduce_similarities(
        self, block: Block, others: Block, reduce: Callable[[Array], Array]
    ) -> Array:
        """Return `reduce` applied to the matrix of similarities from `block` to `others`.

        The matrix is computed in *tiles* of consecutive rows. `reduce` takes one tile, and returns
        a result for each of its rows.
        """
        if self.term.get("kernel") == "precomputed":
            return reduce(self._kernel_matrix[np.ix_(block["row"], others["row"])])
        tiles = metrics.squared_distance_matrix(self.points(block), self.points(others))
        return np.concatenate([reduce(metrics.similarity(tile, self.term)) for tile in tiles])

    def self_similarities(self, block: Block) -> Array:
        """Return sim(x, x) for each row x."""
        if self.term.get("kernel") == "precomputed":
            return np.asarray(np.diag(self._kernel_matrix)[block["row"]])
        return np.ones(len(block["row"]))

    @cached_property
    def _kernel_matrix(self) -> Array:
        return checked_kernel_matrix(self.term, self.reference)

    # Helpers for objectives with clients.

    @cached_property
    def client_points(self) -> Array:
        """The points of the reference rows."""
        return self.points_in_chunks(self.reference)

    def per_client(self, compute_chunk: Callable[[slice], Array]) -> Array:
        """Return an array with an entry for each client, computed chunk by chunk."""
        return self.runner.build_array(len(self.reference["weight"]), compute_chunk)

    def client_indices(self, block: Block) -> Array:
        """Return each row's index among the clients, or −1 if it is not one of them."""
        numbers = self.reference["row"]
        if "reference_index" in block:
            return np.asarray(block["reference_index"])
        return look_up(numbers, np.arange(len(numbers)), block["row"], -1)

    def block_indices(self, block: Block) -> Array:
        """Return each client's index in a block, or −1 if the block lacks it."""
        in_block = self.per_client(lambda chunk: np.full(chunk.stop - chunk.start, -1))
        clients = self.client_indices(block)
        for chunk in self.runner.iterate(chunk_slices(len(clients), 1)):
            rows = np.flatnonzero(clients[chunk] >= 0)
            in_block[clients[chunk][rows]] = chunk.start + rows
        return in_block

    def as_row_function(self, by_client: Array) -> PerRow:
        """Return a function that looks up each row in `by_client`, with 0 for a non-client."""

        def values_of(block: Block) -> Array:
            clients = self.client_indices(block)
            return np.where(clients >= 0, by_client[clients], 0.0)

        return values_of

    def client_pair_distances(self, first: Array, second: Array) -> Array:
        """Return `metrics.pair_distances` for pairs of clients, which are given by index."""
        points = self.client_points
        return metrics.pair_distances(points, first, points, second, self.term.get("metric"))

    def map_neighbour_lists(self, function: Callable[[slice], Any]) -> Iterator[Any]:
        """Yield `function(chunk)` for each chunk of a graph's neighbour lists, in order."""
        assert len(self.client_points)  # fills the cache before the threads start
        return self.runner.map(function, chunk_slices(*self.reference["neighbours"].shape))
