"""A request bound to the facts of one table."""

from functools import cached_property

from .constraints.matchoid import build_matchoid
from .facts import Facts
from .inputs.encoder import Encoder
from .objectives import build_objective
from .rows import Rows
from .sizing import pool_rows


class Problem:
    def __init__(self, encoder: Encoder, facts: Facts) -> None:
        self.encoder, self.facts = encoder, facts
        self.request = request = encoder.request
        self.objective = build_objective(request.terms, request, facts)
        self.matchoid = build_matchoid(request, facts)
        self.pool_size = pool_rows(request, facts.k, encoder.width)

    def __reduce__(self) -> tuple[type["Problem"], tuple[Encoder, Facts]]:
        return Problem, (self.encoder, self.facts)

    @cached_property
    def included(self) -> Rows:
        """The rows that every selection starts with."""
        return self.objective.prepare(self.facts.included)

    @cached_property
    def base(self) -> float:
        """The value of the included rows alone. The paper's f is the gain over it."""
        return self.objective.value(self.included)

    @property
    def completes(self) -> bool:
        """Whether every independent set can be filled up to the lower quotas."""
        return not self.matchoid.has_lower or len(self.matchoid.matroids) == 1
