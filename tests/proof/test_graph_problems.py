"""Capacities of single vertices, and cuts of edge lists, against enumeration."""

from collections import Counter
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

from submod_core import VerificationError, evaluate, select, verify


def subsets(elements):
    for size in range(len(elements) + 1):
        yield from combinations(elements, size)


def random_edges(random, count, vertices):
    ends = random.integers(vertices, size=(count, 2))
    return pd.DataFrame({"u": ends[:, 0], "v": ends[:, 1], "w": random.integers(1, 20, count)})


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("refine", [True, False])
def test_a_b_matching_keeps_each_capacity_and_bounds_the_optimum(seed, refine):
    random = np.random.default_rng(seed)
    edges = random_edges(random, count=10, vertices=5)
    ends = [{u, v} for u, v in zip(edges.u, edges.v, strict=True)]
    weights = edges.w.tolist()
    general = seed % 3
    capacities = {0: 3, 1: seed % 2, 2: 2}

    def is_feasible(rows):
        degrees = Counter(vertex for row in rows for vertex in ends[row])
        return all(degree <= capacities.get(vertex, general) for vertex, degree in degrees.items())

    feasible = filter(is_feasible, subsets(range(len(edges))))
    optimum = max(sum(weights[row] for row in rows) for rows in feasible)
    degree = {"u,v": general, ("u", "v"): capacities}
    result = select(edges, "linear", weight="w", degree=degree, refine=refine)

    assert is_feasible(result.selected)
    assert result.value <= optimum <= result.upper_bound
    assert verify(edges, result).bound >= optimum
    if refine:
        assert result.value == optimum


def test_a_selection_above_one_vertexs_capacity_is_a_violation():
    star = {"u": ["h", "h"], "v": ["a", "b"], "w": [1, 1]}
    result = evaluate(star, [0, 1], "linear", weight="w", degree=["u,v=2", "u,v:h=1"])
    assert result.violations == ["a vertex is in more than 1 rows, which --degree forbids"]


def test_the_checker_refutes_a_selection_above_one_vertexs_capacity():
    star = {"u": ["h", "h"], "v": ["a", "b"], "w": [1, 1]}
    result = select(star, "linear", weight="w", degree=["u,v=2", "u,v:h=2"])
    content = result.certificate.content
    content["options"]["degree"][1][1] = 1
    content["problem"]["limits"]["counts"][0]["groups"][0]["at_most"] = 1
    with pytest.raises(VerificationError, match="too many rows of a group of --degree"):
        verify(star, result)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("undirected", [False, True])
def test_the_cut_of_an_edge_list_is_the_best_of_all(seed, undirected):
    edges = random_edges(np.random.default_rng(seed), count=16, vertices=7)
    lines = list(edges.itertuples(index=False))
    if undirected:
        lines += [(v, u, w) for u, v, w in lines]

    def cut(nodes):
        return sum(w for u, v, w in lines if u in nodes and v not in nodes)

    result = select(edges, "cut", pairs="u,v", edge_weights="w", undirected=undirected)
    optimum = max(map(cut, subsets(range(7))))
    assert result.value == cut(result.selected) == optimum <= result.upper_bound
    assert not verify(edges, result).unconfirmed
