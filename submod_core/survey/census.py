"""Gathers the survey's findings, block by block. Parts merge in any order to the same result."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from ..arrays import Floats
from ..codes import Numbering, lottery, paired
from ..compiling import kernel
from ..constraints.base import GroupLimit
from ..constraints.groups import column_quotas
from ..constraints.matchoid import degree_limits
from ..constraints.quotas import Quotas
from ..errors import InputError, quoted
from ..facts import Facts
from ..inputs.cells import codes_of
from ..inputs.encoder import Block, Encoder
from ..moments import Moments
from ..objectives import build_objective
from ..pool import Pool
from ..request import Request
from ..rows import Rows
from ..shortlist import Shortlist
from ..sizing import check_k, most_k, pool_rows, reference_rows
from ..threads import Locked
from .groups import GroupCensus
from .reference import ReadReference, Reference, ReferenceSample, external_reference

_LISTED_BAD_ROWS = 1_000
_BACKDROP_ROWS = 4_000
_SALT = 0x5EED_0002
_KNOWN_WITHOUT_SURVEY = ("linear", "feature-based", "coverage", "cut")


@kernel
def _ranges(points: Floats) -> Floats:
    ranges = np.full((2, points.shape[1]), np.inf)
    ranges[1] = -np.inf
    for row in points:
        for j in range(len(row)):
            ranges[0, j], ranges[1, j] = min(ranges[0, j], row[j]), max(ranges[1, j], row[j])
    return ranges


class Census(Locked):
    """Threads may add blocks at the same time."""

    def __init__(self, encoder: Encoder) -> None:
        super().__init__()
        self._encoder = encoder
        self._request = request = encoder.request
        self._totals = _Totals()
        self._groups = GroupCensus(request)
        k = most_k(request, encoder.width) if request.k is None else request.k
        # Without -k, the size of the selection is known only once the survey is over.
        size = pool_rows(request, min(k, 25_000) if request.k is None else k, encoder.width)
        quotas = column_quotas(request).values()
        limits = [each.limit() for each in quotas] + degree_limits(request)
        self._sample, self._singles = Pool(size, k, limits), Pool(size, k, limits)
        self._lists = {"any": Shortlist(size)}
        # A rare group must not be crowded out: each keeps what its lower quota asks for.
        for each in quotas:
            if each.has_lower:
                owed = GroupLimit(f"group:{each.name}", each.lower, each.lowers)
                self._lists[each.name + ":owed"] = Shortlist(k, Quotas([owed]))
        most_owed = max((quota.limit for quota in request.at_least), default=0)
        if most_owed and len(quotas) > 1:
            self._lists["cells"] = Shortlist.per_group(8 * size, "cell", most_owed)
        self._reference = None
        if request.takes("reference") and request.reference is None and not request.precomputed:
            self._reference = ReferenceSample(
                reference_rows(request, k, encoder.width), request.seed
            )
        named = request.include + (request.given or ())
        self._named = Numbering(codes_of(named))

    def add(self, block: Block) -> int:
        """Take note of a block, and return its number of rows."""
        request = self._request
        rows, faults = self._encoder(block)
        totals = _Totals(len(block), len(block) - len(rows), faults.listed(_LISTED_BAD_ROWS))
        if len(rows):
            totals.measure(rows, request)
            names = rows.columns.get("id", rows.keys)
            totals.named = [rows.take(self._named.find(names) >= 0 if len(self._named) else [])]
            self._draw(rows)
        groups = self._groups.of_block(block, rows)
        with self.lock:
            self._totals.merge(totals, 2 * len(self._named))
            self._groups.merge(groups)
        return len(block)

    def _draw(self, rows: Rows) -> None:
        request = self._request
        draws = lottery(rows.keys, request.seed ^ _SALT)
        if request.quota_columns:
            self._sample.offer(rows, draws)
        for name, shortlist in self._lists.items():
            if name == "cells":
                cell = reduce(paired, (rows[f"group:{each}"] for each in request.quota_columns))
                shortlist.offer(rows.adding({"cell": cell}), draws)
            else:
                shortlist.offer(rows, draws)
        if self._reference:
            self._reference.offer(rows)
        terms = [
            term for term in request.terms if term.built_in and term.kind in _KNOWN_WITHOUT_SURVEY
        ]
        if terms:
            self._singles.offer(
                rows, build_objective(terms, request, Facts()).gains(rows.none())(rows)
            )

    def merge(self, other: Census) -> None:
        self._totals.merge(other._totals, 2 * len(self._named))
        self._groups.merge(other._groups)
        self._sample.merge(other._sample)
        self._singles.merge(other._singles)
        for name, shortlist in self._lists.items():
            shortlist.merge(other._lists[name])
        if self._reference and other._reference:
            self._reference.list.merge(other._reference.list)

    def conclude(self, read_reference: ReadReference) -> tuple[Facts, Rows]:
        """The facts, and the sample that the first solution is chosen from."""
        request, totals, width = self._request, self._totals, self._encoder.width
        usable = totals.read - totals.skipped
        if not usable:
            first = (
                f" All {totals.read:,} are bad, such as {totals.faults[0][1]}."
                if totals.faults
                else ""
            )
            raise InputError(f"The input has no rows to select from.{first}")
        k, limited_by = min([(usable, "the table"), *self._groups.capacities()])
        k_binds = request.k is not None and request.k < k
        if request.k is not None and k_binds:
            k, limited_by = request.k, "-k"
        check_k(request, k, width)
        named = Rows.union(totals.named)
        facts = Facts(
            rows=totals.read,
            skipped=totals.skipped,
            skipped_rows=[fault for _, fault in totals.faults],
            k=k,
            k_binds=k_binds,
            included=self._find(named, request.include, "--include"),
            given=None
            if request.given is None
            else self._find(named, request.given, "The selection"),
            nested=self._groups.nested(),
            owed_groups=self._groups.owed_groups(k, limited_by),
            edge_ends=self._groups.edge_ends,
            least_weight=totals.least_weight,
            notes=list(self._groups.notes()),
        )
        size = pool_rows(request, k, width)
        if width:
            shown = self._lists["any"].best().between(0, 2**19 // width)
            facts = replace(facts, backdrop=shown["features"][:_BACKDROP_ROWS])
        lists = [
            each.best().between(0, size if name == "any" else usable)
            for name, each in self._lists.items()
        ]
        sample = Rows.union([named, *lists, *self._sample.rows(size), *self._singles.rows(size)])
        if request.uses("cut") and len(Numbering(sample["id"])) < len(sample):
            raise InputError(
                f"cut needs one row for each node, but column {request.id!r} repeats a value."
            )
        return self._with_points(facts, read_reference), sample

    def _with_points(self, facts: Facts, read_reference: ReadReference) -> Facts:
        request, totals, width = self._request, self._totals, self._encoder.width
        if totals.ranges is not None:
            facts = replace(facts, low=totals.ranges[0], high=totals.ranges[1])
        if totals.moments is not None:
            facts = replace(
                facts, mean=totals.moments.means(), deviation=totals.moments.deviations()
            )
        if self._reference:
            reference = self._reference.drawn(reference_rows(request, facts.k, width), facts.usable)
        elif request.reference is not None:
            reference = external_reference(request, width, read_reference)
        elif request.precomputed:
            reference = Reference(np.empty(0), np.ones(width), width)
        else:
            return facts
        if len(reference.points):
            low, high = reference.points.min(axis=0), reference.points.max(axis=0)
            facts = replace(
                facts, low=np.minimum(facts.low, low), high=np.maximum(facts.high, high)
            )
        return replace(
            facts,
            reference=reference.points,
            reference_weights=reference.weights,
            reference_of=reference.drawn_from,
        )

    def _find(self, named: Rows, ids: tuple[Any, ...], who: str) -> Rows:
        """The rows with these ids, in their order."""
        wanted = Numbering(codes_of(ids))
        if len(wanted) < len(ids):
            twice = ids[int(np.argmax(wanted.numbers != np.arange(len(ids))))]
            raise InputError(f"{who} names {quoted(twice)} twice.")
        places = wanted.find(named.columns.get("id", named.keys))
        counts = np.bincount(places[places >= 0], minlength=len(ids))
        what = (
            f"in column {self._request.id!r}"
            if self._request.id
            else "as its number (give --id for other ids)"
        )
        if (counts > 1).any():
            raise InputError(
                f"{who} names {quoted(ids[int(counts.argmax())])}, which several rows have {what}."
            )
        if not counts.all():
            raise InputError(
                f"{who} names {quoted(ids[int(counts.argmin())])}, which no usable row has {what}."
            )
        return named.take(np.argsort(places)[len(places) - len(ids) :])


class _Totals:
    def __init__(
        self, read: int = 0, skipped: int = 0, faults: list[tuple[int, str]] | None = None
    ) -> None:
        self.read, self.skipped, self.faults = read, skipped, faults or []
        self.least_weight = 0.0
        self.ranges: Floats | None = None
        self.moments: Moments | None = None
        self.named: list[Rows] = []

    def measure(self, rows: Rows, request: Request) -> None:
        if request.weight:
            self.least_weight = float(rows["weight"].min())
        if request.takes("standardize"):
            self.ranges = _ranges(rows["features"])
        if request.standardize or request.takes("bandwidth"):
            self.moments = Moments.of(rows["features"])

    def merge(self, other: _Totals, most_named: int) -> None:
        self.read += other.read
        self.skipped += other.skipped
        self.faults = sorted(self.faults + other.faults)[:_LISTED_BAD_ROWS]
        self.least_weight = min(self.least_weight, other.least_weight)
        if other.ranges is not None:
            own = other.ranges if self.ranges is None else self.ranges
            self.ranges = np.stack(
                [np.minimum(own[0], other.ranges[0]), np.maximum(own[1], other.ranges[1])]
            )
        if other.moments is not None:
            self.moments = other.moments if self.moments is None else self.moments + other.moments
        if other.named and (not self.named or len(other.named[0])):
            # More rows than ids means that an id repeats, and then a few are enough to say which.
            self.named = [Rows.union(self.named + other.named).between(0, most_named)]
