"""Chooses the source of the pairs of duplicates: vectors, sets, or the input's own list."""

from .context import DedupContext
from .direct_pairs import DirectLists
from .graph_lists import GraphLists
from .pair_lists import PairLists
from .set_lists import SetLists


def pair_lists_of(context: DedupContext, radius: float) -> PairLists:
    """Return the lists of all pairs within a radius. Their stages need not have run."""
    if context.request.on_graph:
        return GraphLists(context, radius)
    direct_lists = DirectLists(context, radius)
    # Release 0.3 stored the pairs of sets as direct lists, and a run that it paused goes on there.
    if context.user_request.compares_sets and not direct_lists.are_stored:
        return SetLists(context, radius)
    return direct_lists
