"""Further kinds of instance for `trial`: those with given rows, and those on a kernel matrix.

Each function takes the arguments of `trial.made`, and returns what that returns.
"""

from dataclasses import replace
from decimal import Decimal
from functools import cache

import numpy as np

from instances import CONSTRAINTS
from instances.base import Instance
from instances.limits import WITHOUT_SLOTS
from instances.spacing import spaced

from .exact import OBJECTIVES, WITH_TARGETS, ZERO, Exact, decimals, log_det_of, wild
from .trial import WITH_GOALS, with_goal

_ALLOWED_WITH_GIVEN = {"k", "at_most", "at_least", "balance", "budget", "include"}


def _search(random, seed):
    return {"seed": seed, "passes": int(random.integers(1, 4)), "workers": 1}


def _limits_on_other_rows(random, count, has_budgets):
    """Return an instance of `count` rows that has only constraints, all of which suit `given`."""
    while True:
        limits = Instance(count)
        CONSTRAINTS[str(random.choice(WITHOUT_SLOTS))](random, limits)
        if limits.options.keys() <= _ALLOWED_WITH_GIVEN and (
            has_budgets or "budget" not in limits.options
        ):
            return limits


def with_given_rows(seed, in_parts=False, is_spaced=False):
    """Return any objective on all rows, under constraints that were made without the given ones."""
    random = np.random.default_rng([seed, 1])
    it = Exact(int(random.integers(8, 11)))
    objectives = WITH_TARGETS if seed % 7 == 1 else OBJECTIVES
    objectives[seed % len(objectives)](random, it)
    is_k_center = it.objective == "k-center"

    given = tuple(random.choice(it.n, random.integers(1, 4), replace=False).tolist())
    others = [row for row in range(it.n) if row not in given]
    limits = _limits_on_other_rows(random, len(others), has_budgets=not is_k_center)
    # A given row copies the groups and costs of another row, so counting them would show.
    sources = random.integers(len(others), size=it.n)
    sources[others] = np.arange(len(others))
    it.table |= {name: [column[i] for i in sources] for name, column in limits.table.items()}
    it.options |= limits.options | {"given": given}
    if "include" in it.options:
        it.options["include"] = [others[row] for row in limits.options["include"]]
    it.demands.append(
        lambda rows: set(rows).isdisjoint(given) and limits.feasible(tuple(sources[list(rows)]))
    )

    if seed % 5 == 0 and not is_k_center:
        spacing = replace(it, table=dict(it.table), demands=[])
        if spaced(random, spacing) and spacing.feasible(given):
            it.table, it.options = spacing.table, spacing.options
            it.demands.append(lambda rows: spacing.feasible((*rows, *given)))

    value, blur = it.value, it.blur
    it.value = cache(lambda rows: value(tuple(sorted({*rows, *given}))))
    it.blur = lambda rows: blur(tuple(sorted({*rows, *given})))
    if isinstance(it.objective, str) and it.objective in WITH_GOALS and random.random() < 0.4:
        with_goal(random, it)

    search = _search(random, seed)
    is_listed = it.options.get("metric") == "precomputed"
    suits_parts = (
        it.objective in ("facility-location", "covering", "coverage")
        and not {"min_distance", "cover_times"} & it.options.keys()
        and (is_listed or "reference" not in it.options)
        and (it.objective == "coverage" or "items" not in it.options)
    )
    if suits_parts and random.random() < 0.5:
        search["part_rows"] = int(random.choice([1, 2, 3, 5, 9]))
        if it.objective == "facility-location" and not is_listed:
            search["nearest"] = int(random.integers(2, 7))
    return it, search, random.random() < 0.5


def on_kernel_matrix(seed, in_parts=False, is_spaced=False):
    """Return an objective on a precomputed kernel, or `log-det` on far more features than rows."""
    random = np.random.default_rng([seed, 2])
    it = Exact(int(random.integers(6, 10)))
    it.objective = ("log-det", "log-det", "graph-cut", "saturated-coverage")[seed % 4]

    # Small integers times powers of 2, so that the matrix is exactly positive semi-definite.
    low = -3 if it.objective == "log-det" else 0
    vectors = random.integers(low, 4, (it.n, random.integers(1, 12))).astype(float)
    vectors *= 2.0 ** random.integers(-4, 3, (it.n, 1)) * 2.0 ** random.choice([-20, -3, 0, 0, 2])
    matrix = vectors @ vectors.T
    exact = decimals(matrix)
    if seed % 4 == 0:
        it.table["x"] = np.pad(vectors, ((0, 0), (0, 40)))
        it.options["features"] = "x"
    else:
        it.table["x"] = matrix
        it.options |= {"features": "x", "kernel": "precomputed"}
        if it.objective != "saturated-coverage":
            exact[np.diag_indices(it.n)] *= 1 + Decimal("1e-10")  # the documented jitter

    weights = decimals(np.ones(it.n))
    if it.objective != "log-det" and random.random() < 0.5:
        it.table["w"] = np.append(1.0, random.integers(0, 4, it.n - 1))
        it.options["reference_weight"] = "w"
        weights = decimals(it.table["w"])
    it.value = cache(_value_on_matrix(random, it, exact, weights))
    scale = float(np.trace(matrix)) * (1 + it.options.get("redundancy", 0))
    utilities = np.abs(it.table.get("use", np.zeros(it.n)))
    it.blur = lambda rows: 1e-13 * scale + 1e-12 * utilities[list(rows)].sum()

    CONSTRAINTS[str(random.choice(WITHOUT_SLOTS))](random, it)
    return it, _search(random, seed), random.random() < 0.5


def _value_on_matrix(random, it, matrix, weights):
    """Return the instance's objective on an exact matrix, and set any options that it has."""
    if it.objective == "log-det":
        return lambda rows: log_det_of(matrix[np.ix_(rows, rows)]) if rows else ZERO

    if it.objective == "saturated-coverage":
        it.options["saturation"] = float(random.choice([0.05, 0.3, 1]))
        caps = Decimal(it.options["saturation"]) * (matrix @ weights)
        return lambda rows: np.minimum(matrix[list(rows)].sum(axis=0), caps) @ weights

    it.options["redundancy"] = float(random.choice([0, 0.4, 1, 3]))
    redundancy = Decimal(it.options["redundancy"])
    own = matrix @ weights
    if "w" not in it.table and random.random() < 0.4:
        it.table["use"] = wild(random, (it.n,))
        it.options["utility"] = "use"
        own = decimals(it.table["use"]) + redundancy * np.diag(matrix)
    return lambda rows: (
        own[list(rows)].sum() - redundancy * matrix[np.ix_(rows, rows)].sum() if rows else ZERO
    )
