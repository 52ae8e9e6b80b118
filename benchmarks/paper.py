"""The paper's algorithm: its speed on matchings, its screen, and its theorems against optima."""

import subprocess
import time
from functools import partial

import numpy as np
import pyarrow as pa
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from measuring import ROOT, certified, on_file, scratch, timed
from submod_core import select

_ONE_PASS = {"degree": "a,b=1", "refine": False, "passes": 1}
_SHOWN_PASSES = (1, 2, 4, 8, 16)
_SORTED_ROWS = 3_000_000


def random_items(random, rows, universe):
    """Return a list of 1 to 11 items for each row."""
    offsets = np.append(0, random.integers(1, 12, rows).cumsum())
    return pa.ListArray.from_arrays(offsets, random.integers(0, universe, offsets[-1]))


def bipartite_edges(count):
    """Return random edges between two sets of a tenth as many vertices each."""
    random, side = np.random.default_rng(0), count // 10
    return {
        "a": random.integers(0, side, count),
        "b": side + random.integers(0, side, count),
        "w": random.lognormal(size=count),
        "items": random_items(random, count, count),
    }


def hyperedges(count, side, universe, ends, seed=0):
    """Return random edges with one end in each of so many sets of `side` vertices."""
    random = np.random.default_rng(seed)
    edges = {f"v{end}": end * side + random.integers(0, side, count) for end in range(ends)}
    return edges | {"items": random_items(random, count, universe)}


def plain_pass(edges):
    """Return the weight of the matching that the paper's first pass finds, in plain Python."""
    edge_at = {}
    for edge in zip(*(edges[name].tolist() for name in "abw"), strict=True):
        blocking = {edge_at[end] for end in edge[:2] if end in edge_at}
        if edge[2] >= 2 * sum(other[2] for other in blocking):
            for other in blocking:
                del edge_at[other[0]], edge_at[other[1]]
            edge_at[edge[0]] = edge_at[edge[1]] = edge
    return sum(edge[2] for edge in set(edge_at.values()))


def cpu_seconds(job, *given, **options):
    began = time.process_time()
    job(*given, **options)
    return time.process_time() - began


def median_seconds(job, *given, **options):
    """Return the median CPU time of five calls. A first call also pays for fresh memory pages."""
    return np.median([cpu_seconds(job, *given, **options) for _ in range(5)])


def one_pass():
    for count in (200_000, 2_000_000):
        edges = bipartite_edges(count)
        table = pa.table(edges)
        seconds = (
            median_seconds(plain_pass, edges),
            median_seconds(select, table, "linear", weight="w", **_ONE_PASS),
            median_seconds(select, table, "coverage", items="items", **_ONE_PASS),
        )
        yield f"{count:,}", *(f"{each:.2f}" for each in seconds)


def general_pass(name, objective, **options):
    seconds = []
    for count in (20_000, 20_000, 200_000):  # the first loads the kernels
        table = pa.table(bipartite_edges(count))
        seconds.append(cpu_seconds(select, table, objective, refine=False, passes=1, **options))
    yield name, f"{seconds[1]:.1f}", f"{seconds[2]:.1f}"


def greedy_matching(edges):
    order = np.argsort(-edges["w"])
    taken, total = set(), 0.0
    for a, b, weight in zip(*(edges[name][order].tolist() for name in "abw"), strict=True):
        if a not in taken and b not in taken:
            taken.update((a, b))
            total += weight
    return total


def optimal_matching(edges):
    """Return the optimum, and the seconds that OR-Tools took for it."""
    with scratch() as folder:
        np.savez(path := f"{folder}/edges.npz", **edges)
        words = ROOT / ".engines/ortools/bin/python", ROOT / "benchmarks/exact_matching.py", path
        return tuple(map(float, subprocess.check_output(words).split()))


def large_matching():
    edges = bipartite_edges(2_000_000)
    del edges["items"]
    run = on_file([edges], "select", "--objective", "linear", "--weight", "w", "--degree", "a,b=1")
    yield "submod", f"{run.result['value']:,.0f}", certified(run.result), *run.cells
    peers = {"greedy": timed(greedy_matching, edges), "OR-Tools, exact": optimal_matching(edges)}
    for name, (value, seconds) in peers.items():
        yield name, f"{value:,.0f}", "–", f"{seconds:.1f}", "–"


def hypergraph_matching():
    table = pa.table(hyperedges(30_000, 300, 3_000, ends=3))
    options = {"items": "items", "degree": "v0,v1,v2=1"}
    select(table.slice(0, 21_000), "coverage", passes=0, target=0.8, **options)
    for name, more in (("default", {}), ("`--no-refine`", {"refine": False})):
        result, seconds = timed(select, table, "coverage", **options, **more)
        figures = f"{result.value:,.0f}", f"{result.upper_bound:,.0f}"
        yield name, len(result.passes), *figures, f"{seconds:.1f}"


def worst_first(name):
    """Return a table whose rows are sorted by their own value, and the options for it."""
    random = np.random.default_rng(0)
    if name == "feature-based":
        features = random.lognormal(size=(_SORTED_ROWS, 8)).astype(np.float32)
        return {"x": features[np.sqrt(features).sum(axis=1).argsort()]}, {"features": "x"}
    if name == "cut":
        offsets = np.append(0, np.sort(np.minimum(random.zipf(2.5, _SORTED_ROWS), 500)).cumsum())
        to = pa.ListArray.from_arrays(offsets, random.integers(0, _SORTED_ROWS, offsets[-1]))
        return {"node": np.arange(_SORTED_ROWS), "to": to}, {"id": "node", "neighbors": "to"}
    return {"w": np.sort(random.lognormal(size=_SORTED_ROWS))}, {"weight": "w"}


def screen(name, k, refine):
    table, options = worst_first(name)
    result, seconds = timed(select, table, name, k=k, refine=refine, **options)
    most = max(each.survivors for each in result.passes) / _SORTED_ROWS
    title = f"`{name}`, k={k:,}" + ("" if refine else ", `--no-refine`")
    yield title, f"{most:.2%}", len(result.passes), result.scans, f"{seconds:.1f}"


def hard_instance(p, steps=12):
    """Return hyperedges, with the weights of their items, on which one pass loses nearly 4p.

    Each edge of a chain is worth twice the one before, and evicts it. While it is in the solution,
    edges that are worth just too little arrive at its other vertices. So does a copy of it, which
    then gains nothing, and is blocked by an edge of next to no worth.
    """
    edges, weights, fresh = [], [], iter(range(10**6))

    def add(first_vertex, weight=None, item=None):
        if item is None:
            item = len(weights)
            weights.append(weight)
        edges.append(([first_vertex, *(next(fresh) for _ in range(p - 1))], [item]))
        return edges[-1][0], item

    link = next(fresh)
    for step in range(steps):
        worth = 1_000 * 2**step
        vertices, item = add(link, worth)
        link = vertices[-1]
        for vertex in vertices if step == steps - 1 else vertices[:-1]:
            add(vertex, 2 * worth - 1)
        add(add(next(fresh), 1)[0][0], item=item)
    table = {f"v{end}": np.array([ends[end] for ends, _ in edges]) for end in range(p)}
    return table | {"items": pa.array([items for _, items in edges])}, np.array(weights)


def greedy_coverage(table, weights, p):
    """Return the weight of the items that greedy's matching covers."""
    ends = zip(*(table[f"v{end}"].tolist() for end in range(p)), strict=True)
    edges = list(zip(map(set, ends), map(set, table["items"].to_pylist()), strict=True))
    covered = set()
    while edges:
        vertices, items = max(edges, key=lambda edge: weights[list(edge[1] - covered)].sum())
        covered |= items
        edges = [edge for edge in edges if not edge[0] & vertices]
    return weights[list(covered)].sum()


def optimum(table, weights, p):
    """Return the most weight of items that a matching covers, by an integer program."""
    rows, items = len(table["items"]), len(weights)
    vertices = np.concatenate([table[f"v{end}"] for end in range(p)])
    degrees = sparse.csr_array((np.ones(p * rows), (vertices, np.tile(np.arange(rows), p))))
    holds = np.zeros((items, rows))
    for row, held in enumerate(table["items"].to_pylist()):
        holds[held, row] = 1
    matrix = sparse.block_array([[degrees, None], [-holds, sparse.eye_array(items)]])
    limits = np.append(np.ones(degrees.shape[0]), np.zeros(items))
    solved = milp(
        np.append(np.zeros(rows), -weights),
        constraints=LinearConstraint(matrix, ub=limits),
        integrality=np.arange(rows + items) < rows,
        bounds=Bounds(0, 1),
        options={"mip_rel_gap": 0},
    )
    return -solved.fun


def ratios(table, weights, p):
    """Return the true and the scheduled ratios to the optimum by pass, and greedy's ratio."""
    result = select(
        table,
        "coverage",
        items="items",
        item_weights={"item": np.arange(len(weights)), "weight": weights},
        degree=",".join(f"v{end}" for end in range(p)) + "=1",
        refine=False,
        passes=max(_SHOWN_PASSES),
    )
    best = optimum(table, weights, p)
    true = best / np.array([each.value for each in result.passes])
    proven = np.array([each.proven_factor for each in result.passes])
    scheduled = np.array([each.guarantee for each in result.passes])
    assert result.p == p and (true <= proven * (1 + 1e-9)).all()
    assert (proven <= scheduled * (1 + 1e-6)).all()
    return true, scheduled, best / greedy_coverage(table, weights, p)


def theorems(p):
    hard, scheduled, greedy_on_hard = ratios(*hard_instance(p), p)
    on_random = []
    greedy_on_random = []
    for seed in range(20):
        weights = np.ceil(10 * np.random.default_rng(seed).lognormal(size=150))
        true, _, greedy = ratios(hyperedges(80, 12, 150, p, seed), weights, p)
        on_random.append(true)
        greedy_on_random.append(greedy)
    lines = {
        "scheduled factor γ": (scheduled, p + 1),
        "built to be hard": (hard, greedy_on_hard),
        "the worst of 20 random": (np.max(on_random, axis=0), max(greedy_on_random)),
    }
    for name, (by_pass, greedy) in lines.items():
        shown = [by_pass[number - 1] for number in _SHOWN_PASSES]
        yield p, name, *(f"{ratio:.2f}" for ratio in (*shown, greedy))


TABLES = {
    "one-pass": (
        ("edges", "Python loop, `linear`", "submod, `linear`", "submod, `coverage`"),
        [one_pass],
    ),
    "general-pass": (
        ("job", "20,000 edges", "200,000 edges"),
        [
            partial(
                general_pass,
                "`linear + coverage`, `--degree`",
                "linear + coverage",
                weight="w",
                items="items",
                degree="a,b=1",
            ),
            partial(general_pass, "`linear`, `--acyclic`", "linear", weight="w", acyclic="a,b"),
        ],
    ),
    "matching": (("tool", "weight", "certified", "seconds", "GB"), [large_matching]),
    "hypergraph": (("run", "passes", "value", "bound", "seconds"), [hypergraph_matching]),
    "screen": (
        ("job", "most survivors", "passes", "scans", "seconds"),
        [
            partial(screen, "linear", 1_000, refine=False),
            partial(screen, "feature-based", 100, refine=False),
            partial(screen, "cut", 100, refine=False),
            partial(screen, "cut", 100, refine=True),
        ],
    ),
    "theorems": (
        ("p", "instance", *(f"pass {number}" for number in _SHOWN_PASSES), "greedy"),
        [partial(theorems, p) for p in (1, 2, 3)],
    ),
}
