"""Gains and prices for a large block of narrow rows, computed for one box of near rows at a time.

Searching the clients' index for each row costs far more than the arithmetic on the pairs that it
finds. So the block itself is sorted into boxes of `LANES` rows. A client's least distance from a
box bounds its distance from all rows in it, which rules out most clients. The others are measured
against the whole box in a few vector operations.

A client that is not ruled out but is too far from a row adds exactly 0. So a row's sums do not
depend on the rows that share its box, or on how the table is split into blocks.

No box is skipped for a low bound on its prices. Well fitted multipliers give most rows nearly the
same price, so such a bound rules out hardly any.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints, read_only_floats
from submod_core.base.kernels.compiling import inner_kernel, kernel
from submod_core.base.kernels.simd import LANES, near_boxes, sum_savings
from submod_core.data.neighbours.geometry import Geometry
from submod_core.data.neighbours.kd_tree import KdTree
from submod_core.data.neighbours.z_order import z_order


class RowSavings(NamedTuple):
    """The sums Σ u·max(0, threshold − distance) over the clients, for each row of a block.

    Attributes:
        gains: The sums for the clients' first thresholds.
        prices: The sums for their second thresholds.
        closest: The closest client that adds to the price, or −1.
    """

    gains: Floats
    prices: Floats
    closest: Ints


def savings_by_boxes(
    geometry: Geometry, clients: Floats, weights: Floats, thresholds: Floats
) -> Callable[[Floats], RowSavings] | None:
    """Return a function from features to their savings, or None if the metric has no series.

    Args:
        geometry: The metric, which must have Euclidean points.
        clients: The clients' points.
        weights: The weight u of each client.
        thresholds: The two thresholds of each client, in the metric's units.
    """
    squared_radii = geometry.squared_radii(thresholds.max(axis=1))
    series = geometry.series(float(squared_radii.max()))
    if series is None:
        return None
    clients = read_only_floats(clients)
    terms = np.column_stack([weights, thresholds])

    def savings(features: Floats) -> RowSavings:
        sums = np.empty((3, len(features)))
        if len(features):
            points = geometry.points(features)
            rows = KdTree(points, z_order(points))
            _sum_by_boxes((*rows.levels,), rows.order, clients, squared_radii, terms, *series, sums)
        gains, prices, closest = sums
        return RowSavings(gains, prices, closest.astype(np.int64))

    return savings


@kernel
def _sum_by_boxes(
    levels: tuple[Floats, Floats, Floats],
    order: Ints,
    clients: Floats,
    squared_radii: Floats,
    terms: Floats,
    takes_root: bool,
    coefficients: Floats,
    sums: Floats,
) -> None:
    """Write the three results of `sum_savings` for each row to its column of `sums`.

    `levels` and `order` are those of a `KdTree` of the rows, whose leaves are the boxes. A client
    matters only to rows within its radius. The other arguments are as in `sum_savings`.
    """
    branch_boxes, leaf_boxes, leaf_points = levels
    squared = np.empty(LANES)
    leaf_sums = np.empty((3, LANES))
    branch_masks = np.empty(len(clients), np.int64)
    leaf_masks = np.empty(len(clients), np.int64)
    all_clients = np.arange(len(clients))
    branch_buffer = np.empty(len(clients), np.int64)
    leaf_buffer = np.empty(len(clients), np.int64)

    for branch in range(len(leaf_boxes)):
        if branch % LANES == 0:
            for client in range(len(clients)):
                radius = squared_radii[client]
                branch_masks[client] = near_boxes(
                    clients, client, branch_boxes, radius, branch // LANES, squared
                )

        near_branch = _with_bit(all_clients, branch_masks, branch % LANES, branch_buffer)
        for position, client in enumerate(near_branch):
            radius = squared_radii[client]
            leaf_masks[position] = near_boxes(clients, client, leaf_boxes, radius, branch, squared)

        for leaf in range(branch * LANES, min((branch + 1) * LANES, len(leaf_points))):
            near_leaf = _with_bit(near_branch, leaf_masks, leaf % LANES, leaf_buffer)
            sum_savings(
                leaf_points, leaf, clients, terms, near_leaf, takes_root, coefficients, leaf_sums
            )
            for lane, row in enumerate(order[leaf * LANES : (leaf + 1) * LANES]):
                for result in range(3):
                    sums[result, row] = leaf_sums[result, lane]


@inner_kernel
def _with_bit(clients: Ints, masks: Ints, bit: int, buffer: Ints) -> Ints:
    """Return the clients whose mask, at the same position, has this bit. They fill `buffer`."""
    count = np.uint64(0)
    for position in range(len(clients)):
        # Append without a branch: the entry is overwritten unless the bit is set.
        buffer[count] = clients[position]
        count += np.uint64((masks[position] >> bit) & 1)
    return buffer[:count]
