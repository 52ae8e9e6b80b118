"""value(S) = −(the largest distance from a client to its nearest row of S), without outliers."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...constraints.matchoid import build_matchoid
from ...errors import InputError
from ...inputs.facts import Facts
from ...kernels.arrays import Floats
from ...request.limits import Share, quota_limit
from ...request.request import Request
from ...rows.ranking import GAIN
from ...rows.rows import Rows
from ..common.objective import PerRow, Wording
from ..common.worst_off import Narrowed, WorstOff
from ..facility_location.objective import FacilityLocation
from .covers import Distances
from .farthest_first import farthest_first
from .narrowing import Narrowing

_MOST_OUTLIERS = 100_000
_TOLERANCE = 1e-9  # of a radius, within which a checker may count a client as covered


class KCenter(WorstOff):
    needs_a_row = True
    non_negative = False
    ceiling = 0.0

    def __init__(self, request: Request, facts: Facts) -> None:
        self._request, self._facts, self._sites = request, facts, FacilityLocation(request, facts)
        self._distances = Distances(request, facts, self._sites.radius)
        self.serves_input = not request.needs.reference
        self.wording = Wording(self._sites.wording.unit, self._sites.radius)
        count = facts.usable if self.serves_input else len(facts.reference_weights)
        asked = quota_limit("--outliers", request.outliers)
        self.outliers = int(asked * count) if isinstance(asked, Share) else asked
        if self.outliers > (most := min(count - 1, _MOST_OUTLIERS)):
            raise InputError(f"--outliers can be {most:,} at most, of these {count:,} clients.")

    def parameters(self) -> list[dict[str, Any]]:
        return [self._sites.parameters()[0] | {"outliers": self.outliers}]

    def _clients(self, pool: Rows) -> Rows:
        if self.serves_input:
            return pool.only("features")
        points = (
            {} if self._request.metric == "precomputed" else {"features": self._facts.reference}
        )
        return Rows(np.arange(len(self._facts.reference_weights)), points)

    def value(self, rows: Rows) -> float:
        served = self._distances.nearest(rows, self._clients(rows))[1]
        return -float(np.sort(served)[-1 - self.outliers :][0])

    def gains(self, members: Rows) -> PerRow:
        raise NotImplementedError

    def distances(self, members: Rows) -> Callable[[Floats], Floats]:
        return self._sites.distances(members)

    def narrowed(
        self, pool: Rows, start: Rows, before: Narrowed | None, least: float, turn: int
    ) -> Narrowed:
        request, matchoid = self._request, build_matchoid(self._request, self._facts)
        random = np.random.default_rng([request.seed, turn])
        clients = self._clients(pool)
        outliers = min(self.outliers, len(clients) - 1)
        if is_sample := self.serves_input and not turn and len(pool) < self._facts.usable:
            outliers = self.outliers * len(pool) // self._facts.usable
        fixed = pool.positions(self._facts.included)
        narrowing = Narrowing(self._distances, pool, clients, matchoid, fixed, outliers, random)
        is_free = before and not (matchoid.has_lower or self._facts.earlier_rows)
        starts = [pool.positions(start), *[fixed] * bool(is_free)]
        return narrowing.run(starts, before, least, request.target, is_sample)

    def coverage(self, clients: Rows, radii: Floats) -> Callable[[Rows], Floats]:
        reaches = np.array([self._distances.lengthened(it * (1 + _TOLERANCE)) for it in radii])
        return self._distances.coverage(clients, clients["weight"], reaches)

    def ranked(self, chosen: Rows) -> Rows:
        order, gains = farthest_first(self._distances, chosen, self._clients(chosen))
        rest = np.setdiff1d(np.arange(len(chosen)), order)
        return chosen.take(np.append(order, rest)).adding({GAIN: np.append(gains, 0.0 * rest)})
