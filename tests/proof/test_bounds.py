"""No bound is ever false: against enumeration, and against HiGHS on larger tables."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sparse

from effort import EVERY_CASE, one_in
from harness import opened
from instances import CONSTRAINTS, OBJECTIVES, check_against_enumeration, instance
from instances.programs import highs_optimum, random_limits
from submod_core import InputError, select, verify
from submod_core.base.rows.moments import Moments
from submod_core.solvers.streaming.passes import search_from

SEEDS = 2  # for each objective, kind of limit and size of pool


@pytest.mark.parametrize("pool", ["whole", "cramped"])
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_against_enumeration(objective, pool, request):
    if pool == "cramped":
        request.getfixturevalue("cramped")
    seeds = range(SEEDS * (pool == "cramped"), SEEDS * (1 + (pool == "cramped")))
    for turn, constraint in enumerate(CONSTRAINTS, len(objective)):
        for seed in one_in(2, seeds, turn):
            it = instance(objective, constraint, seed)
            try:
                result = select(
                    it.table,
                    it.objective,
                    refine=seed % 3 > 0 or bool({"budget", "budget_per"} & set(it.options)),
                    passes=3,
                    seed=seed,
                    **it.options,
                )
            except InputError as error:
                assert it.optimum() is None, (constraint, seed, error)
            else:
                assert result.p <= it.p
                check_against_enumeration(it, result)
                verify(it.table, result)


@pytest.mark.parametrize("objective", ["coverage", "feature-based", "linear", "euclidean"])
def test_against_enumeration_with_as_few_rounds_as_a_large_k_gets(objective, cramped, monkeypatch):
    monkeypatch.setattr("submod_core.model.problem._LARGE_POOL", 0)
    for constraint in CONSTRAINTS:
        if (it := instance(objective, constraint, 0)).optimum() is not None:
            check_against_enumeration(it, select(it.table, it.objective, **it.options))


def test_the_check_notices_a_bound_that_is_slightly_too_low():
    it = instance("feature-based", "k", 0)
    result = select(it.table, it.objective, **it.options)
    low = it.optimum() * (1 - 1e-10)
    with pytest.raises(AssertionError):
        check_against_enumeration(it, replace(result, value=low, upper_bound=low))


@pytest.mark.parametrize("objective", ["linear", "coverage", "facility-location"])
def test_against_highs(objective, monkeypatch):
    monkeypatch.setattr("submod_core.data.request.sizing._MIN_POOL_ROWS", 1)
    monkeypatch.setattr("submod_core.data.request.sizing._POOL_PER_ROW", 5)
    shares = []
    for seed in range(24 if EVERY_CASE else 12):
        random, n = np.random.default_rng(seed), 60
        table, options, limits, lower, upper = random_limits(random, n, seed)
        if objective == "linear":
            weights = table["features"] = random.integers(-5, 30, n) * 1.0
            best = highs_optimum(weights, limits, lower, upper, np.ones(n))
        else:
            # Both are "each target takes its best match": a variable for each pair that matches.
            matches = (
                (random.random((n, 40)) < 0.08) * 1.0
                if objective == "coverage"
                else random.integers(0, 50, (n, 12)) * 1.0
            )
            rows, targets = np.nonzero(matches)
            pairs = sparse.eye_array(len(rows))
            matrix = sparse.block_array(
                [
                    [limits, None],
                    [-np.eye(n)[rows], pairs],
                    [None, np.eye(matches.shape[1])[targets].T],
                ]
            )
            most = np.concatenate([upper, np.zeros(len(rows)), np.ones(matches.shape[1])])
            least = np.append(lower, np.full(len(most) - len(lower), -np.inf))
            gains = np.append(np.zeros(n), matches[rows, targets])
            best = highs_optimum(gains, matrix, least, most, np.arange(len(gains)) < n)
            table["features"] = sparse.csr_array(matches)
        if objective == "facility-location":
            table["features"], best = 50 - matches, best / 12
            options |= {"metric": "precomputed", "radius": 50}
        result = select(table, objective, seed=seed, **options)
        chosen = np.bincount(result.ranking, minlength=n)
        assert (lower <= limits @ chosen).all() and (limits @ chosen <= upper).all()
        assert result.value - 1e-6 <= best <= min(each.upper_bound for each in result.passes) + 1e-6
        shares.append(result.value / best)
    assert np.mean(shares) >= 0.99


def test_moments_are_exact_in_any_order():
    random = np.random.default_rng(0)
    points = np.stack(
        [
            1e7 + random.integers(0, 2, 999),
            random.normal(size=999) * 10.0 ** random.integers(-9, 9, 999),
        ],
        axis=1,
    )
    whole, pieces = (
        Moments.of(points),
        [Moments.of(part.copy()) for part in np.array_split(points[::-1], 7)],
    )
    merged = sum(pieces[1:], pieces[0])
    assert (merged.means() == whole.means()).all() and (
        merged.deviations() == whole.deviations()
    ).all()
    np.testing.assert_allclose(
        whole.deviations(), [(points[:, 0] - 1e7).std(), points[:, 1].std()], rtol=1e-14
    )


def test_neither_an_offset_nor_a_small_reference_sample_flatters_the_result():
    points = np.random.default_rng(0).normal(size=(3_000, 4))
    poor = select(points, "facility-location", k=20, radius=1e9, refine=False, passes=1)
    assert poor.value / poor.upper_bound > 0.999999
    assert poor.certified == poor.cost_lower_bound / poor.cost < 0.9
    sampled = select(points, "facility-location", k=20, reference_size=60)
    whole = np.linalg.norm(points[:, None] - points[sampled.ranking], axis=2).min(axis=1).mean()
    assert sampled.cost_all_rows == pytest.approx(whole, rel=1e-12) and whole > 1.2 * sampled.cost
    assert "60 reference rows" in sampled.notes[0] and sampled.notes[1].startswith("Warning")
    assert sampled.proof_about == "sample" and poor.proof_about == "table"
    assert str(sampled).startswith(
        f"20 of 3,000 rows: mean distance {whole:.6g} on the whole table. The proof covers only a "
        "sample of 60 reference rows"
    )


def test_a_sum_on_a_sample_is_measured_on_the_whole_table_too():
    points = np.random.default_rng(0).normal(size=(3_000, 4))
    table, options = {"x": points, "score": points[:, 0] ** 2}, {"features": "x", "weight": "score"}
    result = select(table, "0.001*linear + facility-location", k=20, reference_size=60, **options)
    whole = np.linalg.norm(points[:, None] - points[result.ranking], axis=2).min(axis=1).mean()
    assert result.cost_all_rows == pytest.approx(whole) and result.notes[1].startswith("Warning")


def test_a_weighted_reference_sample_keeps_the_heavy_rows():
    random = np.random.default_rng(0)
    table = {"x": random.normal(size=5_000), "people": np.append(random.random(4_999), 1e4)}
    facts = opened(
        table, "facility-location", features="x", reference_weight="people", reference_size=500, k=2
    ).problem.facts
    assert facts.reference_weights.max() == 1e4
    assert facts.reference_weights.sum() == pytest.approx(table["people"].sum(), rel=0.03)


def test_a_bound_that_a_false_oracle_breaks_is_an_error():
    class Supermodular:
        monotone = True

        def value(self, rows):
            return len(rows) ** 2

    with pytest.raises(InputError, match="not submodular"):
        select({"x": range(9)}, Supermodular(), k=3)


def test_members_are_valued_after_the_included_rows():
    """Or a member would look worth keeping for what an included row provides anyway."""
    shared = ",".join(f"s{item}" for item in range(50))
    table = {"items": [shared + ",a", shared, "b,c,d,e,f,g,h,i"]}
    run = opened(table, "coverage", items="items", k=2, include=[1])
    poor = run.all_rows().take([0, 1])
    run.state = replace(
        run.state, incumbent=poor, value=51.0, searches=[search_from(run.problem, poor)]
    )
    state = run.run_pass()
    assert state.history[0].accepted == 1 and state.paper_bound >= state.value == 58
    assert state.searches[0].solution.keys[0] == 1


def test_a_row_at_the_very_mean_keeps_the_cosine_kernel_positive_semi_definite():
    run = opened([-1.0, 0.0, 1.0], "graph-cut", kernel="cosine", standardize=True, k=2)
    similarity = run.problem.objective.similarity
    points = similarity.points(run.all_rows())
    assert (
        np.linalg.eigvalsh(similarity.between(points, similarity.as_columns(points))).min()
        >= -1e-15
    )
