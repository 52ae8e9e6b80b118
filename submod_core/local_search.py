"""One pass of Huang, Thiery and Ward's local search, for one lane."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .arrays import Floats, Mask
from .codes import lottery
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

    def __init__(self, problem: Problem, solution: Rows, alpha: float, beta: float) -> None:
        self._solution, self._alpha, self._beta = solution, alpha, beta
        increments = problem.objective.increments(solution).copy()
        pinned = len(problem.included)
        assert (solution.keys[:pinned] == problem.included.keys).all()
        increments[:pinned] = np.inf
        self._evictions = problem.matchoid.exchange(solution, increments)
        self._gains = problem.objective.gains(solution)

    def passes(self, rows: Rows, gains: Floats | None = None) -> Mask:
        gains = self._gains(rows) if gains is None else gains
        evicted, worth = self._evictions(rows)
        # A row of no gain may take a free place, but not another's.
        useful = (gains > 0) | (evicted.max(axis=1) < 0)
        return np.asarray((gains >= self._alpha + (1 + self._beta) * worth) & useful)

    def admit(self, row: Rows) -> Rows:
        """The solution with this one row at its end, and without those it evicts."""
        evicted = self._evictions(row)[0][0]
        staying = np.setdiff1d(np.arange(len(self._solution)), evicted)
        return Rows.concat([self._solution.take(staying), row])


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
        return Gate(self.problem, solution, self.lane.alpha, self.threshold.beta)

    def work_off(self, progress: Progress, waiting: list[Rows]) -> Progress:
        """Offer the waiting survivors, in the order of their keys."""
        rows = Rows.union([progress.buffer.none(), *waiting])
        if not len(rows):
            return progress
        solution, buffer, accepted = progress.solution, [progress.buffer], progress.accepted
        capacity, gate = max(self.lane.buffer, 1), self.gate(solution)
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
            solution, accepted = gate.admit(full.take([drawn])), accepted + 1
            gate, rest = self.gate(solution), full.take(np.arange(capacity) != drawn)
            buffer = [rest.take(gate.passes(rest)) if len(rest) else rest]
            held = len(buffer[0])
        return Progress(solution, Rows.concat(buffer), progress.survivors + len(rows), accepted)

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
