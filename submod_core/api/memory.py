"""Selection from a table in memory: the same steps as the pipelines, in a plain loop."""

import time
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import pyarrow as pa

from ..errors import InputError
from ..graph import build
from ..graph.assigning import assigning_stages
from ..graph.graph import NODE, Graph
from ..graph.staging import Staging
from ..inputs import pairs
from ..inputs.account import account_of, of_pairs
from ..inputs.cells import plain
from ..inputs.encoder import Encoder
from ..inputs.facts import Facts
from ..inputs.tables import Table, read_reference
from ..kernels.threads import in_parallel, single_threaded_blas, usable_cores
from ..problem.parsing import Options, make_request
from ..problem.problem import Problem, Stores
from ..problem.stored import restored_options
from ..proof.state import Measured, State, timed
from ..proof.stopping import stop_reason
from ..request.options import flag
from ..request.request import Request
from ..request.sizing import block_rows
from ..results import outcome
from ..results.assignment import Assigner, Loads, assignments_of, served_part, serves_input
from ..results.certificate import Certificate, certificate_of, in_memory
from ..results.dry_run import planned
from ..results.result import Result
from ..rows.block import Block, blocks_of
from ..rows.rows import Rows
from ..sparse import steps
from ..sparse.ending import Ending
from ..streaming.local_search import must_process
from ..streaming.opening import open_run
from ..streaming.passes import close_pass, next_threshold, scan_of, search_passes
from ..streaming.scan import pieces_of
from ..streaming.unopened import Unopened
from ..survey.accumulator import SurveyAccumulator
from ..survey.layout import graph_in, lay_out, staging_in, suits_graph, with_graph
from ..tasks.stage import run_stages
from ..tasks.store import MemoryStore
from ..verification.claims import Verification, check_same_claims, refutations, verified

_PAIRS_AT_ONCE = 2**20


def select(data: Any, objective: Any, **options: Unpack[Options]) -> Result:
    """The best rows that the limits allow, with a proven bound on the best possible.

    `data` is a numpy array, a scipy sparse matrix, a pandas, Polars or Arrow table, or a dict of
    columns, which may be matrices. `objective` is a name, a sum such as "linear + 2*coverage", an
    object with `value(rows)`, or a dict from those to weights. Wrong input raises `InputError`.

    >>> print(select({"tags": ["a,b", "b,c,d", "a", "e"]}, "coverage", items="tags", k=2))
    2 of 4 rows: value 4; no selection can do better than 4 (certified 100%).
    """
    return _run(data, objective, options)


def evaluate(
    data: Any, selection: Iterable[Any], objective: Any, **options: Unpack[Options]
) -> Result:
    """Score any selection, given by ids or row numbers, against the bound that `select` proves.

    `k` defaults to the selection's size. The limits that it breaks are in `violations`.

    >>> evaluate([5.0, 1.0, 3.0], [0, 1], "linear").value
    6.0
    """
    return _run(data, objective, options, selection)


def verify(
    data: Any, result: Result, *, reference: Any = None, with_: Any = None, item_weights: Any = None
) -> Verification:
    """Check a result's feasibility, value and bound on `data`, by arithmetic of its own.

    A claim that does not hold raises `VerificationError`. The answer prints what was confirmed, and
    what could not be. The other tables are by default those that `select` was given.

    >>> print(verify([5.0, 1.0, 3.0], select([5.0, 1.0, 3.0], "linear", k=2)))
    Problem: linear; k=2.
    Confirmed: the input is the run's, with 3 rows.
    Confirmed: the 2 selected rows keep the limits.
    Confirmed: their value is 8.
    Confirmed: no selection can do better than 8.00001.
    """
    if not isinstance(certificate := getattr(result, "certificate", None), Certificate):
        raise InputError(
            "verify takes a result of select, evaluate or select_files that has finished a pass, "
            "and so has a certificate. For a stored one, run `submod verify DIR`."
        )
    given = {"reference": reference, "with_": with_, "item_weights": item_weights}
    tables = {n: certificate.tables.get(n) if each is None else each for n, each in given.items()}
    for name, each in tables.items():
        if each is None and certificate.content["input"].get(name):
            raise InputError(f"The run had {flag(name)}. Give that table as {name}=.")
    data = certificate.as_table(data) if certificate.as_table else data
    table = Table(data, beside=tables["with_"])
    with refutations():
        check_same_claims(result, certificate.content)
        options = restored_options(certificate.content["options"]) | tables
        request = make_request(options.pop("objective"), options)
        if request.pairs:
            table, request = _sites(table, request)[:2]
        encoder, blocks, _ = prepare(table, request, is_sparse=True)  # which sets no limit on k
        read = partial(read_reference, request)
        return verified(result, certificate.content, encoder, lambda: blocks, read)


def _run(data: Any, objective: Any, options: Mapping[str, Any], given: Any = None) -> Result:
    table = Table(data, beside=options.get("with_", options.get("with")))
    id_column = options.get("id")
    options = {**options, "include": table.labelled(options.get("include"), id_column)}
    request = make_request(objective, options, table.labelled(given, id_column))
    if not request.pairs:
        result = _select_from(table, request, request)
        return (
            result
            if request.dry_run
            else replace(result, table=table.take(np.array(result.ranking, np.int64)))
        )
    sites, site_request, pivot, notes = _sites(table, request)
    result = _select_from(sites, site_request, request)
    return replace(
        result,
        table=pivot.sites.drop_columns(pairs.ROUTES).take(np.array(result.ranking, np.int64)),
        reading=of_pairs(
            result.reading or {}, pivot.columns, pivot.lines, request.reference_weight
        ),
        notes=[*notes, *pivot.notes, *result.notes],
    )


def _sites(table: Table, request: Request) -> tuple[Table, Request, pairs.Pivot, list[str]]:
    """From a long table of pairs. Also any note on a closing row of totals."""
    wanted = pairs.long_request(request)
    lines, notes = table.without_total(table.block_for(wanted), wanted)
    reference = (
        []
        if request.reference is None
        else read_reference(request, pairs.reference_request(request))
    )
    pivot = pairs.pivot(request, blocks_of(lines, _PAIRS_AT_ONCE), reference)
    site_request = pairs.site_request(request, pivot.columns[0], pivot.clients)
    return Table(pivot.sites, "The table of sites"), site_request, pivot, notes


def _select_from(table: Table, request: Request, asked: Request) -> Result:
    encoder, blocks, notes = prepare(table, request)
    if request.dry_run:
        rows = sum(map(len, blocks))
        return planned(encoder, rows, account_of(encoder, rows), notes)
    threads = request.workers or usable_cores()
    with single_threaded_blas():
        problem, state = survey(encoder, blocks, threads)
        while (stopped := stop_reason(problem, state)) is None:
            state = run_pass(problem, state, blocks, threads)
        ranking, measured = _answer(problem, state, blocks, threads)
        name = problem.request.id
        ids = plain(table.arrow([name])[name]).take(ranking.keys) if name else None
        result = outcome.build_result(problem, state, stopped, ranking, ids, measured)
        if request.assign:
            assigned = _assigned(problem, ranking, blocks, threads)
            (loads := Loads.none(len(ranking))).add(assigned)
            assignments = assignments_of(assigned, ranking.keys, ids)
            result = replace(loads.added_to(result), assignments=assignments)
    tables = {name: asked.options[name] for name in ("reference", "with_", "item_weights")}
    certificate = in_memory(certificate_of(result, problem, state, asked))
    return replace(
        result,
        notes=result.notes + notes,
        certificate=certificate and Certificate(certificate, tables),
    )


def prepare(
    table: Table, request: Request, is_sparse: bool | None = None
) -> tuple[Encoder, list[Block], list[str]]:
    """Also any note on a closing row of totals."""
    whole, notes = table.without_total(table.block_for(request), request)
    encoder = Encoder(request, whole).for_table(len(whole), is_sparse)
    return encoder, list(blocks_of(whole, block_rows(encoder.request, encoder.width))), notes


def survey(encoder: Encoder, blocks: list[Block], threads: int) -> tuple[Problem, State]:
    if encoder.request.is_sparse:
        if problem := _sparse_problem(encoder, blocks, threads):
            return problem, _carried_out(steps.opening(problem), problem, None, threads)
        encoder = encoder.for_table(sum(map(len, blocks)), is_sparse=False)
    facts, sample = _surveyed(encoder, blocks, threads)
    problem = Problem(encoder, facts)
    state = open_run(problem, sample)
    while isinstance(state, Unopened):
        gathered, add = state.scan(problem)
        sum(in_parallel(add, blocks, threads))
        state = state.after(problem, gathered)
    return problem, state


def _carried_out(
    plan: list[steps.Step], problem: Problem, state: State | None, threads: int
) -> State:
    assert problem.stores is not None
    for step in plan:
        state = steps.carried_out(step, problem, state, threads)
    assert state is not None
    return state


def _surveyed(
    encoder: Encoder, blocks: list[Block], threads: int, staging: Staging | None = None
) -> tuple[Facts, Rows]:
    accumulator = SurveyAccumulator(encoder, staging)
    sum(in_parallel(accumulator.add, blocks, threads))
    return accumulator.conclude(partial(read_reference, encoder.request))


def _sparse_problem(
    encoder: Encoder, blocks: list[Block], threads: int, radius: float | None = None
) -> Problem | None:
    """None if the survey shows that the streaming solver suits it better."""
    staging = staging_in(work := MemoryStore(), encoder, sum(map(len, blocks)))
    facts, graph = _surveyed(encoder, blocks, threads, staging)[0], None
    if encoder.request.on_graph:
        graph = graph_in(MemoryStore(), work, encoder.request, facts)
        if not suits_graph(graph, encoder, facts, staging):
            return None
        lay_out(graph, encoder.request, facts, staging, threads, radius)
        run_stages(build.building_stages(graph, with_lists=True), work, threads)
        build.tidy(graph)
        facts = with_graph(facts, graph)
    return Problem(encoder, facts, Stores(graph, work, MemoryStore()))


def graph_of(encoder: Encoder, blocks: list[Block], threads: int, radius: float | None) -> Graph:
    problem = _sparse_problem(encoder, blocks, threads, radius)
    assert problem is not None and problem.graph is not None
    return problem.graph


def run_pass(problem: Problem, state: State, blocks: list[Block], threads: int) -> State:
    began = time.monotonic()
    if problem.stores:
        state = _carried_out(steps.one_pass(problem), problem, state, threads)
        return timed(state, time.monotonic() - began)
    threshold = next_threshold(problem, state)
    scan, searches = scan_of(problem, state, threshold), search_passes(problem, state, threshold)
    progress = [search.start() for search in searches]
    pending: list[list[Rows]] = [[] for _ in searches]
    pieces = (piece for block in blocks for piece in pieces_of(problem, block, threads))
    for screened in in_parallel(scan.add, pieces, threads):
        for at, survivors in enumerate(screened.survivors):
            if len(survivors):
                pending[at].append(survivors)
                if must_process(
                    sum(map(len, pending[at])), sum(rows.nbytes for rows in pending[at])
                ):
                    progress[at], pending[at] = searches[at].process(progress[at], pending[at]), []
    ends = [
        search.finish(search.process(progress[at], pending[at]))
        for at, search in enumerate(searches)
    ]
    return timed(close_pass(problem, state, ends, scan.summary), time.monotonic() - began)


def _answer(
    problem: Problem, state: State, blocks: list[Block], threads: int
) -> tuple[Rows, Measured | None]:
    """The ranking, and what was measured of it on the whole table."""
    if problem.stores:
        ending = Ending(problem, state, MemoryStore())
        run_stages(ending.stages(), ending.store, threads)
        return ending.ranking(), ending.measured()
    ranking = outcome.ranked(problem, outcome.answer(problem, state))
    if not outcome.needs_whole_table(problem):
        return ranking, None
    sums = in_parallel(outcome.measurer(problem, ranking), blocks, threads)
    return ranking, outcome.measured_by_scan(sums)


def _assigned(problem: Problem, ranking: Rows, blocks: list[Block], threads: int) -> pa.Table:
    if graph := problem.graph:
        firsts = np.zeros(1, np.int64)
        stages, served = assigning_stages(graph, graph.work, lambda: ranking[NODE], firsts)
        run_stages(stages, graph.work, threads)
        rows = Rows.union(served.receive(0))
        return pa.concat_tables(served_part(rows, problem, each) for each in blocks)
    assigner = Assigner(problem, ranking)
    return pa.concat_tables(
        in_parallel(assigner.of_block, blocks, threads)
        if serves_input(problem)
        else assigner.of_other_clients(partial(read_reference, problem.request))
    )
