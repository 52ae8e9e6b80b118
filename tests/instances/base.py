"""A small problem, with its optimum by enumeration."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import combinations


@dataclass
class Instance:
    n: int
    table: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)
    objective: object = None
    value: Callable = None  # for distances: minus the cost
    monotone: bool = True
    # Each matroid is a test of independence; rows that it does not hold never matter to it.
    matroids: list = field(default_factory=list)
    demands: list = field(default_factory=list)
    p: int = 1

    def independent(self, rows):
        return all(matroid(rows) for matroid in self.matroids)

    def feasible(self, rows):
        return self.independent(rows) and all(demand(rows) for demand in self.demands)

    def optimum(self):
        sizes = range(min(self.options.get("k", self.n), self.n) + 1)
        sets = (rows for size in sizes for rows in combinations(range(self.n), size))
        return max((self.value(rows) for rows in sets if self.feasible(rows)), default=None)
