"""Similarities, directions, hashes and sets in memory, against plain arithmetic."""

from itertools import combinations

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse

from submod_core import InputError, dedup, select, verify

FRAME = pd.DataFrame({"w": [5, 9, 7, 1], "g": list("xxyy")})


def solved(table, objective, **options):
    result = select(table, objective, **options)
    assert not verify(table, result).unconfirmed
    return result


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.one_in(3)
def test_similarities_in_any_form_give_the_best_mean(seed):
    random, form = np.random.default_rng(seed), seed % 4
    matrix = random.uniform(-(seed % 3 == 0), 1, (7, 5)) * 10.0 ** random.integers(-3, 9)
    is_listed = (
        (random.random(matrix.shape) < 0.7) | np.eye(7, 5, dtype=bool) | np.eye(7, 5, -2, bool)
    )
    least = float(np.median(matrix)) if seed % 5 == 0 else None
    floor = min(matrix[is_listed].min(), 0) if least is None else least
    sites, clients = np.nonzero(is_listed)
    table, options = [
        (np.where(is_listed, matrix, np.nan), {}),
        (np.where(is_listed, matrix, np.nan).T, {"transpose": True}),
        (scipy.sparse.csr_array(matrix * is_listed), {}),
        ({"s": sites, "c": clients, "v": matrix[is_listed]}, {"pairs": "s,c"}),
    ][form]
    options |= {"part_rows": 3} if seed % 7 == 0 else {}
    result = solved(
        table, "facility-location", similarities=True, radius=least, k=2, assign=True, **options
    )

    def mean(rows):
        return np.where(is_listed, matrix, floor)[list(rows)].max(axis=0).clip(floor).mean()

    best = max(map(mean, combinations(range(7), 2)))
    assert result.value == pytest.approx(mean(result.selected)) and result.cost is None
    assert result.upper_bound >= best and "mean similarity" in str(result)
    assert best <= 0 or result.certified * best <= result.value * (1 + 1e-12)
    served = result.assignments.drop_null().to_pydict()
    assert served["similarity"] == pytest.approx(matrix[served["selected_row"], served["row"]])


def test_similarities_count_as_their_mean_in_a_sum():
    table = {"s": np.array([[1, 0.5], [0.2, 0.9]]), "fee": [-0.1, -2.0]}
    options = {"features": "s", "similarities": True, "weight": "fee"}
    assert solved(table, "2*facility-location + linear", **options).value == pytest.approx(1.4)


@pytest.mark.parametrize("seed", range(4))
def test_pairs_that_are_listed_once_equal_the_whole_matrix(seed):
    points = np.random.default_rng(seed).random(8)
    (first, second), matrix = np.triu_indices(8, 1), np.abs(points[:, None] - points)
    best = min(matrix[list(rows)].min(axis=0).mean() for rows in combinations(range(8), 2))
    lines = {"a": first, "b": second, "d": matrix[first, second]}
    for table, options in (
        (lines, {"pairs": "a,b", "undirected": True}),
        (np.tril(matrix), {"metric": "precomputed"}),
        (np.where(np.tri(8), np.nan, matrix), {"metric": "precomputed"}),
    ):
        assert solved(table, "facility-location", k=2, **options).cost == pytest.approx(best)


def test_dedup_takes_no_empty_half_or_padding_for_rows():
    half = np.triu(np.abs(np.subtract.outer(*[np.array([0, 0.1, 5, 9])] * 2)))
    clean = dedup(half, metric="precomputed", radius=1)
    assert clean.kept.tolist() == [0, 2, 3] and verify(half, clean)
    hits = {"query": [0, 0, 2], "hit": [1, -1, 1], "d": [0.1, 3.4e38, 5]}
    assert dedup(hits, pairs="query,hit", radius=1).rows == 3


def test_a_matrix_with_routes_one_way_is_read_as_it_is():
    downstream = np.array(
        [[0, 1, 2, np.nan], [np.nan, 0, 1, 5], [np.nan] * 2 + [0, 1], [np.nan] * 3 + [0]]
    )
    result = solved(downstream, "covering", metric="precomputed", radius=9, until=1)
    assert len(result.ranking) == 2 and "--undirected" in " ".join(result.notes)


@pytest.mark.parametrize("form", ["uint64", "int64", "python", "decimal", "hex", "bytes", "octets"])
def test_hashes_in_any_form_differ_by_their_bits(form):
    random = np.random.default_rng(0)
    hashes = random.integers(0, 2**64, 8, np.uint64).repeat(5)
    hashes ^= np.uint64(1) << random.integers(0, 64, 40).astype(np.uint64)
    plain = hashes.tolist()
    column = {
        "uint64": hashes,
        "int64": hashes.view(np.int64),
        "python": plain,
        "decimal": list(map(str, plain)),
        "hex": list(map(hex, plain)),
        "bytes": [each.to_bytes(8) for each in plain],
        "octets": hashes.view(np.uint8).reshape(-1, 8),
    }[form]
    apart = np.array([[(a ^ b).bit_count() for a in plain] for b in plain])
    result = solved({"h": column}, "facility-location", features="h", metric="hamming", k=3)
    assert result.cost == pytest.approx(apart[result.ranking].min(axis=0).mean())
    clean = dedup({"h": column}, features="h", metric="hamming", radius=2)
    assert clean.kept.tolist() == list(range(0, 40, 5)) and verify({"h": column}, clean)


def test_hashes_that_became_floats_are_refused():
    with pytest.raises(InputError, match="lose bits"):
        select([2.0**63, 1.0], "facility-location", metric="hamming", k=1)


@pytest.mark.parametrize(
    "cells",
    [
        pd.DataFrame({"t": list("abbb"), "i": list("xxyz")}).groupby("t")["i"].unique(),
        [frozenset("x"), frozenset("xyz")],
        [{("f", 1)}, {("f", 1), ("g", 2), ("f", 2)}],
        [{(1, 2)}, {(1, 2), (2, 1), (1, 3)}],
        pa.array([["x"], ["x", "y", "z"]], pa.list_view(pa.string())),
    ],
)
def test_any_collection_holds_items(cells):
    assert solved({"has": cells}, "coverage", items="has", k=2).value == 3


def test_a_dict_of_sets_has_ids_as_its_keys():
    result = solved({"t1": {1}, "t2": {1, 2, 3}, "t3": {3}}, "coverage", k=1)
    assert (result.selected, result.value, result.table) == (["t2"], 3, {"t2": {1, 2, 3}})


def test_a_mask_marks_rows_and_a_series_maps():
    assert solved(FRAME, "linear", weight="w", k=2, include=FRAME.w < 2).ranking == [1, 3]
    with pytest.raises(InputError, match="another index"):
        select(FRAME, "linear", weight="w", k=2, include=FRAME.w[::-1] < 2)
    assert (
        solved(FRAME, "linear", weight="w", at_most={"g": pd.Series({"x": 2, "y": 1})}).value == 21
    )


def test_one_vector_is_one_reference_row():
    result = solved([[0, 1], [1, 1], [5, 1]], "facility-location", k=1, reference=np.array([4, 1]))
    assert (result.ranking, result.cost) == ([2], 1)


def test_a_dot_names_a_field():
    rows = [{"m": {"id": name, "s": {"v": v}}} for name, v in (("a", 1), ("b", 5))]
    assert solved(rows, "linear", weight="m.s.v", id="m.id", k=1).selected == ["b"]
