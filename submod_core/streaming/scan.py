"""The parallel part of a pass: screen each block, price it, and keep its promising rows."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..kernels.threads import Locked
from ..objectives.common.objective import Prices, gain_prices
from ..problem.problem import Problem
from ..proof.bound import DualBound, beside_matroids, kept_matroid
from ..proof.schedule import Threshold
from ..proof.state import State
from ..request.sizing import piece_rows
from ..rows.block import Block, blocks_of
from ..rows.rows import Rows
from ..sampling.greedy_basis import SCORE, GreedyBasis
from ..sampling.pool import Pool
from .local_search import LocalSearchPass


class ScanSummary(Locked):
    """A scan's dual bounds and pools. Summaries of parts merge in any order to the same result."""

    def __init__(self, dual_bounds: dict[str, DualBound], pool: Pool, by_gain: Pool) -> None:
        super().__init__()
        self.dual_bounds, self.pool, self.by_gain = dual_bounds, pool, by_gain
        self.best_single = GreedyBasis(1)
        self.shortlist: Pool | None = None  # far more rows than a pool, if a caller wants them
        self.rows = 0

    def merge(self, other: ScanSummary) -> None:
        for name, dual_bound in self.dual_bounds.items():
            dual_bound.merge(other.dual_bounds[name])
        self.pool.merge(other.pool)
        self.by_gain.merge(other.by_gain)
        self.best_single.merge(other.best_single)
        if self.shortlist and other.shortlist:
            self.shortlist.merge(other.shortlist)
        self.rows += other.rows

    def lists(self) -> list[GreedyBasis]:
        priced = [each for bound in self.dual_bounds.values() for each in bound.lists()]
        pools = [each for each in (self.pool, self.by_gain, self.shortlist) if each]
        return priced + [each for pool in pools for each in pool.lists()]

    def bound(self) -> float:
        return self.least_bound()[1]

    def least_bound(self) -> tuple[str, float]:
        bounds = ((name, each.bound()) for name, each in self.dual_bounds.items())
        return min(bounds, key=lambda pair: pair[1])

    def best_single_gain(self) -> float:
        return float(self.best_single.best()[SCORE].max(initial=0.0))

    def promising(self, most: int) -> list[Rows]:
        best_priced = [dual_bound.best() for dual_bound in self.dual_bounds.values()]
        return [*best_priced, *self.pool.rows(most), *self.by_gain.rows(most)]


@dataclass(frozen=True)
class Screened:
    rows: int
    survivors: list[Rows]  # for each search


def pieces_of(problem: Problem, block: Block, threads: int) -> Iterable[Block]:
    size = piece_rows(problem.request, problem.encoder.width, problem.facts.rows, threads)
    return blocks_of(block, size)


class Scan:
    """Screens and prices blocks. Threads may add them at the same time.

    A row that a search's initial solution rejects counts as having arrived before all others, and
    so changes nothing. Only the other rows survive.
    """

    def __init__(self, problem: Problem, state: State, threshold: Threshold) -> None:
        self._problem, self._state = problem, state
        objective, matchoid = problem.objective, problem.matchoid
        self._searches = [
            (
                search.solution,
                LocalSearchPass(problem, search, threshold).acceptance(search.solution),
            )
            for search in state.searches or []
        ]
        # The set that gains are measured against: before any search, the included rows.
        self._anchor = problem.included if state.searches is None else state.incumbent
        if objective.monotone:
            self._anchor = self._searches[0][0]
        self._price = objective.pricer(self._anchor, state.multipliers)
        kept, fitted = kept_matroid(matchoid), objective.prices(state.multipliers)
        dual_bounds = {"fitted": DualBound(problem, kept, fitted, state.limit_duals)}
        for at, matroid in enumerate(matchoid.matroids[1:]):
            if not matroid.limits:
                dual_bounds[f"fitted:{at}"] = DualBound(
                    problem, matroid, fitted, beside_matroids(state.limit_duals)
                )
        if objective.monotone:
            dual_bounds["gains"] = DualBound(
                problem, kept, gain_prices(objective, self._anchor), {}
            )
        self._singles: Prices | None = None
        if objective.tries_singleton_bound and not state.history:
            self._singles = gain_prices(objective, self._anchor.none())
            dual_bounds["singles"] = DualBound(problem, kept, self._singles, {})
        # The first prices are rough, so the rows that later ones favour rank further down.
        size, is_generous = problem.pool_size, problem.takes_seeds and not state.history
        shares = size if is_generous else size // 2, size // 6
        pools = (Pool(share, matchoid.k, matchoid.limits) for share in shares)
        self.summary = ScanSummary(dual_bounds, *pools)

    def add(self, block: Block | Rows) -> Screened:
        """A block of the input, or prepared rows."""
        problem, summary = self._problem, self.summary
        rows = (
            block
            if isinstance(block, Rows)
            else problem.objective.prepare(problem.encoder(block)[0])
        )
        found = self._price(rows)
        gains = np.where(rows.among(self._anchor), 0.0, found.gains)
        net_prices = summary.dual_bounds["fitted"].add(rows, found.prices)
        for name, dual_bound in summary.dual_bounds.items():
            if name.startswith("fitted:"):
                dual_bound.add(rows, found.prices)
        if "gains" in summary.dual_bounds:
            summary.dual_bounds["gains"].add(rows, gains)
        if self._singles:
            summary.dual_bounds["singles"].add(rows, self._singles.of(rows))
        if problem.request.refine:
            summary.pool.offer(rows, net_prices, found.nearest_member, found.locality)
            burdens = problem.burdens(rows)
            summary.by_gain.offer(
                rows, gains if burdens is None else gains / burdens, found.nearest_member
            )
        if summary.shortlist:
            summary.shortlist.offer(rows, net_prices, found.nearest_member, found.locality)
        if self._state.searches is None:
            allowed = problem.matchoid.allowed_alone(rows, problem.included)
            summary.best_single.offer(rows.only(), np.where(allowed, gains, 0.0))
        with summary.lock:
            summary.rows += len(block)
        survivors = [
            rows.take(
                acceptance.accepts(rows, gains if solution is self._anchor else None)
                & ~rows.among(solution)
            )
            for solution, acceptance in self._searches
        ]
        return Screened(len(block), survivors)
