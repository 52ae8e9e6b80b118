"""What the user asks for: every option, in one form."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

NO_LIMIT = "Nothing limits the selection, so every row would be chosen. Give -k."

_POINTS = ("features", "standardize")
_REFERENCE = ("reference", "reference_size", "reference_weight")
_KERNEL = ("kernel", "bandwidth")
# The options of each objective; the first is required.
OBJECTIVES: dict[str, tuple[str, ...]] = {
    "facility-location": (*_POINTS, *_REFERENCE, "metric", "radius"),
    "feature-based": ("features", "concave"),
    "coverage": ("items", "item_separator"),
    "linear": ("weight",),
    "log-det": (*_POINTS, *_KERNEL),
    "saturated-coverage": (*_POINTS, *_REFERENCE, *_KERNEL, "saturation"),
    "graph-cut": (*_POINTS, *_REFERENCE, *_KERNEL, "redundancy"),
    "cut": ("neighbors", "edge_weights", "item_separator"),
}
CHOICES = {
    "metric": ("euclidean", "sqeuclidean", "cosine", "haversine", "precomputed"),
    "concave": ("sqrt", "log", "sigmoid"),
    "kernel": ("linear", "rbf", "cosine"),
    "on_bad_row": ("fail", "skip"),
}
KERNELS = {  # the first is the default
    "log-det": ("linear", "rbf"),
    "saturated-coverage": ("rbf", "cosine"),
    "graph-cut": ("rbf", "cosine"),
}


def flag(option: str) -> str:
    return {"k": "-k", "refine": "--no-refine"}.get(option, "--" + option.replace("_", "-"))


@dataclass(frozen=True)
class Term:
    """One summand of the objective: a built-in name, `module:Class`, or a user's object."""

    kind: Any
    weight: float = 1.0

    @property
    def built_in(self) -> bool:
        return isinstance(self.kind, str) and ":" not in self.kind

    def __str__(self) -> str:
        name = self.kind if isinstance(self.kind, str) else type(self.kind).__name__
        return name if self.weight == 1 else f"{self.weight:g}*{name}"


@dataclass(frozen=True)
class Quota:
    """A limit on each value of a column, or on one value."""

    column: str
    value: Any
    limit: int


@dataclass(frozen=True)
class Degree:
    columns: tuple[str, ...]
    limit: int


@dataclass(frozen=True)
class Request:
    terms: tuple[Term, ...]
    k: int | None = None
    features: tuple[str, ...] = ()
    metric: str = "euclidean"
    standardize: bool = False
    reference: Any = None
    reference_size: int | None = None
    reference_weight: str | None = None
    radius: float | None = None
    concave: str = "sqrt"
    items: str | None = None
    item_separator: str | None = None
    weight: str | None = None
    kernel: str | None = None
    bandwidth: float | None = None
    redundancy: float = 1.0
    saturation: float | None = None
    neighbors: str | None = None
    edge_weights: str | None = None
    at_most: tuple[Quota, ...] = ()
    at_least: tuple[Quota, ...] = ()
    degree: tuple[Degree, ...] = ()
    acyclic: tuple[str, ...] = ()
    matroid: tuple[Any, ...] = ()
    include: tuple[Any, ...] = ()
    id: str | None = None
    seed: int = 0
    passes: int | None = None
    target: float = 0.99
    epsilon: float | None = None
    buffer: int | None = None
    refine: bool = True
    workers: int | None = None
    on_bad_row: str = "fail"
    given: tuple[Any, ...] | None = None  # a selection to evaluate

    def uses(self, *kinds: str) -> bool:
        return any(term.built_in and term.kind in kinds for term in self.terms)

    def takes(self, option: str) -> bool:
        return any(term.built_in and option in OBJECTIVES[term.kind] for term in self.terms)

    def kernel_of(self, kind: str) -> str:
        return self.kernel or KERNELS[kind][0]

    @property
    def precomputed(self) -> bool:
        return self.metric == "precomputed"

    @property
    def has_own_objective(self) -> bool:
        return not all(term.built_in for term in self.terms)

    @property
    def may_be_non_monotone(self) -> bool:
        return self.has_own_objective or self.uses("linear", "cut", "graph-cut")

    @property
    def is_unlimited(self) -> bool:
        return self.k is None and not (self.at_most or self.degree or self.acyclic or self.matroid)

    @property
    def needs_whole_rows(self) -> bool:
        return self.has_own_objective or bool(self.matroid)

    @property
    def quota_columns(self) -> list[str]:
        return sorted({quota.column for quota in self.at_most + self.at_least})

    @property
    def objective_name(self) -> str:
        return " + ".join(map(str, self.terms))
