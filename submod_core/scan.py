"""The parallel part of a pass: screen each block, price it, and keep its promising rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .bound import Ledger, kept_matroid
from .inputs.encoder import Block
from .inputs.tables import blocks_of
from .local_search import LanePass
from .objectives.base import Prices, gain_prices
from .pool import Pool
from .problem import Problem
from .rows import Rows
from .schedule import Threshold
from .shortlist import SCORE, Shortlist
from .sizing import piece_rows
from .state import State
from .threads import Locked


class Harvest(Locked):
    """What a scan gathers besides the survivors. Parts merge in any order to the same result."""

    def __init__(self, ledgers: dict[str, Ledger], pool: Pool, gainers: Pool) -> None:
        super().__init__()
        self.ledgers, self.pool, self.gainers = ledgers, pool, gainers
        self.best_single = Shortlist(1)
        self.rows = 0

    def merge(self, other: Harvest) -> None:
        for name, ledger in self.ledgers.items():
            ledger.merge(other.ledgers[name])
        self.pool.merge(other.pool)
        self.gainers.merge(other.gainers)
        self.best_single.merge(other.best_single)
        self.rows += other.rows

    def bound(self) -> float:
        return min(ledger.bound() for ledger in self.ledgers.values())

    def best_single_gain(self) -> float:
        return float(self.best_single.best()[SCORE].max(initial=0.0))

    def promising(self, most: int) -> list[Rows]:
        witnesses = [ledger.best() for ledger in self.ledgers.values()]
        return [*witnesses, *self.pool.rows(most), *self.gainers.rows(most)]


@dataclass(frozen=True)
class Screened:
    rows: int
    survivors: list[Rows]  # for each lane


class Scan:
    """Threads may add blocks at the same time.

    A row that a lane's first solution rejects counts as having arrived before all others, and
    so changes nothing. Only the other rows survive.
    """

    def __init__(self, problem: Problem, state: State, threshold: Threshold) -> None:
        self._problem, self._state = problem, state
        objective, matchoid = problem.objective, problem.matchoid
        self._lanes = [
            (lane.solution, LanePass(problem, lane, threshold).gate(lane.solution))
            for lane in state.lanes or []
        ]
        # The set that gains are measured against: with no lanes yet, those of single rows.
        self._anchor = problem.included if state.lanes is None else state.best
        if objective.monotone:
            self._anchor = self._lanes[0][0]
        self._appraise = objective.appraiser(self._anchor, state.multipliers)
        kept, fitted = kept_matroid(matchoid), objective.prices(state.multipliers)
        ledgers = {"fitted": Ledger(problem, kept, fitted, state.tolls)}
        for at, matroid in enumerate(matchoid.matroids[1:]):
            if not matroid.limits:
                ledgers[f"fitted:{at}"] = Ledger(problem, matroid, fitted, {})
        if objective.monotone:
            ledgers["gains"] = Ledger(problem, kept, gain_prices(objective, self._anchor), {})
        self._singles: Prices | None = None
        if objective.loose_for_few and not state.history:
            self._singles = gain_prices(objective, self._anchor.none())
            ledgers["singles"] = Ledger(problem, kept, self._singles, {})
        size = problem.pool_size
        pools = (Pool(share, matchoid.k, matchoid.limits) for share in (size // 2, size // 6))
        self.harvest = Harvest(ledgers, *pools)

    def pieces(self, block: Block, threads: int) -> Iterator[Block]:
        """The block in the sizes that are best to add."""
        problem = self._problem
        size = piece_rows(problem.request, problem.encoder.width, problem.facts.rows, threads)
        return blocks_of(block, size)

    def add(self, block: Block) -> Screened:
        problem, harvest = self._problem, self.harvest
        rows = problem.objective.prepare(problem.encoder(block)[0])
        found = self._appraise(rows)
        gains = np.where(rows.among(self._anchor), 0.0, found.gains)
        net_prices = harvest.ledgers["fitted"].enter(rows, found.prices)
        for name, ledger in harvest.ledgers.items():
            if name.startswith("fitted:"):
                ledger.enter(rows, found.prices)
        if "gains" in harvest.ledgers:
            harvest.ledgers["gains"].enter(rows, gains)
        if self._singles:
            harvest.ledgers["singles"].enter(rows, self._singles.of(rows))
        if problem.request.refine:
            harvest.pool.offer(rows, net_prices, found.homes, found.spots)
            harvest.gainers.offer(rows, gains, found.homes)
        if self._state.lanes is None:
            allowed = problem.matchoid.allowed_alone(rows, problem.included)
            harvest.best_single.offer(rows.only(), np.where(allowed, gains, 0.0))
        with harvest.lock:
            harvest.rows += len(block)
        survivors = [
            rows.take(
                gate.passes(rows, gains if solution is self._anchor else None)
                & ~rows.among(solution)
            )
            for solution, gate in self._lanes
        ]
        return Screened(len(block), survivors)
