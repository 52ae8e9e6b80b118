"""The sparse solver's search for the cheapest rows that reach a goal, by `set_cover/`.

In each round, a part covers the clients for which it is responsible (see `reports.py`), and can
change only its own rows. That suits a large answer whose rows lie near their clients. For a small
answer, the parts only run greedy, and one task searches the union of their cores. A problem with
both a goal and constraints is always in a single part.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints, Mask, argsort_descending
from submod_core.base.rows.codes import Numbering
from submod_core.base.rows.rows import IS_PREVIOUS, Ragged, Rows
from submod_core.solvers.common import warm_start
from submod_core.solvers.common.stopping import effort_for
from submod_core.solvers.set_cover.greedy import greedy_cover
from submod_core.solvers.set_cover.instance import CoverInstance, SideConstraints
from submod_core.solvers.set_cover.relaxation import CoverRelaxation
from submod_core.solvers.set_cover.search import (
    LARGE_COVER_ROWS,
    SearchSettings,
    core_size,
    find_cover,
)

from .measuring import reachable_weights
from .model import Part, SparseModel, client_ids
from .moves import Start
from .multipliers import ESTIMATE
from .state import SparseState
from .task import SearchTask, total_slack

# The size up to which one task can search all the parts' cores together.
_MAX_JOINT_CLIENTS = 2**21
_MAX_JOINT_ENTRIES = 2**24

_WORK_SHARE = 0.5  # of a full search, as a run searches in several rounds

_ESTIMATE_COLUMN = "pressure"  # the stored name of the rows' primal estimates


@dataclass(frozen=True, eq=False)
class _CoverProblem:
    """A set cover problem in one task: that of a part, or that of all the parts' cores.

    Attributes:
        model: The parts.
        state: The state before the round.
        rows: The candidates, with their "clients", "cost", "share", "is_fixed" and primal estimate.
        weights: Each client's weight, which is 0 if it need not be covered here.
        multipliers: Each client's μ.
        slack: The weight that may stay uncovered.
        coefficients: The candidates' coefficients in the model's constraint rows, if any can bind.
    """

    model: SparseModel
    state: SparseState
    rows: Rows
    weights: Floats
    multipliers: Floats
    slack: float
    coefficients: Ragged | None = None

    def complete(self, start: Ints) -> Ints:
        """Return the rows that greedy selects within the upper limits, beginning with `start`."""
        return greedy_cover(self._instance, start, self._instance.positive_costs, keeps_limits=True)

    def search(self, start: Ints, parts: int, may_restart: bool) -> Ints:
        """Return the cheapest cover that is found, or else what `complete` does.

        The last two arguments are as in `SearchSettings`.
        """
        request = self.model.problem.request
        settings = SearchSettings(
            stopping_cost=-self.state.bound if parts == 1 and may_restart else 0.0,
            effort=effort_for(request.target),
            seed=int(request.seed + self.state.round_state.round) % 2**32,
            may_restart=may_restart,
            parts=parts,
            work_share=_WORK_SHARE / parts,
        )
        cover = find_cover(self._instance, self._relaxation(), start, settings)
        return self.complete(start) if cover is None else cover

    @cached_property
    def _instance(self) -> CoverInstance:
        rows = self.rows
        constraints = self.model.constraints
        limits = constraints.capacity(np.zeros(len(constraints)))
        side_constraints = SideConstraints.none(len(rows))
        if self.coefficients is not None:
            side_constraints = SideConstraints(self.coefficients, limits.low, limits.high)
        targets = np.ones(len(self.weights))
        return CoverInstance.of(
            rows["clients"],
            self.weights,
            targets,
            rows["cost"],
            rows["is_fixed"],
            self.slack,
            side_constraints,
        )

    def _relaxation(self) -> CoverRelaxation:
        """Return the round's fractional solution and dual values, in units of cost."""
        cost_row = self.model.constraints.cost
        dual_values = self.state.round_state.dual_values.copy()
        rate = 1 / dual_values[cost_row] if dual_values[cost_row] > 1e-100 else 0.0
        dual_values[cost_row] = 0.0
        return CoverRelaxation(
            bound=0.0,
            fractional=self.rows["share"],
            reduced_costs=-self.rows[_ESTIMATE_COLUMN],
            item_duals=rate * self.multipliers,
            slack_dual=rate if self.slack else 0.0,
            constraint_duals=rate * dual_values[: len(self._instance.constraints)],
        )


def part_cover(task: SearchTask, part: Part) -> tuple[Mask, dict[str, Rows]]:
    """Cover the clients for which a part is responsible.

    Returns:
        Whether each own candidate is now selected. For a small answer in several parts, also the
        part's "core" and its own "clients", for `joint_cover`.
    """
    model = task.model
    round_state = task.round_state
    reverse_lists = model.reverse_lists(task.number)
    warm_start_discount = task.bonus_share * part.rows.columns.get(IS_PREVIOUS, 0)
    columns = {
        "clients": Ragged(reverse_lists.offsets, reverse_lists.entries),
        "cost": model.problem.costs(part.rows) * (1 - warm_start_discount),
        _ESTIMATE_COLUMN: task.solution.candidates[: len(part), ESTIMATE],
        "share": task.solution.shares[: len(part)],
        "is_fixed": part.is_fixed,
    }
    rows = Rows(np.asarray(model.nodes(task.number)), columns)
    allowed = np.flatnonzero(part.is_allowed | part.is_fixed)
    problem = _CoverProblem(
        model,
        task.state,
        rows if len(allowed) == len(rows) else rows.take(allowed),
        weights=task.reports["outside"],
        multipliers=task.reports["dual"],
        slack=task.slack(),
        coefficients=part.taken[allowed] if model.problem.request.has_constraints else None,
    )
    start = task.starting_rows(part)
    start = allowed.searchsorted(start[part.is_allowed[start]])

    searches = task.start not in (Start.GREEDY, Start.EARLIER)
    is_small = (
        round_state.incumbent_size <= LARGE_COVER_ROWS
        and round_state.client_count <= _MAX_JOINT_CLIENTS
    )
    is_joint = searches and is_small and len(model) > 1
    if searches and not is_joint:
        may_restart = not task.bonus_share or task.start is Start.SHARES
        members = problem.search(start, len(model), may_restart)
    else:
        members = problem.complete(start)

    chosen = np.bincount(allowed[members], minlength=len(part)) > 0
    if not is_joint:
        return chosen, {}
    return chosen, _share_of_joint_problem(task, part, rows, chosen)


def _share_of_joint_problem(
    task: SearchTask, part: Part, rows: Rows, chosen: Mask
) -> dict[str, Rows]:
    """Return a part's "core", whose lists have client ids, and its own "clients"."""
    model = task.model
    size = (
        3 * core_size(task.round_state.client_count, task.round_state.incumbent_size) // len(model)
        + 1
    )
    likely = argsort_descending(rows[_ESTIMATE_COLUMN])[:size]
    likely = likely[np.cumsum(rows["clients"].lengths[likely]) <= _MAX_JOINT_ENTRIES / len(model)]
    core = rows.with_columns({"is_member": chosen}).take(np.union1d(likely, np.flatnonzero(chosen)))

    own_ids = client_ids(task.number, np.arange(part.client_count))
    all_ids = np.append(own_ids, part.halo_clients)
    lists = Ragged(core["clients"].offsets, all_ids[core["clients"].codes])
    weights = reachable_weights(part, model.own_lists(task.number))
    clients = Rows(own_ids, {"weight": weights, "dual": task.reports["dual"][: len(own_ids)]})
    return {"core": core.with_columns({"clients": lists}), "clients": clients}


def joint_cover(
    model: SparseModel, state: SparseState, core: Rows, clients: Rows, turn: int
) -> Mask:
    """Search all the parts' cores together, and return which of their rows to add or drop.

    `core` and `clients` are what `part_cover` returned, joined. `turn` is that of the round.
    """
    positions = Numbering(clients.keys, distinct=True).find(core["clients"].codes.copy())
    lists = Ragged(core["clients"].offsets, positions.astype(np.uint32))
    problem = _CoverProblem(
        model,
        state,
        core.with_columns({"clients": lists}),
        weights=clients["weight"],
        multipliers=clients["dual"],
        slack=total_slack(model.problem, state),
    )
    may_restart = turn > warm_start.LAST_TURN or not model.problem.facts.previous_rows
    members = problem.search(np.flatnonzero(core["is_member"]), parts=1, may_restart=may_restart)
    chosen = np.bincount(members, minlength=len(core)) > 0
    return np.asarray(chosen != core["is_member"])
