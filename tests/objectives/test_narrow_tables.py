"""Large tables of few columns, whose rows are handled in boxes, against plain distance matrices."""

from unittest.mock import patch

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from submod_core import select, verify
from submod_core.data.neighbours.boxed_points import BoxedPoints
from submod_core.model.objectives.facility_location.objective import FacilityLocation
from submod_core.model.objectives.k_center.distances import ClientDistances
from submod_core.verification.checker.near_pairs import near_matrices

SIZING = "submod_core.data.request.sizing"


def towns(rows, width=2, seed=0):
    """Return points in towns of unequal spread, with some in between and some far outside."""
    random = np.random.default_rng(seed)
    centres = random.uniform(-40, 40, (20, width))
    spreads = random.lognormal(-1, 1, (rows, 1))
    points = centres[random.integers(20, size=rows)] + spreads * random.normal(size=(rows, width))
    points[: rows // 10] = random.uniform(-40, 40, (rows // 10, width))
    points[-2:] = [[70] * width, [-80] * width]
    return points.clip(-89, 89)


def distance_matrix(first, second, metric):
    if metric != "haversine":
        return cdist(first, second, metric)
    lat, lon = np.radians(first).T[:, :, None]
    other_lat, other_lon = np.radians(second).T
    across = np.cos(lat) * np.cos(other_lat) * np.sin((lon - other_lon) / 2) ** 2
    return 2 * 6371.0088 * np.arcsin(np.sqrt(np.sin((lat - other_lat) / 2) ** 2 + across))


SHAPES = {
    "towns": lambda: towns(3_001, 3),
    "one point": lambda: np.ones((1, 2)),
    "equal points": lambda: np.ones((100, 2)),
    "a grid with ties": lambda: np.indices((30, 30)).reshape(2, -1).T.astype(float),
    "a line": lambda: towns(500, 1),
    "six columns": lambda: towns(500, 6),
    "far from the origin": lambda: 1e12 + towns(500),
    "tiny": lambda: 1e-100 * towns(500),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_boxes_find_what_all_pairs_find(shape):
    points = SHAPES[shape]()
    targets = points[::7]
    squared = cdist(points, targets, "sqeuclidean")
    boxes = BoxedPoints(points)

    nearest, least = boxes.nearest(targets)
    assert (nearest == squared.argmin(axis=1)).all()
    np.testing.assert_allclose(least, squared.min(axis=1), rtol=1e-12)

    weights = np.arange(1.0, len(targets) + 1)
    radii = np.quantile(squared, [0.3, 0.05]) * (1 + 1e-6) + 1e-250
    expected = [(squared < radius) @ weights for radius in radii]
    assert (boxes.weights_within(targets, weights, radii) == expected).all()

    counts = np.zeros(squared.shape, int)
    for rows, columns, matrix in near_matrices(points, targets, np.full(len(targets), radii[1])):
        np.testing.assert_allclose(matrix, squared[np.ix_(rows, columns)], rtol=1e-12)
        counts[np.ix_(rows, columns)] += 1
    assert counts.max() == 1
    assert counts[squared <= radii[1]].all()


@pytest.mark.parametrize(
    ("metric", "width", "k"),
    [
        ("sqeuclidean", 3, 20),
        ("euclidean", 2, 20),
        ("cosine", 4, 20),
        ("haversine", 2, 20),
        ("haversine", 2, 1),  # whose distances are too long for a series
    ],
)
def test_boxed_prices_follow_the_formula_whatever_the_block(metric, width, k):
    points = towns(3_000, width)
    clients = towns(400, width, seed=1)
    checked = []
    pricer = FacilityLocation.pricer

    def checking_pricer(objective, members, multipliers):
        price = pricer(objective, members, multipliers)
        nearest = distance_matrix(members["features"], clients, metric).min(axis=0)

        def checked_price(rows):
            pricing = price(rows)
            distances = distance_matrix(rows["features"], clients, metric)
            for found, limits in (pricing.gains, nearest), (pricing.prices, multipliers["mu"]):
                expected = (limits - distances).clip(0).mean(axis=1)
                np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-11 * nearest.mean())
            alone = price(rows.between(5, 50))
            assert (alone.prices == pricing.prices[5:50]).all()
            assert (alone.locality == pricing.locality[5:50]).all()
            checked.append(len(rows))
            return pricing

        return checked_price

    with (
        patch(f"{SIZING}._MIN_BOXED_ROWS", 1),
        patch.object(FacilityLocation, "pricer", checking_pricer),
    ):
        result = select(
            points, "facility-location", k=k, metric=metric, reference=clients, passes=2
        )
    assert sum(checked) >= len(points)
    assert verify(points, result, reference=clients)


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean"])
def test_boxes_leave_the_answer_of_facility_location_as_it_is(metric):
    points = towns(6_000, 3)
    options = {"k": 10, "metric": metric, "reference_size": 1_000, "passes": 3}
    plain = select(points, "facility-location", **options)
    with patch(f"{SIZING}._MIN_BOXED_ROWS", 1):
        boxed = select(points, "facility-location", **options)
    assert boxed.ranking == plain.ranking
    assert boxed.cost_lower_bound == plain.cost_lower_bound
    assert boxed.cost_all_rows == plain.cost_all_rows


@pytest.mark.parametrize(
    ("metric", "limits"),
    [
        ("euclidean", {}),
        ("haversine", {"outliers": 10}),
        ("euclidean", {"at_most": {"kind": 3}, "at_least": {"kind": 1}, "include": [4_000]}),
    ],
)
def test_k_center_on_a_dense_table_is_measured_whole_and_proves_most_of_it(metric, limits):
    points = towns(12_000)
    table = {"at": points, "kind": np.arange(len(points)) % 4}
    with (
        patch(f"{SIZING}._MIN_BOXED_ROWS", 1),
        patch(f"{SIZING}._MAX_FIXED_POOL_ROWS", 5_000),
    ):
        result = select(table, "k-center", features="at", k=10, metric=metric, **limits)

    served = np.sort(distance_matrix(points[result.selected], points, metric).min(axis=0))
    assert result.cost == pytest.approx(served[-1 - limits.get("outliers", 0)])
    assert 0.87 * result.cost < result.cost_lower_bound <= result.cost
    assert verify(table, result).bound == pytest.approx(result.cost_lower_bound)


def test_the_first_rows_of_a_net_come_from_all_over_a_sorted_table():
    nets = []
    epsilon_net = ClientDistances.epsilon_net

    def recording_net(*arguments):
        nets.append(epsilon_net(*arguments))
        return nets[-1]

    points = np.random.default_rng(0).normal(size=(2_500, 12))  # too wide for a net to thin them
    with patch.object(ClientDistances, "epsilon_net", recording_net):
        select(points[points[:, 0].argsort()], "k-center", k=2, passes=1)
    assert len(nets[0]) == len(points)
    assert 0.3 < np.mean(nets[0][:500] < len(points) / 2) < 0.7
