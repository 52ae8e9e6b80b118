"""The order of a deduplication's steps, which `dedup()` and the Beam driver both follow.

1. `run_survey` reads the rows into the work store.
2. `decide_kept_rows` lists all pairs of duplicates, and decides which rows are kept.
3. `representative_stages` finds each dropped row's representative: the kept row that it duplicates.

With --overlap, the second step is the search of `overlap`, which leaves nothing for the third.
Every step skips the tasks whose records exist, so calling it again resumes an interrupted run. A
*radius* is the user's threshold expressed as a distance.
"""

from functools import partial

import numpy as np

from submod_core.base.tasks.stage import Stage

from .context import DedupContext, StageRunner
from .list_choice import pair_lists_of
from .missed_pairs import missed_pair_check
from .overlap import OverlapSearch
from .pair_lists import PairLists
from .representatives import Decision, Representatives
from .rounds import DecisionRounds, run_rounds
from .survey import survey_stages
from .threshold_search import find_radius_for_share
from .thresholds import ThresholdScale


def run_survey(run_stages: StageRunner) -> None:
    """Read the tables into the work store, and gather their statistics."""
    run_stages("survey", _survey_job_stages)


def decide_kept_rows(context: DedupContext, run_stages: StageRunner) -> Decision:
    """Find the greedy maximal independent set of the duplicate graph. The survey must be done."""
    if context.user_request.overlap:
        run_stages("overlap", _overlap_stages)
        return OverlapSearch(context).decision()

    if context.user_request.keep:
        build_lists = partial(_build_lists, context, run_stages)
        lists, radius = find_radius_for_share(context, build_lists, run_stages)
    else:
        radius = _requested_radius(context)
        lists = _build_lists(context, run_stages, radius)

    radii = _radii_to_report(lists, radius)
    summary = run_rounds(lists, radii, run_stages)
    return Decision(
        list_radius=lists.radius,
        radii=radii,
        shards_per_task=summary.shards_per_task,
        dropped=summary.dropped.tolist(),
        has_inexact_clusters=bool(summary.has_inexact_clusters),
    )


def representative_stages(decision: Decision, context: DedupContext) -> list[Stage]:
    """Return the last stages, which find the representative of each dropped row.

    After an approximate search, they go on to estimate how many duplicates it has missed.
    """
    if context.user_request.overlap:
        return []
    representatives = Representatives(context, decision)
    stages = representatives.stages()
    if not representatives.lists.is_exact:
        stages += missed_pair_check(representatives).stages()
    return stages


def verdict_source(context: DedupContext, decision: Decision) -> Representatives | OverlapSearch:
    """Return the object that has the verdict on each row, once all stages have run."""
    if context.user_request.overlap:
        return OverlapSearch(context)
    return Representatives(context, decision)


def _overlap_stages(context: DedupContext) -> list[Stage]:
    return OverlapSearch(context).stages()


def _requested_radius(context: DedupContext) -> float:
    """Return the radius of --radius or --similarity, or 0 for listed pairs without values."""
    request = context.user_request
    threshold = request.radius if request.similarity is None else request.similarity
    return ThresholdScale.of(request, None).to_radius(threshold or 0.0)


def _radii_to_report(lists: PairLists, radius: float) -> tuple[float, ...]:
    """Return the radius, followed by smaller ones for the result's table of stricter thresholds."""
    if not lists.serves_stricter_radii:
        return (radius,)
    scale = lists.context.scale
    smallest = 0.0
    if scale.is_listed and scale.is_similarity:  # radii are negated similarities, so may be below 0
        smallest = float(np.min(lists.entries(0)["squared"], initial=radius))
    return radius, *scale.stricter_radii(radius, smallest)


def _build_lists(context: DedupContext, run_stages: StageRunner, radius: float) -> PairLists:
    """List all pairs of rows within a radius, and return the lists."""
    run_stages("layout", partial(_layout_stages, radius))
    run_stages("graph", partial(_graph_job_stages, radius))
    return pair_lists_of(context, radius)


def _layout_stages(radius: float, context: DedupContext) -> list[Stage]:
    return pair_lists_of(context, radius).layout_stages()


# Each call of `run_stages` is a Beam job, which is slow to start. To save jobs, the next two
# functions append the first stages of the following step. They cannot do so with --keep, where the
# threshold is not known in advance.


def _survey_job_stages(context: DedupContext) -> list[Stage]:
    """Return the survey's stages, followed by the graph's layout if the radius is known."""
    stages = survey_stages(context)
    if not (context.user_request.keep or context.user_request.overlap):
        stages += _layout_stages(_requested_radius(context), context)
    return stages


def _graph_job_stages(radius: float, context: DedupContext) -> list[Stage]:
    """Return the stages of the search for pairs, followed by round 0 if its radii are known.

    For sets, the search itself shows whether stricter radii can be reported.
    """
    lists = pair_lists_of(context, radius)
    stages = lists.search_stages()
    if context.user_request.keep or context.user_request.compares_sets:
        return stages
    rounds = DecisionRounds(lists, _radii_to_report(lists, radius))
    return stages + rounds.stages(0)
