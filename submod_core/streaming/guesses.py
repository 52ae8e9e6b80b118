"""Guesses of the optimum for the randomized algorithm, and the guarantee that they support."""

import math

from ..problem.problem import Problem
from ..proof.schedule import passes_for, threshold
from ..proof.state import SearchState, State

_DEFAULT_EPSILON = 0.25


def open_searches(problem: Problem, low: float, high: float) -> list[SearchState]:
    """One search for each τ = low·2ʲ. If low ≤ OPT ≤ high, one of them has τ ≤ OPT ≤ 2τ."""
    request, k = problem.request, problem.facts.k
    epsilon = request.epsilon or _DEFAULT_EPSILON
    buffer = math.ceil(4 * passes_for(problem.matchoid.p, epsilon) * k / epsilon**2)
    if request.epsilon is None:
        buffer = min(buffer, max(64 * k, 4_096))
    searches: list[SearchState] = []
    guess = low
    while guess > 0 and (guess < high or not searches):
        searches.append(
            SearchState(
                problem.included, guess, epsilon * guess / (2 * k), request.buffer or buffer
            )
        )
        guess *= 2
    return searches


def still_possible(searches: list[SearchState], low: float, high: float) -> list[SearchState]:
    return [
        search
        for search in searches
        if search.guess <= high and 2 * search.guess >= low * (1 - 1e-9)
    ]


def expected_factor(problem: Problem, state: State) -> float | None:
    """A factor c with OPT ≤ c·E[f(answer)] over the seeds, where one is proven.

    At most 2τ/α rows ever enter the solution, so each has a chance of at most 2τ/(αm). That,
    and the kα that the threshold gives away, are the shares of OPT that are lost.
    """
    objective, matchoid = problem.objective, problem.matchoid
    if not problem.has_guarantee:
        return None
    if objective.monotone or not objective.non_negative or not (state.searches and state.history):
        return None
    if matchoid.has_lower or len(problem.included):
        return None
    search, p = state.searches[0], matchoid.p
    chance = (
        0.0
        if search.buffer > problem.facts.rows
        else 2 * search.guess / (search.alpha * search.buffer)
    )
    kept = 1 - chance - matchoid.k * search.alpha / search.guess
    # Refinement stops early depending on the draws, so only the first pass is sure to count.
    passes = 1 if problem.request.refine else len(state.history)
    return (threshold(p, passes).gamma + (p + 1) ** 2 / p) / kept if kept > 0 else None
