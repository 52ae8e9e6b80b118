"""Lays out the report's charts in pixels. templates/charts.html.jinja draws them as inline SVG.

The template reads the attributes of the classes here by name, and places the axes' labels around
the same plot area. As in SVG, y grows downwards.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from submod_core.base.figures import format_number
from submod_core.base.kernels.arrays import Floats, Ints

_WIDTH = 912  # of every chart

# The plot area of a line chart. The margin on the right holds the lines' names.
_PLOT_LEFT = 110
_PLOT_RIGHT = _WIDTH - 130
_PLOT_TOP = 24
_PLOT_BOTTOM = 190
_MIN_VALUE_SPAN = 0.2  # as a share of the largest value, so that a small gap looks small

# Beyond these counts, the marks would overlap.
_MAX_MARKERS = 50  # dots along a line
_MAX_COUNTED_TICKS = 12  # up to this many values, each gets a tick
_MAX_TAGS = 40  # names written beside the selected rows

Point = Sequence[float]  # x and y
Mark = tuple[str, float]  # a label, and its position along an axis


@dataclass(frozen=True)
class _Axis:
    """A linear map from the values `low` to `high` onto the pixels `start` to `end`."""

    low: float
    high: float
    start: float
    end: float

    def pixel(self, value: float) -> float:
        """Return the position of a value in pixels, or the middle if `low` equals `high`."""
        share = (value - self.low) / (self.high - self.low) if self.high > self.low else 0.5
        return round(self.start + share * (self.end - self.start), 1)

    def ticks(self) -> list[float]:
        """Return up to seven round values, or only one if their labels would look the same."""
        span = self.high - self.low
        if span <= 1e-5 * abs(self.high):
            return [self.low]
        unit = 10.0 ** math.floor(math.log10(span / 3))
        step = next(factor * unit for factor in (1, 2, 5, 10) if span / (factor * unit) <= 6)
        multiples = range(math.ceil(self.low / step), math.floor(self.high / step) + 1)
        return [multiple * step for multiple in multiples]


@dataclass(frozen=True)
class Polyline:
    """One line of a chart, whose name is written at the point `name_at`."""

    name: str
    points: Sequence[Point]
    has_markers: bool
    name_at: Point


@dataclass(frozen=True)
class LineChart:
    """A chart of one or two lines. `level` is an optional dashed horizontal line."""

    lines: list[Polyline]
    x_name: str
    x_ticks: list[Mark]
    y_ticks: list[Mark]
    level: Mark | None
    height: int = 236
    width: int = _WIDTH


@dataclass(frozen=True)
class ScatterPlot:
    """A plot of selected rows among a sample of the others.

    Attributes:
        sample: The positions of the sampled rows that lie inside the frame.
        selected: The name and position of each selected row.
        spokes: With --assign, a segment from each of those to the row that serves it.
        radius: The radius of a selected row's dot.
        has_tags: Whether the names are written beside the dots, and not only as tooltips.
    """

    sample: list[Point]
    selected: list[tuple[str, Point]]
    spokes: list[tuple[Point, Point]] | None
    radius: float
    has_tags: bool
    height: int
    width: int = _WIDTH


def line_chart(
    series: Sequence[tuple[str, Sequence[float]]],
    x_name: str,
    step: int = 1,
    level: tuple[str, float] | None = None,
) -> LineChart:
    """Return a chart of one or two named lines.

    Args:
        series: Each line's name and values. All lines have the same length.
        x_name: What the horizontal axis counts. It runs over 1, 1 + step, and so on.
        step: The distance between two values on that axis.
        level: The name and height of a dashed line to compare them with.
    """
    all_values = [value for _, values in series for value in values]
    if level:
        all_values.append(level[1])
    low = min(all_values)
    high = max(all_values)
    padding = max(_MIN_VALUE_SPAN * max(-low, high) - (high - low), 0) / 2
    y_axis = _Axis(low - padding, high + padding, _PLOT_BOTTOM, _PLOT_TOP)

    _, first_values = series[0]
    count = len(first_values)
    x_axis = _Axis(1, 1 + (count - 1) * step, _PLOT_LEFT, _PLOT_RIGHT)

    # The line that ends higher has its name above its end, and the other has it below.
    last_values = [values[-1] for _, values in series]
    highest = last_values.index(max(last_values))
    lines = []
    for number, (name, values) in enumerate(series):
        points = [
            (x_axis.pixel(1 + index * step), y_axis.pixel(value))
            for index, value in enumerate(values)
        ]
        end_x, end_y = points[-1]
        name_y = end_y - 3 if number == highest else end_y + 13
        lines.append(Polyline(name, points, count <= _MAX_MARKERS, (end_x + 12, name_y)))

    if count <= _MAX_COUNTED_TICKS:
        x_ticks = list(range(1, count + 1))
    else:
        x_ticks = [round(tick) for tick in x_axis.ticks()]
    return LineChart(
        lines,
        x_name=x_name,
        x_ticks=[(f"{tick:,}", x_axis.pixel(tick)) for tick in x_ticks],
        y_ticks=[(format_number(tick), y_axis.pixel(tick)) for tick in y_axis.ticks()],
        level=(level[0], y_axis.pixel(level[1])) if level else None,
    )


def scatter_plot(
    sample: Floats, selected: Floats, names: Sequence[str], servers: Ints | None
) -> ScatterPlot:
    """Return a plot of two sets of points in the plane, with both axes to one scale.

    The frame contains all selected points. Outliers of the sample may lie outside it, and are then
    left out, with their connecting lines.

    Args:
        sample: The points of the sampled rows.
        selected: The points of the selected rows.
        names: The name of each selected row.
        servers: For each sampled row, the position in `selected` of the row that serves it, or −1
            if that is not shown. None means that no connecting lines are drawn.
    """
    frame = np.vstack([np.quantile(sample, [0.003, 0.997], axis=0), selected])
    middle = (frame.min(axis=0) + frame.max(axis=0)) / 2
    x_span, y_span = np.ptp(frame, axis=0)
    zoom = 1 / max(x_span / (_WIDTH - 80), y_span / 480, 1e-300)  # to fit 832 × 480 pixels
    height = max(y_span * zoom + 60, 160)

    def to_pixels(points: Floats) -> Floats:
        pixels = (points - middle) * [zoom, -zoom] + [_WIDTH / 2, height / 2]
        return np.asarray(pixels.round(1))

    sample_pixels = to_pixels(sample)
    selected_pixels = to_pixels(selected)
    is_inside = ((sample_pixels >= 0) & (sample_pixels <= [_WIDTH, height])).all(axis=1)

    spokes = None
    if servers is not None:
        has_spoke = is_inside & (servers >= 0)
        starts = sample_pixels[has_spoke].tolist()
        ends = selected_pixels[servers[has_spoke]].tolist()
        spokes = list(zip(starts, ends, strict=True))
    return ScatterPlot(
        sample=sample_pixels[is_inside].tolist(),
        selected=list(zip(names, selected_pixels.tolist(), strict=True)),
        spokes=spokes,
        radius=_dot_radius(len(selected)),
        has_tags=len(selected) <= _MAX_TAGS,
        height=round(height),
    )


def _dot_radius(count: int) -> float:
    """Return the radius in pixels for `count` dots. More dots are smaller, to keep them apart."""
    if count <= 200:
        return 5
    return 3 if count <= 600 else 2.2


def project_to_map(degrees: Floats) -> Floats:
    """Return the equirectangular projection (east, north) of points (latitude, longitude).

    The map is cut open at the widest empty range of longitudes, and is true to scale at the median
    latitude.
    """
    latitudes = degrees[:, 0]
    longitudes = degrees[:, 1] % 360
    ordered = np.sort(longitudes)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    western_edge = ordered[(gaps.argmax() + 1) % len(ordered)]
    x_scale = max(math.cos(math.radians(float(np.median(latitudes)))), 0.1)
    return np.stack([(longitudes - western_edge) % 360 * x_scale, latitudes], axis=1)


def project_to_plane(points: Floats) -> Floats:
    """Return the points in two dimensions: padded with 0, or their first principal components."""
    if points.shape[1] <= 2:
        return np.pad(points, ((0, 0), (0, 2 - points.shape[1])))
    centred = points - points.mean(axis=0)
    centred /= max(float(np.abs(centred).max()), 1e-300)  # so that the products cannot overflow

    # A few rounds of subspace iteration are enough for a picture, however wide the features are.
    basis = np.random.default_rng(0).normal(size=(points.shape[1], 8))
    for _ in range(6):
        basis, _ = np.linalg.qr(centred.T @ (centred @ basis))
    reduced = centred @ basis
    _, _, components = np.linalg.svd(reduced, full_matrices=False)
    return project_to_plane(reduced @ components[:2].T)
