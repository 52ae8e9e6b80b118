"""The checker confirms no false claim, whatever is done to a result and its certificate."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from instances import CONSTRAINTS, OBJECTIVES, Budgeted, instance
from submod_core import InputError, Result, Selector, VerificationError, evaluate, select, verify
from submod_core.model.objectives import BUILT_IN
from submod_core.verification.checker.arrays import ChunkRunner
from submod_core.verification.checker.formulas import formula_class
from submod_core.verification.checker.near_pairs import BoxIndex, nearest_squared


def forged(result, edit=None, **claims):
    """With these claims in the certificate too, so that only arithmetic can tell."""
    content = copy.deepcopy(result.certificate.content)
    content["claim"] |= {n: np.array(v, int) if n == "ranking" else v for n, v in claims.items()}
    if edit:
        edit(content)
    claims |= {"selected": claims["ranking"]} if "ranking" in claims else {}
    return replace(result, **claims, certificate=replace(result.certificate, content=content))


def shaken(value, random):
    """Each array of multipliers, with some entries wildly changed."""
    if isinstance(value, dict | list):
        for each in value.values() if isinstance(value, dict) else value:
            shaken(each, random)
    elif isinstance(value, np.ndarray) and value.dtype == float:
        value *= random.choice([1, 1, 1, 0, -1, 0.5, 3, 1e3], value.shape)


def test_every_objective_has_a_check():
    assert all(formula_class({"name": name}, False) for name in BUILT_IN.keys() - {"k-center"})


@pytest.mark.parametrize("objective", [name for name in OBJECTIVES if name != "own"])
def test_no_multipliers_confirm_a_bound_below_the_optimum(objective):
    random = np.random.default_rng(0)

    def edit(content):
        proof = content["proof"]
        shaken([proof["multipliers"], proof["duals"]], random)
        columns = [each["column"] for each in content["problem"]["limits"]["counts"]]
        proof["kept"] = [proof["kept"], columns, [], "acyclic"][random.integers(4)]
        proof["size"] -= int(random.random() < 0.2)
        proof["reserved"] += int(random.random() < 0.2)
        if random.random() < 0.3:
            proof["given"] = random.integers(0, 9, random.integers(3))
        content["claim"]["rests_on"] = "passes"  # so that it says which bound it confirms

    confirmed = 0
    for constraint in list(CONSTRAINTS)[len(objective) % 2 :: 2]:
        it = instance(objective, constraint, 0)
        if (best := it.optimum()) in (None, -np.inf):
            continue
        result = select(it.table, it.objective, passes=1, **it.options)
        claims = {"upper_bound": result.value, "cost_lower_bound": result.cost}
        for _ in range(6):
            try:
                bound = verify(it.table, forged(result, edit, **claims)).bound
            except VerificationError:
                continue
            confirmed += bound is not None
            assert (
                bound is None
                or (bound if result.cost is None else -bound) >= best - 1e-8 * abs(best) - 1e-12
            )
    assert confirmed > 5


@pytest.fixture(scope="module")
def solved():
    random = np.random.default_rng(0)
    table = {"x": random.normal(size=(200, 2)), "kind": np.arange(200) % 3}
    problem = {"features": "x", "k": 5, "at_most": "kind=2", "standardize": True}
    return table, select(table, "facility-location", **problem)


def test_each_false_claim_is_named(solved):
    table, result = solved
    lower, kept = (result.cost + result.cost_lower_bound) / 2, result.ranking[:-1]

    def setting(*path, to):
        def edit(content):
            for key in path[:-1]:
                content = content[key]
            content[path[-1]] = to

        return forged(result, edit)

    for words, false in {
        "the result has upper_bound": replace(result, upper_bound=result.value),
        "other selected rows": replace(result, ranking=[*kept, 0]),
        "of the input is .*, and not 0": replace(result, selected=[*kept, 0]),
        "the multipliers prove a bound of": forged(result, cost_lower_bound=lower),
        "do not agree": forged(result, upper_bound=result.value),
        "the cost of the selected rows": forged(result, cost=result.cost * (1 - 1e-7)),
        "the value of the selected rows": forged(result, value=result.value * 1.001),
        "the cost on all rows of": forged(result, cost_all_rows=lower),
        "certify": forged(result, certified=1.0),
        "too many rows of a group of 'kind'": forged(result, ranking=[0, 3, 6]),
        "it has 6 rows": forged(result, ranking=[0, 1, 2, 3, 4, 5]),
        "selected twice": forged(result, ranking=[0, 0]),
        "no usable row 200": forged(result, ranking=[200]),
        "is about the table": forged(result, proof_about="sample"),
        "the constraints allow more": setting("proof", "size", to=4),
        "not the one that its options ask for": setting("problem", "terms", 0, "radius", to=0.1),
        "another mean or deviation": setting("problem", "scaling", "deviation", to=np.full(2, 9.0)),
        "mu must be an array of finite numbers": setting(
            "proof", "multipliers", 0, "mu", to=np.full(200, np.nan)
        ),
        "damaged": setting("proof", "multipliers", to=[{}]),
    }.items():
        with pytest.raises(VerificationError, match=words):
            verify(table, false)


def test_any_change_to_a_cell_that_counts_is_noticed(solved):
    table, result = solved
    moved = table["x"].copy()
    moved[77, 1] = np.nextafter(moved[77, 1], 9)
    for words, changed in {
        "its 'features' differs": table | {"x": moved},
        "its 'kind' differs": table | {"kind": np.roll(table["kind"], 1)},
        "200 usable rows": {name: column[:-1] for name, column in table.items()},
        "no column 'kind'": {"x": table["x"]},
    }.items():
        with pytest.raises(VerificationError, match=words):
            verify(changed, result)
    with pytest.raises(InputError, match="has a certificate"):
        verify(table, Result.from_dict(result.to_dict()))


def test_it_says_what_it_could_not_confirm():
    table = {"worth": [1.0, 2.0, 3.0]}
    said = verify(table, select(table, Budgeted(4, 0), k=2))
    assert said.bound is None and "an objective of your own" in said.unconfirmed[0]

    class AtMostOne:
        def is_independent(self, rows):
            return len(rows) <= 1

    said = verify(table, select(table, "linear", weight="worth", k=2, matroid=AtMostOne()))
    assert 5 <= said.bound < 5 + 1e-9 and "3.00001, which rests on a matroid of your own" in str(
        said
    )

    # The best rows are equal, so the first pass proves more than prices that know of no selection.
    table = {"items": ["a,b,c,d,e,f,g,h,i,j"] * 50 + list(map(str, range(600)))}
    result = select(table, "coverage", items="items", k=40, refine=False, passes=1)
    said = verify(table, result)
    assert result.upper_bound < said.bound == 400 and "the passes themselves" in str(said)


def test_a_selection_that_breaks_a_limit_is_confirmed_to():
    table = {"worth": [1.0, 2.0, 3.0], "kind": ["a", "a", "b"]}
    result = evaluate(table, [0, 1], "linear", weight="worth", at_most="kind=1")
    assert "violates a constraint, as stated" in str(verify(table, result))


@pytest.mark.parametrize("objective", ["facility-location", "graph-cut", "linear + graph-cut"])
@pytest.mark.parametrize("search", ["exact", "approximate"])
def test_results_on_a_graph(objective, search, few_probes):
    random = np.random.default_rng(0)
    table = {"x": random.normal(size=(300, 12)).round(), "w": random.random(300)}
    options = {"weight": "w"} if "linear" in objective else {"reference_weight": "w"}
    result = select(table, objective, features="x", k=30, search=search, nearest=8, **options)
    said = verify(table, result)
    assert said.bound == (result.cost_lower_bound or result.upper_bound)
    assert ("neighbour graph" in str(said)) == (result.proof_about == "graph")


@pytest.mark.parametrize("width", [1, 3, 20])
@pytest.mark.parametrize("run", [4, 512])
def test_near_pairs_are_those_of_all_pairs(width, run, monkeypatch):
    monkeypatch.setattr("submod_core.verification.checker.near_pairs._POINTS_PER_BOX", run)
    monkeypatch.setattr("submod_core.verification.checker.near_pairs._BOXES_PER_STEP", 50)
    random = np.random.default_rng(0)
    first, second = random.normal(size=(1_500, width)), random.normal(size=(400, width))
    first[::9] += 1e12
    second[::7] += 1e12
    first, second = (each[np.argsort(each[:, 0])] for each in (first, second))
    squared = ((first[:, None] - second) ** 2).sum(axis=2)
    reach, found = np.sort(squared, axis=0)[20], np.full(squared.shape, np.inf)
    for i, j, each in BoxIndex(second, ChunkRunner()).pair_search(reach, np.asarray)(first):
        assert (found[i, j] == np.inf).all()
        found[i, j] = each
    np.testing.assert_allclose(found[squared <= reach], squared[squared <= reach], rtol=1e-14)
    np.testing.assert_allclose(
        nearest_squared(BoxIndex(first, ChunkRunner()), second), squared.min(axis=0), rtol=1e-14
    )


def test_a_selectors_result_is_checked_on_its_x():
    X = pd.DataFrame(np.random.default_rng(0).random((40, 3)), columns=list("abc"))
    result = Selector(4, at_most={"y": 2}).fit(X, np.arange(40) % 2).result
    assert verify(X, result).bound == result.cost_lower_bound
