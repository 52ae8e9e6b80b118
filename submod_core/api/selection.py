"""`select` and `evaluate`, for a table in memory.

Both check the options, read the table into blocks, run the steps of `run/order.py` in this process,
and build a `Result`.

The solvers need one row for each candidate. Precomputed distances in any other layout (a list of
pairs, or a matrix that is transposed, half empty or made of similarities) are first *pivoted* into
such a table, whose rows are called *sites*.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Unpack

import numpy as np

from submod_core.base.errors import InputError
from submod_core.base.kernels.threads import single_threaded_blas, usable_cores
from submod_core.base.rows.block import Block, split_block
from submod_core.data.inputs.account import account_before_pivot, account_of
from submod_core.data.inputs.encoder import Encoder
from submod_core.data.inputs.frames import holds_sets_by_id, sets_by_id
from submod_core.data.inputs.matrices import needs_pivot, pivot_input
from submod_core.data.inputs.sites import (
    ROUTES,
    Pivot,
    pre_pivot_request,
    reference_request,
    site_request,
)
from submod_core.data.inputs.tables import Table, read_reference
from submod_core.data.request.request import Request
from submod_core.data.request.sizing import block_rows
from submod_core.model.parsing import Options, make_request, request_options
from submod_core.run import order
from submod_core.run.results import outcome
from submod_core.run.results.assignment import Loads, assignments_table
from submod_core.run.results.certificate import (
    Certificate,
    certificate_of,
    materialize_arrays,
    stated_objective,
)
from submod_core.run.results.dry_run import dry_run_result
from submod_core.run.results.result import Result
from submod_core.solvers.choice import check_solvable, choose_solver

from .array_options import with_arrays_as_columns
from .in_memory import InMemorySteps
from .tables import get_side_tables, read_ids, read_table
from .warm_start import apply_start_from

# A pivot encodes this many input rows at a time, which bounds its temporary arrays.
_PIVOT_BLOCK_ROWS = 2**20


def select(data: Any, objective: Any, **options: Unpack[Options]) -> Result:
    """Select rows that maximise an objective under constraints, and prove a bound on the optimum.

    The selection is not always optimal. The bound shows how far from the optimum it can be.

    Args:
        data: A NumPy array, a SciPy sparse matrix, a pandas, Polars or Arrow table, a list of
            numbers or of dicts, or a dict of columns, which may be matrices.
        objective: What to maximise: a name such as `"facility-location"`, a weighted sum such as
            `"linear + 2*coverage"`, your own function of a list of rows or object with a method
            `value(rows)`, or a dict from any of these to their weights.
        **options: Options of `submod select`, with underscores for hyphens. `features`, `items`,
            `weight` or `text` names the columns that the objective reads, and `id` the column that
            identifies the rows. The usual constraints are `k` (the maximum number of rows), quotas
            such as `at_most={"region": 1}` or `at_least`, and `budget={"tokens": 1e6}`.
            An array may stand for a column, as in `weight=scores` or `at_most=(labels, 5)`.
            `given` names rows that you already have. docs/reference/options.md lists all options.

    Returns:
        A `Result`. Its `ranking` has the positions of the selected rows in greedy order, `value`
        their objective value, and `upper_bound` the bound. Its `table` has the selected rows, in
        the type of `data` where possible. With `pairs` or `transpose`, the candidates are not rows
        of `data`, so `ranking` and `table` refer to a table with one row for each candidate.

    Raises:
        InputError: An option is wrong, the table cannot be read as the options say, or no
            selection was found that satisfies the constraints.

    Example:
        >>> table = {"tags": ["a,b", "b,c,d", "a", "e"]}
        >>> print(select(table, "coverage", items="tags", k=2))
        2 of 4 rows: value 4; no selection can do better than 4 (certified 100%), so it is optimal.
    """
    return run_in_memory(data, objective, options).result


def evaluate(
    data: Any, selection: Iterable[Any], objective: Any, **options: Unpack[Options]
) -> Result:
    """Compute the value of a given selection, and prove a bound on the optimum to compare it to.

    Args:
        data: A table of any kind that `select` takes.
        selection: The selected rows: their ids if the option `id` is given, and otherwise their
            positions from 0. A boolean mask or a pandas `Index` of labels is also accepted.
        objective: The function to maximise, in any form that `select` takes.
        **options: The options of `select`. Unless `until` is given, `k` defaults to the size of
            the selection.

    Returns:
        A `Result` for the given selection. Its `certified` is the share of the optimum that the
        selection provably reaches. A selection that violates a constraint is still scored: its
        `violations` then lists those constraints, and `certified` is 0.

    Raises:
        InputError: An option is wrong, the table cannot be read as the options say, or the
            selection names a row that is not in the table.

    Example:
        >>> result = evaluate([5.0, 1.0, 3.0], [0, 1], "linear")
        >>> result.value, round(result.certified, 2)
        (6.0, 0.75)
    """
    if selection is None:
        raise InputError(
            "evaluate needs a selection, and got None. To search for one, call select."
        )
    return run_in_memory(data, objective, options, selection).result


class InMemoryRun(NamedTuple):
    """A finished run.

    Attributes:
        result: What `select` or `evaluate` returns.
        describe: Returns the options and the objective as a certificate states them, even if the
            result has no certificate. For a dry run, it returns None.
        given: The positions of the rows that the option `given` names, in its order.
    """

    result: Result
    describe: Callable[[], dict[str, Any] | None]
    given: tuple[int, ...] = ()


def run_in_memory(
    data: Any, objective: Any, options: Mapping[str, Any], selection: Any = None
) -> InMemoryRun:
    """Carry out `evaluate` if a selection is given, and otherwise `select`."""
    if holds_sets_by_id(data, objective, options):
        return _run_on_dict_of_sets(data, objective, options, selection)

    options = with_arrays_as_columns(data, options, request_options())
    # `with` is a keyword of Python, so callers may spell the option either way.
    table = Table(data, beside=options.get("with_", options.get("with")))
    options = with_resolved_rows(table, options)
    selection = table.resolve_rows(selection, options.get("id"))
    request = table.with_model(make_request(objective, options, selection))
    check_solvable(request)
    request = apply_start_from(request)

    candidates, candidate_request, pivot = pivot_if_needed(table, request)
    run = _solve(candidates, candidate_request, request)
    result = run.result
    if pivot:
        reading = account_before_pivot(result.reading or {}, pivot.summary())
        result = replace(result, reading=reading, notes=pivot.notes + result.notes)
    if request.dry_run:
        return run._replace(result=result)

    if pivot and (request.pairs or request.transpose):
        # The selected sites are not rows of the user's table, so return rows of the pivoted one.
        table = Table(pivot.sites.drop_columns(ROUTES))
    selected_rows = table.take(np.array(result.ranking, np.int64))
    return run._replace(result=replace(result, table=selected_rows))


def with_resolved_rows(table: Table, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options with ids or row numbers in place of any mask or pandas `Index` of rows."""
    resolved = dict(options)
    for name in options.keys() & {"include", "given"}:
        resolved[name] = table.resolve_rows(options[name], options.get("id"))
    return resolved


def _run_on_dict_of_sets(
    sets: Mapping[Any, Any], objective: Any, options: Mapping[str, Any], selection: Any
) -> InMemoryRun:
    """Run on a dict from ids to sets of items. The result's `table` is such a dict too."""
    run = run_in_memory(sets_by_id(sets), objective, {**options, "id": "id"}, selection)
    result = run.result
    ids = list(sets)
    selected_sets = {ids[row]: sets[ids[row]] for row in result.ranking}

    certificate = result.certificate
    if certificate:
        # `verify` is given the same dict, and must convert it in the same way.
        certificate = replace(certificate, as_table=sets_by_id)
    return run._replace(result=replace(result, table=selected_sets, certificate=certificate))


def pivot_if_needed(table: Table, request: Request) -> tuple[Table, Request, Pivot | None]:
    """Return the table of candidates, the request that reads it, and the pivot that made it.

    A table that already has one row for each candidate is returned as it is, with no pivot.
    """
    if not needs_pivot(request, lambda: table.block_for(request)):
        return table, request, None

    distance_request = pre_pivot_request(request)
    distances, notes = table.without_total(table.block_for(distance_request), distance_request)
    client_request = reference_request(request)
    clients = [] if request.reference is None else read_reference(request, client_request)

    pivot = pivot_input(request, split_block(distances, _PIVOT_BLOCK_ROWS), clients)
    candidate_request = site_request(request, pivot.summary(), pivot.clients)
    pivot = replace(pivot, notes=notes + pivot.notes)
    return Table(pivot.sites, "The table of sites"), candidate_request, pivot


def _solve(table: Table, request: Request, original_request: Request) -> InMemoryRun:
    """Run all steps on a table of candidates, and leave out the result's `table`.

    Args:
        table: The candidates, after any pivot.
        request: The request that reads that table.
        original_request: The user's request before any pivot, which the certificate records.
    """
    encoder, blocks, notes = prepare_run(table, request)
    if request.dry_run:
        row_count = sum(map(len, blocks))
        plan = dry_run_result(encoder, row_count, account_of(encoder, row_count), notes)
        return InMemoryRun(plan, lambda: None)

    steps = InMemorySteps(encoder, blocks, request.workers or usable_cores())
    with single_threaded_blas():
        status = order.complete(steps)
        result = _build_result(steps, status.stopped or "passes", table, encoder)

    side_tables = get_side_tables(original_request, request_options())
    content = materialize_arrays(
        certificate_of(result, steps.ranking, steps.problem, steps.state, original_request)
    )
    certificate = Certificate(content, side_tables) if content else None
    result = replace(result, notes=result.notes + notes, certificate=certificate)
    describe = partial(stated_objective, steps.problem, original_request)
    return InMemoryRun(result, describe, tuple(steps.problem.given_rows.keys.tolist()))


def _build_result(steps: InMemorySteps, stop_reason: str, table: Table, encoder: Encoder) -> Result:
    """Return the result of a finished run, with its selected ids and any assignments."""
    problem = steps.problem
    selected = steps.ranking.whole()
    ids = read_ids(table, encoder, selected.keys)
    result = outcome.build_result(problem, steps.state, stop_reason, steps.ranking, steps.measured)
    result = outcome.with_rows(result, problem, selected, ids)
    if not steps.request.assign:
        return result

    loads = Loads.zeros(len(selected))
    loads.add(steps.assigned)
    assignments = assignments_table(steps.assigned, selected.keys, ids)
    return replace(loads.attach_to(result), assignments=assignments)


def prepare_run(table: Table, request: Request) -> tuple[Encoder, list[Block], list[str]]:
    """Read a table as `read_blocks` does, and choose a solver, which the encoder then records."""
    encoder, blocks, notes = read_blocks(table, request)
    return choose_solver(encoder, encoder.table_rows), blocks, notes


def read_blocks(table: Table, request: Request) -> tuple[Encoder, list[Block], list[str]]:
    """Return a table's encoder, its rows in blocks, and any notes on how it was read."""
    encoder, all_rows, notes = read_table(table, request)
    encoder = encoder.for_table(len(all_rows))
    blocks = split_block(all_rows, block_rows(encoder.request, encoder.width))
    return encoder, list(blocks), notes
