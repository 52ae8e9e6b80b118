"""The stages with which every round of the sparse solver ends, and the state that follows.

1. *Publish the rows.* Each part sends its selection, its fractional solution and its primal
   estimates to the parts that have those candidates in their halos.
2. *Measure.* Each part computes what its own clients pay. It stores its solution, which is a
   checkpoint, with its share of the value, of the usage and of the bound.

`next_state` then adds up those shares, and keeps the selection if it is feasible and the best so
far. `LagrangianRound` in `round.py` puts a search before these stages. `AdoptionRound`, below, runs
only these two.
"""

from __future__ import annotations

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from submod_core.base.kernels.arrays import Floats, Ints, Mask
from submod_core.base.tasks.shuffle import Parcel
from submod_core.base.tasks.stage import Stage, Store
from submod_core.data.graph.measuring import SelectedRowLoader
from submod_core.model.goal import GOAL_TOLERANCE, Goal
from submod_core.solvers.common.state import Measurement, RoundState

from . import measuring
from .bound import clients_bound
from .constraint_rows import COUNT
from .lengthening import may_lengthen
from .model import Part, SparseModel
from .multipliers import candidates_to_publish, penalties_for
from .sizing import CACHED_SHARDS
from .solution import PartSolution, load_sums
from .state import SparseState

ROUND_PREFIX = "round-"  # the start of the names of all rounds' records

# If a client's true cost ever exceeds its `Part.charges` by this factor, later searches assume the
# true cost instead.
_FAR_FACTOR = 2.0

# A new multiplier lies this share of the way from its client's least cost to the second least.
# Greedy in several parts leaves both costs too high, so the share is lower there.
_SEED_SHARE_IN_PARTS = 0.25
_SEED_SHARE_SINGLE_PART = 0.5

# The pieces of the work record that a part leaves when it publishes its rows.
_CLIENT_VALUES = 0
_SELECTION = 1


@dataclass(frozen=True, eq=False)
class PartUpdate:
    """A round's result for one part, before the part is measured.

    Attributes:
        chosen: Whether each own candidate is selected.
        shares: Each own candidate's value y in the fractional solution, called its *share*.
        candidates: The own candidates' rows of `PartSolution.candidates`.
        multipliers: Each own client's μ.
        far: The true costs of clients that were found far from all selected rows. See
            `PartSolution.far`.
        bound: The own candidates' share of the bound, or infinity if the round proves none.
    """

    chosen: Mask
    shares: Floats
    candidates: Floats
    multipliers: Floats
    far: Floats
    bound: float = math.inf


@dataclass(frozen=True, eq=False)
class BaseRound(ABC):
    """A round that publishes and measures whatever a subclass's `part_update` returns.

    Attributes:
        old_model: The parts as they are when the round begins.
        state: The state before the round.
    """

    old_model: SparseModel
    state: SparseState

    @property
    @abstractmethod
    def kind(self) -> str:
        """A string that distinguishes this round from others that could follow the same state."""

    @abstractmethod
    def part_update(self, part_number: int) -> PartUpdate:
        """Return the round's result for a part. It is called after all earlier stages have run."""

    @property
    def changes_selection(self) -> bool:
        """Whether the selection may have changed, and so has to be measured."""
        return True

    @property
    def seeds_multipliers(self) -> bool:
        """Whether the multipliers start afresh, from the clients' costs under the selection."""
        return False

    @property
    def min_improvement(self) -> float:
        """The margin by which the round's selection must beat the incumbent to replace it."""
        return 0.0

    @property
    def model(self) -> SparseModel:
        """The parts as they are when the round ends."""
        return self.old_model

    @property
    def solution_store(self) -> Store:
        """The store to which the parts' new solutions are written."""
        return self.old_model.checkpoints

    @property
    def round_state(self) -> RoundState:
        """The solver's progress before the round."""
        return self.state.round_state

    @cached_property
    def name(self) -> str:
        """The start of the names of this round's records.

        A task is skipped if its record exists. So the name includes a hash of everything that could
        change the records, such as a different --target in a rerun.
        """
        identity = (
            f"{self.round_state.latest_records} {self.old_model.problem.request.target} {self.kind}"
        )
        digest = hashlib.sha256(identity.encode()).hexdigest()[:8]
        return f"{ROUND_PREFIX}{self.round_state.round + 1}-{digest}"

    def previous_solution(self, part_number: int) -> PartSolution:
        """Read the solution that the round before this one left for a part."""
        return PartSolution.load(
            self.old_model.checkpoints, self.round_state.latest_records, part_number
        )

    def read_work(self, record: str, piece: int) -> Any:
        """Read a piece of one of this round's work records, named without the round's prefix."""
        return next(self.model.work.pieces([f"{self.name}-{record}"], piece))

    @cached_property
    def selected_points(self) -> SelectedRowLoader:
        """A function that returns the selected points in a graph shard, once they are published."""
        return lru_cache(CACHED_SHARDS)(partial(_selected_points, self.model, self.name))

    def stages(self) -> list[Stage]:
        """Return the round's stages, in the order in which they must run."""
        shuffle = self.model.shuffle(f"{self.name}-rows")
        return [
            *shuffle.stages("Publish the rows", self._publish),
            Stage("Measure", self.solution_store, self.model.records(self.name), self._measure),
        ]

    def _publish(self, part_number: int) -> Iterator[Parcel]:
        """Store a part's values by client, and return the parcels with its values by candidate."""
        update = self.part_update(part_number)
        client_values = {"duals": update.multipliers, "far": update.far, "bound": update.bound}
        pieces = (_CLIENT_VALUES, lambda: client_values), (_SELECTION, lambda: update.chosen)
        self.model.work.put_pieces(f"{self.name}-settled-{part_number}", pieces)

        columns = {
            "chosen": update.chosen,
            "shares": update.shares,
            "candidates": update.candidates,
        }
        return self.model.candidate_parcels(part_number, self.model.part(part_number), columns)

    def _measure(self, part_number: int) -> None:
        """Measure a part, and store its solution with its share of each of the round's totals."""
        model = self.model
        until = model.problem.request.until
        part = model.part(part_number)
        published = self.read_work(f"settled-{part_number}", _CLIENT_VALUES)
        columns = model.receive_by_candidate(f"{self.name}-rows", part_number, part)
        shares = columns["shares"]
        multipliers = published["duals"]
        far = published["far"]

        # In several parts, a round that only moves the multipliers avoids reading the lists again.
        may_grow = may_lengthen(model, part)
        if not self.changes_selection and len(model) > 1:
            may_grow[:] = False
        needs_unserved = bool(until) or may_grow.any()
        if self.changes_selection or needs_unserved:
            lists = model.own_lists(part_number)
        unserved = np.zeros(len(multipliers))
        if needs_unserved:
            unserved = measuring.unserved_shares(lists, shares)

        fractional_usage = part.coefficients.usage(shares[: len(part)], len(model.constraints))
        sums: dict[str, Any] = {"mass": fractional_usage}
        if self.changes_selection:
            served = measuring.two_least_costs(lists, columns["chosen"])
            costs = measuring.true_costs(model, part_number, served, self.selected_points)
            sums |= measuring.value_sums(model, part_number, columns["chosen"], served, costs)
            if self.round_state.round > 0:
                far = _with_far_clients(part, costs, far)
            if self.seeds_multipliers and until != 1:
                multipliers = _seed_multipliers(part, served, len(model))

        if until:
            weights = measuring.reachable_weights(part, lists)
            multipliers = multipliers * (weights != 0)
            sums |= measuring.goal_sums(weights, multipliers)
            sums["lacking"] = weights @ unserved
            sums["bound"] = published["bound"]
            if self.changes_selection:
                sums["uncovered"] = weights[served.nearest == np.inf].sum()
        else:
            sums["bound"] = published["bound"] + clients_bound(model, part, multipliers)
            sums["lacking"] = part.caps @ (unserved * may_grow)
            sums["lengths"] = part.lengths.sum()

        solution = PartSolution(**columns, duals=multipliers, far=far, lengths=part.lengths)
        solution.save(self.solution_store, self.name, part_number, sums)

    def totals(self) -> dict[str, Any]:
        """Return the totals of the parts' sums, by Kahan summation in the order of the parts.

        For a key that starts with "most", the maximum is taken instead. The same is done for an
        infinite total, whose compensation would be NaN. A finite "value" is summed exactly, as
        Kahan summation is inaccurate where large terms cancel.
        """
        totals: dict[str, Any] = {}
        compensations: dict[str, Any] = {}
        value_terms = []
        for sums in load_sums(self.solution_store, self.name, len(self.model)):
            if "value" in sums:  # releases up to 0.3 stored no remainder
                value_terms += [sums["value"], sums.get("value remainder", 0.0)]
            for name, value in sums.items():
                before = totals.get(name, 0.0)
                if name.startswith("most") or np.isinf(before + value).any():
                    totals[name] = max(totals.get(name, value), value)
                    continue
                term = value - compensations.get(name, 0.0)
                totals[name] = before + term
                compensations[name] = (totals[name] - before) - term
        if value_terms and np.isfinite(value_terms).all():
            totals["value"] = math.fsum(value_terms)
        return totals

    def next_state(self) -> SparseState:
        """Return the state after the round. All of its stages must have run."""
        return self.state_with_selection(self.totals())

    def state_with_selection(self, totals: dict[str, Any]) -> SparseState:
        """Return the state after the round, with its selection as the incumbent if that is better.

        The bound and the dual values are left as they were.
        """
        round_state = replace(
            self.round_state,
            round=self.round_state.round + 1,
            latest_records=self.name,
            lists_version=self.model.version,
            fractional_usage=totals["mass"],
            fractional_unserved=float(totals["lacking"]),
            latest_value=float(totals.get("value", self.round_state.latest_value)),
            usage=totals.get("usage", self.round_state.usage),
            uncovered_weight=float(totals.get("uncovered", self.round_state.uncovered_weight)),
            client_count=int(totals.get("clients", 0)),
        )
        state = replace(self.state, round_state=round_state)
        if not self.changes_selection:
            return state

        until = self.model.problem.request.until
        if until:
            total_weight = float(totals["whole"])
            state = replace(
                state,
                goal=Goal(total_weight, total_weight * float(until) * (1 - GOAL_TOLERANCE), None),
            )
        if not self.model.constraints.is_feasible(round_state.usage):
            return state

        challenger = self._with_new_incumbent(state, totals)
        if round_state.incumbent_records is None:
            return challenger
        to_beat = replace(state, value=state.value + self.min_improvement)
        return challenger if self._merit(challenger) > self._merit(to_beat) else state

    def _with_new_incumbent(self, state: SparseState, totals: dict[str, Any]) -> SparseState:
        """Return the state after the round, with the round's selection as its incumbent."""
        round_state = state.round_state
        value = float(totals["value"])
        state = replace(
            state,
            round_state=replace(
                round_state,
                incumbent_records=self.name,
                incumbent_size=round(round_state.usage[COUNT]),
            ),
            value=value,
            measured=Measurement(value, float(totals["distance"])),
        )
        until = self.model.problem.request.until
        if not until:
            return state

        assert state.goal is not None
        cost = float(round_state.usage[self.model.constraints.cost])
        is_reached = not round_state.uncovered_weight or (until < 1 and value >= state.goal.value)
        return replace(state, value=-cost, is_reached=bool(is_reached))

    def _merit(self, state: SparseState) -> tuple[bool, float | None]:
        """Return a key by which the better of two incumbents is the greater.

        A selection that reaches the goal beats one that does not, whatever their values. Likewise,
        a non-empty selection beats an empty one if the objective needs a row. Of two selections
        that miss the goal, the one that covers more is better.
        """
        if state.goal and state.measured and not state.is_reached:
            return False, state.measured.value
        is_valid = state.size > 0 or not self.model.problem.objective.needs_a_row
        return is_valid, state.value


def _with_far_clients(part: Part, costs: Floats, far: Floats) -> Floats:
    """Return `PartSolution.far`, raised for the clients whose true cost is far above the charge."""
    is_far = costs > _FAR_FACTOR * part.charges
    if not is_far.any():
        return far
    return np.maximum(costs * is_far, far if len(far) else 0.0)


def _seed_multipliers(part: Part, served: measuring.LeastCosts, parts: int) -> Floats:
    """Return initial multipliers, each between its client's two least costs under a selection."""
    nearest = np.minimum(served.nearest, part.caps)
    second = np.minimum(served.second, part.caps)
    if not nearest.any():  # no client pays anything, so nothing is left to gain
        return np.asarray(nearest)
    share = _SEED_SHARE_IN_PARTS if parts > 1 else _SEED_SHARE_SINGLE_PART
    has_no_second = (served.second == np.inf) & (nearest > 0)
    return np.where(has_no_second, nearest, nearest + share * (second - nearest))


def _selected_points(model: SparseModel, round_name: str, shard: int) -> tuple[NDArray[Any], Ints]:
    """Return the coordinates of a graph shard's selected rows, and their positions in the shard."""
    assert model.problem.graph is not None
    rows = selected_in_shard(model, round_name, shard)
    return model.problem.graph.coordinates(shard, rows), rows


def selected_in_shard(model: SparseModel, round_name: str, shard: int) -> Ints:
    """Return the positions in a graph shard of the rows that a round has published as selected."""
    graph = model.problem.graph
    assert graph is not None
    nodes = graph.nodes(shard)
    chosen = [np.empty(0, bool)]
    for part_number, span in model.parts_in(range(nodes.start, nodes.stop)):
        chosen_in_part = next(
            model.work.pieces([f"{round_name}-settled-{part_number}"], _SELECTION)
        )
        chosen.append(chosen_in_part[span])
    return np.flatnonzero(np.concatenate(chosen))


@dataclass(frozen=True, eq=False)
class AdoptionRound(BaseRound):
    """A round that measures a given selection, and leaves the multipliers as they are.

    The first round of a run is one of these, and so is the one that measures the final answer.

    Attributes:
        chosen_in: Returns, for a part's number, whether each of its own candidates is selected.
        purpose: A word that is hashed into the round's name.
        store: The store for the parts' solutions, if they are not to be checkpoints.
    """

    chosen_in: Callable[[int], Mask]
    purpose: str
    store: Store | None = None

    @property
    def kind(self) -> str:
        return self.purpose

    @property
    def solution_store(self) -> Store:
        return self.store or self.old_model.checkpoints

    def part_update(self, part_number: int) -> PartUpdate:
        part = self.model.part(part_number)
        chosen = self.chosen_in(part_number)
        if self.round_state.round > 0:
            previous = self.previous_solution(part_number)
            shares = previous.shares[: len(part)]
            candidates = previous.candidates[: len(part)]
            return PartUpdate(chosen, shares, candidates, previous.duals, previous.far)

        # With all shares at 1, the first search divides the limits by the parts' sizes.
        zeros = np.zeros(len(part))
        rho = penalties_for(zeros, part.coefficients.dual_costs(self.round_state.dual_values))
        return PartUpdate(
            chosen,
            shares=np.ones(len(part)),
            candidates=candidates_to_publish(part, zeros, rho, part.spread.astype(np.float64)),
            multipliers=np.zeros(part.client_count),
            far=np.empty(0),
        )
