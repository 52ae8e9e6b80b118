"""Covers with a target for each item, beside an integer program."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.spatial.distance import cdist

from harness import noted, places, refusal, run
from submod_core import InputError, select, verify


def least_cost(amounts, targets, costs):
    reached = LinearConstraint(amounts.T, lb=targets)
    return round(milp(costs, constraints=reached, integrality=1, bounds=Bounds(0, 1)).fun)


def most_value(amounts, targets, costs, budget):
    rows, items = amounts.shape
    counted = LinearConstraint(np.hstack([amounts.T, -np.eye(items)]), lb=0)
    spent = LinearConstraint(np.append(costs, np.zeros(items)), ub=budget)
    is_row = np.arange(rows + items) < rows
    bounds = Bounds(0, np.append(np.ones(rows), targets))
    return -milp(is_row - 1.0, constraints=[counted, spent], integrality=is_row, bounds=bounds).fun


def sentences(rows=150, items=30):
    random = np.random.default_rng(0)
    held = random.random((rows, items)) < 0.12
    sounds = [[f"s{it}" for it in np.flatnonzero(own)] for own in held]
    return {"sounds": sounds, "length": random.integers(1, 30, rows)}, held * 1.0


def test_each_item_three_times_at_least_cost():
    table, held = sentences()
    result = select(table, "coverage", items="sounds", cover_times=3, until="100%", cost="length")
    best = least_cost(held, 3, table["length"])
    assert held[result.selected].sum(axis=0).min() >= 3
    assert 0.95 * best <= result.least_needed <= best <= result.cost <= 1.01 * best
    verify(table, result)


@pytest.mark.parametrize("work", [0, 1])
def test_a_stopped_linear_program_still_bounds_the_cost(work, monkeypatch):
    table, held = sentences()
    options = {"items": "sounds", "cover_times": 3, "until": "100%", "cost": "length"}
    finished = select(table, "coverage", **options)
    monkeypatch.setattr("submod_core.solvers.cover.pool_cover._MIN_WORK", work)
    monkeypatch.setattr("submod_core.solvers.cover.pool_cover._WORK_PER_ENTRY", 0)
    # Nor may the finish supply exact dual values.
    monkeypatch.setattr("submod_core.solvers.cover.passes.finish_state", lambda _, state: state)
    result = select(table, "coverage", **options)
    assert result.least_needed < finished.least_needed <= least_cost(held, 3, table["length"])
    assert held[result.selected].sum(axis=0).min() >= 3
    assert not verify(table, result).unconfirmed


@pytest.mark.parametrize("limit", [{"k": 12}, {"budget": "length=70"}])
def test_the_most_of_the_targets_within_a_limit(limit):
    table, held = sentences()
    result = select(table, "coverage", items="sounds", cover_times=3, target=1, **limit)
    costs, budget = (np.ones(150), 12) if "k" in limit else (table["length"], 70)
    best = most_value(held, np.full(30, 3), costs, budget)
    assert result.value == np.minimum(held[result.selected].sum(axis=0), 3).sum() >= 0.98 * best
    assert best - 1e-6 <= result.upper_bound <= 1.03 * best


@pytest.fixture
def ranges(here):
    """The area that each species has in each cell, as a long table."""
    random = np.random.default_rng(2)
    areas = random.random((60, 12)).round(2) * (random.random((60, 12)) < 0.3)
    areas[:, 0] = 0.05
    cells, species = np.nonzero(areas)
    table = {"cell": [f"c{it:02}" for it in cells], "species": [f"s{it}" for it in species]}
    pyarrow.csv.write_csv(pa.table(table | {"area": areas[cells, species]}), "ranges.csv")
    return areas


RANGES = ("ranges.csv", "--objective", "coverage", "--pairs", "cell,species", "--amount", "area")


def test_a_share_of_each_species_range(ranges):
    result = run(*RANGES, "--cover-times", "30%", "--until", "100%")
    chosen, targets = [int(it[1:]) for it in result["selected"]], 0.3 * ranges.sum(axis=0)
    assert (ranges[chosen].sum(axis=0) >= targets - 1e-9).all()
    assert result["least_needed"] <= least_cost(ranges, targets - 1e-9, np.ones(60)) == len(chosen)


def test_a_file_of_targets_and_one_that_all_rows_miss(ranges):
    Path("targets.csv").write_text("species,target\ns1,2\ns2,500\ndodo,1\n")
    result = run(*RANGES, "--cover-times", "targets.csv", "-k", 9)
    targets = np.array([1, 2, 500, *[1] * 9])
    held = ranges[[int(it[1:]) for it in result["selected"]]].sum(axis=0)
    assert result["value"] == pytest.approx(np.minimum(held, targets).sum())
    assert (
        noted(result, "'s2'") and noted(result, "'dodo'") and noted(result, "10 items are not in")
    )


def test_an_item_that_too_few_rows_hold_is_named():
    table = {"sounds": ["a,b", "a,rare", "a,b", "b"]}
    result = select(table, "coverage", items="sounds", cover_times=2, until="100%")
    assert result.value == 5 and any("'rare'" in note for note in result.notes)


def test_each_place_within_reach_of_two_sites(here):
    pq.write_table(table := places(150), "in.parquet")
    points = np.column_stack([table["x"], table["y"]])
    near = (cdist(points, points) <= 1.5) * 1.0
    words = ("--objective", "covering", "--features", "x,y", "--radius", 1.5, "--cover-times", 2)
    result = run("in.parquet", *words, "--until", "100%")
    targets = np.minimum(near.sum(axis=0), 2)
    assert (near[result["selected"]].sum(axis=0) >= targets).all()
    assert result["least_needed"] <= least_cost(near, targets, np.ones(150)) == result["cost"]


def test_an_amount_without_a_target_is_refused(ranges, capsys):
    assert "--amount applies only with" in refusal(capsys, *RANGES, "-k", 3)


@pytest.mark.parametrize("times", [0, -1, "130%", float("nan")])
def test_a_target_out_of_range_is_refused(times):
    with pytest.raises(InputError, match="--cover-times"):
        select({"sounds": ["a", "b"]}, "coverage", items="sounds", cover_times=times, k=1)
