"""The sparse solver's answer in the order of its ranks, with each row's gain and the final value.

The answer may be too large for one task, so it is ranked in stages:

1. The selection is measured once more, as in any round.
2. *Order the parts.* Each part orders its own members by greedy. A member's *priority* is the least
   gain up to it in that order, so priorities never rise. Its *turn* is a unique tie-breaker: its
   position in that order plus the part's first node. The ranking is by descending priority, and
   then by ascending turn.
3. *Divide the ranks.* One task cuts the ranking into pieces, from a sample, as in a sample sort.
4. *Work out the gains.* Each part computes what each member saves the part's own clients, given
   all members that rank before it.
5. *Send the rows.* Each part adds up its members' gains, and sends each member to its piece.

On an approximate neighbour graph, the true cost is also estimated from the graph's sample of rows.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from submod_core.base.kernels.arrays import Floats, Ints, Mask
from submod_core.base.kernels.compiling import kernel
from submod_core.base.rows.codes import uniform_hash
from submod_core.base.rows.ranking import GAIN
from submod_core.base.rows.rows import Rows
from submod_core.base.tasks.shuffle import Parcel, Shuffle
from submod_core.base.tasks.stage import Record, Stage, Store, map_stage, single_task_stage
from submod_core.data.graph.graph import NODE
from submod_core.data.graph.measuring import checked_distances
from submod_core.data.request.options import required
from submod_core.model.problem import Problem
from submod_core.solvers.common.state import Measurement

from .base_round import AdoptionRound, selected_in_shard
from .measuring import two_least_costs
from .model import CostLists, SparseModel, client_ids
from .passes import adoption_of_keys, model_of
from .search import PartSearch
from .solution import PartSolution
from .state import SparseState

_SAMPLE_ROWS_PER_PIECE = 1_024  # a larger sample makes the pieces more even
_SALT = 0x5EED_0005  # makes these draws independent of other hashes of the same keys


@kernel
def _savings_in_order(lists: CostLists, charges: Floats, priorities: Floats, turns: Ints) -> Floats:
    """Return what each member saves these clients, given all the members that rank before it.

    A candidate that is not selected has a turn of −1, and saves nothing.
    """
    offsets, rows, costs = lists
    savings = np.zeros(len(turns))
    for client in range(len(charges)):
        # The list is in ascending order of cost. `earliest` is the best-ranked member seen so far.
        # It saves the difference to the cost of the next member in the list that ranks before it.
        earliest = -1
        earliest_cost = 0.0
        for entry in range(offsets[client], offsets[client + 1]):
            row = rows[entry]
            if turns[row] < 0:
                continue
            if earliest >= 0:
                if not (-priorities[row], turns[row]) < (-priorities[earliest], turns[earliest]):
                    continue
                savings[earliest] += costs[entry] - earliest_cost
            earliest = int(row)
            earliest_cost = costs[entry]
        if earliest >= 0:
            savings[earliest] += charges[client] - earliest_cost
    return savings


def _sort_keys(priorities: Floats, turns: Ints) -> NDArray[Any]:
    """Return one key for each member that rises with its rank.

    The keys are complex numbers, which numpy orders by their real parts and then the imaginary.
    """
    return turns * 1j - priorities


@dataclass(frozen=True, eq=False)
class SparseRanker:
    """The `Ranker` of the sparse solver. It ranks the incumbent, or the rows given to `evaluate`.

    Attributes:
        problem: The objective and the constraints.
        state: The last state of the run.
        store: The store for the records of the ranking's stages.
        size: The number of rows in the selection.
        pieces: The number of pieces into which the ranking is cut.
    """

    problem: Problem
    state: SparseState
    store: Store
    size: int
    pieces: int

    @cached_property
    def _model(self) -> SparseModel:
        """The run's parts, with this ranker's store for the work records."""
        model = model_of(self.problem, self.state)
        return SparseModel(
            model.problem, self.store, model.checkpoints, model.part_rows, model.version
        )

    @cached_property
    def _adoption(self) -> AdoptionRound:
        """The round that measures the selection."""
        model = self._model
        given = self.problem.facts.given
        if given is not None:
            return adoption_of_keys(model, self.state, given.keys, "given", self.store)

        best_round = self.state.round_state.incumbent_records

        def chosen_in(part_number: int) -> Mask:
            assert best_round is not None
            solution = PartSolution.load(model.checkpoints, best_round, part_number)
            return solution.chosen[: len(model.nodes(part_number))]

        return AdoptionRound(model, self.state, chosen_in, "best", self.store)

    @property
    def _by_rank(self) -> Shuffle:
        """The shuffle from the parts to the pieces of the ranking."""
        return Shuffle(self.store, "by-rank", len(self._model), self.pieces)

    @property
    def _is_cost_estimated(self) -> bool:
        """Whether the cost rests on an approximate graph, and must be corrected from a sample."""
        graph = self.problem.facts.graph
        return bool(graph and not graph.is_exact and self.problem.objective.has_distances)

    def stages(self) -> list[Stage]:
        """Return the stages that must have run before `ranked_piece` or `measurement` is called."""
        model = self._model
        graph = self.problem.graph
        stages = self._adoption.stages()
        if graph and self._is_cost_estimated:
            records = graph.records("checked")
            stages.append(
                map_stage("Measure the sample", self.store, records, self._measure_sample)
            )
        return [
            *stages,
            *model.shuffle("charges").stages("Send the clients' costs", self._send_charges),
            *model.shuffle("turns").stages("Order the parts", self._order_part),
            single_task_stage("Divide the ranks", self.store, "cuts", self._choose_cuts),
            *model.shuffle("savings").stages("Work out the gains", self._send_savings),
            *self._by_rank.stages("Send the rows", self._send_members),
        ]

    def _measure_sample(self, shard: int) -> Record:
        """Return each sampled row's squared distance to the nearest member in one graph shard."""
        assert self.problem.graph is not None
        members = selected_in_shard(self._model, self._adoption.name, shard)
        return {"squared": checked_distances(self.problem.graph, shard, members)}

    def _send_charges(self, part_number: int) -> Iterator[Parcel]:
        """Send what each own client pays while it is unserved to every part that has the client."""
        part = self._model.part(part_number)
        rows = Rows(client_ids(part_number, np.arange(part.client_count)), {"charge": part.charges})
        clients, readers = part.client_readers
        yield Parcel(rows, readers, clients)
        yield Parcel(rows, np.full(len(rows), part_number))

    def _order_part(self, part_number: int) -> Iterator[Parcel]:
        """Order a part's members, store a sample of them, and send their priorities and turns."""
        model = self._model
        part = model.part(part_number)
        charges = model.receive_by_client("charges", part_number, part)["charge"]
        zeros = np.zeros(len(model.constraints))
        unlimited = model.constraints.capacity(zeros, zeros, np.full(len(zeros), np.inf))
        search = PartSearch(
            part, model.all_lists(part_number), model.reverse_lists(part_number), charges, unlimited
        )
        is_given = part.rows.is_in(self.problem.given_rows)
        given = np.flatnonzero(is_given)
        search.fill(np.ones(len(part)), -math.inf, among=given)
        members = np.flatnonzero(self._adoption.chosen_in(part_number) & ~is_given)
        rows, gains = search.fill(np.ones(len(part)), -math.inf, among=members)

        # The given rows of all parts rank before any other, so that all gains are over them.
        priorities = np.where(is_given, np.inf, 0.0)
        priorities[rows] = np.minimum.accumulate(gains)
        turns = np.full(len(part), -1)
        turns[rows] = model.nodes(part_number).start + np.arange(len(rows))
        turns[given] = model.nodes(part_number).start + len(rows) + np.arange(len(given))

        sample_size = _SAMPLE_ROWS_PER_PIECE * self.pieces
        sampled = rows[uniform_hash(turns[rows], _SALT) * self.size <= sample_size]
        self.store.put(f"sample-{part_number}", {"turns": [priorities[sampled], turns[sampled]]})
        return model.candidate_parcels(part_number, part, {"priority": priorities, "turn": turns})

    def _choose_cuts(self) -> Record:
        """Return the priorities and the turns at which all pieces but the first start."""
        samples = self.store.get_all(self._model.records("sample"), "turns")
        keys = np.sort(np.concatenate([_sort_keys(*sample) for sample in samples]))
        cuts = keys[np.arange(1, self.pieces) * len(keys) // self.pieces]
        return {"turns": [-cuts.real, cuts.imag.copy()]}

    def _receive_order(self, part_number: int) -> tuple[Floats, Ints]:
        """Return the priority and the turn of each of a part's candidates, own and in the halo."""
        columns = self._model.receive_by_candidate(
            "turns", part_number, self._model.part(part_number)
        )
        return columns["priority"].copy(), columns["turn"].copy()

    def _send_savings(self, part_number: int) -> Iterator[Parcel]:
        """Send what each member saves this part's own clients to the part that owns the member."""
        model = self._model
        priorities, turns = self._receive_order(part_number)
        part = model.part(part_number)
        lists = model.own_lists(part_number)
        if self._is_cost_estimated:
            self.store.put(
                f"costs-{part_number}", {"costs": self._sample_costs(part_number, turns >= 0)}
            )

        savings = _savings_in_order(lists, part.charges.copy(), priorities, turns)
        saves = savings != 0
        nodes = np.append(model.nodes(part_number), part.halo_nodes)[saves]
        yield Parcel(Rows(nodes, {GAIN: savings[saves]}), nodes // model.part_rows)

    def _sample_costs(self, part_number: int, chosen: Mask) -> list[Any]:
        """Return the costs on the graph of a part's rows in the graph's sample.

        Returns:
            Three arrays: the rows' positions in the sample, their costs, and their weights. The
            last two are without the weight of the term.
        """
        model = self._model
        graph_facts = self.problem.facts.graph
        assert graph_facts is not None
        nodes = model.nodes(part_number)
        part = model.part(part_number)
        term_weight, term_clients = model.graph_clients(part)

        sample = graph_facts.checked_nodes
        is_own = (sample >= nodes.start) & (sample < nodes.stop)
        clients = term_clients.start + sample[is_own] - nodes.start
        costs = np.minimum(two_least_costs(model.own_lists(part_number), chosen).nearest, part.caps)
        return [
            np.flatnonzero(is_own),
            costs[clients] / term_weight,
            part.weights[clients] / term_weight,
        ]

    def _send_members(self, part_number: int) -> Iterator[Parcel]:
        """Send each of a part's members, with its gain, to its piece of the ranking."""
        model = self._model
        priorities, turns = self._receive_order(part_number)
        part = model.part(part_number)
        first_node = model.nodes(part_number).start

        gains = part.own_values.copy()
        for savings in model.shuffle("savings").receive(part_number):
            np.add.at(gains, savings.keys - first_node, savings[GAIN])

        is_given = part.rows.is_in(self.problem.given_rows)
        members = np.flatnonzero((turns[: len(part)] >= 0) & ~is_given)
        columns = {
            "priority": priorities[members],
            "turn": turns[members],
            GAIN: gains[members],
            NODE: first_node + members,
        }
        rows = part.rows.take(members).with_columns(columns)
        if self.problem.request.metric == "precomputed":  # the result names who is served by whom
            rows = rows.with_columns(
                {"features": model.rows(part_number).take(members)["features"]}
            )

        cuts = _sort_keys(*self.store.get("cuts", "turns"))
        keys = _sort_keys(priorities[members], turns[members])
        yield Parcel(rows, np.searchsorted(cuts, keys, "right"))

    def ranked_piece(self, piece: int) -> Rows:
        """Return one piece of the ranking in order, with each row's gain."""
        received = self._by_rank.receive(piece)
        if not received:  # an empty piece must still have the right columns
            received = [next(self._send_members(0)).rows.none()]
        rows = Rows.concat(received)
        order = np.lexsort((rows["turn"], -rows["priority"]))
        return rows.without("priority", "turn").take(order)

    def measurement(self) -> Measurement:
        """Return the selection's value on the whole table, and its cost if it has one."""
        totals = self._adoption.totals()
        value = float(totals["value"])
        goal = self.state.goal
        if goal:
            is_enough = required(self.problem.request.until) < 1 and value >= goal.value
            return Measurement(value, None, is_reached=bool(is_enough or not totals["uncovered"]))
        if not self.problem.objective.has_distances:
            return Measurement(value, None)

        cost = float(totals["distance"])
        if not self._is_cost_estimated:
            return Measurement(value, cost)
        correction, standard_error = self._estimate_cost_correction()
        return Measurement(value, cost + correction, standard_error)

    def _estimate_cost_correction(self) -> tuple[float, float]:
        """Return how far the true cost exceeds that on the graph, and the standard error of that.

        The costs on the graph are known for all rows. So the sample has to estimate only the
        difference, whose variance is much smaller than that of the costs.
        """
        model = self._model
        graph = self.problem.graph
        assert graph is not None
        squared = reduce(np.minimum, self.store.get_all(graph.records("checked"), "squared"))
        graph_term = next(term for term, _ in model.terms if term.can_lengthen_lists)
        true_distances = graph_term.distances(squared)

        sample_size = len(true_distances)
        costs = np.zeros(sample_size)
        weights = np.zeros(sample_size)
        by_part = self.store.get_all(model.records("costs"), "costs")
        for positions, part_costs, part_weights in by_part:
            costs[positions] = part_costs
            weights[positions] = part_weights

        rows = self.problem.facts.usable
        differences = rows * (weights * true_distances - costs)
        standard_error = float(differences.std()) * math.sqrt(1 / sample_size - 1 / rows)
        return float(differences.mean()), standard_error
