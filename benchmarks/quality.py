"""How good the answers and their proofs are, beside offline greedy and known optima.

Each case runs twice: with the rows as they come, and sorted worst first. Each figure is the
worse of the two runs. Every result is verified.
"""

from functools import partial

import numpy as np
import pandas as pd
import scipy.sparse as sparse
from sklearn.datasets import load_digits

import baselines
import datasets
from measuring import certified, timed
from submod_core import select, verify


def compare(name, table, objective, score, alone, greedy, optimum=None, relaxed=None, **options):
    """`score` judges row numbers, and `alone` says how good each row is by itself."""
    is_cost, runs = objective == "facility-location", []
    for order in (np.arange(len(alone)), np.argsort(alone, kind="stable")):
        rows = {column: data[order] for column, data in table.items()}
        result, seconds = timed(select, rows, objective, **options)
        runs.append((score(order[result.ranking]), result, seconds))
        assert not verify(rows, result).unconfirmed, name
        if optimum is not None:
            proven = -result.cost_lower_bound if is_cost else result.upper_bound
            assert proven >= (-optimum if is_cost else optimum) - 1e-6 * optimum, (
                f"{name}: false bound"
            )
    scores, results, seconds = zip(*runs, strict=True)
    ours, weaker = (max if is_cost else min)(scores), min(results, key=lambda it: it.certified)
    ratios = (
        "–" if other is None else f"{other / ours if is_cost else ours / other:.4f}"
        for other in (greedy, optimum, relaxed)
    )
    return name, *ratios, certified(weaker.to_dict()), f"{min(seconds):.1f}"


def _medians(name, distances, weights, k, optimum):
    def cost(rows):
        return float(distances[rows].min(axis=0) @ weights / weights.sum())

    greedy = cost(baselines.greedy_medians(distances.__getitem__, len(distances), weights, k))
    options = {"metric": "precomputed", "reference": {"w": weights}, "reference_weight": "w"}
    table = {"features": distances}
    return compare(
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


def p_medians():
    for name, total in datasets.P_MEDIAN_OPTIMA.items():
        distances, k = datasets.p_median(name)
        yield _medians(
            f"{name}, k={k}", distances, np.ones(len(distances)), k, total / len(distances)
        )


def san_francisco():
    table = pd.read_csv(datasets.public("san-francisco-stores.csv"))
    distances = table.pivot(index="name", columns="DestinationName", values="distance")
    demand = table.groupby("DestinationName").demand.first()[distances.columns]
    yield _medians(
        "San Francisco stores, k=4", distances.to_numpy(), demand.to_numpy(float), 4, 2982.126858
    )


def digits():
    features = load_digits().data

    def value(rows):
        return baselines.sqrt_features(features, rows)

    greedy = value(baselines.greedy_features(features, 100))
    alone = np.sqrt(features).sum(axis=1)
    yield compare(
        "digits, sqrt features, k=100",
        {"features": features},
        "feature-based",
        value,
        alone,
        greedy,
        k=100,
        target=0.999,
    )


def log_det():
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
    yield compare(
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
    return compare(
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


def coverage():
    for rows, items, size, k in (
        (500, 300, 6, 20),
        (3_000, 5_000, 6, 50),
        (2_000, 3_000, 4, 200),
        (5_000, 2_000, 8, 100),
    ):
        groups = {"group": np.random.default_rng(1).integers(10, size=rows)}
        name = f"coverage, {rows:,} sets, {items:,} items, {k // 10} per group"
        yield _cover(name, datasets.item_sets(rows, items, size), groups, {"group": k // 10}, k)


def bank():
    table = pd.read_csv(datasets.public("bank.csv"), sep=";")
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
    yield compare(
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
    yield compare(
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
    yield _cover(name.format("values covered"), sparse.csr_matrix(values.T), columns, caps, 15)


def matching():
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
        yield compare(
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


def _adjacency(graph, nodes):
    adjacency = np.zeros((nodes, nodes))
    adjacency[graph.u, graph.v] = graph.weight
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


def cuts():
    for nodes, edges in ((30, 90), (800, 19_000)):
        adjacency = _adjacency(datasets.edges(edges, nodes), nodes)

        def value(rows, adjacency=adjacency):
            return np.delete(adjacency[rows], rows, axis=1).sum()

        yield compare(
            f"max-cut, {nodes} nodes, {edges:,} edges",
            _cut_table(adjacency),
            "cut",
            value,
            adjacency.sum(axis=1),
            baselines.greedy_cut(adjacency),
            baselines.best_cut(adjacency) if nodes < 100 else None,
            id="node",
            neighbors="to",
            edge_weights="weights",
        )


TABLES = {
    "quality": (
        ("input", "÷ greedy", "÷ optimum", "÷ LP bound", "certified", "seconds"),
        [p_medians, san_francisco, digits, log_det, coverage, bank, matching, cuts],
    )
}
