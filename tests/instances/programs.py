"""Limits as lines of an integer program, which HiGHS solves."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp


def highs_optimum(gains, matrix, lower, upper, whole):
    solved = milp(
        -gains,
        constraints=LinearConstraint(matrix, lower, upper),
        integrality=whole,
        bounds=Bounds(0, 1),
        options={"mip_rel_gap": 0},
    )
    assert solved.status == 0
    return -solved.fun


def random_limits(random, n, seed):
    """Columns, options, and the same limits as lines of a program."""
    first, second = random.permutation(np.arange(n) % 4), random.permutation(np.arange(n) % 5)
    ends = np.stack([random.integers(0, 8, n), random.integers(8, 14, n)], axis=1)
    kinds = [
        ({"k": 7}, [(np.ones((1, n)), 0, 7)]),
        ({"at_most": {"a": 2, "b": 1}}, [(np.eye(4)[first].T, 0, 2), (np.eye(5)[second].T, 0, 1)]),
        ({"degree": {"u,v": 1}}, [(np.eye(14)[ends].sum(axis=1).T, 0, 1)]),
        (
            {"k": 6, "at_least": {"a": 1, "b": 1}},
            [(np.ones((1, n)), 0, 6), (np.eye(4)[first].T, 1, n), (np.eye(5)[second].T, 1, n)],
        ),
    ]
    options, lines = kinds[seed % len(kinds)]
    lower, upper = (
        np.concatenate([np.full(len(line[0]), line[at]) for line in lines]) for at in (1, 2)
    )
    table = {"a": first, "b": second, "u": ends[:, 0], "v": ends[:, 1]}
    return table, options, np.vstack([line[0] for line in lines]), lower, upper
