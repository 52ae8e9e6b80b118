"""`Selector` in scikit-learn's tools, and with its conventions."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.validation import check_is_fitted

from submod_core import InputError, Selector, select, verify

RANDOM = np.random.default_rng(0)
Y = np.arange(60) % 3
X = 10 * np.eye(3)[Y] + RANDOM.normal(size=(60, 3))
COSTS = RANDOM.integers(1, 5, 60)
FRAME = pd.DataFrame(X, index=pd.Index(100 + np.arange(60), name="key"), columns=["a", "b", "y"])


def test_it_ends_a_pipeline():
    pipeline = make_pipeline(StandardScaler(), Selector(3, balance="y"))
    with pytest.raises(NotFittedError):
        check_is_fitted(pipeline)

    rows, labels = pipeline.fit_transform(X, Y)

    assert rows.shape == (3, 3) and sorted(labels) == [0, 1, 2]
    assert np.array_equal(labels[pipeline.predict(X)], Y)
    assert np.array_equal(pickle.loads(pickle.dumps(pipeline)).predict(X), pipeline.predict(X))


def test_a_grid_search_scores_it_on_held_out_rows():
    pipeline = make_pipeline(StandardScaler(), Selector(1))
    search = GridSearchCV(pipeline, {"selector__k": [1, 3]}, cv=2, error_score="raise")

    search.fit(X, selector__sample_weight=np.ones(60))

    assert search.best_params_ == {"selector__k": 3}


def test_a_grid_search_cuts_a_kernel_on_both_axes():
    selector = Selector(3, "log-det", kernel="precomputed")
    search = GridSearchCV(
        selector, {"k": [2, 3]}, scoring=lambda fitted, X: fitted.result.value, error_score="raise"
    )

    assert search.fit(X @ X.T).best_params_ == {"k": 3}


@pytest.mark.parametrize("passes", [0, None])
def test_the_score_is_minus_the_mean_distance(passes):
    selector = Selector(3, passes=passes).fit(X[:30])
    distances = np.linalg.norm(X[30:, None] - X[selector.ranking], axis=2).min(axis=1)

    assert selector.score(X[30:]) == pytest.approx(-distances.mean())


def test_fit_resample_returns_rows_and_labels():
    labels = pd.Series(Y, FRAME.index)
    rows, kept = Selector(6, at_most={"y": 2}).fit_resample(FRAME, labels)

    assert rows.index.equals(kept.index) and sorted(kept) == [0, 0, 1, 1, 2, 2]


def test_a_sample_weight_equals_repeating_the_row():
    weighted = Selector(4, target=1).fit(X, sample_weight=COSTS)
    repeated = Selector(4, target=1).fit(np.repeat(X, COSTS, axis=0))

    assert weighted.result.cost == pytest.approx(repeated.result.cost)
    verify(X, weighted.result)


def test_sample_costs_are_limited_by_k_or_by_the_budget():
    as_in_apricot = Selector(5).fit(X, sample_cost=COSTS / 2)
    with_both = Selector(3, budget=4).fit(X, sample_cost=COSTS)

    assert len(as_in_apricot.ranking) > 5 and COSTS[as_in_apricot.ranking].sum() <= 10
    assert len(with_both.ranking) == 3 and COSTS[with_both.ranking].sum() <= 4


def test_sample_costs_are_minimised_for_a_goal():
    items = np.array([[1, 1], [1, 0], [0, 1]])
    selector = Selector(3, "coverage", until=1).fit(items, sample_cost=[5, 1, 1])

    assert sorted(selector.ranking) == [1, 2]


def test_sample_arrays_that_contradict_an_option_are_refused():
    with pytest.raises(InputError, match="sample_weight contradicts"):
        Selector(2, reference=X).fit(X, sample_weight=COSTS)
    with pytest.raises(InputError, match="sample_cost needs a limit"):
        Selector(0.1).fit(X, sample_cost=COSTS)


def test_named_columns_and_the_index_survive_stacking():
    frame = FRAME.assign(name=[f"row {row}" for row in range(60)], kind=Y)
    expected = select({"x": X, "kind": Y}, "log-det", features="x", k=3, at_most="kind:0=0")

    by_name = Selector(3, "log-det", id="name", at_most="kind:0=0").fit(frame, Y)
    by_index = Selector(3, id="key").fit(FRAME)

    assert by_name.result.ranking == expected.ranking
    assert by_name.result.selected == frame.name.iloc[expected.ranking].tolist()
    assert by_name.result.table.equals(frame.iloc[expected.ranking])
    assert by_index.result.selected == FRAME.index[by_index.ranking].tolist()
    assert np.array_equal(by_index.predict(FRAME.reset_index(drop=True)), by_index.labels_)
    verify(frame, by_name.result)


def test_weights_that_name_no_column_leave_all_columns_as_features():
    expected = select(X, "linear + log-det", k=3, weight=COSTS).ranking

    assert Selector(3, "linear + log-det", weight=COSTS).fit(FRAME).result.ranking == expected
    assert Selector(3, weight=None).fit(FRAME).result.cost == Selector(3).fit(X).result.cost


@pytest.mark.parametrize("metric", ["euclidean", "precomputed"])
def test_given_rows_serve_in_predict_and_score(metric):
    distances = np.linalg.norm(X[:, None] - X, axis=2)
    data = distances if metric == "precomputed" else X
    selector = Selector(1, given=[4, 0], metric=metric).fit(data)
    to_servers = distances[[*selector.ranking, 4, 0]]

    assert selector.predict(data).tolist() == to_servers.argmin(axis=0).tolist()
    assert selector.labels_.tolist() == to_servers.argmin(axis=0).tolist()
    assert selector.score(data) == pytest.approx(-to_servers.min(axis=0).mean())
    assert selector.score(data) == pytest.approx(-selector.result.cost)


def test_exactly_with_sample_costs_asks_for_a_budget():
    with pytest.raises(InputError, match="k is the maximum total cost"):
        Selector(3, exactly=True).fit(X, sample_cost=COSTS)

    selector = Selector(3, exactly=True, budget=4).fit(X, sample_cost=COSTS)
    assert len(selector.ranking) == 3 and COSTS[selector.ranking].sum() <= 4
