"""One pass of Huang, Thiery and Ward's local search, for one lane."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .arrays import Floats, Mask
from .codes import lottery
from .objectives.base import Chain
from .problem import Problem
from .refinement.simultaneous import simultaneous_greedys
from .rows import Rows
from .schedule import Threshold
from .state import Lane

_ROOM_ROWS = 2**20
_ROOM_BYTES = 2**27
_FIRST_LOOK = 16


class Gate:
    """The acceptance test against one solution: f(x | S) ≥ α + (1 + β)·Σ ν(evicted)."""

    def __init__(
        self, problem: Problem, solution: Rows, chain: Chain, alpha: float, beta: float
    ) -> None:
        self._problem, self.solution, self._chain = problem, solution, chain
        self._alpha, self._beta = alpha, beta
        increments, pinned = chain.increments.copy(), len(problem.included)
        assert (solution.keys[:pinned] == problem.included.keys).all()
        increments[:pinned] = np.inf
        self._evictions = problem.matchoid.exchange(solution, increments)
        # To enter a full solution, a row must evict at least the weakest member.
        weakest = increments.min(initial=np.inf)
        is_full = len(solution) == problem.matchoid.k
        self._least_bar = alpha + (1 + beta) * weakest if is_full and weakest >= 0 else -np.inf

    def passes(self, rows: Rows, gains: Floats | None = None) -> Mask:
        gains = self._chain.gains(rows) if gains is None else gains
        if gains.max(initial=-np.inf) < self._least_bar:
            return np.zeros(len(rows), bool)
        evicted, worth = self._evictions(rows)
        # A row of no gain may take a free place, but not another's.
        useful = (gains > 0) | (evicted.max(axis=1) < 0)
        return np.asarray((gains >= self._alpha + (1 + self._beta) * worth) & useful)

    def admitting(self, row: Rows) -> Gate:
        """For the solution with this one row at its end, and without those it evicts."""
        staying = ~np.isin(np.arange(len(self.solution)), self._evictions(row)[0][0])
        solution = Rows.concat([self.solution.take(staying), row])
        chain = self._chain.exchanged(staying, solution)
        return Gate(self._problem, solution, chain, self._alpha, self._beta)


def room_is_full(rows: int, size: int) -> bool:
    """Survivors wait, so that they can be taken in the order of their keys, up to this much."""
    return rows >= _ROOM_ROWS or size >= _ROOM_BYTES


@dataclass(frozen=True, eq=False)
class Progress:
    """A lane in the middle of a pass. Each step makes a new one, so a step can be run again."""

    solution: Rows
    buffer: Rows
    survivors: int = 0
    accepted: int = 0


@dataclass(frozen=True, eq=False)
class LanePass:
    problem: Problem
    lane: Lane
    threshold: Threshold

    def start(self) -> Progress:
        return Progress(self.lane.solution, self.lane.solution.none())

    def gate(self, solution: Rows) -> Gate:
        chain = self.problem.objective.chain(solution)
        return Gate(self.problem, solution, chain, self.lane.alpha, self.threshold.beta)

    def work_off(self, progress: Progress, waiting: list[Rows]) -> Progress:
        """Offer the waiting survivors, in the order of their keys."""
        rows = Rows.union([progress.buffer.none(), *waiting])
        if not len(rows):
            return progress
        buffer, accepted = [progress.buffer], progress.accepted
        capacity, gate = max(self.lane.buffer, 1), self.gate(progress.solution)
        at, look, held = 0, _FIRST_LOOK, len(progress.buffer)
        while at < len(rows):
            ahead = rows.between(at, at + look)
            passing = np.flatnonzero(gate.passes(ahead))[: capacity - held]
            buffer.append(ahead.take(passing))
            held += len(passing)
            if held < capacity:
                at, look = at + len(ahead), min(2 * look, 8_192)
                continue
            # The buffer is full. That of the monotone algorithm holds just the row that passed.
            at, look = at + int(passing[-1]) + 1, _FIRST_LOOK
            full, drawn = Rows.concat(buffer), self.draw(accepted)
            gate, accepted = gate.admitting(full.take([drawn])), accepted + 1
            rest = full.take(np.arange(capacity) != drawn)
            buffer = [rest.take(gate.passes(rest)) if len(rest) else rest]
            held = len(buffer[0])
        return Progress(
            gate.solution, Rows.concat(buffer), progress.survivors + len(rows), accepted
        )

    def draw(self, accepted: int) -> int:
        """A place in the full buffer. It follows from the seed, so a retry draws the same."""
        counter = np.array([(self.threshold.number << 40) + accepted])
        share = 1 - lottery(counter, self.problem.request.seed)[0]
        return int(share * self.lane.buffer)

    def finish(self, progress: Progress) -> Progress:
        """The end of the pass: the buffer gives way to the offline solution on it."""
        if not len(progress.buffer):
            return progress
        return replace(progress, buffer=simultaneous_greedys(self.problem, progress.buffer))
