"""Quotas that are shares of k, and --balance."""

from collections import Counter

import numpy as np
import pyarrow.csv
import pytest

from harness import places, run
from submod_core import InputError, evaluate, select, verify

TABLE = {"worth": np.arange(100.0), "kind": ["rare"] * 7 + ["some"] * 28 + ["many"] * 65}


def kinds(**options):
    result = select(TABLE, "linear", weight="worth", **options)
    verify(TABLE, result)
    return Counter(TABLE["kind"][row] for row in result.ranking)


@pytest.mark.parametrize("share", ["kind=35%", {"kind": "35%"}, {"kind": 0.35}])
def test_an_upper_share_is_rounded_down(share):
    assert kinds(k=10, at_most=share) == {"many": 3, "some": 3, "rare": 3}


def test_a_lower_share_is_rounded_up_and_exactly():
    assert kinds(k=10, at_least="kind=15%") == {"many": 6, "some": 2, "rare": 2}
    assert kinds(k="50%", at_least="kind:rare=14%", at_most="kind:some=0%") == {
        "many": 43,
        "rare": 7,
    }


def test_shares_are_of_the_usable_rows():
    table = TABLE | {"worth": np.where(np.arange(100) % 2, np.nan, TABLE["worth"])}
    result = select(table, "linear", weight="worth", k="20%", at_most="kind=40%", on_bad_row="skip")
    assert sum(row >= 35 for row in result.ranking) == 4 and verify(table, result)


def test_balance_rounds_each_share_the_better_way():
    assert kinds(k=10, balance="kind") == {"many": 7, "some": 3}
    assert kinds(k=30, balance="kind") == {"many": 20, "some": 8, "rare": 2}
    assert kinds(k=500, balance="kind") == Counter(TABLE["kind"])
    theirs = evaluate(TABLE, range(90, 100), "linear", weight="worth", balance="kind")
    assert theirs.violations[0].startswith("--balance on 'kind'") and verify(TABLE, theirs)


def test_two_balanced_columns_on_files_and_on_the_graph(here):
    table = places(3_000).append_column("side", [np.arange(3_000) % 7 // 3])
    pyarrow.csv.write_csv(table, "places.csv")
    problem = (
        "--objective",
        "facility-location",
        "--features",
        "x,y",
        "-k",
        "10%",
        "--nearest",
        16,
    )
    result = run("places.csv", *problem, "--balance", "kind", "--balance", "side")
    for name in ("kind", "side"):
        chosen = Counter(table[name].take(result["ranking"]).to_pylist())
        assert all(abs(chosen[g] - n / 10) < 1 for g, n in Counter(table[name].to_pylist()).items())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"at_most": "kind=25%"}, "a share needs -k"),
        ({"balance": "kind"}, "--balance needs -k"),
        ({"k": 3, "at_most": "kind=25%"}, "allows no row"),
        ({"k": 3, "at_most": "kind=125%"}, "a share such as"),
        ({"k": 3, "at_most": "kind=0.5"}, "whole number or a percentage"),
        ({"k": 9, "balance": "kind", "at_most": "kind=2"}, "Leave its others out"),
        ({"k": 9, "balance": "kin"}, "Did you mean 'kind'"),
        ({"k": 10, "balance": "kind", "include": [0, 1]}, "no room for --balance"),
    ],
)
def test_what_makes_no_sense_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        select(TABLE, "linear", weight="worth", **options)


def test_rows_that_only_fill_k_are_noted():
    table = {"items": ["a,b", "c", "a", "b"]}
    assert "The first 2 of" in select(table, "coverage", items="items", k=4).notes[0]
    assert not select(table, "coverage", items="items", k=2).notes
