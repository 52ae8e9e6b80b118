"""Measures how much of each constraint a selection uses, as the bars of its report.

templates/selection.html.jinja reads the attributes of the classes here by name.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from submod_core.base.figures import format_number
from submod_core.base.kernels.arrays import Ints
from submod_core.base.rows.ranking import Ranking
from submod_core.model.constraints.base import UNLIMITED
from submod_core.model.constraints.budgets import spent_by
from submod_core.model.constraints.degree import degree_limits, degrees_by_encoded_column
from submod_core.model.constraints.group_budgets import budgets_per_group
from submod_core.model.constraints.groups import group_limits
from submod_core.model.constraints.mix import mix_budgets, shares_by_column
from submod_core.model.problem import Problem

from .labels import Labels
from .spreadsheet import text_columns
from .truncation import truncate

_MAX_GAUGES = 120  # for one constraint, so that the page stays small


class Gauge(NamedTuple):
    """A bar between a `label` and a `text`, which is filled to `amount` out of `full`."""

    label: str
    amount: float
    full: float
    text: str


class GaugeGroup(NamedTuple):
    """The gauges of one constraint. The heading and the caption may be empty."""

    heading: str
    caption: str
    gauges: list[Gauge]


def constraint_gauges(
    problem: Problem, ranking: Ranking, labels_at: Callable[[Ints], Labels], k: int
) -> list[GaugeGroup]:
    """Return the gauges of -k, and of the budgets, quotas and degree constraints.

    Args:
        problem: The problem that was solved.
        ranking: The selected rows.
        labels_at: Returns the labels of the rows at some ranks.
        k: The most rows that a selection can have, whether or not -k sets that limit.
    """
    groups = [
        GaugeGroup("", "", list(_overall_gauges(problem, ranking, k))),
        *_group_budget_gauges(problem, ranking),
        *_mix_gauges(problem, ranking),
        *_quota_gauges(problem, ranking, labels_at, k),
        *_degree_gauges(problem, ranking),
    ]
    return [group for group in groups if group.gauges]


def _overall_gauges(problem: Problem, ranking: Ranking, k: int) -> Iterator[Gauge]:
    """Yield one gauge for -k, and one for each --budget."""
    request = problem.request
    if request.k is not None:
        yield _gauge("selected rows (-k)", len(ranking), k)
    for budget, spent in zip(request.budget, spent_by(request, ranking), strict=True):
        yield _gauge(f"{budget.column} (--budget)", spent, budget.limit)


def _group_budget_gauges(problem: Problem, ranking: Ranking) -> Iterator[GaugeGroup]:
    """Yield, for each --budget-per, one gauge for the group that spends the most."""
    for family in budgets_per_group(problem.request, problem.facts):
        gauge = _gauge(family.cost, family.spent_by(ranking).max(), family.limits[0])
        yield GaugeGroup(
            f"{family.group} (--budget-per)", "The most that any group spends.", [gauge]
        )


def _mix_gauges(problem: Problem, ranking: Ranking) -> Iterator[GaugeGroup]:
    """Yield, for each column of --mix, a gauge for each share of the budget."""
    entries = shares_by_column(problem.request)
    for family in mix_budgets(problem.request):
        names = [entry.value or "(empty)" for entry in entries[family.group]]
        names.append("(all others)")
        shares = zip(names, family.spent_by(ranking), family.limits, strict=True)
        gauges = [_gauge(*share) for share in shares]
        caption = "How much each group spends of its share of the budget."
        yield GaugeGroup(f"{family.group} (--mix)", caption, gauges)


def _quota_gauges(
    problem: Problem, ranking: Ranking, labels_at: Callable[[Ints], Labels], k: int
) -> Iterator[GaugeGroup]:
    """Yield, for each column that has quotas, gauges for the groups with the most selected rows."""
    for column, quota in group_limits(problem.request, problem.facts).items():
        codes, first_ranks, sizes = ranking.groups(quota.column)
        texts = text_columns(labels_at(first_ranks).groups.select([column]))[0]
        label_of = dict(zip(codes.tolist(), texts, strict=True))
        count_of = dict(zip(codes.tolist(), sizes.tolist(), strict=True))

        by_count = sorted(count_of, key=lambda code: (-count_of[code], label_of[code]))
        shown = np.array(by_count[:_MAX_GAUGES], np.int64)
        limits = zip(shown.tolist(), quota.lower(shown), quota.upper(shown), strict=True)
        gauges = [
            _count_gauge(label_of[code] or "(empty)", count_of[code], lower, upper, k)
            for code, lower, upper in limits
        ]

        groups = "1 group" if len(codes) == 1 else f"{len(codes):,} groups"
        caption = f"The selected rows are in {groups}."
        if len(gauges) < len(codes):
            caption += f" These {len(gauges):,} have the most."
        yield GaugeGroup(column, caption, gauges)


def _degree_gauges(problem: Problem, ranking: Ranking) -> Iterator[GaugeGroup]:
    """Yield the gauges of each degree constraint: one for each degree and capacity that occur."""
    constraints = degrees_by_encoded_column(problem.request).values()
    for constraint, limit in zip(constraints, degree_limits(problem.request), strict=True):
        vertices, degrees = np.unique(ranking.whole()[limit.column].codes, return_counts=True)
        counts = Counter(zip(degrees.tolist(), limit.upper(vertices).tolist(), strict=True))
        gauges = []
        for (degree, capacity), count in sorted(counts.items(), reverse=True)[:_MAX_GAUGES]:
            label = "1 vertex" if count == 1 else f"{count:,} vertices"
            gauge = _count_gauge(label, degree, 0, capacity, int(degrees.max()))
            gauges.append(gauge._replace(text=f"degree {gauge.text}"))
        caption = (
            "A vertex's degree is the number of selected rows that contain it. "
            "Vertices with the same degree and limit share a bar."
        )
        yield GaugeGroup(f"{', '.join(constraint.columns)} (--degree)", caption, gauges)


def _gauge(label: str, amount: float, limit: float) -> Gauge:
    """Return a gauge that is full at `limit`."""
    text = f"{format_number(float(amount))} of {format_number(float(limit))}"
    return Gauge(truncate(label), amount, limit or 1, text)  # a bar needs a positive maximum


def _count_gauge(label: str, count: int, lower: int, upper: int, unlimited_full: int) -> Gauge:
    """Return a gauge that is full at `upper`, or at `unlimited_full` if there is no upper limit."""
    if upper < UNLIMITED:
        gauge = _gauge(label, count, upper)
    else:
        gauge = Gauge(truncate(label), count, max(unlimited_full, 1), f"{count:,}")
    if lower > 0:
        return gauge._replace(text=f"{gauge.text}, at least {lower:,}")
    return gauge
