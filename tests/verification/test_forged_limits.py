"""Forged results with --exactly, --budget-per and --mix, which the checker must refute."""

import numpy as np
import pytest
from test_checker import forged

from submod_core import VerificationError, evaluate, select, verify
from submod_core.verification.checker import feasibility

TABLE = {
    "group": ["a", "a", "b", "b", "c", "c"],
    "cost": [2, 2, 2, 2, 2, 2],
    "gain": [9.0, 8.0, 4.0, 3.0, 2.0, 1.0],
    "loss": [-1.0, -2.0, -3.0, -4.0, -8.0, -9.0],
}
LIMITS = {
    "exactly": {"weight": "loss", "k": 3, "exactly": True},
    "budget_per": {"weight": "gain", "k": 3, "budget_per": "group:cost=2"},
    "mix": {"weight": "gain", "k": 3, "budget": "cost=8", "mix": "group:a=25%"},
}


def refuted(words, result):
    with pytest.raises(VerificationError, match=words):
        verify(TABLE, result)


@pytest.mark.parametrize(
    ("option", "violation"),
    [
        ("exactly", "it has 2 rows, and k is 3"),
        ("budget_per", "more than the budget of a group of 'group'"),
        ("mix", "more than the budget of a group of 'group'"),
    ],
)
def test_a_violation_cannot_be_hidden(option, violation):
    result = evaluate(TABLE, [0, 1], "linear", **LIMITS[option])
    assert result.violations
    refuted(violation, forged(result, violations=[]))


@pytest.mark.parametrize("option", LIMITS)
def test_the_option_cannot_be_dropped_from_a_proof_that_needs_it(option):
    result = select(TABLE, "linear", **LIMITS[option])

    def drop_option(content):
        del content["options"][option]

    def drop_option_and_limit(content):
        drop_option(content)
        del content["problem"]["limits"][feasibility._STATED_UNDER[option][0]]
        content["input"] = free.certificate.content["input"]

    free = select(TABLE, "linear", **LIMITS[option] | {option: None})
    assert free.value > result.upper_bound
    refuted("input|constraints are not those", forged(result, drop_option))
    refuted("multipliers prove|differ in number", forged(result, drop_option_and_limit))


@pytest.mark.parametrize("option", LIMITS)
def test_a_checker_that_does_not_know_the_option_fails(option, monkeypatch):
    result = select(TABLE, "linear", **LIMITS[option])
    monkeypatch.delitem(feasibility._STATED_UNDER, option)
    refuted("does not know the constraint", result)


def test_no_more_than_k_negative_prices_count():
    result = evaluate(TABLE, [0, 1, 3], "linear", **LIMITS["exactly"])

    def enlarge(content):
        content["proof"]["size"] = 5

    assert result.value == -7 and result.upper_bound == pytest.approx(-6)
    refuted("multipliers prove", forged(result, enlarge, upper_bound=-7.0, certified=1.0))


@pytest.mark.parametrize("count_dual", [-100.0, -3.0, 0.0])
@pytest.mark.parametrize("size_dual", [-(2.0**100), -50.0, 50.0])
def test_no_dual_value_of_the_size_proves_too_much(count_dual, size_dual):
    result = evaluate(TABLE, [0, 1, 3], "linear", **LIMITS["exactly"])

    def edit(content):
        duals = {"column": "all rows", "groups": np.zeros(1, int), "values": np.array([size_dual])}
        content["proof"] |= {"kept": [], "count_dual": count_dual, "duals": [duals]}

    refuted("multipliers prove", forged(result, edit, upper_bound=-7.0, certified=1.0))


def test_groups_cannot_be_made_to_share_a_budget():
    result = evaluate(TABLE, [0, 2], "linear", **LIMITS["budget_per"])

    def list_one_group(content):
        sizes = content["problem"]["limits"]["sizes"]
        sizes["group:group"] = sizes["group:group"][:, :1]
        content["proof"]["budget_duals"] = np.array([1.0, 1.0])

    def list_no_groups(content):
        content["problem"]["limits"]["sizes"] = {}

    refuted("does not list", forged(result, list_one_group))
    refuted("does not list", forged(result, list_no_groups))


def test_the_budgets_of_groups_must_prove_the_size():
    result = select(TABLE, "linear", weight="gain", budget_per="group:cost=2")

    def shrink(content):
        content["proof"]["size"] = 2

    assert result.k == 3
    refuted("the constraints allow more", forged(result, shrink))
