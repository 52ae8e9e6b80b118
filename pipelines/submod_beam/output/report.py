"""Renders report.html of a selection, as one self-contained page without scripts.

The page has the verdict, a plot of the selected rows, the progress by pass, how full each
constraint is, and the first rows. templates/selection.html.jinja reads the attributes of the
classes here by name. Both writers of selections call `report_page`.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from submod_core.base.figures import format_number
from submod_core.base.kernels.arrays import Floats, Ints
from submod_core.base.rows.codes import Lookup
from submod_core.base.rows.ranking import GAIN, Ranking
from submod_core.data.neighbours.geometry import Geometry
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
from .gauges import constraint_gauges
from .labels import Labels
from .spreadsheet import text_columns
from .truncation import truncate

# The page shows at most this much, so that it stays small and readable for any selection.
MAX_LISTED_ROWS = 1_000
_MAX_LISTED_COLUMNS = 60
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


class _GainWording(NamedTuple):
    """How the report names and explains the numbers that a result stores as its gains.

    Attributes:
        name: The header of their column.
        meaning: A phrase that defines them.
        order: A phrase that says how the rows are ranked.
        hides_first: Whether to leave out the first row's number. With no row before it, that is
            measured from an arbitrary large distance.
    """

    name: str
    meaning: str
    order: str
    hides_first: bool


def report_page(result: Result, problem: Problem, rows: ReportRows) -> str:
    """Return the HTML of a selection's report."""
    count = len(rows.ranking)
    has_sample = len(problem.facts.plot_sample) > 0
    has_bounds = all(record.upper_bound is not None for record in result.passes)
    gain = _gain_wording(result, problem)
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
        gain=gain,
        gain_chart=_gain_chart(rows.ranking, gain.name) if count and not has_sample else None,
        picture=_picture(problem, rows) if count and has_sample else None,
        reading=reading_section(result.reading),
        factor_chart=_factor_chart(result),
        pass_chart=_pass_chart(result) if len(result.passes) > 1 and has_bounds else None,
        pass_table=pass_table(result),
        usage=constraint_gauges(problem, rows.ranking, rows.labels_at, result.k),
        row_table=_row_table(rows.ranking, cells, gain),
        cells=cells,
        is_cut=cells.shape != (count, rows.head.num_columns),
    )


def reading_section(reading: dict[str, Any] | None) -> list[str]:
    """Return the lines that say how the table was read. Guesses are left to the notes."""
    return list(reading_lines(reading | {"guesses": []})) if reading else []


def _gain_wording(result: Result, problem: Problem) -> _GainWording:
    """Return the words for this result's gains. Those of k-center are not marginal gains."""
    request = problem.request
    is_distance = result.cost is not None and not result.until
    has_baseline = result.graph or request.given or problem.objective.wording.empty_set_has_cost
    hides_first = is_distance and not has_baseline
    if result.solver != "k-center":
        effect = "lowers the mean distance" if is_distance else "adds to the value"
        meaning = f"how much the row {effect}, given the rows before it"
        return _GainWording("gain", meaning, "greedy order, with large gains first", hides_first)

    if request.needs.reference:
        name = "distance saved"
        meaning = "how much nearer the row is to the farthest client than the rows before it"
    else:
        name = "distance to earlier rows"
        meaning = "the distance from the row to the nearest of the rows before it"
    return _GainWording(name, meaning, "farthest-first order", hides_first)


# The plot of the rows


def _picture(problem: Problem, rows: ReportRows) -> _Picture:
    """Return a plot of selected rows among a sample of the others, with its caption."""
    request = problem.request
    ranks, keys, selected = _selected_to_plot(problem, rows.ranking)
    ids = rows.labels_at(ranks).ids
    names = ids[0].to_pylist() if ids.num_columns else keys.tolist()

    sample = problem.facts.plot_sample
    sample_name = "usable rows" if problem.facts.skipped else "rows"
    population = problem.facts.usable
    servers = None
    serving_ranks = rows.sample_ranks
    if serving_ranks is not None and request.metric != "precomputed":
        if request.reference is not None:
            clients = problem.facts.reference
            sample = clients[:: len(clients) // _MAX_PLOTTED_CLIENTS + 1]
            sample_name = "reference rows"
            population = problem.facts.reference_population
        if not problem.graph:
            serving_ranks, _ = Assigner(problem, rows.ranking.whole()).nearest(sample)
        servers = Lookup(ranks, np.arange(len(ranks)), UNASSIGNED)(serving_ranks)

    points, axes = _project(problem, np.vstack([sample, selected]))
    plot = charts.scatter_plot(
        points[: len(sample)], points[len(sample) :], [str(name) for name in names], servers
    )

    grey = f"{_describe_part(len(sample), population)} {sample_name}"
    outside = len(sample) - len(plot.sample)
    if outside:
        verb = "lies" if outside == 1 else "lie"
        frame = "map" if request.metric == "haversine" else "plot"
        grey += f" ({outside:,} {verb} outside the {frame})"

    size = len(rows.ranking)
    orange = f"{_describe_part(len(selected), size)} selected rows"
    if len(selected) == size == 1:
        orange = "the selected row"
    caption = f"{axes} Grey: {grey}. Orange: {orange}."
    if servers is not None:
        caption += " A line joins each grey dot to the row that serves it, if both are shown."
    return _Picture(plot, caption)


def _describe_part(shown: int, total: int) -> str:
    """Return the words before a plural noun, such as "all 25" or "a sample of 10 of the 25"."""
    return f"all {shown:,}" if shown >= total else f"a sample of {shown:,} of the {total:,}"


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


def _gain_chart(ranking: Ranking, name: str) -> charts.LineChart:
    """Return a chart of the gains by rank, at evenly spaced ranks."""
    step = len(ranking) // _MAX_PLOTTED_GAINS + 1
    gains = ranking.take(np.arange(0, len(ranking), step))[GAIN].tolist()
    first_word = name.split()[0]  # the chart's margin has no room for more
    return charts.line_chart([(first_word, gains)], "rank", step)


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


# The table of the rows


def _row_table(ranking: Ranking, cells: pa.Table, wording: _GainWording) -> list[tuple[str, ...]]:
    """Return a header, and the rank, gain and `cells` of each of the first selected rows."""
    first_rows = ranking.take(np.arange(len(cells)))
    gains = [format_number(gain) for gain in first_rows[GAIN].tolist()]
    if gains and wording.hides_first:
        gains[0] = "–"

    table = [("rank", wording.name, *cells.column_names)]
    for index, texts in enumerate(zip(*text_columns(cells), strict=True)):
        table.append((str(index + 1), gains[index], *map(truncate, texts)))
    return table
