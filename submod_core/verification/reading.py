"""The table and its reference rows in the checker's forms, from the readers that a run uses."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..checker.arrays import Block, Entries, Refuted, parts_of
from ..inputs.encoder import Encoder
from ..inputs.facts import Facts
from ..kernels.arrays import Ints, narrowest
from ..results.certificate import named_rows
from ..rows import block, digests
from ..rows.rows import Ragged, Rows
from ..survey.clients import with_clients
from ..survey.reference import ReadReference, reference_blocks
from .arranging import Arrangement
from .naming import Names

_FEW_CELLS = 2**16
ReadInput = Callable[[], Iterable[block.Block]]  # with the column of --id, if there is one


def plain_block(rows: Rows) -> Block:
    columns = {
        name: Entries(each.owners, each.codes, each.weights) if isinstance(each, Ragged) else each
        for name, each in rows.columns.items()
    }
    return {"row": rows.keys, **columns}


class Reader:
    """Picks up the rows that a certificate names. If those are all, it keeps them for the scan.

    Where the certificate puts all rows in an order, as a graph does, it keeps them in that order
    and in the arrays that the means lend.
    """

    def __init__(
        self, content: Mapping[str, Any], encoder: Encoder, read: ReadInput, names: Names
    ) -> None:
        self._content, self._encoder, self._read, self._names = content, encoder, read, names
        self._stated, self._means = (stated := content["problem"]["reference"]), names.means
        request, usable = encoder.request, content["claim"]["rows"] - content["claim"]["skipped"]
        self._is_columns = bool(request.needs.reference and request.needs.reference.are_columns)
        self._is_own = bool(stated) and request.reference is None and not self._is_columns
        self._holds_all = self._is_own and (stated["rows"] is None or len(stated["rows"]) == usable)
        self._places: Ints | None = None  # by row number: one more than its place, or 0
        if self._holds_all and stated["rows"] is not None:
            self._held = self._in_order(stated["rows"])
            return
        wanted = named_rows(content)
        if self._is_own and not self._holds_all:
            wanted = np.union1d(wanted, stated["rows"])
        self._holds_all |= len(wanted) == usable
        self._held = Rows.concat(
            [
                rows if self._holds_all else rows.take(rows.among(Rows(wanted, {})))
                for rows in self._first_reading()
            ]
        )

    def _in_order(self, numbers: Ints) -> Rows:
        means, count, lists = self._means, self._content["claim"]["rows"], list[Rows]()
        inverse = Arrangement(count, 1, means)
        for own in means.in_turn(parts_of(len(numbers), 1)):
            places = np.arange(own.start, own.stop)
            inverse.add(self._names.existing(numbers[own]), {"place": places + 1})
        self._places = inverse.arranged()["place"]
        table = Arrangement(len(numbers), self._encoder.width, means)
        for rows in means.in_turn(self._first_reading()):
            if (places := self._places[rows.keys] - 1).min(initial=0) < 0:
                raise Refuted(f"the reference table lacks row {rows.keys[places < 0][0]}")
            arrays = {n: each for n, each in rows.columns.items() if isinstance(each, np.ndarray)}
            table.add(places, arrays)
            if len(arrays) < len(rows.columns):
                lists.append(Rows(places, rows.without(*arrays).columns))
        return Rows(numbers, table.arranged() | dict(Rows.union(lists).columns if lists else {}))

    def _first_reading(self) -> Iterator[Rows]:
        for rows, each in self._encoded():
            self._names.check(each, rows.keys)
            vectors = rows.columns.get("features")
            if self._stated and isinstance(vectors, np.ndarray) and vectors.size > _FEW_CELLS:
                rows = rows.adding({"features": narrowest(vectors)})
            yield rows

    def _encoded(self) -> Iterator[tuple[Rows, block.Block]]:
        """The usable rows. At their end, they must have been those of the run."""
        claim, count, usable = self._content["claim"], 0, 0
        sums: dict[str, int] = {}
        for each in self._read():
            rows = self._encoder(each)[0].without("records")
            count, usable = count + len(each), usable + len(rows)
            sums = digests.added(sums, digests.digests_of(rows))
            if count <= claim["rows"]:
                yield rows, each
        found = digests.as_text(sums)
        if (count, count - usable) != (claim["rows"], claim["skipped"]):
            raise Refuted(
                f"the input has changed: it had {claim['rows'] - claim['skipped']:,} usable rows "
                f"of {claim['rows']:,}, and has {usable:,} of {count:,}"
            )
        for name, digest in self._content["input"]["digests"].items():
            if found.get(name, digest) != digest:
                what = name.removeprefix("group:").partition(":")[0].replace("_", " ")
                raise Refuted(f"the input has changed: the checksum of its {what!r} differs")

    def _at(self, places: Ints) -> Block:
        """Of the rows that it holds."""
        held, means = self._held.adding({"row": self._held.keys}), self._means
        if self._stated and self._stated["neighbours"] is not None:  # whose lists need no more
            held = held.without("features")

        def taken(column: Any, own: slice) -> Any:
            return column[places[own]]

        columns = {
            name: means.filled(len(places), partial(taken, each), int(np.prod(each.shape[1:])))
            if isinstance(each, np.ndarray)
            else each[places]
            for name, each in held.columns.items()
        }
        return plain_block(Rows(columns.pop("row"), columns)) | self._with_places(places)

    def _with_places(self, places: Ints) -> Block:
        return {} if self._places is None else {"place": places}

    def rows(self, numbers: Ints) -> Block:
        if self._places is None:
            return self._at(_places_of(self._held.keys, numbers, "the input"))
        if not (places := self._places[self._names.existing(numbers)]).all():
            raise Refuted(f"the input has no usable row {numbers[places == 0][0]}")
        return self._at(places - 1)

    def chosen(self) -> Block:
        """Each selected row once, in the order that it holds them in."""
        numbers, means = self._content["claim"]["ranking"], self._means
        if self._places is None:
            return self.rows(np.unique(numbers))
        places, done = means.zeros((len(numbers),), np.int64), 0
        for own in means.in_turn(parts_of(len(self._held), 1)):
            found = own.start + np.flatnonzero(self._names.is_selected[self._held.keys[own]])
            places[done : (done := done + len(found))] = found
        return self._at(places[:done])

    def blocks(self) -> Iterator[Block]:
        """Any that it holds come in the reference rows' order, which keeps near ones together."""
        if not self._holds_all:
            return (plain_block(rows) for rows, _ in self._encoded() if len(rows))
        spans = (
            np.arange(it.start, it.stop) for it in parts_of(len(self._held), self._encoder.width)
        )
        return (plain_block(self._held.take(each)) | self._with_places(each) for each in spans)

    def reference(self, read: ReadReference) -> Block:
        """With each row's "weight", and whether they are of the input, and all of it."""
        if not (stated := self._stated):
            return {}
        if self._is_columns:
            return self._clients(read)
        rows = source = self._held
        if not self._is_own:
            source = Rows.concat([r for r, _ in reference_blocks(self._encoder.request, read, [])])
        if self._places is None:
            numbers = source.keys if stated["rows"] is None else stated["rows"]
            rows = source.take(_places_of(source.keys, _once(numbers), "the reference table"))
        is_sample = len(rows) < len(source) or (self._is_own and not self._holds_all)
        own = rows.columns.get("reference_weight", np.broadcast_to(1.0, len(rows)))
        weights = stated["weights"] if is_sample else own
        if is_sample and not (weights >= own).all():
            raise Refuted("a sampled reference row weighs less than itself")
        lists = {} if stated["neighbours"] is None else {"neighbours": stated["neighbours"]}
        kind = {"is_input": self._is_own, "is_sample": is_sample}
        return (
            plain_block(rows)
            | lists
            | kind
            | {"weight": weights, "is_whole": self._is_own and not is_sample}
        )

    def _clients(self, read: ReadReference) -> Block:
        request, count = self._encoder.request, self._encoder.dimensions
        facts = with_clients(replace(Facts(), low=np.zeros(count)), request, count, read)
        weights, stated = facts.reference_weights, self._stated["weights"]
        left_out = (stated == 0) & (weights > 0) & (request.radius is None)
        if not np.array_equal(np.where(left_out, 0, weights), stated):
            raise Refuted("the input has changed: the clients have other weights")
        kind = {"is_input": False, "is_sample": False, "is_whole": False}
        return {"weight": stated, "unreachable": np.flatnonzero(left_out), **kind}


def _once(numbers: Ints) -> Ints:
    if (np.diff(np.sort(numbers)) == 0).any():
        raise Refuted("a reference row stands twice")
    return numbers


def _places_of(keys: Ints, numbers: Ints, source: str) -> Ints:
    """The keys ascend."""
    places = np.searchsorted(keys, numbers).clip(max=len(keys) - 1)
    if len(missing := numbers[keys[places] != numbers] if len(keys) else numbers):
        raise Refuted(f"{source} has no usable row {missing[0]}")
    return places
