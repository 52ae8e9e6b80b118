"""An objective that is the distance of its worst-served client. It is not submodular.

Weights on some clients prove a radius too short, if no feasible selection covers enough of their
weight within it. What holds for some clients holds for all.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ...kernels.arrays import Floats
from ...rows.rows import Rows
from .objective import Objective


@dataclass(frozen=True)
class Narrowed:
    """What a pool gives. Only a scan can tell how far either part holds for the table."""

    selection: Rows
    radius: float  # or 0, after a rough search
    critical: Rows  # the clients that the search had to heed
    landmarks: Rows  # where the pool's rows crowd: some, such that each has one close by
    clients: Rows  # those of the proof, each with its "weight"
    too_short: float  # the radius that they rule out
    limit_duals: dict[str, Any]


class WorstOff(Objective):
    outliers: int
    serves_input: bool  # or else all clients are known, and `value` is the true one

    @abstractmethod
    def narrowed(
        self, pool: Rows, start: Rows, before: Narrowed | None, least: float, turn: int
    ) -> Narrowed:
        """From a feasible start in the pool. No radius below the least is tried."""

    @abstractmethod
    def coverage(self, clients: Rows, radii: Floats) -> Callable[[Rows], Floats]:
        """For each radius and each of some rows: at least the weight that it covers."""

    @abstractmethod
    def ranked(self, chosen: Rows) -> Rows:
        """In farthest-first order, with a gain for each."""
