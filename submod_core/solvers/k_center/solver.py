"""The k-center solver's implementation of the solver interface.

`solvers/choice.py` lists this solver, and nothing else in the package is used from outside. The
package's `__init__.py` explains the method and lists the modules.
"""

from collections.abc import Iterator, Sequence
from typing import Any

from submod_core.base.errors import InputError
from submod_core.base.rows.rows import Rows
from submod_core.data.request.needs import SolverNeeds
from submod_core.data.request.options import flag
from submod_core.data.request.request import Request
from submod_core.data.request.sizing import largest_pool
from submod_core.model.problem import Problem
from submod_core.solvers.common.scans import InitialScan
from submod_core.solvers.common.state import Measurement, StoredState
from submod_core.solvers.interface import ScanSolver
from submod_core.solvers.refinement.starting import start_from_feasible

from . import passes
from .scan import KCenterScan, KCenterSummary
from .state import KCenterState, objective_of

_SUPPORTED_CONSTRAINTS = ("at_most", "at_least", "balance")


def _pool_rows(k: int, width: int) -> int:
    """Return the planned size of the pool, which may grow to twice that before it is thinned."""
    return max(2 * k, largest_pool(2 * max(width, 1)))


class KCenterSolver(ScanSolver[KCenterState]):
    """Minimises the largest distance from a client to its nearest selected row."""

    name = "k-center"

    def obstacles(self, request: Request) -> Iterator[str]:
        if not request.needs.is_minimax:
            yield request.objective_name
        for constraint in request.needs.constraints:
            if constraint.option not in _SUPPORTED_CONSTRAINTS:
                yield flag(constraint.option)
        for name in ("epsilon", "buffer"):
            if request.options[name]:
                yield flag(name)
        if not request.refine:
            yield flag("refine")

    def check(self, request: Request) -> None:
        """Raise an `InputError` for the first obstacle, as no other solver takes k-center."""
        for obstacle in self.obstacles(request):
            raise InputError(f"{obstacle} does not apply to k-center.")

    def needs(self, request: Request) -> SolverNeeds:
        return SolverNeeds(self.name, limits_k=True, pool_rows=_pool_rows)

    def initial_state(self, problem: Problem, sample: Rows) -> KCenterState | InitialScan:
        return start_from_feasible(problem, sample, passes.initial_state)

    def max_initial_scans(self, request: Request, rows: float, width: int | None) -> int:
        """Return 1 if quotas of 0 might forbid every row of the sample, and otherwise 0."""
        return 1 if request.at_most else 0

    def scan(self, problem: Problem, state: KCenterState, schedule: None) -> KCenterScan:
        return KCenterScan(problem, state)

    def close_pass(
        self,
        problem: Problem,
        state: KCenterState,
        final_progress: Sequence[Any],
        summary: KCenterSummary,
    ) -> KCenterState:
        return passes.close_pass(problem, state, summary)

    def early_stop(self, problem: Problem, state: KCenterState, is_last: bool) -> str | None:
        return passes.early_stop(problem, state)

    def restore(self, record: StoredState) -> KCenterState | None:
        return KCenterState.from_record(record) if "too_short" in record.multipliers else None

    def rank(self, problem: Problem, chosen: Rows) -> Rows:
        return objective_of(problem).rank_farthest_first(chosen, problem.given_rows)

    def measurement(
        self, problem: Problem, state: KCenterState, last: Measurement | None
    ) -> Measurement | None:
        """Return what the passes have measured of the selection that `evaluate` was given, if any.

        Raises:
            InputError: If the distances are listed, and a client has none to any selected row.
        """
        value = state.measured.value if state.measured else state.value
        if problem.facts.has_gaps and value == -(problem.objective.wording.cost_offset or 0):
            raise InputError(
                "No selection was found that has a route to every client. Raise -k, or leave some "
                "clients out with --outliers."
            )
        return state.measured
