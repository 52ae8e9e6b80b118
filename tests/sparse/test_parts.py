"""The sparse solver in parts, against enumeration, integer programs and plain formulas."""

import re
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sparse
from scipy.optimize import LinearConstraint, linprog, milp
from scipy.spatial.distance import cdist

from effort import one_in
from harness import opened
from instances import CONSTRAINTS, check_against_enumeration, instance
from soak.trial import trial
from submod_core import InputError, VerificationError, evaluate, select, verify
from submod_core.solvers.sparse.passes import model_of

LIMITS = [name for name in CONSTRAINTS if not re.search("forest|own-matroid|slots", name)]
RANDOM = np.random.default_rng(0)
POINTS = RANDOM.normal(size=(1_500, 5))
TABLE = {
    "x": POINTS,
    "label": (POINTS[:, 0] > 0) + 2 * (POINTS[:, 1] > 0.5),
    "side": np.arange(1_500) % 5,
    "tokens": RANDOM.integers(1, 60, 1_500),
    "score": RANDOM.normal(size=1_500) / 3_000,
}


def sets_of(rows, items, size, seed=0):
    random = np.random.default_rng(seed)
    held = [random.choice(items, random.integers(1, size), False) for _ in range(rows)]
    offsets = np.append(0, np.cumsum(list(map(len, held))))
    matrix = sparse.csc_array((np.ones(offsets[-1]), np.concatenate(held), offsets))
    return {"items": held, "fee": random.integers(1, 4, rows)}, matrix[matrix.sum(axis=1) > 0]


def test_wild_instances_in_parts_against_enumeration():
    outcomes = [trial(seed, in_parts=True) for seed in [190, *one_in(3, range(240))]]
    assert outcomes.count("solved") >= len(outcomes) / 5


@pytest.mark.parametrize("objective", ["euclidean", "coverage"])
def test_each_kind_of_limit_down_to_one_row_in_a_part(objective):
    solved = 0
    for turn, constraint in enumerate(LIMITS):
        for seed in one_in(3, range(3), turn):
            it = instance(objective, constraint, seed, n=9)
            if {"reference", "acyclic"} & set(it.options) or it.optimum() is None:
                continue
            result = select(it.table, it.objective, **it.options, part_rows=1 + seed, passes=2)
            check_against_enumeration(replace(it, monotone=False), result)
            assert result.parts == -(-9 // (1 + seed))
            solved += 1
    assert solved > len(LIMITS) / 3


@pytest.mark.parametrize(
    ("objective", "options"),
    [
        ("facility-location", {"k": 150}),
        ("facility-location", {"k": 150, "balance": "label", "include": range(20)}),
        ("facility-location", {"k": 150, "at_most": ["label=40", "side=33"]}),
        ("facility-location", {"budget": "tokens=3000", "reference_weight": "tokens"}),
        ("facility-location", {"k": 120, "budget": "tokens=2000", "at_least": "label=25"}),
        ("linear + facility-location", {"k": 150, "weight": "score"}),
        ("graph-cut", {"k": 300, "utility": "tokens", "redundancy": 8, "nearest": 6}),
        ("covering", {"k": 100, "radius": 1.0}),
    ],
    ids=str,
)
@pytest.mark.one_in(2)
def test_many_parts_come_close_to_one_whatever_the_workers(objective, options):
    options = {"features": "x", **options}
    one = select(TABLE, objective, part_rows=1_500, **options)
    many, again = (select(TABLE, objective, part_rows=190, workers=n, **options) for n in (1, 3))
    assert (one.parts, many.parts) == (1, 8) and many.ranking == again.ranking
    assert one.certified > 0.97 and many.certified > 0.95
    assert all(each.certified > 0 for each in many.passes)
    for result in (one, many):
        assert not verify(TABLE, result).unconfirmed


def test_the_gains_are_what_each_row_adds_to_those_before_it():
    table, _ = sets_of(300, 400, 9)
    result, covered = select(table, "coverage", items="items", k=70, part_rows=40), set()
    for row, gain in zip(result.ranking, result.gains, strict=True):
        assert gain == len(set(table["items"][row]) - covered)
        covered |= set(table["items"][row])
    assert result.gains[0] == 8 and result.value == len(covered)


@pytest.mark.parametrize("part_rows", [None, 100])
def test_a_set_cover_against_the_integer_and_the_linear_program(part_rows):
    table, matrix = sets_of(400, 150, 7)
    best = milp(table["fee"], integrality=1, constraints=LinearConstraint(matrix, 1)).fun
    relaxed = linprog(table["fee"], -matrix, -np.ones(matrix.shape[0])).fun
    result = select(table, "coverage", items="items", cost="fee", until=1.0, part_rows=part_rows)
    assert (matrix[:, result.ranking].sum(axis=1) > 0).all()
    assert (0.95 if part_rows else 0.98) * relaxed <= result.least_needed <= round(best)
    assert result.cost <= 1.02 * best
    assert not verify(table, result).unconfirmed


@pytest.mark.parametrize("until", ["100%", "85%"])
@pytest.mark.parametrize("part_rows", [None, 2_000])
@pytest.mark.one_in(2)
def test_a_large_cover_of_a_ring_comes_near_its_known_optimum(until, part_rows):
    ring = {"items": [[(at - 1) % 9_000, at, (at + 1) % 9_000] for at in range(9_000)]}
    result = select(ring, "coverage", items="items", until=until, part_rows=part_rows)
    best = 30 * int(until[:-1])
    assert 0.96 * best <= result.least_needed <= best <= result.cost <= 1.04 * best


def test_a_goal_beside_limits_stays_in_one_part_and_keeps_them(monkeypatch):
    monkeypatch.setattr("submod_core.solvers.sparse.sizing._MAX_POOL_ROWS", 0)
    table, matrix = sets_of(400, 150, 7)
    table["kind"] = kinds = np.arange(400) % 4
    options = {"at_most": "kind:0=3", "at_least": "kind:1=25", "include": [2], "part_rows": 50}
    result = select(table, "coverage", items="items", cost="fee", until=1.0, **options)
    counts = np.bincount(kinds[result.ranking])
    assert result.parts == 1 and counts[0] <= 3 and counts[1] >= 25 and 2 in result.ranking
    assert (matrix[:, result.ranking].sum(axis=1) > 0).all() and result.certified > 0.85
    assert not verify(table, result).unconfirmed
    with pytest.raises(InputError, match="No selection was found that reaches --until 100%"):
        select(table, "coverage", items="items", until=1.0, k=5)


def test_a_cover_is_of_all_rows_however_wide_they_are(monkeypatch):
    monkeypatch.setattr("submod_core.data.request.sizing.MAX_CELLS", 40 * 100)  # 100 reference rows
    unique = np.random.default_rng(0).normal(size=(330, 40))
    points = np.concatenate([unique, unique[:30], unique[:1].repeat(500, axis=0)])
    options = {"metric": "cosine", "radius": 0.05, "until": "100%"}
    result = select(points, "covering", assign=True, **options)
    assert len(result.ranking) == result.least_needed == 330 and result.proof_about == "table"
    assert sorted(result.counts)[-2:] == [2, 502] and not verify(points, result).unconfirmed
    assert evaluate(points, result.ranking[1:], "covering", **options).violations


def test_a_cover_of_a_sample_says_so():
    result = select(POINTS, "covering", radius=0.1, until="100%", reference_size=100)
    assert "a sample of 100" in str(result) and "of the sample's weight" in result.notes[0]


def test_a_clump_is_one_client():
    points = np.concatenate([POINTS[:100], np.zeros((3_000, 5))])
    run = opened(points, "covering", radius=0.01, until="100%", part_rows=3_100)
    assert len(model_of(run.problem).own_lists(0).entries) < 10 * len(points)


def test_crowded_lists_leave_covering_to_the_streaming_solver(monkeypatch):
    monkeypatch.setattr("submod_core.solvers.sparse.sizing._SMALL_TABLE_ROWS", 0)
    monkeypatch.setattr("submod_core.solvers.workplace._DENSE_PAIR_COUNT", 0)
    found = [select(POINTS, "covering", radius=r, until="90%", passes=1).graph for r in (0.5, 3)]
    assert found[0]["search"] == "exact" and found[1] is None


def test_listed_pairs_in_parts():
    random = np.random.default_rng(1)
    costs = cdist(random.random((120, 2)), random.random((400, 2)))
    sites, clients = np.nonzero(costs < 0.25)
    pairs = {"site": sites, "client": clients, "km": costs[sites, clients]}
    options = {"pairs": "site,client", "features": "km", "k": 25, "assign": True}
    plain, parted = (select(pairs, "facility-location", **options, part_rows=n) for n in (None, 40))
    chosen = np.array(parted.selected, int)
    assert parted.cost == pytest.approx(costs[chosen].min(axis=0).mean())
    assert parted.cost_lower_bound <= plain.cost and parted.cost <= 1.03 * plain.cost
    assert sum(parted.counts) == 400 and not verify(pairs, parted).unconfirmed


@pytest.mark.parametrize("part_rows", [None, 1_000])
def test_only_the_lists_of_crowded_places_grow(part_rows):
    random = np.random.default_rng(0)
    points = np.concatenate([random.normal(size=(2_400, 2)), random.uniform(-60, 60, (600, 2))])
    options = {"k": "10%", "nearest": 16, "part_rows": part_rows}
    run = opened(points, "facility-location", **options)
    for _ in range(3):
        run.run_pass()
    model = model_of(run.problem, run.state)
    parts = [model.part(number) for number in range(len(model))]
    longer = np.concatenate([part.rows.keys[part.lengths > 16] for part in parts])
    assert np.mean(longer < 2_400) > 0.95 and len(longer) > 500
    result = select(points, "facility-location", passes=30, **options)
    assert result.certified > 0.97 and not verify(points, result).unconfirmed


def test_a_budget_alone_can_ask_for_the_graph():
    points = np.random.default_rng(0).normal(size=(10_500, 4)).astype(np.float32)
    table = {"x": points, "tokens": 1 + np.arange(10_500) % 9}
    result = select(table, "facility-location", features="x", budget="tokens=13000")
    assert (
        result.graph and result.certified > 0.98 and sum(table["tokens"][result.ranking]) <= 13_000
    )


def test_the_checker_sums_up_in_parts_as_it_does_at_once(monkeypatch):
    results = [
        select(POINTS, "facility-location", k=600, search=search, part_rows=800, passes=1)
        for search in ("exact", "approximate")
    ]
    monkeypatch.setattr("submod_core.verification.checker.arrays._CHUNK_ROWS", 70)
    monkeypatch.setattr("submod_core.verification.checker.near_pairs._POINTS_PER_BOX", 8)
    monkeypatch.setattr("submod_core.verification.checker.near_pairs._BOXES_PER_STEP", 20)
    monkeypatch.setattr(
        "submod_core.verification.checker.formulas.facility_location._CLIENTS_PER_STEP", 700
    )
    for result in results:
        assert verify(POINTS, result).bound == result.cost_lower_bound
        higher = {"cost_lower_bound": result.cost_lower_bound * (1 + 1e-6)}
        result.certificate.content["claim"].update(higher)
        with pytest.raises(VerificationError, match="the multipliers prove a bound of"):
            verify(POINTS, replace(result, **higher))


def test_an_empty_selection_on_the_sphere_has_the_value_that_verify_finds():
    table = {"at": [[0, 0], [10, 10], [20, 5]], "rent": [-1e6, -2e6, -3e6], "price": [1, 1, 1]}
    options = {"features": "at", "metric": "haversine", "weight": "rent", "nearest": 2}
    result = select(table, "facility-location + linear", budget={"price": 0}, **options)
    assert result.selected == []
    assert not verify(table, result).unconfirmed


@pytest.mark.slow
def test_parts_converge_where_most_of_them_list_each_row():
    # Blends of two topics have neighbours in all parts, but only a few near enough to matter.
    random = np.random.default_rng(0)
    topics = random.normal(size=(300, 64))
    first, second = topics[random.integers(len(topics), size=(2, 6_000))]
    points = first + 0.6 * second
    options = {"metric": "sqeuclidean", "k": 600, "nearest": 32}

    whole = select(points, "facility-location", **options)
    in_parts = select(points, "facility-location", part_rows=300, passes=6, **options)

    true_cost = cdist(points, points[in_parts.ranking], "sqeuclidean").min(axis=1).mean()
    assert in_parts.cost == pytest.approx(true_cost)
    assert in_parts.cost <= 1.01 * whole.cost
    assert 0.985 * whole.cost <= in_parts.cost_lower_bound <= whole.cost
