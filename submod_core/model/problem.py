"""The `Problem`: a request bound to one table, with its objective and its constraints built.

A problem is made after the survey, the first scan of the table, whose statistics are the `Facts`.
It never changes, and every solver call receives it. Its properties also answer the solvers'
questions about strategy, such as whether scans or refinement cost more. They do so from counts and
never from the clock, so that a run gives the same answer on any machine.
"""

import uuid
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from submod_core.base.kernels.arrays import Floats
from submod_core.base.rows.block import Block
from submod_core.base.rows.reloading import Reloadable
from submod_core.base.rows.rows import Rows
from submod_core.base.tasks.stage import Store
from submod_core.data.graph.graph import NeighbourGraph
from submod_core.data.inputs.encoder import Encoder
from submod_core.data.inputs.facts import Facts
from submod_core.data.request.sizing import (
    can_be_compiled,
    default_reference_rows,
    pool_rows,
    should_scan_for_seeds,
    should_start_on_sample,
)

from .constraints.matchoid import build_matchoid
from .objectives import build_objective

# Below this k, a run in Python takes less time than compiling the kernels would.
_MIN_COMPILED_K = 100
# Refinement never counts as expensive on a pool of up to this many rows.
_LARGE_POOL = 16_000
# A round of refinement takes about as long as this many scans of its pool.
_POOL_SCANS_PER_ROUND = 100


@dataclass(frozen=True, eq=False)
class Stores:
    """The stores in which a solver that stages its rows keeps everything that grows with the table.

    Attributes:
        graph: The neighbour graph, if the objective needs one.
        work: The stored rows, and all records that can be computed again from them.
        checkpoints: The solutions of the parts, which belong to the checkpoints.
    """

    graph: NeighbourGraph | None
    work: Store
    checkpoints: Store


class Problem(Reloadable):
    """One instance of the optimisation problem.

    Args:
        encoder: Turns blocks of the table into numeric rows, and holds the request.
        facts: The survey's findings.
        stores: The stores of a solver that stages its rows, or None for one that scans the input.
        name: Identifies the problem across processes, as in `shared`. By default it is random.

    Attributes:
        request: The encoder's request, with a k that was given as a percentage turned into rows.
        objective: The set function to maximise.
        matchoid: All constraints.
        graph: The neighbour graph, or None.
        pool_size: The number of candidates that a scan may keep for refinement.
    """

    def __init__(
        self, encoder: Encoder, facts: Facts, stores: Stores | None = None, name: str | None = None
    ) -> None:
        self._name = name or uuid.uuid4().hex
        self.encoder = encoder
        self.facts = facts
        self.stores = stores
        self.graph = stores.graph if stores else None
        self.request = encoder.request.for_rows(facts.usable)
        self.objective = build_objective(self.request.terms, self.request, facts)
        self.matchoid = build_matchoid(self.request, facts)
        self.pool_size = pool_rows(self.request, facts.k, encoder.pool_width)
        _LIVE_PROBLEMS[self._name] = self

    @staticmethod
    def shared(
        name: str, get_arguments: Callable[[], tuple[Encoder, Facts, Stores | None]]
    ) -> "Problem":
        """Return this process's problem of the given name, and build it only if there is none.

        Building an objective's index is expensive, and since a problem never changes, all tasks of
        a process can share one. `get_arguments` returns the constructor's other arguments.
        """
        return _LIVE_PROBLEMS.get(name) or Problem(*get_arguments(), name)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle_problem, (self._name, self.encoder, self.facts, self.stores)

    @cached_property
    def included(self) -> Rows:
        """The rows of --given and of --include, which every solution contains."""
        return self.objective.prepare(self.facts.included)

    @cached_property
    def given_rows(self) -> Rows:
        """The rows of --given, which a solution contains, and a result leaves out."""
        return self.facts.included.between(0, len(self.request.given))

    def with_given_rows(self, selected: Rows) -> Rows:
        """Return the set that the objective is evaluated on, for the selected rows of a result."""
        if not self.request.given:
            return selected
        given = self.objective.prepare(self.given_rows)
        if not len(selected):
            return given
        return Rows.concat([given.only(*given.columns.keys() & selected.columns.keys()), selected])

    @cached_property
    def included_value(self) -> float:
        """The value of the included rows alone. The streaming guarantee covers the gain over it."""
        return self.objective.value(self.included)

    @cached_property
    def leading_sample(self) -> Rows | None:
        """The rows that arrive first in each pass, if the survey has drawn any."""
        sample = self.facts.leading_sample
        return None if sample is None else self.objective.prepare(sample)

    def encode(self, block: Block) -> Rows:
        """Return the usable rows of a block, as the objective and the constraints read them."""
        return self.objective.prepare(self.encoder(block)[0])

    def costs(self, rows: Rows) -> Floats:
        """Return each row's cost, whose sum --until minimises. It is 1 unless --cost is given."""
        return np.asarray(rows["cost"]) if "cost" in rows.columns else np.ones(len(rows))

    def scaled_costs(self, rows: Rows) -> Floats | None:
        """Return the scaled costs by which greedy divides gains, or None if there is no budget.

        A row's scaled cost is the sum of its shares of all budgets, and of k if that binds.
        """
        budgets = self.matchoid.budgets
        if not budgets:
            return None
        return budgets.scaled_costs(rows, self.facts.k if self.facts.k_binds else None)

    # What the streaming solver can prove

    @property
    def has_guarantee(self) -> bool:
        """Whether the analysis of Huang, Thiery and Ward holds for the passes."""
        is_trusted = self.objective.is_submodular and self.objective.has_accurate_gains
        return is_trusted and self.matchoid.has_only_matroids

    @property
    def can_always_meet_lower_quotas(self) -> bool:
        """Whether every independent set can be extended to meet the lower quotas."""
        matchoid = self.matchoid
        return not matchoid.has_lower or (matchoid.p == 1 and matchoid.has_only_matroids)

    # How the streaming solver spends its work

    @property
    def has_compiled_pass(self) -> bool:
        """Whether the pass, greedy and annealing run in compiled code."""
        is_large = self.facts.k >= _MIN_COMPILED_K
        return is_large and self.objective.monotone and can_be_compiled(self.request)

    @property
    def skips_idle_passes(self) -> bool:
        """Whether a scan works out which later passes would accept no row, so as to skip them.

        That matters only with --epsilon or `refine=False`, which fix the number of passes. Other
        runs end once they stop improving.
        """
        return self.matchoid.has_only_matroids and bool(
            self.request.epsilon or not self.request.refine
        )

    @property
    def takes_seeds(self) -> bool:
        """Whether an extra scan collects the rows nearest to k-means centroids, as a first pool."""
        return should_scan_for_seeds(
            self.request, self.facts.usable, self.encoder.width, self.pool_size
        )

    @cached_property
    def sampled_problem(self) -> "Problem | None":
        """The same problem on a sample of its reference rows, or None if it has few enough.

        A run with far more reference rows than usual solves that cheaper problem first.
        """
        request = self.request
        facts = self.facts
        if not (request.needs.seeds and facts.k):
            return None
        usual = default_reference_rows(request, facts.k, self.encoder.width)
        if not should_start_on_sample(request, facts.usable, len(facts.reference_weights), usual):
            return None
        return Problem(self.encoder, self.objective.sampled_facts(usual))

    @property
    def has_expensive_scans(self) -> bool:
        """Whether a scan costs as much as several rounds of refinement, so more rounds pay off."""
        return self.takes_seeds or self.sampled_problem is not None

    @property
    def has_expensive_refinement(self) -> bool:
        """Whether a round of refinement costs as much as several scans, so none is repeated."""
        rows = self.facts.usable
        return max(_LARGE_POOL, rows / _POOL_SCANS_PER_ROUND) < self.pool_size < rows

    @property
    def has_few_rounds(self) -> bool:
        """Whether each round of refinement must work as thoroughly as if it were the last."""
        return self.has_expensive_refinement or self.sampled_problem is not None


_LIVE_PROBLEMS: WeakValueDictionary[str, Problem] = WeakValueDictionary()


def _unpickle_problem(name: str, encoder: Encoder, facts: Facts, stores: Stores | None) -> Problem:
    return Problem.shared(name, lambda: (encoder, facts, stores))
