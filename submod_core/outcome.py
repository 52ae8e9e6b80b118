"""Turns the last state into a result: ranks the rows, and measures them on the whole table."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from .bound import certified, checked
from .constraints.groups import column_quotas
from .constraints.matchoid import degree_limits, other_matroids
from .constraints.quotas import Occupancy, Quotas
from .constraints.seats import Incidence, Seats
from .guesses import expected_factor
from .inputs.encoder import Block
from .moments import Moments
from .objectives.facility_location import FacilityLocation
from .problem import Problem
from .refinement.search import Search
from .result import Pass, Result, figure
from .rows import Rows
from .schedule import threshold
from .state import State
from .stopping import proven_factor


def answer(problem: Problem, state: State) -> Rows:
    """The rows to report: the selection under evaluation, or the best found."""
    given = problem.facts.given
    return state.best if given is None else problem.objective.prepare(given)


def needs_whole_table(problem: Problem) -> bool:
    """Whether the cost on all rows takes one more scan."""
    request, facts = problem.request, problem.facts
    if not isinstance(problem.objective, FacilityLocation) or request.precomputed:
        return False
    return request.reference is not None or len(facts.reference) < facts.reference_of


def measurer(problem: Problem, chosen: Rows) -> Callable[[Block], Moments]:
    """For a block: the sums of weighted distances, and of weights."""
    assert isinstance(problem.objective, FacilityLocation)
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
    seats = Seats(Incidence(chosen, []), len(chosen), [])
    sketch = problem.objective.sketch(len(chosen))
    search = Search(sketch.workset(chosen), seats, np.empty(0, np.int64), monotone=True)
    order = []
    for row, _ in search.offers():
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
    violations = list(_violations(problem, ranking))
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
        unit={"haversine": "km", "sqeuclidean": "squared"}.get(request.metric),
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
        figures = _figures(problem, record.value, record.bound, len(state.best) > 0)
        passes.append(
            Pass(beta=step.beta, guarantee=step.gamma if holds else None, **figures, **counts)
        )
    return passes


def _offset(problem: Problem) -> float:
    return problem.objective.radius if isinstance(problem.objective, FacilityLocation) else 0.0


def _figures(problem: Problem, value: float, bound: float, any_row: bool) -> dict[str, Any]:
    """Without any row, and without a radius, there is no distance to speak of."""
    has_distance = any_row or problem.request.radius is not None
    is_cost = isinstance(problem.objective, FacilityLocation) and has_distance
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


def _violations(problem: Problem, rows: Rows) -> Iterator[str]:
    """Each limit as the user gave it, checked apart from the matchoid that the search used."""
    request, size = problem.request, len(rows)
    if request.k is not None and size > request.k:
        yield f"it has {size:,} rows, and -k is {request.k:,}"
    if not problem.included.among(rows).all():
        yield "it lacks a row of --include"
    for name, quotas in column_quotas(request).items():
        limit = quotas.limit(problem.facts.owed_groups.get(name))
        count, groups = Occupancy(limit, rows).count, rows[limit.column]
        if over := len(set(groups[count(groups) > limit.upper(groups)].tolist())):
            yield f"--at-most on {name!r} is exceeded in {over} group{'s' * (over > 1)}"
        if short := int((count(limit.owed_groups) < limit.owed_rows).sum()):
            yield f"--at-least on {name!r} is missed in {short} group{'s' * (short > 1)}"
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


def _notes(problem: Problem, state: State, rows: Rows, all_rows: float | None) -> Iterator[str]:
    request, facts = problem.request, problem.facts
    if facts.given is not None:
        found = _figures(problem, state.value, state.bound, len(state.best) > 0)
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
