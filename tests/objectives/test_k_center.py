"""k-center, beside an integer program and a plain farthest-first."""

from pathlib import Path
from unittest.mock import patch

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.spatial.distance import cdist

from harness import places, refusal, result_in, run, submod, without_times
from submod_core import InputError, Selector, evaluate, select, verify

FLAGS = ("--objective", "k-center", "--features", "x,y", "--id", "name")


def points_of(table):
    return np.column_stack([table["x"], table["y"]])


def largest(distances, rows, outliers=0):
    return np.sort(distances[rows].min(axis=0))[-1 - outliers]


def optimum(distances, k, outliers=0, groups=None, most=None):
    """The least distance within which an integer program finds a cover. Rows are sites."""
    sites, clients = distances.shape
    radii, rest = np.unique(distances), np.zeros(clients)
    limits = [
        (np.append(np.ones(sites), rest), k),
        (np.append(np.zeros(sites), rest + 1), outliers),
    ]
    limits += [(np.append(groups == it, rest), most) for it in set([] if most is None else groups)]
    counts = [LinearConstraint(row, ub=limit) for row, limit in limits]
    while len(radii) > 1:
        middle = (len(radii) - 1) // 2
        served = LinearConstraint(np.hstack([radii[middle] >= distances.T, np.eye(clients)]), lb=1)
        free = np.zeros(sites + clients)
        found = milp(free, constraints=[served, *counts], integrality=1, bounds=Bounds(0, 1))
        radii = radii[: middle + 1] if found.success else radii[middle + 1 :]
    return radii[0]


def farthest_first(points, k):
    served = cdist(points[:1], points)[0]
    for _ in range(k - 1):
        served = np.minimum(served, cdist(points[[served.argmax()]], points)[0])
    return served.max()


@pytest.mark.parametrize(
    ("metric", "outliers", "most"),
    [("euclidean", 0, None), ("manhattan", 5, None), ("cosine", 0, 2), ("sqeuclidean", 3, 2)],
)
def test_it_finds_the_optimum_and_proves_most_of_it(metric, outliers, most):
    table = places(120, outliers)
    points, kinds = points_of(table), table["kind"].to_numpy()
    distances = cdist(points, points, metric.replace("manhattan", "cityblock"))
    options = {"metric": metric, "outliers": outliers, "at_most": most and {"kind": most}}
    result = select(table, "k-center", features="x,y", k=6, target=1, **options)
    best = optimum(distances, 6, outliers, kinds, most)
    assert result.cost == pytest.approx(largest(distances, result.selected, outliers))
    assert 0.85 * best < result.cost_lower_bound <= best == pytest.approx(result.cost)
    assert verify(table, result).bound == pytest.approx(result.cost_lower_bound)


def test_a_table_beyond_the_pool_is_measured_whole_and_beats_farthest_first():
    random = np.random.default_rng(0)
    points = np.vstack([random.normal(size=(5_997, 2)), [[9, 9], [-9, 8], [0, -12]]])
    with patch("submod_core.data.request.sizing._MAX_FIXED_POOL_ROWS", 500):
        result = select({"at": points}, "k-center", features="at", k=12)
    assert len(result.passes) > 1
    assert result.cost == pytest.approx(cdist(points[result.selected], points).min(axis=0).max())
    assert 0.8 * result.cost < result.cost_lower_bound <= result.cost < farthest_first(points, 12)
    assert verify({"at": points}, result).bound == pytest.approx(result.cost_lower_bound)


def test_a_share_of_outliers_is_rounded_down_and_said():
    result = select(places(150), "k-center", features="x,y", k=3, outliers="5%")
    assert result.outliers == 7 and "without the 7 worst-served" in str(result)


def test_the_command_agrees_with_python_and_assigns_each_row(here):
    pq.write_table(table := places(400), "in.parquet", row_group_size=90)
    limits = ("-k", 5, "--at-most", "kind=2", "--outliers", 2, "--include", "p007")
    result = run("in.parquet", *FLAGS, *limits, "--assign")
    options = {"k": 5, "at_most": "kind=2", "outliers": 2, "include": ["p007"], "id": "name"}
    in_memory = select(table, "k-center", features="x,y", **options)
    assert without_times(result)["passes"] == without_times(in_memory)["passes"]
    assert result["selected"] == in_memory.selected and "p007" in result["selected"]
    served = pq.read_table(next(Path("out").glob("assignments*")))["distance"]
    assert np.sort(served)[-3] == pytest.approx(result["cost"])
    assert "largest distance" in Path("out/report.html").read_text("utf-8")


def test_more_passes_go_on_from_a_checkpoint(here):
    pq.write_table(places(3_000), "in.parquet")
    words = ("in.parquet", *FLAGS, "-k", 10, "--target", 1, "--passes")
    with patch("submod_core.data.request.sizing._MAX_FIXED_POOL_ROWS", 300):
        run(*words, 1)
        resumed, straight = run(*words, 3), run(*words, 3, output="straight")
    assert without_times(resumed) == without_times(straight) and len(resumed["passes"]) == 3


def test_listed_routes_serve_clients_that_are_no_rows(here, capsys):
    random = np.random.default_rng(1)
    minutes = random.integers(1, 60, (15, 40)).astype(float)
    minutes[random.random(minutes.shape) < 0.3] = np.inf
    sites, clients = np.nonzero(minutes < np.inf)
    routes = {"site": [f"s{it}" for it in sites], "town": [f"t{it}" for it in clients]}
    pyarrow.csv.write_csv(pa.table(routes | {"minutes": minutes[sites, clients]}), "routes.csv")
    words = ("routes.csv", "--objective", "k-center", "--pairs", "site,town")
    words += ("--features", "minutes")
    result = run(*words, "-k", 4, "--target", 1)
    assert result["cost_lower_bound"] <= optimum(minutes, 4) == result["cost"]
    assert "a route to every client" in refusal(capsys, *words, "-k", 1, output="one")


def test_another_table_holds_the_clients():
    sites, towns = places(40), places(90, seed=1)
    result = select(sites, "k-center", features="x,y", reference=towns, k=4, target=1)
    assert result.cost == pytest.approx(optimum(cdist(points_of(sites), points_of(towns)), 4))


def test_another_selection_is_judged():
    table = places(100)
    distances = cdist(points_of(table), points_of(table))
    result = evaluate(table, [0, 1, 2], "k-center", features="x,y", k=3)
    assert result.cost == pytest.approx(largest(distances, [0, 1, 2]))
    assert result.cost_lower_bound <= optimum(distances, 3) < result.cost


def test_the_estimator_labels_each_row_by_its_nearest_centre():
    points = points_of(places(100))
    fitted = Selector(4, "k-center").fit(points)
    assert (fitted.labels_ == cdist(points[fitted.ranking], points).argmin(axis=0)).all()


def test_equal_rows_leave_no_distance():
    result = select({"x": np.ones((30, 2))}, "k-center", features="x", k=2)
    assert (result.cost, result.cost_lower_bound, result.certified) == (0, 0, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": "worth=9"}, "--budget does not apply to k-center"),
        ({"radius": 1}, "--radius does not apply to k-center"),
        ({"reference_weight": "worth"}, "--reference-weight does not apply"),
        ({"outliers": 30}, "--outliers can be 29 at most"),
        ({"passes": 0}, "contradicts --passes 0"),
    ],
)
def test_what_has_no_meaning_for_it_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        select(places(30), "k-center", features="x,y", k=2, **options)


def test_a_raised_bound_is_refuted(here):
    pq.write_table(places(200), "in.parquet")
    run("in.parquet", *FLAGS, "-k", 5)
    arrays = dict(np.load("out/certificate.npz"))
    (name,) = (it for it, array in arrays.items() if array.shape == (1,) and array.dtype == float)
    np.savez("out/certificate.npz", **arrays | {name: 1.2 * arrays[name]})
    assert result_in("out")["cost_lower_bound"] > 0 and submod("verify", "out") == 1


def nearly_all_forbidden(count=400):
    table = places(count)
    kinds = ["open" if at in (17, 301) else "closed" for at in range(count)]
    return table.set_column(table.schema.get_field_index("kind"), "kind", pa.array(kinds))


@pytest.mark.parametrize("seed", range(3))
def test_allowed_rows_are_sought_where_quotas_forbid_all_of_the_sample(cramped, here, seed):
    pq.write_table(table := nearly_all_forbidden(), "in.parquet", row_group_size=90)
    result = run("in.parquet", *FLAGS, "-k", 2, "--at-most", "kind:closed=0", "--seed", seed)
    distances = cdist(points_of(table), points_of(table))
    assert sorted(result["selected"]) == ["p017", "p301"]
    assert result["cost"] == pytest.approx(largest(distances, [17, 301]))
    assert result["cost_lower_bound"] <= result["cost"] and submod("verify", "out") == 0
    options = {"k": 2, "at_most": "kind:closed=0", "seed": seed, "id": "name"}
    assert select(table, "k-center", features="x,y", **options).selected == result["selected"]


def test_quotas_that_together_forbid_every_row_are_refused(cramped):
    table = {"x": np.arange(60.0), "a": list("ab") * 30, "b": list("ba") * 30}
    with pytest.raises(InputError, match="needs a row, and the constraints allow none"):
        select(table, "k-center", features="x", k=2, at_most=["a:a=0", "b:a=0"])
