"""The objectives, by name."""

from collections.abc import Callable, Sequence

from ..facts import Facts
from ..request import Request, Term
from .base import Objective
from .coverage import Coverage
from .cut import Cut
from .facility_location import FacilityLocation
from .feature_based import FeatureBased
from .graph_cut import GraphCut
from .linear import Linear
from .log_det import log_det
from .own import OwnObjective
from .saturated_coverage import SaturatedCoverage
from .weighted_sum import WeightedSum

_BUILT_IN: dict[str, Callable[[Request, Facts], Objective]] = {
    "facility-location": FacilityLocation,
    "feature-based": FeatureBased,
    "coverage": Coverage,
    "linear": Linear,
    "log-det": log_det,
    "saturated-coverage": SaturatedCoverage,
    "graph-cut": GraphCut,
    "cut": Cut,
}


def build_objective(terms: Sequence[Term], request: Request, facts: Facts) -> Objective:
    parts = [
        _BUILT_IN[term.kind](request, facts) if term.built_in else OwnObjective(term.kind)
        for term in terms
    ]
    if len(terms) == 1 and terms[0].weight == 1:
        return parts[0]
    return WeightedSum(parts, [term.weight for term in terms])
