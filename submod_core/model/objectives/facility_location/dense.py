"""An evaluator for facility location on the whole matrix of distances, which suits greedy.

Unlike the evaluator of `savings.py`, it sorts nothing and keeps no gains up to date. It is
therefore quick to build, and slow at swaps.
"""

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints
from submod_core.base.kernels.compiling import simd_kernel
from submod_core.base.rows.rows import Rows
from submod_core.model.objectives.common.objective import Evaluator

from .demand import Demand


@simd_kernel
def _savings(distances: Floats, rows: Ints, nearest: Floats, weights: Floats) -> Floats:
    """Return Σ weight·max(0, nearest − distance) over the clients, for each of these rows."""
    savings = np.empty(len(rows))
    for i, row in enumerate(rows):
        to_clients = distances[row]
        total = 0.0
        for client in range(len(nearest)):
            saving = nearest[client] - to_clients[client]
            total += weights[client] * (saving if saving > 0 else 0.0)
        savings[i] = total
    return savings


class DistanceMatrixEvaluator(Evaluator):
    """Holds the distance from each row of a pool to each client, and computes gains on demand."""

    def __init__(self, demand: Demand, pool: Rows) -> None:
        super().__init__(pool)
        self._demand = demand
        self._members: list[int] = []
        client_count = len(demand.weights)
        self._nearest = np.full(client_count, demand.cap)

        self._distances = np.full((len(pool), client_count), demand.cap)
        (batches,) = demand.within(self._nearest)(pool["features"], [range(client_count)])
        for rows, clients, distances in batches:
            self._distances[rows, clients] = distances

    def gains(self, rows: Ints) -> Floats:
        return _savings(self._distances, rows, self._nearest, self._demand.weights)

    def add(self, row: int) -> float:
        gain = self.gain(row)
        self._members.append(row)
        self._nearest = np.minimum(self._nearest, self._distances[row])
        return gain

    def remove(self, row: int) -> float:
        self._members.remove(row)
        self._nearest = self._distances[self._members].min(axis=0, initial=self._demand.cap)
        return self.gain(row)
