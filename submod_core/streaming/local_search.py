"""One pass of Huang, Thiery and Ward's local search over the survivors of the screen."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..constraints.budgets import COSTS
from ..kernels.arrays import Floats, Mask
from ..objectives.common.objective import Chain
from ..problem.problem import Problem
from ..proof.schedule import Threshold
from ..proof.state import SearchState
from ..refinement.simultaneous import simultaneous_greedys
from ..rows.codes import uniform_hash
from ..rows.rows import Rows

_MOST_PENDING_ROWS = 2**20
_MOST_PENDING_BYTES = 2**27
_FIRST_LOOK = 16


class AcceptanceTest:
    """The acceptance test against one solution: f(x | S) ≥ α + (1 + β)·Σ ν(evicted)."""

    def __init__(
        self, problem: Problem, solution: Rows, chain: Chain, alpha: float, beta: float
    ) -> None:
        self._problem, self.solution, self._chain = problem, solution, chain
        self._alpha, self._beta = alpha, beta
        increments, fixed = chain.increments.copy(), len(problem.included)
        assert (solution.keys[:fixed] == problem.included.keys).all()
        increments[:fixed] = np.inf
        self._evictions = problem.matchoid.exchange(solution, increments)
        # To enter a full solution, a row must evict at least the weakest member.
        weakest = increments.min(initial=np.inf)
        is_full = len(solution) == problem.matchoid.k
        self._least_threshold = (
            alpha + (1 + beta) * weakest if is_full and weakest >= 0 else -np.inf
        )

    def accepts(self, rows: Rows, gains: Floats | None = None) -> Mask:
        gains = self._chain.gains(rows) if gains is None else gains
        if gains.max(initial=-np.inf) < self._least_threshold:
            return np.zeros(len(rows), bool)
        evicted, evicted_value = self._evictions(rows)
        # A row of no gain may take a free place, but not another's.
        useful = (gains > 0) | (evicted.max(axis=1) < 0)
        if budgets := self._problem.matchoid.budgets:
            # Negative places, which evict nobody, wrap around to the two lines of zeros.
            freed = np.pad(self.solution[COSTS], ((0, 2), (0, 0)))[evicted].sum(axis=1)
            useful &= (rows[COSTS] <= budgets.room(self.solution) + freed).all(axis=1)
        return np.asarray((gains >= self._alpha + (1 + self._beta) * evicted_value) & useful)

    def after_accepting(self, row: Rows) -> AcceptanceTest:
        """The test against S − evicted + row, with the row at the end of the order."""
        staying = ~np.isin(np.arange(len(self.solution)), self._evictions(row)[0][0])
        solution = Rows.concat([self.solution.take(staying), row])
        chain = self._chain.exchanged(staying, solution)
        return AcceptanceTest(self._problem, solution, chain, self._alpha, self._beta)


def must_process(rows: int, size: int) -> bool:
    """Whether the pending survivors are too many, or too large, to wait for sorting."""
    return rows >= _MOST_PENDING_ROWS or size >= _MOST_PENDING_BYTES


@dataclass(frozen=True, eq=False)
class Progress:
    """A search in the middle of a pass. Each step makes a new one, so a step can be run again."""

    solution: Rows
    buffer: Rows
    survivors: int = 0
    accepted: int = 0


@dataclass(frozen=True, eq=False)
class LocalSearchPass:
    problem: Problem
    search: SearchState
    threshold: Threshold

    def start(self) -> Progress:
        return Progress(self.search.solution, self.search.solution.none())

    def acceptance(self, solution: Rows) -> AcceptanceTest:
        chain = self.problem.objective.chain(solution)
        return AcceptanceTest(self.problem, solution, chain, self.search.alpha, self.threshold.beta)

    def process(self, progress: Progress, waiting: list[Rows]) -> Progress:
        """Apply the acceptance test to these survivors, in the order of their keys."""
        rows = Rows.union([progress.buffer.none(), *waiting])
        if not len(rows):
            return progress
        buffer, accepted = [progress.buffer], progress.accepted
        capacity, acceptance = max(self.search.buffer, 1), self.acceptance(progress.solution)
        at, look, held = 0, _FIRST_LOOK, len(progress.buffer)
        while at < len(rows):
            ahead = rows.between(at, at + look)
            passing = np.flatnonzero(acceptance.accepts(ahead))[: capacity - held]
            buffer.append(ahead.take(passing))
            held += len(passing)
            if held < capacity:
                at, look = at + len(ahead), min(2 * look, 8_192)
                continue
            # The buffer is full. That of the monotone algorithm holds just the row that passed.
            at, look = at + int(passing[-1]) + 1, _FIRST_LOOK
            full, drawn = Rows.concat(buffer), self.draw(accepted)
            acceptance, accepted = acceptance.after_accepting(full.take([drawn])), accepted + 1
            rest = full.take(np.arange(capacity) != drawn)
            buffer = [rest.take(acceptance.accepts(rest)) if len(rest) else rest]
            held = len(buffer[0])
        return Progress(
            acceptance.solution, Rows.concat(buffer), progress.survivors + len(rows), accepted
        )

    def draw(self, accepted: int) -> int:
        """A place in the full buffer. It follows from the seed, so a retry draws the same."""
        counter = np.array([(self.threshold.number << 40) + accepted])
        share = 1 - uniform_hash(counter, self.problem.request.seed)[0]
        return int(share * self.search.buffer)

    def finish(self, progress: Progress) -> Progress:
        """End the pass: replace the buffer with the offline solution on it."""
        if not len(progress.buffer):
            return progress
        return replace(progress, buffer=simultaneous_greedys(self.problem, progress.buffer))
