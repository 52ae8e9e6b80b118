"""Refinement for p > 1, against linear and integer programs, and the bound from all rows."""

import copy
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, linear_sum_assignment, milp

from harness import opened
from instances import instance
from submod_core import VerificationError, evaluate, select, verify
from submod_core.solvers.refinement.pool_program import PoolProgram
from submod_core.solvers.refinement.subproblem import Subproblem


def hyperedges(count, side, universe, seed=0):
    random = np.random.default_rng(seed)
    table = {end: at * side + random.integers(0, side, count) for at, end in enumerate("abc")}
    items = [random.choice(universe, random.integers(1, 8), False).tolist() for _ in range(count)]
    return table | {"items": items, "w": random.lognormal(size=count)}


@pytest.fixture
def without_programs(monkeypatch):
    """Even a small pool gets its dual values from sweeps, as a large one does, and no finish."""
    monkeypatch.setattr("submod_core.solvers.common.stopping._SMALL_TABLE_ROWS", 0)
    monkeypatch.setattr("submod_core.solvers.refinement.subproblem._MAX_PROGRAM_ROWS", 0)
    monkeypatch.setattr("submod_core.solvers.refinement.refine._SMALL_PROGRAM", 0)
    monkeypatch.delattr("highspy.Highs")


def test_the_number_of_linear_programs_does_not_grow_with_the_steps(monkeypatch):
    counts = {"_run_linear": 0, "estimate": 0}

    def counting(name, method):
        def counted(*given):
            counts[name] += 1
            return method(*given)

        return counted

    for owner, name in ((PoolProgram, "_run_linear"), (Subproblem, "estimate")):
        monkeypatch.setattr(owner, name, counting(name, getattr(owner, name)))
    select(hyperedges(400, 15, 150), "coverage", items="items", degree="a,b,c=1", passes=1)
    assert counts["estimate"] > 300 and counts["_run_linear"] <= 8


@pytest.mark.parametrize(
    "limits",
    [
        {"degree": "a,b,c=1"},
        {"degree": "a,b=3", "k": 50, "include": [5, 9]},
        {"at_most": ["a=4", "b=4"], "at_least": "c=2", "k": 70},
    ],
    ids=["hypergraph", "k and included", "lower quotas"],
)
@pytest.mark.parametrize("scale", [1e-9, 1e12])
def test_the_sweeps_come_close_to_the_linear_program(limits, scale, monkeypatch):
    table = hyperedges(900, 30, 10)
    run = opened(table, "linear", weight="w", refine=False, **limits)
    pool, problem = run.all_rows(), run.problem
    subproblem = Subproblem(problem, pool, pool.positions(problem.included), True, False)
    exact = subproblem.solve(scale * table["w"])[1]
    monkeypatch.setattr("submod_core.solvers.refinement.subproblem._MAX_PROGRAM_ROWS", 0)
    assert exact * (1 - 1e-9) <= subproblem.solve(scale * table["w"])[1] <= exact * 1.003


@pytest.mark.parametrize("most_swapped", [0, 2_000], ids=["compiled alone", "with swaps"])
def test_an_assignment_is_near_its_optimum(most_swapped, without_programs, monkeypatch):
    monkeypatch.setattr("submod_core.solvers.refinement.refine._MAX_SWAPPED_K", most_swapped)
    table, weights = hyperedges(2_000, 200, 10), np.zeros((200, 400))
    np.maximum.at(weights, (table["a"], table["b"]), table["w"])
    optimum = weights[linear_sum_assignment(weights, maximize=True)].sum()
    result = select(table, "linear", weight="w", degree="a,b=1")
    assert result.value <= optimum * (1 + 1e-12) and optimum <= result.upper_bound
    assert result.certified >= 0.99 and not verify(table, result).unconfirmed


def test_annealing_reaches_the_optimum_of_a_hypergraph_matching(compiled, monkeypatch):
    monkeypatch.setattr("submod_core.solvers.refinement.refine._MAX_SWAPPED_K", 0)
    monkeypatch.setattr("submod_core.solvers.refinement.refine._SMALL_PROGRAM", 0)
    table, holds = hyperedges(150, 12, 120), np.zeros((120, 150))
    for row, items in enumerate(table["items"]):
        holds[items, row] = 1
    ends = np.concatenate([table[end] for end in "abc"])
    degrees = sparse.csr_array((np.ones(450), (ends, np.tile(np.arange(150), 3))))
    matrix = sparse.block_array([[degrees, None], [-holds, sparse.eye_array(120)]])
    limits = LinearConstraint(matrix, ub=np.append(np.ones(36), np.zeros(120)))
    is_row = np.arange(270) < 150
    optimum = -milp(-1.0 * ~is_row, constraints=limits, integrality=is_row, bounds=Bounds(0, 1)).fun
    result = select(table, "coverage", items="items", degree="a,b,c=1")
    assert result.value == round(optimum)


@pytest.mark.parametrize(
    "constraint", ["k", "crossing", "three-crossing", "matching", "hypergraph"]
)
@pytest.mark.parametrize("objective", ["coverage", "linear", "feature-based"])
@pytest.mark.one_in(2)
def test_the_compiled_refinement_keeps_the_limits_and_the_bound(
    objective, constraint, compiled, without_programs, monkeypatch
):
    monkeypatch.setattr("submod_core.solvers.refinement.refine._MAX_SWAPPED_K", 0)
    monkeypatch.setattr("submod_core.solvers.refinement.refine.MAX_K", 0)
    for seed in range(5):
        it = instance(objective, constraint, seed)
        result = select(it.table, it.objective, **it.options)
        assert it.independent(result.ranking)
        assert result.value <= it.optimum() + 1e-9 <= result.upper_bound + 1e-9
        assert not verify(it.table, result).unconfirmed


@pytest.mark.parametrize("refine", [True, False])
@pytest.mark.parametrize("rows", [200, 12_000], ids=["small table", "tally"])
@pytest.mark.parametrize("objective", ["coverage", "feature-based"])
def test_no_bound_exceeds_the_value_of_all_rows(objective, rows, refine):
    table = hyperedges(rows, 25, 110) | {"x": 50.0 * np.eye(30)[np.arange(rows) % 30]}
    options = (
        {"items": "items"} if objective == "coverage" else {"features": "x", "concave": "sigmoid"}
    )
    whole = evaluate(table, range(rows), objective, passes=0, **options).value
    result = select(table, objective, degree="a,b,c=1", refine=refine, passes=1, **options)
    assert result.value < whole and result.upper_bound <= whole * (1 + 1e-8)
    assert not verify(table, result).unconfirmed


def test_verify_refutes_a_bound_below_the_value_of_all_rows():
    table = hyperedges(3_000, 25, 110)
    result = select(table, "coverage", items="items", degree="a,b,c=1", refine=False, passes=1)
    content = copy.deepcopy(result.certificate.content)
    assert (content["claim"]["rests_on"], result.upper_bound) == ("all rows", 110)
    content["claim"]["upper_bound"] = 109.0
    certificate = replace(result.certificate, content=content)
    with pytest.raises(VerificationError, match=r"a bound of 110\.0, and not 109"):
        verify(table, replace(result, upper_bound=109.0, certificate=certificate))


def test_a_weighted_matching_of_many_edges_reaches_the_optimal_assignment():
    random = np.random.default_rng(0)
    weights = random.random((300, 300)) * (random.random((300, 300)) < 0.3)
    left, right = np.nonzero(weights)
    edges = {"u": left, "v": right + 300, "weight": weights[left, right]}
    result = select(edges, "linear", weight="weight", degree="u,v=1")
    optimum = weights[linear_sum_assignment(weights, maximize=True)].sum()
    assert result.value == pytest.approx(optimum, rel=2e-4)
