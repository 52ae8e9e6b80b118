"""The registry of objectives, through which the rest of submod finds and builds them.

Each built-in objective has a module or package here, which opens with its formula and its bound,
and ends with its `DECLARATION`. `common/objective.py` has the interface that they implement and the
notation of the formulas. `linear.py` is the simplest example.
"""

from collections.abc import Sequence
from functools import cache
from importlib import import_module

from submod_core.data.inputs.facts import Facts
from submod_core.data.request.options import Option, declared_in
from submod_core.data.request.request import Request, Term

from . import (
    coverage,
    cut,
    facility_location,
    feature_based,
    graph_cut,
    k_center,
    linear,
    log_det,
    own,
    saturated_coverage,
)
from .common.declaration import ObjectiveDeclaration
from .common.objective import Objective
from .weighted_sum import weighted_sum

# In the order in which the help and error messages list the objectives.
_MODULES = (
    "facility_location",
    "covering",
    "k_center",
    "feature_based",
    "coverage",
    "probabilistic_coverage",
    "linear",
    "log_det",
    "saturated_coverage",
    "graph_cut",
    "cut",
    "relevance",
)
_DECLARATIONS = [import_module(f".{module}", __name__).DECLARATION for module in _MODULES]
# The built-in objectives, by the name that --objective takes.
BUILT_IN: dict[str, ObjectiveDeclaration] = {
    declaration.name: declaration for declaration in _DECLARATIONS
}


class ObjectiveOptions(
    facility_location.FacilityLocationOptions,
    k_center.KCenterOptions,
    feature_based.FeatureBasedOptions,
    coverage.CoverageOptions,
    linear.LinearOptions,
    log_det.LogDetOptions,
    saturated_coverage.SaturatedCoverageOptions,
    graph_cut.GraphCutOptions,
    cut.CutOptions,
    total=False,
):
    """The options of all objectives, spelled out because type checkers cannot follow `BUILT_IN`."""


@cache
def objective_options() -> dict[str, Option]:
    """Return the options of all built-in objectives by keyword. Do not modify the cached result."""
    options: dict[str, Option] = {}
    for declaration in BUILT_IN.values():
        options.update(declared_in(declaration.options))
    return options


def declaration_of(term: Term) -> ObjectiveDeclaration:
    """Return the declaration of a term, which names a built-in objective or a user's oracle."""
    return BUILT_IN[term.kind] if term.is_built_in else own.declaration(term.kind)


def build_objective(terms: Sequence[Term], request: Request, facts: Facts) -> Objective:
    """Return the weighted sum of these terms, or the term itself if it is alone with weight 1."""
    objectives = [declaration_of(term).build(request, facts) for term in terms]
    if len(terms) == 1 and terms[0].weight == 1:
        return objectives[0]
    return weighted_sum(objectives, [term.weight for term in terms])
