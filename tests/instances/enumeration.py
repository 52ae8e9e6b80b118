"""Judges a result by every feasible set."""

import math


def check_against_enumeration(it, result):
    """The answer is feasible and rightly valued, and no stated bound is below the optimum."""
    rows, best = tuple(sorted(result.ranking)), it.optimum()
    assert it.feasible(rows) and len(set(rows)) == len(rows)
    is_cost = it.objective == "facility-location"
    if best == -math.inf:  # no row may be chosen, so no distance is defined
        assert result.cost is None
        return
    # Only for this module's own rounding; the product's allowance is a thousand times larger.
    slack = 1e-13 * max(abs(best), 1 if it.options.get("metric") in ("cosine", "haversine") else 0)
    reported = -result.cost if is_cost else result.value
    assert math.isclose(reported, it.value(rows), rel_tol=1e-8, abs_tol=10 * slack)
    if result.optimal:
        assert it.value(rows) >= best - 1e-9 * abs(best) - 10 * slack
    for record in (result, *result.passes):
        assert record.value <= record.upper_bound
        assert (-record.cost_lower_bound if is_cost else record.upper_bound) >= best - slack
    if best > 0 and result.certified:  # 0 claims nothing, not even a value above 0
        assert result.certified * best <= result.value + slack
    if best > 0 and "facility-location" not in result.objective:
        for record in result.passes:
            assert record.guarantee is None or best <= record.guarantee * record.value + slack
        assert result.proven_factor is None or best <= result.proven_factor * result.value + slack
    if it.monotone and result.stopped == "target" and not it.demands:
        assert not any(it.feasible((*rows, row)) for row in range(it.n) if row not in rows)
