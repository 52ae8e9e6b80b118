"""The indexes and shortcuts of facility location, on tables with many leaves, tiles and spans."""

from itertools import chain, pairwise

import numpy as np
import pytest

from harness import opened
from submod_core.base.kernels.byte_products import adds_in_16_bits, has_byte_products
from submod_core.base.rows.sparse import csr_from_triples, transpose_csr
from submod_core.data.neighbours.byte_filter import _HADAMARD
from submod_core.data.neighbours.kd_order import kd_order
from submod_core.data.neighbours.kd_tree import KdTree
from submod_core.data.neighbours.tiles import TiledIndex


def tiles_by(name):
    def index(points):
        if name == "_bytes" and not has_byte_products():
            pytest.skip("this processor has no AVX2")
        tiles = TiledIndex(points)
        tiles._filter = lambda _: getattr(tiles, name)
        tiles.within = tiles._filtered_search  # a small search would otherwise use no filter
        return tiles

    return index


def found_within(neighbours, reach, points, spans):
    found = np.full((len(points), len(reach)), np.nan)
    for rows, references, distances in chain(*neighbours.within(reach)(points, spans)):
        assert np.isnan(found[rows, references]).all()
        found[rows, references] = distances
    return found


@pytest.mark.parametrize("index", [KdTree, tiles_by("_singles"), tiles_by("_bytes")])
@pytest.mark.parametrize(
    ("offset", "spread", "stray"),
    [(0, 1, 1), (1e7, 1, 1), (0, 1e-30, 1), (0, 1e60, 1), (0, 1, 1e9), (0, 1, 1e40), (0, 1, 1e-17)],
)
def test_no_pair_in_reach_is_filtered_out(index, offset, spread, stray):
    random = np.random.default_rng(0)
    reference, points = (offset + spread * random.normal(size=(n, 5)) for n in (1_300, 400))
    points[::50] *= stray
    reference[0] *= min(stray, 1e9)
    neighbours = index(reference)
    squared = ((points[:, None] - reference[neighbours.order]) ** 2).sum(axis=2)
    # Each reach is a hair beyond some pair's distance.
    reach = squared[random.integers(0, 400, 1_300), np.arange(1_300)] * (1 + 1e-14)
    found = found_within(neighbours, reach, points, [range(1_024), range(1_024, 1_300)])
    np.testing.assert_allclose(found[squared < reach], squared[squared < reach], rtol=1e-14)


@pytest.mark.parametrize("width", [17, 64, 304])
def test_bytes_keep_the_pairs_whose_rounding_errors_all_point_the_worst_way(width):
    """Each point lies just under half a step from its bytes, along its partner."""
    random, padded = np.random.default_rng(width), -(-width // 8) * 8
    signs = random.choice([-1.0, 1.0], (45, padded))
    sizes = (10, 24) if adds_in_16_bits() else (40, 126)  # at which a step is 1
    mixed = [signs * random.integers(*sizes, signs.shape) + 0.4999 * signs for _ in range(2)]
    for each in mixed:
        each[:, :2] = 127, 0
    rotation = np.kron(_HADAMARD, np.eye(padded // 8))
    reference, points = (each @ rotation for each in mixed)
    # Their middle is then the origin.
    reference = np.stack([reference, -reference], axis=1).reshape(90, -1)[:, :width]
    points = points[:, : reference.shape[1]]
    squared = ((points[:, None] - reference) ** 2).sum(axis=2)
    reach = np.repeat(squared[:, ::2].diagonal(), 2) * (1 + 1e-14)
    by_bytes, by_singles = (
        found_within(tiles_by(name)(reference), reach, points, [range(90)])
        for name in ("_bytes", "_singles")
    )
    assert (by_bytes[squared < reach] == by_singles[squared < reach]).all()
    assert np.isnan(by_bytes).mean() > 0.9


@pytest.mark.parametrize("width", [24, 64, 200])
def test_the_largest_products_of_bytes_do_not_overflow(width):
    """Each point meets itself. Its weight lies evenly on coordinates that are summed together."""
    places = np.arange(width)
    mixed = [(places < end) & (places % 4 < part) for end in range(1, width + 1) for part in (2, 4)]
    points = np.unique(mixed, axis=0) @ np.kron(_HADAMARD, np.eye(width // 8))
    points = np.vstack([points, -points])
    tiles = tiles_by("_bytes")(points)
    tiles._scaling.centre[:] = 0
    found = found_within(tiles, np.full(len(points), 1e-9), points, [range(len(points))])
    assert (found.diagonal() == 0).all()
    assert np.isnan(found).mean() > 0.7


def facility_location(random, width, count, **options):
    """The objective, its rows, and their squared distances to the reference rows."""
    # On a coarse grid, so that many distances tie.
    points, reference = (random.integers(0, 9, (n, width or 4)) * 1.0 for n in (300, count))
    squared = ((points[:, None] - reference) ** 2).sum(axis=2)
    if width:
        options |= {"metric": "sqeuclidean", "reference": reference}
    else:
        points, options = squared, options | {"metric": "precomputed"}
    run = opened(points, "facility-location", k=60, refine=False, **options)
    return run.problem.objective, run.all_rows(), squared


@pytest.mark.parametrize("radius", [12, 1e6])
@pytest.mark.parametrize("width", [0, 3, 20])
def test_a_long_chain_of_exchanges_stays_exact(width, radius):
    random = np.random.default_rng(0)
    radius *= max(width, 4) ** 2 / 16
    objective, rows, squared = facility_location(random, width, 11_000, radius=radius)
    order = np.arange(60)
    links = objective.chain(rows, 60)
    for entering in range(60, 90):
        leaving = [*random.integers(len(order), size=entering % 3), *[0] * (entering % 10 == 0)]
        staying = ~np.isin(np.arange(len(order)), leaving)
        links.exchange(order[~staying].tolist(), entering)
        order = np.append(order[staying], entering)
        nearest = np.minimum.accumulate(np.vstack([np.full(11_000, radius), squared[order]]))
        worth = -np.diff(nearest, axis=0).mean(axis=1)
        np.testing.assert_allclose(links.increments[order], worth, rtol=1e-11)
        gains = np.maximum(nearest[-1] - squared[-20:], 0).mean(axis=1)
        np.testing.assert_allclose(links.gains(np.arange(280, 300)), gains, rtol=1e-11)


@pytest.mark.parametrize("width", [3, 20])
def test_threads_change_no_bit(width):
    found = []
    for workers in (1, 3):
        random = np.random.default_rng(0)
        objective, rows, _ = facility_location(random, width, 31_000, workers=workers)
        increments = objective.increments(rows.between(0, 60))
        found.append([*increments, *objective.evaluator_near(rows, np.arange(60), 0.0).all_gains])
    assert found[0] == found[1]


@pytest.mark.parametrize("members", [1, 33, 1_100])
@pytest.mark.parametrize("width", [1, 5, 20])
def test_the_distance_to_the_nearest_member(width, members):
    points = np.random.default_rng(0).standard_t(2, size=(1_500, width))
    run = opened(points, "facility-location", k=1, refine=False, radius=9)
    found = run.problem.objective.distances(run.all_rows().between(0, members))(points[1_000:])
    distances = np.linalg.norm(points[1_000:, None] - points[:members], axis=2)
    np.testing.assert_allclose(found, distances.min(axis=1, initial=9), rtol=1e-14)


@pytest.mark.parametrize("values", [np.arange(5_000), np.arange(5_000) % 3, np.zeros(5_000)])
def test_the_leaves_of_one_axis_do_not_overlap(values):
    order = kd_order(np.stack([np.ones(5_000), values], axis=1))
    assert sorted(order) == list(range(5_000))
    leaves = np.split(values[order], range(32, 5_000, 32))
    assert all(left.max() <= right.min() for left, right in pairwise(leaves))


def test_sparse_lists_are_sorted_and_transposed():
    random = np.random.default_rng(0)
    dense = random.integers(0, 4, (40, 70)) * 10.0 ** random.integers(-9, 9, (40, 70))
    dense[3], dense[4] = 0, 7
    lines, entries = (each.astype(np.uint32) for each in random.permutation(np.argwhere(dense)).T)
    lists = csr_from_triples(lines, entries, dense[lines, entries], 40)
    for (offsets, listed, matches), matrix in ((lists, dense), (transpose_csr(lists, 70), dense.T)):
        for line, (start, stop) in zip(matrix, pairwise(offsets), strict=True):
            assert sorted(listed[start:stop]) == list(np.flatnonzero(line))
            assert (line[listed[start:stop]] == matches[start:stop]).all()
            assert matrix is not dense or (np.diff(matches[start:stop]) <= 0).all()
