"""Fits multipliers so that the bound on the pool is low. Any multipliers give a true bound."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..objectives.base import Multipliers, Relaxation
from .packing import Packing

_BUDGET = 1e8  # arithmetic operations, for an effort of 1
_STEPS_PER_ROW = 8
_STRETCH = 20  # steps between looks at the whole pool
_LAST_PACE = 0.008
_MEMORY = 0.03
_FOCUS, _RECENT = 5, 0.01  # the focus: so many times k of the best priced, and all chosen of late


def pool_bound(relaxation: Relaxation, packing: Packing) -> float:
    constant, prices = relaxation.prices()
    return constant + float((prices * packing.best(prices)).sum())


@dataclass(frozen=True)
class Fit:
    multipliers: Multipliers
    prices: Floats
    bound: float  # on the pool alone
    shares: Floats  # how often each row was among the best priced, of late


def fit(
    relaxation: Relaxation,
    packing: Packing,
    value: float,
    enough: float,
    effort: float,
    first_pace: float,
) -> Fit:
    """Step towards a bound of `value`, which some selection has, until it is within `enough`.

    A stride is a share of the gap between bound and value, which starts at the first pace.
    """
    affordable = max(_BUDGET / (relaxation.cost + packing.cost + 1), relaxation.steps / 4)
    steps = int(
        effort * min(relaxation.steps, affordable, _STEPS_PER_ROW * (packing.incidence.size + 4))
    )
    best: Fit | None = None
    shares = focus = None
    for step in range(steps + 1):
        is_whole = step % _STRETCH == 0 or step == steps or not relaxation.can_focus
        constant, prices = relaxation.prices(None if is_whole else focus)
        chosen = packing.best(prices)
        shares = (
            chosen if shares is None else shares + max(1 / (step + 1), _MEMORY) * (chosen - shares)
        )
        if is_whole:
            bound = constant + float((prices * chosen).sum())
            if best is None or bound < best.bound:
                best = Fit(relaxation.multipliers(), prices, bound, shares)
            if best.bound - value <= enough or step == steps:
                break
            few = min(_FOCUS * int(chosen.sum()) + 64, len(prices))
            focus = np.flatnonzero(
                (prices >= np.partition(prices, -few)[-few]) | (shares > _RECENT)
            )
        assert best is not None
        pace = first_pace * (_LAST_PACE / effort**0.5 / first_pace) ** (step / steps)
        relaxation.step(chosen, pace * (best.bound - value))
    assert best is not None and shares is not None
    return Fit(best.multipliers, best.prices, best.bound, shares)
