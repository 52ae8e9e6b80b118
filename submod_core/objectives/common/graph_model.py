"""The form that every objective has on the neighbour graph, for compiled local search."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ...kernels.arrays import Floats, Ints
from ...rows.sparse import Lists

if TYPE_CHECKING:
    from .objective import Multipliers, Relaxation


@dataclass(frozen=True, eq=False)
class GraphModel:
    """value(S) ≈ constant + Σ linear(x) + unit·Σ_r max match(x, r) − Σ pair(x, y), over x, y in S.

    It only guides the search and the fitting of multipliers. No figure of a result comes from it.
    """

    linear: Floats  # by node
    # From some members, and the last multipliers if there are any.
    relaxation: Callable[[Ints, Multipliers | None], Relaxation]
    constant: float = 0.0
    unit: float = 1.0
    matches: tuple[Lists, Lists] | None = None  # by row, and by target with the best first
    pairs: Lists | None = None  # each pair at both of its ends
