"""Tables as other libraries hold them."""

import sys
import types

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.spatial.distance import pdist, squareform

from submod_core import InputError, Selector, evaluate, select

PLACE = "facility-location"
POINTS = np.random.default_rng(0).normal(size=(12, 3))
LABELS = np.arange(12) % 2


def test_condensed_distances_need_squareform():
    with pytest.raises(InputError, match="squareform"):
        select(pdist(POINTS[:4]), PLACE, metric="precomputed", k=1)
    assert select(squareform(pdist(POINTS[:4])), PLACE, metric="precomputed", k=1).rows == 4


def test_an_absent_entry_is_no_route():
    matrix = scipy.sparse.csr_array([[1.0, 0, 0], [2, 2, 2]])
    result = select(matrix, PLACE, metric="precomputed", k=1)
    assert (result.selected, result.cost) == ([1], 2)


def test_rounding_noise_is_zero_and_a_negative_distance_is_not():
    distances = np.array([[-2e-16, 1, 1], [1, -2e-16, 2], [1, 2, 0]])
    assert select(distances, PLACE, metric="precomputed", k=1).cost == pytest.approx(2 / 3)
    with pytest.raises(InputError, match=r"-0\.1"):
        select(distances - 0.1, PLACE, metric="precomputed", k=1)


def test_an_index_means_labels_and_numbers_mean_positions():
    frame = pd.DataFrame({"w": [1.0, 2, 3], "name": list("abc")}, index=[2, 0, 1])
    options = {"weight": "w", "k": 1}
    assert select(frame, "linear", include=frame.index[:1], **options).value == 1
    assert select(frame, "linear", include=frame.index[:1], id="name", **options).selected == ["a"]
    assert select(frame, "linear", include=[2], **options).value == 3
    assert evaluate(frame, frame.index[1:2], "linear", **options).value == 2


def test_a_pivot_keeps_its_names():
    long = pd.DataFrame({"site": list("aabb"), "zone": [10, 2] * 2, "km": [1, 9, 9, 1]})
    people = pd.DataFrame({"people": [99, 1]}, index=pd.Index([10, 2], name="zone"))
    result = select(
        long.pivot(index="site", columns="zone", values="km"),
        PLACE,
        metric="precomputed",
        features="*",
        id="site",
        reference=people,
        reference_weight="people",
        k=1,
    )
    assert result.selected == ["a"]


def test_a_hugging_face_dataset():
    import datasets

    dataset = datasets.Dataset.from_dict({"v": POINTS.tolist(), "y": LABELS.tolist()})
    shuffled = dataset.select(range(11, -1, -1))
    result = select(shuffled, PLACE, features="v", k=2, at_most="y=1")
    expected = select(
        {"v": POINTS[::-1], "y": LABELS[::-1]}, PLACE, features="v", k=2, at_most="y=1"
    )
    assert result.selected == expected.selected
    assert list(result.table["v"]) == POINTS[::-1][result.selected].tolist()
    with pytest.raises(InputError, match="splits 'train'"):
        select(datasets.DatasetDict(train=dataset), PLACE, features="v", k=2)


def test_a_module_of_the_user_may_be_called_datasets(monkeypatch):
    monkeypatch.setitem(sys.modules, "datasets", types.ModuleType("datasets"))
    assert select(POINTS, PLACE, k=2).rows == 12


class Tensor:
    """As torch's on a GPU and with a gradient: numpy() works only after detach() and cpu()."""

    def __init__(self, array, steps=()):
        self.array, self.steps, self.dtype = array, steps, array.dtype

    def detach(self):
        return Tensor(self.array, (*self.steps, "detach"))

    def cpu(self):
        return Tensor(self.array, (*self.steps, "cpu"))

    def numpy(self):
        assert set(self.steps) == {"detach", "cpu"}
        return self.array

    def __getitem__(self, index):
        return Tensor(self.array[index])


def test_tensors():
    selector = Selector(2, PLACE, at_most={"y": 1})
    X, y = selector.fit_transform(Tensor(POINTS), Tensor(LABELS))
    expected = Selector(2, PLACE, at_most={"y": 1}).fit_transform(POINTS, LABELS)
    assert (X.array.tolist(), y.array.tolist()) == tuple(each.tolist() for each in expected)


def test_point_geometry():
    import geopandas

    lon, lat = 20 + 4 * POINTS[:, 0], 70 + POINTS[:, 1]
    frame = geopandas.GeoDataFrame(geometry=geopandas.points_from_xy(lon, lat), crs=4326)
    result = select(frame, PLACE, metric="haversine", k=2)
    expected = select(np.stack([lat, lon], axis=1), PLACE, metric="haversine", k=2)
    assert (result.selected, result.cost) == (expected.selected, expected.cost)
    with pytest.raises(InputError, match="projected"):
        select(frame.to_crs(3857), PLACE, metric="haversine", k=2)


def test_a_dry_run_selects_nothing():
    result = select(POINTS, PLACE, k=2, dry_run=True)
    assert (result.selected, result.upper_bound, result.reading["width"]) == ([], None, 3)
    assert "12 rows" in str(result) and "Plan: facility-location, at most 2 rows" in str(result)
