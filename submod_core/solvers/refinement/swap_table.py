"""The effect of every single swap on a selection, for evaluators that compute all at once."""

import numpy as np

from submod_core.base.kernels.arrays import Ints, no_ints
from submod_core.model.objectives.common.objective import Evaluator


class SwapTable:
    """The change in value from each swap of a member for another row, whether or not that fits.

    Args:
        evaluator: Has `has_leave_one_out_gains`. The table is outdated once its selection changes.
        members: All rows that the evaluator has selected.
    """

    def __init__(self, evaluator: Evaluator, members: Ints) -> None:
        gains = evaluator.leave_one_out_gains(members)
        self._losses = gains[np.arange(len(members)), members]
        self._changes = gains - self._losses[:, None]
        self._changes[:, members] = -np.inf
        self._best_changes = self._changes.max(axis=1).tolist()
        self._index_of = {member: index for index, member in enumerate(members.tolist())}

    def loss(self, member: int) -> float:
        """Return by how much the value falls if this member is dropped."""
        return float(self._losses[self._index_of[member]])

    def improving_swaps(self, member: int, margin: float) -> Ints:
        """Return the unselected rows x with f(S − member + x) > f(S) + margin."""
        index = self._index_of[member]
        if self._best_changes[index] <= margin:
            return no_ints()
        return np.flatnonzero(self._changes[index] > margin)
