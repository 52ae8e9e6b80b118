"""Deduplication in memory, against a plain loop."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from plain_rule import by_the_rule, dropped_in, nearness
from scipy.spatial.distance import cdist
from scipy.stats import beta

from submod_core import InputError, dedup, verify
from submod_core.run.dedup.missed_pairs import estimate_missed_share

# Whole points lie at these very distances.
REACHES = {
    "euclidean": [0, 1, 2, 5],
    "sqeuclidean": [1, 2, 5],
    "manhattan": [0, 1, 3],
    "cosine": [0, 0.04, 0.2, 0.5],
    "jaccard": [0, 0.25, 0.4, 0.5],
    "haversine": [0, 120, 300],
}


@pytest.fixture
def crowded(small_shards, monkeypatch):
    """Many rounds, small clumps and indexes for small groups."""
    monkeypatch.setattr("submod_core.run.dedup.rounds.TASK_SIZE", 60)
    monkeypatch.setattr("submod_core.data.neighbours.tight_clusters.MIN_CLUSTER_ROWS", 3)
    monkeypatch.setattr("submod_core.data.neighbours.radius._FEW_PAIRS", 9)
    monkeypatch.setattr("submod_core.verification.checker.duplicates._SMALL_GROUP", 4)
    monkeypatch.setattr("submod_core.verification.checker.arrays._CHUNK_ROWS", 16)


def points_for(random, metric, count, width):
    if metric == "jaccard":
        return random.integers(0, 2, (count, 6)).astype(float)
    points = np.zeros((count, 2 if metric == "haversine" else width))
    points[:, :2] = random.integers(1, 9, (count, 2))
    if random.random() < 0.5:  # near copies, which a threshold may cut through
        points[:, 0] += random.integers(0, 3, count) / 16
    return points


@pytest.mark.parametrize("seed", range(72))
@pytest.mark.one_in(2)
def test_every_option_agrees_with_a_plain_loop(seed, crowded, request):
    random = np.random.default_rng(seed)
    metric, count = list(REACHES)[seed // 2 % 6], int(random.choice([1, 2, 30, 70, 70]))
    reach, width = float(random.choice(REACHES[metric])), random.choice([2, 20])
    if seed % 5 == 0:
        request.getfixturevalue("relays")
    table, old = (
        {"x": points_for(random, metric, size, width), "g": random.integers(0, 3, size)}
        for size in (count, 8)
    )
    table["q"] = random.integers(-2, 3, count)
    options = {"radius": reach}
    if metric in ("cosine", "jaccard") and random.random() < 0.7:
        options = {"similarity": round(1 - reach, 9)}
    near, near_old = (nearness(table["x"], each["x"], metric, reach) for each in (table, old))
    for name, value in (("prefer", "q"), ("within", "g"), ("against", old)):
        options |= {name: value} if random.random() < 0.5 else {}
    if "within" in options:
        near &= table["g"][:, None] == table["g"]
        near_old &= table["g"][:, None] == old["g"]
    result = dedup(table, features="x", metric=metric, **options)
    kept, dropped = by_the_rule(
        near, table.get(options.get("prefer")), near_old if "against" in options else None
    )
    assert (result.kept.tolist(), dropped_in(result.duplicates)) == (kept, dropped)
    assert "no two kept rows" in verify(table, result).confirmed[-1]  # which checks the distances


def test_a_chain_in_input_order_crosses_all_shards(crowded):
    result = dedup(np.arange(300.0), radius=1)
    assert result.kept.tolist() == list(range(0, 300, 2))
    assert str(result).endswith("has a kept duplicate, and no two kept rows are duplicates.")


def test_the_stricter_thresholds_are_runs_of_their_own(small_shards):
    points = np.random.default_rng(0).normal(size=(300, 4))
    result = dedup(points, similarity=0.95)
    assert [each["threshold"] for each in result.stricter][::3] == [0.955, 0.97, 0.985, 1]
    for each in result.stricter:
        assert each["duplicate_rows"] == dedup(points, similarity=each["threshold"]).duplicate_rows
    assert result.stricter_is_exact and "0.955" in result._repr_html_()


@pytest.mark.parametrize("share", [0.3, 0.8, 0.99, 1])
@pytest.mark.parametrize("form", ["cosine", "manhattan", "clumps", "groups"])
@pytest.mark.one_in(3)
def test_keep_finds_a_threshold_that_gives_the_same_rows(form, share, small_shards):
    random = np.random.default_rng(1)
    table = {"x": random.normal(size=(400, 5)), "g": random.integers(0, 9, 400)}
    table["x"][:200] *= 1e-3 if form == "clumps" else 1
    options = {"features": "x", "within": "g" if form == "groups" else None}
    options |= {"cosine": {}, "manhattan": {"metric": form}}.get(form, {"metric": "euclidean"})
    result = dedup(table, keep=share, **options)
    assert abs(result.kept_rows - 400 * share) <= 2 and verify(table, result)
    again = dedup(table, similarity=result.similarity, radius=result.radius, **options)
    assert again.kept.tolist() == result.kept.tolist()
    assert f"{result.similarity or result.radius:.15g}." in result.notes[0]


def test_keep_says_when_no_threshold_gives_the_share():
    result = dedup([1.0, 1, 1, 1, 2, 2, 3, 3, 3, 3], keep="80%", metric="euclidean")
    assert (result.radius, result.kept_rows) == (0, 3) and "That keeps 30.0%" in result.notes[1]
    groups = {"x": [1.0, 2, 3, 4, 5, 6], "g": list("aabbcc")}
    assert dedup(groups, features="x", within="g", keep=0.1, metric="euclidean").kept_rows == 3


@pytest.mark.parametrize("seed", range(12))
def test_listed_pairs_agree_with_a_plain_loop(seed):
    random = np.random.default_rng(seed)
    ends, values = random.integers(0, 25, (60, 2)), random.integers(0, 10, 60) / 10
    lines = {"a": [f"r{at}" for at in ends[:, 0]], "b": [f"r{at}" for at in ends[:, 1]]}
    options, counts = [
        ({}, values < 1),
        ({"radius": 0.3}, values <= 0.3),
        ({"similarity": 0.6}, values >= 0.6),
    ][seed % 3]
    names, quality = list(dict.fromkeys(ends.reshape(-1).tolist())), None
    if seed % 2:
        names, quality = list(range(30)), random.integers(0, 3, 30)
        rows = {"name": [f"r{at}" for at in names], "q": quality}
        options |= {"reference": rows, "id": "name", "prefer": "q"}
    near = np.zeros((30, 30), bool)
    near[ends[counts, 0], ends[counts, 1]] = True
    result = dedup(lines | {"value": values}, pairs="a,b", **options)
    kept, dropped = by_the_rule((near | near.T)[names][:, names], quality)
    assert (result.kept.tolist(), dropped_in(result.duplicates)) == (kept, dropped)
    assert result.duplicates["kept_id"].to_pylist() == [
        f"r{names[dropped[at][0]]}" for at in sorted(dropped)
    ]
    assert "no two kept rows" in verify(lines | {"value": values}, result).confirmed[-1]


def test_pairs_may_carry_the_preference_and_have_a_share_kept():
    lines = {"a": list("abc"), "b": list("bca"), "d": [0.1, 0.2, 0.3], "q": [1, 2, 3]}
    result = dedup(lines, pairs="a,b", prefer="q", radius=0.2)
    assert result.table.to_pydict() == {"a": ["a", "c"], "q": [1, 3]}
    assert dedup(lines, pairs="a,b", features="d", keep=0.7).kept_rows == 2


@pytest.mark.parametrize("seed", range(3))
def test_sets_and_matrices_agree_with_their_points(seed, monkeypatch):
    monkeypatch.setattr("submod_core.data.neighbours.set_join._PAIRS_PER_BATCH", 50)
    bits = np.random.default_rng(seed).random((60, 7)) < 0.3
    kept, dropped = by_the_rule(nearness(bits * 1, bits * 1, "jaccard", 0.4))
    items = {"tags": [",".join(f"t{at}" for at in np.flatnonzero(row)) for row in bits]}
    for table, options in (
        (items, {"items": "tags", "similarity": 0.6}),
        (cdist(bits, bits, "jaccard"), {"metric": "precomputed", "radius": 0.4}),
    ):
        result = dedup(table, **options)
        assert (result.kept.tolist(), dropped_in(result.duplicates)) == (kept, dropped)
        assert "no two kept rows" in verify(table, result).confirmed[-1]


@pytest.mark.parametrize("kind", ["text", "date", "moment"])
def test_the_latest_date_is_preferred(kind):
    days = ["2026-01-02", "2026-03-01", "2025-12-31"]
    days = {"text": days, "date": pa.array(days).cast(pa.date32())}.get(
        kind, pd.to_datetime(days, utc=True)
    )
    assert dedup({"x": [1, 1, 1], "day": days}, features="x", radius=0, prefer="day").kept == [1]


def test_bad_rows_are_in_neither_table_and_frames_stay_frames():
    frame = pd.DataFrame({"x": [1, None, 1.5, 9], "y": [0, 0, 0, 4]}, index=list("abcd"))
    result = dedup(frame, features="x,y", radius=1, on_bad_row="skip", id="index", standardize=True)
    assert list(result.table.index) == ["a", "d"] and result.skipped == 1 and verify(frame, result)
    assert result.duplicates.select(["id", "kept_id"]).to_pylist() == [{"id": "c", "kept_id": "a"}]


@pytest.mark.parametrize("scope", [{}, {"within": "g"}, {"against": True}])
def test_an_approximate_search_says_how_many_it_missed(scope, few_probes, monkeypatch):
    monkeypatch.setattr("submod_core.data.graph.layout._MIN_OVERLAP_FOR_RADIUS", 1)
    monkeypatch.setattr("submod_core.data.graph.radius_lists._LEAF_ROWS", 4)
    random = np.random.default_rng(0)
    table = {"x": random.normal(size=(600, 3)), "g": random.integers(0, 2, 600)}
    old = random.normal(size=(100 * ("against" in scope), 3))
    options = scope | ({"against": {"x": old}} if len(old) else {})
    result = dedup(table, features="x", radius=0.5, search="approximate", **options)
    kept, groups = table["x"][result.kept], table["g"][result.kept] * ("within" in scope)
    near = ((cdist(kept, kept) <= 0.5) & (groups[:, None] == groups)).sum(axis=1) > 1
    missed = (near | (cdist(kept, old) <= 0.5).any(axis=1)).sum()
    assert missed and (result.missed["found"], result.missed["checked"]) == (missed, len(kept))
    assert f"{missed} of {len(kept)} sampled" in str(result)
    assert f"{missed} have one" in verify(table, result).unconfirmed[-1]


@pytest.mark.parametrize(("checked", "found"), [(5_000, 0), (5_000, 17), (40, 39)])
def test_the_estimate_is_clopper_and_pearsons(checked, found):
    expected = beta.ppf(0.95, found + 1, checked - found)
    assert estimate_missed_share(10**6, checked, found)["at_most"] == pytest.approx(expected)


@pytest.mark.parametrize(
    "options", [{}, {"within": "g"}, {"against": True}, {"search": "approximate"}]
)
def test_a_clump_does_not_cost_its_square(options, monkeypatch):
    from submod_core.data.neighbours.vectors import Vectors

    pairs, measure = [], Vectors.measure
    monkeypatch.setattr(Vectors, "measure", lambda *it: pairs.append(len(it[1])) or measure(*it))
    points = np.random.default_rng(0).normal(size=(20_000, 24))
    points[1_000:] = points[0] + 1e-4 * points[1_000:] * ("within" not in options)
    table = {"x": points, "g": np.arange(20_000) // 2}
    options = options | ({"against": {"x": points[500:]}} if "against" in options else {})
    result = dedup(table, features="x", similarity=0.99, **options)
    assert result.kept_rows == {"within": 10_500, "against": 499}.get(next(iter(options), 0), 1_000)
    assert sum(pairs) < 20_000**2 / 100


def test_the_other_tables_rows_are_not_compared_with_each_other(monkeypatch):
    from submod_core.data.neighbours.radius import Leaders

    pairs, near = [], Leaders.near

    def counted(own, others, radius):
        pairs.append(len(own.spreads) * len(others.spreads))
        return near(own, others, radius)

    monkeypatch.setattr(Leaders, "near", counted)
    old = np.random.default_rng(0).normal(size=(10_000, 24))
    assert dedup(old[:50] + 1e-3, similarity=0.99, against=old).against_rows == 50
    assert sum(pairs) <= 50 * 10_050


PAIRS = {"a": ["x"], "b": ["y"], "d": [0.5], "q": [1]}


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([1.0], {}, "Say what a duplicate is"),
        ([1.0], {"radius": 1, "keep": 0.5}, "each set the threshold"),
        ([1.0], {"similarity": 90}, "at most 1, such as 0.9"),
        ([1.0], {"similarity": 0.9, "metric": "euclidean"}, "Give --radius"),
        ([1.0], {"radius": 1, "k": 3}, "no option 'k'"),
        ([1.0], {"radius": 1, "against": np.ones((2, 3))}, "--against 3"),
        ([1.0], {"radius": 1, "reference": [1.0]}, "Did you mean --against"),
        ([2**62, 2**62 + 1], {"radius": 0}, "cannot be told from"),
        ([[0.0, 0.0]], {"similarity": 0.9}, "no direction"),
        (np.eye(3), {"radius": 0.5, "metric": "precomputed"}, "If it holds similarities"),
        (np.ones((3, 2)), {"radius": 0.5, "metric": "precomputed"}, "a column for each row"),
        ({"x": [1], "q": ["good"]}, {"features": "x", "radius": 0, "prefer": "q"}, "'good'"),
        (PAIRS, {"pairs": "a,b", "radius": 1}, "the one column"),
        (PAIRS, {"pairs": "a,b", "prefer": "q"}, "'y' needs one value"),
        (PAIRS, {"pairs": "a,b", "reference": {"a": ["x"]}}, "name 'y', which no row"),
        (PAIRS, {"pairs": "a,b", "reference": {"a": list("xyx")}}, "Row 2 of --reference"),
        (PAIRS, {"pairs": "a,b", "against": [1]}, "needs vectors"),
    ],
)
def test_wrong_input_is_named(data, options, message):
    with pytest.raises(InputError, match=message):
        dedup(data, **options)


def test_too_many_pairs_are_refused_before_the_search(monkeypatch):
    monkeypatch.setattr("submod_core.run.dedup.pair_lists.MAX_PAIRS_PER_SHARD", 1_000)
    with pytest.raises(InputError, match="Give a stricter threshold"):
        dedup(np.arange(300.0), radius=50)


def test_an_approximate_search_may_drop_every_row():
    table = {"x": np.random.default_rng(0).normal(size=(300, 24))}
    result = dedup(table, features="x", radius=0.1, against=table, search="approximate")
    assert len(result.kept) == 0
    assert result.missed["at_most"] == 0
