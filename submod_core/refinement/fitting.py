"""Fits multipliers so that the bound on the pool is low. Any multipliers give a true bound."""

from dataclasses import dataclass

from ..arrays import Floats
from ..objectives.base import Multipliers, Relaxation
from .packing import Packing

_BUDGET = 4e8  # arithmetic operations, for an effort of 1
_LEAST_STEPS = 30
_PATIENCE = 8


@dataclass(frozen=True)
class Fit:
    multipliers: Multipliers
    prices: Floats
    bound: float  # on the pool alone
    shares: Floats  # how often each row was among the best priced, of late


def fit(relaxation: Relaxation, packing: Packing, value: float, enough: float, effort: float) -> Fit:
    """Step towards a bound of `value`, which some selection has, until it is within `enough`."""
    affordable = max(_BUDGET / (relaxation.cost + packing.cost + 1), _LEAST_STEPS)
    steps = int(effort * min(relaxation.steps, affordable))
    best: Fit | None = None
    shares, pace, idle = None, 1.0, 0
    for step in range(steps + 1):
        constant, prices = relaxation.prices()
        chosen = packing.best(prices)
        bound = constant + float((prices * chosen).sum())
        shares = chosen if shares is None else shares + max(1 / (step + 1), 0.03) * (chosen - shares)
        idle += 1
        if best is None or bound < best.bound:
            best, idle = Fit(relaxation.multipliers(), prices, bound, shares), 0
        if best.bound - value <= enough or step == steps or pace < 1e-3:
            break
        if idle == _PATIENCE:
            pace, idle = pace * 0.6, 0
        relaxation.step(chosen, pace * (best.bound - value))
    assert best is not None and shares is not None
    return Fit(best.multipliers, best.prices, best.bound, shares)
