"""Renders report.html of a selection, as one self-contained page without scripts.

The page has the verdict, a plot of the selected rows, the progress by pass, how full each
constraint is, and the first rows. templates/selection.html.jinja reads the attributes of the
classes here by name. Both writers of selections call `report_page`.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from submod_core.base.figures import format_number
from submod_core.base.kernels.arrays import Floats, Ints
from submod_core.base.rows.codes import Lookup
from submod_core.base.rows.ranking import GAIN, Ranking
from submod_core.data.neighbours.geometry import Geometry
from submod_core.model.constraints.base import UNLIMITED
from submod_core.model.constraints.degree import degree_limits, degrees_by_encoded_column
from submod_core.model.constraints.groups import group_limits
from submod_core.model.problem import Problem
from submod_core.run.results.assignment import UNASSIGNED, Assigner
from submod_core.run.results.reading import reading_lines
from submod_core.run.results.result import (
    Result,
    factors_by_pass,
    pass_table,
    remarks,
    shows_schedule,
)
from submod_core.run.results.templates import render
from submod_core.run.results.verdict import verdict

from . import charts, templates
from .labels import Labels
from .spreadsheet import text_columns

# The page shows at most this much, so that it stays small and readable for any selection.
MAX_LISTED_ROWS = 1_000
_MAX_LISTED_COLUMNS = 60
_MAX_CELL_LENGTH = 120
_MAX_GAUGES = 120  # for one constraint
_MAX_PLOTTED_SELECTED = 2_000
_MAX_PLOTTED_CLIENTS = 4_000
_MAX_PLOTTED_GAINS = 1_000


@dataclass(frozen=True, eq=False)
class ReportRows:
    """The data about the selected rows that the report is made from.

    Attributes:
        ranking: Their keys and gains.
        head: The cells of the first rows.
        read_labels: Returns the ids and groups of all rows, one bucket of ranks at a time.
        sample_ranks: For each row that the survey sampled for the plot, the rank of the selected
            row that serves it. It is None without --assign.
    """

    ranking: Ranking
    head: pa.Table
    read_labels: Callable[[], Iterable[Labels]]
    sample_ranks: Ints | None

    def labels_at(self, ranks: Ints) -> Labels:
        """Return the labels of the rows at these ranks, which may be in any order."""
        order = np.argsort(ranks)
        sorted_ranks = ranks[order]
        ids = []
        groups = []
        first_rank = 0
        for bucket in self.read_labels():
            end_rank = first_rank + max(len(bucket.ids), len(bucket.groups))
            start, stop = np.searchsorted(sorted_ranks, [first_rank, end_rank])
            positions = sorted_ranks[start:stop] - first_rank
            ids.append(_take(bucket.ids, positions))
            groups.append(_take(bucket.groups, positions))
            first_rank = end_rank

        inverse_order = np.argsort(order)
        return Labels(
            _take(pa.concat_tables(ids), inverse_order),
            _take(pa.concat_tables(groups), inverse_order),
        )


def _take(table: pa.Table, positions: Ints) -> pa.Table:
    """Return the rows at these positions. A table without columns is returned as it is."""
    return table.take(positions) if table.num_columns else table


class _Picture(NamedTuple):
    plot: charts.ScatterPlot
    caption: str


@dataclass(frozen=True)
class _Gauge:
    """A bar that shows a count against its limits.

    Attributes:
        label: The text beside the bar.
        count: The value to show.
        lower: The lower limit.
        upper: The upper limit, or None if there is none.
        full: The count at which the bar is completely filled.
    """

    label: str
    count: int
    lower: int
    upper: int | None
    full: int


class _GaugeGroup(NamedTuple):
    """The gauges of one constraint, and the number of its groups that are not shown."""

    name: str
    gauges: list[_Gauge]
    hidden: int = 0


def report_page(result: Result, problem: Problem, rows: ReportRows) -> str:
    """Return the HTML of a selection's report."""
    count = len(rows.ranking)
    has_sample = len(problem.facts.plot_sample) > 0
    has_bounds = all(record.upper_bound is not None for record in result.passes)
    has_k = problem.request.k is not None  # otherwise `result.k` is not a limit set by the user
    columns = range(min(rows.head.num_columns, _MAX_LISTED_COLUMNS))
    cells = rows.head.slice(0, MAX_LISTED_ROWS).select(columns)
    return render(
        templates.__name__,
        "selection.html.jinja",
        result=result,
        selected_count=count,
        subject=result.objective,
        headline=verdict(result),
        notes=remarks(result),
        gain_chart=_gain_chart(rows.ranking) if count and not has_sample else None,
        picture=_picture(problem, rows) if count and has_sample else None,
        reading=reading_section(result.reading),
        factor_chart=_factor_chart(result),
        pass_chart=_pass_chart(result) if len(result.passes) > 1 and has_bounds else None,
        pass_table=pass_table(result),
        size_gauge=_gauge("all rows", count, 0, result.k) if has_k else None,
        quotas=list(_quota_gauges(result, problem, rows)),
        degrees=list(_degree_gauges(problem, rows.ranking)),
        row_table=_row_table(result, rows.ranking, cells),
        cells=cells,
        is_cut=cells.shape != (count, rows.head.num_columns),
    )


def reading_section(reading: dict[str, Any] | None) -> list[str]:
    """Return the lines that say how the table was read. Guesses are left to the notes."""
    return list(reading_lines(reading | {"guesses": []})) if reading else []


def truncate(text: str, length: int = _MAX_CELL_LENGTH) -> str:
    """Return the first `length` characters of the text, and an ellipsis if it has more."""
    return text if len(text) <= length else text[:length] + "…"


# The plot of the rows


def _picture(problem: Problem, rows: ReportRows) -> _Picture:
    """Return a plot of selected rows among a sample of the others, with its caption."""
    request = problem.request
    ranks, keys, selected = _selected_to_plot(problem, rows.ranking)
    ids = rows.labels_at(ranks).ids
    names = ids[0].to_pylist() if ids.num_columns else keys.tolist()

    sample = problem.facts.plot_sample
    sample_name = "rows"
    servers = None
    serving_ranks = rows.sample_ranks
    if serving_ranks is not None and request.metric != "precomputed":
        if request.reference is not None:
            clients = problem.facts.reference
            sample = clients[:: len(clients) // _MAX_PLOTTED_CLIENTS + 1]
            sample_name = "reference rows"
        if not problem.graph:
            serving_ranks, _ = Assigner(problem, rows.ranking.whole()).nearest(sample)
        servers = Lookup(ranks, np.arange(len(ranks)), UNASSIGNED)(serving_ranks)

    points, axes = _project(problem, np.vstack([sample, selected]))
    plot = charts.scatter_plot(
        points[: len(sample)], points[len(sample) :], [str(name) for name in names], servers
    )

    caption = (
        f"{axes} The grey dots are {len(sample):,} sampled {sample_name}, "
        f"and the orange ones {len(selected):,} selected rows"
    )
    size = len(rows.ranking)
    if len(selected) < size:
        caption += " among those" if problem.graph else f", drawn at random from {size:,}"
    caption += "."
    if servers is not None:
        caption += " A line leads from each dot to the row that serves it, if that is shown."
    return _Picture(plot, caption)


def _selected_to_plot(problem: Problem, ranking: Ranking) -> tuple[Ints, Ints, Floats]:
    """Return the ranks, keys and features of the selected rows that the plot shows."""
    facts = problem.facts
    if problem.graph:
        # A ranking from a neighbour graph has no features, so plot the selected rows of the sample.
        ranks, positions = ranking.ranks_of(facts.plot_keys)
        return ranks, facts.plot_keys[positions], facts.plot_sample[positions]

    # Draw at random, as the first ranks are not typical of the selection.
    ranks = np.sort(np.random.default_rng(0).permutation(len(ranking))[:_MAX_PLOTTED_SELECTED])
    drawn = ranking.take(ranks)
    return ranks, drawn.keys, drawn["features"]


def _project(problem: Problem, features: Floats) -> tuple[Floats, str]:
    """Return the rows as points in the plane, and a sentence that explains the axes."""
    request = problem.request
    if request.metric == "haversine":
        return charts.project_to_map(features), "A map, with north at the top."

    geometry = Geometry(request.metric, request, problem.facts)
    points = charts.project_to_plane(geometry.points(features))
    if features.shape[1] > 2:
        return points, "The first two principal components of the features."
    axes = " across and ".join(request.features)
    if len(request.features) == 2:
        axes += " up"
    return points, f"{axes}."


# Line charts


def _gain_chart(ranking: Ranking) -> charts.LineChart:
    """Return a chart of the gains by rank, at evenly spaced ranks."""
    step = len(ranking) // _MAX_PLOTTED_GAINS + 1
    gains = ranking.take(np.arange(0, len(ranking), step))[GAIN].tolist()
    return charts.line_chart([("gain", gains)], "rank", step)


def _factor_chart(result: Result) -> charts.LineChart | None:
    """Return a chart of the approximation factor by pass, or None if the result has none to show.

    The dashed line is at p + 1, which the streaming local search's factor tends to on a p-matchoid.
    """
    series = []
    for name, factors in factors_by_pass(result).items():
        known = [factor for factor in factors if factor is not None]
        if len(known) == len(factors):
            series.append((name, known))
    if not (shows_schedule(result) and result.passes and series):
        return None
    return charts.line_chart(series, "pass", level=(f"p + 1 = {result.p + 1}", result.p + 1))


def _pass_chart(result: Result) -> charts.LineChart:
    """Return a chart of the value or cost, and of its bound, by pass."""
    passes = result.passes
    series: list[tuple[str, list[Any]]]
    if result.cost is None:
        series = [
            ("value", [record.value for record in passes]),
            ("upper bound", [record.upper_bound for record in passes]),
        ]
    else:
        series = [
            ("cost", [record.cost for record in passes]),
            ("lower bound", [record.cost_lower_bound for record in passes]),
        ]
    return charts.line_chart(series, "pass")


# Gauges and tables


def _quota_gauges(result: Result, problem: Problem, rows: ReportRows) -> Iterator[_GaugeGroup]:
    """Yield, for each column that has quotas, gauges for the groups with the most selected rows."""
    for column, quota in group_limits(problem.request, problem.facts).items():
        codes, first_ranks, sizes = rows.ranking.groups(quota.column)
        texts = text_columns(rows.labels_at(first_ranks).groups.select([column]))[0]
        label_of = dict(zip(codes.tolist(), texts, strict=True))
        count_of = dict(zip(codes.tolist(), sizes.tolist(), strict=True))

        by_count = sorted(count_of, key=lambda code: (-count_of[code], label_of[code]))
        shown = np.array(by_count[:_MAX_GAUGES], np.int64)
        limits = zip(shown.tolist(), quota.lower(shown), quota.upper(shown), strict=True)
        gauges = [
            _gauge(label_of[code] or "(empty)", count_of[code], lower, upper, result.k)
            for code, lower, upper in limits
        ]
        yield _GaugeGroup(column, gauges, hidden=len(by_count) - len(gauges))


def _degree_gauges(problem: Problem, ranking: Ranking) -> Iterator[_GaugeGroup]:
    """Yield the gauges of each degree constraint: one for each degree and capacity that occur."""
    constraints = degrees_by_encoded_column(problem.request).values()
    for constraint, limit in zip(constraints, degree_limits(problem.request), strict=True):
        vertices, degrees = np.unique(ranking.whole()[limit.column].codes, return_counts=True)
        counts = Counter(zip(degrees.tolist(), limit.upper(vertices).tolist(), strict=True))
        gauges = [
            _gauge(f"{count:,} vertices", degree, 0, capacity, int(degrees.max()))
            for (degree, capacity), count in sorted(counts.items(), reverse=True)
        ]
        yield _GaugeGroup(", ".join(constraint.columns), gauges[:_MAX_GAUGES])


def _gauge(label: str, count: int, lower: int, upper: int, unlimited_full: int = 0) -> _Gauge:
    """Return a gauge that is full at `upper`, or at `unlimited_full` if there is no upper limit."""
    if upper < UNLIMITED:
        return _Gauge(truncate(label), count, lower, upper, full=max(upper, 1))
    return _Gauge(truncate(label), count, lower, None, full=max(unlimited_full, 1))


def _row_table(result: Result, ranking: Ranking, cells: pa.Table) -> list[tuple[str, ...]]:
    """Return a header, and the rank, gain and `cells` of each of the first selected rows."""
    first_rows = ranking.take(np.arange(len(cells)))
    gains = [format_number(gain) for gain in first_rows[GAIN].tolist()]
    if gains and result.cost is not None and not (result.graph or result.until):
        gains[0] = ""  # the first gain of a distance objective is over an arbitrary radius

    table = [("rank", "gain", *cells.column_names)]
    for index, texts in enumerate(zip(*text_columns(cells), strict=True)):
        table.append((str(index + 1), gains[index], *map(truncate, texts)))
    return table
