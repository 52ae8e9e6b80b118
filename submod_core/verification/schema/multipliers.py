"""The schemas of each objective's multipliers in a proof.

They fix only types and shapes. The objective's class in `checker/formulas/` explains what the
numbers mean, and clips them to their valid range.
"""

from collections.abc import Mapping
from typing import Any

from msgspec import UNSET, UnsetType

from submod_core.base.errors import quoted
from submod_core.verification.checker.arrays import Refuted

from .arrays import Codes, Floats, OneFloat, PointMatrix, RowNumbers, SquareMatrix
from .validation import Record


class NoMultipliers(Record):
    """The empty object of a linear objective, whose prices need no multipliers."""


class ClientMultipliers(Record):
    """A multiplier μ for each client, in facility location and covering."""

    mu: Floats


class ClientWeights(Record):
    """The proof for k-center: weights for some clients, and the radius they prove unreachable."""

    clients: RowNumbers
    weights: Floats
    radius: OneFloat


class ItemMultipliers(Record):
    """A multiplier λ for some items, in coverage."""

    items: Codes
    item_duals: Floats


class TangentPoint(Record):
    """For some features, the point y at which the tangent of the concave function is taken."""

    features: Codes
    point: Floats


class MatrixFactor(Record):
    """The matrix of a bound on log det: a triangular factor, or else a scale and directions."""

    factor: SquareMatrix | UnsetType = UNSET
    scale: OneFloat | UnsetType = UNSET
    directions: PointMatrix | UnsetType = UNSET


class KernelFactor(Record):
    """The factor for a kernel's Nyström features, and the rows that define those features."""

    factor: SquareMatrix
    anchors: RowNumbers


class ShareMultipliers(Record):
    """A multiplier from 0 to 1 for each reference row, in saturated coverage."""

    shares: Floats


class SharesOnSupport(ShareMultipliers):
    """The rows that have a nonzero weight y, and those weights, in graph cut."""

    support: RowNumbers


class EdgeMultipliers(Record):
    """A multiplier θ for some edges, in the cuts."""

    tails: RowNumbers
    heads: RowNumbers
    edge_duals: Floats


BY_OBJECTIVE: dict[str, type[Record]] = {
    "linear": NoMultipliers,
    "relevance": NoMultipliers,
    "facility-location": ClientMultipliers,
    "k-center": ClientWeights,
    "covering": ClientMultipliers,
    "coverage": ItemMultipliers,
    "feature-based": TangentPoint,
    "probabilistic-coverage": TangentPoint,
    "log-det": MatrixFactor,
    "saturated-coverage": ShareMultipliers,
    "graph-cut": SharesOnSupport,
    "cut": EdgeMultipliers,
}


def multipliers_schema(term: Mapping[str, Any], on_graph: bool) -> type[Record] | None:
    """Return the schema of a term's multipliers, or None for a user's own objective.

    Raises:
        Refuted: The term is neither a user's `module:Class` nor in `BY_OBJECTIVE`.
    """
    name = term.get("name")
    if isinstance(name, str) and ":" in name:
        return None
    if not isinstance(name, str) or name not in BY_OBJECTIVE:
        raise Refuted(f"the certificate's problem.terms name an unknown objective, {quoted(name)}")
    if name == "covering" and "cover_times" in term:
        return ItemMultipliers
    if name == "graph-cut" and on_graph:
        return EdgeMultipliers
    if name == "log-det" and "kernel" in term:
        return KernelFactor
    return BY_OBJECTIVE[name]
