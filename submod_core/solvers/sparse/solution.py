"""The record that a round leaves for each part. These records are the sparse solver's checkpoints.

A record is named after its round and its part. It has two pieces: the part's `PartSolution`, and
a few sums over the part, which one task reads for all parts to close the round.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from submod_core.base.kernels.arrays import Floats, Ints, Mask
from submod_core.base.tasks.stage import Store, numbered_names

from .model import fields_of

# The numbers of a record's pieces.
_SUMS = 0
_SOLUTION = 1


@dataclass(frozen=True, eq=False)
class PartSolution:
    """One part's primal and dual solution after a round. The fields are stored under these names.

    Attributes:
        chosen: Whether each candidate is selected. This field and the next two cover the part's
            own candidates, and then those of its halo.
        shares: The fractional solution y.
        candidates: Two columns, from `candidates_to_publish`: the candidate's primal estimate,
            and the number from which each part derives its slope.
        duals: The multiplier μ of each own client.
        far: For each own client, the highest true cost at which it was found far from all selected
            rows, or 0. Empty while there has been no such client.
        lengths: A copy of `Part.lengths`, from which lost work records can be built again.
    """

    chosen: Mask
    shares: Floats
    candidates: Floats
    duals: Floats
    far: Floats
    lengths: Ints

    @staticmethod
    def load(store: Store, round_name: str, part_number: int) -> PartSolution:
        """Read the solution that a round stored for a part."""
        return PartSolution(**next(store.pieces([f"{round_name}-{part_number}"], _SOLUTION)))

    def save(self, store: Store, round_name: str, part_number: int, sums: dict[str, Any]) -> None:
        """Write the solution and the part's sums as the round's record for this part."""
        pieces = [(_SUMS, lambda: sums), (_SOLUTION, lambda: fields_of(self))]
        store.put_pieces(f"{round_name}-{part_number}", pieces)


def load_sums(store: Store, round_name: str, parts: int) -> Iterator[dict[str, Any]]:
    """Yield the sums that a round left for each part, in the order of the parts."""
    return store.pieces(numbered_names(round_name, parts), _SUMS)


def copy_single_part(round_name: str, source: Store, target: Store) -> None:
    """Copy a round's record for a problem in one part, unless the target already has it."""
    if target.has(f"{round_name}-0"):
        return
    solution = PartSolution.load(source, round_name, 0)
    sums = next(load_sums(source, round_name, 1))
    solution.save(target, round_name, 0, sums)
