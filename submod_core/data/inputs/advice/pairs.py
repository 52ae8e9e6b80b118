"""Looks for signs that a list of --pairs does not mean what the options say.

The pivot calls this once it has read all *lines*, which are the rows of the input, one for each
pair. Each heuristic gives a warning that says which option fixes the mistake: similarities read as
distances, symmetric pairs read in one direction only, or amounts that are ignored.
"""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from submod_core.base.errors import quoted_list
from submod_core.base.kernels.arrays import Floats, Ints, Mask
from submod_core.data.inputs.pair_sides import NumberedSide, PairColumns
from submod_core.data.request.request import Request

# A word in a column's name that suggests similarities.
_SIMILARITY_WORD = re.compile(
    r"(?i)(?<![a-z])(sim|similarit\w*|score|tanimoto|dice|ani|p?ident\w*|corr\w*|affinity|overlap)"
    r"(?![a-z])"
)
# A suffix that tells the two ends of a pair apart, as in id_1 and id_2, or name_a and name_b.
_END_SUFFIX = re.compile(r"(?i)[\W_]*(left|right|first|second|[12]|(?<![a-z])[abijuvxy])[\W_]*$")
_SAMPLE_SIZE = 1_000  # names or pairs that a heuristic looks at, so that it stays cheap


def pair_advice(
    request: Request,
    columns: PairColumns,
    sites: NumberedSide,
    clients: NumberedSide,
    values: Floats,
) -> Iterator[str]:
    """Yield a warning for each sign that the pairs are being misread.

    Args:
        request: The request.
        columns: The columns of the list.
        sites: The distinct sites, and the site of each line.
        clients: The distinct clients, and the client of each line.
        values: The distance or similarity of each line, if the list has such a column.
    """
    if columns.value is None:
        if sites.varying:
            hint = " If that is an amount, give it as --amount." if request.needs.targets else ""
            ignored = quoted_list(list(sites.varying))
            yield f"Every line gives its row an item, whatever it has in {ignored}.{hint}"
        return
    if request.amount:
        return

    # For each client, and then for each line's client: the site of the same name, or −1.
    site_of_client = pc.index_in(clients.labels, sites.labels).fill_null(-1).to_numpy()
    is_self_pair = site_of_client[clients.of_line] == sites.of_line

    if not request.similarities:
        sign = _sign_of_similarities(columns.value, values, is_self_pair)
        if sign:
            yield (
                f"Column {columns.value!r} is read as distances, but {sign} If so, give "
                "--similarities."
            )

    if request.undirected:
        yield (
            "A row that is in no pair is unknown to this run. For a cover of all rows, keep those "
            "too."
        )
        return

    share_a_name = bool((site_of_client >= 0).any())
    if not (share_a_name or _are_named_alike(columns, sites.labels, clients.labels)):
        return
    if _is_one_way(sites.of_line, site_of_client[clients.of_line], is_self_pair):
        yield (
            f"Each line is read one way: its {columns.site!r} serves its {columns.client!r}, and "
            "no row serves itself unless that is listed. If these are pairs of one table's rows, "
            "give --undirected."
        )


def _sign_of_similarities(name: str, values: Floats, is_self_pair: Mask) -> str | None:
    """Return a phrase on why a column seems to hold similarities, or None if it does not.

    A row's distance to itself is the lowest, and its similarity the highest. If no such pairs are
    listed, only the column's name can tell.
    """
    is_finite = values < np.inf
    to_self = values[is_self_pair & is_finite]
    to_others = values[~is_self_pair & is_finite]
    if len(to_self) and len(to_others):
        is_typically_high = np.median(to_self) > max(np.quantile(to_others, 0.75), 0)
        is_high = is_typically_high or to_self.min() > to_others.min()
        if is_high and to_self.min() >= np.median(to_others):
            return "a row has the highest with itself, as with similarities."
        return None

    if _SIMILARITY_WORD.search(name.replace("_", " ")) and "dist" not in name.casefold():
        return "its name is one for similarities."
    return None


def _are_named_alike(columns: PairColumns, site_labels: pa.Array, client_labels: pa.Array) -> bool:
    """Return whether names suggest that the sites and the clients are rows of one table.

    Either their labels follow the same patterns, or their columns are named like id1 and id2.
    """
    site_patterns = _label_patterns(site_labels)
    are_plain_numbers = site_patterns == {"0"}  # unrelated tables may both use plain numbers as ids
    if site_patterns == _label_patterns(client_labels) and not are_plain_numbers:
        return True
    return _END_SUFFIX.sub("", columns.site) == _END_SUFFIX.sub("", columns.client)


def _label_patterns(labels: pa.Array) -> set[str]:
    """Return the first labels with each number replaced by 0, so that doc17 becomes doc0."""
    return {re.sub("[0-9]+", "0", label) for label in labels[:_SAMPLE_SIZE].to_pylist()}


def _is_one_way(sources: Ints, targets: Ints, is_self_pair: Mask) -> bool:
    """Return whether some site is not paired with itself, or no sampled pair has its reverse.

    Args:
        sources: The number of each line's site.
        targets: The number that each line's client has as a site, or −1 if it is not a site.
        is_self_pair: Whether the two are equal.
    """
    site_count = int(sources.max()) + 1
    if len(np.unique(sources[is_self_pair])) < site_count:
        return True

    joins_two_sites = (targets >= 0) & ~is_self_pair
    sources = sources[joins_two_sites].astype(np.int64)
    targets = targets[joins_two_sites].astype(np.int64)
    pairs = sources * site_count + targets
    reversed_pairs = targets[:_SAMPLE_SIZE] * site_count + sources[:_SAMPLE_SIZE]
    return bool(len(pairs)) and not np.isin(pairs, reversed_pairs).any()
