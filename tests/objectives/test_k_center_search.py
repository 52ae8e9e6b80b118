"""The parts of k-center's search on a pool, beside a linear program and known answers."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.spatial.distance import cdist

from submod_core import select
from submod_core.base.rows.rows import Rows
from submod_core.solvers.k_center import passes
from submod_core.solvers.k_center.dense_search import polish
from submod_core.solvers.k_center.lower_bound import prove_lower_bound
from submod_core.solvers.k_center.nets import limited_net
from submod_core.solvers.k_center.state import KCenterState

NONE = np.empty(0, np.int64)


def relaxed_optimum(distances, k, outliers, groups, most):
    """Return the least radius within which k rows cover the clients fractionally."""
    count = len(distances)
    is_real = np.arange(2 * count) < count
    in_group = [np.append(groups == group, np.zeros(count)) for group in np.unique(groups)]
    limits = np.vstack([is_real, ~is_real, *in_group])
    highs = np.concatenate([-np.ones(count), [k, outliers], np.full(len(in_group), most)])
    radii = np.unique(distances)
    while len(radii) > 1:
        middle = (len(radii) - 1) // 2
        covers = np.hstack([distances <= radii[middle], np.eye(count)])
        found = linprog(np.zeros(2 * count), np.vstack([-covers, limits]), highs, bounds=(0, 1))
        radii = radii[: middle + 1] if found.success else radii[middle + 1 :]
    return radii[0]


def instance_of(points, k):
    """Return the instance that the solver would search, if its pool were all of these points."""

    class SearchStartedError(Exception):
        pass

    with (
        patch.object(passes, "search_radius", side_effect=SearchStartedError) as search,
        pytest.raises(SearchStartedError),
    ):
        select(points, "k-center", k=k)
    return search.call_args.args[0]


@pytest.mark.parametrize(("outliers", "most"), [(0, 7), (6, 7), (0, 3), (4, 3)])
def test_the_bound_is_that_of_the_linear_relaxation(outliers, most):
    random = np.random.default_rng(outliers + most)
    points = random.normal(size=(90, 3))
    groups = np.digitize(points[:, 0], [-1.2, 1.2])
    table = {"at": points, "group": groups}
    options = {"outliers": outliers, "at_most": {"group": most}, "target": 1}
    result = select(table, "k-center", features="at", k=7, **options)
    relaxed = relaxed_optimum(cdist(points, points), 7, outliers, groups, most)
    assert 0.995 * relaxed < result.cost_lower_bound <= relaxed


def test_lists_that_are_cut_short_do_not_weaken_the_bound():
    instance = instance_of(np.random.default_rng(0).normal(size=(700, 4)), k=3)
    start = instance.measure(instance.complete(NONE))

    def proven_radius():
        rows = np.arange(len(instance.pool))
        return prove_lower_bound(instance, rows, NONE, start, 0.0, start.radius, False).radius

    whole = proven_radius()
    with patch("submod_core.solvers.k_center.active_set._MAX_PAIRS", 1):
        assert proven_radius() == pytest.approx(whole, rel=0.005)


def test_a_net_that_is_too_large_gets_wider_and_keeps_isolated_points():
    isolated = np.column_stack([np.arange(5, 55), np.zeros(50)])
    points = np.vstack([np.random.default_rng(0).random((20_000, 2)), isolated])
    instance = instance_of(points, k=2)
    net = limited_net(instance.distances, instance.points, 0.004, 2_000, instance.random)
    assert len(net) <= 2_000
    assert cdist(instance.points["features"][net], points[::-9]).min(axis=0).max() < 0.1


def test_polishing_moves_a_member_to_a_remote_client():
    town = np.random.default_rng(0).random((3_000, 2))
    instance = instance_of(np.vstack([town, [[9, 9]]]), k=2)
    in_town = np.flatnonzero(instance.points["features"][:, 0] < 1)[:2]
    best, _ = polish(instance, instance.measure(in_town), 0.8, NONE, good_enough=0.0)
    assert best.radius < 0.72  # half the diagonal of the town is 0.707


@pytest.mark.parametrize("landmark_count", [0, 3])
def test_the_landmarks_that_release_0_3_stored_mark_a_dense_pool(landmark_count):
    with patch.object(passes, "close_pass", wraps=passes.close_pass) as close_pass:
        select(np.arange(20.0)[:, None], "k-center", k=2)
    record = close_pass.call_args.args[1].as_record()
    stored = {name: value for name, value in record.multipliers.items() if name != "is_dense"}
    stored["landmarks"] = Rows(np.arange(landmark_count), {})
    state = KCenterState.from_record(replace(record, multipliers=stored))
    assert state.trial.is_dense == (landmark_count > 0)
