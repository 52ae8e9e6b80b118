"""The list of solvers, and the one place that chooses among them.

A solver *accepts* a request if it can honour all of its options, and *suits* it if it is a good
choice at the table's size. `choose_solver` records the choice in the request once the rows have
been counted, and `solver_of` reads it back. A *staged* solver works on stored rows, and any other
scans the table in each pass.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from submod_core.base.errors import InputError
from submod_core.data.inputs.encoder import Encoder
from submod_core.data.request.request import Request
from submod_core.data.request.sizing import check_k

from .common.state import State, StoredState
from .cover.solver import CoverSolver
from .interface import ScanSolver, Solver, StagedSolver
from .k_center.solver import KCenterSolver
from .single_pass.solver import SinglePassSolver
from .sparse.solver import SparseSolver
from .streaming.solver import StreamingSolver

_SPARSE = SparseSolver()
_K_CENTER = KCenterSolver()
# In order of preference: the first solver that accepts a request and suits its size is chosen.
SOLVERS: tuple[Solver[Any], ...] = (_SPARSE, _K_CENTER, CoverSolver(), StreamingSolver())
# A stream, which can be read only once, leaves no choice.
SINGLE_PASS = SinglePassSolver()
_BY_NAME = {solver.name: solver for solver in (*SOLVERS, SINGLE_PASS)}


def solver_of(request: Request) -> Solver[Any]:
    """Return the solver that `choose_solver` has chosen for a request."""
    return _BY_NAME[request.solver.name]


def scan_solver_of(request: Request) -> ScanSolver[Any]:
    """Return the chosen solver, for code that carries out scans."""
    solver = solver_of(request)
    assert isinstance(solver, ScanSolver)
    return solver


def staged_solver_of(request: Request) -> StagedSolver[Any]:
    """Return the chosen solver, for code that carries out stages."""
    solver = solver_of(request)
    assert isinstance(solver, StagedSolver)
    return solver


def solvers_accepting(request: Request, is_staged: bool | None = None) -> list[Solver[Any]]:
    """Return the solvers that accept a request, in order of preference.

    `is_staged` selects only the staged solvers if True, only the others if False, and all if None.
    """
    return [
        solver
        for solver in SOLVERS
        if is_staged in (None, isinstance(solver, StagedSolver))
        and not any(solver.obstacles(request))
    ]


def assign_solver(request: Request, solver: Solver[Any]) -> Request:
    """Return the request with this solver recorded in it, and with what that solver needs."""
    needs = solver.needs(request)
    on_graph = needs.stores_rows and bool(request.needs.graph)
    return replace(request, solver=needs, on_graph=on_graph)


def choose_solver(encoder: Encoder, rows: int, is_staged: bool | None = None) -> Encoder:
    """Return an encoder whose request has k resolved for the table's size, and a solver chosen.

    Args:
        encoder: The table's encoder.
        rows: The number of rows in the table, unusable ones included.
        is_staged: Whether the solver must, or must not, be a staged one. None lets sizes decide.
    """
    sized_encoder = encoder.for_table(rows)
    request = sized_encoder.request
    check_solvable(request)
    solver = next(
        solver
        for solver in solvers_accepting(request, is_staged)
        if is_staged or solver.suits(request, rows, sized_encoder.width)
    )
    sized_encoder.request = assign_solver(request, solver)
    if request.k_with_given is not None:
        check_k(sized_encoder.request, request.k_with_given, sized_encoder.width)
    return sized_encoder


def check_solvable(request: Request) -> None:
    """Raise an `InputError` if the options ask for a solver that cannot honour all of them."""
    if request.needs.is_minimax:
        _K_CENTER.check(request)
    if request.nearest or request.search:
        require_graph(request)
    if request.part_rows:
        require_stages(request, "--part-rows")


def check_k_before_counting(encoder: Encoder) -> None:
    """Raise an `InputError` if k is too large however many rows the table turns out to have."""
    request = encoder.request
    if request.k is not None and not solvers_accepting(request, is_staged=True):
        check_k(assign_solver(request, solvers_accepting(request)[0]), request.k, encoder.width)


def require_graph(request: Request) -> None:
    """Raise an `InputError` if a request cannot be solved on a neighbour graph."""
    obstacles = list(_SPARSE.obstacles(request))
    if not request.needs.graph:
        is_listed = request.metric == "precomputed"
        obstacles.append("--metric precomputed" if is_listed else request.objective_name)
    if obstacles:
        raise InputError(
            f"The neighbour graph (--nearest, --search, --graph) does not work with {obstacles[0]}."
        )


def require_stages(request: Request, option: str) -> None:
    """Raise an `InputError` if a request cannot be solved in parts, which `option` asks for."""
    for obstacle in _SPARSE.obstacles(request):
        raise InputError(f"Solving in parts ({option}) does not work with {obstacle}.")


def restore_state(record: StoredState) -> State:
    """Convert a checkpoint's record to the state class of the solver that wrote it."""
    states: Iterator[State | None] = (solver.restore(record) for solver in SOLVERS)
    return next(filter(None, states))


def began_staged(read_survey_field: Callable[..., Any]) -> bool:
    """Return whether a stored run began with a staged solver.

    `read_survey_field` reads one field of the survey's checkpoint, by its path of stored names.
    """
    return bool(
        read_survey_field("facts", "graph", "token")
        or read_survey_field("state", "standing", "round")
    )
