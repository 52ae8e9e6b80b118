"""Meets lower quotas that cross other limits, by an integer program over kinds of rows."""

import highspy
import numpy as np

from ..blocks.arrays import Floats, Ints, descending
from ..blocks.codes import Numbering, paired
from ..blocks.rows import Ragged
from ..constraints.independent_set import Incidence
from .subproblem import MOST_NODES, limits_program


def fewest_rows(incidence: Incidence, k: int, fixed: Ints, scores: Floats) -> Ints | None:
    """Few rows that keep every limit, with the fixed ones. None if the program finds none.

    Rows of the same groups are one variable, and those of the highest scores stand for it.
    """
    groups = Ragged(incidence.offsets, incidence.groups)
    codes = np.zeros(len(groups), np.int64)
    np.bitwise_xor.at(codes, groups.owners, paired(groups.codes, groups.codes + 1))
    kinds = Numbering(codes)
    least = np.bincount(kinds.numbers[fixed], minlength=len(kinds))
    program = limits_program(incidence, groups[kinds.first], k, least, np.bincount(kinds.numbers))
    variables = np.arange(len(kinds))
    program.setOptionValue("mip_max_nodes", MOST_NODES)
    program.changeColsIntegrality(len(kinds), variables, np.ones(len(kinds), np.uint8))
    program.changeColsCost(len(kinds), variables, -np.ones(len(kinds)))
    program.run()
    if program.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
        return None
    counts = np.round(program.getSolution().col_value)
    scores = scores.copy()
    scores[fixed] = np.inf
    order = descending(scores)
    order = order[np.argsort(kinds.numbers[order], kind="stable")]
    kind = kinds.numbers[order]
    return np.asarray(order[np.arange(len(order)) - np.searchsorted(kind, kind) < counts[kind]])
