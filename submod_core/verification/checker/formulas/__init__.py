"""The checker's own formula for each built-in objective f.

A formula computes the value of a set, and turns a certificate's multipliers into a constant c and a
price w(x) for each row, such that for every set T

    f(T) ≤ c + Σ w(x) over x in T.

Each class states why its c and w satisfy this. The inequality holds for any multipliers within a
range, so a formula clips them to that range and never has to trust them. Where a price or a
constant is a difference that may cancel, the formula applies `round_up` with the magnitudes of the
operands. Its callers round up everything else.
"""

from typing import Any

from .base import Formula
from .covering import CoveringFormula
from .cuts import CutFormula, SparseGraphCutFormula
from .facility_location import FacilityLocationFormula
from .kernels import GraphCutFormula, RelevanceFormula, SaturatedCoverageFormula
from .log_det import KernelLogDetFormula, LogDetFormula
from .multicover import MulticoverFormula, RadiusMulticoverFormula
from .sums import ConcaveOfSumsFormula, CoverageFormula, LinearFormula


def formula_class(term: dict[str, Any], on_graph: bool) -> type[Formula] | None:
    """Return the formula for a term of the objective, or None for a user's own objective.

    k-center has none either: it is not submodular, and `k_center.py` checks it.

    Args:
        term: The term's name and parameters.
        on_graph: Whether the problem is stated on a neighbour graph.
    """
    has_targets = "cover_times" in term
    by_name: dict[str, type[Formula]] = {
        "linear": LinearFormula,
        "coverage": MulticoverFormula if has_targets else CoverageFormula,
        "feature-based": ConcaveOfSumsFormula,
        "probabilistic-coverage": ConcaveOfSumsFormula,
        "facility-location": FacilityLocationFormula,
        "covering": RadiusMulticoverFormula if has_targets else CoveringFormula,
        "log-det": KernelLogDetFormula if "kernel" in term else LogDetFormula,
        "saturated-coverage": SaturatedCoverageFormula,
        "graph-cut": SparseGraphCutFormula if on_graph else GraphCutFormula,
        "relevance": RelevanceFormula,
        "cut": CutFormula,
    }
    return by_name.get(term["name"])
