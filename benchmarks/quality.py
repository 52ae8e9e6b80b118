"""How good the answers and their proofs are, beside offline greedy and known optima.

    python benchmarks/quality.py [--data DIR] [CASE ...]

Each case runs twice: with the rows as they come, and sorted worst first. Each figure is the
worse of the two runs. Every result is verified.
Cases whose public files are not in DIR are left out.
"""

import argparse
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sparse
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits

import baselines
import datasets
from submod_core import select, verify


@dataclass
class Line:
    name: str
    ours: float
    greedy: float
    optimum: float | None
    relaxed: float | None
    certified: float
    passes: int
    seconds: float
    lower_is_better: bool

    def __str__(self):
        def over(other):
            if other is None:
                return "–"
            return f"{other / self.ours if self.lower_is_better else self.ours / other:.4f}"

        return (
            f"| {self.name} | {self.ours:,.4f} | {over(self.greedy)} | {over(self.optimum)} "
            f"| {over(self.relaxed)} | {self.certified:.4f} | {self.passes} | {self.seconds:.1f} |"
        )


def compare(name, table, objective, score, alone, greedy, optimum=None, relaxed=None, **options):
    """`score` judges row numbers, and `alone` says how good each row is by itself."""
    is_cost, runs = objective == "facility-location", []
    for order in (np.arange(len(alone)), np.argsort(alone, kind="stable")):
        began = time.perf_counter()
        result = select(
            rows := {column: data[order] for column, data in table.items()}, objective, **options
        )
        runs.append((score(order[result.ranking]), result, time.perf_counter() - began))
        assert not verify(rows, result).unconfirmed, name
        if optimum is not None:
            proven = -result.cost_lower_bound if is_cost else result.upper_bound
            assert proven >= (-optimum if is_cost else optimum) - 1e-6 * optimum, (
                f"{name}: false bound"
            )
    scores, results, seconds = zip(*runs, strict=True)
    certified, passes = min(r.certified for r in results), max(len(r.passes) for r in results)
    ours = max(scores) if is_cost else min(scores)
    print(
        Line(name, ours, greedy, optimum, relaxed, certified, passes, min(seconds), is_cost),
        flush=True,
    )


def _medians(name, distances, weights, k, optimum):
    def cost(rows):
        return float(distances[rows].min(axis=0) @ weights / weights.sum())

    greedy = cost(baselines.greedy_medians(distances.__getitem__, len(distances), weights, k))
    options = {"metric": "precomputed", "reference": {"w": weights}, "reference_weight": "w"}
    table = {"features": distances}
    compare(
        name,
        table,
        "facility-location",
        cost,
        -distances @ weights,
        greedy,
        optimum,
        k=k,
        target=0.9999,
        **options,
    )


def p_medians(data):
    for name, total in datasets.P_MEDIAN_OPTIMA.items():
        distances, k = datasets.p_median(data / f"{name}.txt")
        _medians(f"{name}, k={k}", distances, np.ones(len(distances)), k, total / len(distances))


def san_francisco(data):
    table = pd.read_csv(data / "san-francisco-stores.csv")
    distances = table.pivot(index="name", columns="DestinationName", values="distance")
    demand = table.groupby("DestinationName").demand.first()[distances.columns]
    _medians(
        "San Francisco stores, k=4", distances.to_numpy(), demand.to_numpy(float), 4, 2982.126858
    )


def digits(_):
    features = load_digits().data

    def value(rows):
        return baselines.sqrt_features(features, rows)

    greedy = value(baselines.greedy_features(features, 100))
    alone = np.sqrt(features).sum(axis=1)
    compare(
        "digits, sqrt features, k=100",
        {"features": features},
        "feature-based",
        value,
        alone,
        greedy,
        k=100,
        target=0.999,
    )


def flights(_):
    points = datasets.flights()[datasets.FLIGHT_FEATURES].to_numpy()
    reference = points[np.random.default_rng(1).choice(len(points), 20_000, replace=False)]

    def cost(rows):
        return baselines.mean_squared_distance(reference, points[rows])

    def distances(rows):
        return cdist(points[rows], reference, "sqeuclidean")

    greedy = cost(baselines.greedy_medians(distances, len(points), np.ones(len(reference)), 100))
    alone = -(points**2).sum(axis=1)
    options = {"metric": "sqeuclidean", "reference": reference, "k": 100, "passes": 8}
    compare(
        "flights, squared distance, k=100",
        {"features": points},
        "facility-location",
        cost,
        alone,
        greedy,
        **options,
    )


def log_det(_):
    table = datasets.flights()
    points, carriers = table[datasets.FLIGHT_FEATURES].to_numpy(), table.carrier.to_numpy(str)

    value = partial(baselines.log_det_of, points)

    chosen, groups = [], np.unique(carriers, return_inverse=True)[1]
    for _step in range(50):  # greedy, holding seats back for the lower quotas
        count = np.bincount(groups[chosen], minlength=groups.max() + 1)
        fits = (count < 5) & ((count < 1) | (np.maximum(count, 1).sum() < 50))
        inverse = np.linalg.inv(np.eye(8) + points[chosen].T @ points[chosen])
        leverage = np.where(fits[groups], ((points @ inverse) * points).sum(axis=1), -1)
        leverage[chosen] = -1
        chosen.append(int(leverage.argmax()))
    options = {"k": 50, "at_least": "carrier=1", "at_most": "carrier=5"}
    table, alone = {"features": points, "carrier": carriers}, (points**2).sum(axis=1)
    compare(
        "flights, log-det, 1 to 5 per carrier, k=50",
        table,
        "log-det",
        value,
        alone,
        value(chosen),
        **options,
    )


def _cover(name, sets, columns, caps, k):
    limits = sparse.vstack([baselines.group_matrix(*columns.values()), np.ones((1, sets.shape[0]))])
    each = np.append(np.repeat(list(caps.values()), [len(set(c)) for c in columns.values()]), k)

    def value(rows):
        return baselines.covered(sets, rows)

    greedy = value(baselines.greedy_cover(sets, k, limits=limits, caps=each))
    optima = baselines.best_cover(sets, limits, each)
    compare(
        name,
        {"features": sets, **columns},
        "coverage",
        value,
        np.diff(sets.indptr),
        greedy,
        *optima,
        k=k,
        at_most=caps,
        target=0.999,
    )


def coverage(_):
    for rows, items, size, k in (
        (500, 300, 6, 20),
        (3_000, 5_000, 6, 50),
        (2_000, 3_000, 4, 200),
        (5_000, 2_000, 8, 100),
    ):
        groups = {"group": np.random.default_rng(1).integers(10, size=rows)}
        name = f"coverage, {rows:,} sets, {items:,} items, {k // 10} per group"
        _cover(name, datasets.item_sets(rows, items, size), groups, {"group": k // 10}, k)


def bank(data):
    table = pd.read_csv(data / "bank.csv", sep=";")
    columns, caps, k = (
        {name: table[name].to_numpy(str) for name in ("job", "month")},
        {"job": 5, "month": 5},
        50,
    )
    limits = sparse.vstack([baselines.group_matrix(*columns.values()), np.ones((1, len(table)))])
    each = np.append(np.full(limits.shape[0] - 1, 5), k)
    weights = table.balance.to_numpy(float)
    greedy = weights[baselines.greedy_weights(weights, k, limits=limits, caps=each)].sum()
    optima = baselines.maximize(weights, limits, each, np.ones(len(table)))
    options = {"k": k, "at_most": caps, "target": 0.999}
    name = "bank, {}, 5 per job and per month"
    compare(
        name.format("balance"),
        {"features": weights, **columns},
        "linear",
        lambda rows: weights[rows].sum(),
        weights,
        greedy,
        *optima,
        **options,
    )
    features = table[["age", "duration", "campaign", "previous"]].to_numpy(float)

    def value(rows):
        return baselines.sqrt_features(features, rows)

    greedy = value(baselines.greedy_features(features, k, limits=limits, caps=each))
    compare(
        name.format("sqrt features"),
        {"features": features, **columns},
        "feature-based",
        value,
        np.sqrt(features).sum(axis=1),
        greedy,
        **options,
    )
    values = baselines.group_matrix(
        *(table[column] for column in table.columns.drop(["balance", "duration", "pdays"]))
    )
    _cover(name.format("values covered"), sparse.csr_matrix(values.T), columns, caps, 15)


def matching(_):
    for vertices, limit in ((2_000, 3), (20_000, 2)):
        graph = datasets.edges(100_000, vertices)
        weights, numbers = graph.weight.to_numpy(), np.tile(np.arange(len(graph)), 2)
        limits = sparse.csr_array((np.ones(len(numbers)), (np.append(graph.u, graph.v), numbers)))
        greedy = weights[
            baselines.greedy_weights(weights, len(graph), limits=limits, caps=limit)
        ].sum()
        optima = baselines.maximize(weights, limits, limit, np.ones(len(graph)))
        table = {name: graph[name].to_numpy() for name in graph}
        name = f"b-matching, 100,000 edges, {vertices:,} vertices, b={limit}"
        compare(
            name,
            table,
            "linear",
            lambda rows, w=weights: w[rows].sum(),
            weights,
            greedy,
            *optima,
            weight="weight",
            degree={"u,v": limit},
        )


def _adjacency(graph, nodes, weighted):
    adjacency = np.zeros((nodes, nodes))
    adjacency[graph.u, graph.v] = graph.weight if weighted else 1
    return adjacency + adjacency.T


def _cut_table(adjacency):
    lists = pd.DataFrame(
        {
            "to": [np.flatnonzero(line).tolist() for line in adjacency],
            "weights": [line[line > 0].tolist() for line in adjacency],
        }
    )
    return {
        "node": np.arange(len(adjacency)),
        "to": lists.to.to_numpy(),
        "weights": lists.weights.to_numpy(),
    }


def cuts(_):
    options = {"id": "node", "neighbors": "to", "edge_weights": "weights"}
    graphs = [_adjacency(datasets.edges(90, 30, seed), 30, True) for seed in range(20)]
    shares = []
    for each in graphs:
        verify(_cut_table(each), result := select(_cut_table(each), "cut", **options))
        shares.append(result.value / baselines.best_cut(each))
    adjacency = _adjacency(datasets.edges(19_000, 800), 800, False)

    def value(rows):
        return np.delete(adjacency[rows], rows, axis=1).sum()

    compare(
        "max-cut, 800 nodes, 19,000 edges",
        _cut_table(adjacency),
        "cut",
        value,
        adjacency.sum(axis=1),
        baselines.greedy_cut(adjacency),
        **options,
    )
    print(
        f"\n20 max-cuts of 30 nodes: mean {np.mean(shares):.4f} of HiGHS's optimum, least "
        f"{min(shares):.4f}"
    )


CASES = {
    "p-medians": (p_medians, "pmed1.txt"),
    "san-francisco": (san_francisco, "san-francisco-stores.csv"),
    "digits": (digits, None),
    "flights": (flights, None),
    "log-det": (log_det, None),
    "coverage": (coverage, None),
    "bank": (bank, "bank.csv"),
    "matching": (matching, None),
    "cuts": (cuts, None),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--data", type=Path, default=Path("data"))
    arguments = parser.parse_args()
    print("| input | result | ÷ greedy | ÷ optimum | ÷ LP bound | certified | passes | seconds |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    for case in arguments.cases or CASES:
        run, needs = CASES[case]
        if needs is None or (arguments.data / needs).exists():
            run(arguments.data)
        else:
            print(f"| {case}: left out, as there is no {arguments.data / needs} |")
