"""The two methods with which a `Relaxation` fits its multipliers.

* `Subgradient` is the projected subgradient method with a Polyak step and a deflected direction.
  It suits Lagrangian duals that are piecewise linear, as those of coverage and facility location.
* `FrankWolfe` is the conditional gradient method. It suits objectives with a smooth concave
  extension, whose bound is a tangent plane and whose multipliers are the point of contact.
"""

from abc import abstractmethod

import numpy as np

from submod_core.base.kernels.arrays import Floats
from submod_core.base.kernels.compiling import simd_kernel

from .objective import Relaxation

# The weight of a new subgradient in the direction. The rest is the previous direction, which damps
# zigzagging.
_DEFLECTION = 0.15


@simd_kernel
def _deflected_step(
    point: Floats, direction: Floats, slope: Floats, scale: Floats, high: Floats, decrease: float
) -> None:
    """Blend the subgradient `slope` into `direction`, and move `point` against it, both in place.

    The step is just long enough to lower a linear function with that gradient by `decrease`.
    Coordinates that cannot move because they are at 0 or at `high` do not count towards its length.
    `scale` is the diagonal preconditioner.
    """
    norm = 0.0
    for i in range(len(point)):
        component = direction[i] + _DEFLECTION * (slope[i] - direction[i])
        direction[i] = component
        can_move = point[i] > 0 if component > 0 else point[i] < high[i]
        norm += scale[i] * component * component if can_move else 0.0

    length = decrease / norm if norm > 0 else 0.0
    for i in range(len(point)):
        point[i] = min(max(point[i] - length * scale[i] * direction[i], 0.0), high[i])


class Subgradient(Relaxation):
    """A relaxation whose multipliers lie in a box, and move by projected subgradient steps.

    Args:
        point: The initial multipliers. The attribute `point` is a clipped copy, which each step
            changes in place.
        high: The upper limit of each multiplier. The lower limit is 0.
        scale: A diagonal preconditioner: each multiplier moves in proportion to its scale.
    """

    steps = 600

    def __init__(self, point: Floats, high: Floats, scale: Floats) -> None:
        self.point = np.clip(point, 0, high)
        self._high = high
        self._scale = scale
        self._direction: Floats | None = None

    @abstractmethod
    def slope(self, selection: Floats) -> Floats:
        """Return a subgradient at `point` of the constant plus the selection's total price."""

    def step(self, selection: Floats, decrease: float) -> None:
        slope = self.slope(selection)
        if self._direction is None:
            self._direction = slope.copy()
        _deflected_step(self.point, self._direction, slope, self._scale, self._high, decrease)


class FrankWolfe(Relaxation):
    """A relaxation whose bound is a tangent plane of a concave function.

    Each step moves the point of contact towards the feasible selection of highest total price.
    """

    steps = 100

    def __init__(self) -> None:
        self._steps_taken = 0

    @abstractmethod
    def blend(self, selection: Floats, share: float) -> None:
        """Move the point of contact towards a fractional selection, by a step size of `share`."""

    def step(self, selection: Floats, decrease: float) -> None:
        self._steps_taken += 1
        self.blend(selection, self._step_size(self._steps_taken))

    def _step_size(self, step: int) -> float:
        """Return the size of a step, where the first has the number 1."""
        # The start is already a good selection, so skip the longest of the usual steps 2/(t + 2).
        return 2 / (step + 8)
