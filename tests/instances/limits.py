"""Each kind of limit: seeded columns, and plain tests of independence."""

from collections import Counter
from functools import cache
from itertools import combinations

import numpy as np


def _within(groups, limit):
    return lambda rows: all(n <= limit(g) for g, n in Counter(groups[r] for r in rows).items())


def _all(*tests):
    return lambda rows: all(test(rows) for test in tests)


def _cardinality(random, it):
    it.options["k"] = int(random.integers(1, 5))
    return lambda rows: len(rows) <= it.options.get("k", it.n)


def _quota(random, it, name, groups=None):
    groups = random.integers(0, 3, it.n).tolist() if groups is None else groups
    it.table[name] = [f"g{group}" for group in groups]
    general, special = int(random.integers(1, 3)), int(random.integers(0, 3))
    it.options.setdefault("at_most", []).extend([f"{name}={general}", f"{name}:g0={special}"])
    return _within(groups, lambda group: general if group else special)


def cardinality(random, it):
    it.matroids = [_cardinality(random, it)]


def quota(random, it):
    it.matroids = [_all(_cardinality(random, it), _quota(random, it, "a"))]


def nested(random, it):
    cities = random.integers(0, 8, it.n)
    levels = [
        _quota(random, it, name, (cities // size).tolist())
        for name, size in (("city", 1), ("land", 2), ("region", 4))
    ]
    it.matroids = [_all(_cardinality(random, it), *levels)]


def crossing(random, it, columns=2):
    quota(random, it)
    it.matroids += [_quota(random, it, name) for name in "bc"[: columns - 1]]
    it.p = columns


def degree(random, it, ends=2):
    edges = random.integers(0, 3 * ends, (it.n, ends))
    names, limit = list("uvw"[:ends]), int(random.integers(1, 3))
    it.table |= {f"end_{name}": column for name, column in zip(names, edges.T, strict=True)}
    it.options["degree"] = f"end_*={limit}"
    it.matroids = [
        lambda rows, v=v: sum(v in edges[r] for r in rows) <= limit for v in range(3 * ends)
    ]
    it.p = ends


def degree_and_k(random, it):
    degree(random, it)
    it.matroids.append(_cardinality(random, it))
    it.p = 3


def _forest(random, it):
    edges = random.integers(0, 5, (it.n, 2))
    it.table |= {"from": edges[:, 0], "until": edges[:, 1]}
    it.options["acyclic"] = "from,until"
    incidence = np.eye(5)[edges[:, 0]] - np.eye(5)[edges[:, 1]]
    rank = cache(lambda rows: np.linalg.matrix_rank(incidence[list(rows)]) if rows else 0)
    return lambda rows: rank(tuple(sorted(rows))) == len(rows)


def forest(random, it):
    it.matroids = [_all(_cardinality(random, it), _forest(random, it))]


def forest_and_quota(random, it):
    quota(random, it)
    it.matroids.append(_forest(random, it))
    it.p = 2


def _lower(random, it, name):
    groups = random.permutation(np.arange(it.n) % 3).tolist()
    it.table[name] = [f"g{group}" for group in groups]
    lowers, upper = random.integers(0, 2, 3).tolist(), int(random.integers(1, 4))
    k = it.options["k"] = it.options.get("k") or int(random.integers(3, 6))
    it.options.setdefault("at_least", []).extend(f"{name}:g{g}={n}" for g, n in enumerate(lowers))
    it.options.setdefault("at_most", []).append(f"{name}={upper}")

    def counts(rows):
        return [sum(groups[row] == group for row in rows) for group in range(3)]

    it.demands.append(lambda rows: all(map(int.__ge__, counts(rows), lowers)))
    return lambda rows: max(counts(rows)) <= upper and sum(map(max, counts(rows), lowers)) <= k


def lower(random, it):
    it.matroids = [_lower(random, it, "a")]


def lower_and_nested(random, it):
    outer = _lower(random, it, "a")
    towns = [2 * int(group[1]) + int(random.integers(2)) + 1 for group in it.table["a"]]
    it.matroids = [_all(outer, _quota(random, it, "town", towns))]


def lower_crossing(random, it):
    first = _lower(random, it, "a")
    second = (_lower, _quota, lambda r, it, _: _forest(r, it))[random.integers(3)](random, it, "b")
    it.matroids, it.p = [first, second], 2


class Spanning:
    """A user's matroid: the rows' vectors are linearly independent."""

    def is_independent(self, rows):
        return not rows or np.linalg.matrix_rank([row["vector"] for row in rows]) == len(rows)


def own_matroid(random, it):
    vectors = it.table["vector"] = random.integers(0, 2, (it.n, 3))
    it.options["matroid"] = oracle = Spanning()
    spans = cache(lambda rows: oracle.is_independent([{"vector": vectors[row]} for row in rows]))
    it.matroids = [_all(_cardinality(random, it), lambda rows: spans(tuple(rows)))]


def scarce(random, it):
    """Lower quotas that few sets of rows meet, if any do."""
    groups, least = random.permutation(np.arange(it.n) % 2).tolist(), int(random.integers(1, 3))
    it.options["k"] = 2 * least + int(random.integers(2))
    kind = random.integers(3)
    if kind == 0:
        degree(random, it)
    else:
        cities = np.minimum(random.geometric(0.45, it.n), 5).tolist()
        it.matroids = [_quota(random, it, "city", cities) if kind == 1 else _forest(random, it)]
    it.table["region"], it.options["at_least"] = groups, f"region={least}"

    def counts(rows):
        return [sum(groups[row] == group for row in rows) for group in range(2)]

    it.matroids.append(lambda rows: sum(max(n, least) for n in counts(rows)) <= it.options["k"])
    it.demands.append(lambda rows: min(counts(rows)) >= least)
    it.p += 1


def balance(random, it):
    """By itself, or across a quota that is a share of k."""
    groups, k = random.integers(0, 3, it.n).tolist(), int(random.integers(2, 6))
    it.table["class"], it.options["k"], it.options["balance"] = groups, k, "class"
    shares = [k * groups.count(group) / it.n for group in range(3)]

    def counts(rows):
        return np.bincount([groups[row] for row in rows], minlength=3)

    it.demands.append(lambda rows: (counts(rows) >= np.floor(shares)).all())
    it.matroids = [
        lambda rows: (
            (counts(rows) <= np.ceil(shares)).all()
            and np.maximum(counts(rows), np.floor(shares)).sum() <= k
        )
    ]
    if random.random() < 0.5:
        sides = it.table["side"] = random.integers(0, 3, it.n).tolist()
        it.options["at_most"], it.p = "side=55%", 2
        it.matroids.append(_within(sides, lambda _: 0.55 * k))


def budget(random, it, others=()):
    """One or two, with costs of 0 and costs past the budget, and sums that meet it exactly."""
    if others:
        others[random.integers(len(others))](random, it)
    it.options["budget"] = {}
    for name in ["price", "hours"][: 1 + (random.random() < 0.3)]:
        unit = float(random.choice([1, 1, 0.125, 2.0**-30, 2.0**50]))
        costs = it.table[name] = unit * random.choice([0, 1, 2, 3, 3, 5, 5, 8, 10**9], it.n)
        limit = it.options["budget"][name] = unit * float(random.choice([0, 4, 6, 8.5, 11]))
        it.demands.append(lambda rows, costs=costs, limit=limit: costs[list(rows)].sum() <= limit)


def slots(random, it, others=()):
    """By Hall's theorem, no groups may be the only choices of more rows than they have places."""
    if others:
        others[random.integers(len(others))](random, it)
    lists = [set(np.flatnonzero(random.random(4) < 0.4).tolist()) for _ in range(it.n)]
    general, special = int(random.integers(1, 3)), int(random.integers(0, 3))
    it.table["post"], it.options["slots"] = ["/".join(f"s{g}" for g in it) for it in lists], "post"
    quotas = it.options.get("at_most", [])
    quotas = [quotas] if isinstance(quotas, str) else quotas
    it.options["at_most"] = [*quotas, f"post={general}", f"post:s0={special}"]
    subsets = [{g for g in range(4) if bits >> g & 1} for bits in range(16)]
    places = [(some, sum(general if g else special for g in some)) for some in subsets]
    it.matroids.append(
        lambda rows: all(sum(lists[r] <= some for r in rows) <= most for some, most in places)
    )
    it.p += bool(others)


def slots_and_k(random, it):
    slots(random, it)
    it.matroids = [_all(_cardinality(random, it), *it.matroids)]


def include(random, it):
    (quota, crossing, lower, degree)[random.integers(4)](random, it)
    row = int(random.integers(it.n))
    it.options["include"] = [row]
    it.demands.append(lambda rows: row in rows)


def exactly(random, it, others):
    """Add --exactly to one of the other limits. No selection may have as many rows as k."""
    others[random.integers(len(others))](random, it)
    if "k" not in it.options:
        it.matroids.append(_cardinality(random, it))
        it.p += 1
    if "balance" not in it.options and random.random() < 0.8:  # most instances should be feasible
        while it.options["k"] > 1 and not any(
            map(it.independent, combinations(range(it.n), it.options["k"]))
        ):
            it.options["k"] -= 1
    k = it.options["k"]
    it.options["exactly"] = True
    it.demands.append(lambda rows: len(rows) == k)


def _add_costs(random, it, name):
    """Add a column of costs, some of them 0 and some huge. Return it, and its unit."""
    unit = float(random.choice([1, 1, 0.125, 2.0**-30, 2.0**50]))
    it.table[name] = unit * random.choice([0, 1, 2, 2, 3, 3, 5, 8, 10**9], it.n)
    if "include" in it.options and random.random() < 0.8:  # or few instances would be feasible
        it.table[name][it.options["include"]] = 0
    return it.table[name], unit


def _costs_within(costs, groups, limits):
    """Return a test that each group's rows cost no more than its entry of `limits`."""

    def is_within(rows):
        spent = np.bincount(groups[list(rows)], costs[list(rows)], len(limits))
        return (spent <= limits).all()

    return is_within


def budget_per(random, it, others=()):
    """Give each group of one or two columns a budget, beside any one of the other limits."""
    if others:
        others[random.integers(len(others))](random, it)
    costs, unit = _add_costs(random, it, "credits")
    it.options["budget_per"] = {}
    for name in ["tutor", "room"][: 1 + (random.random() < 0.3)]:
        groups = random.integers(0, 3, it.n)
        limit = unit * float(random.choice([0, 3, 4, 5.5, 8]))
        it.table[name] = [f"t{group}" for group in groups]
        it.options["budget_per"][name] = {"credits": limit}
        it.demands.append(_costs_within(costs, groups, np.full(3, limit)))


def mix(random, it, others=()):
    """Give two of four groups a share of a budget, beside any one of the other limits."""
    if others:
        others[random.integers(len(others))](random, it)
    costs, unit = _add_costs(random, it, "tokens")
    total = unit * float(random.choice([8, 12, 20]))
    sources = random.permutation(np.arange(it.n) % 4)
    first, second = random.choice([0, 25, 25, 50], 2).tolist()
    it.table["source"] = [f"s{source}" for source in sources]
    it.options["budget"] = {"tokens": total}
    it.options["mix"] = [f"source:s0={first}%", f"source:s1={second}%"]
    limits = np.array([first, second, 100 - first - second]) / 100 * total
    it.demands.append(_costs_within(costs, np.minimum(sources, 2), limits))


_ON_ROWS = cardinality, quota, crossing, degree, forest, lower, scarce, include, balance
CONSTRAINTS = {
    "k": cardinality,
    "quota": quota,
    "nested": nested,
    "crossing": crossing,
    "three-crossing": lambda r, it: crossing(r, it, 3),
    "matching": degree,
    "hypergraph": lambda r, it: degree(r, it, 3),
    "matching-and-k": degree_and_k,
    "forest": forest,
    "forest-and-quota": forest_and_quota,
    "lower": lower,
    "lower-and-nested": lower_and_nested,
    "lower-crossing": lower_crossing,
    "scarce": scarce,
    "own-matroid": own_matroid,
    "include": include,
    "balance": balance,
    "budget": budget,
    "budget-and-others": lambda r, it: budget(r, it, _ON_ROWS),
    "budget-per": budget_per,
    "budget-per-and-others": lambda r, it: budget_per(r, it, (*_ON_ROWS, budget, mix)),
    "budget-mix": mix,
    "budget-mix-and-others": lambda r, it: mix(r, it, _ON_ROWS),
    "exactly": lambda r, it: exactly(r, it, (cardinality, quota, nested, lower, balance)),
    "exactly-crossing": lambda r, it: exactly(r, it, (crossing, degree, scarce)),
    "exactly-forest": lambda r, it: exactly(r, it, (forest, forest_and_quota, own_matroid)),
    "exactly-and-budget": lambda r, it: exactly(r, it, (budget, budget_per, mix, include)),
}
WITHOUT_SLOTS = list(CONSTRAINTS)
ON_GROUPS = ["k", "quota", "nested", "crossing", "three-crossing", "lower", "lower-and-nested"]
ON_GROUPS += ["lower-crossing", "scarce", "include", "balance"]
CONSTRAINTS |= {
    "slots": slots,
    "slots-and-k": slots_and_k,
    "slots-and-others": lambda r, it: slots(r, it, (quota, degree, forest, lower, scarce, balance)),
    "slots-and-exactly": lambda r, it: exactly(r, it, (slots, slots_and_k)),
    "slots-and-budget": lambda r, it: budget(r, it, (slots, slots_and_k)),
}
