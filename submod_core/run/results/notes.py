"""The notes of a result: sentences that explain its figures, give warnings, or give advice.

`outcome.build_result` calls `result_notes`. Each `_notes_on_…` function covers one topic, and
yields nothing if there is nothing to say.
"""

import math
from collections.abc import Iterator
from decimal import ROUND_CEILING
from typing import Any, NamedTuple

import numpy as np

from submod_core.base.errors import quoted_list
from submod_core.base.figures import format_number
from submod_core.base.kernels.arrays import Ints
from submod_core.base.rows.ranking import GAIN, Ranking
from submod_core.data.inputs.advice.graphs import negative_weight_advice, reversed_edge_advice
from submod_core.data.request.options import required
from submod_core.model.constraints.budgets import spent_by
from submod_core.model.constraints.degree import degrees_by_encoded_column
from submod_core.model.constraints.groups import quotas_on
from submod_core.model.constraints.mix import notes_on_mix
from submod_core.model.constraints.slots import slots_of
from submod_core.model.problem import Problem
from submod_core.model.survey.clients import describe_clients
from submod_core.solvers.choice import solver_of, solvers_accepting
from submod_core.solvers.common.state import State

from .figures import Figures, figures_of
from .verdict import format_percent

# Warn if the costs in the proof and on the whole table differ by more than this share.
_NOTABLE_DIFFERENCE = 0.03
# Below this certified share, the length of the neighbour lists is likely what limits a run.
_LOW_CERTIFIED_SHARE = 0.95
_MAX_LISTED_SLOTS = 30  # a longer list would not be read


class MeanDistances(NamedTuple):
    """A selection's mean distance on two sets of clients. Either is None if it is not known.

    Attributes:
        in_proof: On the sample or graph that the bound is about.
        on_table: On all rows of the table.
    """

    in_proof: float | None
    on_table: float | None


def result_notes(
    problem: Problem,
    state: State,
    ranking: Ranking,
    unreachable: Ints,
    figures: Figures,
    distances: MeanDistances,
) -> Iterator[str]:
    """Yield the notes of a result, except the one on repeated ids, which needs the ids.

    `unreachable` has the clients that have no listed distance to any selected site.
    """
    yield from _notes_on_selection(problem, state, ranking)
    yield from _notes_on_given_rows(problem, ranking, figures)
    if not problem.objective.is_submodular:
        yield (
            "A bound needs a submodular objective. If check_objective finds no fault in yours, and "
            "you know it to be one, set its attribute `submodular` to True."
        )
    yield from _notes_on_budgets(problem, ranking)
    yield from _notes_on_empty_selection(problem, ranking)
    yield from _notes_on_covered_weight(problem, figures)
    yield from _notes_on_unreachable(problem, unreachable)
    yield from solver_of(problem.request).notes(problem, state)
    yield from _notes_on_slots(problem, ranking)
    yield from _notes_on_unmatched_groups(problem, ranking)
    yield from _notes_on_edges(problem, ranking)
    yield from _notes_on_sample(problem, figures, distances)
    yield from _notes_on_graph(problem, state, figures, distances)
    yield from _notes_on_skipped_rows(problem)
    yield from problem.facts.notes
    yield from _notes_on_useless_rows(problem, ranking)


def has_repeats(ids: list[Any]) -> bool:
    """Return whether any id occurs twice. Ids are compared by `repr`, as some are not hashable."""
    return len(set(map(repr, ids))) < len(ids)


def notes_on_repeated_ids(problem: Problem) -> Iterator[str]:
    """Yield the note for a selection with repeated ids, unless the encoder has already warned."""
    id_column = problem.request.id
    if not any(f"{id_column!r} repeats" in advice for advice in problem.encoder.advice):
        yield f"Column {id_column!r} repeats among the selected rows; `ranking` has their numbers."


def _notes_on_selection(problem: Problem, state: State, ranking: Ranking) -> Iterator[str]:
    """Yield general notes on the selection.

    These are any notes on the goal of --until, what the solver's own selection achieves in a run of
    `evaluate`, and why a selection has fewer than k rows.
    """
    request = problem.request
    is_evaluation = problem.facts.given is not None
    if request.until:
        if state.goal:
            yield from state.goal.notes
        if is_evaluation and state.is_reached:
            yield f"submod's own selection needs {format_number(-state.value)}."
    elif is_evaluation:
        solver_figures = figures_of(problem, state.value, state.bound, state.size > 0)
        reached = (
            solver_figures["value"] if solver_figures["cost"] is None else solver_figures["cost"]
        )
        yield f"submod's own selection reaches {format_number(reached)}."
    elif request.k is not None and len(ranking) < request.k:
        if len(ranking) + len(request.given) == problem.facts.usable:
            cause = "the table has no more"
        elif request.solver.drops_rows:
            cause = "none of the other rows that were kept would fit and add value"
        elif problem.objective.monotone:
            cause = "no further row can be added without violating a constraint"
        else:
            cause = "no other row that fits would add value"
        yield (
            f"The selection has only {len(ranking):,} of the {request.k:,} rows asked for: {cause}."
        )


def _notes_on_given_rows(problem: Problem, ranking: Ranking, figures: Figures) -> Iterator[str]:
    """Yield a note on how much of the value the selected rows add to those of --given."""
    request = problem.request
    if not request.given:
        return
    note = "The figures are for the selected rows together with those of --given."
    if request.until or request.needs.is_minimax:  # their gains do not add up to what is bounded
        yield note
        return

    gain = ranking.total(lambda rows: rows[GAIN])
    effect = "add" if figures["cost"] is None else "save"
    note += f" The selected rows {effect} {format_number(gain)}"
    if figures["upper_bound"] is not None:
        best_gain = gain + figures["upper_bound"] - figures["value"]
        note += (
            f", and no selection can {effect} more than {format_number(best_gain, ROUND_CEILING)}"
        )
    yield f"{note}."


def _notes_on_budgets(problem: Problem, ranking: Ranking) -> Iterator[str]:
    request = problem.request
    if not request.budget:
        return
    phrases = [
        f"{format_number(cost)} of the budget of {format_number(budget.limit)} in {budget.column!r}"
        for budget, cost in zip(request.budget, spent_by(request, ranking), strict=True)
    ]
    yield f"The selected rows use {', and '.join(phrases)}."
    yield from notes_on_mix(request, ranking)


def _notes_on_empty_selection(problem: Problem, ranking: Ranking) -> Iterator[str]:
    """Yield the likely causes of an empty selection: negative weights, budgets, or its cost."""
    if len(ranking):
        return
    request = problem.request
    objective = problem.objective
    yield from negative_weight_advice(request, problem.facts)

    is_evaluation = problem.facts.given is not None
    if problem.matchoid.budgets and not (is_evaluation or request.until):
        yield (
            "The selection is empty. No row that costs more than a budget can be selected, so "
            "check that the budgets have the same unit as the costs."
        )
    if objective.needs_a_row and not request.given and objective.min_singleton_gain == -math.inf:
        yield "Beside an objective of your own, only --radius says what it costs to select no row."


def _notes_on_covered_weight(problem: Problem, figures: Figures) -> Iterator[str]:
    """Yield the value as a share of the total weight, for an objective that covers weight."""
    total = problem.objective.wording.total
    if not total:
        return
    # The tolerance keeps a rounding error from turning 100% into 99.99%.
    share = format_percent(figures["value"] / total * (1 + 1e-12))
    if problem.facts.weights.count < problem.facts.reference_population:
        yield f"The selection covers {share} of the sample's weight, and maybe less of all."
    else:
        yield f"The selection covers {share} of the total weight of {format_number(total)}."


def _notes_on_unreachable(problem: Problem, unreachable: Ints) -> Iterator[str]:
    """Yield a note on the clients that have no listed distance to any selected row."""
    if not len(unreachable):
        return
    note = f"No selected site has a route to {describe_clients(problem.facts, unreachable)}."
    if problem.request.radius is None:
        note += " Raise -k, or say with --radius what that costs."
    yield note


def _notes_on_slots(problem: Problem, ranking: Ranking) -> Iterator[str]:
    """Yield the slot that each selected row can fill, for a small selection under --slots."""
    slots = slots_of(problem.request)
    if not slots or not 0 < len(ranking) <= _MAX_LISTED_SLOTS:
        return
    labels = problem.facts.group_labels[required(problem.request.slots)].to_pydict()
    label_of = dict(zip(labels["code"], labels["label"], strict=True))
    selected = ranking.whole()
    if label_of and len(slots.greedy(selected, len(selected))) == len(selected):
        filled = [label_of[code] for code in slots.assign_groups(selected).tolist()]
        listed = quoted_list(filled, _MAX_LISTED_SLOTS)
        yield f"In their order, the rows can fill the slots {listed}."


def _notes_on_unmatched_groups(problem: Problem, ranking: Ranking) -> Iterator[str]:
    """Yield the groups that get no row, where quotas alone limit the size, as in a matching."""
    request = problem.request
    facts = problem.facts
    if len(facts.nested) < 2 or request.k is not None or request.until or request.budget:
        return
    for column in sorted(facts.group_labels.keys() - facts.lower_groups.keys() - {request.slots}):
        groups = facts.group_labels[column]
        quota = quotas_on(request, column).to_group_limit()
        codes = groups["code"].to_numpy()
        selected_codes, _, _ = ranking.groups(quota.column)
        is_unmatched = ~np.isin(codes, selected_codes) & (quota.upper(codes) > 0)
        labels = sorted(groups["label"].filter(is_unmatched).to_pylist())
        if labels:
            yield (
                f"No selected row has {quoted_list(labels, 5)} in column {column!r}. If each value "
                f"needs one, give --at-least {column}=1."
            )


def _notes_on_edges(problem: Problem, ranking: Ranking) -> Iterator[str]:
    """Yield a note for each --degree under which an edge is selected in both directions."""
    for column, degree in degrees_by_encoded_column(problem.request).items():
        if len(degree.columns) == 2 and len(ranking):
            yield from reversed_edge_advice(degree.columns, ranking.whole()[column])


def _notes_on_sample(problem: Problem, figures: Figures, distances: MeanDistances) -> Iterator[str]:
    """Yield the size of any sample of the clients, and a warning if the table's cost differs."""
    sampled = problem.facts.weights.count
    total = problem.facts.reference_population
    if sampled >= total:
        return
    if figures["upper_bound"] is None:
        yield f"The search saw {sampled:,} reference rows, drawn from {total:,}."
        return
    yield f"The proof is about {sampled:,} reference rows, drawn from {total:,}."

    if problem.request.reference is not None:
        return
    difference = _describe_difference(distances)
    if difference:
        warning = (
            f"Warning: the cost on the whole table is {difference} on the sample, so the proof "
            "does not carry over to the table. Raise --reference-size."
        )
        if solvers_accepting(problem.request, is_staged=True) and problem.objective.has_distances:
            warning += " For a large k, --search exact proves the whole table."
        yield warning


def _notes_on_graph(
    problem: Problem, state: State, figures: Figures, distances: MeanDistances
) -> Iterator[str]:
    """Yield warnings if an approximate graph, or short neighbour lists, weaken the result."""
    facts = problem.facts
    graph = facts.graph
    if graph is None:
        return
    if problem.request.assign and not graph.is_exact:
        yield "Each row is assigned to the nearest selected row that the approximate search found."
    if figures["upper_bound"] is None:
        return

    difference = None if graph.is_exact else _describe_difference(distances)
    if difference:
        yield (
            f"Warning: the cost on the whole table is {difference} on the graph, so the proof "
            "does not carry over to the table. Give --search exact, or raise --nearest."
        )

    is_weak = state.history and figures["certified"] < _LOW_CERTIFIED_SHARE and facts.given is None
    if is_weak and problem.objective.has_distances and graph.degree < facts.usable:
        yield (
            f"The search and the bound see {graph.degree:,} neighbours of each row. "
            "A higher --nearest may improve both."
        )


def _describe_difference(distances: MeanDistances) -> str | None:
    """Return a phrase such as "5% higher than" if the table's cost is far from the proof's."""
    in_proof, on_table = distances
    if in_proof is None or on_table is None:
        return None
    if abs(on_table - in_proof) <= _NOTABLE_DIFFERENCE * min(on_table, in_proof):
        return None
    if on_table > 2 * in_proof:
        return f"{on_table / in_proof:,.1f} times as high as" if in_proof else "above the 0"
    direction = "higher" if on_table > in_proof else "lower"
    return f"{abs(on_table / in_proof - 1):.0%} {direction} than"


def _notes_on_skipped_rows(problem: Problem) -> Iterator[str]:
    facts = problem.facts
    if facts.skipped:
        rows = "rows" if facts.skipped > 1 else "row"
        yield f"Skipped {facts.skipped:,} bad {rows}, such as {facts.skipped_rows[0]}."


def _notes_on_useless_rows(problem: Problem, ranking: Ranking) -> Iterator[str]:
    """Yield a note on the selected rows that have no gain.

    There can be such rows because a monotone objective selects as many as the constraints allow.
    """
    request = problem.request
    if request.until or request.needs.is_minimax:
        return
    if not problem.objective.monotone or problem.facts.given is not None:
        return

    useless = 0
    changing_prefix = 0  # the number of rows up to the last one that changes the value
    for piece, rows in enumerate(ranking):
        ranks = ranking.ranks(piece)
        useless += int(np.count_nonzero((rows[GAIN] <= 0) & (ranks > 0)))
        changing_prefix = int((ranks[rows[GAIN] != 0] + 1).max(initial=changing_prefix))
    if not useless:
        return

    useful = len(ranking) - useless
    if changing_prefix > useful:
        yield f"{useless:,} of the selected rows add nothing to those before them."
        return
    purpose = "fill k" if request.k else "use the room that the constraints leave"
    if problem.matchoid.has_lower or request.include:
        purpose += ", or meet a lower quota or --include"
    yield (
        f"The first {useful:,} of the selected rows reach the same value. The others add nothing, "
        f"and only {purpose}."
    )
