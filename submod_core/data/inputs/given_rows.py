"""The rows of --given, which the user already has, as in active learning.

A run with the given rows G maximises f(G ∪ S) over the selections S of other rows. The solvers
treat G as they treat the rows of --include: every solution contains it. Three things differ:

* G uses up no limit. The size limit is raised by |G|, and `exempt_given_rows` encodes these rows
  with no group and no cost, so no solver needs to know about them.
* G is ranked first, so that each gain in a result is a gain over G.
* G is left out of the result.

--min-distance is about the rows' positions and not about a limited supply, so it applies to G too.
"""

import numpy as np

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import Mask
from submod_core.base.rows.codes import NO_GROUP
from submod_core.base.rows.rows import Rows
from submod_core.data.request.options import flag
from submod_core.data.request.request import Request

from .cells import codes_of

# The constraints for which it is defined how given rows count.
_SUPPORTED_CONSTRAINTS = ("at_most", "at_least", "balance", "budget", "min_distance")


def check_given(request: Request) -> None:
    """Raise an `InputError` if --given contradicts another option."""
    if not request.given:
        return
    options = [constraint.option for constraint in request.needs.constraints]
    unsupported = [option for option in options if option not in _SUPPORTED_CONSTRAINTS]
    if request.assign:
        unsupported.append("assign")
    if unsupported:
        raise InputError(
            f"--given does not work with {flag(unsupported[0])}. Use --include, whose rows are "
            "part of the selection, and count towards every constraint."
        )

    given_codes = codes_of(request.given)
    for subject, ids in (("--include", request.include), ("The selection", request.evaluated)):
        is_given = np.isin(codes_of(ids or ()), given_codes)
        if ids and is_given.any():
            raise InputError(f"{subject} and --given both name {ids[is_given.argmax()]!r}.")


def exempt_given_rows(request: Request, rows: Rows, is_given: Mask) -> Rows:
    """Return encoded rows in which the given ones are in no group, and cost nothing."""
    columns = {}
    for name in request.quota_columns:
        column = f"group:{name}"
        columns[column] = np.where(is_given, NO_GROUP, rows[column])
    if request.budget:
        columns["costs"] = np.where(is_given[:, None], 0.0, rows["costs"])
    if request.until:
        columns["cost"] = np.where(is_given, 0.0, rows.columns.get("cost", 1.0))
    return rows.with_columns(columns)
