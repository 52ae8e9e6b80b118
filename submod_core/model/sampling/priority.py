"""Priority sampling (Duffield, Lund and Thorup), with which the survey draws the reference rows.

A row of weight w gets the priority w/u, where u is uniform in (0, 1]. The sample consists of the
rows of highest priority. Each then counts with the weight max(w, τ), where τ is the highest
priority that was left out, which makes every weighted sum over the sample unbiased.

u is a hash of the row's key and the seed, so the sample does not depend on the order of the rows.
"""

from dataclasses import dataclass, field

import numpy as np

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import Floats, Ints, no_ints
from submod_core.base.rows.codes import uniform_hash
from submod_core.base.rows.rows import Rows

from .greedy_basis import SCORE, GreedyBasis

# Makes this sample independent of the others that use the same seed.
_SALT = 0x5EED_0001


@dataclass(frozen=True)
class Reference:
    """The reference rows, which are the clients of an objective. They may be a weighted sample.

    Attributes:
        points: Their features, in order of key.
        weights: The total weight of the population that each of them represents.
        drawn_from: The number of rows that they were drawn from.
        keys: Their keys, if they are rows of a table.

    Raises:
        InputError: If all weights are 0.
    """

    points: Floats
    weights: Floats
    drawn_from: int
    keys: Ints = field(default_factory=no_ints)

    def __post_init__(self) -> None:
        if not self.weights.sum() > 0:
            raise InputError("Every --reference-weight is 0. Some must be above it.")

    @staticmethod
    def of_all(rows: Rows) -> "Reference":
        """Return these rows, which must be sorted by key, each with its own weight."""
        weights = rows.columns.get("reference_weight", np.ones(len(rows)))
        return Reference(rows["features"], weights, len(rows), rows.keys)


def priorities(rows: Rows, seed: int) -> Floats:
    """Return each row's priority w/u. Without a column "reference_weight", w is 1."""
    weights = rows.columns.get("reference_weight", 1.0)
    return np.asarray(weights / uniform_hash(rows.keys, seed ^ _SALT))


class PrioritySample:
    """Gathers the rows from which a priority sample of up to `size` rows can be drawn.

    Attributes:
        basis: The rows of highest priority. There is one more than `size`, to give τ.
    """

    def __init__(self, size: int, seed: int) -> None:
        self.basis = GreedyBasis(size + 1)
        self._seed = seed

    def offer(self, rows: Rows) -> None:
        """Consider a block of rows, of which only the features and any weights are kept."""
        names = [name for name in ("features", "reference_weight") if name in rows.columns]
        self.basis.offer(rows.only(*names), priorities(rows, self._seed))

    def draw(self, size: int, offered_count: int, certain: Rows | None = None) -> Reference:
        """Return a weighted sample of the offered rows.

        Args:
            size: The number of rows to draw. If fewer were offered, all are returned.
            offered_count: The number of rows that were offered.
            certain: Some of those rows, which must be in the sample. They count towards `size`, and
                keep their own weights.
        """
        listed = self.basis.best()
        if certain is None:
            certain = listed.none()
        random_size = size - len(certain)
        population = offered_count - len(certain)

        # Work with positions in `listed`, so that the features are not copied at each step.
        by_priority = listed.without("features").with_columns({"position": np.arange(len(listed))})
        by_priority = by_priority.take(~by_priority.is_in(certain))
        drawn = by_priority.between(0, random_size)

        if "reference_weight" in drawn.columns:
            threshold = by_priority[SCORE][random_size] if population > random_size else 0.0
            drawn_weights = np.maximum(drawn["reference_weight"], threshold)
            weights = np.append(drawn_weights, certain["reference_weight"])
        else:
            # With equal weights this is a uniform sample, whose exact weight is known.
            drawn_weights = np.full(len(drawn), population / len(drawn))
            weights = np.append(drawn_weights, np.ones(len(certain)))

        source = listed.only("features")
        if len(certain):
            source = Rows.concat([source, certain])
        positions = np.append(drawn["position"], np.arange(len(listed), len(source)))
        by_key = np.argsort(source.keys[positions])
        sample = source.take(positions[by_key])
        return Reference(sample["features"], weights[by_key], offered_count, sample.keys)
