"""Pivots a matrix that must be seen whole before it can be read as sites with their distances.

A plain distance matrix has a row for each site and a column for each client, and is streamed like
any other table. These three kinds are loaded into memory and converted first:

- a matrix of --similarities, whose largest entry is needed to turn them into distances;
- a matrix whose columns are the sites, with --transpose;
- a symmetric matrix of which one triangle is left out.

`needs_pivot` and `pivot_input` are the entry points, also for the lists of pairs in `pairs.py`.
`sites.py` describes the result.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
import pyarrow as pa

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import Floats
from submod_core.base.rows.block import Block
from submod_core.base.rows.rows import Ragged, Rows
from submod_core.data.request.needs import MAX_MAGNITUDE, Needs
from submod_core.data.request.options import required
from submod_core.data.request.request import Request
from submod_core.data.request.table_request import TableRequest

from . import cells
from .advice import HEAD_ROWS
from .advice.distances import find_empty_triangle
from .columns import SOLE_COLUMN, ColumnNames, label_columns, numeric_columns, resolve
from .encoder import Encoder
from .matching import match_reference_rows
from .pair_sides import (
    CLIENT,
    WEIGHT,
    add_site_columns,
    load_reference,
    read_client_weights,
    stack_tables,
    weigh_clients,
)
from .pairs import pivot_pairs
from .sites import Pivot, append_routes, as_distances, sparse_routes

MIRRORED_NOTE = "Half of the matrix is empty, so it is read as a mirror of the other half."

_SITE = "site"  # the column that names the sites, where the input has none
_CLIENT_LABEL = f"\0{CLIENT}"  # a temporary column, named so that it cannot clash with the user's


def needs_pivot(request: Request, head: Callable[[], Block]) -> bool:
    """Return whether the input must be converted to a table of sites before a run can read it.

    Args:
        request: The request.
        head: Returns the table's first rows. It is called only if the options do not decide.
    """
    if request.pairs or request.similarities or request.transpose:
        return True
    return request.metric == "precomputed" and _has_empty_triangle(request, head())


def pivot_input(request: Request, blocks: Iterable[Block], reference: Iterable[Block]) -> Pivot:
    """Read a whole list of pairs or a whole matrix, and return it as a table of sites.

    Args:
        request: The request, for which `needs_pivot` is true.
        blocks: All blocks of the input.
        reference: All blocks of --reference, or none if that is not given.
    """
    if request.pairs:
        return pivot_pairs(request, blocks, reference)
    return _pivot_matrix(request, blocks, reference)


def _matrix_encoder(request: Request, head: Block) -> Encoder[TableRequest]:
    """Return an encoder that reads the matrix, and no other column."""
    low = -MAX_MAGNITUDE if request.similarities else 0.0
    features = replace(required(request.needs.features), low=low)
    matrix_request = TableRequest.to_read(Needs(features=features), features=request.features)
    return Encoder(matrix_request, head, may_skip=False)


def _has_empty_triangle(request: Request, head: Block) -> bool:
    head = replace(head, table=head.table.slice(0, HEAD_ROWS))
    try:
        encoder = _matrix_encoder(resolve(request, head.table.schema, head.source), head)
        rows, _ = encoder(head)
    except InputError:  # the run itself will report this error
        return False
    may_be_square = len(head) <= encoder.dimensions
    return may_be_square and not encoder.sparse and bool(find_empty_triangle(rows["features"]))


def _pivot_matrix(request: Request, blocks: Iterable[Block], reference: Iterable[Block]) -> Pivot:
    """Return a matrix as a table of sites, which keep their order."""
    notes: list[str] = []
    request, matrix, other_columns = _load_matrix(request, blocks, notes)
    reference_table = load_reference(reference, notes)

    width = request.found.width
    # A matrix in one column of vectors has no name for each of its columns.
    column_names = list(request.features) if len(request.features) == width else None

    if not isinstance(matrix, Ragged) and len(matrix) == width:
        empty_side = find_empty_triangle(matrix)
        if empty_side:
            matrix = _mirror(matrix, empty_side, request.similarities)
            notes.append(
                f"{MIRRORED_NOTE} If those pairs have no route, list the others with --pairs."
            )

    roles = {}
    if request.transpose:
        sites = pa.table({_SITE: column_names or np.arange(width)})
        sites = add_site_columns(request.with_options(id=None), sites, _SITE, {}, reference_table)
        clients = _clients_from_rows(request, other_columns, reference_table)
        if request.id:
            roles[request.id] = "the clients"
    else:
        sites = other_columns
        clients = _clients_from_columns(request, column_names, reference_table, notes)

    routes, top_similarity, radius = _matrix_routes(
        request, matrix, len(sites), len(clients), notes
    )
    return Pivot(
        sites=append_routes(sites, routes, len(clients)),
        clients=clients,
        id=_SITE if request.transpose else request.id,
        features=list(request.features),
        roles=roles,
        lines=len(other_columns),
        notes=notes,
        top=top_similarity,
        radius=radius,
    )


def _load_matrix(
    request: Request, blocks: Iterable[Block], notes: list[str]
) -> tuple[Request, Floats | Ragged, pa.Table]:
    """Read all blocks, and append their notes to `notes`.

    Returns:
        The request with the matrix's column names and width, the matrix, and a table of the
        input's other columns. If there are none, that table has the row numbers.
    """
    encoder = None
    matrix_parts = []
    other_parts = []
    for block in blocks:
        if encoder is None:
            request = _resolve_matrix_columns(request, block)
            encoder = _matrix_encoder(request, block)
        rows, _ = encoder(block)
        matrix_parts.append(rows)
        others = block.table.drop_columns(list(request.features))
        other_parts.append(others if others.num_columns else pa.table({_SITE: rows.keys}))
        notes.extend(block.notes)

    if encoder is None:
        raise InputError("The input has no rows to select from.")
    request = request.with_findings(width=encoder.dimensions)
    return request, Rows.concat(matrix_parts)["features"], stack_tables(other_parts)


def _resolve_matrix_columns(request: Request, block: Block) -> Request:
    """Return the request with the table's own names in --features and --id.

    `resolve` cannot do this for the whole request. With --transpose, the options about the sites
    name columns of --reference, which this table does not have.
    """
    names = ColumnNames(block.table.column_names, block.source)
    other_options = [request.id, request.reference_weight, *label_columns(request)]
    other_options += numeric_columns(request.with_options(features=()))
    used_otherwise = names.match_existing([name for name in other_options if name])
    if not request.features and SOLE_COLUMN not in names:
        raise InputError(f"{request.objective_name} needs --features.")

    needs = Needs(features=request.needs.features, required=(("", "features"),))
    matrix_request = TableRequest.to_read(needs, features=request.features)
    matches = resolve(matrix_request, block.table.schema, block.source).features
    features = tuple(
        name for name in matches if name not in used_otherwise or name in request.features
    )
    id_column = names.one(request.id) if request.id else request.id
    return request.with_options(features=features, id=id_column)


def _mirror(matrix: Floats, empty_side: str, are_similarities: bool) -> Floats:
    """Return a square matrix with its empty triangle filled in from the other one.

    A diagonal entry that is missing or 0 becomes the value for a row with itself: a distance of 0,
    or else the largest similarity, but at least 1.
    """
    is_lower = np.tri(len(matrix), dtype=bool)
    is_filled = is_lower if empty_side == "upper" else ~is_lower
    matrix = np.where(is_filled, matrix, matrix.T)

    default = matrix[matrix < np.inf].max(initial=1.0) if are_similarities else 0.0
    diagonal = np.diag(matrix)
    is_given = (diagonal < np.inf) & (diagonal != 0)
    np.fill_diagonal(matrix, np.where(is_given, diagonal, default))
    return matrix


def _clients_from_rows(
    request: Request, other_columns: pa.Table, reference: pa.Table | None
) -> pa.Table:
    """Return the names and weights of the clients, if each row of the input is a client."""
    ids = other_columns[request.id] if request.id else pa.array(np.arange(len(other_columns)))
    labelled = other_columns.append_column(_CLIENT_LABEL, cells.to_labels(ids))
    return weigh_clients(request, labelled, _CLIENT_LABEL, {}, reference)


def _clients_from_columns(
    request: Request, names: list[str] | None, reference: pa.Table | None, notes: list[str]
) -> pa.Table:
    """Return the names and weights of the clients, if each column of the matrix is a client."""
    width = request.found.width
    labels = names or list(map(str, range(width)))
    weights = np.ones(width)
    if reference is not None and request.reference_weight:
        column = ColumnNames(reference.column_names, "--reference").one(request.reference_weight)
        rows = match_reference_rows(names, width, reference, column, notes)
        weights = read_client_weights(reference.take(rows), column, pa.array(labels))
    return pa.table({CLIENT: pa.array(labels, pa.large_string()), WEIGHT: weights})


def _matrix_routes(
    request: Request, matrix: Floats | Ragged, site_count: int, client_count: int, notes: list[str]
) -> tuple[pa.Array, float, float | None]:
    """Return a column with each site's distances, and the `top` and `radius` of a `Pivot`."""
    if isinstance(matrix, Ragged):
        distances, top_similarity, radius = as_distances(request, matrix.weights, notes)
        rows = matrix.owners
        columns = matrix.codes.astype(np.int64)
        sites, clients = (columns, rows) if request.transpose else (rows, columns)
        pairs = sites * client_count + clients
        return sparse_routes(site_count, client_count, pairs, distances), top_similarity, radius

    by_site = matrix.T if request.transpose else matrix
    distances, top_similarity, radius = as_distances(request, by_site, notes)
    extra_clients = client_count - distances.shape[1]  # clients that only --reference lists
    if extra_clients:
        distances = np.pad(distances, [(0, 0), (0, extra_clients)], constant_values=np.inf)
    routes = pa.FixedSizeListArray.from_arrays(pa.array(distances.reshape(-1)), client_count)
    return routes, top_similarity, radius
