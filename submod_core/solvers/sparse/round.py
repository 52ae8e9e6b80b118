"""One round of the sparse solver: an iteration of the augmented Lagrangian, and a local search.

A round is a list of stages, each with a task for every part unless it says otherwise:

1. *Sweep the clients.* Each part updates its clients' multipliers μ. It sends them to the parts
   whose candidates those clients list, with what each client pays without that part's rows.
2. *Search.* Each part computes its candidates' savings w and primal estimates. It improves its own
   selection within its share of the limits, and offers some rows to drop and to add.
3. *Set the dual values.* One task fits the constraints' dual values to a sample of the candidates,
   and picks among the offers.
4. If the round lengthens neighbour lists, the parts are built again.
5. *Publish the rows* and *Measure*, as in every `BaseRound`. Each part first applies the new dual
   values and the offers that were picked.

Parts exchange a few numbers for each row of their halos, and never their lists. `multipliers.py`
has the formulas. `steps.py` and `single_part.py` run the stages, and then call `next_state`.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints, Mask, no_ints, read_only_floats
from submod_core.base.rows.codes import uniform_hash
from submod_core.base.rows.rows import Rows
from submod_core.base.tasks.shuffle import Parcel, Shuffle
from submod_core.base.tasks.stage import Stage
from submod_core.solvers.common import warm_start

from .base_round import BaseRound, PartUpdate
from .bound import candidates_bound, with_bound
from .building import listing_stages
from .constraint_rows import COUNT
from .covers import joint_cover
from .dual_values import make_sample, next_dual_values
from .improving import improve_part, min_gain_for
from .lengthening import MIN_GROWTH, longer_lists
from .measuring import reachable_weights
from .model import CostLists, Part, SparseModel, client_ids
from .moves import Moves, Start
from .multipliers import (
    candidates_to_publish,
    divide_by_own_demand,
    penalties_for,
    penalty_warm_up,
    savings_of,
    sweep_multipliers,
    total_demand,
)
from .reports import ClientReport, cost_report, goal_report
from .solution import PartSolution
from .state import SparseState
from .task import SearchTask
from .trades import pick_trades

# The expected size of the sample that sets the dual values, which one task must hold. It grows with
# the number of constraint rows, so that small groups are sampled too.
_SAMPLE_ROWS = 2**16
_SAMPLE_ROWS_PER_CONSTRAINT = 64

# The share of the rows on a part's border that may move in a round. If all could, neighbouring
# parts would undo each other's work.
_FREE_SHARE = 0.5

# With a goal, the dual value of the cost is fitted to a target cost between the lower bound and the
# best known cost. The target's distance from the bound shrinks by the decay factor in each round,
# down to the minimum share of the gap.
_TARGET_COST_DECAY = 0.8
_MIN_TARGET_COST_SHARE = 0.05

_SALT = 0x5EED_0004  # makes these draws independent of other hashes of the same keys

# The pieces of the record that a part's search leaves.
_SUMMARY = 0  # for the task that sets the dual values
_PRIVATE = 1  # for the part's own next stage


@dataclass(frozen=True, eq=False)
class LagrangianRound(BaseRound):
    """A round that updates the multipliers and the dual values, and may improve the selection."""

    moves: Moves

    @property
    def changes_selection(self) -> bool:
        return self.moves.start is not None

    @property
    def seeds_multipliers(self) -> bool:
        return self.moves.start in (Start.GREEDY, Start.EARLIER)

    @property
    def min_improvement(self) -> float:
        """The gain needed to replace a warm-started incumbent after the bonus's last turn."""
        if self.moves.turn <= warm_start.LAST_TURN:
            return 0.0
        return warm_start.total_bonus(self.old_model.problem, self.state.value, self.state.bound)

    @property
    def kind(self) -> str:
        return repr(self.moves)

    @cached_property
    def model(self) -> SparseModel:
        if self.moves.lengthens:
            return self.old_model.with_version(self.name)
        return self.old_model

    def stages(self) -> list[Stage]:
        model = self.old_model
        reports = model.shuffle(f"{self.name}-reports")
        searched = model.records(f"{self.name}-searched")
        return [
            *reports.stages("Sweep the clients", self._sweep),
            Stage("Search", model.work, searched, self._search, is_keyed=True),
            *self._flips.stages("Set the dual values", self._coordinate),
            *self._lengthening_stages(),
            *super().stages(),
        ]

    @property
    def _flips(self) -> Shuffle:
        """The shuffle in which one task tells the parts which of their rows to add or drop."""
        return Shuffle(self.old_model.work, f"{self.name}-verdicts", 1, len(self.old_model))

    def _lengthening_stages(self) -> list[Stage]:
        """Return the stages that rebuild the parts with longer lists. See `Moves.lengthens`."""
        if self.moves.lengthens is None:
            return []

        def lengths(part_number: int) -> Ints:
            return longer_lists(self.old_model, part_number, self.previous_solution(part_number))

        stages = listing_stages(self.model, lengths)
        if self.moves.lengthens:
            return stages
        return [replace(stage, records=[], consumed_prefix=None) for stage in stages]

    def _draws(self, keys: Ints) -> Floats:
        """Return a uniform random number up to 1 for each key, the same in all tasks of a round."""
        return uniform_hash(
            keys, self.old_model.problem.request.seed + _SALT + self.round_state.round
        )

    # Stage 1: sweep the clients

    def _sweep(self, part_number: int) -> Iterator[Parcel]:
        """Update a part's multipliers, and send them to each part that has the client."""
        model = self.old_model
        solution = self.previous_solution(part_number)
        part = model.part(part_number)
        lists = model.own_lists(part_number)

        caps = read_only_floats(self._multiplier_caps(part, lists))
        multipliers = solution.duals.copy()
        candidates = solution.candidates.copy()
        if len(model) > 1:
            divide_by_own_demand(lists, multipliers, candidates)
        sweep_multipliers(lists, caps, multipliers, candidates, self.moves.sweeps)
        report = self._report(part_number, part, lists, solution)

        to_itself = np.arange(len(multipliers)), np.full(len(multipliers), part_number)
        for clients, readers in (part.client_readers, to_itself):
            columns = {"dual": multipliers[clients]}
            if report is not None:
                columns |= report.columns(clients, readers)
            yield Parcel(Rows(client_ids(part_number, clients), columns), readers)

    def _multiplier_caps(self, part: Part, lists: CostLists) -> Floats:
        """Return the upper limit on each own client's multiplier."""
        until = self.old_model.problem.request.until
        if not until:
            return part.caps
        weights = reachable_weights(part, lists)
        if until == 1:  # every client that can be covered must be, at any cost
            return np.where(weights > 0, np.inf, 0.0)
        return weights

    def _report(
        self, part_number: int, part: Part, lists: CostLists, solution: PartSolution
    ) -> ClientReport | None:
        """Return what a part's clients tell the searches, or None if the round has no search."""
        model = self.old_model
        start = self.moves.start
        if start is None:
            return None
        owners = np.append(np.full(len(part), part_number), part.halo_nodes // model.part_rows)
        if model.problem.request.until:
            return goal_report(part, lists, solution, start, owners, self._draws(owners))
        return cost_report(part, lists, solution, start, owners)

    # Stage 2: search

    def _search(self, part_number: int) -> None:
        """Compute a part's primal estimates, improve its selection, and store both."""
        model = self.old_model
        round_state = self.round_state
        solution = self.previous_solution(part_number)
        part = model.part(part_number)
        reports = model.receive_by_client(f"{self.name}-reports", part_number, part)

        reverse_lists = model.reverse_lists(part_number)
        savings = savings_of(reverse_lists, read_only_floats(reports["dual"]))
        thresholds = part.coefficients.dual_costs(round_state.dual_values) - part.own_values
        rho = penalties_for(savings, thresholds)
        rho *= penalty_warm_up(part, round_state.round - round_state.seeding_round)
        # Newly initialised multipliers start without a fractional solution.
        if round_state.round == round_state.seeding_round:
            shares = np.zeros(len(part))
        else:
            shares = solution.shares[: len(part)]
        estimates = shares + rho * (savings - thresholds)

        sampled = self._sampled_rows(part_number, part)
        summary: dict[str, Any] = {
            "sample": make_sample(sampled, estimates, rho, part.taken),
            "mass": part.coefficients.usage(_clip_shares(part, estimates), len(model.constraints)),
        }
        chosen = solution.chosen[: len(part)]
        if self.moves.start is not None:
            task = self._search_task(part_number, part, solution, reports, self.moves.start)
            chosen, proposals = improve_part(task)
            summary["usage"] = part.coefficients.usage(chosen, len(model.constraints))
            summary |= proposals

        private = {  # the keys are stored names
            "chosen": chosen,
            "savings": savings,
            "pressures": estimates,
            "duals": reports["dual"][: part.client_count],
            "stiffnesses": rho,
            "far": solution.far,
        }
        if len(model) > 1:
            private["demand"] = total_demand(part, reverse_lists, reports["dual"])
        pieces = [(_SUMMARY, lambda: summary), (_PRIVATE, lambda: private)]
        model.work.put_pieces(f"{self.name}-searched-{part_number}", pieces)

    @property
    def _sample_rate(self) -> float:
        """The probability with which a candidate is in the sample that sets the dual values."""
        rows = _SAMPLE_ROWS + _SAMPLE_ROWS_PER_CONSTRAINT * len(self.old_model.constraints)
        return min(rows / self.old_model.problem.facts.usable, 1.0)

    def _sampled_rows(self, part_number: int, part: Part) -> Ints:
        """Return a part's sampled candidates, without those whose share no dual value can move."""
        nodes = np.asarray(self.old_model.nodes(part_number))
        is_drawn = uniform_hash(nodes, _SALT) <= self._sample_rate  # the same in every round
        return np.flatnonzero(is_drawn & part.is_affordable & ~part.is_fixed)

    def _search_task(
        self,
        part_number: int,
        part: Part,
        solution: PartSolution,
        reports: dict[str, Any],
        start: Start,
    ) -> SearchTask:
        """Return the input of a part's search, with a random share of its exposed rows frozen."""
        model = self.old_model
        state = self.state
        nodes = np.asarray(model.nodes(part_number))
        is_free = ~part.is_exposed | (self._draws(nodes) <= _FREE_SHARE)
        bonus_share = warm_start.relative_bonus(
            model.problem, self.moves.turn, state.value, state.bound
        )
        return SearchTask(model, part_number, state, solution, reports, is_free, start, bonus_share)

    # Stage 3: one task for all parts

    def _coordinate(self, _: int) -> Iterator[Parcel]:
        """Store the new dual values, and send each part the nodes that it must add or drop."""
        model = self.old_model
        sums, rows = self._read_summaries()

        if self.seeds_multipliers:
            dual_values = self.round_state.dual_values
        else:
            dual_values = self._fit_dual_values(Rows.concat(rows["sample"]), sums["mass"])
        model.work.put_pieces(f"{self.name}-prices", [(0, lambda: dual_values)])

        nodes = no_ints()
        if rows["offers"]:
            offers = Rows.concat(rows["offers"])
            min_gain = min_gain_for(model.problem)
            flips = pick_trades(offers, model.constraints, sums["usage"], dual_values, min_gain)
            nodes = offers.keys[flips]
        if rows["core"]:
            core = Rows.concat(rows["core"])
            clients = Rows.concat(rows["clients"])
            flips = joint_cover(model, self.state, core, clients, self.moves.turn)
            nodes = core.keys[flips]
        yield Parcel(Rows(nodes, {}), nodes // model.part_rows)

    def _read_summaries(self) -> tuple[dict[str, Any], defaultdict[str, list[Rows]]]:
        """Return the parts' summaries by key: arrays are summed, and `Rows` are collected."""
        model = self.old_model
        sums: dict[str, Any] = {}
        rows: defaultdict[str, list[Rows]] = defaultdict(list)
        for summary in model.work.pieces(model.records(f"{self.name}-searched"), _SUMMARY):
            for name, value in summary.items():
                if isinstance(value, Rows):
                    rows[name].append(value)
                else:
                    sums[name] = sums.get(name, 0) + value
        return sums, rows

    def _fit_dual_values(self, sample: Rows, usage: Floats) -> Floats:
        """Return the next dual values, given the fractional solution's usage at the old ones."""
        problem = self.old_model.problem
        constraints = self.old_model.constraints
        high = constraints.high.copy()
        is_adjustable = np.ones(len(constraints), bool)
        if problem.request.until:
            high[constraints.cost] = self._target_cost()
            # For a full cover the multipliers have no caps, so they are in units of cost.
            is_adjustable[constraints.cost] = problem.request.until < 1
            is_adjustable[COUNT] = problem.facts.k < problem.facts.usable
        old_values = self.round_state.dual_values
        return next_dual_values(
            sample, self._sample_rate, usage, constraints.low, high, old_values, is_adjustable
        )

    def _target_cost(self) -> float:
        """Return the budget that sets the dual value of the cost, for a goal below 100%.

        The best dual value is that of a budget equal to the least cost, which is not known.
        """
        round_state = self.round_state
        if self.state.is_reached:
            cost = -self.state.value
        else:
            cost = round_state.usage[self.old_model.constraints.cost]
        share = max(_TARGET_COST_DECAY**round_state.round, _MIN_TARGET_COST_SHARE)
        return float(round_state.cost_bound + (cost - round_state.cost_bound) * share)

    # The end of the round

    @cached_property
    def _dual_values(self) -> Floats:
        """The dual values that this round has set."""
        return np.asarray(self.read_work("prices", 0))

    def part_update(self, part_number: int) -> PartUpdate:
        part = self.model.part(part_number)
        searched = self.read_work(f"searched-{part_number}", _PRIVATE)
        savings = searched["savings"]
        rho = searched["stiffnesses"]
        dual_values = self._dual_values

        # The multiplier step of the augmented Lagrangian, at the new dual values.
        dual_cost_rises = part.coefficients.dual_costs(dual_values - self.round_state.dual_values)
        shares = _clip_shares(part, searched["pressures"] - rho * dual_cost_rises)
        reduced_prices = savings + part.own_values - part.coefficients.dual_costs(dual_values)
        # A single part needs no shares, and release 0.3 stored none.
        demand = searched.get("demand", part.spread)
        candidates = candidates_to_publish(part, shares + rho * reduced_prices, rho, demand)

        if self.seeds_multipliers:  # these savings are of multipliers that are about to be replaced
            bound = math.inf
        else:
            bound = candidates_bound(part, savings, reduced_prices, dual_values)
        chosen = self._apply_flips(part_number, searched["chosen"])
        return PartUpdate(chosen, shares, candidates, searched["duals"], searched["far"], bound)

    def _apply_flips(self, part_number: int, chosen: Mask) -> Mask:
        """Return a part's selection after the changes that the coordinating task has picked."""
        chosen = chosen.copy()
        for flips in self._flips.receive(part_number):
            chosen[flips.keys - self.model.nodes(part_number).start] ^= True
        return chosen

    def next_state(self) -> SparseState:
        totals = self.totals()
        state = self.state_with_selection(totals)

        round_state = replace(state.round_state, dual_values=self._dual_values)
        if self.seeds_multipliers:
            round_state = replace(round_state, seeding_round=round_state.round)
        if self.moves.lengthens:
            pairs = int(totals["lengths"])
            may_grow = pairs > MIN_GROWTH * round_state.listed_pairs
            round_state = replace(
                round_state,
                lengthening_round=round_state.round,
                listed_pairs=pairs,
                lists_may_grow=may_grow,
            )
        return with_bound(self.model, replace(state, round_state=round_state), totals)


def _clip_shares(part: Part, estimates: Floats) -> Floats:
    """Return the fractional solution for these primal estimates.

    An included row has a share of 1, and a row that exceeds a budget has none.
    """
    shares = estimates.clip(0, 1) * part.is_affordable
    return np.asarray(np.where(part.is_fixed, 1.0, shares))
