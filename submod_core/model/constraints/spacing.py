"""--min-distance: no two selected rows may be closer than a given distance.

Two rows that are too close *conflict*, and a selection must be an independent set of the conflict
graph. That is not a matroid. The bound handles it with clique inequalities. A *clique* is a set of
rows that all conflict with each other, so that

    |S ∩ clique| ≤ 1

and each such inequality can get a dual value, as a quota does. A clique is either a list of rows,
or a *ball*: all rows of the table within half the minimum distance of some centre. By the triangle
inequality, those conflict with each other. A ball also covers rows that are not in the pool.

Rows are compared as the points that `Geometry` maps them to. "Squared distance" means what
`Vectors.measure` returns, which for the Manhattan and Jaccard metrics is the distance itself.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Annotated, Any, TypedDict

import numpy as np

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import (
    Floats,
    Ints,
    Mask,
    argsort_descending,
    no_ints,
    read_only_floats,
)
from submod_core.base.rows.codes import Lookup
from submod_core.base.rows.ranking import Ranking
from submod_core.base.rows.rows import Rows
from submod_core.data.inputs.facts import Facts
from submod_core.data.neighbours.geometry import Geometry, point_needs
from submod_core.data.neighbours.radius import build_index
from submod_core.data.neighbours.tight_clusters import as_lengths, as_squared
from submod_core.data.neighbours.vectors import JACCARD, Vectors, metric_kind_of
from submod_core.data.request.needs import Needs
from submod_core.data.request.options import Option, OptionValues, check_positive, required
from submod_core.data.request.request import Request

from .base import FITS, LOOP, Exchange, Tracker
from .declaration import ConstraintDeclaration

# The cliques' two entries in `ConstraintDuals` (see `bound.py`). Each is a pair of an array
# that describes the cliques, and the dual value of each clique.
# For CLIQUES, the array has the shape (2, memberships): clique numbers, and the members' keys.
CLIQUES = "cliques"
# For BALLS, the array holds the centre of each ball.
BALLS = "balls"

# The positions of a clique's rows in a pool, and its centre if it is a ball.
Clique = tuple[Ints, Floats | None]

# The greatest distance under each metric that has one. For haversine, it is in km.
_MAX_DISTANCE = {"cosine": 2, "jaccard": 1, "haversine": 20_015}

# A pass refuses a row that conflicts with more members than this, to keep its arrays narrow.
_MAX_EVICTED = 8

# Parameters of the search for clique inequalities that a fractional solution y violates.
_VIOLATED_SUM = 1.001  # a sum of y must exceed this, so that the LP's rounding errors do not count
_MIN_FRACTION = 1e-6  # a smaller y counts as 0
# More effort finds larger cliques, and so stronger inequalities, but takes longer for each.
_MAX_CLIQUE_WORK = 2**25  # features that are compared to grow one clique
_CENTRES_PER_KIND = 24  # candidate centres of each of three kinds, for one ball


class _RangeSearch:
    """An index of some points, which finds those that are within a fixed distance of a query.

    Attributes:
        vectors: The indexed points.
    """

    def __init__(self, points: Floats, metric_kind: int, squared_radius: float) -> None:
        self.vectors = Vectors.of_points(points, metric_kind)
        self._squared_radius = squared_radius
        if len(points):
            # The index only filters, with a margin for its own rounding. Exact distances decide.
            self._index = build_index(points, metric_kind)
            self._search = self._index.within(np.full(len(points), squared_radius * (1 + 1e-6)))

    def batches(self, queries: Floats) -> Iterator[tuple[Ints, Ints]]:
        """Yield the close pairs in batches, as positions of queries and of indexed points."""
        query_vectors = Vectors.of_points(queries, self.vectors.metric_kind)
        if not (len(self.vectors) and len(queries)):
            return

        all_points = range(len(self.vectors))
        candidate_pairs = self._search(read_only_floats(queries), [all_points])[0]
        for query_positions, index_positions, _ in candidate_pairs:
            positions = self._index.order[index_positions]
            squared_distances = query_vectors.measure(query_positions, self.vectors, positions)
            is_close = squared_distances < self._squared_radius
            yield query_positions[is_close].astype(np.int64), positions[is_close]

    def pairs(self, queries: Floats) -> tuple[Ints, Ints]:
        """Return all close pairs, as positions of queries and of indexed points."""
        query_parts = [no_ints()]
        point_parts = [no_ints()]
        for query_positions, positions in self.batches(queries):
            query_parts.append(query_positions)
            point_parts.append(positions)
        return np.concatenate(query_parts), np.concatenate(point_parts)


class Spacing:
    """The constraint that no two selected rows conflict.

    Attributes:
        columns: The encoded columns that the constraint reads.
        metric_kind: The metric kind with which `Vectors` measures the distance between two points.
        squared_min_distance: Two rows conflict if their squared distance is below this.
        squared_ball_radius: A row is in a ball if its squared distance to the centre is below this.
    """

    columns = ("features",)

    def __init__(self, request: Request, facts: Facts) -> None:
        """Derive the thresholds, or raise an `InputError` if rounding would swamp the distance."""
        geometry = Geometry(request.metric, request, facts)
        self._geometry = geometry
        self.metric_kind = metric_kind_of(geometry)

        # `Geometry.squared_radii` errs upwards by a factor of 1 + 1e-9, which is undone here.
        min_distance = _min_distance(request)
        squared = geometry.squared_radii(np.array([min_distance]))[0] / (1 + 1e-9)
        exact_length = as_lengths(squared, self.metric_kind)

        # Two rows at exactly the minimum distance are allowed, and rounding must not change that.
        safe_length = exact_length * (1 - 1e-9) - 8 * geometry.resolution
        if safe_length < exact_length / 2:
            raise InputError(f"--min-distance {min_distance:g} is lost in rounding. Raise it.")
        self.squared_min_distance = float(as_squared(safe_length, self.metric_kind))
        self.squared_ball_radius = float(as_squared(safe_length / 2, self.metric_kind))

    def points(self, rows: Rows) -> Floats:
        """Return the rows' features as the read-only points between which distances are taken."""
        return read_only_floats(self._geometry.points(read_only_floats(rows["features"])))

    def conflict_search(self, rows: Rows) -> _RangeSearch:
        """Return an index that finds which of these rows conflict with other points."""
        return _RangeSearch(self.points(rows), self.metric_kind, self.squared_min_distance)

    def allows(self, rows: Rows) -> bool:
        """Return whether no two of these rows conflict."""
        if len(rows) < 2:
            return True
        batches = self.conflict_search(rows).batches(self.points(rows))
        # Each row is close to itself.
        return all((first == second).all() for first, second in batches)

    def exchange(self, members: Rows) -> Exchange:
        """Return a function that evicts all members that a new row conflicts with.

        For n new rows, it returns an array of shape (n, m) with positions of members, padded with
        `FITS`. A new row with more than `_MAX_EVICTED` conflicts gets `LOOP` instead.
        """
        if not len(members):
            return lambda rows: np.full((len(rows), 1), FITS)
        search = self.conflict_search(members)

        def find_evicted(rows: Rows) -> Ints:
            evicted = np.full((len(rows), _MAX_EVICTED), FITS)
            counts = np.zeros(len(rows), np.int64)
            for new_rows, close_members in search.batches(self.points(rows)):
                order = np.argsort(new_rows, kind="stable")
                new_rows = new_rows[order]
                rank_in_batch = np.arange(len(new_rows)) - np.searchsorted(new_rows, new_rows)
                # A row with too many conflicts wraps around, and is overwritten below.
                columns = (counts[new_rows] + rank_in_batch) % _MAX_EVICTED
                evicted[new_rows, columns] = close_members[order]
                counts += np.bincount(new_rows, minlength=len(rows))

            evicted[counts > _MAX_EVICTED] = LOOP
            return evicted[:, : max(counts.max(initial=0), 1)]

        return find_evicted


class CliqueDualCosts:
    """Computes each row's dual cost from cliques: the sum of the dual values of those it is in."""

    def __init__(self, spacing: Spacing, duals: Mapping[str, tuple[np.ndarray, Floats]]) -> None:
        """Index the cliques in `duals`, which must have the entries `CLIQUES` and `BALLS`."""
        self._spacing = spacing
        self._ball_centres, self._ball_duals = duals[BALLS]

        memberships, clique_duals = duals[CLIQUES]
        clique_numbers, member_keys = memberships
        keys, key_numbers = np.unique(member_keys, return_inverse=True)
        sums = np.bincount(key_numbers, clique_duals[clique_numbers]).astype(float)
        self._cost_by_key = Lookup(keys, sums, 0.0)

    def __call__(self, rows: Rows) -> Floats:
        """Return the dual cost of each row."""
        spacing = self._spacing
        costs = self._cost_by_key(rows.keys)
        if len(self._ball_centres) and len(rows):
            search = _RangeSearch(
                self._ball_centres, spacing.metric_kind, spacing.squared_ball_radius
            )
            positions, balls = search.pairs(spacing.points(rows))
            # A fixed order of summation makes a row's cost independent of the block that it is in.
            order = np.argsort(balls, kind="stable")
            costs = costs + np.bincount(positions[order], self._ball_duals[balls[order]], len(rows))
        return np.asarray(costs)


class ConflictGraph(Tracker):
    """The conflict graph of a pool, whose edges are found on demand.

    It tracks a changing selection for local search, and finds violated cliques for the bound.
    """

    def __init__(self, spacing: Spacing, pool: Rows) -> None:
        points = spacing.points(pool)
        search = spacing.conflict_search(pool)

        @cache
        def neighbours(row: int) -> np.ndarray:
            """Return the rows that conflict with this one, and the row itself."""
            _, positions = search.pairs(points[row : row + 1])
            return positions.astype(np.int32)

        self._spacing = spacing
        self._points = points
        self._vectors = search.vectors
        self._neighbours = neighbours
        self._chosen = np.zeros(len(pool), bool)
        self._chosen_neighbours = np.zeros(len(pool), np.int64)  # how many each row has

    def addable(self, chosen: Mask, candidates: Ints) -> Ints:
        for row in np.flatnonzero(chosen != self._chosen).tolist():
            self._chosen[row] = chosen[row]
            self._chosen_neighbours[self._neighbours(row)] += 1 if chosen[row] else -1
        return np.asarray(candidates[self._chosen_neighbours[candidates] == 0])

    def violated_cliques(
        self, fractions: Floats, prices: Floats, as_balls: bool = False
    ) -> Iterator[Clique]:
        """Yield cliques in which a fractional solution y sums to more than 1.

        This is a greedy separation heuristic, and may miss some. It grows a clique around each row,
        in descending order of y, unless that row is in a clique that has been yielded.

        Args:
            fractions: The y of each row of the pool.
            prices: The price of each row. Among rows of equal y, higher prices join a clique first.
            as_balls: Whether to look for balls, where the metric has them.
        """
        use_balls = as_balls and self._spacing.metric_kind != JACCARD  # two sets have no midpoint
        may_be_seed = fractions > _MIN_FRACTION
        seeds = np.flatnonzero(may_be_seed)[argsort_descending(fractions[may_be_seed])]

        for seed in seeds.tolist():
            if not may_be_seed[seed]:
                continue
            neighbours = self._neighbours(seed).astype(np.int64)
            if fractions[neighbours].sum() <= _VIOLATED_SUM:
                continue

            # The seed comes first, and then the others by descending y and price.
            order = np.lexsort((-prices[neighbours], -fractions[neighbours], neighbours != seed))
            neighbours = neighbours[order]
            support = neighbours[fractions[neighbours] > _MIN_FRACTION]

            centre = None
            if use_balls:
                members, centre = self._heaviest_ball(neighbours, support, fractions)
            else:
                members = self._greedy_clique(support)
                if fractions[members].sum() > _VIOLATED_SUM:
                    # Rows with y = 0 strengthen the inequality, so they are worth adding now.
                    members = self._greedy_clique(neighbours)

            if fractions[members].sum() > _VIOLATED_SUM:
                may_be_seed[members] = False
                yield members, centre

    def _greedy_clique(self, candidates: Ints) -> Ints:
        """Scan rows in order, and return those that conflict with all that were kept before."""
        vectors = self._vectors
        is_member = np.zeros(len(candidates), bool)
        remaining = np.arange(len(candidates))  # positions in `candidates`
        work = 0
        while len(remaining) and work < _MAX_CLIQUE_WORK:
            work += len(remaining) * vectors.width
            rows = candidates[remaining]
            squared_distances = vectors.measure(np.full(len(rows), rows[0]), vectors, rows)

            # Two shortcuts keep a crowd of equal or nearly equal rows from taking quadratic time.
            # The rows of one ball all conflict, and a copy of a member conflicts with all members.
            if squared_distances.max() < self._spacing.squared_ball_radius:
                is_member[remaining] = True
                break
            joins = squared_distances == 0
            joins[0] = True
            is_member[remaining[joins]] = True
            remaining = remaining[~joins & (squared_distances < self._spacing.squared_min_distance)]
        return np.asarray(candidates[is_member], np.int64)

    def _heaviest_ball(
        self, neighbours: Ints, support: Ints, fractions: Floats
    ) -> tuple[Ints, Floats]:
        """Try some balls that contain a seed row, and return the one with the largest sum of y.

        Args:
            neighbours: The seed, followed by the rows that conflict with it.
            support: Those of them whose y is not 0, in the same order.
            fractions: The y of each row of the pool.

        Returns:
            The neighbours that are in the ball, and its centre.
        """
        centres = self._candidate_centres(support)
        centre_vectors = Vectors.of_points(centres, self._spacing.metric_kind)
        squared_radius = self._spacing.squared_ball_radius

        is_inside = centre_vectors.matrix(self._vectors.take(support)) < squared_radius
        sums = (is_inside * fractions[support]).sum(axis=1)
        contains_seed = is_inside[:, 0]
        best = int(np.where(contains_seed, sums, 0.0).argmax())

        best_repeated = np.full(len(neighbours), best)
        squared_distances = centre_vectors.measure(best_repeated, self._vectors, neighbours)
        return neighbours[squared_distances < squared_radius], centres[best]

    def _candidate_centres(self, support: Ints) -> Floats:
        """Return points to try as the centre of a ball around the first of these rows.

        They are the midpoints between that row and each row, itself included, and for each prefix
        of a greedy clique, the centre of its bounding box and its mean.
        """
        points = self._points[support[:_CENTRES_PER_KIND]]
        midpoints = (points + points[0]) / 2

        clique = self._points[self._greedy_clique(support)[:_CENTRES_PER_KIND]]
        box_centres = (np.maximum.accumulate(clique) + np.minimum.accumulate(clique)) / 2
        means = clique.cumsum(axis=0) / np.arange(1, len(clique) + 1)[:, None]
        return np.concatenate([midpoints, box_centres, means])


class SpacingOptions(TypedDict, total=False):
    """The option that keeps the selected rows apart."""

    min_distance: Annotated[
        float,
        Option(
            "D",
            "no two selected rows are closer than this in --features, by --metric",
            check_positive,
        ),
    ]


class _SpacingValues(OptionValues):
    min_distance: float | None


def _min_distance(request: Request) -> float:
    return required(_SpacingValues.of(request).min_distance)


def _needs(request: Request) -> Needs:
    """Return the need for dense features, or raise an `InputError` if rows have no coordinates."""
    metric = request.metric
    min_distance = _min_distance(request)
    has_item_features = any(column.name == "features" for column in request.needs.columns)
    if metric == "precomputed" or has_item_features:
        raise InputError(
            "--min-distance needs the rows' own places in --features. Listed distances and "
            "--items do not give those."
        )
    if min_distance > _MAX_DISTANCE.get(metric, math.inf):
        raise InputError(
            f"No two rows are {min_distance:g} apart by {metric}. Lower --min-distance."
        )

    own_needs = Needs(required=(("--min-distance", "features"),), dense_features=("min_distance",))
    return point_needs(request, metric) + own_needs


def _certificate_entries(request: Request) -> dict[str, Any]:
    return {"spacing": {"distance": _min_distance(request), "metric": request.metric}}


def _violations(request: Request, facts: Facts, rows: Ranking) -> Iterator[str]:
    given = facts.included.between(0, len(request.given)).only("features")
    members = Rows.concat([given, rows.whole()]) if len(given) and len(rows) else rows.whole()
    if not Spacing(request, facts).allows(members):
        yield f"two of its rows are closer than --min-distance {_min_distance(request):.15g}"


def _requirements(request: Request) -> dict[str, str]:
    return {CLIQUES: f"its rows {_min_distance(request):.15g} apart (--min-distance)"}


DECLARATION = ConstraintDeclaration(
    SpacingOptions,
    needs=_needs,
    build=lambda request, facts: [Spacing(request, facts)],
    stated=_certificate_entries,
    violations=_violations,
    requirements=_requirements,
    shared_options=("features", "metric", "standardize"),
)
