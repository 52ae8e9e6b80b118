"""Dual values of limits by subgradient steps, for more rows than a linear program could take."""

import numpy as np

from ..constraints.base import UNLIMITED, Matroid
from ..constraints.independent_set import Incidence
from ..kernels.arrays import Floats, Ints
from ..objectives.common.descent import Subgradient
from ..objectives.common.objective import Multipliers, Relaxation
from ..proof.bound import LimitDuals
from ..rows.codes import Lookup
from ..rows.rows import Ragged

_SHARE = 0.1  # of a step's decrease; the limits are few, and each moves many prices


class RelaxedLimits(Subgradient):
    """An objective's relaxation, with a dual value π ≥ 0 for each limit that greedy does not keep.

    The point has one for each group's upper quota, and then one for each group's lower quota.
    """

    def __init__(
        self,
        objective: Relaxation,
        incidence: Incidence,
        kept: Matroid | None,
        monotone: bool,
        start: LimitDuals,
    ) -> None:
        self._objective, self._incidence = objective, incidence
        self._groups = Ragged(incidence.offsets, incidence.groups)
        self._owners = self._groups.owners
        kept_limits = [
            at for at, limit in enumerate(incidence.limits) if kept and limit in kept.limits
        ]
        is_kept = np.isin(incidence.limit_of, kept_limits)
        # Greedy fills the kept matroid's lower quotas only with rows of a positive price.
        is_relaxed = np.append(
            ~is_kept & (incidence.upper < UNLIMITED), (incidence.lower > 0) & ~(is_kept & monotone)
        )
        self._limits = np.where(is_relaxed, np.append(incidence.upper, -incidence.lower), 0)
        duals = np.zeros(len(incidence.codes))
        for at, limit in enumerate(incidence.limits):
            if limit.column in start:
                own = incidence.limit_of == at
                duals[own] = Lookup(*start[limit.column], 0.0)(incidence.codes[own])
        scale = 1 / np.maximum(np.abs(self._limits), 1)
        super().__init__(np.append(duals, -duals), np.where(is_relaxed, np.inf, 0.0), scale)
        self._has_any = bool(is_relaxed.any())
        self.cost, self.has_partial_pricing = objective.cost, objective.has_partial_pricing

    def _net(self) -> Floats:
        upper, lower = np.split(self.point, 2)
        return upper - lower

    def prices(self, focus: Ints | None = None) -> tuple[float, Floats]:
        constant, prices = self._objective.prices(focus)
        if not self._has_any:
            return constant, prices
        paid = np.bincount(self._owners, self._net()[self._groups.codes], len(prices))
        return constant + float(self.point @ self._limits), prices - paid

    def slope(self, selection: Floats) -> Floats:
        counts = np.bincount(
            self._groups.codes, selection[self._owners], len(self._incidence.codes)
        )
        return np.asarray(self._limits - np.append(counts, -counts))

    def step(self, selection: Floats, decrease: float) -> None:
        self._objective.step(selection, decrease)
        if self._has_any:
            super().step(selection, _SHARE * decrease)

    def multipliers(self) -> Multipliers:
        net, incidence = self._net(), self._incidence
        duals = {}
        for at, limit in enumerate(incidence.limits):
            own = (incidence.limit_of == at) & (net != 0)
            duals[limit.column] = incidence.codes[own], net[own]
        return {"objective": self._objective.multipliers(), "limits": duals}
