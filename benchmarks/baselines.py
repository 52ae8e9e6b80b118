"""Scores, offline greedy and HiGHS's optima, with no code of the product."""

import heapq

import numpy as np
import scipy.sparse as sparse
from scipy.optimize import Bounds, LinearConstraint, milp


def total(weights, rows):
    return float(weights[rows].sum())


def log_det_of(vectors, rows):
    return float(np.linalg.slogdet(np.eye(vectors.shape[1]) + vectors[rows].T @ vectors[rows])[1])


def sqrt_features(features, rows):
    return float(np.sqrt(features[rows].sum(axis=0)).sum())


def covered(sets, rows):
    return len(np.unique(sets[rows].indices))


def group_matrix(*columns):
    """A line for each value of each column, with a 1 for each row that has it."""
    numbers = [np.unique(np.asarray(column), return_inverse=True)[1] for column in columns]
    return sparse.vstack(
        [sparse.csr_array((np.ones(len(n)), (n, np.arange(len(n))))) for n in numbers]
    )


def lazy_greedy(first_gains, gain, add, k, limits=None, caps=None):
    """The rows that greedy takes while `limits @ chosen <= caps`."""
    heap = [(-bound, row) for row, bound in enumerate(first_gains)]
    heapq.heapify(heap)
    limits = sparse.csc_array((0, len(heap)) if limits is None else limits)
    room, chosen = np.zeros(limits.shape[0]) + (0 if caps is None else caps), []
    while heap and len(chosen) < k:
        row = heapq.heappop(heap)[1]
        groups = limits.indices[limits.indptr[row] : limits.indptr[row + 1]]
        if (room[groups] < 1).any():
            continue
        fresh = -gain(row), row
        if heap and fresh > heap[0]:
            heapq.heappush(heap, fresh)
        else:
            add(row)
            room[groups] -= 1
            chosen.append(row)
    return chosen


def greedy_medians(distances_of, count, weights, k, **limits):
    """Greedy for facility location. `distances_of(rows)` gives their distances to the reference."""
    batches = np.array_split(np.arange(count), count // 500 + 1)
    first = int(np.concatenate([distances_of(rows) @ weights for rows in batches]).argmin())
    nearest = distances_of([first])[0].copy()
    gains = np.concatenate(
        [np.maximum(nearest - distances_of(rows), 0) @ weights for rows in batches]
    )
    gains[first] = np.inf
    return lazy_greedy(
        gains,
        lambda row: (
            np.inf if row == first else np.maximum(nearest - distances_of([row])[0], 0) @ weights
        ),
        lambda row: np.minimum(nearest, distances_of([row])[0], out=nearest),
        k,
        **limits,
    )


def greedy_features(features, k, **limits):
    totals = np.zeros(features.shape[1])
    return lazy_greedy(
        np.sqrt(features).sum(axis=1),
        lambda row: (np.sqrt(totals + features[row]) - np.sqrt(totals)).sum(),
        lambda row: np.add(totals, features[row], out=totals),
        k,
        **limits,
    )


def greedy_cover(sets, k, **limits):
    open_items = np.ones(sets.shape[1])

    def items(row):
        return sets.indices[sets.indptr[row] : sets.indptr[row + 1]]

    def add(row):
        open_items[items(row)] = 0

    return lazy_greedy(
        np.diff(sets.indptr), lambda row: open_items[items(row)].sum(), add, k, **limits
    )


def greedy_weights(weights, k, **limits):
    return lazy_greedy(weights, weights.__getitem__, lambda _: None, k, **limits)


def greedy_cut(adjacency):
    """Greedy, and then moves of single nodes for as long as one helps."""
    side, degrees = np.zeros(len(adjacency)), adjacency.sum(axis=1)
    for may_leave in (False, True):
        while True:
            gains = (degrees - 2 * adjacency @ side) * (1 - 2 * side) * (may_leave | (side == 0))
            if gains.max() <= 1e-12:
                break
            side[gains.argmax()] = 1 - side[gains.argmax()]
    return float(side @ adjacency @ (1 - side))


def maximize(gains, matrix, caps, whole, seconds=60):
    """HiGHS on 0 ≤ x ≤ 1 with `matrix @ x <= caps`: the optimum, or None, and the LP bound."""
    limits = LinearConstraint(matrix, -np.inf, caps)
    solved = [
        milp(
            -gains,
            constraints=limits,
            integrality=kinds,
            bounds=Bounds(0, 1),
            options={"time_limit": seconds, "mip_rel_gap": 1e-6},
        )
        for kinds in (whole, np.zeros(len(gains)))
    ]
    return tuple(-each.fun if each.status == 0 else None for each in solved)


def best_cover(sets, limits, caps):
    rows, items = sets.shape
    matrix = sparse.block_array([[-sets.T, sparse.eye_array(items)], [limits, None]])
    is_item = np.arange(rows + items) >= rows
    return maximize(is_item * 1.0, matrix, np.append(np.zeros(items), caps), ~is_item)


def best_cut(adjacency):
    """An edge counts only if one of its ends is chosen, and one is not."""
    nodes, (u, v) = len(adjacency), np.nonzero(np.triu(adjacency))
    ends, each = np.eye(nodes)[u] + np.eye(nodes)[v], np.eye(len(u))
    gains = np.append(np.zeros(nodes), adjacency[u, v])
    return maximize(
        gains,
        np.block([[-ends, each], [ends, each]]),
        np.repeat([0, 2], len(u)),
        np.arange(len(gains)) < nodes,
    )[0]
