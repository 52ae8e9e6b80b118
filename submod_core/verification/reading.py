"""The table and its reference rows in the checker's forms, from the readers that a run uses."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..checker.arrays import Block, Entries, Means, Refuted, parts_of
from ..inputs import cells
from ..inputs.encoder import Encoder
from ..inputs.facts import Facts
from ..kernels.arrays import Ints, narrowest
from ..results.certificate import named_rows
from ..rows import block, digests
from ..rows.rows import Ragged, Rows
from ..survey.clients import with_clients
from ..survey.reference import ReadReference, reference_blocks

_MOST_HELD_CELLS = 2**26
ReadInput = Callable[[], Iterable[block.Block]]  # with the column of --id, if there is one


def _plain(rows: Rows) -> Block:
    columns = {
        name: Entries(each.owners, each.codes, each.weights) if isinstance(each, Ragged) else each
        for name, each in rows.columns.items()
    }
    return {"row": rows.keys, **columns}


class Reader:
    """Picks up the rows that a certificate names. If those are all, it keeps them for the scan."""

    def __init__(
        self, content: Mapping[str, Any], encoder: Encoder, read: ReadInput, means: Means
    ) -> None:
        self._content, self._encoder, self._read = content, encoder, read
        self._stated = stated = content["problem"]["reference"]
        request, wanted = encoder.request, named_rows(content)
        self._is_columns = bool(request.needs.reference and request.needs.reference.are_columns)
        self._is_own = bool(stated) and request.reference is None and not self._is_columns
        usable = content["claim"]["rows"] - content["claim"]["skipped"]
        self._holds_all = self._is_own and (stated["rows"] is None or len(stated["rows"]) == usable)
        is_ordered = self._holds_all and stated["rows"] is not None
        if self._is_own and not self._holds_all:
            wanted = np.union1d(wanted, stated["rows"])
        self._holds_all |= len(wanted) == usable
        self.ids: dict[int, Any] = {}  # of the selected rows, if there is an --id
        self._kinds: list[Any] = []  # the types of the vectors, if they are read later
        is_large = is_ordered and usable * encoder.width > _MOST_HELD_CELLS and not encoder.sparse
        self._held = Rows.concat(list(self._picked(wanted, is_large)))
        self._keys, self._places = self._held.keys, None
        if is_ordered:
            order = _places_of(self._keys, _once(stated["rows"]), "the reference table")
            self._held, self._places = self._held.take(order), np.empty_like(order)
            self._places[order] = np.arange(len(order))
        if is_large:
            self._held = self._held.adding({"features": self._all_vectors(means)})

    def _picked(self, wanted: Ints, without_vectors: bool) -> Iterator[Rows]:
        name, selected = self._encoder.request.id, np.sort(self._content["claim"]["ranking"])
        for rows, each in self._encoded():
            if name:
                own = selected[slice(*selected.searchsorted([each.first, each.first + len(each)]))]
                names = cells.plain(each.table[name]).take(own - each.first).to_pylist()
                self.ids.update(zip(own.tolist(), names, strict=True))
            rows = rows if self._holds_all else rows.take(rows.among(Rows(wanted, {})))
            if self._stated and isinstance(vectors := rows.columns.get("features"), np.ndarray):
                vectors = narrowest(vectors) if vectors.size > 2**16 or without_vectors else vectors
                rows = rows.adding({"features": vectors})
                self._kinds.append(vectors.dtype)
            yield rows.without("features") if without_vectors else rows

    def _all_vectors(self, means: Means) -> Any:
        """In a second reading, straight to their places."""
        assert self._places is not None
        shape, done = (len(self._keys), self._encoder.width), 0
        vectors = means.empty(shape, np.result_type(*set(self._kinds)))
        for rows, _ in self._encoded():
            vectors[self._places[done : done + len(rows)]] = rows["features"]
            done += len(rows)
        return vectors

    def _encoded(self) -> Iterator[tuple[Rows, block.Block]]:
        """The usable rows. At their end, they must have been those of the run."""
        count, usable = 0, 0
        sums: dict[str, int] = {}
        for each in self._read():
            rows = self._encoder(each)[0].without("records")
            count, usable = count + len(each), usable + len(rows)
            sums = digests.added(sums, digests.digests_of(rows))
            yield rows, each
        claim, found = self._content["claim"], digests.as_text(sums)
        if (count, count - usable) != (claim["rows"], claim["skipped"]):
            raise Refuted(
                f"the input has changed: it had {claim['rows'] - claim['skipped']:,} usable rows "
                f"of {claim['rows']:,}, and has {usable:,} of {count:,}"
            )
        for name, digest in self._content["input"]["digests"].items():
            if found.get(name, digest) != digest:
                what = name.removeprefix("group:").partition(":")[0].replace("_", " ")
                raise Refuted(f"the input has changed: the checksum of its {what!r} differs")

    def _take(self, numbers: Ints) -> Rows:
        places = _places_of(self._keys, numbers, "the input")
        on_lists = self._stated and self._stated["neighbours"] is not None  # which need no more
        held = self._held.without("features") if on_lists else self._held
        return held.take(places if self._places is None else self._places[places])

    def rows(self, numbers: Ints) -> Block:
        return _plain(self._take(numbers))

    def blocks(self) -> Iterator[Block]:
        """Any that it holds come in the reference rows' order, which keeps near ones together."""
        parts: Iterable[Rows] = (rows for rows, _ in self._encoded())
        if self._holds_all:
            spans = parts_of(len(self._held), self._encoder.width)
            parts = (self._held.between(each.start, each.stop) for each in spans)
        return (_plain(rows) for rows in parts if len(rows))

    def reference(self, read: ReadReference) -> Block:
        """With each row's "weight", and whether they are of the input, and all of it."""
        if not (stated := self._stated):
            return {}
        if self._is_columns:
            return self._clients(read)
        source = self._held
        if not self._is_own:
            source = Rows.concat([r for r, _ in reference_blocks(self._encoder.request, read, [])])
        numbers = source.keys if stated["rows"] is None else stated["rows"]
        rows = source
        if self._places is None:
            rows = source.take(_places_of(source.keys, _once(numbers), "the reference table"))
        is_sample = len(rows) < len(source) or (self._is_own and not self._holds_all)
        own = rows.columns.get("reference_weight", np.ones(len(rows)))
        weights = stated["weights"] if is_sample else own
        if not (weights >= own).all():
            raise Refuted("a sampled reference row weighs less than itself")
        lists = {} if stated["neighbours"] is None else {"neighbours": stated["neighbours"]}
        kind = {"is_input": self._is_own, "is_sample": is_sample}
        return (
            _plain(rows)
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
