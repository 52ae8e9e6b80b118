"""What the survey learns about the groups that the constraints refer to.

It counts the rows in each group of a quota, a budget or --slots, and at each vertex of --degree and
--acyclic. From those counts follow:

* an upper bound on the size of a feasible selection, which becomes k if -k is absent or larger;
* the quotas of --balance, and whether lower quotas can be met;
* the groups of --budget-per, and whether those of --mix exist;
* notes on quotas and labels that look like mistakes.

It also finds out which quota columns are *nested*, as cities are in countries. Quotas on nested
columns form a single laminar matroid, and fewer matroids give a better approximation factor.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import permutations
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from submod_core.base.errors import InputError, did_you_mean, quoted
from submod_core.base.kernels.arrays import Ints, no_ints
from submod_core.base.rows.block import Block
from submod_core.base.rows.codes import EMPTY, NO_GROUP, Lookup, Numbering
from submod_core.base.rows.rows import Rows
from submod_core.data.inputs import cells
from submod_core.data.inputs.advice.labels import group_advice
from submod_core.data.request.request import Request
from submod_core.data.request.sizing import MAX_GROUPS, MAX_VERTICES, can_be_compiled
from submod_core.model.constraints.base import UNLIMITED
from submod_core.model.constraints.degree import degree_limits
from submod_core.model.constraints.groups import ColumnQuotas, GroupSizes, column_quotas, quotas_on
from submod_core.model.constraints.mix import mix_budgets, shares_by_column
from submod_core.model.constraints.slots import slot_groups, slots_of

# The maximum number of labels to compare with a misspelt group, as fuzzy matching is slow.
_MAX_LABELS_FOR_HINT = 5_000


@dataclass(frozen=True)
class _Histogram:
    """The number of rows in each group of one column.

    Attributes:
        codes: The code of each group.
        counts: Its number of rows.
        labels: Its value as text, or null if labels are not kept.
        is_complete: Whether all groups are listed. Once they are too many to hold, only those that
            a quota names are still counted.
    """

    codes: Ints = field(default_factory=no_ints)
    counts: Ints = field(default_factory=no_ints)
    labels: pa.Array = field(default_factory=lambda: pa.nulls(0, pa.large_string()))
    is_complete: bool = True

    @staticmethod
    def of(
        codes: Ints, column: pa.Array | None = None, positions: Ints | None = None
    ) -> _Histogram:
        """Count the occurrences of each code.

        If `column` is given, the label of `codes[i]` is the entry of `column` at `positions[i]`.
        """
        groups = Numbering(codes)
        if column is None or positions is None:
            labels = pa.nulls(len(groups), pa.large_string())
        else:
            labels = cells.to_labels(cells.to_plain_array(column).take(positions[groups.first]))
        return _Histogram(groups.codes, np.bincount(groups.numbers), labels)

    def plus(self, other: _Histogram, named: list[int], max_groups: int) -> _Histogram:
        """Return the sum of two histograms.

        If it has more than `max_groups` groups, only those whose codes are in `named` are kept.
        """
        groups = Numbering(np.append(self.codes, other.codes))
        counts = np.bincount(groups.numbers, np.append(self.counts, other.counts)).astype(np.int64)
        is_complete = self.is_complete and other.is_complete and len(groups) <= max_groups
        is_kept = np.ones(len(groups), bool) if is_complete else np.isin(groups.codes, named)
        labels = pa.concat_arrays([self.labels, other.labels]).take(groups.first[is_kept])
        return _Histogram(groups.codes[is_kept], counts[is_kept], labels, is_complete)


class _Nesting(NamedTuple):
    """Each group of an inner column, and the one group of an outer column that contains it."""

    inner: Ints
    outer: Ints


def _nesting_of(inner: Ints, outer: Ints) -> _Nesting | None:
    """Return the nesting in these pairs of codes.

    Return None if an inner group lies in two outer ones, or if the groups are too many to track.
    """
    groups = Numbering(inner)
    parents = outer[groups.first]
    is_nested = len(groups) <= MAX_GROUPS and (parents[groups.numbers] == outer).all()
    return _Nesting(groups.codes, parents) if is_nested else None


def _merge_nestings(first: _Nesting | None, second: _Nesting | None) -> _Nesting | None:
    if first is None or second is None:
        return None
    return _nesting_of(np.append(first.inner, second.inner), np.append(first.outer, second.outer))


class _EdgeSizes(NamedTuple):
    """The minimum and maximum number of vertices in an edge, for one --degree constraint."""

    fewest: int = UNLIMITED
    most: int = 0


class GroupCounts:
    """The counts of groups and vertices in some blocks of the table. They merge in any order."""

    def __init__(self, request: Request) -> None:
        self._request = request
        self._quotas = column_quotas(request)
        # For each column with quotas or budgets, the groups that an option names.
        self._named = {entry.group: list[int]() for entry in request.budget_per}
        self._named |= {family.group: family.codes.tolist() for family in mix_budgets(request)}
        for name, quotas in self._quotas.items():
            self._named.setdefault(name, []).extend(quotas.named)
        self._histograms = dict.fromkeys(self._named, _Histogram())
        # By inner and outer column. None means that the first is not nested in the second.
        self._nestings: dict[tuple[str, str], _Nesting | None] = dict.fromkeys(
            permutations(self._quotas, 2), _Nesting(no_ints(), no_ints())
        )
        self._slots = _Histogram()
        self._edge_sizes = [_EdgeSizes() for _ in degree_limits(request)]
        # The degrees of the vertices of each --degree constraint, and last those of any --acyclic.
        self._vertices = [_Histogram() for _ in self._edge_sizes]
        if request.acyclic:
            self._vertices.append(_Histogram())

    # Gathering.

    def of_block(self, block: Block, rows: Rows) -> GroupCounts:
        """Return new counts for one block, given its usable rows. `self` is not changed.

        To save time, this skips the column pairs that `self` already knows are not nested, and the
        vertices and slots that it found too numerous to count.
        """
        counts = GroupCounts(self._request)
        for name in self._histograms:
            positions = rows.keys - block.first
            histogram = _Histogram.of(rows[f"group:{name}"], block.table[name], positions)
            counts._histograms[name] = histogram
        counts._nestings = self._nestings_in(rows)

        edges_by_constraint = [rows[f"vertices:{i}"] for i in range(len(self._edge_sizes))]
        for i, edges in enumerate(edges_by_constraint):
            sizes = edges.lengths
            min_size = int(sizes.min(initial=UNLIMITED))
            counts._edge_sizes[i] = _EdgeSizes(min_size, int(sizes.max(initial=0)))
        vertices = [edges.codes for edges in edges_by_constraint]
        if self._request.acyclic:
            vertices.append(rows["ends"].reshape(-1))
        counts._vertices = [
            _Histogram.of(codes) if so_far.is_complete else so_far
            for codes, so_far in zip(vertices, self._vertices, strict=True)
        ]

        if self._request.slots and self._slots.is_complete:
            _, listed_groups = slot_groups(block, self._request)
            codes = cells.to_codes(listed_groups)
            positions = np.flatnonzero(codes != EMPTY)
            counts._slots = _Histogram.of(codes[positions], listed_groups, positions)
        return counts

    def _nestings_in(self, rows: Rows) -> dict[tuple[str, str], _Nesting | None]:
        """Return the nesting in these rows of each pair of columns that may still be nested."""
        # Only the groups that have a quota matter.
        limited = {}
        for name, quotas in self._quotas.items():
            codes = rows[f"group:{name}"]
            limited[name] = np.where(quotas.applies_to(codes), codes, NO_GROUP)

        nestings: dict[tuple[str, str], _Nesting | None] = {}
        for (inner, outer), so_far in self._nestings.items():
            if so_far is None:
                nestings[inner, outer] = None
            else:
                has_quota = limited[inner] != NO_GROUP
                nestings[inner, outer] = _nesting_of(
                    limited[inner][has_quota], limited[outer][has_quota]
                )
        return nestings

    def merge(self, other: GroupCounts) -> None:
        """Add the counts of some other blocks to these."""
        for name, named in self._named.items():
            self._histograms[name] = self._histograms[name].plus(
                other._histograms[name], named, MAX_GROUPS
            )
        for pair, nesting in self._nestings.items():
            self._nestings[pair] = _merge_nestings(nesting, other._nestings[pair])
        if self._request.slots:
            self._slots = self._slots.plus(other._slots, [], MAX_GROUPS)

        is_compiled = can_be_compiled(self._request) and not self._request.solver.stores_rows
        max_vertices = MAX_VERTICES if is_compiled else MAX_GROUPS
        self._vertices = [
            ours.plus(theirs, [], max_vertices)
            for ours, theirs in zip(self._vertices, other._vertices, strict=True)
        ]
        self._edge_sizes = [
            _EdgeSizes(min(ours.fewest, theirs.fewest), max(ours.most, theirs.most))
            for ours, theirs in zip(self._edge_sizes, other._edge_sizes, strict=True)
        ]

    # Conclusions, from the counts of the whole table. `resolve_quotas` must be called first.

    def resolve_quotas(self, request: Request) -> GroupSizes:
        """Fix the quotas that depend on k or on the sizes of the groups.

        Args:
            request: The request, resolved for the size of the table.

        Returns:
            For each column of --balance or --budget-per, an array of the sorted codes and the sizes
            of its groups.

        Raises:
            InputError: If such a column has too many groups.
        """
        purposes = {entry.group: "for --budget-per" for entry in request.budget_per}
        purposes |= dict.fromkeys(request.balance, "to --balance")
        sizes = {}
        for name, purpose in purposes.items():
            histogram = self._histograms[name]
            if not histogram.is_complete:
                raise InputError(f"Column {name!r} has more than {MAX_GROUPS:,} values {purpose}.")
            by_code = np.argsort(histogram.codes)
            sizes[name] = np.stack([histogram.codes, histogram.counts])[:, by_code]
        self._request = request
        self._quotas = column_quotas(request, sizes)
        return sizes

    @property
    def max_edge_sizes(self) -> list[int]:
        """For each --degree constraint, the maximum number of vertices in an edge."""
        return [sizes.most for sizes in self._edge_sizes]

    @property
    def has_uncounted_quota_groups(self) -> bool:
        """Whether an upper quota applies to all groups of a column that has too many to count."""
        return any(
            not self._histograms[name].is_complete and quotas.upper < UNLIMITED
            for name, quotas in self._quotas.items()
        )

    def capacities(self) -> Iterator[tuple[int, str]]:
        """Yield an upper bound on the rows that each constraint allows, with its name for messages.

        A constraint whose groups were too many to count is skipped.
        """
        request = self._request
        for name, quotas in self._quotas.items():
            histogram = self._histograms[name]
            if histogram.is_complete:
                uppers = quotas.to_group_limit().upper(histogram.codes)
                option = "--balance" if name in request.balance else "--at-most"
                yield int(np.minimum(histogram.counts, uppers).sum()), f"{option} on {name!r}"

        by_constraint = zip(degree_limits(request), self._vertices, self._edge_sizes, strict=False)
        for limit, vertices, edge_sizes in by_constraint:
            if vertices.is_complete and edge_sizes.fewest:
                total_degree = int(np.minimum(vertices.counts, limit.upper(vertices.codes)).sum())
                yield total_degree // edge_sizes.fewest, "--degree"

        slots = slots_of(request)
        if slots and self._slots.is_complete:
            slot_counts = slots.capacity(self._slots.codes)
            yield int(np.minimum(self._slots.counts, slot_counts).sum()), "--slots"

        if request.acyclic and self._vertices[-1].is_complete:
            # A forest has fewer edges than vertices.
            yield len(self._vertices[-1].codes) - 1, "--acyclic"

    def laminar_families(self) -> list[list[str]]:
        """Divide the quota columns into the fewest families whose quotas each form one matroid.

        This is graph colouring by branch and bound, which is quick as the columns are few.
        """
        best = [[name] for name in self._quotas]

        def extend(families: list[list[str]], remaining: list[str]) -> None:
            nonlocal best
            if len(families) >= len(best):
                return
            if not remaining:
                best = families
                return
            name, *rest = remaining
            for i, family in enumerate(families):
                if all(self._can_share_matroid(name, other) for other in family):
                    extend([*families[:i], [*family, name], *families[i + 1 :]], rest)
            extend([*families, [name]], rest)

        def lacks_lower_quotas(family: list[str]) -> bool:
            return not any(self._quotas[name].has_lower for name in family)

        extend([], list(self._quotas))
        # The first family's matroid also enforces k, which one with lower quotas needs in any case.
        return sorted(best, key=lacks_lower_quotas)

    def _can_share_matroid(self, first: str, second: str) -> bool:
        """Return whether one column is nested in the other, and the inner has no lower quotas."""
        return any(
            self._nestings[inner, outer] is not None and not self._quotas[inner].has_lower
            for inner, outer in ((first, second), (second, first))
        )

    def lower_groups(self, k: int, limited_by: str) -> dict[str, Ints]:
        """Check the lower quotas of each column, and return the groups that they apply to.

        Args:
            k: The upper bound on the size of a selection.
            limited_by: The name of the constraint that gives this bound, for a message.

        Returns:
            For each column with lower quotas, the sorted codes of all its groups if it has a quota
            for every group. The array is empty if it has quotas only for named groups.

        Raises:
            InputError: If a group has too few rows, or a column's quotas add up to more than k.
        """
        groups_by_column = {}
        for name, quotas in self._quotas.items():
            if not quotas.has_lower:
                continue
            groups = np.sort(self._histograms[name].codes) if quotas.lower else no_ints()
            self._check_groups_are_large_enough(quotas, groups)
            needed = int(quotas.to_group_limit(groups).lower_quotas.sum())
            if needed > k:
                option = "--balance" if quotas.is_balanced else "--at-least"
                raise InputError(
                    f"{option} on {name!r} needs {needed:,} rows, but {limited_by} allows {k:,}."
                )
            groups_by_column[name] = groups
        return groups_by_column

    def _check_groups_are_large_enough(self, quotas: ColumnQuotas, groups: Ints) -> None:
        histogram = self._histograms[quotas.name]
        limit = quotas.to_group_limit(groups)
        if quotas.lower and not histogram.is_complete:
            raise InputError(
                f"Column {quotas.name!r} has too many values for --at-least to serve each."
            )
        counts = Lookup(histogram.codes, histogram.counts, 0)(limit.lower_groups)
        too_small = np.flatnonzero(counts < limit.lower_quotas)
        if not len(too_small):
            return

        first = too_small[0]
        code = int(limit.lower_groups[first])
        count = int(counts[first])
        if not count:
            absent = self._describe_absent(quotas.name, quotas.named[code])
            raise InputError(f"--at-least cannot be met: {absent}")
        label = histogram.labels[int(np.argmax(histogram.codes == code))].as_py()
        noun = "row" if count == 1 else "rows"
        raise InputError(
            f"--at-least cannot be met: group {quoted(label)} of column {quotas.name!r} has "
            f"{count} {noun}, and needs {limit.lower_quotas[first]}."
        )

    def labels(self) -> dict[str, pa.Table]:
        """Return by column the "code" and "label" of the groups that a later message may name."""
        request = self._request
        has_several_columns = len(self._quotas) > 1
        histograms = {
            name: histogram
            for name, histogram in self._histograms.items()
            if name in self._quotas
            and (request.has_lower_quotas or (has_several_columns and histogram.is_complete))
        }
        if request.slots:
            histograms[request.slots] = self._slots
        return {
            name: pa.table({"code": histogram.codes, "label": histogram.labels})
            for name, histogram in histograms.items()
        }

    def notes(self) -> Iterator[str]:
        """Yield notes on quotas for groups that do not occur, and on suspicious labels."""
        slots_column = self._request.slots
        if slots_column and self._slots.is_complete:
            for code, value in quotas_on(self._request, slots_column).named.items():
                if code not in self._slots.codes:
                    yield (
                        f"A quota has no effect: no row lists {quoted(value)} in {slots_column!r}."
                    )
        for name, quotas in self._quotas.items():
            for code, value in quotas.named.items():
                if code not in self._histograms[name].codes:
                    yield f"A quota has no effect: {self._describe_absent(name, value)}"
        for name, histogram in self._histograms.items():
            yield from group_advice(name, histogram.labels.to_pylist())

    def check_mix(self) -> None:
        """Raise an `InputError` if --mix names a group that no row has."""
        for name, entries in shares_by_column(self._request).items():
            codes = cells.codes_of([entry.value for entry in entries])
            for entry, code in zip(entries, codes, strict=True):
                if code not in self._histograms[name].codes:
                    absent = self._describe_absent(name, entry.value)
                    raise InputError(f"--mix cannot be met: {absent}")

    def _describe_absent(self, name: str, value: str) -> str:
        """Return the end of a message on a value that a column lacks, with a spelling hint."""
        histogram = self._histograms[name]
        hint = ""
        if histogram.is_complete:
            hint = did_you_mean(value, sorted(histogram.labels.to_pylist())[:_MAX_LABELS_FOR_HINT])
        return f"no row has {quoted(value)} in column {name!r}. {hint}".strip()
