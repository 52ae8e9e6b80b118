"""report.html: one page that explains a run, with no script and nothing to fetch."""

from collections import Counter
from collections.abc import Iterator
from html import escape
from importlib.resources import files

import numpy as np
import pyarrow as pa

from submod_core.constraints.base import UNLIMITED
from submod_core.constraints.matchoid import group_limits
from submod_core.kernels.arrays import Ints
from submod_core.neighbours.geometry import Geometry
from submod_core.problem.problem import Problem
from submod_core.results.assignment import NOBODY, Assigner
from submod_core.results.reading import reading_lines
from submod_core.results.result import Result, figure, html_table, pass_table, remarks, verdict
from submod_core.rows.codes import Lookup
from submod_core.rows.rows import Rows

from . import charts
from .spreadsheet import text_columns

SHOWN_ROWS, _MOST_COLUMNS, _MOST_GROUPS, _MOST_POINTS, _LONGEST_CELL = 1_000, 60, 120, 2_000, 120
_MOST_CLIENTS = 4_000
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


def report_page(
    result: Result,
    problem: Problem,
    ranking: Rows,
    head: pa.Table,
    groups: pa.Table,
    served_by: Ints | None,
) -> str:
    """`head` has the first selected rows, and `groups` the quota columns of all of them.

    With --assign, `served_by` has the rank that serves each row of the plot's sample.
    """
    body = [
        f"<p>submod · {escape(result.objective)} · p = {result.p}</p>",
        f"<h1>{escape(verdict(result))}</h1>",
        *(f"<p>{escape(line)}</p>" for line in remarks(result)),
        *_picture(result, problem, ranking, served_by),
        *_reading(result),
        *_passes(result),
        *_quotas(result, problem, ranking, groups),
        *_rows(result, head),
    ]
    style = files(__package__).joinpath("report.css").read_text("utf-8")
    return (
        f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" '
        'href="data:,">'
        f"<title>submod: {len(result.selected):,} of {result.rows:,} rows</title>"
        f"<style>{style}</style></head>\n<body>\n" + "\n".join(body) + "\n</body></html>\n"
    )


def _picture(
    result: Result, problem: Problem, ranking: Rows, served_by: Ints | None
) -> Iterator[str]:
    request, rest = problem.request, problem.facts.plot_sample
    if not len(ranking):
        return
    if not len(rest):
        yield "<h2>What each row adds to those before it</h2>"
        yield charts.line_chart([("gain", result.gains)], "rank")
        return
    if problem.graph:  # its rows have no vectors, but many of the sample are selected
        _, ranks, places = np.intersect1d(
            ranking.keys, problem.facts.plot_keys, return_indices=True
        )
        ranks, chosen = ranks[:_MOST_POINTS], rest[places[:_MOST_POINTS]]
    else:
        chosen = ranking["features"][:_MOST_POINTS]
        ranks = np.arange(len(chosen))
    servers, rows = None, "rows"
    if result.counts is not None and request.metric != "precomputed":
        if request.reference is not None:
            clients = problem.facts.reference
            rest, rows = clients[:: len(clients) // _MOST_CLIENTS + 1], "reference rows"
        shown = Lookup(ranks, np.arange(len(ranks)), NOBODY)
        if served_by is None or not problem.graph:
            served_by = Assigner(problem, ranking).nearest(rest)[0]
        servers = shown(served_by)
    points = np.vstack([rest, chosen])
    if request.metric == "haversine":
        flat, axes = charts.on_map(points), "A map, with north at the top."
    else:
        flat = charts.in_plane(Geometry(request.metric, request, problem.facts).points(points))
        axes = "The first two principal components of the features."
        if points.shape[1] <= 2:
            axes = f"{' across and '.join(request.features)}{' up' * (len(request.features) == 2)}."
    yield "<h2>The selected rows among the rest</h2>"
    yield charts.scatter(
        flat[: len(rest)],
        flat[len(rest) :],
        [str(result.selected[rank]) for rank in ranks],
        servers,
    )
    some = f" {len(chosen):,} of the selected rows are shown." * (len(chosen) < len(ranking))
    some += " A line leads from each dot to the row that serves it, if that is shown." * (
        servers is not None
    )
    yield f"<p>{escape(axes)} The grey dots are a sample of {len(rest):,} {rows}.{some}</p>"


def _reading(result: Result) -> Iterator[str]:
    if result.reading:
        lines = reading_lines(result.reading | {"guesses": []})  # those are among the notes
        yield "<h2>How the table was read</h2>"
        yield f"<ul>{''.join(f'<li>{escape(line)}</li>' for line in lines)}</ul>"


def _passes(result: Result) -> Iterator[str]:
    if not result.passes:
        return
    names = ("value", "upper_bound") if result.cost is None else ("cost", "cost_lower_bound")
    series = [
        (name.removeprefix("cost_").replace("_", " "), [getattr(p, name) for p in result.passes])
        for name in names
    ]
    yield f"<h2>{names[0].capitalize()} and bound by pass</h2>"
    yield charts.line_chart(series, "pass")
    yield f'<div class="scroll">{html_table(pass_table(result))}</div>'


def _quotas(result: Result, problem: Problem, ranking: Rows, table: pa.Table) -> Iterator[str]:
    yield "<h2>How full each limit is</h2>"
    yield f'<div class="quotas">{_gauge("all rows", len(ranking), 0, result.k)}</div>'
    for name, limit in group_limits(problem.request, problem.facts).items():
        codes = ranking[limit.column]
        labels = dict(zip(codes.tolist(), text_columns(table.select([name]))[0], strict=True))
        counts = Counter(codes.tolist())
        groups = np.array(sorted(counts, key=lambda code: (-counts[code], labels[code])), np.int64)
        gauges = [
            _gauge(labels[code] or "(empty)", counts[code], lower, upper, result.k)
            for code, lower, upper in zip(
                groups[:_MOST_GROUPS].tolist(),
                limit.lower(groups),
                limit.upper(groups),
                strict=False,
            )
        ]
        yield f'<h3>{escape(name)}</h3><div class="quotas">{"".join(gauges)}</div>'
        more = f"{len(groups) - _MOST_GROUPS:,} less full groups are not shown. " * (
            len(groups) > _MOST_GROUPS
        )
        yield f"<p>{more}Groups without a selected row are left out.</p>"
    for number, degree in enumerate(problem.request.degree):
        loads = Counter(Counter(ranking[f"vertices:{number}"].codes.tolist()).values())
        gauges = [
            _gauge(f"{loads[load]:,} vertices", load, 0, degree.limit)
            for load in sorted(loads, reverse=True)
        ]
        yield (
            f'<h3>degree of {escape(", ".join(degree.columns))}</h3><div class="quotas">'
            f"{''.join(gauges[:_MOST_GROUPS])}</div>"
        )


def _gauge(label: str, count: int, lower: int, upper: int, whole: int = 0) -> str:
    text = (
        f"{count:,}"
        + f" of {upper:,}" * int(upper < UNLIMITED)
        + f", at least {lower:,}" * int(lower > 0)
    )
    full = max(upper if upper < UNLIMITED else whole, 1)
    return (
        f'<div><span title="{escape(label)}">{escape(label)}</span><progress value="{count}" '
        f'max="{full}"></progress>{text}</div>'
    )


def _rows(result: Result, table: pa.Table) -> Iterator[str]:
    shown = table.slice(0, SHOWN_ROWS).select(range(min(table.num_columns, _MOST_COLUMNS)))
    lines = [("rank", "gain", *shown.column_names)]
    for at, cells in enumerate(zip(*text_columns(shown), strict=True)):
        # The first gain of a distance objective is over an arbitrary radius.
        gain = (
            ""
            if at == 0 and result.cost is not None and not (result.graph or result.until)
            else figure(result.gains[at])
        )
        lines.append(
            (
                str(at + 1),
                gain,
                *(c if len(c) <= _LONGEST_CELL else c[:_LONGEST_CELL] + "…" for c in cells),
            )
        )
    yield f'<h2>The selected rows</h2><div class="scroll" id="rows">{html_table(lines)}</div>'
    if shown.shape != (len(result.selected), table.num_columns):
        yield (
            f"<p>These are {shown.num_rows:,} rows and {shown.num_columns} columns. "
            f"{'The folder selection' if result.folders else 'selection.csv'} has all.</p>"
        )
    if result.skipped_rows:
        yield (
            '<h2>Skipped rows</h2><div class="scroll">'
            f"{html_table([('fault',), *zip(result.skipped_rows)])}</div>"
        )
