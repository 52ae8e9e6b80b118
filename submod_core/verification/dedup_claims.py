"""Verification of a deduplication: the order of the checks, and the report.

A deduplication's certificate holds only the options and the input's checksums, as the result is its
own proof. `checker/duplicates.py` explains why two facts are enough: each dropped row has a kept
duplicate that comes earlier, and no two kept rows are duplicates.

`submod_core.verify` and `submod verify` call `check_deduplication`. It reads the tables with
`dedup_table.py`, and establishes both facts with `dedup_checks.py`.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from submod_core.base.kernels.threads import single_threaded_blas
from submod_core.data.inputs.encoder import Encoder
from submod_core.data.inputs.text import unverified_model_claims
from submod_core.data.request.table_request import TableRequest
from submod_core.run.dedup.options import DedupRequest, RuleValues
from submod_core.run.dedup.pairs_table import PairsTable
from submod_core.run.dedup.result import Deduplication, describe_rule

from .checker.arrays import Array, Block, ChunkRunner, Refuted
from .checker.duplicate_distances import DuplicateDistances
from .claims import Verification, map_on_all_cores
from .dedup_checks import (
    check_dropped_rows,
    count_missed_duplicates,
    kept_row_numbers,
    mark_dropped_rows,
)
from .dedup_table import build_distances, read_dedup_table
from .description import format_options
from .reading import ReadInput
from .written_tables import WrittenTable, compare_with_input

# After an approximate search, this many kept rows are tested. A run tests as many of its own.
_SAMPLE_SIZE = 5_000

# A table's encoder, and a function that reads the table.
EncodedSource = tuple[Encoder[TableRequest], ReadInput]


@dataclass(frozen=True)
class DedupInputs:
    """The options and the tables that a deduplication was made from.

    Attributes:
        request: The certificate's options.
        table: The input.
        against: The table of `--against`, if there is one.
        pairs: The listed pairs of `--pairs`, if there are any.
        sources: Which tables these are and how they are read, for the description of the problem.
    """

    request: DedupRequest
    table: EncodedSource
    against: EncodedSource | None
    pairs: PairsTable | None
    sources: Mapping[str, Any]

    @property
    def table_request(self) -> TableRequest:
        """The options by which the input is read."""
        encoder, _ = self.table
        return encoder.request


@dataclass(frozen=True)
class DedupOutputs:
    """What a deduplication has written.

    Attributes:
        duplicates: Reads the table of the dropped rows and their representatives, in batches.
        kept: The numbers of the kept rows, or the written table of those rows.
    """

    duplicates: Callable[[], Iterable[pa.Table]]
    kept: Array | WrittenTable


def check_deduplication(
    result: Deduplication,
    certificate: Mapping[str, Any],
    inputs: DedupInputs,
    written: DedupOutputs,
    runner: ChunkRunner,
) -> Verification:
    """Check all claims of a deduplication against its input, and return the report.

    Args:
        result: The result. It must have passed `validate_result`.
        certificate: The certificate's content, as `validate_certificate` returns it.
        inputs: The options, and the tables that the run read.
        written: The tables that the run wrote.
        runner: Allocates large arrays. Its `parallel_map` is replaced by one that uses all cores.

    Raises:
        Refuted: A claim does not hold.
    """
    runner = replace(runner, parallel_map=map_on_all_cores)
    _check_rule(result, inputs)
    sources = [inputs.table, inputs.against] if inputs.against else [inputs.table]
    table = read_dedup_table(result, certificate, inputs.request, sources, runner)
    distances = build_distances(result, inputs.request, inputs.pairs, table, runner)

    # All dropped rows must be marked before any representative can be known to be kept.
    mark_dropped_rows(result, table, runner.iterate(written.duplicates()))
    for batch in runner.iterate(written.duplicates()):
        check_dropped_rows(result, table, distances, batch)

    kept = kept_row_numbers(table, runner, of_input=True)
    against = kept_row_numbers(table, runner, of_input=False)
    output_claims, unconfirmed = _check_kept_output(result, written.kept, kept, table, runner)
    claim_on_dropped, claim = _describe_claims(result)
    confirmed = [
        f"the input is unchanged, with {result.rows:,} rows",
        f"{len(kept):,} rows are kept, and {result.duplicate_rows:,} are dropped",
        claim_on_dropped,
        *output_claims,
    ]

    tested_count, missed_count = _test_kept_rows(result, table, distances, kept, against)
    if tested_count == len(kept) and not missed_count:
        confirmed.append(claim)
    else:
        unconfirmed.append(
            f"that {claim}: of {tested_count:,} that were tried, {missed_count:,} have one"
        )

    stricter_counts = "the counts at stricter thresholds, " if result.stricter else ""
    trusted = [f"{stricter_counts}the notes and the report"]
    trusted += unverified_model_claims(inputs.table_request)
    if result.missed and "pair_chance" in result.missed:
        trusted.append("the chance that MinHash misses a pair")
    if result.changes:
        trusted.append("the order among equals, and the changes from --start-from")
    problem = _describe_problem(result, certificate, inputs)
    return Verification(problem, None, confirmed, unconfirmed, trusted)


def _describe_claims(result: Deduplication) -> tuple[str, str]:
    """Return what a result claims of its dropped rows, and what it claims of its kept ones."""
    if result.overlap:
        return "each dropped row shares its run with --against", "no kept row overlaps --against"
    of_dropped = "each dropped row has a kept duplicate that comes before it in the priority order"
    of_kept = "no two kept rows are duplicates"
    if result.against_rows is not None:
        of_kept += ", and none repeats --against"
    return of_dropped, of_kept


def _check_rule(result: Deduplication, inputs: DedupInputs) -> None:
    """Raise `Refuted` unless the result states the rule and the search that the options ask for."""
    request = inputs.request
    matches_options = (
        _has_allowed_threshold(result, request)
        and result.metric == request.metric
        and (result.shingles, result.overlap) == (request.shingles, request.overlap)
        and result.within == RuleValues.of(inputs.table_request).within
        and (result.against_rows is None) == (inputs.against is None)
        # Only an approximate search reports the pairs that it has missed.
        and result.search == ("approximate" if result.missed else "exact")
    )
    if not matches_options:
        raise Refuted("the result has another rule than its options")
    may_be_approximate = request.on_graph or request.compares_sets
    if result.missed and (request.search == "exact" or not may_be_approximate):
        raise Refuted(
            "the result is of an approximate search, and its options ask for an exact one"
        )


def _has_allowed_threshold(result: Deduplication, request: DedupRequest) -> bool:
    """Return whether the result's threshold is that of the options, or one that `--keep` allows."""
    stated = (result.similarity, result.radius)
    if not all(value is None or np.isfinite(value) for value in stated):
        return False
    if not request.keep:
        return stated == (request.similarity, request.radius)

    # With --keep, the run chooses the threshold itself, as either a similarity or a radius.
    has_similarities = request.metric in ("cosine", "jaccard")
    return stated.count(None) == 1 and (has_similarities or result.similarity is None)


def _check_kept_output(
    result: Deduplication,
    stated: Array | WrittenTable,
    kept: Array,
    table: Block,
    runner: ChunkRunner,
) -> tuple[list[str], list[str]]:
    """Check that the output has exactly the kept rows. Return confirmed and unconfirmed claims."""
    if len(kept) != result.kept_rows:
        raise Refuted(f"{len(kept):,} rows are kept, and not {result.kept_rows!r}")
    if isinstance(stated, WrittenTable):
        return compare_with_input(stated, kept, table["is_kept"], runner)
    if not np.array_equal(stated, kept):
        raise Refuted("the kept rows are not those of the input that are not dropped")
    return [], []


def _test_kept_rows(
    result: Deduplication, table: Block, distances: DuplicateDistances, kept: Array, against: Array
) -> tuple[int, int]:
    """Return how many kept rows were tested for a kept duplicate, and how many of them have one.

    After an exact search, all kept rows are tested. After an approximate one, a sample is tested,
    which is unseeded so that a forger cannot predict it.
    """
    tested = kept
    if result.missed and len(kept) > _SAMPLE_SIZE:
        drawn = np.random.default_rng().choice(len(kept), _SAMPLE_SIZE, replace=False)
        tested = kept[np.sort(drawn)]
    with single_threaded_blas():  # the runner's threads already use all cores
        missed = count_missed_duplicates(result, table, distances, tested, (kept, against))
    return len(tested), missed


def _describe_problem(
    result: Deduplication, certificate: Mapping[str, Any], inputs: DedupInputs
) -> str:
    """Return the rule, the priority order and all other options, for the report's first line."""
    order = ""
    if inputs.request.prefer:
        order += f", by the highest {inputs.request.prefer!r} first"
    if result.changes:
        order += ", with the rows of --start-from first among equals"
    options = {**certificate["options"], **inputs.sources}
    other_options = format_options(options, "prefer", "within", "metric", "shingles", "overlap")
    return f"dedup by {describe_rule(result)}{order}; {other_options}"
