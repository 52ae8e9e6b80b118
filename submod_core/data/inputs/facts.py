"""What the survey, a run's first scan, learns about the table.

`model/survey/` produces the `Facts`. Together with the request they define the problem, so that
every worker builds the same objective and constraints from them. Checkpoints store these classes
field by field, by name. A new field therefore needs a default.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from submod_core.base.kernels.arrays import Floats, Ints, no_ints
from submod_core.base.rows.rows import Rows


def _no_floats() -> Floats:
    return np.empty(0)


def _no_rows() -> Rows:
    return Rows(no_ints(), {})


@dataclass(frozen=True, eq=False)
class GraphFacts:
    """What a run must know of its neighbour graph without reading it.

    Attributes:
        degree: The length of each neighbour list, or 0 if the lists are defined by a radius.
        is_exact: Whether the neighbours were found by an exact search.
        token: A digest that differs between graphs whose nodes or lists differ.
        checked_nodes: For an approximate graph, a seeded sample of nodes on which its results are
            compared with exact searches.
        recall: The share of the true neighbours that the graph lists, estimated on some or all of
            those nodes. None if it was not measured.
        recall_error: The standard error of that estimate.
        pairs: The total length of the lists, if they are defined by a radius. A tight cluster of
            nearly equal rows has only one list.
    """

    degree: int
    is_exact: bool
    token: str
    checked_nodes: Ints
    recall: float | None
    recall_error: float | None
    pairs: int = 0


@dataclass(frozen=True)
class WeightSummary:
    """A summary of the weights of all reference rows.

    Attributes:
        count: The number of reference rows.
        total: The sum of their weights.
        least: The smallest weight, or 0 if there are no rows.
        are_whole: Whether every weight is a whole number.
    """

    count: int
    total: float
    least: float
    are_whole: bool

    @staticmethod
    def of(weights: Floats) -> "WeightSummary":
        """Summarize an array that has one weight for each reference row."""
        return WeightSummary(
            count=len(weights),
            total=float(weights.sum()),
            least=float(weights.min()) if len(weights) else 0.0,
            are_whole=not (weights % 1).any(),
        )


@dataclass(frozen=True, eq=False)
class Facts:
    """The statistics and samples of a table. A field that the request does not need is empty.

    Attributes:
        rows: The number of rows read, including the skipped ones.
        skipped: The number of bad rows that --on-bad-row skip left out.
        skipped_rows: A description of the first few of those, each with its fault.
        k: An upper bound on the size of a feasible selection: -k, or what the table and the other
            constraints allow, if that is less.
        k_binds: Whether that bound comes from -k. If not, no solver needs to enforce it.
        included: The rows that every solution holds: those of --given, and then of --include.
        given: The selection to evaluate, if there is one, after any rows of --given.
        nested: The columns with quotas, divided into laminar families (whose groups nest). Each
            family is one matroid.
        lower_groups: By column, the codes of the groups to which a lower quota for every group of
            the column applies.
        edge_ends: For each --degree, the maximum number of vertices in an edge.
        least_weight: The smallest entry of --weight, or 0 if none is negative.
        least_utility: The smallest entry of --utility, or 0 if none is negative.
        low: The minimum of each feature.
        high: The maximum of each feature.
        mean: The mean of each feature.
        deviation: The standard deviation of each feature.
        plot_sample: The features of some rows, for the plot in the report.
        reference: The features of the reference rows (the clients).
        reference_weights: Their weights. Those of a sample are scaled to add up to the total
            weight of the rows that it was drawn from.
        reference_population: The number of rows that the reference rows were drawn from.
        plot_keys: The keys of the rows in `plot_sample`.
        graph: Set if the run has a neighbour graph. The reference rows are then its nodes, in the
            graph's order.
        has_gaps: Whether some listed distance is missing, so that a site cannot serve a client.
        clients: For listed distances, a table with the clients' names, if they have any and a
            message may need them.
        reference_keys: If the reference rows are a sample, their row numbers.
        digests: A digest of each encoded column, by its name.
        group_labels: With lower quotas, a table for each column with the "code" and the "label" of
            each group. The error about conflicting quotas uses it.
        group_sizes: For each column of --balance, an array of two rows: the codes of its groups,
            and their sizes.
        item_weights: The codes of the items in --item-weights, and the weight of each.
        item_targets: The codes of the items that have a target of their own, and those targets.
        has_whole_costs: Whether every entry of --cost is a whole number.
        notes: Sentences for the user about how the table was read.
        node_weights: On a graph, a summary that takes the place of `reference_weights`.
        previous_rows: How many rows of the previous selection (--start-from) the table has.
        entries: The total number of items, or of listed distances, in all rows.
        has_too_many_groups: Whether a column with an upper quota has more groups than the survey
            counts, and so too many to give each a dual value.
        leading_sample: The rows that arrive first in each pass, in their order of arrival.
    """

    rows: int = 0
    skipped: int = 0
    skipped_rows: list[str] = field(default_factory=list)
    k: int = 0
    k_binds: bool = True
    included: Rows = field(default_factory=_no_rows)
    given: Rows | None = None
    nested: list[list[str]] = field(default_factory=list)
    lower_groups: dict[str, Ints] = field(default_factory=dict)
    edge_ends: list[int] = field(default_factory=list)
    least_weight: float = 0.0
    least_utility: float = 0.0
    low: Floats = field(default_factory=_no_floats)
    high: Floats = field(default_factory=_no_floats)
    mean: Floats = field(default_factory=_no_floats)
    deviation: Floats = field(default_factory=_no_floats)
    plot_sample: Floats = field(default_factory=_no_floats)
    reference: Floats = field(default_factory=_no_floats)
    reference_weights: Floats = field(default_factory=_no_floats)
    reference_population: int = 0
    plot_keys: Ints = field(default_factory=no_ints)
    graph: GraphFacts | None = None
    has_gaps: bool = False
    clients: pa.Table | None = None
    reference_keys: Ints | None = None
    digests: dict[str, str] = field(default_factory=dict)
    group_labels: dict[str, pa.Table] = field(default_factory=dict)
    group_sizes: dict[str, Ints] = field(default_factory=dict)
    item_weights: tuple[Ints, Floats] | None = None
    item_targets: tuple[Ints, Floats] | None = None
    has_whole_costs: bool = True
    notes: list[str] = field(default_factory=list)
    node_weights: WeightSummary | None = None
    previous_rows: int = 0
    entries: int = 0
    has_too_many_groups: bool = False
    leading_sample: Rows | None = None

    @cached_property
    def weights(self) -> WeightSummary:
        """A summary of the reference rows' weights, whether or not they are nodes of a graph."""
        return self.node_weights or WeightSummary.of(self.reference_weights)

    @property
    def usable(self) -> int:
        """The number of rows that were not skipped."""
        return self.rows - self.skipped

    def with_ranges_covering(self, points: Floats) -> "Facts":
        """Return the facts with `low` and `high` widened to contain these reference rows."""
        if not (len(points) and len(self.low)):
            return self
        low = np.minimum(self.low, points.min(axis=0))
        high = np.maximum(self.high, points.max(axis=0))
        return replace(self, low=low, high=high)
