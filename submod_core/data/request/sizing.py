"""How much a run keeps in memory, and the limits past which it refuses to start.

The survey and the solvers take their sizes from here. Every size follows from the request and the
table's shape, and never from timings. The terms are:

    width           the number of features in a row
    block           consecutive rows that are read and processed together
    pool            the candidates that a scan keeps in memory, for local search between scans
    reference rows  the clients of facility location and similar objectives, or a sample of them
    seeds           the rows nearest to k-means centroids, which make a good initial solution
"""

import math

from submod_core.base.errors import InputError

from .request import Request
from .table_request import TableRequest

ALL_ROWS = "all"  # the value of --reference-size that asks for every row

# The limits that a run refuses to exceed. `docs/reference/limits.md` lists them for users.
MAX_K = 100_000  # for a pass that is not compiled, and so runs Python code for each exchange
MAX_K_FOR_USER_ORACLES = 2_000  # for a user's oracle, which gets the whole selection in each call
_MAX_WIDTH = 8_192  # unless the objective sets its own limit
MAX_CELLS = 2**25  # float64 values in the reference rows, and in the solution: 256 MB each

# How many distinct values the survey counts in a column, to find nested quotas and the largest
# feasible set. The limit for the vertices of --degree is higher in a compiled pass, which allows a
# much larger k.
MAX_GROUPS = 200_000
MAX_VERTICES = 2**22

# A run that asks for very many reference rows finds its initial solution on a sample of them.
_SAMPLE_START_RATIO = 4  # how many times the default number counts as very many
SAMPLE_SCANS = 3  # how many scans it spends on the sample

# The pool. A larger one saves scans, but makes refinement between them slower.
_MIN_POOL_ROWS = 2_048
_POOL_PER_ROW = 30  # candidates for each selected row, while k is small
_MAX_FIXED_POOL_ROWS = 150_000  # for solvers whose pool does not depend on k, as with --until
# A matching needs several edges at each vertex, and compiled steps are cheap, so it gets more.
_EDGE_POOL_FACTOR = 4
_MAX_POOLED_EDGES = 2**22
# The maximum number of (candidate, client) pairs for which the pool is the whole table. Each client
# is near about 2/k of the rows, so n rows give 2n²/k pairs.
_MAX_WHOLE_TABLE_PAIRS = 1_200_000

# Blocks. Each one costs some time in Python, so they are as large as memory comfortably allows.
_MAX_BLOCK_ROWS = 131_072
_MIN_BLOCK_ROWS = 64
_BLOCK_VALUES = 2**21  # 16 MB of float64
_SLOW_BLOCK_ROWS = 4_096  # where each row is expensive to process
# Sorting a block into boxes of near rows pays if it is narrow, and large enough for small boxes.
_MAX_BOXED_WIDTH = 6
_MIN_BOXED_ROWS = 50_000


def rows_that_fit(width: int) -> int:
    """Return how many rows of this width hold `MAX_CELLS` numbers together."""
    return MAX_CELLS // max(width, 1)


def can_be_compiled(request: Request) -> bool:
    """Return whether a streaming pass can run as compiled code, with no Python call per row.

    That takes an objective of one separable term, no goal, and only k or limits on groups as
    constraints.
    """
    is_one_term = len(request.terms) == 1 and request.terms[0].weight == 1
    is_on_groups = all(constraint.is_on_groups for constraint in request.needs.constraints)
    return is_one_term and request.needs.is_separable and is_on_groups and not request.until


def max_selection_size(request: Request, width: int) -> int:
    """Return the largest selection that the streaming solver takes, for rows of this width."""
    memory_limit = MAX_CELLS // (2 * max(width, 1))
    if can_be_compiled(request):
        return memory_limit
    if request.needs_whole_rows:
        return min(MAX_K_FOR_USER_ORACLES, memory_limit)
    return min(request.needs.max_k or MAX_K, memory_limit)


def default_buffer_rows(k: int) -> int:
    """Return the capacity of the randomized algorithm's buffer, without --epsilon or --buffer."""
    return max(64 * k, 4_096)


def max_reference_rows(request: Request, width: int) -> int:
    """Return the maximum number of reference rows that the objective and memory allow."""
    assert request.needs.reference is not None
    return min(request.needs.reference.max_rows, rows_that_fit(width))


def reference_rows(request: Request, k: int, width: int) -> int:
    """Return how many reference rows to draw, if the table has that many."""
    if request.reference_size == ALL_ROWS:
        return max_reference_rows(request, width)
    return int(request.reference_size or default_reference_rows(request, k, width))


def default_reference_rows(request: Request, k: int, width: int) -> int:
    """Return how many reference rows to draw without --reference-size.

    A selection overfits a small sample, so this number may grow with k.
    """
    reference = request.needs.reference
    assert reference is not None
    lowest, highest = reference.default_range
    size = max(reference.per_selected * k, lowest)
    return min(size, highest, max_reference_rows(request, width))


def check_all_rows(request: Request, rows: int, width: int) -> None:
    """Raise an `InputError` if --reference-size all would take more rows than are allowed."""
    if request.reference_size != ALL_ROWS:
        return
    limit = max_reference_rows(request, width)
    if rows > limit:
        raise InputError(
            f"--reference-size all takes at most {limit:,} rows of {width:,} features, and there "
            "are more. Give a number, to use a sample of them."
        )


def pool_rows(request: Request, k: int, width: int) -> int:
    """Return the size of the pool: the number of candidates that refinement may choose from."""
    # The second term makes the pool grow more slowly once k is large.
    size = max(_MIN_POOL_ROWS, min(_POOL_PER_ROW * k, 8 * k + 12_000))
    if request.needs_whole_rows:  # for a user's oracle, which is slow
        size //= 8
    if request.degree and can_be_compiled(request):
        size = max(size, min(_EDGE_POOL_FACTOR * size, _MAX_POOLED_EDGES))

    values_per_row = width
    if request.needs.pools_reference:
        values_per_row += reference_rows(request, k, width)
    if request.solver.pool_rows:
        return request.solver.pool_rows(k, values_per_row)
    return max(2 * k, 1, min(size, rows_that_fit(values_per_row)))


def largest_pool(width: int) -> int:
    """Return the maximum size of a pool that does not depend on k, for rows of this width."""
    return min(_MAX_FIXED_POOL_ROWS, rows_that_fit(width))


def may_pool_all_edges(request: Request, rows: int, width: int) -> bool:
    """Return whether the pool of a matching without -k may turn out to be the whole table.

    The size of such a matching, and so of its pool, is known only after the survey.
    """
    is_matching = request.k is None and request.degree and can_be_compiled(request)
    return bool(is_matching) and rows <= min(_MAX_POOLED_EDGES, rows_that_fit(width))


def max_rows_pooled_whole(request: Request, k: int, pool: int, width: int) -> int:
    """Return the largest table that is used whole as the pool: from 1 to 2 times `pool` rows.

    One round of refinement on a somewhat larger pool then saves several rounds on smaller ones.
    """
    if not request.needs.seeds or _is_wide(request, width):
        return pool
    affordable_rows = math.isqrt(_MAX_WHOLE_TABLE_PAIRS * k // 2)
    return max(pool, min(2 * pool, affordable_rows))


def _is_wide(request: Request, width: float) -> bool:
    """Return whether there are so many features that the objective's gains are very expensive."""
    return width > (request.needs.slow_past_width or 0)


def _can_use_seeds(request: Request) -> bool:
    is_refined = request.solver.has_local_search and request.refine
    return request.needs.seeds and is_refined and len(request.terms) == 1


def should_scan_for_seeds(request: Request, rows: float, width: float, pool: int) -> bool:
    """Return whether to spend a scan on finding seeds.

    The scan is worthwhile if the survey's sample of `pool` rows is a small part of the table. In
    few dimensions it is not: a sample has rows near all good sites, and the passes do as well from
    it.
    """
    if not _can_use_seeds(request):
        return False
    if request.passes == 0:  # so the initial solution is the answer
        return rows > pool
    return rows > 2 * pool and _is_wide(request, width)


def should_start_on_sample(
    request: Request, rows: float, requested_count: float, default_count: int
) -> bool:
    """Return whether to find the initial solution on a sample of the reference rows.

    Args:
        request: The request.
        rows: The number of rows from which reference rows are drawn.
        requested_count: How many reference rows the request asks for.
        default_count: How many it would get by default.
    """
    if not (_can_use_seeds(request) and request.reference_size and request.passes != 0):
        return False
    return min(rows, requested_count) >= _SAMPLE_START_RATIO * default_count


def count_initial_scans(request: Request, rows: float, width: int | None) -> int:
    """Return the maximum number of scans for the initial solution, apart from lower quotas.

    Args:
        request: The request.
        rows: The number of rows in the table, or infinity if that is not known.
        width: The number of features, or None if that is not known.
    """
    if width is None:
        has_seed_scan = should_scan_for_seeds(request, rows, math.inf, 0)
        has_sample_scans = should_start_on_sample(request, rows, math.inf, 0)
    else:
        has_seed_scan = should_scan_for_seeds(request, rows, width, pool_rows(request, 0, width))
        has_sample_scans = False
        if request.needs.seeds:
            requested = reference_rows(request, 0, width)
            default = default_reference_rows(request, 0, width)
            has_sample_scans = should_start_on_sample(request, rows, requested, default)

    scans = 1 if has_seed_scan else 0
    if has_sample_scans:
        scans += SAMPLE_SCANS
    return scans


def block_rows(request: TableRequest, width: int) -> int:
    """Return the number of rows in a block, such that it holds some megabytes."""
    rows = _usual_block_rows(width)
    if request.needs_whole_rows:  # the width does not bound the size of a whole row
        return min(rows, _SLOW_BLOCK_ROWS)
    return rows


def _usual_block_rows(width: int) -> int:
    return min(_MAX_BLOCK_ROWS, max(_BLOCK_VALUES // max(width, 1), _MIN_BLOCK_ROWS))


def block_count(rows: int, width: int) -> int:
    """Return the number of blocks in a table of this shape, if they have their usual size."""
    return -(-rows // _usual_block_rows(width))


def is_scanned_in_boxes(rows: int, width: int) -> bool:
    """Return whether a scan of a table of this shape handles boxes of near rows at once."""
    return rows >= _MIN_BOXED_ROWS and width <= _MAX_BOXED_WIDTH


def piece_rows(request: Request, width: int, rows: int, threads: int) -> int:
    """Return how many rows a thread screens at a time, in a table of `rows` rows.

    Where each row is expensive, that is less than a block, so that all threads get some work.
    """
    slow_past_width = request.needs.slow_past_width
    if slow_past_width is None:
        return _MAX_BLOCK_ROWS

    if width > slow_past_width:
        largest = _SLOW_BLOCK_ROWS
    elif is_scanned_in_boxes(rows, width):
        largest = _MAX_BLOCK_ROWS
    else:
        largest = 4 * _SLOW_BLOCK_ROWS
    half_of_thread_share = -(-rows // (2 * threads))  # rounded up
    return min(largest, max(half_of_thread_share, _SLOW_BLOCK_ROWS // 4))


def check_sizes(request: Request, width: int) -> None:
    """Raise an `InputError` if there are too many features, or --reference-size is too large."""
    if not request.terms:
        return

    max_width = request.needs.max_width or _MAX_WIDTH
    if width > max_width:
        raise InputError(
            f"The features are {width:,} wide, and the limit for {request.objective_name} is "
            f"{max_width:,}. Choose fewer --features, or project them first (PCA, truncated SVD)."
        )

    if isinstance(request.reference_size, int):
        limit = max_reference_rows(request, width)
        if request.reference_size > limit:
            raise InputError(
                f"--reference-size {request.reference_size:,} is past the limit of {limit:,} for "
                f"{width:,} features. Lower it, or use fewer features."
            )


def check_k(request: Request, k: int, width: int) -> None:
    """Raise an `InputError` if a selection of k rows is too large for the chosen solver."""
    if not request.solver.limits_k:
        return
    limit = max_selection_size(request, width)
    if k > limit:
        raise InputError(
            f"The selection could have {k:,} rows, and the limit for this problem is {limit:,}. "
            "Give a smaller -k, or split the table and select from each part."
        )
