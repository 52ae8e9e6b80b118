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

# Reading this many distances takes about as long as a step of lazy greedy spends in Python.
_ENTRIES_PER_CALL = 2**16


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
        self._nearest = np.full(len(demand.weights), demand.cap)
        self._distances = demand.distance_matrix(pool["features"])
        self.batch = max(self.batch, _ENTRIES_PER_CALL // len(demand.weights))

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
