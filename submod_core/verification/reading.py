"""Reads a selection's input for the checker, and confirms that the run read the same input.

The rows are read and encoded by the same code as in a run. Constructing a `TableReader` performs a
first scan. It compares the row counts and checksums with the certificate's, gathers the statistics
from which `problem.py` derives the problem, and keeps some rows, the *held* rows:

- Usually it holds only the rows that the certificate refers to by number. The checker then reads
  the table a second time.
- If the reference rows are the whole input, it holds all rows, and the checker uses those.
- If the certificate also gives an order of all rows, as it does for a neighbour graph, it holds
  them in that order, in arrays that may be memory-mapped from temporary files.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from submod_core.base.kernels.arrays import Ints, narrow_losslessly
from submod_core.base.rows import digests
from submod_core.base.rows.block import Block as InputBlock
from submod_core.base.rows.rows import Ragged, Rows
from submod_core.data.inputs.cells import codes_of
from submod_core.data.inputs.encoder import Encoder
from submod_core.model.survey.targets import ItemSupply
from submod_core.model.survey.totals import Totals
from submod_core.run.results.certificate import referenced_rows

from .checker.arrays import Array, Block, ChunkRunner, Refuted, SparseEntries, chunk_slices
from .reference_sample import highest_undrawn_priority
from .scatter import ExternalScatter
from .selected_ids import SelectedIds

# Reads the input from its start, with the column of --id if there is one.
ReadInput = Callable[[], Iterable[InputBlock]]

# If a block's features have more values than this, they are held in the narrowest lossless dtype.
# For a smaller block, the memory saved is not worth the time to find that dtype.
_FEW_CELLS = 2**16

# Arrays for up to this many rows are cheap enough to allocate before the count is confirmed.
_MAX_UNCONFIRMED_ROWS = 2**24


def confirm_large_row_count(stated: int, read: ReadInput) -> None:
    """Raise `Refuted` if a table is said to have very many rows, and a scan finds another number.

    Arrays are allocated by the stated number, so a false one could exhaust the memory or the disk.
    A smaller number is checked later, without an extra scan.
    """
    if stated <= _MAX_UNCONFIRMED_ROWS:
        return
    count = sum(len(block) for block in read())
    if count != stated:
        raise Refuted(f"the input has changed: it had {stated:,} rows, and has {count:,}")


def to_checker_block(rows: Rows) -> Block:
    """Return encoded rows in the checker's plain form, without copying them."""
    block: Block = {"row": rows.keys}
    for name, column in rows.columns.items():
        if isinstance(column, Ragged):
            block[name] = SparseEntries(column.owners, column.codes, column.weights)
        else:
            block[name] = column
    return block


def indices_of(keys: Ints, numbers: Ints, table_name: str) -> Ints:
    """Return the index of each row number in the sorted array `keys`.

    Raises:
        Refuted: A number is not among the keys. The message calls their table `table_name`.
    """
    indices = np.searchsorted(keys, numbers).clip(max=len(keys) - 1)
    missing = numbers[keys[indices] != numbers] if len(keys) else numbers
    if len(missing):
        raise Refuted(f"{table_name} has no usable row {missing[0]}")
    return indices


class TableReader:
    """Gives the checker access to a selection's input. The constructor scans the input once.

    Attributes:
        encoder: Encodes the input as the certificate's options ask.
        read_input: Reads the input again.
        runner: Provides threads and memory for large arrays.
        claim: The certificate's `claim`.
        stated_reference: The certificate's `problem.reference`, or None.
        has_graph: Whether `stated_reference` has neighbour lists.
        clients_are_columns: Whether the reference rows, or clients, are the columns of a matrix of
            precomputed distances.
        clients_are_input: Whether they are rows of the input.
        held: The rows kept from the first scan.
        holds_all: Whether `held` has all usable rows, which are those not skipped as bad.
        totals: The statistics of the input.
        supply: The total amount of each coverage item in all rows.
        sample_cutoff: If the reference rows are a sample of the input, the highest sampling
            priority of a row outside the sample (see `reference_sample.py`). Otherwise 0.
    """

    def __init__(
        self,
        certificate: Mapping[str, Any],
        encoder: Encoder,
        read_input: ReadInput,
        selected_ids: SelectedIds,
        runner: ChunkRunner,
    ) -> None:
        request = encoder.request
        stated = certificate["problem"]["reference"]
        self._certificate = certificate
        self._selected_ids = selected_ids
        self.encoder = encoder
        self.read_input = read_input
        self.runner = runner
        self.claim = certificate["claim"]
        self.stated_reference = stated
        self._named_codes = {"include": codes_of(request.include), "given": codes_of(request.given)}

        self.has_graph = bool(stated) and stated["neighbours"] is not None
        reference_needs = request.needs.reference
        if bool(stated) != bool(reference_needs or self.has_graph):
            raise Refuted("the certificate's reference rows are not those of its options")
        self.clients_are_columns = bool(reference_needs and reference_needs.are_columns)
        self.clients_are_input = (
            bool(stated) and request.reference is None and not self.clients_are_columns
        )
        self.holds_all = self.clients_are_input and (
            stated["rows"] is None or len(stated["rows"]) == self.usable_rows
        )

        # The first scan fills these.
        self.totals = Totals()
        self.supply = ItemSupply(request)
        self.sample_cutoff = 0.0
        self._named_rows: dict[str, list[Ints]] = {option: [] for option in self._named_codes}
        # Set only if the rows are reordered. It maps a row number to 1 + the row's index in `held`,
        # or to 0 if the row is not held.
        self._ranks: Ints | None = None

        if self.holds_all and stated["rows"] is not None:
            self.held = self._read_all_in_order(stated["rows"])
        else:
            self.held = self._read_referenced_rows()
            self.holds_all |= len(self.held) == self.usable_rows

    @property
    def usable_rows(self) -> int:
        """The number of rows that are not skipped as bad."""
        return int(self.claim["rows"] - self.claim["skipped"])

    @property
    def is_reordered(self) -> bool:
        """Whether all rows are held in the certificate's order, instead of by ascending number."""
        return self._ranks is not None

    # The rows for the checker.

    def fetch_rows(self, numbers: Ints) -> Block:
        """Return the held rows with these numbers, or raise `Refuted` if one is not usable."""
        if self._ranks is None:
            return self._take_held(indices_of(self.held.keys, numbers, "the input"))

        self._selected_ids.check_in_range(numbers)
        ranks = self._ranks[numbers]
        if not ranks.all():
            raise Refuted(f"the input has no usable row {numbers[ranks == 0][0]}")
        return self._take_held(ranks - 1)

    def selected_rows(self, given: Ints) -> Block:
        """Return each selected or given row once, in the order in which the rows are held."""
        ranking = self.claim["ranking"]
        if not self.is_reordered:
            return self.fetch_rows(np.union1d(ranking, given))

        indices = self.runner.zeros((len(ranking) + len(given),), np.int64)
        count = 0
        for chunk in self.runner.iterate(chunk_slices(len(self.held), 1)):
            keys = self.held.keys[chunk]
            is_selected = self._selected_ids.is_selected[keys] | np.isin(keys, given)
            selected = chunk.start + np.flatnonzero(is_selected)
            indices[count : count + len(selected)] = selected
            count += len(selected)
        return self._take_held(indices[:count])

    def blocks(self) -> Iterator[Block]:
        """Yield all usable rows in blocks. Unless all are held, this reads the input again.

        Held rows come in the reference rows' order, which on a graph keeps near ones together.
        """
        if self.holds_all:
            for chunk in chunk_slices(len(self.held), self.encoder.width):
                indices = np.arange(chunk.start, chunk.stop)
                yield self._to_block(self.held.take(indices), indices)
        else:
            for rows, _ in self._read_and_compare():
                if len(rows):
                    yield to_checker_block(rows)

    def check_named_rows(self, option: str, stated: Ints) -> None:
        """Raise `Refuted` unless "include" or "given" names just these rows, one for each id."""
        named = np.concatenate(self._named_rows[option])
        codes = self.fetch_rows(named).get("id", named)
        is_one_to_one = np.array_equal(np.sort(codes), np.sort(self._named_codes[option]))
        if not (is_one_to_one and np.array_equal(named, np.sort(stated))):
            adjective = "included" if option == "include" else option
            raise Refuted(f"the {adjective} rows are not those of --{option}")

    def _take_held(self, indices: Ints) -> Block:
        """Return the held rows at these indices. Dense columns are copied chunk by chunk."""

        def take(column: Any) -> Any:
            if not isinstance(column, np.ndarray):
                return column[indices]
            width = int(np.prod(column.shape[1:]))
            return self.runner.build_array(
                len(indices), lambda chunk: column[indices[chunk]], width
            )

        columns = {name: take(column) for name, column in self.held.columns.items()}
        return self._to_block(Rows(take(self.held.keys), columns), indices)

    def _to_block(self, rows: Rows, indices: Ints) -> Block:
        """Return rows in the checker's form. `indices` are their positions in `held`."""
        block = to_checker_block(rows)
        if self.is_reordered:
            block["reference_index"] = indices
        return block

    # The first scan.

    def _read_referenced_rows(self) -> Rows:
        """Scan the input, and return the rows that the certificate refers to, sorted by number."""
        numbers = referenced_rows(self._certificate)
        if self.holds_all:
            return Rows.concat(list(self._first_scan()))

        if self.clients_are_input:
            numbers = np.union1d(numbers, self.stated_reference["rows"])
        wanted = Rows(numbers, {})
        return Rows.concat([rows.take(rows.is_in(wanted)) for rows in self._first_scan()])

    def _read_all_in_order(self, numbers: Ints) -> Rows:
        """Return all usable rows in the order of `numbers`, which must name each of them once."""
        self._ranks = self._invert_order(numbers)
        dense = ExternalScatter(len(numbers), self.encoder.width, self.runner)
        ragged: list[Rows] = []  # keyed by their target indices, so that `union` sorts them
        for rows in self.runner.iterate(self._first_scan()):
            indices = self._ranks[rows.keys] - 1
            if indices.min(initial=0) < 0:
                raise Refuted(f"the reference table lacks row {rows.keys[indices < 0][0]}")
            arrays: dict[str, Array] = {
                name: column
                for name, column in rows.columns.items()
                if isinstance(column, np.ndarray)
            }
            dense.add(indices, arrays)
            if len(arrays) < len(rows.columns):
                ragged.append(Rows(indices, rows.without(*arrays).columns))

        columns: dict[str, Any] = dense.finish()
        if ragged:
            columns.update(Rows.union(ragged).columns)
        return Rows(numbers, columns)

    def _invert_order(self, numbers: Ints) -> Ints:
        """Return an array with 1 + i at position `numbers[i]`, and 0 at all other positions."""
        ranks = ExternalScatter(self.claim["rows"], 1, self.runner)
        for chunk in self.runner.iterate(chunk_slices(len(numbers), 1)):
            self._selected_ids.check_in_range(numbers[chunk])
            ranks.add(numbers[chunk], {"rank": np.arange(chunk.start, chunk.stop) + 1})
        return ranks.finish()["rank"]

    def _first_scan(self) -> Iterator[Rows]:
        """Yield the usable rows, while checking the selected ids and gathering the statistics."""
        for rows, block in self._read_and_compare():
            self._selected_ids.check_input_block(block, rows.keys)
            self._gather_statistics(rows)
            self.supply.merge(ItemSupply.of(self.encoder.request, block, rows))

            features = rows.columns.get("features")
            is_large = isinstance(features, np.ndarray) and features.size > _FEW_CELLS
            if self.stated_reference and is_large:
                rows = rows.with_columns({"features": narrow_losslessly(rows["features"])})
            yield rows

    def _gather_statistics(self, rows: Rows) -> None:
        request = self.encoder.request
        if len(rows):
            totals = Totals()
            totals.measure(rows, request, self.encoder.dimensions)
            self.totals.merge(totals, 0)

        for option, codes in self._named_codes.items():
            is_named = np.isin(rows.columns.get("id", rows.keys), codes)
            self._named_rows[option].append(rows.keys[is_named])

        if self.clients_are_input and not self.holds_all:
            cutoff = highest_undrawn_priority(rows, self.stated_reference["rows"], request.seed)
            self.sample_cutoff = max(self.sample_cutoff, cutoff)

    def _read_and_compare(self) -> Iterator[tuple[Rows, InputBlock]]:
        """Yield the usable rows of each block of the input, with that block.

        Raises:
            Refuted: After the last block, the counts or checksums are not the certificate's.
        """
        claim = self.claim
        count = 0
        usable = 0
        checksums: dict[str, int] = {}
        for block in self.read_input():
            rows = self.encoder(block)[0].without("records")
            count += len(block)
            usable += len(rows)
            checksums = digests.add_digests(checksums, digests.column_digests(rows))
            if count <= claim["rows"]:  # further rows are only counted, for the message
                yield rows, block

        if (count, count - usable) != (claim["rows"], claim["skipped"]):
            raise Refuted(
                f"the input has changed: it had {self.usable_rows:,} usable rows "
                f"of {claim['rows']:,}, and has {usable:,} of {count:,}"
            )
        for name, digest in digests.format_digests(checksums).items():
            if self._certificate["input"]["digests"].get(name) != digest:
                column = name.removeprefix("group:").partition(":")[0].replace("_", " ")
                raise Refuted(f"the input has changed: the checksum of its {column!r} differs")
