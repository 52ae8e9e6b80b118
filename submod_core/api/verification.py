"""`verify`, which checks a selection or a deduplication against a table in memory.

This module reads the tables again with the options that the result's certificate records. The
checks themselves are in `submod_core/verification/`, and do not reuse the solvers' arithmetic.
"""

from functools import partial
from typing import Any

from submod_core.base.errors import InputError
from submod_core.data.inputs.tables import Table, read_reference
from submod_core.data.request.options import flag
from submod_core.data.request.side_tables import certified_tables
from submod_core.model.parsing import make_request, request_options
from submod_core.model.stored_request import restored_options
from submod_core.run.dedup.options import dedup_options, make_dedup_request
from submod_core.run.dedup.result import Deduplication
from submod_core.run.results.certificate import Certificate
from submod_core.run.results.result import Result
from submod_core.verification import dedup_claims
from submod_core.verification.assignment_checks import StatedAssignments, loads_of
from submod_core.verification.checker.arrays import ChunkRunner
from submod_core.verification.claims import (
    SelectionInputs,
    SelectionOutputs,
    Verification,
    as_verification_errors,
    check_same_claims,
    check_selection,
    selection_reader,
)
from submod_core.verification.schema import validate_certificate, validate_result

from .deduplication import read_dedup_inputs
from .selection import pivot_if_needed, read_blocks


def verify(
    data: Any,
    result: Result | Deduplication,
    *,
    reference: Any = None,
    with_: Any = None,
    item_weights: Any = None,
    against: Any = None,
    item_targets: Any = None,
) -> Verification:
    """Check a result against the data, by recomputing its claims independently of the solvers.

    A selection claims to satisfy the constraints and to have the stated value, and that no feasible
    selection is better than the bound. A deduplication claims that each dropped row has a kept
    duplicate and, after an exact search, that no two kept rows are duplicates.

    The keyword arguments are the tables that the run was given under the options of the same names.
    A result that was computed in memory keeps these tables, so you can omit them. For a result of
    `select_files`, pass each one that the run used.

    Args:
        data: The table that the run was given.
        result: What `select`, `evaluate`, `dedup` or `select_files` returned, or the `result` of a
            fitted `Selector`.
        reference: The points that the selection serves, or for `dedup` the rows that `pairs` names.
        with_: The table whose columns were added to those of `data`.
        item_weights: The table of item weights.
        against: The second table with which `dedup` compared the rows.
        item_targets: The table of item targets.

    Returns:
        A printable report. Its `confirmed` lists the claims that hold, and `trusted` the parts of
        the result that are not checked. A claim that can be neither confirmed nor refuted, such as
        a bound for your own objective, raises no error and is listed in `unconfirmed`.

    Raises:
        VerificationError: A claim does not hold, or the data differ from those of the run.
        InputError: The result has no certificate, or a table that the run used is missing.

    Example:
        >>> from submod_core import select
        >>> weights = [5.0, 1.0, 3.0]
        >>> print(verify(weights, select(weights, "linear", k=2)))
        Problem: linear; k=2.
        Confirmed: the input is unchanged, with 3 rows.
        Confirmed: the 2 selected rows satisfy the constraints.
        Confirmed: their value is 8.
        Confirmed: no selection can do better than 8.00001.
        Confirmed: the selection is optimal.
        Taken on trust: the order and gains of the rows, the passes, the notes and the report.
    """
    certificate = getattr(result, "certificate", None)
    if not isinstance(certificate, Certificate):
        raise InputError(
            "verify takes the data, and then a result of select, evaluate, dedup or select_files "
            "that has finished a pass, and so has a certificate. For a stored one, run "
            "`submod verify DIR`."
        )
    given_tables = {
        "reference": reference,
        "with_": with_,
        "item_weights": item_weights,
        "item_targets": item_targets,
        "against": against,
    }
    side_tables = _find_side_tables(result, certificate, given_tables)

    # Within `as_verification_errors`, a malformed result or certificate is a failed verification.
    with as_verification_errors():
        validate_result(result.to_dict())
        content = validate_certificate(certificate.content, ChunkRunner())

    if isinstance(result, Deduplication):
        return _verify_deduplication(data, result, content, side_tables)
    if certificate.as_table:
        data = certificate.as_table(data)
    table = Table(data, beside=side_tables["with_"])
    return _verify_selection(table, result, content, side_tables)


def _find_side_tables(
    result: Result | Deduplication, certificate: Certificate, given_tables: dict[str, Any]
) -> dict[str, Any]:
    """Return each side table by option name: the caller's, or else the run's own, or else None.

    Raises:
        InputError: The run had a side table that is neither given nor in the certificate.
    """
    declared = dedup_options() if isinstance(result, Deduplication) else request_options()
    side_tables = {}
    for name in certified_tables(declared):
        table = given_tables[name]
        if table is None:
            table = certificate.tables.get(name)
        with as_verification_errors():
            is_missing = table is None and name in certificate.content["input"]
        if is_missing:
            raise InputError(f"The run had {flag(name)}. Give that table as {name}=.")
        side_tables[name] = table
    return side_tables


def _describe_sources(side_tables: dict[str, Any]) -> dict[str, str]:
    """Return a placeholder for the path of each side table, as a table in memory has no path."""
    return {name: "given" for name, table in side_tables.items() if table is not None}


def _verify_selection(
    table: Table, result: Result, content: dict[str, Any], side_tables: dict[str, Any]
) -> Verification:
    """Check a selection, given the validated `content` of its certificate."""
    with as_verification_errors():
        selection = selection_reader(result)
        check_same_claims(result, selection, content)

        options = restored_options(content["options"]) | side_tables
        objective = options.pop("objective")
        request = table.with_model(make_request(objective, options))
        table, request, _ = pivot_if_needed(table, request)
        encoder, blocks, _ = read_blocks(table, request)
        read_side_table = partial(read_reference, encoder.request)
        inputs = SelectionInputs(
            encoder, lambda: blocks, read_side_table, _describe_sources(side_tables)
        )

        assignments = None
        if result.assignments is not None:
            assignments = StatedAssignments(
                lambda: [result.assignments], lambda: [loads_of(result)]
            )
        return check_selection(
            result, content, inputs, SelectionOutputs(selection, None, assignments), ChunkRunner()
        )


def _verify_deduplication(
    data: Any, result: Deduplication, content: dict[str, Any], side_tables: dict[str, Any]
) -> Verification:
    """Check a deduplication, given the validated `content` of its certificate."""
    with as_verification_errors():
        inputs = read_dedup_inputs(data, make_dedup_request(content["options"] | side_tables))
        context = inputs.context
        # A table in memory is a single split, whose number is 0.
        table = (context.table.encoder, partial(context.table.blocks, 0))
        against = None
        if context.against:
            against = (context.against.encoder, partial(context.against.blocks, 0))

        sources = _describe_sources(side_tables)
        tables = dedup_claims.DedupInputs(
            context.user_request, table, against, inputs.pairs, sources
        )
        outputs = dedup_claims.DedupOutputs(lambda: [result.duplicates], result.kept)
        return dedup_claims.check_deduplication(result, content, tables, outputs, ChunkRunner())
