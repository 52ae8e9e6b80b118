"""The paper's acceptance test, for any objective and matchoid, on whole blocks of rows.

    C = Exchange(x, S)
    accept x if f(x | S) ≥ α + (1 + β)·Σ over c in C of ν(c, S)

Exchange, the paper's Algorithm 2, gives the members that x would evict. ν(c, S) is the incremental
value of a member: its gain over the members that entered before it. The screen tests against a
fixed solution, with `AcceptanceTest`. The stateful step tests against a changing one, with
`OrderedSolution` in `solution.py`.
"""

from dataclasses import dataclass

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints, Mask
from submod_core.base.rows.rows import Rows
from submod_core.model.constraints.budgets import fit_after_evictions
from submod_core.model.problem import Problem


@dataclass(frozen=True)
class Thresholds:
    """The absolute threshold α, which is 0 for a monotone objective, and the relative one, β."""

    alpha: float
    beta: float

    def min_gain(self, lost: Floats | float) -> Floats | float:
        """Return the minimum f(x | S) for a row that evicts members whose ν sum to `lost`."""
        return self.alpha + (1 + self.beta) * lost

    def are_met(self, gains: Floats, evicted: Ints, lost: Floats) -> Mask:
        """Return which rows pass the test.

        Args:
            gains: Each row's f(x | S).
            evicted: A matrix with each row's set C, in which a negative entry is not a member.
            lost: Each row's Σ ν over C.
        """
        return np.asarray((gains >= self.min_gain(lost)) & _is_useful(gains, evicted))


def _is_useful(gains: Floats, evicted: Ints) -> Mask:
    """Return which rows gain something or evict no member. Any other exchange is pointless."""
    return np.asarray((gains > 0) | (evicted.max(axis=1) < 0))


class AcceptanceTest:
    """The test against one solution S, which never changes. Threads may share it.

    Args:
        problem: The objective and the constraints.
        solution: S in order of entry, starting with any included rows.
        thresholds: The α and β of the test.
    """

    def __init__(self, problem: Problem, solution: Rows, thresholds: Thresholds) -> None:
        self.solution = solution
        self._problem = problem
        self._thresholds = thresholds
        self._gains = problem.objective.gains(solution)
        included = len(problem.included)
        assert (solution.keys[:included] == problem.included.keys).all()
        increments = problem.objective.increments(solution).copy()
        increments[:included] = np.inf  # so that they are never evicted
        self._exchange = problem.matchoid.exchange(solution, increments)
        self._slack = problem.matchoid.budgets.slack(solution)
        # To enter a full solution, a row must evict at least the weakest member.
        weakest = increments.min(initial=np.inf)
        is_full = len(solution) == problem.matchoid.k
        self._least_lost = weakest if is_full and weakest >= 0 else -np.inf

    def gains(self, rows: Rows) -> Floats:
        """Return f(x | S) for each row."""
        return self._gains(rows)

    def accepts(self, rows: Rows, gains: Floats | None = None) -> Mask:
        """Return which rows pass the test. Their `gains` are computed unless they are given."""
        gains = self.gains(rows) if gains is None else gains
        if gains.max(initial=-np.inf) < self._thresholds.min_gain(self._least_lost):
            return np.zeros(len(rows), bool)
        evicted, lost = self._exchange(rows)
        is_passing = self._thresholds.are_met(gains, evicted, lost)
        budgets = self._problem.matchoid.budgets
        if budgets:
            members = budgets.charges(self.solution)
            is_passing &= fit_after_evictions(budgets.charges(rows), self._slack, members, evicted)
        return is_passing

    def largest_passing_beta(self, rows: Rows, gains: Floats) -> float:
        """Return ρ ≥ 0 such that none of the rows would pass with a β above ρ.

        That is the largest (f(x | S) − α) / Σ ν(c, S) − 1, rounded up, or infinity.
        """
        alpha = self._thresholds.alpha
        may_pass = gains >= alpha + max(self._least_lost, 0.0)
        if not may_pass.any():
            return 0.0
        gains = gains[may_pass]
        evicted, lost = self._exchange(rows.take(may_pass))
        is_useful = _is_useful(gains, evicted)
        if (lost[is_useful] <= 0).any():
            return np.inf
        with np.errstate(over="ignore"):
            ratio = ((gains[is_useful] - alpha) / lost[is_useful]).max(initial=0.0)
        return max(float(ratio) * (1 + 4 * self._problem.objective.rounding) - 1, 0.0)
