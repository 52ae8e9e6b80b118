"""Declares --exactly: a selection has k rows, and no fewer.

To a search, that is a lower quota of k on a group that holds every row. The quota belongs to no
matroid, because it allows the same independent sets as -k does. So it does not raise p.
"""

from collections.abc import Iterator
from typing import Annotated, TypedDict

import numpy as np

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import Ints
from submod_core.base.rows.block import Block, Faults
from submod_core.base.rows.ranking import Ranking
from submod_core.data.inputs.facts import Facts
from submod_core.data.request.needs import Column, Needs
from submod_core.data.request.options import Option, check_bool
from submod_core.data.request.request import Request
from submod_core.data.request.table_request import TableRequest

from .base import ALL_ROWS, GroupLimit
from .declaration import ConstraintDeclaration

_GROUP = 0  # the code of the one group


class MinimumSize(GroupLimit):
    """A lower quota on the group of all rows."""

    def __init__(self, size: int) -> None:
        super().__init__(ALL_ROWS, lowers={_GROUP: size})
        self.size = size


class ExactSizeOptions(TypedDict, total=False):
    """The option that makes -k a lower limit too."""

    exactly: Annotated[
        bool,
        Option(
            "", "select exactly k rows, even if some lower the value", check_bool, default=False
        ),
    ]


def _one_group(_request: TableRequest, block: Block, _faults: Faults) -> Ints:
    return np.full(len(block), _GROUP)


def _check_k_is_given(request: Request) -> None:
    if request.k is None and not request.k_share:
        hint = " A spanning tree has one edge fewer than vertices." if request.acyclic else ""
        raise InputError(f"--exactly needs -k, the number of rows.{hint}")


def too_few_rows_error(k: int, max_rows: int, limited_by: str) -> InputError:
    """Return the error for a k that is more than some constraint, or the table, allows."""
    rows = "row" if k == 1 else "rows"
    return InputError(
        f"--exactly needs {k:,} {rows}, but {limited_by} allows at most {max_rows:,}."
    )


def _violations(request: Request, facts: Facts, rows: Ranking) -> Iterator[str]:
    if len(rows) < facts.k:
        yield f"it has {len(rows):,} of the {facts.k:,} rows that --exactly needs"


_NEEDS = Needs(columns=(Column(ALL_ROWS, _one_group),), request_checks=(_check_k_is_given,))

DECLARATION = ConstraintDeclaration(
    ExactSizeOptions,
    needs=lambda _: _NEEDS,
    build=lambda _, facts: [MinimumSize(facts.k)],
    stated=lambda _: {"exactly": True},
    violations=_violations,
    requirements=lambda request: {ALL_ROWS: f"{request.k:,} rows"},
    is_matroid=True,
    is_linear=True,
    uncapped=("exactly",),
)
