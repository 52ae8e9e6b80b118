"""The public result of a deduplication, its summary text, and the functions that assemble it.

`dedup()` and the writer of result files call `build_result`, `duplicates_table` and
`certificate_of` once all stages have run. docs/reference/deduplication.md describes result.json.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import pyarrow as pa

from submod_core.base.errors import InputError
from submod_core.base.figures import format_number
from submod_core.base.kernels.arrays import Mask
from submod_core.base.rows.rows import Rows
from submod_core.data.inputs.account import account_of
from submod_core.data.inputs.cells import to_labels, to_plain_array
from submod_core.data.inputs.previous_selection import describe_changes
from submod_core.data.request.options import required
from submod_core.run.results.templates import notebook_html

from .context import DedupContext
from .missed_pairs import missed_pair_check
from .options import RuleValues, dedup_options, has_threshold
from .overlap import RUN, OverlapSearch
from .representatives import REPRESENTATIVE, Decision
from .steps import verdict_source

_MAX_STATED_ODDS = 10**9  # longer odds would be within the error of their assumptions
FORMAT = 3  # of result.json and certificate.json. Selections have formats 1 and 2.
_IN_MEMORY_FIELDS = ("kept", "table", "duplicates", "certificate")
_OPTIONAL_FIELDS = ("shingles", "overlap")  # result.json has these keys only if they are set


@dataclass(frozen=True, repr=False)
class Deduplication:
    """The result of `dedup` or `dedup_files`: which rows are kept, and why the others are dropped.

    `str(result)` gives a summary. After a run on files, the rows are in the `folders`, and `kept`,
    `table`, `duplicates` and `certificate` are None. The others are the keys of result.json.

    Attributes:
        rows: The number of input rows, including skipped ones.
        kept_rows: The number of kept rows.
        duplicate_rows: The number of dropped rows.
        against_rows: How many of the dropped rows duplicate a row of the table given as `against`.
            It is None without that option.
        skipped: The number of bad rows that were skipped. They are neither kept nor dropped.
        skipped_rows: What is wrong with each of the first 1,000 of them.
        metric: The metric by which rows were compared, or "overlap" with that option.
        similarity: The threshold, if it is a similarity. It may be the one that `keep` found.
        radius: The threshold, if it is a distance. This and `similarity` are both None if the
            input is a list of `pairs` without a threshold, and with `overlap`.
        within: The column whose value two duplicates must share, if any.
        search: "exact" or "approximate".
        missed: None after an exact search. Otherwise, how many kept rows were `checked` exactly,
            how many were `found` to have a kept duplicate, their `share`, and `at_most`, the upper
            bound on the share among all kept rows at 95% confidence. For sets, `pair_chance`
            also bounds the probability of missing a pair at the threshold. That does not hold for
            a pair among the `crowded` rows that stay, which share a part with very many others.
        stricter: Some stricter thresholds, each as a dict of the `threshold` and the number of
            `duplicate_rows` that it would drop.
        stricter_is_exact: False if those counts are approximate, because they treat groups of
            nearly equal rows as exact copies.
        notes: Further remarks for the reader, as sentences.
        reading: How the table was read: its files, its columns and any guesses.
        changes: With `start_from`, how the kept rows differ from the previous ones.
        folders: For a run on files, the subfolders with the kept rows and the duplicates.
        kept: The numbers of the kept rows, from 0, as an ascending array.
        table: The kept rows, in the type of the input.
        duplicates: An Arrow table of the dropped rows. Its columns are `row`, the `kept_row` that
            it duplicates, any `id` and `kept_id`, their `similarity` or `distance`, and `against`,
            which is true if `kept_row` refers to the `against` table instead of the input. With
            `overlap`, the shared `run` of words takes the place of the similarity.
        certificate: What `verify` needs to check the result.
        shingles: The number of words in a shingle, if texts were compared by those.
        overlap: The number of words in a run, with that option.

    Example:
        >>> from submod_core import dedup
        >>> result = dedup([0.0, 0.5, 3.0], radius=1)
        >>> result.kept.tolist(), result.duplicate_rows
        ([0, 2], 1)
        >>> result.duplicates.to_pylist()
        [{'row': 1, 'kept_row': 0, 'distance': 0.5, 'against': False}]
    """

    rows: int
    kept_rows: int
    duplicate_rows: int
    against_rows: int | None
    skipped: int
    skipped_rows: list[str]
    metric: str
    similarity: float | None
    radius: float | None
    within: str | None
    search: str
    missed: dict[str, Any] | None
    stricter: list[dict[str, Any]]
    stricter_is_exact: bool
    notes: list[str]
    reading: dict[str, Any]
    changes: dict[str, int] | None = None
    folders: dict[str, str] | None = None
    kept: Any = field(default=None, compare=False)
    table: Any = field(default=None, compare=False)
    duplicates: Any = field(default=None, compare=False)
    certificate: Any = field(default=None, compare=False)
    shingles: int | None = None
    overlap: int | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return the content of result.json.

        Returns:
            The keys `format` and `command`, and all attributes except `kept`, `table`,
            `duplicates` and `certificate`. `shingles` and `overlap` are left out if they are None.
            Lists and dicts are shared with the result.

        Example:
            >>> from submod_core import dedup
            >>> content = dedup([0.0, 0.5, 3.0], radius=1).to_dict()
            >>> content["command"], content["kept_rows"]
            ('dedup', 2)
        """
        content = {name: getattr(self, name) for name in _stored_fields()}
        for name in _OPTIONAL_FIELDS:
            if content[name] is None:
                del content[name]
        return {"format": FORMAT, "command": "dedup", **content}

    @staticmethod
    def from_dict(content: dict[str, Any]) -> Deduplication:
        """Return the result that a result.json describes.

        Args:
            content: The parsed file, or what `to_dict` returned.

        Returns:
            A result whose `kept`, `table`, `duplicates` and `certificate` are None.

        Raises:
            InputError: If the content does not have the format of a deduplication.
            KeyError: If a required key is missing.

        Example:
            >>> from submod_core import dedup
            >>> result = dedup([0.0, 0.5, 3.0], radius=1)
            >>> Deduplication.from_dict(result.to_dict()) == result
            True
        """
        if content.get("format") != FORMAT:
            raise InputError(
                f"This result has format {content.get('format')!r}, and one of dedup has {FORMAT}."
            )
        content = dict.fromkeys(("changes", *_OPTIONAL_FIELDS)) | content
        return Deduplication(**{name: content[name] for name in _stored_fields()})

    def __str__(self) -> str:
        return f"{describe_counts(self)} {describe_guarantee(self)}"

    def __repr__(self) -> str:
        return f"<Deduplication: {self}>"

    def _repr_html_(self) -> str:
        return notebook_html(str(self), self.notes, [] if self.overlap else [threshold_table(self)])


def _stored_fields() -> list[str]:
    names = (attribute.name for attribute in fields(Deduplication))
    return [name for name in names if name not in _IN_MEMORY_FIELDS]


# Summary text


def measure_name(result: Deduplication) -> str:
    """Return the column of the duplicates that compares two rows, such as "similarity"."""
    if result.overlap:
        return RUN
    return "distance" if result.similarity is None else "similarity"


def describe_rule(result: Deduplication) -> str:
    """Return a phrase for what makes two rows duplicates, such as "a cosine similarity of …"."""
    metric = {"precomputed": "listed", "jaccard": "Jaccard"}.get(result.metric, result.metric)
    if result.overlap:
        phrase = f"a shared run of {_count_words(result.overlap)}"
    elif result.similarity is not None:
        phrase = f"a {metric} similarity of {result.similarity:.15g} or more"
    elif result.radius is None:
        phrase = "a listed pair"
    else:
        phrase = f"a {metric} distance of {result.radius:.15g}"
        if metric == "haversine":
            phrase += " km"
        if result.radius > 0:
            phrase += " or less"
    if result.shingles:
        phrase += f" between their runs of {_count_words(result.shingles)}"
    if result.within:
        phrase += f" with the same {result.within!r}"
    return phrase


def _count_words(count: int) -> str:
    return "1 word" if count == 1 else f"{count} words"


def describe_counts(result: Deduplication) -> str:
    """Return a sentence on how many rows were kept and dropped, and by which rule."""
    if result.overlap:
        return (
            f"Kept {result.kept_rows:,} of {result.rows:,} rows, and dropped "
            f"{result.duplicate_rows:,} that overlap --against, by {describe_rule(result)}."
        )
    against_phrase = (
        f" ({result.against_rows:,} of a row in --against)" if result.against_rows else ""
    )
    return (
        f"Kept {result.kept_rows:,} of {result.rows:,} rows, and dropped "
        f"{result.duplicate_rows:,} as duplicates{against_phrase}, by {describe_rule(result)}."
    )


def describe_guarantee(result: Deduplication) -> str:
    """Return the sentences on what is proven or, after an approximate search, estimated."""
    if result.overlap:
        return (
            "A text with fewer words than that counts if a row matches all of it. "
            "No kept row overlaps."
        )
    has_against = result.against_rows is not None
    text = "Each dropped row has a kept duplicate"
    if has_against:
        text += " or one in --against"

    missed = result.missed
    if missed is not None:
        return (
            f"{text}. The search was approximate: {missed['found']:,} of {missed['checked']:,} "
            f"sampled kept rows have one too, so at most {_percent_rounded_up(missed['at_most'])} "
            f"of all do, with 95% confidence.{_describe_miss_chance(missed)}"
        )
    text += ", and no two kept rows are duplicates."
    if has_against:
        text += " No kept row repeats --against."
    return text


def _describe_miss_chance(missed: dict[str, Any]) -> str:
    """Return the sentences on what MinHash may miss, after a space, or nothing for vectors."""
    if "pair_chance" not in missed:
        return ""
    odds = int(1 / max(missed["pair_chance"], 1 / _MAX_STATED_ODDS))
    rounded_down = int(str(odds)[:2].ljust(len(str(odds)), "0"))
    text = f" MinHash misses a pair at the threshold with a chance of at most 1 in {rounded_down:,}"
    if missed["crowded"] < 2:
        return f"{text}."
    return (
        f"{text}, but more often among {missed['crowded']:,} rows that stay and that each share a "
        "part with very many others."
    )


def _percent_rounded_up(share: float) -> str:
    """Return a share as a percentage, rounded up to at most three decimals."""
    if not share:
        return "0%"
    return f"{format_number(np.ceil(share * 10**5) / 10**3)}%"


def threshold_table(result: Deduplication) -> list[tuple[str, ...]]:
    """Return a table of the rows dropped and kept at the result's threshold and at stricter ones.

    Each table row is a tuple of strings, and the first is the header.
    """
    usable = result.rows - result.skipped

    def table_row(threshold: float, dropped: int, prefix: str) -> tuple[str, ...]:
        return f"{threshold:.15g}", f"{prefix}{dropped:,}", f"{1 - dropped / usable:.2%}"

    table: list[tuple[str, ...]] = [(measure_name(result), "dropped", "kept")]
    threshold = result.radius if result.similarity is None else result.similarity
    if threshold is not None:
        table.append(table_row(threshold, result.duplicate_rows, ""))
    prefix = "" if result.stricter_is_exact else "about "
    for stricter in result.stricter:
        table.append(table_row(stricter["threshold"], stricter["duplicate_rows"], prefix))
    return table


# Assembling a result


def build_result(context: DedupContext, decision: Decision, against_rows: int) -> Deduplication:
    """Return the result without its rows, once all stages have run.

    Args:
        context: The deduplication.
        decision: The outcome of the rounds.
        against_rows: The number of dropped rows whose representative (the kept row that they
            duplicate) is a row of --against.
    """
    facts = context.facts
    scale = context.scale
    verdicts = verdict_source(context, decision)
    dropped_count, *stricter_counts = decision.dropped
    threshold, *stricter_thresholds = map(scale.to_threshold, decision.radii)
    kept_count = facts.usable - dropped_count

    notes = []
    changes = None
    if context.request.has_warm_start:
        previous = required(context.request.found.previous_selection)
        changes = previous.count_changes(
            facts.previous_rows, verdicts.kept_from_warm_start(), kept_count
        )
        notes.append(describe_changes(changes))
    notes += _notes_on_keep(context, threshold, kept_count)

    missed = None
    if isinstance(verdicts, OverlapSearch):
        notes += verdicts.notes()
    elif not verdicts.lists.is_exact:
        missed = missed_pair_check(verdicts).estimate()
    notes += facts.notes

    return Deduplication(
        rows=facts.rows,
        kept_rows=kept_count,
        duplicate_rows=dropped_count,
        against_rows=against_rows if context.against else None,
        skipped=facts.skipped,
        skipped_rows=facts.skipped_rows,
        metric=context.user_request.metric,
        similarity=threshold if scale.is_similarity else None,
        radius=threshold
        if has_threshold(context.user_request) and not scale.is_similarity
        else None,
        within=RuleValues.of(context.request).within,
        search="approximate" if missed else "exact",
        missed=missed,
        stricter=[
            {"threshold": stricter, "duplicate_rows": count}
            for stricter, count in zip(stricter_thresholds, stricter_counts, strict=True)
        ],
        stricter_is_exact=not decision.has_inexact_clusters,
        notes=notes,
        changes=changes,
        reading=account_of(context.table.encoder, facts.rows),
        shingles=context.user_request.shingles,
        overlap=context.user_request.overlap,
    )


def _notes_on_keep(context: DedupContext, threshold: float, kept_count: int) -> Iterator[str]:
    """Yield a note with the threshold that --keep found.

    A warning follows if the number of kept rows is off by more than 0.5% of the usable rows.
    """
    share = context.user_request.keep
    if not share:
        return
    option = "--similarity" if context.scale.is_similarity else "--radius"
    yield f"For --keep {share}, the threshold is {option} {threshold:.15g}."
    usable = context.facts.usable
    if abs(kept_count - share.of(usable)) > max(usable // 200, 1):
        yield f"That keeps {kept_count / usable:.1%}. No threshold that was tried comes closer."


def with_pairs_reading(result: Deduplication, summary: dict[str, Any]) -> Deduplication:
    """Return the result with a `reading` and notes that describe the input of --pairs.

    `summary` comes from `PairsTable.reading_summary`.
    """
    first, second, *value_columns = summary["columns"]
    columns = result.reading["columns"] | dict.fromkeys((first, second), "--pairs")
    reading = {"rows": summary["lines"], "features": value_columns, "columns": columns}
    return replace(result, reading=result.reading | reading, notes=summary["notes"] + result.notes)


def certificate_of(context: DedupContext) -> dict[str, Any]:
    """Return the certificate's content: the options that decide the answer, and input digests.

    `verify` needs nothing else, because it compares the rows of the tables itself. Here,
    "against_rows" is the size of the --against table, unlike the result's attribute of that name.
    """
    # The resolved request has the actual column names, but with --pairs it lacks that option.
    values = context.user_request.options if context.user_request.pairs else context.request.options
    options = {}
    for name, option in dedup_options().items():
        if not (option.may_change or option.is_path) and values[name] != option.default:
            options[name] = _json_value(name, values[name])
    if context.user_request.overlap:
        del options["metric"]  # "overlap" is no value that the option takes

    content = {"format": FORMAT, "options": options, "input": {"digests": context.facts.digests}}
    if context.against:
        content["against_rows"] = context.against.rows
    return content


def _json_value(option_name: str, value: Any) -> Any:
    if option_name == "keep":
        return str(value)
    return list(value) if isinstance(value, tuple) else value


def duplicates_table(
    context: DedupContext,
    dropped: Rows,
    ids: pa.Array | None,
    representative_ids: dict[bool, pa.Array | None],
) -> pa.Table:
    """Return the table that `Deduplication.duplicates` describes, for some dropped rows.

    Args:
        context: The deduplication.
        dropped: The dropped rows, with the columns that `Representatives.verdicts` describes.
        ids: The dropped rows' ids, or None without --id.
        representative_ids: The ids of the representatives, keyed by whether they are in the
            --against table (True) or in the input (False). Each array is in the order of the
            dropped rows. An array that is None or absent gives nulls.
    """
    keys = dropped[REPRESENTATIVE]
    is_against = keys >= context.table.rows  # the keys of --against follow those of the input
    kept_rows = np.where(is_against, keys - context.table.rows, keys)
    columns = {"row": dropped.keys, "kept_row": kept_rows}
    if ids is not None:
        columns["id"] = ids
        columns["kept_id"] = _interleave_ids(representative_ids, is_against, ids.type)
    if context.user_request.overlap:
        columns[RUN] = dropped[RUN].table[RUN]
    else:
        columns[context.scale.name] = dropped["closeness"]
    columns["against"] = is_against
    return pa.table(columns)


def _interleave_ids(
    ids_by_table: dict[bool, pa.Array | None], is_against: Mask, null_type: pa.DataType
) -> pa.Array:
    """Return one array of ids, taking the next from either table as `is_against` says.

    A table without ids gives nulls of type `null_type`. If the two types differ, both become text.
    """

    def ids_or_nulls(from_against: bool) -> pa.Array:
        ids = ids_by_table.get(from_against)
        if ids is None:
            return pa.nulls(int((is_against == from_against).sum()), null_type)
        return to_plain_array(ids)

    input_ids = ids_or_nulls(False)
    against_ids = ids_or_nulls(True)
    if input_ids.type != against_ids.type:
        input_ids = to_labels(input_ids)
        against_ids = to_labels(against_ids)

    # The concatenation is in the order `by_table`. The inverse permutation restores the row order.
    by_table = np.argsort(is_against, kind="stable")
    return pa.concat_arrays([input_ids, against_ids]).take(np.argsort(by_table))
