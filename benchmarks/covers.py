"""Set covers, budgets and covering, beside HiGHS, apricot and spopt."""

from functools import partial

import numpy as np
import scipy.sparse as sparse
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits

import baselines
import datasets
from measuring import as_parquet, certified, on_file, scratch, timed
from submod_core import select, verify

_HIGHS_SECONDS = 30
SET_COVERS = {
    "`rail516`, 47,311 sets": datasets.railway,
    "100,000 crew duties for 1,000 trips": partial(datasets.duties, 100_000, 1_000),
    "430,000 small sets": partial(datasets.neighbourhoods, 430_000, 2.8, 30),
    "dominating set, 500,000 nodes": partial(datasets.neighbourhoods, 500_000, 6),
}
RAILWAY_LIMITS = {
    "none": {},
    "`-k 1000`": {"k": 1_000},
    "`--cover-times 1`": {"cover_times": 1},
    "2 to 100 from each depot": {"at_least": {"depot": 2}, "at_most": {"depot": 100}},
    "`-k 145`, which binds": {"k": 145},
    "19 or more from each depot, which binds": {"at_least": {"depot": 19}},
}


def cheapest_by_highs(sets):
    items = np.unique(np.concatenate(sets["items"]), return_inverse=True)[1]
    offsets = np.append(0, np.cumsum(list(map(len, sets["items"]))))
    lines = LinearConstraint(sparse.csc_array((np.ones(len(items)), items, offsets)), 1)
    options = {"time_limit": _HIGHS_SECONDS}
    return milp(
        sets["cost"], constraints=lines, integrality=1, bounds=Bounds(0, 1), options=options
    )


def set_cover(name):
    sets, theirs = SET_COVERS[name](), ("–", "–")
    words = "--objective", "coverage", "--items", "items", "--cost", "cost", "--until", "100%"
    run = on_file([dict(sets)], "select", *words)
    if len(sets) <= 100_000:  # on more, it does not keep to its time limit
        found, seconds = timed(cheapest_by_highs, sets)
        theirs = f"{found.fun:,.0f}" if found.fun else "none", f"{seconds:.1f}"
    figures = (f"{run.result[key]:,.0f}" for key in ("cost", "least_needed"))
    yield name, *figures, certified(run.result), run.cells[0], *theirs


def railway_under_limits():
    """Yield the cost and the bound for `rail516` under each limit, with random groups."""
    sets = datasets.railway()
    sets["depot"] = np.random.default_rng(0).integers(10, size=len(sets))
    options = {"items": "items", "cost": "cost", "until": "100%"}
    for name, limit in RAILWAY_LIMITS.items():
        result, seconds = timed(select, sets, "coverage", **options, **limit)
        assert not verify(sets, result).unconfirmed
        yield name, f"{result.cost:,.0f}", f"{result.least_needed:,.0f}", f"{seconds:.1f}"


def under_budget(name, data, costs, budget, objective, peer, score, best=None):
    table = {"features": data, "cost": costs}
    result, seconds = timed(select, table, objective, budget={"cost": budget})
    assert not verify(table, result).unconfirmed
    theirs = peer(budget).fit(data, sample_cost=costs).ranking
    assert costs[theirs].sum() <= budget
    ratios = (f"{result.value / it:.4f}" if it else "–" for it in (score(data, theirs), best))
    return f"`{objective}`, {name}", *ratios, certified(result.to_dict()), f"{seconds:.1f}"


def budgets():
    import apricot

    for rows, items, budget in ((500, 300, 60), (3_000, 5_000, 150), (100_000, 20_000, 1_000)):
        sets = datasets.item_sets(rows, items, 6)
        costs = np.diff(sets.indptr) ** 0.7 * np.random.default_rng(0).uniform(0.3, 1.7, rows)
        limits = sparse.csr_array(costs[None])
        best = baselines.best_cover(sets, limits, budget)[0] if rows < 10_000 else None
        how = "coverage", apricot.MaxCoverageSelection, baselines.covered, best
        yield under_budget(f"{rows:,} sets", sets, costs, budget, *how)
    for name, data in (
        ("digits", load_digits().data),
        ("100,000 × 32", datasets.counts(10**5, 32)),
    ):
        costs = np.random.default_rng(0).uniform(0.5, 3, len(data))
        how = "feature-based", apricot.FeatureBasedSelection, baselines.sqrt_features
        yield under_budget(name, data, costs, 200, *how)


def towns(rows, seed):
    """Latitudes and longitudes around 300 centres, in a square of about 1,000 km."""
    centres = np.random.default_rng(0).uniform((45, 0), (54, 13), (300, 2))
    random = np.random.default_rng([1, seed])
    return centres[random.integers(300, size=rows)] + random.normal(0, 0.15, (rows, 2))


def by_spopt(points, sites):
    """The points that its optimum covers."""
    import pulp
    from spopt.locate import MCLP

    def on_globe(degrees):
        north, east = np.radians(degrees).T
        return np.c_[np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]

    km = 2 * 6371.0088 * np.arcsin(cdist(on_globe(points), on_globe(sites)) / 2)
    model = MCLP.from_cost_matrix(km, np.ones(len(points)), 25, 100)
    model.solve(pulp.PULP_CBC_CMD(msg=False), results=False)
    return model.problem.objective.value()


def covering(rows, with_spopt):
    points, sites, name = towns(rows, 0), towns(rows // 10, 1), f"{rows:,} points"
    words = "--objective", "covering", "--metric", "haversine", "--radius", 25, "-k", 100
    with scratch() as folder:
        path = as_parquet(f"{folder}/points.parquet", [{"at": points}])
        run = on_file([{"at": sites}], "select", "--reference", path, "--features", "at", *words)
    yield name, "submod", run.cells[0], f"{run.result['value'] / rows:.2%}", certified(run.result)
    if with_spopt:
        covered, seconds = timed(by_spopt, points, sites)
        yield name, "spopt", f"{seconds:.1f}", f"{covered / rows:.2%}", "optimal"


TABLES = {
    "set-covers": (
        ("input", "cost", "bound", "certified", "seconds", "HiGHS's cost", "its seconds"),
        [partial(set_cover, name) for name in SET_COVERS],
    ),
    "limited-covers": (("other limits", "cost", "bound", "seconds"), [railway_under_limits]),
    "budgets": (("input", "÷ apricot", "÷ optimum", "certified", "seconds"), [budgets]),
    "covering": (
        ("input", "tool", "seconds", "covered", "certified"),
        [partial(covering, 10_000, True), partial(covering, 10**6, False)],
    ),
}
