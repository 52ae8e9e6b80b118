"""--budget-per and --mix: their answers, their forms, and what they refuse."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

from harness import noted, opened, run
from submod_core import InputError, Selector, evaluate, select, verify
from submod_core.model.constraints.knapsacks import DisjointKnapsacks

# The best pair, s1 with A, would use up that tutor's credits. The optimum is 7 + 6 + 5.
TUTORING = pd.DataFrame(
    [
        ("s1", "A", 9, 2),
        ("s1", "B", 7, 2),
        ("s2", "A", 6, 1),
        ("s2", "B", 2, 1),
        ("s3", "A", 5, 1),
        ("s3", "B", 4, 1),
    ],
    columns=["student", "tutor", "fit", "credits"],
)


def tutoring(table=TUTORING, **options):
    return select(table, "linear", weight="fit", at_most="student=1", **options)


def documents(rows=2_000):
    random = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "source": random.choice(["web", "code", "books", "news"], rows, p=[0.6, 0.2, 0.1, 0.1]),
            "tokens": random.integers(1, 30, rows),
            "words": [",".join(map(str, each)) for each in random.integers(3_000, size=(rows, 6))],
        }
    )


def mixture(table, **options):
    return select(table, "coverage", items="words", budget="tokens=2000", **options)


def best_knapsack(values, costs, limit):
    """Return the optimum of a knapsack problem with whole costs, by dynamic programming."""
    best = np.zeros(limit + 1)
    for value, cost in zip(values, costs, strict=True):
        best[cost:] = np.maximum(best[cost:], best[: limit + 1 - cost] + value)
    return best[-1]


@pytest.mark.parametrize(
    "budget_per",
    ["tutor:credits=2", ["Tutor:CREDITS=2"], {"tutor:credits": 2}, {"tutor": {"credits": 2}}],
)
def test_each_tutor_keeps_within_the_credits(budget_per):
    result = tutoring(budget_per=budget_per)
    assert sorted(result.selected) == [1, 2, 4]
    assert result.value == 18
    assert result.proven_factor is None and result.passes[0].guarantee is None
    verify(TUTORING, result)


def test_the_names_of_columns_may_contain_colons():
    table = TUTORING.rename(columns={"tutor": "a:b", "credits": "c:d"})
    result = tutoring(table, budget_per="a:b:c:d=2")
    assert result.value == 18
    verify(table, result)
    assert tutoring(table, budget="c:d=4", mix="a:b:A=50%").value == 18


@pytest.mark.slow
def test_a_thousand_advertisers_against_dynamic_programming():
    random = np.random.default_rng(0)
    table = pd.DataFrame({"advertiser": random.integers(1_000, size=4_000)})
    table["price"] = random.integers(1, 10, len(table))
    table["clicks"] = random.random(len(table))
    by_advertiser = table.groupby("advertiser")
    optimum = sum(best_knapsack(rows.clicks, rows.price, 10) for _, rows in by_advertiser)

    result = select(table, "linear", weight="clicks", budget_per="advertiser:price=10")

    assert table.iloc[result.selected].groupby("advertiser").price.sum().max() <= 10
    assert 0.99 * optimum <= result.value <= optimum + 1e-9 <= result.upper_bound
    assert result.k < len(table)  # the budgets bound the size, which verify must confirm
    verify(table, result)


@pytest.mark.parametrize("seed", range(5))
def test_disjoint_knapsacks_solve_the_linear_program(seed):
    random = np.random.default_rng(seed)
    groups = random.integers(6, size=60)
    costs = random.integers(0, 9, 60)
    prices = random.normal(1, 1, 60)
    run = opened({"g": groups, "c": costs, "w": prices}, "linear", weight="w", budget_per="g:c=12")
    budgets = run.problem.matchoid.budgets
    rows = run.all_rows()

    solution, duals = DisjointKnapsacks.of(budgets, rows).solve(prices, np.array([0]))

    matrix = (groups == np.arange(6)[:, None]) * costs
    optimum = -linprog(-prices, matrix, np.full(6, 12), bounds=[(1, 1)] + [(0, 1)] * 59).fun
    reduced = prices - budgets.relative_charges(rows).dual_costs(duals)
    assert prices @ solution == pytest.approx(optimum)
    assert duals.sum() + reduced[0] + reduced[1:].clip(0).sum() == pytest.approx(optimum)


@pytest.mark.parametrize("part_rows", [None, 500])
def test_a_mixture_fills_each_share(part_rows):
    table = documents()
    result = mixture(table, mix=["source:web=20%", "source:code=50%"], part_rows=part_rows)

    spent = table.iloc[result.selected].groupby("source").tokens.sum()
    assert 396 <= spent["web"] <= 400
    assert 990 <= spent["code"] <= 1_000
    assert 594 <= spent["books"] + spent["news"] <= 600
    assert result.certified >= 0.97
    assert noted(vars(result), f"({spent['web']} of 400), 'code'")
    assert noted(vars(result), f"({spent['books'] + spent['news']} of 600).")
    verify(table, result)


def test_a_share_that_its_group_cannot_fill_is_reported_and_not_given_away():
    table = {"source": ["a", "b", "b", "b"], "tokens": [1, 3, 2, 2], "w": [1, 4, 2, 1]}
    result = select(table, "linear", weight="w", budget="tokens=10", mix={"source": {"a": 0.5}})
    assert sorted(result.selected) == [0, 1, 2]
    assert noted(
        vars(result),
        "on 'source' is used to this extent: 'a' 20% (1 of 5), the rest 100% (5 of 5).",
    )


@pytest.mark.parametrize(
    "mix",
    [
        {"source": {"web": 1 / 3, "code": 1 / 3, "books": 1 / 3}},
        {"source:web": "10%", "source:code": 0.2, "source:books": 0.7},
        ["source:news=0%"],
    ],
)
def test_a_group_without_a_share_gets_no_row(mix):
    table = documents(300)
    result = mixture(table, mix=mix)
    assert set(table.source[result.selected]) == {"web", "code", "books"}
    verify(table, result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mix": "tutor:A=40%"}, "--mix divides a budget among groups. Give one"),
        ({"mix": "tutor:A=40%", "budget": ["fit=9", "credits=4"]}, "one --budget, and there are 2"),
        ({"budget_per": "credits=2"}, "must be GROUP:COST=B, with a column of groups"),
        ({"budget_per": "tutor:credits"}, "must be GROUP:COST=B, with B a number"),
        ({"budget_per": "tutor:credits=-1"}, "0 or more"),
        ({"budget_per": "tutor:credit=2"}, "no column 'credit'. Did you mean 'credits'"),
        ({"budget_per": "credits:tutor=2"}, "'tutor'"),
        ({"budget_per": ["tutor:credits=2", "tutor:credits=3"]}, "two limits: 2 and 3"),
        ({"budget_per": "tutor:credits=2", "epsilon": 0.1}, "needs matroids alone"),
        (
            {"budget_per": "tutor:credits=1", "at_least": "student:s1=1"},
            "no selection has at least 1 of 's1' .* within --budget-per tutor:credits=1",
        ),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        tutoring(**options)


@pytest.mark.parametrize(
    ("mix", "message"),
    [
        (["source:web=70%", "source:code=40%"], "add up to 110%.*: web=70%, code=40%"),
        ("source:web=140%", "--mix source:web must be a share"),
        ("source:web=40", "--mix source:web must be a share"),
        ("source:cod=40%", "no row has 'cod' in column 'source'. Did you mean 'code'"),
        (["source:web=40%", "source:web=10%"], "gives source:web two shares"),
        ("source=40%", "must be GROUP:VALUE=SHARE, such as source:web=40%, not 'source=40%'"),
    ],
)
def test_refusals_of_shares(mix, message):
    with pytest.raises(InputError, match=message):
        mixture(documents(100), mix=mix)


def test_too_many_groups_are_refused(monkeypatch):
    monkeypatch.setattr("submod_core.model.survey.groups.MAX_GROUPS", 1)
    with pytest.raises(InputError, match="'tutor' has more than 1 values for --budget-per"):
        select(TUTORING, "linear", weight="fit", budget_per="tutor:credits=2")


def test_a_stream_cannot_take_budgets_of_groups():
    selector = Selector(objective="linear", weight="fit", k=2, budget_per="tutor:credits=2")
    with pytest.raises(InputError, match="--budget-per"):
        selector.partial_fit(TUTORING)


def test_given_rows_that_overspend_are_violations():
    limits = {"budget_per": "tutor:credits=2", "budget": "credits=4", "mix": "tutor:B=50%"}
    result = evaluate(TUTORING, [0, 2], "linear", weight="fit", **limits)
    assert result.violations == [
        "--budget-per tutor:credits is exceeded in 1 group",
        "--mix on 'tutor' is exceeded for the rest",
    ]
    verify(TUTORING, result)


@pytest.mark.parametrize("parts", [(), pytest.param(("--part-rows", 150), marks=pytest.mark.slow)])
def test_the_command_gives_the_answer_in_memory(parts, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = documents(300).assign(author=np.arange(300) % 40)
    table.to_csv("documents.csv", index=False)
    (tmp_path / "job.toml").write_text('exactly = true\nmix = { source = { web = "20%" } }\n')
    flags = "--objective", "coverage", "--items", "words", "-k", 50, "--budget", "tokens=500"
    flags += "--budget-per", "author:tokens=20", "--job", "job.toml"
    expected = select(
        table,
        "coverage",
        items="words",
        k=50,
        budget="tokens=500",
        exactly=True,
        mix="source:web=20%",
        budget_per="author:tokens=20",
        part_rows=parts[1] if parts else None,
    )

    result = run("documents.csv", *flags, *parts)

    assert result["ranking"] == expected.ranking
    assert noted(result, "Each share of --mix on 'source'")


@pytest.mark.parametrize(
    "limits",
    [
        {"budget_per": "group:cost=2"},
        {"budget": "cost=10", "mix": "group:7=20%"},
        {"budget": "cost=10", "mix": "group:7.0=20%"},
        {"budget": "cost=10", "mix": "group:7.0=20%", "at_most": "group=2"},
    ],
)
def test_a_whole_number_is_one_group_with_or_without_a_decimal_point(limits):
    table = {"group": ["7", "7.0", "8"], "cost": [2, 2, 2], "fit": [5, 4, 3]}
    result = select(table, "linear", weight="fit", **limits)

    assert sorted(result.ranking) == [0, 2]
    assert not verify(table, result).unconfirmed


@pytest.mark.parametrize("budget", [{"budget": "credits=0.5"}, {"budget_per": "tutor:credits=0.5"}])
def test_an_empty_selection_under_a_budget_has_a_note(budget):
    result = select(TUTORING, "linear", weight="fit", **budget)
    assert result.selected == []
    assert any("costs more than a budget" in note for note in result.notes)
