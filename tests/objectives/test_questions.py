"""Budgets, covering, --until, item weights and the metrics of sets, through every way to run."""

from pathlib import Path

import apache_beam as beam
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pytest
import scipy.sparse as sparse
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.testing.util import assert_that, equal_to
from scipy.optimize import Bounds, LinearConstraint, linprog, milp
from scipy.spatial.distance import cdist

from harness import noted, places, refusal, run, without_times
from instances.programs import highs_optimum
from submod_beam import Select, select_files
from submod_core import InputError, Selector, evaluate, select, verify


def sets_and_costs(seed, rows=300, items=80):
    random = np.random.default_rng(seed)
    return (random.random((rows, items)) < 0.05) * 1.0, random.integers(1, 30, rows) * 1.0


def checked(table, objective, **options):
    result = select(table, objective, **options)
    verify(table, result)
    return result


@pytest.mark.parametrize("seed", range(3))
def test_budgeted_coverage_against_highs(seed):
    sets, costs = sets_and_costs(seed)
    matrix = np.block([[-sets.T, np.eye(80)], [costs, np.zeros(80)]])
    is_item = np.arange(380) >= 300
    best = highs_optimum(is_item * 1.0, matrix, -np.inf, np.append(np.zeros(80), 25), ~is_item)
    result = checked(
        {"i": sparse.csr_array(sets), "c": costs}, "coverage", items="i", budget="c=25"
    )
    assert 0.97 * best <= result.value <= best + 1e-6 <= result.upper_bound + 1e-5
    assert (
        costs[result.ranking].sum() <= 25
        and result.passes[0].guarantee is result.proven_factor is None
    )


def test_what_a_budget_allows():
    table = {"worth": [1.0, 1.0, 1.0, 9.0], "price": [0.1, 0.2, 0.0, 0.31]}
    assert sorted(checked(table, "linear", weight="worth", budget={"price": 0.3}).ranking) == [
        0,
        1,
        2,
    ]
    assert checked(table, "linear", weight="worth", budget="price=0").ranking == [2]
    assert (
        "past its --budget"
        in evaluate(table, [3], "linear", weight="worth", budget="price=0.3").violations[0]
    )
    with pytest.raises(InputError, match=r"row 1, column 'price': -0.2"):
        select(table | {"price": [0.1, -0.2, 0, 1]}, "linear", weight="worth", budget="price=1")
    with pytest.raises(
        InputError,
        match=r"at least 1 of 'b' in column 'kind', and costs within --budget price=0\.3",
    ):
        select(
            table | {"kind": list("aaab")},
            "linear",
            weight="worth",
            budget="price=0.3",
            at_least="kind=1",
        )


@pytest.mark.parametrize("pool", [150_000, 40])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.one_in(3)
def test_the_cheapest_cover_against_highs(seed, pool, monkeypatch):
    monkeypatch.setattr("submod_core.data.request.sizing._MAX_FIXED_POOL_ROWS", pool * 4)
    sets, costs = sets_and_costs(seed)
    best = milp(
        costs, constraints=LinearConstraint(sets.T, 1), integrality=1, bounds=Bounds(0, 1)
    ).fun
    relaxed = linprog(costs, -sets.T, -np.ones(80), bounds=(0, 1)).fun
    result = checked(
        {"i": sparse.csr_array(sets), "c": costs}, "coverage", items="i", until="100%", cost="c"
    )
    assert sets[result.ranking].any(axis=0).all() and result.cost == costs[result.ranking].sum()
    assert 0.97 * relaxed <= result.least_needed <= round(best) <= result.cost <= 1.02 * best


def test_deduplication_keeps_a_close_row_for_every_dropped_one():
    random = np.random.default_rng(0)
    vectors = random.normal(size=(2_500, 24))
    vectors = np.vstack([vectors, vectors[:500] + 0.01 * random.normal(size=(500, 24))])
    result = checked(vectors, "covering", metric="cosine", radius=0.01, until=1.0, assign=True)
    assert len(result.selected) == result.least_needed == 2_500
    assert cdist(vectors, vectors[result.ranking], "cosine").min(axis=1).max() <= 0.01
    assert str(result).startswith(
        "2,500 of 3,000 rows reach 100% of the value of all rows; no selection that"
    )
    assert sorted(result.counts) == [1] * 2_000 + [2] * 500


def test_all_of_the_whole_is_every_item_however_light():
    table, weights = {"items": ["a", "b", "a"]}, {"a": 1e18, "b": 1e-9}
    result = checked(table, "coverage", items="items", until="100%", item_weights=weights)
    assert len(result.ranking) == 2
    theirs = evaluate(table, [0], "coverage", items="items", until="100%", item_weights=weights)
    assert theirs.violations == ["it does not reach --until 100%"] and verify(table, theirs)


def test_covering_counts_the_people_within_the_radius(here):
    Path("sites.csv").write_text("site,x\nA,0\nB,100\n")
    Path("people.csv").write_text("x,people\n0,10\n110,50\n300,40\n")
    problem = ("--objective", "covering", "--features", "x", "--radius", 10, "--id", "site")
    problem += ("--reference", "people.csv", "--reference-weight", "people")
    result = run("sites.csv", *problem, "-k", 1, "--assign")
    assert (result["selected"], result["value"], result["upper_bound"]) == (["B"], 50, 50)
    assert noted(result, "covers 50% of the total weight of 100") and result["weights"] == [50]
    result = run("sites.csv", *problem, "--until", "100%", "--restart")
    assert result["least_needed"] == 2 and result["until"]["all_rows"] == 60


@pytest.mark.parametrize("most_pairs", [3_000, 200])
def test_covering_with_more_pairs_than_fit(monkeypatch, most_pairs):
    monkeypatch.setattr("submod_core.model.objectives.facility_location.objective._DENSE_PAIRS", 0)
    points = np.random.default_rng(0).random((400, 2))
    whole = checked(points, "covering", radius=0.15, k=6)
    monkeypatch.setattr(
        "submod_core.model.objectives.facility_location.savings.MAX_PAIRS", most_pairs
    )
    result = checked(points, "covering", radius=0.15, k=6)
    assert (
        0.6 * whole.value <= result.value <= whole.upper_bound and result.upper_bound >= whole.value
    )


@pytest.mark.parametrize(
    "weights",
    [
        {"7": 5, "b": 0.5},
        pd.Series([5, 0.5], [7, "b"]),
        {"weight": [5, 0.5], "note": ["x", "y"], "item": ["7", "b"]},
        "name;how much\n7;5\nb;0,5\n",
    ],
    ids=["dict", "series", "table", "file"],
)
def test_item_weights(here, weights):
    table = pa.table({"tags": ["7", "b,c", "b"]})
    if isinstance(weights, str):
        pyarrow.csv.write_csv(table, "t.csv")
        Path("w.csv").write_text(weights)
        result = run(
            "t.csv",
            "--objective",
            "coverage",
            "--items",
            "tags",
            "-k",
            2,
            "--item-weights",
            "w.csv",
        )
    else:
        result = checked(table, "coverage", items="tags", k=2, item_weights=weights).to_dict()
    assert result["value"] == 6.5 and noted(result, "1 of the 3 items")


def test_jaccard_reads_fingerprints_and_sets_alike(here):
    bits = np.random.default_rng(0).random((1_200, 30)) < 0.2
    table = {
        "bits": ["".join(map(str, row * 1)) for row in bits],
        "tags": [",".join(f"t{at}" for at in np.flatnonzero(row)) for row in bits],
    }
    pyarrow.csv.write_csv(pa.table(table), "t.csv")
    problem = {"metric": "jaccard", "k": 5, "passes": 1, "reference_size": 1_100}
    result = checked(bits, "facility-location", **problem)
    distances = cdist(bits, bits[result.ranking], "jaccard")
    assert result.cost_all_rows == pytest.approx(distances.min(axis=1).mean())
    assert checked(sparse.csr_array(bits), "facility-location", **problem).ranking == result.ranking
    for column in ({"features": "bits"}, {"items": "bits"}, {"items": "tags"}):
        found = select_files(
            "t.csv", "facility-location", output="out", restart=True, **problem, **column
        )
        assert found.ranking == result.ranking and verify(table, found)
    labels = Selector(**problem, items="tags").fit(table).labels_
    assert labels.tolist() == distances.argmin(axis=1).tolist()


def test_manhattan_on_a_sample_with_a_far_row():
    points = np.random.default_rng(0).normal(size=(3_000, 3))
    points[77] = 999_999_999
    result = checked(
        points, "facility-location", metric="manhattan", k=6, reference_size=600, assign=True
    )
    distances = cdist(points, points[result.ranking], "cityblock").min(axis=1)
    assert 77 in result.ranking and result.cost_all_rows == pytest.approx(distances.mean())
    assert result.assignments["distance"].to_numpy() == pytest.approx(distances)


@pytest.mark.parametrize(
    "question", [{"budget": "worth=90"}, {"until": "90%", "cost": "worth"}], ids=["budget", "until"]
)
@pytest.mark.one_in(2)
def test_files_and_pipelines_give_the_result_in_memory(here, question, monkeypatch):
    monkeypatch.setattr("submod_core.data.request.sizing._MAX_FIXED_POOL_ROWS", 100)
    monkeypatch.setattr("submod_core.data.request.sizing._MAX_BLOCK_ROWS", 70)
    problem = {"features": "x,y", "radius": 0.8, "at_most": "kind=9", "passes": 2, **question}
    expected = checked(places(), "covering", **problem)
    pyarrow.csv.write_csv(places(), "places.csv")
    flags = [
        word for name, value in problem.items() for word in (f"--{name.replace('_', '-')}", value)
    ]
    found = run("places.csv", "--objective", "covering", *flags)
    assert without_times(found) == without_times(expected)
    with beam.Pipeline(FnApiRunner()) as pipeline:
        chosen = pipeline | beam.Create([places()]) | Select("covering", **problem)
        assert_that(chosen["result"] | beam.Map(str), equal_to([str(expected)]))


@pytest.mark.parametrize(
    ("words", "flags"),
    [
        ("needs --radius", "covering --features x,y -k 2"),
        ("does not apply to facility-location", "facility-location --features x,y --until 90%"),
        ("applies only with --until", "linear --weight worth -k 2 --cost worth"),
        ("a share such as 95%", "linear --weight worth --until 95"),
        ("no negative --weight", "linear --weight x --until 50%"),
        (
            "No selection was found that reaches --until 50%",
            "linear --weight worth --until 50% -k 3",
        ),
        ("with B a number", "linear --weight worth --budget worth"),
        ("needs matroids alone", "linear --weight worth --budget worth=9 --no-refine"),
        (
            "(--part-rows) does not work with log-det",
            "log-det --features x --budget worth=9 --part-rows 5",
        ),
        ("takes --features of 0 and 1", "facility-location --features worth --metric jaccard -k 2"),
        ("only with --metric jaccard", "facility-location --features x --items kind -k 2"),
        ("has 5 columns", "coverage --items kind -k 2 --item-weights places.csv"),
        ("relevance needs --reference", "relevance --features x -k 2"),
    ],
)
def test_what_makes_no_sense_is_refused(here, capsys, words, flags):
    pyarrow.csv.write_csv(places(), "places.csv")
    assert words in refusal(capsys, "places.csv", "--objective", *flags.split())
