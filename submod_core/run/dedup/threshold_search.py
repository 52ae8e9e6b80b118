"""Finds the threshold at which a deduplication keeps about the share of rows that --keep asks for.

A *radius* is a threshold expressed as a distance. Listing the pairs within a radius is expensive,
but the lists also serve every smaller radius. So the search has three steps:

1. For a few sampled rows, the *probes*, a scan finds the distance to the nearest row that is
   earlier in the priority order. A row cannot be dropped at a smaller radius than that, so a
   quantile of these distances is a first guess. For sets, the guesses are fixed.
2. The pairs are listed at the guess. If that drops too few rows, the next guess is larger.
3. A grid search on these lists decides several radii at once, and then refines the best interval.

The lists treat a tight cluster of near copies as one row, which is exact only at their own radius.
If they have such clusters, they are built again at the radius that the grid search found.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from submod_core.base.kernels.arrays import Floats
from submod_core.base.rows.rows import Rows
from submod_core.base.tasks.stage import Record, Stage, map_stage, numbered_names, single_task_stage
from submod_core.data.graph.staging import VECTORS, Batches
from submod_core.data.neighbours.vectors import SQUARES, Vectors
from submod_core.data.request.options import required

from .context import DedupContext, StageRunner
from .direct_pairs import DirectLists
from .graph_lists import GraphLists
from .pair_lists import PairLists
from .priority import priorities_of
from .rounds import run_rounds
from .set_lists import SetLists
from .survey import staging_of
from .thresholds import round_to_digits
from .units import MAX_LEVELS

_PROBE_ROWS = 512  # each is compared with the whole table, and more would improve the first guess
_BATCH_ROWS = 2**17  # the rows that one task compares with the probes
_TILE_ROWS = 4_096  # the rows that it compares at once, which bounds the matrix of distances

_JACCARD_RADII = (0.2, 0.4, 0.6, 0.8)  # the guesses for sets; each takes longer than the last
_MAX_JACCARD_RADIUS = 1 - 1e-6  # below the distance between disjoint sets

_RADIUS_DIGITS = 6  # significant digits, so that the user can pass the threshold on as an option
_MAX_GRID_REFINEMENTS = 4  # each takes a series of rounds, and shrinks the interval 15-fold
_MAX_LIST_BUILDS = 12  # after this many, the search returns its current radius
# If the grid search finds at least this share of the lists' radius, its result is accepted even
# with inexact clusters. At such a radius, the clusters are still small enough to act like points.
_TRUSTED_SHARE_OF_RADIUS = 0.6


class _GridResult(NamedTuple):
    """The result of a grid search on one set of lists.

    Attributes:
        radius: The best radius, or None if even the largest drops too few rows.
        is_exact: False if the lists have tight clusters of unequal rows, which make the counts of
            dropped rows approximate.
    """

    radius: float | None
    is_exact: bool


def find_radius_for_share(
    context: DedupContext, build_lists: Callable[[float], PairLists], run_stages: StageRunner
) -> tuple[PairLists, float]:
    """Return lists of pairs and the radius that --keep asks for, at which those lists are valid.

    Args:
        context: A deduplication whose survey is done.
        build_lists: Lists all pairs within a given radius.
        run_stages: Runs the stages of the probes and of the rounds.
    """
    usable = context.facts.usable
    to_drop = usable - required(context.user_request.keep).of(usable)
    guesses = _guess_radii(context, to_drop / usable, run_stages)
    radius = next(guesses)
    low = 0.0  # the largest radius that is known to drop too few rows
    high = None  # a radius that is known to drop enough

    for _ in range(_MAX_LIST_BUILDS):
        lists = build_lists(radius)
        best, is_exact = _grid_search(lists, low, to_drop, run_stages)
        if best is None:
            larger = next(guesses, None) if high is None else _round_radius((radius + high) / 2)
            if larger is None:  # even all pairs together drop too few rows
                return lists, _largest_useful_radius(lists)
            low = radius
            radius = larger
        elif is_exact:
            return lists, best
        elif best >= _TRUSTED_SHARE_OF_RADIUS * radius:
            return build_lists(best), best
        else:
            # Try again just above the estimate, but at least a quarter of the way up from `low`.
            high = radius
            radius = _round_radius(max(1.05 * best, low + (radius - low) / 4))
    return build_lists(radius), radius


def _round_radius(radius: float) -> float:
    return round_to_digits(radius, _RADIUS_DIGITS)


def _largest_useful_radius(lists: PairLists) -> float:
    """Return the largest distance of any pair if one task has listed all, or else the radius."""
    if isinstance(lists, GraphLists) or len(lists) > 1 or not lists.is_exact:
        return lists.radius
    return float(lists.entries(0)["squared"].max(initial=0))


def _grid_search(
    lists: PairLists, low: float, to_drop: int, run_stages: StageRunner
) -> _GridResult:
    """Search from `low` up to the lists' radius for the one that drops closest to `to_drop` rows.

    Of two radii that come equally close, the smaller one wins.
    """
    high = _largest_useful_radius(lists)
    dropped_at: dict[float, int] = {}
    for _ in range(_MAX_GRID_REFINEMENTS):
        grid = map(_round_radius, np.linspace(low, high, MAX_LEVELS)[1:-1])
        interior = [radius for radius in grid if low < radius < high]
        radii = tuple(sorted({low, high, *interior}))
        summary = run_rounds(lists, radii, run_stages)
        dropped_at.update(zip(radii, summary.dropped.tolist(), strict=True))

        sufficient = [radius for radius in radii if dropped_at[radius] >= to_drop]
        if not sufficient:
            return _GridResult(None, not summary.has_inexact_clusters)
        high = sufficient[0]
        if dropped_at[high] == to_drop or high == radii[0]:
            break
        low = radii[radii.index(high) - 1]

    best = min(dropped_at, key=lambda radius: (abs(dropped_at[radius] - to_drop), radius))
    return _GridResult(best, not summary.has_inexact_clusters)


def _guess_radii(context: DedupContext, share: float, run_stages: StageRunner) -> Iterator[float]:
    """Yield increasing radii that may drop `share` of the rows.

    The last one includes every pair that can be a duplicate.
    """
    geometry = context.scale.geometry
    if context.scale.is_listed:
        yield np.inf  # one task examines all pairs, so a smaller guess would save little
        return
    if geometry is None:
        yield from _guess_jaccard_radii(context)
        return

    run_stages("probe", _probe_stages)
    squared = context.work.get("probed", "squared")
    distances = geometry.distances(np.sort(squared[squared < np.inf]))
    diameter = geometry.diameter(context.facts.low, context.facts.high)
    radius = -1.0
    while radius < diameter:
        # Aim above the share: a row stays if its earlier duplicates are themselves dropped.
        share = min(1.25 * share, (1 + share) / 2) + 0.02
        rank = int(share * len(squared))
        if rank < len(distances) and distances[rank] * 1.001 > radius:
            guess = distances[rank] * 1.001
        else:  # the probes' distances have no larger quantile
            guess = max(distances.max(initial=0), 1.5 * radius) or diameter
        radius = _round_radius(guess)
        yield radius


def _guess_jaccard_radii(context: DedupContext) -> Iterator[float]:
    """Yield increasing radii for sets, or only the largest if listing all pairs is cheap."""
    is_small = SetLists(context, _MAX_JACCARD_RADIUS).can_list_all_pairs
    # Release 0.3 always listed all pairs, and a run that it paused goes on with those.
    if not (is_small or DirectLists(context, _MAX_JACCARD_RADIUS).are_stored):
        yield from _JACCARD_RADII
    yield _MAX_JACCARD_RADIUS


def _probe_stages(context: DedupContext) -> list[Stage]:
    """Return the stages that write the record "probed".

    Its field "squared" has each probe's stored distance to the nearest earlier row, or ∞.
    """
    work = context.work
    batches = Batches(work, VECTORS, _BATCH_ROWS)
    records = numbered_names("probed", len(batches))

    def draw_probes() -> Record:
        sample = staging_of(context).sample()
        return {"rows": sample.head(_PROBE_ROWS, below_key=context.table.rows)}

    def tiles_of(batch: int) -> Iterator[Rows]:
        for rows in batches.read(batch):
            for start in range(0, len(rows), _TILE_ROWS):
                yield rows.between(start, start + _TILE_ROWS)

    def search_batch(batch: int) -> Record:
        probes = work.get("probes", "rows")
        by_tile = map(partial(_nearest_earlier, context, probes), tiles_of(batch))
        return {"squared": reduce(np.minimum, by_tile)}

    def merge_batches() -> Record:
        return {"squared": reduce(np.minimum, work.get_all(records, "squared"))}

    return [
        single_task_stage("Draw some rows", work, "probes", draw_probes),
        map_stage("Probe", work, records, search_batch),
        single_task_stage("Sum up the probe", work, "probed", merge_batches),
    ]


def _nearest_earlier(context: DedupContext, probes: Rows, rows: Rows) -> Floats:
    """Return each probe's stored distance to the nearest of the `rows` that could drop it, or ∞.

    Those are the rows that are earlier in the priority order and, with --within, in the same group.
    """
    geometry = context.scale.geometry
    assert geometry is not None
    probe_vectors = Vectors.of(geometry, probes["features"])
    row_vectors = Vectors.of(geometry, rows["features"])

    if probe_vectors.metric_kind == SQUARES:
        # ‖b‖² − 2 a·b ranks the rows b by their distance from a probe a, in one matrix product.
        # Moving the origin to one of the rows limits cancellation. Only the distance to the nearest
        # row is then computed exactly.
        origin = row_vectors.points(np.zeros(1, np.int64))
        a = probe_vectors.points() - origin
        b = row_vectors.points() - origin
        scores = np.einsum("ij,ij->i", b, b) - 2 * a @ b.T
    else:
        scores = probe_vectors.matrix(row_vectors)

    is_eligible = priorities_of(rows) < priorities_of(probes)[:, None]
    if "group" in rows.columns:
        is_eligible &= probes["group"][:, None] == rows["group"]
    nearest = np.where(is_eligible, scores, np.inf).argmin(axis=1)
    squared = probe_vectors.measure(np.arange(len(probe_vectors)), row_vectors, nearest)
    return np.where(is_eligible.any(axis=1), squared, np.inf)
