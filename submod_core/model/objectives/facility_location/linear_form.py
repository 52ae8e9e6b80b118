"""Facility location and covering as a `LinearForm`, for an integer program on some rows."""

from collections.abc import Callable

import numpy as np

from submod_core.base.kernels.arrays import Floats, no_ints
from submod_core.base.rows.rows import Rows
from submod_core.model.objectives.common.linear_form import (
    MAX_FORM_ENTRIES,
    ClientEntries,
    LinearForm,
)
from submod_core.model.objectives.common.objective import Multipliers

from .demand import Demand


def linear_form_of_demand(
    demand: Demand, rows: Rows, constant: float, export: Callable[[Floats], Multipliers]
) -> LinearForm | None:
    """Return the form with an entry for each pair within the cap, or None if they are too many.

    Args:
        demand: The clients.
        rows: The candidates.
        constant: The value if every client is served at the distance 0.
        export: Converts a μ for each client, in units of distance, to the objective's multipliers.
    """
    weights = demand.weights
    client_count = len(weights)
    search = demand.within(np.full(client_count, demand.cap))
    (batches,) = search(rows["features"], [range(client_count)])

    parts = [ClientEntries.covering(no_ints(), no_ints())]
    entry_count = 0
    for sites, clients, distances in batches:
        costs = weights[clients] * distances
        entries = ClientEntries(
            clients.astype(np.int64), sites.astype(np.int64), costs, np.ones(len(sites))
        )
        parts.append(entries.where((distances < demand.cap) & (weights[clients] > 0)))
        entry_count += len(parts[-1].rows)
        if entry_count > MAX_FORM_ENTRIES:
            return None

    def multipliers(client_duals: Floats) -> Multipliers:
        return export(client_duals / np.where(weights > 0, weights, np.inf))

    caps = weights * demand.cap
    return LinearForm(constant, np.zeros(len(rows)), caps, ClientEntries.concat(parts), multipliers)
