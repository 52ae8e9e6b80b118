"""The sparse solver's implementation of the solver interface.

`solvers/choice.py` lists this solver, and nothing else in the package is used from outside. The
package's `__init__.py` explains the method and lists the modules.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from submod_core.base.kernels.arrays import Ints
from submod_core.base.tasks.stage import Stage, Store
from submod_core.data.inputs.encoder import Encoder
from submod_core.data.request.needs import SolverNeeds
from submod_core.data.request.request import Request
from submod_core.model.problem import Problem
from submod_core.solvers.common.estimates import Estimate
from submod_core.solvers.common.state import State, StoredState
from submod_core.solvers.interface import Proof, Ranker, StagedSolver, Step, StepOutline

from . import passes, sizing, steps, stopping
from .base_round import ROUND_PREFIX
from .bound import certificate_multipliers
from .ranking import SparseRanker
from .state import SparseState

_PIECE_ROWS = 2**20  # in a piece of the ranking, which one task must hold


class SparseSolver(StagedSolver[SparseState]):
    """Lagrangian relaxation with local search, on clients that each list their candidates."""

    name = "sparse"
    default_max_passes = stopping.PASSES_IN_PARTS

    def obstacles(self, request: Request) -> Iterator[str]:
        return sizing.obstacles(request)

    def suits(self, request: Request, rows: int, width: int) -> bool:
        return sizing.suits(request, rows, width)

    def needs(self, request: Request) -> SolverNeeds:
        return SolverNeeds(self.name, stores_rows=True)

    def estimate(self, encoder: Encoder, rows: int) -> Estimate:
        return sizing.estimate(encoder, rows)

    def part_count(self, problem: Problem) -> int:
        return sizing.part_count(problem)

    def initial_steps(
        self, problem: Problem, keys: Ints | None = None, legacy_state: State | None = None
    ) -> list[Step]:
        return steps.initial_steps(problem, keys, legacy_state)

    def one_pass(self, problem: Problem) -> list[Step]:
        return steps.pass_steps(problem)

    def stages_of(self, step: Step, problem: Problem) -> list[Stage]:
        if not step.is_distributed:
            return []
        stages, _ = step.work(problem, passes.blank_state(problem), 1)
        return stages

    def outline(self) -> StepOutline:
        return steps.outline()

    def run_step(self, step: Step, problem: Problem, state: Any, threads: int) -> SparseState:
        return steps.run_step_locally(step, problem, state, threads)

    def max_passes(self, problem: Problem) -> int:
        requested = problem.request.passes
        return stopping.default_passes(problem) if requested is None else requested

    def early_stop(self, problem: Problem, state: SparseState, is_last: bool) -> str | None:
        return stopping.early_stop(problem, state, is_last)

    def delete_unneeded_records(self, problem: Problem, states: list[SparseState]) -> None:
        assert problem.stores is not None
        passes.delete_unneeded_records(problem.stores, states)

    def has_work_records(self, problem: Problem, state: SparseState) -> bool:
        return passes.model_of(problem, state).is_built

    def rebuild_stages(self, problem: Problem, state: SparseState) -> list[Stage]:
        return passes.model_stages(problem, state)

    def discard_initial_records(self, work: Store, checkpoints: Store | None) -> None:
        work.clear("model-")
        work.clear(ROUND_PREFIX)
        if checkpoints:
            checkpoints.clear(ROUND_PREFIX)

    def restore(self, record: StoredState) -> SparseState | None:
        return SparseState.from_record(record) if record.round_state else None

    def ranker(
        self, load: Callable[[], tuple[Problem, SparseState]], store: Store, size: int
    ) -> Ranker:
        problem, state = load()
        pieces = max(-(-size // _PIECE_ROWS), 1)
        return SparseRanker(problem, state, store, size, pieces)

    def proof(self, problem: Problem, state: SparseState) -> Proof:
        duals = state.duals
        if duals is None:  # a run of release 0.2 that kept no dual solution
            return Proof(None, "prices" if problem.request.until else "passes")
        if state.round_state.proof_records:
            multipliers = certificate_multipliers(passes.model_of(problem, state), state)
            duals = replace(duals, multipliers={"parts": multipliers})
        return Proof(duals, "prices")
