"""Verification of a selection: the order of the checks, and the report that `verify` returns.

A result states *claims*, such as the selection's value and a bound on the optimum. Its certificate
repeats them under "claim", and has the multipliers that prove the bound under "proof".
`submod_core.verify` and `submod verify` pass both documents to `check_selection`, which

1. reads the input, and confirms that the run read the same (`reading.py`, `reference_rows.py`),
2. derives the problem from the options and that input (`problem.py`),
3. recomputes the selection's constraint violations, its value and the bound (`checker/scan.py`),
4. compares those with the result's claims (`claim_report.py`),
5. checks any assignments of clients to selected rows (`assignment_checks.py`), and the written
   table of selected rows (`written_tables.py`).

A false claim raises `Refuted`, which `as_verification_errors` turns into the public
`VerificationError`.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from submod_core.base.errors import InputError, VerificationError
from submod_core.base.kernels.threads import parallel_imap, single_threaded_blas, usable_cores
from submod_core.data.inputs.corrections import known_misreading
from submod_core.data.inputs.encoder import Encoder
from submod_core.data.inputs.facts import Facts
from submod_core.data.request.request import Request
from submod_core.model.survey.reference import ReadReference
from submod_core.model.survey.targets import read_item_table, with_targets
from submod_core.run.results.certificate import CLAIMS, FORMAT, SHARDED_FORMAT
from submod_core.run.results.result import Result

from .assignment_checks import StatedAssignments, check_assignments
from .checker.arrays import Block, ChunkRunner, Refuted
from .checker.assignments import AssignmentChecker
from .checker.scan import ScanInput, scan
from .claim_report import ClaimReport
from .description import describe_problem
from .earlier_releases import explaining_earlier_release
from .problem import derive_problem
from .reading import ReadInput, TableReader, confirm_large_row_count
from .reference_rows import read_clients, read_reference_rows
from .selected_ids import ReadSelection, SelectedIds
from .written_tables import WrittenTable, compare_with_input


@dataclass(frozen=True, repr=False)
class Verification:
    """The report of a verification in which no claim was refuted. Print it to read it.

    A false claim raises `VerificationError` instead. A claim that could be neither confirmed nor
    refuted is listed in `unconfirmed`, so test that list if every claim must be proven.

    Attributes:
        problem: The objective, the options and the tables that the result is about. Everything
            else is confirmed for this problem only, so check that it is the one you meant.
        bound: The bound that was confirmed. It is a lower bound on the cost if the result has a
            cost or a goal, and otherwise an upper bound on the value. It is the result's own
            bound, or a weaker one if that is unconfirmed. It is None if no bound was confirmed, and
            for a deduplication.
        confirmed: A phrase for each claim that was computed again and holds.
        unconfirmed: A phrase for each claim that could not be decided, such as a bound that rests
            on an objective or a matroid of your own.
        trusted: A phrase for each part of the result that is not checked at all.
    """

    problem: str
    bound: float | None
    confirmed: list[str]
    unconfirmed: list[str]
    trusted: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        sections = {
            "Problem": [self.problem],
            "Confirmed": self.confirmed,
            "Not confirmed": self.unconfirmed,
            "Taken on trust": self.trusted,
        }
        lines = [f"{title}: {phrase}." for title, phrases in sections.items() for phrase in phrases]
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"<Verification: {' '.join(str(self).splitlines())}>"


@dataclass(frozen=True)
class SelectionInputs:
    """The tables that a selection was made from.

    Attributes:
        encoder: Encodes the input as the certificate's options ask.
        read: Reads the input from its start. It may be called several times.
        read_reference: Reads any side table, such as `--reference` or `--item-weights`.
        sources: Which tables these are and how they are read, for the description of the problem.
    """

    encoder: Encoder
    read: ReadInput
    read_reference: ReadReference
    sources: Mapping[str, Any]


@dataclass(frozen=True)
class SelectionOutputs:
    """What a run has written beside its result and its certificate.

    Attributes:
        selection: Reads the selected rows' numbers and ids.
        table: The table of the selected rows, if there is one.
        assignments: The assignments of `--assign`, if there are any.
    """

    selection: ReadSelection
    table: WrittenTable | None = None
    assignments: StatedAssignments | None = None


@contextmanager
def as_verification_errors() -> Iterator[None]:
    """Turn a refuted claim, and any failure on malformed data, into a `VerificationError`.

    The run read this input and wrote this certificate, so a failure to read either means that it
    has changed. numpy's floating-point warnings are silenced, as forged numbers may overflow.
    """
    try:
        with np.errstate(all="ignore"):
            yield
    except Refuted as error:
        raise VerificationError(f"Not verified: {error}.") from None
    except InputError as error:
        raise VerificationError(f"Not verified: the input is not the run's. {error}") from None
    except (
        LookupError,
        TypeError,
        ValueError,
        ArithmeticError,
        AttributeError,
        NotImplementedError,
        RecursionError,
        MemoryError,
        np.linalg.LinAlgError,
        pa.ArrowException,
    ) as error:
        raise VerificationError(f"Not verified: the certificate is damaged ({error!r}).") from error


def check_format(content: Mapping[str, Any], name: str = "certificate") -> None:
    """Raise `InputError` unless this release can read a selection's result or certificate.

    Args:
        content: The parsed document, before validation.
        name: What the error message calls the document.
    """
    if content.get("format") not in (FORMAT, SHARDED_FORMAT):
        raise InputError(
            f"The {name} has format {content.get('format')!r}, and this submod reads "
            f"{FORMAT} and {SHARDED_FORMAT}."
        )


def selection_reader(result: Result) -> ReadSelection:
    """Return a reader of the selected row numbers and ids of a result that is not sharded."""
    return lambda: [(np.array(result.ranking, np.int64), result.selected)]


def check_same_claims(
    result: Result, selection: ReadSelection, certificate: Mapping[str, Any]
) -> None:
    """Raise `Refuted` unless a result states the same figures and rows as its certificate.

    The certificate's "ranking" holds the numbers of the selected rows. It must match both the
    result's own list and the rows that `selection` reads.
    """
    claim = certificate["claim"]
    for name in CLAIMS:
        stated = getattr(result, name)
        if stated != claim.get(name):
            raise Refuted(
                f"the result has {name} {stated!r}, and its certificate {claim.get(name)!r}"
            )

    ranking = claim["ranking"]
    # A sharded result keeps its rows in `folders` of files, so it has no list to compare.
    is_same = bool(result.folders) or result.ranking == ranking.tolist()
    start = 0
    for rows, _ in selection():
        stop = start + len(rows)
        is_same = is_same and np.array_equal(rows, ranking[start:stop])
        start = stop
    if not is_same or start != len(ranking):
        raise Refuted("the result has other selected rows than its certificate")


def check_selection(
    result: Result,
    certificate: Mapping[str, Any],
    inputs: SelectionInputs,
    written: SelectionOutputs,
    runner: ChunkRunner,
) -> Verification:
    """Check all claims of a selection against its input, and return the report.

    Args:
        result: The result. It must have passed `validate_result` and `check_same_claims`.
        certificate: The certificate's content, as `validate_certificate` returns it.
        inputs: The tables that the run read.
        written: The tables that the run wrote.
        runner: Allocates large arrays. Its `parallel_map` is replaced by one that uses all cores.

    Raises:
        Refuted: A claim does not hold.
    """
    if result.solver is not None:  # releases up to 0.3 did not store it
        return _check_claims(result, certificate, inputs, written, runner)
    with explaining_earlier_release(known_misreading(inputs.encoder.request)):
        return _check_claims(result, certificate, inputs, written, runner)


def _check_claims(
    result: Result,
    certificate: Mapping[str, Any],
    inputs: SelectionInputs,
    written: SelectionOutputs,
    runner: ChunkRunner,
) -> Verification:
    """Do the work of `check_selection`, which has the same arguments."""
    request = inputs.encoder.request.for_rows(result.rows - result.skipped)
    runner = replace(runner, parallel_map=map_on_all_cores)
    claim = certificate["claim"]

    # Read the input, and derive the problem from it. Constructing the reader scans the table.
    confirm_large_row_count(result.rows, inputs.read)
    selected_ids = SelectedIds(written.selection, result.rows, request.id, runner)
    reader = TableReader(certificate, inputs.encoder, inputs.read, selected_ids, runner)
    reference, facts = read_reference_rows(reader, inputs.read_reference)
    problem = derive_problem(request, facts, result, certificate)
    reader.check_named_rows("include", problem["limits"]["included"])
    reader.check_named_rows("given", problem["limits"]["given"])
    reference |= _item_tables(request, facts, reader, inputs.read_reference)
    selected = reader.selected_rows(problem["limits"]["given"])
    verdicts = ClaimReport(result, request, claim, reference)

    with single_threaded_blas():  # the runner's threads already use all cores
        scan_input = ScanInput(selected, reader.fetch_rows, reference, reader.blocks(), runner)
        findings = scan(problem, claim, certificate["proof"], scan_input)
        verdicts.check(findings, selected)

        # There are no terms if the objective is the user's own, which the checker cannot evaluate.
        if written.assignments and findings.terms:
            # An approximate neighbour graph may have missed a client's nearest selected row.
            must_be_nearest = not result.graph or result.graph["search"] == "exact"
            top_similarity = request.found.top_similarity if request.similarities else None
            checker = AssignmentChecker(findings.terms, selected, must_be_nearest, top_similarity)
            clients, client_count = read_clients(reader, inputs.read_reference, facts)
            check_assignments(
                written.assignments, checker, clients, client_count, selected_ids, runner
            )
            row_phrase = "the nearest" if must_be_nearest else "a"
            verdicts.confirmed.append(
                f"the assignments give {row_phrase} selected row and its distance"
            )
        elif written.assignments or result.counts is not None or result.weights is not None:
            verdicts.unconfirmed.append("the assignments, and what each selected row serves")

    if written.table:
        confirmed, unconfirmed = compare_with_input(
            written.table, claim["ranking"], selected_ids.is_selected, runner
        )
        verdicts.confirmed += confirmed
        verdicts.unconfirmed += unconfirmed

    options = certificate["options"] | dict(inputs.sources)
    hidden_parameters = _hidden_parameters(request, facts, selected)
    description = describe_problem(problem["terms"], options, hidden_parameters)
    return Verification(
        description, verdicts.bound, verdicts.confirmed, verdicts.unconfirmed, verdicts.trusted
    )


def _item_tables(request: Request, facts: Facts, reader: TableReader, read: ReadReference) -> Block:
    """Return the targets and any weights of coverage items, each as (item codes, values).

    The checker's formulas look for them in the same dict as the reference rows.
    """
    tables: Block = {}
    if request.needs.item_weights:
        weight_table = read_item_table(read, "weight", notes=[])
        tables["item_weights"] = (weight_table.codes, weight_table.numbers)
    tables["item_targets"] = with_targets(facts, reader.supply, read).item_targets
    return tables


def _hidden_parameters(request: Request, facts: Facts, selected: Block) -> list[str]:
    """Return the names of the objective's parameters to omit from the problem's description.

    They are internal, have no effect on this result, or are clearer in the form of an option.
    """
    # "reach" is the covering radius plus the run's rounding tolerance.
    hidden = ["cover_times", "reach", "max_size"]
    # "unserved" is the cost of a client that no selected row can serve. A radius replaces it.
    is_every_client_served = not facts.has_gaps and len(selected["row"]) > 0
    if request.radius is not None or is_every_client_served:
        hidden.append("unserved")
    if request.similarities:  # these two come from converting similarities to distances
        hidden += ["radius", "top"]
    return hidden


def map_on_all_cores(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterable[Any]:
    """Yield `function(item)` for each item in order, on threads that silence numpy's warnings."""

    def run_quietly(item: Any) -> Any:
        with np.errstate(all="ignore"):  # each thread has its own setting
            return function(item)

    return parallel_imap(run_quietly, items, usable_cores())
