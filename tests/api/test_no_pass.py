"""--passes 0: a good selection within the limits, which claims no bound."""

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.testing.util import assert_that, equal_to

from harness import result_in, run, submod, without_times
from instances import CONSTRAINTS, OBJECTIVES, instance
from submod_beam import Select
from submod_core import InputError, select, verify

OPTIONS = {"features": "vector", "metric": "sqeuclidean", "k": 8, "reference_size": 1_000}
FLAGS = ("in.parquet", "--objective", "facility-location", "--features", "vector", "-k", 8)
FLAGS += ("--metric", "sqeuclidean", "--reference-size", 1_000)


def clustered(rows=9_000, width=24):
    """Eight clusters, each with one row at its very centre, which a sample would mostly miss."""
    random = np.random.default_rng(0)
    centres = 3 * random.normal(size=(8, width))
    points = centres[np.arange(rows) % 8] + random.normal(size=(rows, width))
    points[-8:] = centres
    vectors = pa.FixedSizeListArray.from_arrays(points.ravel(), width)
    return points, pa.table({"vector": vectors, "side": np.arange(rows) % 2})


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.one_in(3)
def test_the_selection_keeps_the_limits_and_has_the_value_claimed(objective, cramped):
    for constraint in CONSTRAINTS:
        it = instance(objective, constraint, 0)
        try:
            result = select(it.table, it.objective, passes=0, **it.options)
        except InputError:
            assert it.optimum() is None
            continue
        assert it.feasible(result.ranking), constraint
        value = result.value if result.cost is None else -result.cost
        if it.optimum() > -float("inf"):  # or no row may be chosen, so that there is no distance
            assert value == pytest.approx(it.value(result.ranking))
        assert result.upper_bound is None and result.certified == 0 and not result.passes
        assert "nothing is proven" in str(result)


@pytest.mark.parametrize("limits", [{}, {"at_most": {"side": 4}}, {"at_least": {"side": 4}}])
def test_seeds_find_the_best_rows_of_the_whole_table(limits):
    points, table = clustered()
    result = select(table, "facility-location", passes=0, **OPTIONS, **limits)
    assert sorted(result.selected) == list(range(len(points) - 8, len(points)))
    cost = ((points[:, None] - points[-8:]) ** 2).sum(axis=2).min(axis=1).mean()
    assert result.cost_all_rows == pytest.approx(cost)


def test_fewer_distinct_rows_than_k_are_all_served():
    points = np.tile(np.eye(20)[:5], (2_000, 1))
    result = select(points, "facility-location", k=8, passes=0)
    assert len(result.selected) == 8 and result.cost == 0
    with pytest.raises(InputError, match="finished a pass"):
        verify(points, result)


def test_the_command_agrees_and_goes_on_to_a_proof(here):
    pq.write_table(table := clustered()[1], "in.parquet")
    assert submod("select", *FLAGS, "--passes", 0, "--output", "out") == 0
    quick = result_in("out")
    in_memory = select(table, "facility-location", passes=0, **OPTIONS)
    assert without_times(quick) == without_times(in_memory)
    assert "nothing is proven" in (here / "out/report.html").read_text()
    proven = run(*FLAGS)
    assert proven["cost"] <= quick["cost"] and proven["certified"] >= 0.99


def test_inside_a_pipeline():
    table = clustered()[1]
    expected = select(table, "facility-location", passes=0, **OPTIONS)
    with beam.Pipeline(FnApiRunner()) as pipeline:
        chosen = pipeline | beam.Create([table]) | Select("facility-location", passes=0, **OPTIONS)
        assert_that(
            chosen["result"] | beam.Map(lambda it: it.selected), equal_to([expected.selected])
        )


@pytest.mark.parametrize("needing", [{"until": "100%"}, {"epsilon": 0.1}, {"refine": False}])
def test_what_needs_a_pass_is_refused(needing):
    k = {} if "until" in needing else {"k": 1}
    with pytest.raises(InputError, match="contradicts --passes 0"):
        select({"items": [["a"], ["b"]]}, "coverage", items="items", passes=0, **k, **needing)
