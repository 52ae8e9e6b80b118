"""The sparse solver's problem, cut into parts that are read from a store one at a time.

The problem has the form of facility location (see `SparseTerm`). Each row of the table is a
*candidate* for selection, and its number is its *node*. A *client* is something that selected rows
serve, such as a point to represent or an item to cover. It lists the candidates that can serve it,
each with a cost, and pays the lowest cost among those selected. The value of a selection is the sum
of its rows' linear terms, minus what the clients pay, up to a constant.

A *part* owns a range of nodes and some of the clients, and is small enough for one task. Its *halo*
consists of the other parts' candidates that its clients list, and the other parts' clients that
list its candidates.

Within a part, candidates and clients have *local numbers*: the part's own come first, and those of
the halo follow. Between parts, a candidate is known by its node, and a client by its *client id*.

`building.py` writes the parts' records. All other stages read them through `SparseModel`.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints, Mask, overlapping_segments
from submod_core.base.rows.rows import Ragged, Rows
from submod_core.base.rows.sparse import Index
from submod_core.base.tasks.shuffle import Parcel, Shuffle
from submod_core.base.tasks.stage import Store, numbered_names
from submod_core.data.graph.graph import NODE
from submod_core.data.graph.staging import staged_rows
from submod_core.model.objectives.common.sparse_term import SparseTerm
from submod_core.model.problem import Problem

from .constraint_rows import Coefficients, ConstraintRows

# A client id has the part's number in its high bits, and the local number in this many low bits.
CLIENT_BITS = 32

# Each part is stored as two records: "clients", which is written before the parts have exchanged
# their halos, and "part", which is written afterwards. A record consists of numbered pieces that
# can be read separately.
OWN_LISTS = 0  # in "clients": the lists of the part's own clients
HALO_LISTS = 1  # in "part": the lists of the halo's clients, with only this part's candidates
REVERSE_LISTS = 2  # in "part": the clients of each own candidate
PART_FIELDS = 3  # the fields of `Part`: all in "part", and those known so far in "clients"

_Piece = TypeVar("_Piece")


class CostLists(NamedTuple):
    """A sparse matrix of costs in CSR form, which kernels can take.

    List i is `entries[offsets[i] : offsets[i + 1]]`, and `costs` has the cost of each entry. The
    entries are local numbers: of candidates in a client's list, or of clients in a reverse list.
    """

    offsets: Ints
    entries: Index
    costs: Floats

    @staticmethod
    def of(lists: Ragged) -> CostLists:
        """Return a ragged array in the array types that the kernels are compiled for."""
        return CostLists(*lists.for_kernels())


@dataclass(frozen=True, eq=False)
class Part:
    """All the data of one part, except for its lists. Its length is its number of own candidates.

    Costs and values are already multiplied by the weight of their term in the objective. The
    fields are stored under these names.

    Attributes:
        rows: The own candidates, with the columns that constraints read. The fields up to and
            including `lengths` are indexed by own candidate.
        values: The candidate's value in the objective's linear terms.
        penalties: The total weight of the candidate's edges, in `graph-cut`. It is unrelated to the
            penalty ρ in `multipliers.py`.
        taken: The candidate's coefficients in the linear constraints of `constraint_rows.py`.
        is_fixed: Whether --include puts the candidate into every selection.
        is_affordable: Whether it fits the budgets by itself. If not, the bound leaves it out.
        is_allowed: Whether it satisfies all constraints together with the rows of --include. If
            not, the search never selects it.
        is_exposed: Whether it shares a client with a candidate of another part, or serves a client
            of another part. Moving it then affects that part.
        spread: The number of parts that have a client that lists it, always counting its own.
        lengths: The length of the node's neighbour list. Empty until `lengthening.py` has made some
            lists longer than the graph's.
        term_starts: Offsets into the own clients, which are grouped by term of the objective.
        codes: An identifier of the client that only its term interprets, such as an item's code.
            This field, `weights`, `caps` and `charges` are indexed by own client.
        weights: The client's weight.
        caps: A lower bound on the client's cost for any candidate that it does not list. Its
            Lagrange multiplier must not exceed this, or the bound would be invalid.
        charges: The cost that the local search assumes for the client if it lists no selected row.
            It may exceed the cap.
        halo_nodes: The nodes of the halo's candidates, ascending.
        halo_clients: The ids of the halo's clients, ascending.
        candidate_readers: An array of shape (2, n). Each column has the local number of an own
            candidate, and a part whose halo has that candidate.
        client_readers: The same for the own clients.
    """

    rows: Rows
    values: Floats
    penalties: Floats
    taken: Ragged
    is_fixed: Mask
    is_affordable: Mask
    is_allowed: Mask
    is_exposed: Mask
    spread: Ints
    lengths: Ints

    term_starts: Ints
    codes: Ints
    weights: Floats
    caps: Floats
    charges: Floats

    halo_nodes: Ints
    halo_clients: Ints
    candidate_readers: Ints
    client_readers: Ints

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def client_count(self) -> int:
        """The number of own clients."""
        return len(self.caps)

    @cached_property
    def coefficients(self) -> Coefficients:
        """The own candidates' coefficients in the constraint rows, in the form for kernels."""
        return Coefficients.of(self.taken)

    @cached_property
    def own_values(self) -> Floats:
        """Each candidate's linear term: what it adds to the value apart from serving clients.

        In `graph-cut`, an edge costs its weight only if both of its ends are selected. To model
        that, the weight is subtracted here from both ends, and the edge is a client that adds the
        weight back once if either end is selected.
        """
        return self.values - self.penalties


def client_ids(part_number: int, local_numbers: Ints) -> Ints:
    """Return the ids by which all parts know these own clients of a part."""
    return part_number << CLIENT_BITS | local_numbers


def fields_of(instance: Any) -> dict[str, Any]:
    """Return a dataclass's fields by name, without the deep copy that `asdict` makes."""
    return {declared.name: getattr(instance, declared.name) for declared in fields(instance)}


@dataclass(frozen=True, eq=False)
class SparseModel:
    """A handle on the stored parts of a problem. Its length is the number of parts.

    Attributes:
        problem: The objective and the constraints.
        work: The store for the temporary records that stages pass to each other.
        checkpoints: The store for the parts' solutions.
        part_rows: The number of candidates in each part but the last.
        version: A label in the names of the parts' records. It changes whenever neighbour lists are
            lengthened.
    """

    problem: Problem
    work: Store
    checkpoints: Store
    part_rows: int
    version: str
    # The pieces read so far, by record and piece. Used only if the model has exactly one part.
    _cache: dict[tuple[str, int], Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return -(-self.problem.facts.usable // self.part_rows)

    @cached_property
    def offsets(self) -> Ints:
        """The first node of each part, followed by the number of nodes."""
        return np.minimum(np.arange(len(self) + 1) * self.part_rows, self.problem.facts.usable)

    def nodes(self, part_number: int) -> range:
        """Return the nodes of a part's own candidates."""
        start, stop = self.offsets[part_number : part_number + 2].tolist()
        return range(start, stop)

    def parts_in(self, nodes: range) -> Iterator[tuple[int, slice]]:
        """Yield each part that owns some of these nodes, with the local numbers of those."""
        return overlapping_segments(self.offsets, nodes)

    def rows(self, part_number: int) -> Rows:
        """Read a part's encoded rows. With a neighbour graph, the feature vectors are left out."""
        nodes = self.nodes(part_number)
        graph = self.problem.graph
        if graph is None:
            return staged_rows(self.parts_store, nodes).with_columns({NODE: np.asarray(nodes)})
        pieces = [
            graph.column_rows(shard).between(span.start, span.stop)
            for shard, span in graph.pieces(nodes)
        ]
        return Rows.concat(pieces)

    @cached_property
    def terms(self) -> list[tuple[SparseTerm, float]]:
        """The objective's terms, each with its weight."""
        weights = (term.weight for term in self.problem.request.terms)
        return list(zip(self.problem.objective.sparse_terms(), weights, strict=True))

    def terms_in(self, part: Part) -> Iterator[tuple[SparseTerm, float, slice]]:
        """Yield each term, its weight, and its slice of the part's own clients."""
        for index, (term, weight) in enumerate(self.terms):
            start, stop = part.term_starts[index : index + 2].tolist()
            yield term, weight, slice(start, stop)

    def graph_clients(self, part: Part) -> tuple[float, slice]:
        """Return the weight and the clients of the term whose lists are the nearest neighbours.

        That term must exist. It has one client for each own candidate, in the same order.
        """
        terms = self.terms_in(part)
        return next((weight, clients) for term, weight, clients in terms if term.can_lengthen_lists)

    @cached_property
    def constraints(self) -> ConstraintRows:
        """The problem's constraints as linear inequalities."""
        groups = []
        if self.problem.matchoid.limits:
            groups = self.parts_store.get("model-groups", "codes")
        return ConstraintRows.of(self.problem, groups)

    # The parts' records

    @property
    def parts_store(self) -> Store:
        """The run's work store, which holds the staged rows and the parts' records.

        It is usually the same as `work`. It differs when a caller has replaced `work`, for example
        with a store in memory.
        """
        assert self.problem.stores is not None
        return self.problem.stores.work

    @property
    def prefix(self) -> str:
        """The start of the names of this version's records."""
        return f"model-{self.version}-"

    @property
    def is_built(self) -> bool:
        """Whether all records of this version exist."""
        return self.parts_store.has(f"{self.prefix}built")

    def with_version(self, version: str) -> SparseModel:
        """Return a handle on another version of the parts, which need not be built yet."""
        return replace(self, version=version, _cache={})

    def records(self, name: str) -> list[str]:
        """Return the names of one record for each part: `name-0`, `name-1` and so on."""
        return numbered_names(name, len(self))

    def part(self, part_number: int) -> Part:
        """Read a part, without its lists."""
        return self._read("part", part_number, PART_FIELDS, lambda content: Part(**content))

    def own_lists(self, part_number: int) -> CostLists:
        """Read the candidates that each own client of a part lists, the cheapest first."""
        return self._read("clients", part_number, OWN_LISTS, CostLists.of)

    def all_lists(self, part_number: int) -> CostLists:
        """Read the lists of a part's own clients, followed by those of its halo's clients.

        The list of a client in the halo has only the candidates that this part owns.
        """
        own = self.own_lists(part_number)
        if len(self) == 1:
            return own
        halo = self._read("part", part_number, HALO_LISTS, CostLists.of)
        return CostLists.of(Ragged.concat([Ragged(*own), Ragged(*halo)]))

    def reverse_lists(self, part_number: int) -> CostLists:
        """Read the clients, own or in the halo, that list each own candidate of a part."""
        return self._read("part", part_number, REVERSE_LISTS, CostLists.of)

    def _read(
        self, record: str, part_number: int, piece: int, convert: Callable[[Any], _Piece]
    ) -> _Piece:
        """Return one piece of a part's record, after `convert` has been applied to it."""
        if (record, piece) in self._cache:
            return cast(_Piece, self._cache[record, piece])
        name = f"{self.prefix}{record}-{part_number}"
        content = convert(next(self.parts_store.pieces([name], piece)))
        if len(self) == 1:  # one task then runs many rounds, which all read the same pieces
            self._cache[record, piece] = content
        return content

    # Messages between parts

    def shuffle(self, name: str) -> Shuffle:
        """Return the shuffle of this name, in which every part can send rows to every part."""
        return Shuffle(self.work, name, len(self), len(self))

    def candidate_parcels(
        self, part_number: int, part: Part, columns: Mapping[str, Any]
    ) -> Iterator[Parcel]:
        """Yield the parcels that send per-candidate values to the parts that need them.

        Each of the `columns` has one value for each own candidate. Other parts receive the values
        for their halos, and the part itself receives all of them.
        """
        rows = Rows(np.asarray(self.nodes(part_number)), columns)
        candidates, readers = part.candidate_readers
        yield Parcel(rows, readers, candidates)
        yield Parcel(rows, np.full(len(rows), part_number, np.uint32))

    def receive_by_candidate(self, shuffle: str, part_number: int, part: Part) -> dict[str, Any]:
        """Return the columns that a part was sent for its candidates, own and in the halo."""
        pieces = self.shuffle(shuffle).receive(part_number)
        return _in_local_order(pieces, self.nodes(part_number).start, len(part))

    def receive_by_client(self, shuffle: str, part_number: int, part: Part) -> dict[str, Any]:
        """Return the columns that a part was sent for its clients, own and in the halo."""
        pieces = self.shuffle(shuffle).receive(part_number)
        return _in_local_order(pieces, part_number << CLIENT_BITS, part.client_count)


def _in_local_order(pieces: list[Rows], first: int, count: int) -> dict[str, Any]:
    """Join the rows that a part received into columns that are indexed by local number.

    Args:
        pieces: One row for each candidate, or for each client, keyed by its node or client id.
        first: The key of the part's first own candidate or client.
        count: The number of own ones, whose keys are consecutive.
    """
    if not pieces:  # the part has no client at all, so every column is empty
        return defaultdict(lambda: np.empty(0))
    if len(pieces) == 1 and len(pieces[0]) == count:  # it has no halo
        return dict(pieces[0].columns)

    rows = Rows.concat(pieces)
    is_own = (rows.keys >= first) & (rows.keys < first + count)
    # Each sender's keys ascend, and a stable sort merges such runs in nearly linear time.
    order = np.argsort(np.where(is_own, rows.keys - first - count, rows.keys), kind="stable")
    return dict(rows.take(order).columns)
