"""Turns the last state into a result: ranks the rows, and measures them on the whole table."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from ..blocks.block import Block
from ..blocks.moments import Moments
from ..blocks.rows import Rows
from ..constraints.independent_set import Incidence, IndependentSet
from ..problem.problem import Problem
from ..proof.bound import certified, checked
from ..refinement.search import Search
from ..streaming.guesses import expected_factor
from ..streaming.schedule import threshold
from ..streaming.state import State
from ..streaming.stopping import proven_factor
from .result import Pass, Result, figure
from .violations import broken_limits


def answer(problem: Problem, state: State) -> Rows:
    """The rows to report: the selection under evaluation, or the best found."""
    given = problem.facts.given
    return state.incumbent if given is None else problem.objective.prepare(given)


def needs_whole_table(problem: Problem) -> bool:
    """Whether the cost on all rows takes one more scan."""
    return problem.objective.needs_table_scan


def measurer(problem: Problem, chosen: Rows) -> Callable[[Block], Moments]:
    """For a block: the sums of weighted distances, and of weights."""
    distances = problem.objective.distances(chosen)

    def measure(block: Block) -> Moments:
        rows = problem.encoder(block)[0]
        if not len(rows):
            return Moments.of(np.empty((0, 2)))
        weights = rows.columns.get("reference_weight", np.ones(len(rows)))
        return Moments.of(np.stack([weights * distances(rows["features"]), weights], axis=1))

    return measure


def ranked(problem: Problem, chosen: Rows) -> Rows:
    """The rows in greedy order, so that any first few are a good selection too."""
    chosen = Rows.union([chosen])
    independent_set = IndependentSet(Incidence(chosen, []), len(chosen), [])
    sketch = problem.objective.sketch(len(chosen))
    search = Search(sketch.evaluator(chosen), independent_set, np.empty(0, np.int64), monotone=True)
    order = []
    for row, _ in search.lazy_greedy():
        search.add(row)
        order.append(row)
    return chosen.take(order)


def build_result(
    problem: Problem,
    state: State,
    stopped: str,
    ranking: Rows,
    ids: pa.Array | None,
    sums: Moments | None,
) -> Result:
    """`ids` are those of the ranking. `sums` are the `measurer`'s, if the table was scanned."""
    objective, facts, request = problem.objective, problem.facts, problem.request
    value = state.value if facts.given is None else objective.value(ranking)
    violations = list(broken_limits(problem, ranking))
    if violations and facts.given is None:
        raise ArithmeticError(f"The selection breaks a limit: {violations[0]}. This is a bug.")
    bound = state.bound if violations else checked(problem, value, state.bound)
    figures = _figures(problem, value, bound, len(ranking) > 0)
    if violations:
        figures["certified"] = 0.0
    all_rows = None if needs_whole_table(problem) else figures["cost"]
    if sums is not None and figures["cost"] is not None:
        distance, weight = sums.means()
        all_rows = float(distance / weight)
    factor = (
        proven_factor(problem, state) if objective.monotone and facts.given is None else math.inf
    )
    selected = ranking.keys.tolist() if ids is None else ids.to_pylist()
    return Result(
        objective=request.objective_name,
        selected=selected,
        ranking=ranking.keys.tolist(),
        gains=objective.increments(ranking).tolist(),
        **figures,
        cost_all_rows=all_rows,
        unit=objective.wording.unit,
        reference_rows=len(facts.reference_weights) or None,
        proven_factor=factor
        if math.isfinite(factor) and problem.base >= -_offset(problem)
        else None,
        expected_factor=expected_factor(problem, state) if facts.given is None else None,
        p=problem.matchoid.p,
        k=facts.k if request.k is None else request.k,
        rows=facts.rows,
        skipped=facts.skipped,
        skipped_rows=facts.skipped_rows,
        stopped=stopped,
        passes=passes_of(problem, state),
        violations=violations,
        notes=[*_notes(problem, state, ranking, all_rows), *_notes_on_ids(problem, selected)],
    )


def passes_of(problem: Problem, state: State) -> list[Pass]:
    # The factor is about gains over the included rows, so it carries over unless they are negative.
    holds = problem.objective.monotone and problem.completes and problem.base >= -_offset(problem)
    passes = []
    for number, record in enumerate(state.history, 1):
        step = threshold(problem.matchoid.p, number)
        counts: dict[str, Any] = {
            "survivors": record.survivors,
            "accepted": record.accepted,
            "seconds": record.seconds,
        }
        figures = _figures(problem, record.value, record.bound, len(state.incumbent) > 0)
        passes.append(
            Pass(beta=step.beta, guarantee=step.gamma if holds else None, **figures, **counts)
        )
    return passes


def _offset(problem: Problem) -> float:
    return problem.objective.wording.cost_offset or 0.0


def _figures(problem: Problem, value: float, bound: float, any_row: bool) -> dict[str, Any]:
    """Without any row, and without a radius, there is no distance to speak of."""
    wording = problem.objective.wording
    is_cost = wording.cost_offset is not None and (any_row or wording.empty_set_has_cost)
    offset, is_proven = _offset(problem), bound < math.inf
    upper_bound = bound + offset
    if offset and bound > value:
        upper_bound = math.nextafter(upper_bound, math.inf)
    return {
        "value": value + offset,
        "upper_bound": upper_bound if is_proven else None,
        "certified": certified(value, bound) if is_proven else 0.0,
        "cost": abs(value) if is_cost else None,
        "cost_lower_bound": max(0.0, -bound) if is_cost and is_proven else None,
    }


def _notes(problem: Problem, state: State, rows: Rows, all_rows: float | None) -> Iterator[str]:
    request, facts = problem.request, problem.facts
    if facts.given is not None:
        found = _figures(problem, state.value, state.bound, len(state.incumbent) > 0)
        yield (
            "submod's own selection reaches "
            f"{figure(found['value'] if found['cost'] is None else found['cost'])}."
        )
    elif request.k is not None and len(rows) < request.k:
        if len(rows) == facts.usable:
            cause = "the table has no more"
        elif problem.objective.monotone:
            cause = "the other limits allow no more beside these"
        else:
            cause = "no other row that fits would add value"
        yield f"Only {len(rows):,} of the {request.k:,} rows asked for are selected: {cause}."
    if (used := len(facts.reference_weights)) < facts.reference_of:
        whole = "" if all_rows is None else f" On the whole table the cost is {figure(all_rows)}."
        yield (
            f"The figures and the proof are about {used:,} reference rows, drawn from "
            f"{facts.reference_of:,}.{whole}"
        )
    if facts.skipped:
        yield (
            f"Skipped {facts.skipped:,} bad row{'s' * (facts.skipped > 1)}, such as "
            f"{facts.skipped_rows[0]}."
        )
    yield from facts.notes


def _notes_on_ids(problem: Problem, selected: list[Any]) -> Iterator[str]:
    if len(set(map(repr, selected))) < len(selected):
        yield (
            f"Column {problem.request.id!r} repeats among the selected rows; `ranking` has their "
            "numbers."
        )
