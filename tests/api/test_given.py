"""`given`: rows that count for the value, use up no limit, and are not returned."""

from dataclasses import replace
from itertools import combinations

import apache_beam as beam
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.testing.util import assert_that, equal_to

from harness import refusal, result_in, run, submod
from soak.trial import trial
from soak.variants import with_given_rows
from submod_beam import Select
from submod_core import InputError, Selector, VerificationError, evaluate, select, verify

POINTS = np.random.default_rng(0).normal(size=(14, 2))
GIVEN = [3, 8, 11]
OTHERS = [row for row in range(len(POINTS)) if row not in GIVEN]
DISTANCES = np.linalg.norm(POINTS[:, None] - POINTS, axis=2)
TAGS = {"tags": ["a,b,c", "a,b", "c,d", "d,e", "f", "e,f,g"], "name": list("uvwxyz")}


def nearest(rows):
    return DISTANCES[[*GIVEN, *rows]].min(axis=0)


@pytest.mark.parametrize("first", range(0, 200, 50))
@pytest.mark.one_in(2)
def test_every_objective_and_limit_agrees_with_enumeration(first):
    outcomes = [trial(seed, make=with_given_rows) for seed in range(first, first + 50)]
    assert outcomes.count("solved") > 35


@pytest.mark.parametrize(
    "search", [{}, {"passes": 0}, {"nearest": 14}, {"nearest": 14, "part_rows": 4}]
)
def test_each_gain_is_over_the_given_rows_and_the_earlier_ones(search):
    result = select(POINTS, "facility-location", k=3, given=GIVEN, **search)

    costs = [nearest(result.ranking[:size]).mean() for size in range(4)]
    assert len(result.ranking) == 3 and set(result.ranking) <= set(OTHERS)
    assert result.gains == pytest.approx(-np.diff(costs))
    assert result.cost == pytest.approx(costs[-1])
    assert np.array_equal(result.table, POINTS[result.ranking])


@pytest.mark.parametrize(("objective", "cost"), [("facility-location", np.mean), ("k-center", max)])
def test_the_selection_is_the_optimum(objective, cost):
    result = select(POINTS, objective, k=3, given=GIVEN, target=1)

    assert result.cost == pytest.approx(min(cost(nearest(s)) for s in combinations(OTHERS, 3)))
    assert not verify(POINTS, result).unconfirmed


def test_a_note_says_what_the_new_rows_add():
    result = select(TAGS, "coverage", items="tags", id="name", k=1, given=["u"])

    assert (result.selected, result.gains, result.value) == (["z"], [3], 6)
    assert "add 3, and no selection can add more than 3." in result.notes[0]


def test_a_goal_counts_only_the_new_rows():
    result = select(TAGS, "coverage", items="tags", until="100%", given=[0, 2])

    assert (result.ranking, result.cost, result.least_needed) == ([5], 1, 1)


def test_a_mask_or_labels_name_the_rows():
    frame = pd.DataFrame(POINTS, index=[f"row {number}" for number in range(len(POINTS))])
    expected = select(POINTS, "facility-location", k=2, given=GIVEN).ranking

    for given in (frame.index[GIVEN], frame.index.isin(frame.index[GIVEN])):
        assert Selector(2, given=given).fit(frame).ranking.tolist() == expected


@pytest.mark.parametrize("options", [{}, {"nearest": 14, "part_rows": 4}])
def test_evaluate_scores_a_selection_beside_the_given_rows(options):
    result = evaluate(POINTS, [0, 1], "facility-location", given=GIVEN, **options)

    assert sorted(result.ranking) == [0, 1] and not result.violations
    assert result.cost == pytest.approx(nearest([0, 1]).mean())
    verify(POINTS, result)


def test_evaluate_reports_a_row_too_close_to_a_given_one():
    result = evaluate([[0.0], [1.0], [9.0]], [1], "facility-location", given=[0], min_distance=2)

    assert "closer than --min-distance" in result.violations[0]


def test_a_certificate_cannot_change_the_given_rows():
    result = select(POINTS, "facility-location", k=2, given=GIVEN)
    content = result.certificate.content
    limits = content["problem"]["limits"] | {"given": np.array(GIVEN[:2])}
    forged = content | {"problem": content["problem"] | {"limits": limits}}

    with pytest.raises(VerificationError, match="not those of --given"):
        verify(POINTS, replace(result, certificate=replace(result.certificate, content=forged)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"given": [99]}, "--given names 99, which no usable row has"),
        ({"given": [1, 1]}, "--given names 1 twice"),
        ({"given": [1], "include": [1]}, "--include and --given both name 1"),
        ({"given": [1], "assign": True}, "does not work with --assign"),
        ({"given": [1], "slots": "features"}, "does not work with --slots"),
        ({"given": [1, 2], "min_distance": 50}, "Two rows of --given are closer"),
    ],
)
def test_contradictions_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        select(POINTS, "facility-location", k=2, **options)


@pytest.mark.parametrize("search", [(), ("--nearest", 14, "--part-rows", 4)])
def test_the_command_agrees_and_knows_its_checkpoints(here, capsys, search):
    sides = np.arange(len(POINTS)) % 2
    pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1], "side": sides}).to_csv(
        "in.csv", index=False
    )
    words = "in.csv", "--objective", "facility-location", "--features", "x,y", "-k", 2
    words += "--at-most", "side=1", *search

    result = run(*words, "--given", "3,8", "--given", 11)

    assert sorted(sides[result["ranking"]]) == [0, 1]
    assert result["cost"] == pytest.approx(nearest(result["ranking"]).mean())
    assert len(pd.read_csv("out/selection.csv")) == 2
    assert "--given was" in refusal(capsys, *words, "--given", 3)


def test_the_command_evaluates_beside_given_rows(here):
    pd.DataFrame(TAGS).to_csv("in.csv", index=False)
    pd.DataFrame({"name": ["w"]}).to_csv("mine.csv", index=False)
    words = "in.csv", "--objective", "coverage", "--items", "tags", "--id", "name", "--given", "u"

    assert submod("evaluate", *words, "--selection", "mine.csv", "--output", "out") == 0
    assert submod("verify", "out") == 0
    assert (result_in("out")["value"], result_in("out")["gains"]) == (4, [1])


def test_inside_a_pipeline():
    with beam.Pipeline(FnApiRunner()) as pipeline:
        selection = Select("coverage", items="tags", id="name", k=1, given=["u"])
        chosen = pipeline | beam.Create([pa.table(TAGS)]) | selection
        assert_that(chosen["result"] | beam.Map(lambda it: it.selected), equal_to([["z"]]))


def test_vectors_as_given_rows_are_refused_with_what_the_option_takes():
    points = np.arange(12.0).reshape(6, 2)
    with pytest.raises(InputError, match="Append the rows that you already have to the table"):
        select(points, "k-center", k=2, given=points[:2])
