"""Budgets, covering and the cheapest cover, beside apricot, HiGHS and spopt.

    python benchmarks/questions.py [--data DIR] [--seconds 60] [SECTION ...]

HiGHS gets so many seconds for each integer program. Every result of submod is verified.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import scipy.sparse as sparse
from scipy.optimize import Bounds, LinearConstraint, linprog, milp
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits

import baselines
import datasets
import measuring
from measuring import command, print_table
from submod_core import select, verify

SPOPT_SECONDS = 600


def solved(table, objective, **options):
    began = time.perf_counter()
    result = select(table, objective, **options)
    seconds = time.perf_counter() - began
    verify(table, result)
    return result, f"{seconds:.1f}"


def budgets(_, options):
    import apricot

    def lines():
        for rows, items, size, budget in (
            (500, 300, 6, 60),
            (3_000, 5_000, 6, 150),
            (5_000, 2_000, 8, 100),
            (100_000, 20_000, 8, 1_000),
        ):
            sets = datasets.item_sets(rows, items, size)
            costs = np.diff(sets.indptr) ** 0.7 * np.random.default_rng(0).uniform(0.3, 1.7, rows)
            result, seconds = solved(
                {"items": sets, "cost": costs}, "coverage", items="items", budget={"cost": budget}
            )
            theirs = apricot.MaxCoverageSelection(budget).fit(sets, sample_cost=costs).ranking
            assert costs[theirs].sum() <= budget
            best = (
                baselines.best_cover(sets, sparse.csr_array(costs[None]), budget)[0]
                if rows < 10_000
                else None
            )
            ratios = (
                f"{result.value / each:.4f}" if each else "–"
                for each in (baselines.covered(sets, theirs), best)
            )
            yield f"coverage, {rows:,} sets", *ratios, f"{result.certified:.4f}", seconds
        for name, features, budget in (
            ("digits", load_digits().data, 100),
            ("100,000 × 32", datasets.counts(100_000, 32), 300),
        ):
            costs = np.random.default_rng(0).uniform(0.5, 3, len(features))
            result, seconds = solved(
                {"x": features, "cost": costs},
                "feature-based",
                features="x",
                budget={"cost": budget},
            )
            theirs = apricot.FeatureBasedSelection(budget).fit(features, sample_cost=costs).ranking
            lead = result.value / baselines.sqrt_features(features, theirs)
            yield f"feature-based, {name}", f"{lead:.4f}", "–", f"{result.certified:.4f}", seconds

    print_table("Budgets", ("input", "÷ apricot", "÷ optimum", "certified", "seconds"), lines())


def cheapest_cover(sets, costs, seconds):
    """HiGHS's best cost, and whether that is proven."""
    lines = LinearConstraint(sets.T, 1)
    found = milp(
        costs,
        constraints=lines,
        integrality=1,
        bounds=Bounds(0, 1),
        options={"time_limit": seconds},
    )
    return round(found.fun), found.status == 0


def san_francisco(_, options):
    if not (path := options.data / "san-francisco-stores.csv").exists():
        print(f"\nSan Francisco is left out, as there is no {path}.")
        return
    table = pd.read_csv(path)
    distances = table.pivot(index="name", columns="DestinationName", values="distance")
    demand = table.groupby("DestinationName").demand.first()[distances.columns].to_numpy(float)
    problem = {
        "pairs": "name,DestinationName",
        "features": "distance",
        "reference_weight": "demand",
    }

    def lines():
        for radius in (3_000, 5_000):
            sets = sparse.csr_array(distances.to_numpy() <= radius).astype(float)
            sites, clients = sets.shape
            matrix = sparse.block_array(
                [[-sets.T, sparse.eye_array(clients)], [np.ones((1, sites)), None]]
            )
            gains, caps = np.append(np.zeros(sites), demand), np.append(np.zeros(clients), 4)
            best = baselines.maximize(gains, matrix, caps, gains == 0)[0]
            result = solved(table, "covering", radius=radius, k=4, **problem)[0]
            yield (
                f"4 stores within {radius:,} m",
                f"{result.value:,.0f}",
                f"{best:,.0f}",
                f"{result.upper_bound:,.0f}",
            )
            best = cheapest_cover(sets[:, sets.sum(axis=0) > 0], np.ones(sites), options.seconds)[0]
            result = solved(table, "covering", radius=radius, until="100%", **problem)[0]
            yield (
                f"fewest stores within {radius:,} m",
                len(result.selected),
                best,
                f"{result.least_needed:.0f}",
            )

    print_table("San Francisco", ("question", "submod", "HiGHS", "bound"), lines())


def random_sets(rows, seed):
    random = np.random.default_rng(seed)
    sets = sparse.random_array((rows, 1_000), density=0.02, rng=random, format="csr")
    sets.data[:] = 1
    return sets, random.integers(1, 101, rows)


def set_covers(_, options):
    def lines():
        for seed in range(5):
            sets, costs = random_sets(10_000, seed)
            result, seconds = solved(
                {"items": sets, "cost": costs}, "coverage", items="items", until="100%", cost="cost"
            )
            relaxed = linprog(costs, -sets.T, -np.ones(1_000), bounds=(0, 1)).fun
            best, is_proven = cheapest_cover(sets, costs, options.seconds)
            theirs = f"{best}{'' if is_proven else ', unproven'}"
            yield (
                seed,
                f"{result.cost:.0f}",
                theirs,
                f"{result.least_needed:.0f}",
                f"{relaxed:.2f}",
                seconds,
            )

    print_table(
        "Set covers, 10,000 sets",
        ("seed", "cost", "HiGHS", "least needed", "LP bound", "seconds"),
        lines(),
    )


def _line(name, run, *figures):
    return (
        name,
        f"{run.whole:.0f}",
        f"{run.gigabytes:.2f}",
        *figures,
        f"{run.result['certified']:.3f}",
    )


def million_sets(folder, _):
    sets, costs = random_sets(10**6, 0)
    items = pa.LargeListArray.from_arrays(sets.indptr, sets.indices)
    pq.write_table(pa.table({"items": items, "cost": costs}), path := folder / "sets.parquet")
    run = command(
        path, "--objective", "coverage", "--items", "items", "--until", "100%", "--cost", "cost"
    )()
    line = _line("1,000,000 sets", run, run.result["cost"], run.result["least_needed"])
    print_table(
        "A large set cover", ("input", "seconds", "GB", "cost", "least needed", "certified"), [line]
    )


def towns(rows, seed):
    """Latitudes and longitudes around 300 centres, in a square of about 1,000 km."""
    centres = np.random.default_rng(0).uniform((45, 0), (54, 13), (300, 2))
    random = np.random.default_rng([1, seed])
    return centres[random.integers(300, size=rows)] + random.normal(0, 0.15, (rows, 2))


def _spopt(clients):
    """In a process of its own. Its distances are on a plane, which is as much work."""
    import pulp
    from spopt.locate import MCLP

    began = time.perf_counter()
    km = cdist(
        *(towns(rows, seed) * (111.2, 72.2) for rows, seed in ((clients, 0), (clients // 10, 1)))
    )
    model = MCLP.from_cost_matrix(km, np.ones(clients), 25, 100).solve(
        pulp.PULP_CBC_CMD(msg=False, timeLimit=SPOPT_SECONDS), results=False
    )
    is_solved = model.problem.sol_status == pulp.LpSolutionOptimal
    print(json.dumps([time.perf_counter() - began, is_solved, model.problem.objective.value()]))


def _covering(folder, clients):
    for name, rows, seed in (("points", clients, 0), ("sites", clients // 10, 1)):
        pd.DataFrame(towns(rows, seed), columns=["lat", "lon"]).to_parquet(
            folder / f"{name}.parquet"
        )
    problem = (
        "--objective",
        "covering",
        "--metric",
        "haversine",
        "--features",
        "lat,lon",
        "--radius",
        25,
        "-k",
        100,
    )
    run = command(folder / "sites.parquet", "--reference", folder / "points.parquet", *problem)()
    return _line(f"submod, {clients:,}", run, f"{run.result['value'] / clients:.2%}")


_COVERING = ("tool, points", "seconds", "GB", "covered", "certified")


def covering(folder, _):
    print_table(
        "100 sites within 25 km, of a tenth as many as the points",
        _COVERING,
        [_covering(folder, 10**6)],
    )


def spopt(folder, options):
    """It doubles the points until spopt takes longer than ten minutes."""

    def lines():
        clients = options.first_points
        while True:
            words = [sys.executable, __file__, "--spopt", str(clients)]
            try:
                done = subprocess.run(words, capture_output=True, check=True, timeout=SPOPT_SECONDS)
                seconds, is_solved, value = json.loads(done.stdout.splitlines()[-1])
            except (subprocess.TimeoutExpired, subprocess.CalledProcessError):
                is_solved = False
            if not is_solved:
                yield f"spopt, {clients:,}", f"unsolved in {SPOPT_SECONDS}", "–", "–", "–"
                return
            yield f"spopt, {clients:,}", f"{seconds:.0f}", "–", f"{value / clients:.2%}", "optimal"
            yield _covering(folder, clients)
            clients *= 2

    print_table("The same beside spopt", _COVERING, lines())


SECTIONS = {
    each.__name__.replace("_", "-"): each
    for each in (budgets, san_francisco, set_covers, million_sets, covering, spopt)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--data", type=Path, default=Path("data"))
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--first-points", type=int, default=5_000, help="for spopt")
    parser.add_argument("--spopt", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    measuring.VERIFY = True
    for section in [] if arguments.spopt else arguments.sections or SECTIONS:
        with tempfile.TemporaryDirectory() as scratch:
            SECTIONS[section](Path(scratch), arguments)
    if arguments.spopt:
        _spopt(arguments.spopt)
