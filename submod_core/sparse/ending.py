"""The answer in the order of its ranks, what it is worth, and the multipliers that bound it.

Each part orders its own rows by greedy, and the orders are merged by their gains.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..graph.graph import NODE
from ..graph.measuring import checked_distances
from ..kernels.arrays import Floats, Ints, Mask
from ..kernels.compiling import kernel
from ..objectives.common.objective import Multipliers
from ..problem.problem import Problem
from ..proof.state import Measured, State
from ..rows.rows import Rows
from ..tasks.exchange import Parcel
from ..tasks.stage import Record, Stage, each_task
from ..tasks.store import Store
from .measuring import reachable_weights, served_by, shares_of
from .model import CLIENT_BITS, Lists, Model, gathered
from .passes import adoption_of, model_of
from .search import Search
from .settling import Adoption
from .solution import Solution

GAIN = "gain"  # the ranking's column


@kernel
def _savings_in_order(lists: Lists, charges: Floats, priorities: Floats, turns: Ints) -> Floats:
    """What each selected row saves these clients, beside those before it. Others have no turn."""
    offsets, rows, costs = lists
    savings = np.zeros(len(turns))
    for client in range(len(charges)):
        first, its_cost = -1, 0.0
        for at in range(offsets[client], offsets[client + 1]):
            row = rows[at]
            if turns[row] >= 0 and (
                first < 0 or (-priorities[row], turns[row]) < (-priorities[first], turns[first])
            ):
                if first >= 0:
                    savings[first] += costs[at] - its_cost
                first, its_cost = int(row), costs[at]
        if first >= 0:
            savings[first] += charges[client] - its_cost
    return savings


@dataclass(frozen=True, eq=False)
class Ending:
    problem: Problem
    state: State
    store: Store

    @cached_property
    def _model(self) -> Model:
        it = model_of(self.problem, self.state)
        return Model(it.problem, self.store, it.kept, it.part_rows, it.version)

    @cached_property
    def _adoption(self) -> Adoption:
        model, given, standing = self._model, self.problem.facts.given, self.state.standing
        if given is not None:
            return adoption_of(model, self.state, given.keys, "given", self.store)

        def chosen_in(number: int) -> Mask:
            assert standing is not None and standing.best is not None
            return Solution.load(model.kept, standing.best, number).chosen[
                : len(model.nodes(number))
            ]

        return Adoption(model, self.state, chosen_in, "best", self.store)

    def stages(self) -> list[Stage]:
        model = self._model
        return [
            *self._adoption.stages(),
            *model.exchange("charges").stages("Send the charges", self._charges),
            *model.exchange("turns").stages("Order the parts", self._order),
            each_task("Work out the gains", self.store, model.records("gains"), self._gains),
        ]

    def _charges(self, number: int) -> Iterator[Parcel]:
        part = self._model.part(number)
        rows = Rows(number << CLIENT_BITS | np.arange(len(part.caps)), {"charge": part.charges})
        yield Parcel(rows, part.client_readers[1], part.client_readers[0])
        yield Parcel(rows, np.full(len(rows), number))

    def _order(self, number: int) -> Iterator[Parcel]:
        model, limits = self._model, self._model.limits
        part, pieces = model.part(number), model.exchange("charges").receive(number)
        charges = gathered(pieces, number << CLIENT_BITS, len(part.caps), part.halo_clients)
        room = limits.room(0 * limits.low, 0 * limits.low, np.full(len(limits), np.inf))
        lists = model.all_lists(number), model.listers(number)
        search = Search(part, *lists, charges["charge"], room)
        members = np.flatnonzero(self._adoption.chosen_in(number))
        rows, gains = search.fill(np.ones(len(part)), -math.inf, members)
        priorities, turns = np.zeros(len(part)), np.full(len(part), -1)
        priorities[rows] = np.minimum.accumulate(gains)
        turns[rows] = model.nodes(number).start + np.arange(len(rows))
        return model.to_halos(number, part, {"priority": priorities, "turn": turns})

    def _gains(self, number: int) -> Record:
        model, nodes = self._model, self._model.nodes(number)
        part, pieces = model.part(number), model.exchange("turns").receive(number)
        found = gathered(pieces, nodes.start, len(part), part.halo_nodes)
        priorities, turns = found["priority"].copy(), found["turn"].copy()
        lists, chosen = model.own_lists(number), turns >= 0
        savings = _savings_in_order(lists, part.charges.copy(), priorities, turns)
        own, theirs = np.flatnonzero(chosen[: len(part)]), savings[len(part) :] != 0
        columns = {"priority": priorities, "turn": turns, GAIN: savings}
        rows = part.rows.take(own).adding({n: it[own] for n, it in columns.items()})
        rows = rows.adding({GAIN: rows[GAIN] + part.own_values[own], NODE: nodes.start + own})
        if self.problem.request.metric == "precomputed":  # to name who is served by whom
            rows = rows.adding({"features": model.rows(number).take(own)["features"]})
        halo = [part.halo_nodes[theirs], savings[len(part) :][theirs]]
        return {"rows": rows, "halo": halo, "checked": self._checked(number, chosen)}

    def _checked(self, number: int, chosen: Mask) -> list[Any] | None:
        """On an approximate graph: the sample's distances to the part, and its own sampled rows."""
        model, graph, facts = self._model, self.problem.graph, self.problem.facts.graph
        if not (graph and facts and self.problem.objective.has_distances) or facts.is_exact:
            return None
        part, nodes = model.part(number), model.nodes(number)
        term, weight, own = next(each for each in model.terms_in(part) if each[0].lengthens)
        is_own = (facts.checked_nodes >= nodes.start) & (facts.checked_nodes < nodes.stop)
        clients = own.start + facts.checked_nodes[is_own] - nodes.start
        costs = np.minimum(served_by(model.own_lists(number), chosen).nearest, part.caps)
        true = term.distances(checked_distances(graph, nodes, chosen[: len(part)]))
        return [
            true,
            np.flatnonzero(is_own),
            costs[clients] / weight,
            part.weights[clients] / weight,
        ]

    def ranking(self) -> Rows:
        """After the stages. This holds a few numbers for each selected row."""
        records = self._model.records("gains")
        rows = Rows.concat(list(self.store.get_all(records, "rows")))
        for nodes, savings in self.store.get_all(records, "halo"):
            rows[GAIN][np.searchsorted(rows[NODE], nodes)] += savings
        return rows.without("priority", "turn").take(np.lexsort((rows["turn"], -rows["priority"])))

    def measured(self) -> Measured:
        totals, facts, goal = self._adoption.totals(), self.problem.facts, self.state.goal
        value, cost = float(totals["value"]), float(totals["distance"])
        if goal:
            is_enough = self.problem.request.until < 1 and value >= goal.value
            return Measured(value, None, is_reached=bool(is_enough or not totals["uncovered"]))
        if not self.problem.objective.has_distances:
            return Measured(value, None)
        if facts.graph is None or facts.graph.is_exact:
            return Measured(value, cost)
        # The graph's distances are known for all rows, so the sample only estimates their error.
        count = len(facts.graph.checked_nodes)
        true, (costs, weights) = np.full(count, np.inf), np.zeros((2, count))
        for found, places, *own in self.store.get_all(self._model.records("gains"), "checked"):
            true = np.minimum(true, found)
            costs[places], weights[places] = own
        excess = facts.usable * (weights * true - costs)
        error = float(excess.std()) * math.sqrt(1 / count - 1 / facts.usable)
        return Measured(value, cost + float(excess.mean()), error)


def multipliers_of(problem: Problem, state: State) -> list[Multipliers]:
    """For each term, those of the least bound."""
    model, standing = model_of(problem, state), state.standing
    assert standing is not None and standing.proof is not None
    proof, density = standing.proof, standing.density or 1

    def in_part(term: int, number: int) -> tuple[Ints, Floats, Floats]:
        part, duals = model.part(number), Solution.load(model.kept, proof, number).duals
        shares = shares_of(duals, part.weights) / density
        if state.goal:
            shares[reachable_weights(part, model.own_lists(number)) == 0] = 1
        _, weight, own = list(model.terms_in(part))[term]
        return part.codes[own], part.weights[own] / weight, shares[own]

    return [
        term.multipliers(partial(in_part, at), len(model))
        for at, (term, _) in enumerate(model.terms)
    ]
