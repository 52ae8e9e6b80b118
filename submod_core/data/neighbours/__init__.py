"""Metrics, and the in-memory searches for near pairs of rows.

`geometry.py` turns features into points, and `vectors.py` measures their exact distances. The
searches come in four families:

    each reference row's own radius   `index.py`, with `kd_tree.py`, `tiles.py` and `all_pairs.py`
    one radius for all pairs          `radius.py`, on the leaders of tight clusters
    the K nearest, exactly            `nearest.py`, and `centres.py` for K = 1
    the K nearest, approximately      `leaves.py`, with `estimates.py`

The objectives use the first family and `centres.py` directly, and `boxed_points.py` for very many
narrow points. `data/graph/` builds on the others, and divides a large table among its tasks with
the k-means cells of `cells.py`. Those are fitted on a sample, which `chunked_vectors.py` loads
piecemeal if it is large.

These conventions hold throughout:

- Distances and radii are *squared* Euclidean distances between points, unless they are called
  *lengths*. A variable named `squared` holds such distances. Manhattan and Jaccard distances are
  the exception: they are never squared, whatever a variable's name says.
- The *width* of a point is its number of dimensions, and a *product* is a dot product.
- A search finds, for each *query*, the nearby points among the *targets* or *reference rows*.
- To *measure* a pair is to compute its distance in float64, as opposed to estimating it.
- To *offer* a point to a neighbour list is to insert it if it is nearer than the farthest entry.
"""
