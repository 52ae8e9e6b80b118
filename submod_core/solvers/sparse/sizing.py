"""Which problems the sparse solver takes, into how many parts it cuts them, and at what cost.

`SparseSolver` answers the solver interface's questions with these functions. The alternative to it
is a solver that scans the table and keeps a *pool* of rows in memory. Sizes are counted in *pairs*:
the entries of all clients' lists, each of which is one client and one candidate.
"""

from collections.abc import Iterator

from submod_core.data.graph.memory import GraphMemory
from submod_core.data.graph.sizes import GraphSizes, graph_sizes
from submod_core.data.inputs.encoder import Encoder
from submod_core.data.request.graph_options import DIRECT_METRICS
from submod_core.data.request.options import flag
from submod_core.data.request.request import Request
from submod_core.data.request.sizing import max_selection_size, reference_rows
from submod_core.data.request.task_memory import process_bytes
from submod_core.model.problem import Problem
from submod_core.solvers.common.estimates import CELLS_PER_SECOND, PRODUCTS_PER_SECOND, Estimate

# Up to this many rows, comparing all pairs of rows is quick, and no neighbour graph is needed.
_SMALL_TABLE_ROWS = 10_000
# A graph pays off only if at least this share of the rows is selected. The first value applies if
# the pool solver would sample the clients, and the second if it would use them all.
_MIN_SHARE_VERSUS_SAMPLE = 0.01
_MIN_SHARE_VERSUS_ALL_PAIRS = 0.04
# Low-dimensional points, as on a map, vary so much in density that no one list length suits them
# all, and their distances are cheap to compute. So no graph is used up to this dimension and k.
_MAX_MAP_WIDTH = 3
_MAX_K_ON_MAPS = 20_000
# Up to this many rows, a pool can hold the whole table.
_MAX_POOL_ROWS = 150_000
# Where rows list their clients themselves, an answer of this many rows is too large for a pool.
_LARGE_ANSWER_ROWS = 20_000

# A single part gives the best answers, and smaller parts take less memory in each task.
_MAX_SINGLE_PART_PAIRS = 2**25
_PAIRS_PER_PART = 2**22
_PAIRS_PER_ROW = 8  # a row's own arrays take as much memory as this many pairs

# How many graph shards' selected points are cached, which trades memory against reading them again.
CACHED_SHARDS = 16

# For estimates, rounded from the benchmarks.
_PAIRS_PER_SECOND = 5e5
_BYTE_PRODUCTS_PER_SECOND = 1e11
_BYTES_PER_SECOND = 1e9
_BYTES_PER_PAIR = 45
_GRAPH_BUILDING_BYTES = 1e9
_ASSUMED_LIST_LENGTH = 100  # for lists of items or within a radius, which have not been read yet

# For the peak memory of a task, rounded up from the benchmarks.
_PEAK_BYTES_PER_PAIR = 80
_BYTES_PER_HALO_ROW = 200
_BYTES_PER_SEARCHED_NUMBER = 20  # two copies in float64, and one in float32
_UNSERVED_SHARE = 0.1


def obstacles(request: Request) -> Iterator[str]:
    """Yield the name of each feature of a request that the sparse solver does not support."""
    needs = request.needs
    yield from needs.sparse_obstacles
    if not (needs.graph or needs.lists_clients):
        yield request.objective_name
    if len({term.kind for term in request.terms if term.is_built_in}) < len(request.terms):
        yield "a term that occurs twice"

    # All terms must be able to share one graph.
    if len({graph.metric.removeprefix("sq") for graph in needs.graph}) > 1:
        yield "a --metric and a --kernel that differ"
    if len({graph.radius for graph in needs.graph}) > 1:
        yield "covering beside another term on --features"

    for constraint in needs.constraints:
        if not constraint.is_linear:
            yield flag(constraint.option)
    for name in ("epsilon", "buffer"):
        if request.options[name]:
            yield flag(name)
    if not request.refine:
        yield flag("refine")


def suits(request: Request, rows: int, width: int) -> bool:
    """Return whether the sparse solver does better than a pool would, on a table of this size."""
    graphs = request.needs.graph
    size = request.likely_size or 0
    if request.nearest or request.search:
        return True

    pool_samples_clients = False
    if graphs and request.needs.reference:
        pool_samples_clients = reference_rows(request, size, width) < rows

    # A goal with constraints is handled best by a pool that holds the whole table.
    if request.until and request.has_constraints:
        return pool_samples_clients or rows > _MAX_POOL_ROWS
    if request.part_rows or size > max_selection_size(request, width):
        return True
    if request.until:
        return not graphs or pool_samples_clients or rows > _SMALL_TABLE_ROWS
    if not (size and graphs):
        return size >= _LARGE_ANSWER_ROWS
    return _graph_pays_off(request, rows, width, size, pool_samples_clients)


def _graph_pays_off(
    request: Request, rows: int, width: int, size: int, pool_samples_clients: bool
) -> bool:
    """Return whether a neighbour graph is better for an answer that a pool could also hold."""
    graphs = request.needs.graph
    if rows <= _SMALL_TABLE_ROWS or not all(graph.approximates for graph in graphs):
        return False
    if graphs[0].metric in DIRECT_METRICS:  # the neighbour search is many times as slow for these
        return False
    if pool_samples_clients:
        return size >= _MIN_SHARE_VERSUS_SAMPLE * rows
    if width <= _MAX_MAP_WIDTH and size <= _MAX_K_ON_MAPS:
        return False
    return size >= _MIN_SHARE_VERSUS_ALL_PAIRS * rows


def part_rows(problem: Problem) -> int:
    """Return the number of rows in each part but the last."""
    facts = problem.facts
    pairs = facts.entries
    if facts.graph:
        terms_on_graph = len(problem.request.needs.graph)
        pairs += facts.graph.pairs + terms_on_graph * facts.graph.degree * facts.usable
    return _part_rows(problem.request, facts.usable, pairs, facts.has_too_many_groups)


def part_count(problem: Problem) -> int:
    """Return the number of parts."""
    return -(-problem.facts.usable // part_rows(problem))


def _part_rows(request: Request, rows: int, pairs: int, has_countless_groups: bool) -> int:
    """Return the number of rows in a part, for a table with this many rows and pairs.

    A goal together with constraints always makes one part. Unless --part-rows is given, so do
    --degree and quotas whose number of groups grows with the table, as their limits cannot be
    divided among parts.
    """
    if request.until and request.has_constraints:
        return rows
    if request.part_rows:
        return min(int(request.part_rows), rows)
    pairs += _PAIRS_PER_ROW * rows
    if pairs <= _MAX_SINGLE_PART_PAIRS or has_countless_groups or request.degree:
        return rows
    parts = -(-pairs // _PAIRS_PER_PART)
    return -(-rows // parts)


def estimate(encoder: Encoder, rows: int) -> Estimate:
    """Return roughly how much time and memory a run on this many rows would take."""
    request = encoder.request
    if not request.on_graph:
        seconds = rows * _ASSUMED_LIST_LENGTH / _PAIRS_PER_SECOND
        task_bytes = {"solving a part": _part_bytes(encoder, rows, _ASSUMED_LIST_LENGTH)}
        plan = "passes over the rows' own lists"
        return Estimate(plan, seconds, min(rows, 10**6) * 1_000, task_bytes)

    width = max(encoder.width, 1)
    sizes = graph_sizes(encoder, rows)
    products_per_second = PRODUCTS_PER_SECOND if sizes.is_exact else _BYTE_PRODUCTS_PER_SECOND
    search_seconds = sizes.comparisons_per_row() * width / products_per_second
    transfer_seconds = sizes.bytes_moved(encoder.vector_bytes) / _BYTES_PER_SECOND
    solve_seconds = sizes.degree / _PAIRS_PER_SECOND
    seconds_per_row = search_seconds + transfer_seconds + solve_seconds
    seconds = rows * width / CELLS_PER_SECOND + rows * seconds_per_row

    rows_in_part = _part_rows(request, rows, rows * sizes.degree, has_countless_groups=False)
    memory: float = rows_in_part * sizes.degree * _BYTES_PER_PAIR
    if rows > 10**5:
        memory = max(memory, _GRAPH_BUILDING_BYTES)

    search = "an exact" if sizes.is_exact else "an approximate"
    lists = f"{sizes.degree:,} neighbours" if sizes.degree else "the rows within --radius"
    plan = f"passes over {search} graph of {lists}"
    return Estimate(plan, seconds, memory, _task_bytes_on_graph(encoder, sizes))


def _task_bytes_on_graph(encoder: Encoder, sizes: GraphSizes) -> dict[str, float]:
    """Return the peak memory of a process in each kind of task of a run on a graph."""
    request = encoder.request
    memory = GraphMemory(sizes, encoder.vector_bytes, request.standardize)
    list_length = sizes.degree * len(request.needs.graph) or _ASSUMED_LIST_LENGTH
    part_bytes = _part_bytes(encoder, sizes.rows, list_length)

    # A search among a shard's selected rows holds its features, and some of its rows as points.
    # Those are the selected ones, or the few that list no selected row.
    share = max((request.likely_size or 0) / sizes.rows, _UNSERVED_SHARE)
    point_bytes = encoder.vector_bytes + _BYTES_PER_SEARCHED_NUMBER * sizes.width
    row_bytes = encoder.vector_bytes + max(encoder.vector_bytes, share * point_bytes)
    search_bytes = memory.largest_shard_rows * row_bytes
    if sizes.is_exact:  # each round searches, and caches the points of several shards
        cached_rows = min(CACHED_SHARDS * sizes.shard_rows, sizes.rows)
        part_bytes += search_bytes + share * cached_rows * 8 * sizes.width

    task_bytes = memory.task_bytes() | {"solving a part": part_bytes}
    if request.assign:
        task_bytes["assigning rows"] = memory.overhead_bytes + search_bytes
    return task_bytes


def _part_bytes(encoder: Encoder, rows: int, list_length: int) -> float:
    """Return the peak memory of a process that works on a part whose rows have lists this long."""
    part_rows = _part_rows(encoder.request, rows, rows * list_length, has_countless_groups=False)
    pairs = part_rows * (list_length + _PAIRS_PER_ROW)
    # At worst, each pair adds a row of another part to the halo, and so does one in reverse.
    halo_pairs = min(pairs, (rows - part_rows) * list_length)
    halo_rows = min(pairs, rows - part_rows)
    part_bytes = (pairs + halo_pairs) * _PEAK_BYTES_PER_PAIR + halo_rows * _BYTES_PER_HALO_ROW
    return process_bytes(rows, encoder.width) + part_bytes
