"""The types of the options' checked values, for the options that several modules read.

A request inherits from these classes, which is how mypy knows that `request.k` is an int or None.
The options themselves are declared and explained elsewhere, as `options.py` describes, and a test
keeps the two in step. An option that only one objective or constraint reads has its `OptionValues`
beside its declaration.
"""

from typing import Any

from .constraint_options import (
    Budget,
    BudgetPerGroup,
    Degree,
    GroupShare,
    Quota,
    Share,
    VertexCapacity,
)
from .options import OptionValues


class TableValues(OptionValues):
    """The options that say how a table is read."""

    id: str | None
    text: str | None
    model: str | None
    features: tuple[str, ...]
    standardize: bool
    metric: str
    radius: float | None
    items: str | None
    item_separator: str | None
    amount: str | None
    pairs: tuple[str, ...] | None
    undirected: bool
    similarities: bool
    transpose: bool
    reference_weight: str | None
    on_bad_row: str
    workers: int | None
    dry_run: bool
    with_: Any
    start_from: Any


class SideTableValues(OptionValues):
    """The options that give a selection's other tables: as paths, or as `select` takes them."""

    reference: Any
    item_weights: Any
    item_targets: Any


class ConstraintValues(OptionValues):
    """The options of the constraints that code outside their declarations reads.

    If -k is given as a share, `k` is None until the rows are counted. See `Request.k_share`.
    """

    k: int | None
    exactly: bool
    until: Share | None
    cost: str | None
    at_most: tuple[Quota, ...]
    at_least: tuple[Quota, ...]
    balance: tuple[str, ...]
    budget: tuple[Budget, ...]
    budget_per: tuple[BudgetPerGroup, ...]
    mix: tuple[GroupShare, ...]
    degree: tuple[Degree | VertexCapacity, ...]
    slots: str | None
    acyclic: tuple[str, ...]
    matroid: tuple[Any, ...]
    include: tuple[Any, ...]
    given: tuple[Any, ...]

    @property
    def quota_columns(self) -> list[str]:
        """The sorted columns that have quotas, and in which each row has exactly one group.

        That leaves out the column of --slots, whose cells list several groups.
        """
        columns = {quota.column for quota in self.at_most + self.at_least}
        columns.update(self.balance)
        return sorted(columns - {self.slots})


class SearchValues(OptionValues):
    """The options that size and steer the search."""

    target: float
    passes: int | None
    epsilon: float | None
    buffer: int | None
    part_rows: int | None
    refine: bool
    seed: int
    nearest: int | None
    search: str | None
    reference_size: int | str | None
    cover_times: Any
    assign: bool
