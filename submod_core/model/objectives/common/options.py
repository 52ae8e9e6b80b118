"""The options that several objectives share, and the `Needs` that follow from them.

Each class is a `TypedDict` whose keys are annotated with an `Option`: the placeholder, help text,
validator and default. An objective's own class of options inherits from those that apply to it.
"""

from typing import Annotated, Any, TypedDict

from submod_core.data.inputs.readers import REFERENCE_WEIGHT
from submod_core.data.request.column_types import ColumnLike
from submod_core.data.request.needs import GraphNeeds, Needs, ReferenceRows
from submod_core.data.request.options import (
    Option,
    accept_any,
    check_bool,
    check_text,
    flag,
    invalid_value_error,
    parse_names,
    whole_number,
)
from submod_core.data.request.request import Request
from submod_core.data.request.sizing import ALL_ROWS


def _count_or_all(label: str, value: Any) -> int | str:
    """Validate an option that is a positive whole number or "all"."""
    if not isinstance(value, str):
        return int(whole_number(1)(label, value))
    try:
        return value if value == ALL_ROWS else int(whole_number(1)(label, int(value)))
    except ValueError:
        raise invalid_value_error(label, f"a whole number or {ALL_ROWS!r}", value) from None


class FeatureOptions(TypedDict, total=False):
    """The options of an objective that reads a vector of numbers from each row."""

    features: Annotated[
        ColumnLike,
        Option(
            "COLS",
            "columns of numbers or vectors, with commas between; * is a wildcard",
            parse_names,
            (),
        ),
    ]


class PointOptions(FeatureOptions, total=False):
    """The options of an objective that treats those vectors as points in space."""

    standardize: Annotated[
        bool, Option("", "scale each feature to mean 0 and deviation 1", check_bool, False)
    ]


class ReferenceOptions(TypedDict, total=False):
    """The options that choose the clients, which users know as reference rows."""

    reference: Annotated[
        Any,
        Option(
            "FILE", "the rows to be served (default: the input's own)", accept_any, is_path=True
        ),
    ]
    reference_size: Annotated[
        int | str,
        Option("N|all", "how many reference rows to draw (default: grows with k)", _count_or_all),
    ]
    reference_weight: Annotated[
        ColumnLike, Option("COL", "the weight of each reference row", check_text)
    ]


class ListOptions(TypedDict, total=False):
    """The options of an objective that reads a list from a table cell."""

    item_separator: Annotated[
        str, Option("TEXT", "between the items of a cell (default: a comma)", check_text)
    ]


class ItemOptions(ListOptions, total=False):
    """The options of an objective that reads a set of items from each row."""

    items: Annotated[
        ColumnLike,
        Option("COL", "the items that a row holds, for coverage or --metric jaccard", check_text),
    ]


def reference_needs(request: Request, sizes: ReferenceRows) -> Needs:
    """Return the needs of an objective that is measured on a sample of clients.

    `sizes` gives the default and the maximum size of that sample.
    """
    has_weights_in_input = request.reference_weight and request.reference is None
    return Needs(reference=sizes, columns=(REFERENCE_WEIGHT,) if has_weights_in_input else ())


def graph_needs(request: Request, wanted: GraphNeeds) -> Needs:
    """Return the needs of an objective with clients that can also run on the neighbour graph.

    On the graph, the clients are all rows of the input. So an option that chooses other clients
    rules the sparse solver out.
    """
    given = (name for name in ("reference", "reference_size") if request.options[name] is not None)
    return Needs(graph=(wanted,), sparse_obstacles=tuple(map(flag, given)))
