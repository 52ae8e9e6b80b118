"""One seeded instance: make it, solve it, and judge all that the result claims."""

from contextlib import ExitStack
from decimal import Decimal, localcontext
from functools import cache
from itertools import combinations
from unittest.mock import patch

import numpy as np

from harness import CRAMPED
from instances import CONSTRAINTS
from instances.limits import ON_GROUPS, WITHOUT_SLOTS
from instances.spacing import spaced
from submod_core import InputError, select, verify

from .exact import DIGITS, OBJECTIVES, WITH_TARGETS, Exact, decimals, wild

_UNDERFLOW = Decimal("1e-300")


_WITH_GOALS = (
    "coverage",
    "covering",
    "feature-based",
    "probabilistic-coverage",
    "saturated-coverage",
)


def _with_goal(random, it):
    it.options["until"] = f"{random.choice([30, 60, 90, 100])}%"
    if random.random() < 0.6:
        it.table["fee"] = (
            wild(random, (it.n,), signed=False)
            if random.random() < 0.5
            else random.integers(0, 9, it.n)
        )
        it.options["cost"] = "fee"


def made(seed, in_parts=False, is_spaced=False):
    """The instance, the options of the search, and whether its pools are smaller than its table."""
    random = np.random.default_rng(seed)
    it = Exact(int(random.integers(6, 10)))
    has_targets = seed % 7 == 1 and not in_parts
    objectives = WITH_TARGETS if has_targets else OBJECTIVES
    objectives[seed % len(objectives)](random, it)
    names = sorted(CONSTRAINTS.keys() - WITHOUT_SLOTS) if seed % 17 == 16 else WITHOUT_SLOTS
    is_worst_off = it.objective == "k-center"
    CONSTRAINTS[str(random.choice(ON_GROUPS if is_worst_off else names))](random, it)
    if is_worst_off and {"degree", "acyclic"} & set(it.options):
        return made(seed + 7 * 2**20, in_parts, is_spaced)
    if is_spaced and not is_worst_off:
        spaced(random, it)
    it.value = cache(it.value)
    if isinstance(it.objective, str) and it.objective in _WITH_GOALS and random.random() < 0.4:
        _with_goal(random, it)
    search = {"seed": seed, "passes": int(random.integers(1, 4)), "workers": 1}
    terms = set([it.objective] if isinstance(it.objective, str) else it.objective)
    is_listed = it.options.get("metric") == "precomputed"
    is_sparse = (
        terms - {"linear"} in ({"facility-location"}, {"covering"}, {"coverage"})
        and not {"acyclic", "slots", "matroid", "min_distance", "cover_times"} & set(it.options)
        and (is_listed or "reference" not in it.options)
        and ("coverage" in terms or "items" not in it.options)
    )
    if is_sparse and (random.random() < 0.5 or in_parts):
        search["part_rows"] = int(random.choice([1, 1, 2, 3, 5, 9]))
        if "facility-location" in terms and not is_listed:
            search["nearest"] = int(random.integers(2, 7))
    else:
        search["refine"] = bool(random.random() < 0.8) or bool(
            {"budget", "budget_per", "until", "min_distance", "outliers"} & set(it.options)
        )
    is_cramped = random.random() < 0.5
    may_start = search.get("refine", True) and "id" not in it.options
    if may_start and random.random() < 0.25:  # from any rows, feasible or not
        it.table["number"] = np.arange(it.n)
        earlier = np.flatnonzero(random.random(it.n + 2) < random.random())
        search |= {"id": "number", "start_from": earlier}
    return it, search, is_cramped


def trial(seed, in_parts=False, is_spaced=False):
    """Returns "solved" or "infeasible", and raises if any claim is false."""
    with localcontext(prec=DIGITS), ExitStack() as stack:
        it, search, is_cramped = made(seed, in_parts, is_spaced)
        if in_parts and "part_rows" not in search:
            return "left out"
        for name, value in CRAMPED.items() if is_cramped else ():
            stack.enter_context(patch(name, value))
        if "until" in it.options:
            return _trial_until(it, search)
        best = it.optimum()
        try:
            result = select(it.table, it.objective, **it.options, **search)
        except InputError as error:
            has_no_row = it.objective == "k-center" and best is not None and not best.is_finite()
            assert best is None or has_no_row, f"a feasible problem is refused: {error}"
            return "infeasible"
        judge(it, result, best)
        verify(it.table, result)
        return "solved"


def _trial_until(it, search):
    everyone = tuple(range(it.n))
    share = Decimal(it.options["until"][:-1]) / 100
    goal = it.value(everyone) * share
    costs = decimals(it.table.get("fee", np.ones(it.n)))
    sets = (rows for size in range(it.n + 1) for rows in combinations(everyone, size))
    feasible = [rows for rows in sets if it.feasible(rows)]
    reaching = [sum(costs[list(rows)]) for rows in feasible if it.value(rows) >= goal]
    try:
        result = select(it.table, it.objective, **it.options, **search | {"passes": 10})
    except InputError as error:
        # Rows at the very radius may count as covered, and then raise the goal.
        surely = goal + share * Decimal(it.blur(everyone)) * (it.objective == "covering")
        assert not any(it.value(rows) >= surely for rows in feasible), f"refused: {error}"
        return "infeasible"
    rows = tuple(sorted(result.ranking))
    noise = Decimal(it.blur(rows) + it.blur(everyone)) + goal / 10**9 + _UNDERFLOW
    assert it.feasible(rows) and it.value(rows) >= goal - noise, "the goal is not reached"
    if reaching and not (it.objective == "covering" and it.blur(everyone)):
        for least in (result.least_needed, *(each.cost_lower_bound for each in result.passes)):
            assert Decimal(least) <= min(reaching), f"{least} is needed, but {min(reaching)} does"
    verify(it.table, result)
    return "solved"


def judge(it, result, best):
    rows = tuple(sorted(result.ranking))
    assert it.feasible(rows) and len(set(rows)) == len(rows), "the selection is infeasible"
    if not best.is_finite():  # no row may be chosen, so there is no distance
        assert result.cost is None
        return
    reached, floor = it.value(rows), best - Decimal("1e-30") * abs(best) - _UNDERFLOW
    assert reached.is_finite(), "no row is selected"
    for record in (result, *result.passes):
        bound = -record.cost_lower_bound if it.is_cost else record.upper_bound
        assert Decimal(bound) >= floor, f"the bound {bound} is below the optimum {best:.17g}"
    noise = Decimal(it.blur(rows) * (1 + 1e-9)) + abs(reached) / 10**9 + _UNDERFLOW
    value = Decimal(-result.cost if it.is_cost else result.value)
    assert abs(value - reached) <= noise, f"the value is {reached:.17g}, and not {value:.17g}"
    if share := Decimal(result.certified):  # 0 claims nothing
        holds = share * best <= reached + noise if best > 0 else share * (reached + noise) >= floor
        assert holds, "the certified share is false"
    if "facility-location" not in result.objective:
        for factor in (result.proven_factor, result.passes[-1].guarantee):
            assert factor is None or floor <= Decimal(factor) * (reached + noise), "a false factor"
