"""The solver that a stream's request names: what it refuses, and what its result claims.

It is never chosen for a table. `search.py` takes the place of its scans.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

from submod_core.data.request.needs import SolverNeeds
from submod_core.data.request.options import flag
from submod_core.data.request.request import Request
from submod_core.model.objectives.common.precomputed_kernel import is_precomputed
from submod_core.model.problem import Problem
from submod_core.model.survey.running import unknown_parameter
from submod_core.solvers.common.schedule import threshold
from submod_core.solvers.interface import Factors
from submod_core.solvers.streaming import guarantees
from submod_core.solvers.streaming.solver import StreamingSolver
from submod_core.solvers.streaming.state import StreamingState
from submod_core.solvers.streaming.stopping import proven_factor

# Each of these needs a second pass, or facts on all rows before the first row is dropped.
_UNSUPPORTED_OPTIONS = (
    "at_least",
    "balance",
    "exactly",
    "budget_per",
    "mix",
    "include",
    "given",
    "assign",
    "epsilon",
    "buffer",
    "nearest",
    "search",
    "part_rows",
    "pairs",
    "dry_run",
)
_UNSUPPORTED_TABLES = ("with_", "start_from")


class SinglePassSolver(StreamingSolver):
    """The first pass of the streaming local search, with a pool beside it."""

    name = "single-pass"

    def obstacles(self, request: Request) -> Iterator[str]:
        yield from super().obstacles(request)
        yield from (flag(name) for name in _UNSUPPORTED_OPTIONS if request.options[name])
        yield from (flag(name) for name in _UNSUPPORTED_TABLES if request.options[name] is not None)
        if request.metric == "precomputed":
            yield "precomputed distances"
        if is_precomputed(request):
            yield "--kernel precomputed"
        if isinstance(request.cover_times, str):
            yield "a share as --cover-times"
        if request.k is None:
            yield "a share as -k" if request.k_share else "a selection without -k"

    def needs(self, request: Request) -> SolverNeeds:
        return SolverNeeds(self.name, limits_k=True, drops_rows=True)

    def factors(
        self, problem: Problem, state: StreamingState, passes: int | None = None
    ) -> Factors:
        if state.paper_bound < math.inf:
            return guarantees.factors(problem, state, passes)
        # A bound from prices also proves a factor, although not one that was known in advance.
        factor = proven_factor(problem, replace(state, paper_bound=state.bound))
        is_proven = guarantees.has_factors(problem) and factor < math.inf
        return Factors(threshold(problem.matchoid.p, 1).beta, proven=factor if is_proven else None)

    def notes(self, problem: Problem, state: StreamingState) -> Iterator[str]:
        if reason := unknown_parameter(problem.request):
            yield f"One pass over a stream proves nothing here, as {reason}."
