"""The evaluator for local search in facility location, on a sparse matrix of savings.

Each client has a *cutoff* distance, and a row saves it u·max(0, cutoff − distance). The value of a
selection is then a constant plus the sum of each client's best saving, which is the form that
`BestMatchEvaluator` takes.

Pairs beyond the cutoff are left out, so lower cutoffs make the matrix sparser. The evaluator then
underestimates the cost of a client that has no member within its cutoff, and only guides a search.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from submod_core.base.kernels.arrays import Floats
from submod_core.base.kernels.compiling import kernel
from submod_core.base.kernels.threads import parallel_imap
from submod_core.base.rows.rows import Rows
from submod_core.base.rows.sparse import CsrArrays, concat_csr, csr_from_triples, transpose_csr
from submod_core.data.neighbours.index import SPAN_UNIT, Pairs
from submod_core.model.objectives.common.best_match import BestMatchEvaluator

from .demand import Demand

# The maximum number of pairs in a matrix of savings, which limits its memory.
MAX_PAIRS = 2**24
# With more clients than this, that limit grows in proportion to their number.
_CLIENTS_AT_BASE_LIMIT = 150_000
# The maximum factor by which the limit grows.
_MAX_LIMIT_GROWTH = 4


class SavingsEvaluator(BestMatchEvaluator):
    """Evaluates selections from a pool on a matrix of savings.

    Args:
        pool: The candidates.
        by_client: For each client, the rows that save it anything, with the highest saving first.
        cutoffs: The cutoffs with which the savings were computed. They are kept as an attribute.
        exact: Whether the matrix leaves out no pair that matters.
        threads: How many threads may price the rows.
    """

    def __init__(
        self, pool: Rows, by_client: CsrArrays, cutoffs: Floats, exact: bool, threads: int
    ) -> None:
        super().__init__(pool, transpose_csr(by_client, len(pool)), by_client, threads)
        self.cutoffs = cutoffs
        self.exact = exact


def savings_evaluator(demand: Demand, pool: Rows, cutoffs: Floats, exact: bool) -> SavingsEvaluator:
    """Return an evaluator with these cutoffs, or with lower ones if the pairs would be too many.

    `exact` says whether the given cutoffs leave out no pair that matters.
    """
    # A row at distance 0 is within any positive cutoff, so cutoffs must eventually drop to 0.
    negligible = 1e-9 * cutoffs
    features = pool["features"]
    by_client = savings_by_client(demand, features, cutoffs, exact)
    if by_client is None and savings_by_client(demand, features, negligible, False) is None:
        cutoffs = negligible  # equal rows alone give too many pairs, so no step between would do
    while by_client is None:
        cutoffs = np.where(cutoffs > negligible, 0.8 * cutoffs, 0.0)
        exact = False
        by_client = savings_by_client(demand, features, cutoffs, exact)
    return SavingsEvaluator(pool, by_client, cutoffs, exact, demand.threads)


def savings_by_client(
    demand: Demand, features: Floats, cutoffs: Floats, exact: bool
) -> CsrArrays | None:
    """Return each client's positive savings from the rows with these features, the highest first.

    Return None if there are more pairs than the limit allows.
    """
    precision = _precision_of_savings(demand, len(features), cutoffs, exact)
    max_growth = _MAX_LIMIT_GROWTH if demand.cover_radius is None else 1
    max_pairs = MAX_PAIRS * np.clip(len(cutoffs) / _CLIENTS_AT_BASE_LIMIT, 1, max_growth)

    def lists_of_span(task: tuple[range, Iterator[Pairs]]) -> CsrArrays | None:
        span, batches = task
        kept_batches = []
        kept_count = 0
        for pairs in batches:
            room = len(pairs[0])
            out = np.empty(room, np.uint32), np.empty(room, np.uint32), np.empty(room, precision)
            count = _write_savings(pairs, demand.weights, cutoffs, span.start, out)
            kept_batches.append([column[:count] for column in out])
            kept_count += count
            if kept_count > max_pairs:
                return None
        clients, rows, savings = map(np.concatenate, zip(*kept_batches, strict=True))
        return csr_from_triples(clients, rows, savings, len(span))

    # Work span by span, so that each span's pairs are sorted within the cache.
    spans = demand.spans(SPAN_UNIT)
    tasks = zip(spans, demand.within(cutoffs)(features, spans), strict=True)
    lists_by_span = []
    pair_count = 0
    for lists in parallel_imap(lists_of_span, tasks, demand.threads):
        if lists is None:
            return None
        _, listed_rows, _ = lists
        pair_count += len(listed_rows)
        if pair_count > max_pairs:
            return None
        lists_by_span.append(lists)
    return concat_csr(lists_by_span)


def _precision_of_savings(demand: Demand, row_count: int, cutoffs: Floats, exact: bool) -> Any:
    """Return the faster float32 for a large matrix that only guides a search, or else float64."""
    # For a small matrix, compiling a second set of kernels would not pay.
    if exact or row_count * len(cutoffs) <= MAX_PAIRS:
        return np.float64
    only_guides = demand.cover_radius is not None or (cutoffs < demand.cap).all()
    is_in_float32_range = 1e-25 < (demand.weights * cutoffs).mean() < 1e25
    return np.float32 if only_guides and is_in_float32_range else np.float64


@kernel
def _write_savings(
    pairs: Pairs, weights: Floats, cutoffs: Floats, first_client: int, out: Pairs
) -> int:
    """Write the client, row and saving of each pair that saves anything, and return their number.

    In `out`, the clients are numbered from `first_client`.
    """
    rows, clients, distances = pairs
    out_clients, out_rows, out_savings = out
    count = np.uint64(0)
    for i, client in enumerate(clients):
        # Append without a branch: the entry is overwritten unless its saving is positive.
        out_clients[count] = client - first_client
        out_rows[count] = rows[i]
        out_savings[count] = weights[client] * (cutoffs[client] - distances[i])
        count += np.uint64(out_savings[count] > 0)
    return int(count)
