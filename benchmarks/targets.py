"""Covers with targets beside HiGHS: its best answer within a time limit, and its linear program."""

from functools import partial

import numpy as np
import scipy.sparse
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.spatial import cKDTree

import datasets
from measuring import timed
from submod_core import select, verify

_SECONDS = 20


def species(cells=3_000, count=300):
    """Each has an abundance that falls off from a centre."""
    random = np.random.default_rng(0)
    places, centres = random.random((cells, 1, 2)), random.random((count, 2))
    spread = np.linalg.norm(places - centres, axis=2) / random.lognormal(-2.8, 0.6, count)
    amounts = random.lognormal(size=spread.shape) * (spread < 1.5) * np.exp(-(spread**2))
    return scipy.sparse.csr_matrix(amounts), random.integers(10, 100, cells).astype(float)


def jobs():
    """By name: the table, its options, the matrix of amounts, the targets and the costs."""
    amounts, prices = species()
    lines = amounts.tocoo()
    table = {"cell": lines.row, "kind": lines.col, "n": lines.data, "price": prices[lines.row]}
    asked = {"objective": "coverage", "pairs": "cell,kind", "amount": "n", "cover_times": "30%"}
    ranges = table, asked, amounts, 0.3 * amounts.sum(axis=0).A1
    sets = datasets.item_sets(5_000, 800, 12)
    lengths = sets.sum(axis=1).A1 + 3.0
    table = {"features": sets, "price": lengths}
    sounds = table, {"objective": "coverage", "cover_times": 5}, sets, np.full(800, 5.0)
    points = np.random.default_rng(0).random((2_000, 2))
    tree, asked = cKDTree(points), {"objective": "covering", "radius": 0.06, "cover_times": 2}
    near = scipy.sparse.csr_matrix(
        np.array([np.isin(range(2_000), it) for it in tree.query_ball_tree(tree, 0.06)]) * 1.0
    )
    stations = {"features": points}, asked, near, np.full(2_000, 2.0)
    fees = np.random.default_rng(0).integers(1, 100, 5_000).astype(float)
    priced = sounds[0] | {"price": fees}, *sounds[1:], fees
    all_of_it = {"until": "100%", "cost": "price"}
    return {
        "30% of 300 species in 3,000 cells: least cost": (*ranges, prices, all_of_it),
        "… most for a budget": (*ranges, prices, {"budget": {"price": 8_000}}),
        "800 sounds five times in 5,000 sentences: least length": (*sounds, lengths, all_of_it),
        "… least cost at random prices": (*priced, all_of_it),
        "… least cost for 90%": (*priced, all_of_it | {"until": "90%"}),
        "… fewest for 90%": (*sounds, np.ones(5_000), {"until": "90%"}),
        "… most in 200 sentences": (*sounds, np.ones(5_000), {"k": 200}),
        "2,000 places, each reached twice: fewest": (*stations, np.ones(2_000), {"until": "100%"}),
        "… most by 150": (*stations, np.ones(2_000), {"k": 150}),
    }


def by_highs(amounts, targets, costs, limit, seconds):
    """The best answer and its bound. Without seconds, that of the linear program."""
    amounts = scipy.sparse.csr_matrix(np.minimum(amounts.toarray(), targets))
    targets, (rows, items) = np.minimum(targets, amounts.sum(axis=0).A1), amounts.shape
    counted = LinearConstraint(scipy.sparse.hstack([amounts.T, -scipy.sparse.eye(items)]), 0)
    cost, value = np.append(costs, 0 * targets), np.append(0 * costs, np.ones(items))
    share = float(limit.get("until", "0%")[:-1]) / 100
    most = limit.get("k") or limit.get("budget", {}).get("price")
    aim = (
        LinearConstraint(value, share * targets.sum()) if share else LinearConstraint(cost, ub=most)
    )
    bounds = Bounds(np.append(0 * costs, targets * (share == 1)), np.append(np.ones(rows), targets))
    found = milp(
        cost if share else -value,
        constraints=[counted, aim][: 1 + (share < 1)],
        integrality=(cost > 0) * bool(seconds),
        bounds=bounds,
        options={"time_limit": seconds or 600},
    )
    return abs(found.fun), abs(found.mip_dual_bound or found.fun)


def line(table, asked, amounts, targets, costs, limit):
    result, seconds = timed(select, table, **asked, **limit)
    assert not verify(table, result).unconfirmed
    highs = partial(by_highs, amounts, targets, costs, limit)
    found, proven = (
        (result.cost, result.least_needed)
        if "until" in limit
        else (result.value, result.upper_bound)
    )
    figures = (f"{each:,.0f}" for each in (found, *highs(_SECONDS)))
    return *figures, f"{proven / highs(0)[0]:.4f}", f"{seconds:.1f}"


def lines():
    return ((name, *line(*job)) for name, job in jobs().items())


_HEADER = "job", "submod", "HiGHS", "its bound", "submod's bound ÷ the LP's", "seconds"
TABLES = {"targets": (_HEADER, [lines])}
