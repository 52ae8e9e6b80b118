"""The verdict: a one-sentence summary of a selection's value, and of what is proven about it.

`str(result)`, the command and the report all show it. Shares and bounds are rounded in the
direction that keeps the printed claim true.
"""

from __future__ import annotations

import math
from decimal import ROUND_CEILING, ROUND_FLOOR
from typing import TYPE_CHECKING, Any

from submod_core.base.figures import format_number
from submod_core.solvers.common.stopping import proves_optimal

from .reading import reading_lines

if TYPE_CHECKING:
    from .result import Pass, Result


def format_percent(share: float) -> str:
    """Return a share as a percentage, rounded down to two decimals so that it never overstates."""
    return f"{math.floor(share * 10_000) / 100:g}%"


def format_value_and_bound(record: Result | Pass) -> tuple[str, str]:
    """Return the value or cost, and its bound, as text.

    An upper bound is rounded up and a lower bound down. A missing bound is "none".
    """
    if record.cost is not None and record.cost_lower_bound is not None:
        return format_number(record.cost), format_number(record.cost_lower_bound, ROUND_FLOOR)
    reached = record.value if record.cost is None else record.cost
    bound = (
        "none" if record.upper_bound is None else format_number(record.upper_bound, ROUND_CEILING)
    )
    return format_number(reached), bound


def selected_count(result: Result) -> int:
    """Return the number of selected rows, even for a sharded result, which does not list them."""
    return len(result.selected) if result.selected_rows is None else result.selected_rows


def is_proof_about_table(result: Result) -> bool:
    """Return whether the bound is about the whole table. Results of release 0.1 count as such."""
    return result.proof_about in (None, "table")


def describe_scope(result: Result) -> str:
    """Return a phrase for the sample or graph of a proof that is not about the whole table."""
    if result.graph is None:
        return f"a sample of {result.reference_rows:,} reference rows"
    if result.graph["search"] == "exact":
        return "the neighbour graph"
    return "the approximate neighbour graph"


def verdict(result: Result) -> str:
    """Return the one-sentence summary of a result, or for a dry run, the lines of its plan."""
    if result.stopped == "dry-run":
        lines = [*reading_lines(result.reading or {}), *result.notes, "A dry run selects nothing."]
        return "\n".join(lines)
    if result.until:
        return _goal_verdict(result, result.until)

    text = _count_phrase(result) + _reached_phrase(result) + _unserved_phrase(result)
    if result.violations:
        text += ", but it violates the constraints"
    return f"{text}; {_bound_phrase(result)}."


def _count_phrase(result: Result) -> str:
    return f"{selected_count(result):,} of {result.rows:,} rows"


def _distance_name(result: Result) -> str:
    statistic = "mean" if result.outliers is None else "largest"  # only k-center has outliers
    return f"{statistic} squared distance" if result.unit == "squared" else f"{statistic} distance"


def _distance_unit(result: Result) -> str:
    return " km" if result.unit == "km" else ""


def _reached_phrase(result: Result) -> str:
    """Return a phrase for the selection's value or cost.

    If the proof is about a sample or a graph, any known cost on the whole table comes first.
    """
    number, _ = format_value_and_bound(result)
    if result.cost is not None:
        reached = f"{_distance_name(result)} {number}{_distance_unit(result)}"
    elif result.unit == "similarity":
        reached = f"mean similarity {number}"
    else:
        reached = f"value {number}"

    if is_proof_about_table(result):
        return f": {reached}"
    if result.upper_bound is None and result.cost_all_rows is None:
        return f": {reached} on {describe_scope(result)}"

    text = ""
    if result.cost_all_rows is not None:
        cost = format_number(result.cost_all_rows)
        if result.cost_all_rows_error:
            cost += f" ± {result.cost_all_rows_error:.2g}"
        text += f": {_distance_name(result)} {cost}{_distance_unit(result)} on the whole table"
    if result.upper_bound is not None:
        text += f". The proof covers only {describe_scope(result)}, with {reached}"
    return text


def _unserved_phrase(result: Result) -> str:
    """Return a phrase on how the cost counts outliers and clients without a listed distance."""
    text = ""
    if result.outliers:
        text += f", without the {result.outliers:,} worst-served"
    if result.no_route:
        count = result.no_route["clients"]
        clients = "clients" if count > 1 else "client"
        penalty = format_number(result.no_route["counted_as"])
        text += f", with {count:,} {clients} without a route counted as {penalty}"
    return text


def _bound_phrase(result: Result) -> str:
    """Return the claim about the best possible selection."""
    if result.upper_bound is None:
        if result.passes:
            return "no bound is proven"
        return "nothing is proven, as a bound needs at least one pass"
    _, bound = format_value_and_bound(result)
    if result.cost is not None:
        bound += _distance_unit(result)

    scope_prefix = "" if is_proof_about_table(result) else "there, "
    claim = f"no selection can do better than {bound}"
    if result.violations:
        return f"{scope_prefix}within them, {claim}"
    return f"{scope_prefix}{claim} {_certified_phrase(result)}"


def _certified_phrase(result: Result) -> str:
    """Return the certified share, and what shows that the selection is optimal, if anything."""
    text = f"(certified {format_percent(result.certified)})"
    if not result.optimal:
        return text
    if _does_bound_show_optimality(result):
        return f"{text}, so it is optimal"
    return f"{text}. That bound is not tight: a complete search shows that the answer is optimal"


def _does_bound_show_optimality(result: Result) -> bool:
    if result.cost is not None and result.cost_lower_bound is not None:
        return proves_optimal(-result.cost, -result.cost_lower_bound)
    return result.upper_bound is not None and proves_optimal(result.value, result.upper_bound)


def _goal_verdict(result: Result, until: dict[str, Any]) -> str:
    """Return the verdict of a run with --until, whose bound is on the number or cost of rows."""
    cost, cost_bound = format_value_and_bound(result)
    share = "all"
    if until["all_rows"]:
        # The tolerance keeps a rounding error from printing less than the goal that was reached.
        share = format_percent(min(result.value / until["all_rows"] * (1 + 1e-9), 1))

    text = f"{_count_phrase(result)} reach {share} of the value of all rows"
    if until["cost"]:
        text += f", at a cost of {cost} in {until['cost']!r}"
        cheaper_phrase = f"costs less than {cost_bound}"
    else:
        cheaper_phrase = f"has fewer than {cost_bound} rows"
    if result.proof_about != "table":
        text += f", on {describe_scope(result)} alone"

    claim = f"no selection that reaches {until['share'] * 100:.15g}% {cheaper_phrase}"
    if result.violations:
        return f"{text}, but violate the constraints; within them, {claim}."
    return f"{text}; {claim} {_certified_phrase(result)}."
