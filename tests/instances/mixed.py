"""Seeded problems of 40 to 110 rows with mixed objectives and limits, each with its optimum.

The optimum comes from the textbook integer program, which is written out here and shares nothing
with the product's.
"""

import numpy as np
from scipy import sparse

from .programs import highs_optimum


class MixedProblem:
    """A table and options for `select`, beside the same problem as an integer program.

    The first `n` variables say which rows are selected. `gains` is what is maximised, and
    `constant` is added to it.
    """

    def __init__(self, seed, n=None, objective=None, limits=None):
        self.random = np.random.default_rng([40, seed])
        self.n = n or int(self.random.integers(40, 111))
        self.table = {}
        self.options = {}
        self.gains = [0.0] * self.n
        self.constant = 0.0
        self.lines = []

        objective = objective or list(OBJECTIVES)[seed % len(OBJECTIVES)]
        limits = limits or self.random.choice(list(LIMITS))
        self.name = f"{objective} under {limits}"
        self.k = int(self.random.integers(5, 15))
        self.objective = OBJECTIVES[objective](self)
        LIMITS[limits](self)

    def add_variable(self, gain):
        self.gains.append(gain)
        return len(self.gains) - 1

    def add_line(self, coefficients, lower=-np.inf, upper=np.inf):
        self.lines.append((coefficients, lower, upper))

    def optimum(self):
        """Return the highest value, which is minus the cost if the problem has one."""
        matrix = sparse.dok_array((len(self.lines), len(self.gains)))
        for line, (coefficients, _, _) in enumerate(self.lines):
            for variable, coefficient in coefficients.items():
                matrix[line, variable] = coefficient
        _, lower, upper = zip(*self.lines, strict=True)
        is_whole = np.arange(len(self.gains)) < self.n
        gains = np.array(self.gains)
        scale = 1_000 / np.abs(gains).max()  # so that the solver's absolute gap is negligible
        return self.constant + highs_optimum(scale * gains, matrix, lower, upper, is_whole) / scale


def value_and_bound(result):
    """Return a result's figures in the convention of `MixedProblem.optimum`."""
    if result.cost is None:
        return result.value, result.upper_bound
    return -result.cost, -result.cost_lower_bound


# Terms


def add_weights(problem, weights):
    problem.table["w"] = weights
    problem.options["weight"] = "w"
    for row, weight in enumerate(weights):
        problem.gains[row] += weight


def add_points(problem):
    points = problem.random.random((problem.n, 2))
    problem.table |= {"x": points[:, 0], "y": points[:, 1]}
    problem.options["features"] = "x,y"
    return np.linalg.norm(points[:, None] - points, axis=2)


def add_items(problem):
    """Give each row some items, and return the rows that hold each item."""
    random = problem.random
    universe = int(problem.n * random.uniform(0.7, 1.5))
    items = [random.choice(universe, random.integers(2, 10), False) for _ in range(problem.n)]
    problem.table["items"] = [held.tolist() for held in items]
    problem.options["items"] = "items"
    holders = [[] for _ in range(universe)]
    for row, held in enumerate(items):
        for item in held:
            holders[item].append(row)
    return [rows for rows in holders if rows]


def add_coverage(problem, holders, times=1):
    """Add a variable for how much of each item's target is covered, and return them all."""
    variables = []
    for rows in holders:
        variables.append(problem.add_variable(times))
        problem.add_line({variables[-1]: times} | dict.fromkeys(rows, -1), upper=0)
    return variables


def add_medians(problem, weight):
    for distances in add_points(problem):
        serves = [problem.add_variable(-weight * distance / problem.n) for distance in distances]
        problem.add_line(dict.fromkeys(serves, 1), 1, 1)
        for row, variable in enumerate(serves):
            problem.add_line({variable: 1, row: -1}, upper=0)


# Objectives


def linear(problem):
    add_weights(problem, problem.random.lognormal(size=problem.n) - 0.5)
    return "linear"


def coverage(problem):
    add_coverage(problem, add_items(problem))
    return "coverage"


def multicover(problem):
    add_coverage(problem, add_items(problem), times=2)
    problem.options["cover_times"] = 2
    return "coverage"


def coverage_with_costs(problem):
    add_weights(problem, -problem.random.uniform(0, 4, problem.n))
    return f"{coverage(problem)} + linear"


def covering(problem):
    radius = problem.random.uniform(0.12, 0.25)
    add_coverage(problem, [np.flatnonzero(line <= radius) for line in add_points(problem)])
    problem.options["radius"] = radius
    return "covering"


def medians(problem):
    add_medians(problem, weight=1)
    return "facility-location"


def plant_location(problem):
    add_weights(problem, -problem.random.uniform(0.5, 2, problem.n))
    add_medians(problem, weight=50)
    return "50*facility-location + linear"


def cut(problem):
    random = problem.random
    rows = np.arange(problem.n)
    heads = [random.choice(np.delete(rows, row), random.integers(1, 7), False) for row in rows]
    problem.table |= {"node": rows, "to": [listed.tolist() for listed in heads]}
    problem.options |= {"id": "node", "neighbors": "to"}
    for tail, listed in enumerate(heads):
        for head in listed:
            is_cut = problem.add_variable(1)
            problem.add_line({is_cut: 1, tail: -1}, upper=0)
            problem.add_line({is_cut: 1, head: 1}, upper=1)
    return "cut"


def cheapest_cover(problem):
    holders = add_items(problem)
    share = problem.random.choice([0.6, 0.9, 1.0])
    covered = add_coverage(problem, holders)
    problem.add_line(dict.fromkeys(covered, 1), lower=np.ceil(share * len(holders) - 1e-6))
    costs = problem.random.integers(1, 20, problem.n)
    problem.table["price"] = costs
    problem.options |= {"until": f"{share:.0%}", "cost": "price"}
    problem.gains = [*-costs, *np.zeros(len(holders))]
    problem.k = problem.n * 2 // 3  # so that the limits leave the goal within reach
    return "coverage"


OBJECTIVES = {
    make.__name__: make
    for make in (
        linear,
        coverage,
        multicover,
        coverage_with_costs,
        covering,
        medians,
        plant_location,
        cut,
        cheapest_cover,
    )
}


# Limits


def count(problem):
    problem.options["k"] = problem.k
    problem.add_line(dict.fromkeys(range(problem.n), 1), upper=problem.k)


def add_budget(problem, column):
    costs = problem.random.uniform(1, 10, problem.n).round(2)
    limit = round(5.0 * problem.k, 2)
    problem.table[column] = costs
    problem.options.setdefault("budget", {})[column] = limit
    problem.add_line(dict(enumerate(costs)), upper=limit)


def add_quota(problem, column, groups, at_least=0):
    codes = problem.random.permutation(np.arange(problem.n) % groups)
    at_most = problem.k // groups + 1
    problem.table[column] = codes
    problem.options.setdefault("at_most", {})[column] = at_most
    if at_least:
        problem.options.setdefault("at_least", {})[column] = at_least
    for group in range(groups):
        problem.add_line(dict.fromkeys(np.flatnonzero(codes == group), 1), at_least, at_most)


def budget(problem):
    add_budget(problem, "c1")


def two_budgets(problem):
    add_budget(problem, "c1")
    add_budget(problem, "c2")


def crossing_quotas(problem):
    add_quota(problem, "a", 4)
    add_quota(problem, "b", 5)


def lower_quotas(problem):
    count(problem)
    add_quota(problem, "a", 4, at_least=1)
    add_quota(problem, "b", 3, at_least=1)


def budgets_and_quotas(problem):
    two_budgets(problem)
    add_quota(problem, "a", 3, at_least=1)


def included(problem):
    count(problem)
    add_quota(problem, "a", 3)
    problem.options["include"] = [0]
    problem.add_line({0: 1}, lower=1)


LIMITS = {
    make.__name__: make
    for make in (
        count,
        budget,
        two_budgets,
        crossing_quotas,
        lower_quotas,
        budgets_and_quotas,
        included,
    )
}
