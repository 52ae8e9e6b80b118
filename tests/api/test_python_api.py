import subprocess
import sys
from collections import Counter

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
from sklearn.base import clone

from harness import PLACES_OPTIONS, places, without_times
from instances import Budgeted, Spanning
from submod_core import InputError, Result, Selector, evaluate, select

MATRIX = np.random.default_rng(0).integers(0, 4, (60, 5)) * (
    np.random.default_rng(1).random((60, 5)) < 0.6
)


@pytest.mark.parametrize(
    "convert",
    [pa.Table.to_pandas, pl.from_arrow, pa.Table.to_pydict, pa.Table.to_pylist],
    ids=["pandas", "polars", "dict", "records"],
)
def test_every_kind_of_table_gives_the_same_result_and_its_own_rows(convert):
    table = places(80)
    expected = select(table, "facility-location", **PLACES_OPTIONS)
    result = select(convert(table), "facility-location", **PLACES_OPTIONS)
    assert without_times(result) == without_times(expected)
    assert type(result.table) is type(convert(table))
    names = (
        [row["name"] for row in result.table]
        if isinstance(result.table, list)
        else list(result.table["name"])
    )
    assert names == result.selected == expected.table["name"].to_pylist()


@pytest.mark.parametrize("objective", ["feature-based", "facility-location", "log-det"])
@pytest.mark.parametrize(
    "convert",
    [
        scipy.sparse.csr_matrix,
        scipy.sparse.coo_array,
        np.asfortranarray,
        np.float32,
        np.ndarray.tolist,
    ],
)
def test_every_kind_of_matrix_gives_the_same_value(objective, convert):
    assert select(convert(MATRIX), objective, k=4).value == pytest.approx(
        select(MATRIX, objective, k=4).value
    )


def test_coverage_takes_the_non_zeros_of_a_matrix_as_its_items():
    for matrix in (np.eye(5)[[0, 0, 1, 4]], scipy.sparse.csr_array(np.eye(5)[[0, 0, 1, 4]])):
        assert select(matrix, "coverage", k=4).value == 3


@pytest.mark.parametrize(
    "cells",
    [
        ["a, b", "b,c", ""],
        ['["a", "b"]', "['b', 'c']", "[]"],
        [["a", "b"], ["b", "c", "c"], None],
        ["[1 2]", "[2, 3]", None],
    ],
)
def test_coverage_reads_lists_in_any_spelling(cells):
    assert select({"tags": cells}, "coverage", items="tags", k=3).gains == [2, 1, 0]


def test_a_quoted_item_keeps_its_comma():
    assert select({"tags": ['["a, b"]', "a,b"]}, "coverage", items="tags", k=2).gains == [2, 1]


def test_the_ranking_is_greedy_and_its_gains_add_up():
    result = select(MATRIX, "feature-based", k=8)
    assert sum(result.gains) == pytest.approx(result.value)
    assert all(a >= b - 1e-12 for a, b in zip(result.gains, result.gains[1:], strict=False))
    assert result.gains[0] == pytest.approx(np.sqrt(MATRIX[result.ranking[0]]).sum())


def test_a_result_displays_as_text_and_as_safe_html_and_reads_back():
    result = select(
        {"name": ["<b>x</b>", "y"], "worth": [2, 1]}, "linear", weight="worth", id="name", k=1
    )
    assert str(result).startswith("1 of 2 rows: value 2; no selection can do better than 2")
    assert "&lt;b&gt;x" in result._repr_html_() and "<b>x" not in result._repr_html_()
    assert Result.from_dict(result.to_dict()) == result


def test_a_printed_bound_is_rounded_away_from_the_answer():
    assert "better than 1.00001 " in str(select([1.0000001], "linear", k=1))
    result = select([[0.0], [1.9999999]], "facility-location", k=1, target=1)
    assert float(str(result).split("than ")[1].split()[0]) <= result.cost_lower_bound < 1


def test_evaluate_scores_any_selection_with_the_same_bound():
    table = places(80)
    best = select(table, "facility-location", **PLACES_OPTIONS)
    same = evaluate(table, best.selected, "facility-location", **PLACES_OPTIONS)
    assert (same.cost, same.cost_lower_bound) == (best.cost, best.cost_lower_bound)
    reds = table.filter(pa.compute.equal(table["kind"], "red"))["name"].to_pylist()
    poor = evaluate(table, reds[:2], "facility-location", **PLACES_OPTIONS)
    assert poor.certified == best.cost_lower_bound / poor.cost < 0.8 and not poor.violations
    broken = evaluate(table, reds[:7], "facility-location", **PLACES_OPTIONS)
    assert (
        len(broken.violations) == 2
        and broken.certified == 0
        and "violates the constraints" in str(broken)
    )


def test_the_selector_follows_scikit_learn():
    labels = np.arange(60) % 3
    selector = clone(Selector(6, "feature-based", at_most={"y": 2}))
    with pytest.raises(InputError, match="fit before"):
        selector.transform(MATRIX)
    rows, chosen = selector.fit_transform(MATRIX, labels)
    assert (rows == MATRIX[selector.ranking]).all() and Counter(chosen) == {0: 2, 1: 2, 2: 2}
    assert selector.gains.sum() == pytest.approx(selector.result.value)
    assert (
        selector.fit_transform(pd.DataFrame(MATRIX), labels)[0].index.tolist()
        == selector.ranking.tolist()
    )


def test_faster_methods_of_own_oracles_are_used_and_change_nothing():
    calls = Counter()

    class Quick(Budgeted):
        def gains(self, selected, rows):
            calls["gains"] += 1
            return [self.value([*selected, row]) - self.value(selected) for row in rows]

    class QuickSpanning(Spanning):
        def can_add(self, selected, rows):
            calls["can_add"] += 1
            return [self.is_independent([*selected, row]) for row in rows]

    table = {"worth": np.random.default_rng(0).random(60), "vector": MATRIX}
    quick = select(table, Quick(9, 0), matroid=QuickSpanning())
    assert quick.ranking == select(table, Budgeted(9, 0), matroid=Spanning()).ranking
    assert len(quick.ranking) == 5 and calls["gains"] and calls["can_add"]


def test_a_quota_for_one_value_replaces_the_general_one():
    table = {"worth": [9, 8, 7, 6, 5], "a:b": ["x:y", "x:y", "z", "z", "z"]}
    for quotas in (["a:b=1", "a:b:x:y=2"], {"a:b": {"z": 1}}):
        assert select(table, "linear", weight="worth", at_most=quotas).ranking == [0, 1, 2]
    assert (
        "Did you mean 'z'" in select(table, "linear", weight="worth", at_most="a:b:zz=1").notes[0]
    )


def test_hyperedges_may_be_lists_of_any_length():
    table = {"worth": [5, 3, 3, 1], "team": [["a", "b", "c"], ["a"], ["b", "d"], ["e"]]}
    result = select(table, "linear", weight="worth", degree={"team": 1})
    assert (sorted(result.ranking), result.p) == ([1, 2, 3], 3)


@pytest.mark.parametrize(
    ("objective", "options", "message"),
    [
        ("facility-locaton", {}, "Did you mean 'facility-location'"),
        ("linear +", {}, "Cannot read the objective"),
        ("0*linear", {}, "weight must be a number above 0"),
        ("linear", {"wieght": "worth"}, "Did you mean 'weight'"),
        ("linear", {"k": 2}, "linear needs --weight"),
        ("linear", {"weight": "worth"}, "Give -k"),
        ("linear", {"weight": "worth", "k": -1}, "-k must be a whole number"),
        ("linear", {"weight": "worth", "k": 2.5}, "-k must be a whole number"),
        ("linear", {"weight": "worth", "k": 10**8}, "limit for this problem is 16,777,216"),
        (
            "linear",
            {"weight": "worth", "k": 2, "metric": "cosine"},
            "--metric does not apply to linear",
        ),
        (
            "linear",
            {"weight": "worth", "k": 2, "target": 99},
            "--target must be above 0 and at most 1",
        ),
        ("linear", {"weight": "worth", "at_most": "kind"}, "COL=N or COL:VALUE=N"),
        ("linear", {"weight": "worth", "at_most": ["kind=1", "kind=2"]}, "two limits"),
        (
            "linear",
            {"weight": "worth", "at_most": "kind=1", "at_least": "kind=2"},
            "at least 2 and at most 1",
        ),
        (
            "linear",
            {"weight": "worth", "k": 5, "at_least": "kind=2"},
            "needs 6 rows, but -k allows 5",
        ),
        ("linear", {"weight": "worth", "k": 5, "at_least": "kind:gren=2"}, "Did you mean 'green'"),
        ("linear", {"weight": "worth", "k": 1, "include": [0, 1]}, "--include violate the"),
        ("linear", {"weight": "worth", "k": 2, "include": "p999", "id": "name"}, "no usable row"),
        ("linear", {"weight": "worth", "k": 2, "include": "red", "id": "kind"}, "several rows"),
        (
            "linear",
            {"weight": "name", "k": 2},
            "row 0, column 'name': 'p000' is not a finite number",
        ),
        (
            "facility-location",
            {"features": "x", "k": 2, "metric": "haversine"},
            "latitude, then longitude",
        ),
        (
            "facility-location",
            {"features": "x,y", "metric": "haversine", "standardize": True},
            "contradicts",
        ),
        ("facility-location", {"features": "x", "k": 2, "reference_size": 10**7}, "past the limit"),
        ("facility-location", {"k": 2, "kernel": "precomputed"}, "give --similarities instead"),
        (
            "facility-location",
            {"features": "x", "k": 2, "reference": {"z": [1]}},
            "reference table has no column 'x'",
        ),
        ("log-det", {"features": "x", "k": 2, "bandwidth": 1}, "only to --kernel rbf"),
        ("probabilistic-coverage", {"features": "worth", "k": 2}, "is above 1"),
        ("cut", {"neighbors": "name"}, "cut needs --id"),
        ("cut", {"neighbors": "name", "id": "kind"}, "one row for each node"),
        ("nowhere:Thing", {"k": 2}, "Cannot import 'nowhere'"),
        (object(), {"k": 2}, "needs a method value"),
        ("instances:Budgeted", {"k": 2}, "Budgeted raised TypeError"),
    ],
)
def test_wrong_options_are_named(objective, options, message):
    with pytest.raises(InputError, match=message):
        select(places(30), objective, **options)


def test_too_wide_features_are_refused_at_once():
    with pytest.raises(InputError, match="1,000,000 wide"):
        select(scipy.sparse.eye_array(10, 10**6), "facility-location", k=2)


def test_neither_the_core_nor_the_help_imports_beam():
    script = """
import sys, submod_core, submod_beam.command.cli
try:
    submod_beam.command.cli.main(["select", "--help"])
except SystemExit:
    assert "numba" not in sys.modules
submod_core.select([1.0, 2.0], "linear", k=1), submod_core.Selector, submod_core.check_matroid
assert "apache_beam" not in sys.modules
"""
    assert "common options:" in subprocess.check_output([sys.executable, "-c", script], text=True)


def test_a_selector_does_not_take_the_numbers_of_sites_for_rows_of_pairs():
    pairs = {"site": ["a", "a", "b", "b"], "client": ["x", "y", "x", "y"], "km": [5, 5, 1, 1]}
    selector = Selector(1, pairs=["site", "client"], features="km").fit(pairs)
    assert selector.result.selected == ["b"]
    with pytest.raises(InputError, match=r"result\.table"):
        selector.transform(pairs)


def test_a_text_column_among_the_features_points_to_the_option_for_text():
    people = {"name": ["Ann Lee", "Bo Chen", "Ann Lee"], "age": [30, 41, 30]}
    with pytest.raises(InputError, match="To compare texts, give it as --text"):
        select(people, "facility-location", features="age,name", k=1)
