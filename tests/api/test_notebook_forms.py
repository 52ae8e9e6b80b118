"""Arrays in place of column names, plain functions as objectives, and small calls."""

import numpy as np
import pandas as pd
import pytest

from harness import refusal, result_in, submod
from submod_core import InputError, check_matroid, check_objective, dedup, evaluate, select, verify

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(30, 4))
SCORES = RANDOM.random(30)
LABELS = np.arange(30) % 3
NAMED = {"x": X, "score": SCORES, "label": LABELS, "side": LABELS % 2, "end": np.arange(30) % 7 + 9}


@pytest.mark.parametrize(
    ("objective", "arrays", "names"),
    [
        ("linear + log-det", {"weight": SCORES}, {"weight": "score"}),
        ("linear + log-det", {"weight": SCORES.tolist()}, {"weight": "score"}),
        ("graph-cut", {"utility": pd.Series(SCORES)}, {"utility": "score"}),
        ("log-det", {"balance": LABELS}, {"balance": "label"}),
        ("log-det", {"balance": [f"class {it}" for it in LABELS]}, {"balance": "label"}),
        ("log-det", {"balance": [LABELS, NAMED["side"]]}, {"balance": ["label", "side"]}),
        ("log-det", {"at_most": (LABELS, {0: 0})}, {"at_most": {"label": {0: 0}}}),
        (
            "log-det",
            {"at_most": [(LABELS, 3), (NAMED["side"], 3)], "at_least": (LABELS, 1)},
            {"at_most": {"label": 3, "side": 3}, "at_least": {"label": 1}},
        ),
        ("log-det", {"budget": (SCORES, 1.5)}, {"budget": {"score": 1.5}}),
        ("log-det", {"budget_per": (LABELS, SCORES, 0.5)}, {"budget_per": "label:score=0.5"}),
        (
            "log-det",
            {"budget": (SCORES, 2), "mix": (LABELS, {0: 0.1})},
            {"budget": "score=2", "mix": "label:0=10%"},
        ),
        ("log-det", {"degree": ((LABELS, NAMED["end"]), 1)}, {"degree": {("label", "end"): 1}}),
        ("log-det", {"acyclic": [LABELS, NAMED["end"]]}, {"acyclic": ["label", "end"]}),
        ("facility-location", {"reference_weight": SCORES}, {"reference_weight": "score"}),
        (
            "facility-location",
            {"reference": X[:9], "reference_weight": SCORES[:9]},
            {"reference": {"x": X[:9], "w": SCORES[:9]}, "reference_weight": "w"},
        ),
    ],
)
def test_an_array_gives_the_result_of_a_named_column(objective, arrays, names):
    result = select(X, objective, k=6, **arrays)
    expected = select(NAMED, objective, k=6, features="x", **names)

    assert result.value == pytest.approx(expected.value)
    assert np.array_equal(result.table, X[result.ranking])
    assert not verify(X, result).unconfirmed


def test_arrays_describe_a_frame_whose_rows_are_returned():
    frame = pd.DataFrame({"weight": "unrelated", "title": [f"t{row}" for row in range(30)]})
    result = select(frame, "linear + log-det", k=3, features=X, weight=SCORES, id=frame.title)

    assert result.ranking == select(X, "linear + log-det", k=3, weight=SCORES).ranking
    assert result.selected == result.table.title.tolist()
    assert list(result.table) == ["weight", "title"]


def test_dedup_takes_arrays():
    result = dedup(X, radius=100, prefer=SCORES, within=LABELS)

    best_of_each_label = pd.Series(SCORES).groupby(LABELS).idxmax()
    assert result.kept.tolist() == sorted(best_of_each_label)
    assert verify(X, result).confirmed


@pytest.mark.parametrize("convert", [list, np.array, pd.Series])
def test_texts_may_be_given_beside_a_frame(convert):
    frame = pd.DataFrame({"title": ["a", "b", "c"]})
    texts = convert(["red fox", "Red fox!", "a grey old wolf"])

    assert select(frame, "coverage", text=texts, k=1).ranking == [2]
    kept = dedup(frame, text=texts, shingles=2, similarity=0.9).table
    assert kept.to_dict("list") == {"title": ["a", "c"]}


def test_a_list_of_names_stays_one_on_a_square_table():
    frame = pd.DataFrame(X[:4])
    expected = select(X[:4], "log-det", k=2).ranking

    for names in (frame.columns, [0, 1, 2, 3], np.arange(4)):
        assert select(frame, "log-det", k=2, features=names).ranking == expected
    balanced = select(frame, "log-det", k=2, features="*", balance=[0, 0, 1, 1])
    assert sorted(row // 2 for row in balanced.ranking) == [0, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weight": SCORES[:5]}, "weight has 5 entries, and the table 30 rows"),
        ({"weight": SCORES, "balance": LABELS[:20]}, "balance has 20 entries"),
        ({"weight": pd.Series(SCORES)[::-1]}, "another index"),
        ({"weight": np.where(LABELS, SCORES, np.nan)}, "column 'weight'"),
        ({"weight": SCORES, "budget_per": [SCORES]}, "--budget-per cannot take an array"),
    ],
)
def test_an_array_that_does_not_fit_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        select(pd.DataFrame(X), "linear", k=2, **options)


def distinct_labels(rows):
    return len({row["label"] for row in rows})


def test_a_plain_function_is_maximised_without_a_claim():
    def pairs_of_equal_labels(rows):  # which is not submodular
        return sum(first["label"] == second["label"] for first in rows for second in rows)

    for objective in (pairs_of_equal_labels, {pairs_of_equal_labels: 1, "linear": 1e-9}):
        options = {"weight": "score"} if isinstance(objective, dict) else {}
        result = select(NAMED, objective, k=4, **options)

        assert result.value == pytest.approx(16)
        assert "pairs_of_equal_labels" in result.objective
        for record in (result, *result.passes):
            assert record.upper_bound is None and not record.certified
            assert record.proven_factor is None and record.expected_factor is None
        assert any("`submodular`" in note for note in result.notes)


def test_stating_only_monotonicity_proves_nothing():
    def squared_size(rows):
        return len(rows) ** 2

    squared_size.monotone = True
    result = select(NAMED, squared_size, k=3)

    assert (result.value, result.upper_bound, result.proven_factor) == (9, None, None)
    assert all(record.guarantee is None for record in result.passes)


def test_a_function_that_is_stated_to_be_submodular_gets_a_bound():
    def stated(rows):
        return distinct_labels(rows)

    stated.submodular = stated.monotone = True
    check_objective(stated, NAMED)
    result = select(NAMED, stated, k=4)

    assert result.value == 3 and result.certified > 0.99
    assert verify(NAMED, result).unconfirmed


def test_the_command_takes_a_function_and_notices_a_change(here, capsys, monkeypatch):
    monkeypatch.syspath_prepend(here)
    pd.DataFrame({"label": LABELS}).to_csv("in.csv", index=False)
    module = here / "my_labels.py"
    module.write_text("def count(rows):\n    return len({row['label'] for row in rows})\n")
    words = "in.csv", "--objective", "my_labels:count", "-k", 2

    assert submod("select", *words, "--output", "out") == 0
    assert (result_in("out")["value"], result_in("out")["upper_bound"]) == (2, None)
    module.write_text(module.read_text() + "count.submodular = True\n")
    assert "my_labels" in refusal(capsys, *words)


def test_calls_that_would_check_nothing_are_refused():
    with pytest.raises(InputError, match="evaluate needs a selection"):
        evaluate(SCORES, None, "linear", k=2)
    with pytest.raises(InputError, match="trials must be"):
        check_objective(distinct_labels, NAMED, trials=0)
    with pytest.raises(InputError, match="needs a method is_independent"):
        check_matroid(distinct_labels, NAMED)


def plain_greedy(value, count, k):
    rows = []
    for _ in range(k):
        rows.append(max(set(range(count)) - set(rows), key=lambda row: value([*rows, row])))
    return rows


@pytest.mark.parametrize("width", [3, 48])
def test_a_small_call_without_a_pass_is_greedy(width):
    random = np.random.default_rng(width)
    vectors = random.normal(size=(60, width))
    scores = random.random(60)
    distances = np.linalg.norm(vectors[:, None] - vectors, axis=2)

    def relevance_and_diversity(rows):
        matrix = np.eye(len(rows)) + vectors[rows] @ vectors[rows].T
        return scores[rows].sum() + np.linalg.slogdet(matrix)[1]

    diverse = select(vectors, "linear + log-det", k=8, weight=scores, passes=0)
    central = select(vectors, "facility-location", k=8, passes=0)

    assert diverse.ranking == plain_greedy(relevance_and_diversity, 60, 8)
    expected = plain_greedy(lambda rows: -distances[rows].min(axis=0).mean(), 60, 8)
    assert central.cost <= distances[expected].min(axis=0).mean() * (1 + 1e-12)
