"""The set cover search and its relaxation, against HiGHS on programs that are written out here."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import csr_array

from submod_core.base.rows.rows import Ragged
from submod_core.solvers.set_cover.annealing import anneal
from submod_core.solvers.set_cover.instance import CoverInstance, SideConstraints
from submod_core.solvers.set_cover.relaxation import relax
from submod_core.solvers.set_cover.search import SearchSettings, find_cover

ROWS = 60
ITEMS = 30
NO_ROWS = np.empty(0, np.int64)


def as_lists(matrix):
    sparse = csr_array(matrix)
    return Ragged(sparse.indptr.astype(np.int64), sparse.indices.astype(np.uint32), sparse.data)


@dataclass
class DenseCover:
    """A cover as dense matrices, each with a line for every row."""

    amounts: np.ndarray
    targets: np.ndarray
    weights: np.ndarray
    costs: np.ndarray
    is_fixed: np.ndarray
    slack: float
    coefficients: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def instance(self):
        constraints = SideConstraints(as_lists(self.coefficients), self.low, self.high)
        return CoverInstance.of(
            as_lists(self.amounts),
            self.weights,
            self.targets,
            self.costs,
            self.is_fixed,
            self.slack,
            constraints,
        )

    def least_cost(self, is_integer):
        """Return the optimum by HiGHS, or None. A variable for each item holds its shortfall."""
        no_shortfalls = np.zeros((len(self.low), ITEMS))
        constraints = [
            LinearConstraint(np.hstack([self.amounts.T, np.eye(ITEMS)]), self.targets),
            LinearConstraint(np.append(np.zeros(ROWS), self.weights), ub=self.slack),
            LinearConstraint(np.hstack([self.coefficients.T, no_shortfalls]), self.low, self.high),
        ]
        return milp(
            np.append(self.costs, np.zeros(ITEMS)),
            constraints=constraints,
            integrality=np.append(np.full(ROWS, is_integer), np.zeros(ITEMS)),
            bounds=Bounds(
                np.append(self.is_fixed, np.zeros(ITEMS)), np.append(np.ones(ROWS), self.targets)
            ),
            options={"mip_rel_gap": 0},
        ).fun

    def is_feasible(self, rows):
        shortfalls = (self.targets - self.amounts[rows].sum(axis=0)).clip(0)
        usage = self.coefficients[rows].sum(axis=0)
        return (
            shortfalls @ self.weights <= self.slack + 1e-9
            and self.is_fixed[rows].sum() == self.is_fixed.sum()
            and ((self.low <= usage) & (usage <= self.high)).all()
        )


def random_cover(seed):
    """Return a cover under a count, a budget and two crossing quotas, which mostly bind."""
    random = np.random.default_rng(seed)
    amounts = (random.random((ROWS, ITEMS)) < 0.15).astype(float)
    targets = np.ones(ITEMS)
    if seed % 2:
        amounts *= random.integers(1, 4, amounts.shape)
        targets *= 3
    targets = np.minimum(targets, amounts.sum(axis=0))
    weights = random.uniform(0.5, 2, ITEMS)
    size = 16 if seed % 2 else 10
    in_group = np.arange(ROWS)[:, None] % 4 == np.arange(4)
    in_other_group = np.arange(ROWS)[:, None] % 3 == np.arange(3)
    return DenseCover(
        amounts,
        targets,
        weights,
        costs=random.integers(1, 20, ROWS).astype(float),
        is_fixed=np.arange(ROWS) < seed % 3,
        slack=0.1 * weights @ targets if seed % 4 > 1 else 0.0,
        coefficients=np.c_[np.ones(ROWS), random.integers(1, 9, ROWS), in_group, in_other_group],
        low=np.array([size * (seed % 5 == 0), 0, 0, 0, 0, 0, 3, 3, 0], float),
        high=np.array([size, 4 * size, *[size // 4 + 1] * 4, *[np.inf] * 3], float),
    )


def solve(cover, seed=0):
    instance = cover.instance()
    relaxation = relax(instance, max_work=3e8, tolerance=1e-7)
    settings = SearchSettings(np.ceil(relaxation.bound - 1e-6), effort=1.0, seed=seed)
    return relaxation, find_cover(instance, relaxation, NO_ROWS, settings)


@pytest.mark.parametrize("seed", range(20))
def test_the_bound_is_the_relaxations_and_the_cover_is_nearly_optimal(seed):
    cover = random_cover(seed)
    relaxation, rows = solve(cover)
    assert relaxation.bound == pytest.approx(cover.least_cost(is_integer=False), rel=1e-5)
    assert cover.is_feasible(rows)
    assert cover.costs[rows].sum() <= 1.02 * cover.least_cost(is_integer=True)


@pytest.mark.parametrize("seed", range(4))
def test_upper_limits_that_do_not_bind_change_nothing(seed):
    cover = random_cover(seed)
    unlimited = replace(cover, low=0 * cover.low, high=np.full(len(cover.high), np.inf))
    limited = replace(unlimited, high=0.8 * cover.coefficients.sum(axis=0))
    relaxation, rows = solve(unlimited)
    limited_relaxation, limited_rows = solve(limited)
    assert limited_relaxation.bound == relaxation.bound
    assert limited_rows.tolist() == rows.tolist()


def test_limits_that_rule_out_every_cover_give_none():
    cover = random_cover(0)
    cover.high[0] = 2
    cover.low[0] = 0
    assert cover.least_cost(is_integer=False) is None
    relaxation, rows = solve(cover)
    assert relaxation.rules_out(cover.instance())
    assert rows is None


@pytest.mark.parametrize("scale", [0, 1e-9, 1e12])
def test_a_few_costs_of_another_magnitude_do_no_harm(scale):
    cover = random_cover(4)
    cover.costs[5::7] *= scale
    relaxation, rows = solve(cover)
    assert relaxation.bound == pytest.approx(cover.least_cost(is_integer=False), rel=1e-4)
    assert cover.costs[rows].sum() == pytest.approx(cover.least_cost(is_integer=True), rel=0.02)


def test_annealing_covers_a_ring_twice_with_few_more_rows_than_needed():
    # Row i holds the items i to i + 5, so a third of the rows can cover each item twice.
    size = 600
    items = (np.arange(size)[:, None] + np.arange(6)) % size
    lists = Ragged(6 * np.arange(size + 1), items.ravel())
    ones = np.ones(size)
    instance = CoverInstance.of(
        lists, ones, 2 * ones, ones, np.zeros(size, bool), 0.0, SideConstraints.none(size)
    )
    rows = anneal(instance, np.arange(size), ones, slack_dual=0.0, sweeps=500, seed=0)
    missing = (2 - np.bincount(items[rows].ravel(), minlength=size)).clip(0).sum()
    assert len(rows) + missing <= 1.1 * size / 3
