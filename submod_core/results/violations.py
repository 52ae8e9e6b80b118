"""The limits that a selection breaks."""

from collections.abc import Iterator

from ..constraints.matchoid import degree_limits, group_limits, other_matroids
from ..constraints.quotas import Occupancy, Quotas
from ..problem.problem import Problem
from ..rows.rows import Rows


def broken_limits(problem: Problem, rows: Rows) -> Iterator[str]:
    """Each limit as the user gave it, checked apart from the matchoid that the search used."""
    request, size = problem.request, len(rows)
    if request.k is not None and size > request.k:
        yield f"it has {size:,} rows, and -k is {request.k:,}"
    if not problem.facts.included.among(rows).all():
        yield "it lacks a row of --include"
    for name, limit in group_limits(request, problem.facts).items():
        most, least = ("--balance",) * 2 if name in request.balance else ("--at-most", "--at-least")
        count, groups = Occupancy(limit, rows).count, rows[limit.column]
        if over := len(set(groups[count(groups) > limit.upper(groups)].tolist())):
            yield f"{most} on {name!r} is exceeded in {over} group{'s' * (over > 1)}"
        if short := int((count(limit.lower_groups) < limit.lower_quotas).sum()):
            yield f"{least} on {name!r} is missed in {short} group{'s' * (short > 1)}"
    for budget, room in zip(
        request.budget, problem.matchoid.budgets.room(rows) if request.budget else (), strict=True
    ):
        if room < 0:
            yield f"it costs {budget.limit - room:.9g} in {budget.column!r}, past its --budget"
    for limit in degree_limits(request):
        if len(Quotas([limit]).greedy(rows, size)) < size:
            yield f"a vertex is in more than {limit.default_upper} rows, which --degree forbids"
    for number, matroid in enumerate(other_matroids(request)):
        if len(matroid.greedy(rows, size)) < size:
            yield (
                "the edges close a cycle"
                if request.acyclic and not number
                else "a --matroid finds it dependent"
            )
