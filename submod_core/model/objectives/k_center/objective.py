"""k-center: minus the largest distance from a client to its nearest member.

    value(S) = −(the (z + 1)-th largest of min_{x ∈ S} d(x, r) over the clients r)

Here d is the distance, and z is the number of outliers.

The bound rules out a radius R by linear programming duality. Assign weights to some clients, and
price each row at the weight that it covers within R. A selection of radius R covers all clients but
z, so its total price is at least the total weight minus that of the z heaviest. If no feasible
selection reaches that price, the optimal radius is above R. A subset of the clients is enough for
this proof, because more clients can only increase the optimal radius.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import Floats
from submod_core.base.rows.ranking import GAIN
from submod_core.base.rows.rows import Rows
from submod_core.data.inputs.facts import Facts
from submod_core.data.request.constraint_options import Share, parse_quota_limit
from submod_core.data.request.options import OptionValues
from submod_core.data.request.request import Request
from submod_core.model.constraints.independent_set import Incidence, IndependentSet
from submod_core.model.objectives.common.objective import Objective, PerRow, Wording
from submod_core.model.objectives.facility_location.objective import FacilityLocation

from .distances import ClientDistances
from .farthest_first import farthest_first

# Each scan keeps the outliers in memory, to find the farthest client after them.
_MAX_OUTLIERS = 100_000
# The relative slack on a radius, within which the checker may count a client as covered.
_RADIUS_TOLERANCE = 1e-9


class _KCenterValues(OptionValues):
    outliers: int | str


class KCenter(Objective):
    """Minus the distance of the farthest client. It is not submodular, and has no `gains`.

    Attributes:
        client_distances: Answers the solver's distance queries.
        serves_input: Whether the clients are the input's rows. If so, only a scan can measure a
            selection, and `value` sees just the selection's own rows. If not, all clients are in
            memory, and `value` is the true one.
        outliers: How many clients may stay unserved.
    """

    outliers: int
    needs_a_row = True
    non_negative = False
    ceiling = 0.0

    def __init__(self, request: Request, facts: Facts) -> None:
        self._request = request
        self._facts = facts
        # Facility location on the same input supplies the cap, the unit and `distances`.
        self._facility_location = FacilityLocation(request, facts)
        cap = self._facility_location.cap
        self.client_distances = ClientDistances(request, facts, cap)
        self.serves_input = not request.needs.reference
        self.wording = Wording(self._facility_location.wording.unit, cost_offset=cap)

        client_count = facts.usable if self.serves_input else len(facts.reference_weights)
        outliers = parse_quota_limit("--outliers", _KCenterValues.of(request).outliers)
        self.outliers = int(outliers * client_count) if isinstance(outliers, Share) else outliers
        max_outliers = min(client_count - 1, _MAX_OUTLIERS)
        if self.outliers > max_outliers:
            raise InputError(
                f"--outliers can be {max_outliers:,} at most, of these {client_count:,} clients."
            )

    def parameters(self) -> list[dict[str, Any]]:
        return [self._facility_location.parameters()[0] | {"outliers": self.outliers}]

    def clients(self, pool: Rows) -> Rows:
        """Return the clients that a search on this pool knows of, for `ClientDistances`."""
        if self.serves_input:
            return pool.only("features")
        keys = np.arange(len(self._facts.reference_weights))
        if self._request.metric == "precomputed":
            return Rows(keys, {})
        return Rows(keys, {"features": self._facts.reference})

    def value(self, rows: Rows) -> float:
        _, distances = self.client_distances.nearest(rows, self.clients(rows))
        # If there are no more clients than outliers, the slice takes all of them.
        farthest = np.sort(distances)[-1 - self.outliers :]
        return -float(farthest[0])

    def gains(self, members: Rows) -> PerRow:
        raise NotImplementedError

    def distances(self, members: Rows) -> Callable[[Floats], Floats]:
        return self._facility_location.distances(members)

    def coverage(self, clients: Rows, radii: Floats) -> Callable[[Rows], Floats]:
        """Return a function that prices rows: the weight that each covers, for each radius.

        The radii are increased to allow for rounding, so that no price is too low.

        Args:
            clients: Some clients, with a column "weight".
            radii: Distances in descending order. The prices have the shape (radii, rows).
        """
        distances = self.client_distances
        safe_radii = [distances.with_rounding(radius * (1 + _RADIUS_TOLERANCE)) for radius in radii]
        return distances.coverage(clients, clients["weight"], np.array(safe_radii))

    def rank_farthest_first(self, chosen: Rows, given: Rows) -> Rows:
        """Return the selected rows in farthest-first order, with a gain for each.

        The `given` ones come first, and any that the traversal never needs last, with a gain of 0.
        """
        first = chosen.positions(given)
        start = IndependentSet(Incidence(chosen, []), len(chosen), [])
        for row in first.tolist():
            start.add(row)
        order, gains = farthest_first(self.client_distances, chosen, self.clients(chosen), start)
        order = np.append(first, order)
        gains = np.append(np.zeros(len(first)), gains)
        unneeded = np.setdiff1d(np.arange(len(chosen)), order)
        ranking = chosen.take(np.append(order, unneeded))
        return ranking.with_columns({GAIN: np.append(gains, np.zeros(len(unneeded)))})
