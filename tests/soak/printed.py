"""The optimum of the problem that `verify` prints, on one small table, by enumeration.

Nothing here uses the product.
"""

import ast
import math
from collections import Counter
from fractions import Fraction
from itertools import combinations

import numpy as np

ROWS = 7
_RANDOM = np.random.default_rng(25)
TABLE = {
    "name": [f"n{row}" for row in range(ROWS)],
    **{name: _RANDOM.random(ROWS).round(3) for name in "xyz"},
    "worth": _RANDOM.integers(1, 50, ROWS),
    "fee": _RANDOM.integers(1, 6, ROWS),
    "kind": list("aabbbcc"),
    "side": list("uvuvuvu"),
    "tags": ["p,q", "q,r,s", "s", "p,t", "u,v,w", "w,p", "r,v"],
}
OBJECTIVES = [
    ("linear", {"weight": "worth"}),
    ("coverage", {"items": "tags"}),
    ("feature-based", {"features": "x,y", "concave": "log"}),
    ("feature-based", {"features": "x,y,z"}),
    ("probabilistic-coverage", {"features": "x,y"}),
    ("facility-location", {"features": "x,y"}),
    ("facility-location", {"features": "x,z", "standardize": True, "reference_weight": "worth"}),
    ("facility-location", {"features": "x,y", "metric": "sqeuclidean", "radius": 0.2}),
    ("facility-location", {"features": "x,y", "reference_size": 4}),
    ("facility-location", {"features": "x,y,z", "search": "approximate", "nearest": 3}),
    ("facility-location", {"features": "x,y,z", "metric": "precomputed"}),
    ("covering", {"features": "x,y", "radius": 0.3}),
    ("covering", {"features": "x,y", "radius": 0.4, "cover_times": 2}),
    ("coverage", {"items": "tags", "cover_times": 2}),
    ("k-center", {"features": "x,y"}),
    ("k-center", {"features": "x,y,z", "metric": "precomputed", "outliers": 1}),
    ("log-det", {"features": "x,y"}),
    ("log-det", {"features": "x,y", "kernel": "rbf"}),
    ("saturated-coverage", {"features": "x,y"}),
    ("graph-cut", {"features": "x,y", "redundancy": 2}),
    ("linear + 30*coverage", {"weight": "worth", "items": "tags"}),
]
LIMITS = [
    {"k": 2},
    {"k": 3, "at_most": "kind=1"},
    {"k": 4, "at_least": "kind=1", "at_most": "side=2"},
    {"budget": "fee=7"},
    {"k": 3, "include": ["n2"], "id": "name"},
    {"k": "50%", "balance": "side"},
    {"slots": "side", "at_most": "side=1"},
    {"until": "80%", "cost": "fee"},
    {"until": "100%"},
    {"k": 3, "exactly": True, "at_most": "side=2"},
    {"budget_per": "kind:fee=4"},
    {"budget": "fee=12", "mix": "kind:b=25%"},
]
_SHAPES = {"sqrt": np.sqrt, "log": np.log1p, "sigmoid": lambda t: t / (1 + t)}


def _keywords(text):
    call = ast.parse(f"f({text})", mode="eval").body
    return {each.arg: ast.literal_eval(each.value) for each in call.keywords}


def _parsed(problem):
    objective, _, options = problem.partition("; ")
    terms = []
    for term in objective.split(" + "):
        head, _, parameters = term.removesuffix(")").partition("(")
        weight, _, name = head.rpartition("*")
        terms.append((float(weight or 1), name, _keywords(parameters)))
    return terms, _keywords(options)


def _term(name, own, options, reference):
    """f of a list of rows. `reference` is the certificate's, which a printed bound may be about."""
    times = options.get("cover_times", 1)
    if name == "linear":
        return lambda rows: TABLE[options["weight"]][rows].sum()
    if name == "coverage":
        items, mark = TABLE[options["items"]], options.get("item_separator", ",")
        held = [set(str(each).split(mark)) for each in items]
        return lambda rows: sum(
            min(count, times) for count in Counter(it for row in rows for it in held[row]).values()
        )
    x = np.column_stack([TABLE[each] for each in dict.fromkeys(options["features"])]) * 1.0
    x = (x - x.mean(axis=0)) / x.std(axis=0) if options.get("standardize") else x
    if name == "feature-based":
        return lambda rows: _SHAPES[own["concave"]](x[rows].sum(axis=0)).sum()
    if name == "probabilistic-coverage":
        return lambda rows: (1 - (1 - x[rows]).prod(axis=0)).sum()
    squared = ((x[:, None] - x) ** 2).sum(axis=2)
    weights = TABLE.get(options.get("reference_weight"), np.ones(ROWS)) * 1.0
    if reference["about"] == "sample":
        weights = np.bincount(reference["rows"], reference["weights"], ROWS)
    if name in ("facility-location", "covering", "k-center"):
        far = {"euclidean": squared**0.5, "sqeuclidean": squared, "precomputed": x}[own["metric"]]
        weights = np.ones(x.shape[1]) if own["metric"] == "precomputed" else weights
        if name == "covering":
            return lambda rows: weights @ (far[rows] <= own["radius"]).sum(axis=0).clip(0, times)
        if name == "k-center":
            return lambda rows: (
                -np.sort(far[rows].min(axis=0, initial=np.inf))[-1 - own["outliers"]]
            )
        for client, places in enumerate(
            reference["neighbours"] if reference["about"] == "graph" else ()
        ):
            client, listed = reference["rows"][client], reference["rows"][places[places >= 0]]
            far[np.setdiff1d(range(ROWS), listed), client] = far[listed, client].max(initial=0)
        radius, far, weights = (
            own.get("radius", math.inf),
            far[:, weights > 0],
            weights[weights > 0],
        )
        return lambda rows: -far[rows].min(axis=0, initial=radius) @ weights / weights.sum()
    kernel = np.exp(-squared / (2 * own["bandwidth"] ** 2)) if "bandwidth" in own else x @ x.T
    if name == "log-det":
        return lambda rows: np.linalg.slogdet(np.eye(len(rows)) + kernel[np.ix_(rows, rows)])[1]
    if name == "saturated-coverage":
        caps = own["saturation"] * kernel @ weights
        return lambda rows: np.minimum(kernel[rows].sum(axis=0), caps) @ weights
    assert name == "graph-cut"
    return lambda rows: (
        (kernel[rows] @ weights).sum() - own["redundancy"] * kernel[np.ix_(rows, rows)].sum()
    )


def _is_feasible(rows, options):
    k = options.get("k", ROWS)
    k = max(math.floor(Fraction(k[:-1]) / 100 * ROWS), 1) if str(k).endswith("%") else int(k)
    names = TABLE[options["id"]] if "id" in options else range(ROWS)
    checks = [len(rows) <= k, {*options.get("include", ())} <= {str(names[row]) for row in rows}]
    for sign, option in ((1, "at_most"), (-1, "at_least")):
        for column, value, limit in options.get(option, ()):
            counts = Counter(TABLE[column][row] for row in rows)  # no cell lists several slots
            groups = set(TABLE[column]) if value is None else [value]
            checks += [sign * counts[group] <= sign * int(limit) for group in groups]
    for column in options.get("balance", ()):
        counts = Counter(TABLE[column][row] for row in rows)
        shares = {group: min(k, ROWS) * n / ROWS for group, n in Counter(TABLE[column]).items()}
        checks += [abs(counts[group] - share) < 1 for group, share in shares.items()]
    for column, _, limit in (each.partition("=") for each in options.get("budget", ())):
        checks.append(TABLE[column][rows].sum() <= float(limit))
    checks.append(len(rows) == k or not options.get("exactly"))
    for names, _, limit in (each.partition("=") for each in options.get("budget_per", ())):
        column, _, cost = names.partition(":")
        checks += [spent <= float(limit) for spent in _spent_by_group(rows, column, cost).values()]
    return all(checks) and _keeps_mix(rows, options)


def _spent_by_group(rows, column, cost):
    spent = Counter()
    for row in rows:
        spent[TABLE[column][row]] += TABLE[cost][row].item()
    return spent


def _keeps_mix(rows, options):
    """Return whether each named group, and the rest together, stay within their shares."""
    for column in {column for column, _, _ in options.get("mix", ())}:
        cost, _, total = options["budget"][0].partition("=")
        shares = {value: Fraction(share) for name, value, share in options["mix"] if name == column}
        spent = _spent_by_group(rows, column, cost)
        amounts = [(spent.pop(value, 0), share) for value, share in shares.items()]
        amounts.append((spent.total(), 1 - sum(shares.values())))
        if any(amount > share * Fraction(total) for amount, share in amounts):
            return False
    return True


def is_true(said, reference):
    """Whether the bound that `verify` confirmed holds."""
    terms, options = _parsed(said.problem)
    sentence = next(each for each in said.confirmed if each.startswith("no selection"))
    about = next((each for each in ("sample", "graph") if each in sentence), "table")
    parts = [
        (weight, _term(name, own, options, {**(reference or {}), "about": about}))
        for weight, name, own in terms
    ]

    def value(rows):
        return sum(weight * f(rows) for weight, f in parts)

    everyone = list(range(ROWS))
    sets = [list(each) for size in range(ROWS + 1) for each in combinations(everyone, size)]
    sets = [rows for rows in sets if _is_feasible(rows, options)]
    if "until" in options:
        goal = value(everyone) * float(options["until"][:-1]) / 100 * (1 - 1e-12)
        costs = TABLE.get(options.get("cost"), np.ones(ROWS))
        return all(said.bound <= costs[rows].sum() for rows in sets if value(rows) >= goal)
    best = max(map(value, sets), default=-math.inf)
    is_cost = any(each.startswith("their cost is") for each in said.confirmed)
    return (-said.bound if is_cost else said.bound) >= best - 1e-14 * abs(best)
