"""The public result of a selection, its conversion to JSON, and the details that are printed.

The module `verdict` writes a result's one-sentence summary. `remarks` and `pass_table` give the
details that the command, the report and notebooks show below it.

"The paper" is that of Huang, Thiery and Ward (arXiv:2102.09679), whose multi-pass local search the
streaming solver runs. Its *schedule* is the sequence of acceptance thresholds β, one for each pass.

docs/reference/results.md describes result.json. The files of earlier releases must stay readable,
so a new attribute of `Result` needs a default, and an entry in `_STORED_UNLESS_NONE`.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, fields
from decimal import ROUND_CEILING
from typing import Any

from submod_core.base.errors import InputError
from submod_core.base.figures import format_number, format_rounded_factor
from submod_core.data.inputs.previous_selection import describe_changes

from .templates import notebook_html
from .verdict import (
    describe_scope,
    format_percent,
    format_value_and_bound,
    is_proof_about_table,
    selected_count,
    verdict,
)

# The "format" of result.json.
FORMAT = 1
SHARDED_FORMAT = 2

_NEVER_STORED = ("table", "certificate", "assignments")
# These have an element for each selected row. A sharded result has them in its output shards only.
_PER_ROW_KEYS = ("selected", "ranking", "gains", "counts", "weights")
_STORED_UNLESS_NONE = (
    "counts",
    "weights",
    "least_needed",
    "until",
    "folders",
    "selected_rows",
    "parts",
    "changes",
    "outliers",
    "scans",
    "refine",
    "epsilon",
    "solver",
    "optimal",
)
# The keys that were added after releases 0.1 and 0.3. A result that was read from such an old file
# is written again without them.
_KEYS_AFTER_RELEASE_0_1 = ("proof_about", "cost_all_rows_error", "graph", "no_route", "reading")
_PASS_KEYS_AFTER_RELEASE_0_3 = ("scanned", "proven_factor", "expected_factor")

_NOTEBOOK_ROWS = 10  # the selected rows that a notebook lists
_NOTICEABLE_GAP = 1e-3  # bounds that differ by a smaller share may differ only by rounding

# Each value of `Result.stopped`, with its explanation.
STOP_REASONS = {
    "target": "the certified share has reached --target",
    "epsilon": "the passes that --epsilon asks for are done",
    "stalled": "the value and the bound have stopped improving",
    "passes": "the passes ran out",
    "stream": "a stream is read only once",
    "interrupted": "it was interrupted",
    "dry-run": "it was a dry run",
}


@dataclass(frozen=True)
class Pass:
    """One pass (iteration) of a solver, with the best value and bound after it.

    The three factors are approximation ratios c, with optimum ≤ c · value. They come from the
    analysis of Huang, Thiery and Ward (arXiv:2102.09679), and are None where it does not apply. In
    a result of release 0.3 or earlier, the last three attributes are None.

    Attributes:
        beta: The threshold β of this pass. To enter the solution, a row must gain at least 1 + β
            times the value of the rows that it replaces.
        guarantee: The factor that this many passes guarantee in advance, on any input.
        value: The value of the best selection so far.
        upper_bound: The best bound so far on the optimum.
        certified: The share of the optimum that is proven, as in `Result`.
        cost: The cost of the best selection so far, if the problem has one.
        cost_lower_bound: The best bound so far on that cost.
        survivors: How many rows passed the parallel filter that precedes the sequential search.
        accepted: How many rows entered the solution.
        seconds: How long the pass took.
        scanned: False if the pass did not read the table, because it could not have accepted a row.
        proven_factor: The factor that follows from the values that the passes actually reached.
        expected_factor: The factor that the randomized algorithm for non-monotone objectives
            reaches in expectation.
    """

    beta: float
    guarantee: float | None
    value: float
    upper_bound: float | None
    certified: float
    cost: float | None
    cost_lower_bound: float | None
    survivors: int
    accepted: int
    seconds: float
    scanned: bool | None = None
    proven_factor: float | None = None
    expected_factor: float | None = None


@dataclass(frozen=True, repr=False)
class Result:
    """A selection, and a proven bound on the best possible one.

    `select`, `evaluate`, `select_files` and `Select` return one, and `str(result)` is a summary.
    `selected`, `ranking`, `gains`, `table`, `counts` and `weights` are all in greedy order, in
    which each row adds the most to those before it.

    A very large selection from files is *sharded*: its rows are written to the files in `folders`.
    The six attributes above are then None, and so are `assignments` and `certificate`.

    The *clients*, or *reference rows*, are the points that the selected rows serve in objectives
    such as facility location. "With `until`" and the like refer to the options of `select`.

    All attributes except `table`, `certificate` and `assignments` are keys of result.json. An
    attribute is None if the result was read from the file of a release that did not have it.

    Attributes:
        objective: The objective's name.
        selected: The selected rows' values in the `id` column, or else their row numbers.
        ranking: Their row numbers, from 0.
        gains: What each row adds to the value of those before it. For `k-center`, whose order is
            farthest-first, it is the row's distance to the nearest row before it. With
            `reference`, it is the distance that the row saves for the farthest client.
        value: The objective's value for the selection.
        upper_bound: No feasible selection has a higher value. It is None if nothing is proven, as
            before the first pass. With `until`, it is the value of all rows together.
        certified: The proven share of the optimum, from 0 to 1. It is `value / upper_bound`, or
            `cost_lower_bound / cost` if there is a cost, or `upper_bound / value` for a negative
            value. It is 0 if there are `violations`.
        cost: For facility location, the mean distance on the reference rows, and for k-center the
            largest. With `until`, the number or total cost of the rows. Otherwise None.
        cost_lower_bound: No feasible selection has a lower cost.
        cost_all_rows: The mean distance from every row of the table to the selection, if known.
        unit: "km", "squared" or "similarity", if the figures are in such a unit.
        reference_rows: The number of clients that the objective counts, if it has any.
        proven_factor: The approximation ratio of the streaming algorithm, where its analysis
            applies: optimum ≤ `proven_factor` · `value`.
        expected_factor: The approximation ratio of its randomized variant, for the mean over seeds.
        p: The constraints form a p-matchoid with this p.
        k: The option `k`, or without it, the most rows that the other constraints allow.
        rows: The number of input rows, including skipped ones.
        skipped: The number of bad rows that were skipped.
        skipped_rows: What is wrong with each of the first 1,000 of them.
        stopped: Why the run ended: "target", "epsilon", "stalled", "passes", "stream",
            "interrupted" or "dry-run".
        passes: The figures after each pass.
        violations: For `evaluate`, a phrase for each constraint that the given rows violate.
        notes: Warnings and explanations, as sentences.
        table: The selected rows with all their columns. `select_files` sets it only if it is small.
        proof_about: What the bound is about: the "table", a "sample" of it, or its "graph".
        cost_all_rows_error: The standard error of `cost_all_rows`, if that is an estimate.
        graph: For a run on a neighbour graph, a dict of `nearest` (the neighbours per row, or None
            for all within a radius), `search`, `recall` and `recall_error`.
        no_route: If precomputed distances connect some clients to no selected row, a dict of their
            number (`clients`) and the distance that is charged for each (`counted_as`).
        reading: How the table was read: its files, its columns and any guesses.
        certificate: What `verify` needs to check the result. It is None if nothing is proven.
        counts: With `assign`, how many clients each selected row serves.
        weights: With `assign`, the total weight of those clients.
        assignments: With `assign` in memory, an Arrow table of each client's selected row.
        least_needed: With `until`, a lower bound on the size or cost that reaching the goal takes.
        until: With `until`, a dict of the `share` to reach, the value of `all_rows` together, and
            the name of any `cost` column.
        folders: For a sharded result, the subfolders of the output that hold its tables.
        selected_rows: For a sharded result, the number of selected rows.
        parts: The number of parts into which the solver divided the problem.
        changes: With `start_from`, how the selection differs from the previous one.
        outliers: For k-center, how many of the farthest clients the cost leaves out.
        scans: How many of the passes read the table.
        refine: The option `refine`. False means the streaming algorithm alone, without local search
            between its scans.
        epsilon: The option `epsilon`, if it was given.
        solver: The solver that ran: "streaming", "cover", "k-center", "sparse" or "single-pass".
        optimal: Whether it is shown that no feasible selection from the whole table is better, to
            nine digits. Either the bound shows that, or a complete search by HiGHS, which `verify`
            takes on trust. False only means that it is not shown.

    Example:
        >>> from submod_core import select
        >>> result = select({"score": [3.0, 1.0, 2.0]}, "linear", weight="score", k=2)
        >>> result.ranking, result.gains, result.value
        ([0, 2], [3.0, 2.0], 5.0)
        >>> round(result.certified, 6)  # the bound allows for rounding errors
        1.0
    """

    objective: str
    selected: list[Any]
    ranking: list[int]
    gains: list[float]
    value: float
    upper_bound: float | None
    certified: float
    cost: float | None
    cost_lower_bound: float | None
    cost_all_rows: float | None
    unit: str | None
    reference_rows: int | None
    proven_factor: float | None
    expected_factor: float | None
    p: int
    k: int
    rows: int
    skipped: int
    skipped_rows: list[str]
    stopped: str
    passes: list[Pass]
    violations: list[str]
    notes: list[str]
    table: Any = field(default=None, compare=False)
    proof_about: str | None = None
    cost_all_rows_error: float | None = None
    graph: dict[str, Any] | None = None
    no_route: dict[str, Any] | None = None
    reading: dict[str, Any] | None = None
    certificate: Any = field(default=None, compare=False)
    counts: list[int] | None = None
    weights: list[float] | None = None
    assignments: Any = field(default=None, compare=False)
    least_needed: float | None = None
    until: dict[str, Any] | None = None
    folders: dict[str, str] | None = None
    selected_rows: int | None = None
    parts: int | None = None
    changes: dict[str, Any] | None = None
    outliers: int | None = None
    scans: int | None = None
    refine: bool | None = None
    epsilon: float | None = None
    solver: str | None = None
    optimal: bool | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return the content of result.json.

        Returns:
            The key `format`, and the attributes except `table`, `certificate` and `assignments`.
            The attributes of unused options are left out, and each pass is a dict. The ids in
            `selected` keep their own types, which may not be serializable as JSON.

        Example:
            >>> from submod_core import select
            >>> result = select({"score": [3.0, 1.0, 2.0]}, "linear", weight="score", k=2)
            >>> content = result.to_dict()
            >>> content["format"], content["ranking"], "table" in content
            (1, [0, 2], False)
        """
        omitted = set(_NEVER_STORED)
        omitted.update(name for name in _STORED_UNLESS_NONE if getattr(self, name) is None)
        is_from_release_0_1 = not (self.proof_about or self.reading)
        if is_from_release_0_1:
            omitted.update(_KEYS_AFTER_RELEASE_0_1)
        if self.folders:  # only a sharded result has folders
            omitted.update(_PER_ROW_KEYS)

        content: dict[str, Any] = {"format": SHARDED_FORMAT if self.folders else FORMAT}
        for attribute in fields(self):
            if attribute.name not in omitted:
                content[attribute.name] = getattr(self, attribute.name)
        content["passes"] = [_pass_to_dict(record) for record in self.passes]
        return content

    @staticmethod
    def from_dict(content: dict[str, Any]) -> Result:
        """Return the result that a result.json of this or an earlier release describes.

        Args:
            content: The parsed file, or what `to_dict` returned.

        Returns:
            A result whose `table`, `certificate` and `assignments` are None.

        Raises:
            InputError: If the content's format is unknown, or is that of a deduplication.
            KeyError: If a required key is missing.

        Example:
            >>> from submod_core import select
            >>> result = select({"score": [3.0, 1.0, 2.0]}, "linear", weight="score", k=2)
            >>> Result.from_dict(result.to_dict()) == result
            True
        """
        if content.get("format") == SHARDED_FORMAT and content.get("folders"):
            content = content | dict.fromkeys(_PER_ROW_KEYS)
        elif content.get("format") != FORMAT:
            raise InputError(
                f"This result has format {content.get('format')!r}, and this submod reads "
                f"{FORMAT}, and {SHARDED_FORMAT} with folders."
            )

        values: dict[str, Any] = {}
        for name in (attribute.name for attribute in fields(Result)):
            if name in _KEYS_AFTER_RELEASE_0_1 or name in _STORED_UNLESS_NONE:
                values[name] = content.get(name)
            elif name not in _NEVER_STORED:
                values[name] = content[name]
        values["passes"] = [Pass(**record) for record in content["passes"]]
        return Result(**values)

    def __str__(self) -> str:
        return verdict(self)

    def __repr__(self) -> str:
        return f"<Result: {verdict(self)}>"

    def _repr_html_(self) -> str:
        rows: list[tuple[str, ...]] = []
        if not self.folders:
            first_rows = zip(
                self.selected[:_NOTEBOOK_ROWS], self.gains[:_NOTEBOOK_ROWS], strict=True
            )
            rows = [(str(row_id), format_number(gain)) for row_id, gain in first_rows]
        gain_name = "distance" if self.solver == "k-center" else "gain"
        tables = [pass_table(self), [("selected", gain_name), *rows]]
        more_rows = selected_count(self) - len(rows)
        return notebook_html(verdict(self), list(remarks(self)), tables, more_rows)


def _pass_to_dict(record: Pass) -> dict[str, Any]:
    """Return a pass as a dict. `scanned` is None only if release 0.3 or earlier wrote the pass."""
    omitted = _PASS_KEYS_AFTER_RELEASE_0_3 if record.scanned is None else ()
    return {name: value for name, value in asdict(record).items() if name not in omitted}


def remarks(result: Result) -> Iterator[str]:
    """Yield the sentences that follow the summary: how the run went, and the result's notes."""
    yield _stop_remark(result)
    if result.changes:
        yield describe_changes(result.changes)
    if (result.parts or 1) > 1:
        yield f"It was solved in {result.parts:,} parts."
    if result.graph and result.graph["nearest"]:
        yield _graph_remark(result.graph)
    if result.scans is not None and result.scans < len(result.passes):
        yield (
            f"Only {result.scans:,} of the passes read the table. The others could accept no row."
        )
    yield from _factor_remarks(result)
    for violation in result.violations:
        yield f"Violates a constraint: {violation}."
    yield from result.notes


def _stop_remark(result: Result) -> str:
    """Return a sentence on how many passes ran, and why the run stopped."""
    count = len(result.passes)
    if count == 0 and result.stopped == "passes":
        return "No pass was asked for. With more --passes, the run goes on to a proof."
    if result.stopped == "epsilon" and result.proven_factor is not None:
        reason = "the proven factor meets --epsilon"
    elif result.stopped == "stalled" and result.optimal:
        reason = "the answer is optimal"
    else:
        reason = STOP_REASONS[result.stopped]
    passes = "pass" if count == 1 else "passes"
    return f"Stopped after {count} {passes}: {reason}."


def _graph_remark(graph: dict[str, Any]) -> str:
    if graph["recall"] is None:
        manner = "exactly"
    else:
        manner = f"approximately (recall {graph['recall']:.1%} ± {graph['recall_error']:.1%})"
    return f"The graph has each row's {graph['nearest']:,} nearest rows, found {manner}."


def _factor_remarks(result: Result) -> Iterator[str]:
    """Yield the approximation guarantees of the paper's algorithms, where they hold."""
    if shows_schedule(result):
        yield f"The constraints form a p-matchoid with p = {result.p}."
    scope = "" if is_proof_about_table(result) else f", on {describe_scope(result)}"
    if result.proven_factor is not None:
        factor = format_rounded_factor(result.proven_factor)
        claim = f"within a factor of {factor} of this value{scope}"
        # With a cost, the value is a constant minus that cost. A large constant brings the factor
        # close to 1, however far the cost is from its optimum.
        caveat = "" if result.cost is None else " That says little about the cost."
        if not _has_tighter_bound(result, result.proven_factor):
            yield f"The optimum is proven to be {claim}.{caveat}"
        elif shows_schedule(result):
            yield (
                f"By the paper's analysis alone, the optimum is proven to be {claim}. The "
                f"certified bound is tighter.{caveat}"
            )
    if result.expected_factor is not None and (
        shows_schedule(result) or not _has_tighter_bound(result, result.expected_factor)
    ):
        yield (
            "By the paper's analysis, the mean value over random seeds is within a factor of "
            f"{format_rounded_factor(result.expected_factor)} of the optimum{scope}."
        )


def _has_tighter_bound(result: Result, factor: float) -> bool:
    """Return whether the result proves noticeably more than this approximation factor does."""
    if result.optimal:
        return True
    if result.upper_bound is None:
        return False
    return result.upper_bound * (1 + _NOTICEABLE_GAP) < factor * result.value


def _format_factor(factor: float | None) -> str:
    """Return an approximation factor, rounded up, or a dash if there is none."""
    return "–" if factor is None else format_number(factor, ROUND_CEILING)


def shows_schedule(result: Result) -> bool:
    """Return whether to show the paper's thresholds and factors for each pass.

    They are shown if the user asked for the paper's algorithm, with --no-refine or --epsilon.
    """
    return result.refine is False or result.epsilon is not None


def factors_by_pass(result: Result) -> dict[str, list[float | None]]:
    """Return the paper's factors after each pass, by the name that users see."""
    if result.expected_factor is not None:
        return {"expected factor": [record.expected_factor for record in result.passes]}
    return {
        "scheduled factor": [record.guarantee for record in result.passes],
        "proven factor": [record.proven_factor for record in result.passes],
    }


def pass_table(result: Result) -> list[tuple[str, ...]]:
    """Return a table with a header and one row for each pass, each as a tuple of strings."""
    passes = result.passes
    columns = {"pass": [str(number) for number in range(1, len(passes) + 1)]}
    if shows_schedule(result):
        columns["β"] = [f"{record.beta:.4g}" for record in passes]
        for name, factors in factors_by_pass(result).items():
            columns[name] = [_format_factor(factor) for factor in factors]

    formatted = [format_value_and_bound(record) for record in passes]
    has_cost = result.cost is not None
    columns["cost" if has_cost else "value"] = [reached for reached, _ in formatted]
    columns["lower bound" if has_cost else "upper bound"] = [bound for _, bound in formatted]
    columns["certified"] = [format_percent(record.certified) for record in passes]
    if shows_schedule(result) or any(record.survivors for record in passes):
        columns["survivors"] = [f"{record.survivors:,}" for record in passes]
        columns["accepted"] = [f"{record.accepted:,}" for record in passes]
    columns["seconds"] = [
        "no scan" if record.scanned is False else f"{record.seconds:.1f}" for record in passes
    ]
    return [tuple(columns), *zip(*columns.values(), strict=True)]
