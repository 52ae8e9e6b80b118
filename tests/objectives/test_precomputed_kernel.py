"""`kernel="precomputed"`, and `log-det` on the members' kernel matrix."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from harness import refusal, result_in, run, submod
from soak.trial import trial
from soak.variants import on_kernel_matrix
from submod_core import InputError, Selector, VerificationError, select, verify
from submod_core.base.rows.rows import Rows
from submod_core.data.inputs.facts import Facts
from submod_core.model.objectives import build_objective
from submod_core.model.parsing import make_request
from submod_core.verification.checker.arrays import Refuted
from submod_core.verification.checker.formulas.precomputed import checked_kernel_matrix

OBJECTIVES = ["log-det", "graph-cut", "saturated-coverage"]
POINTS = np.random.default_rng(0).normal(size=(40, 3))
RBF = np.exp(-np.square(POINTS[:, None] - POINTS).sum(axis=2) / 2)
INDEFINITE = np.array([[1.0, 0.9, 0.0], [0.9, 1.0, 0.9], [0.0, 0.9, 1.0]])
SIGNED = np.array([[1.0, -0.5], [-0.5, 1.0]])


@pytest.mark.parametrize("first", range(0, 160, 40))
@pytest.mark.one_in(2)
def test_values_and_bounds_agree_with_enumeration(first):
    outcomes = [trial(seed, make=on_kernel_matrix) for seed in range(first, first + 40)]
    assert outcomes.count("solved") > 30


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array, pd.DataFrame])
def test_the_matrix_of_a_built_in_kernel_gives_its_value(objective, convert):
    built_in = select(POINTS, objective, k=4, kernel="rbf", bandwidth=1.0)
    selector = Selector(4, objective, kernel="precomputed").fit(convert(RBF))

    assert selector.result.value == pytest.approx(built_in.value, rel=1e-3)
    assert not verify(convert(RBF), selector.result).unconfirmed


def test_a_singular_matrix_in_float32_is_accepted():
    vectors = np.random.default_rng(1).normal(size=(300, 8)).astype(np.float32)
    matrix = vectors @ vectors.T
    assert np.linalg.eigvalsh(matrix.astype(float))[0] < 0

    result = select(matrix, "log-det", k=5, kernel="precomputed")

    chosen = matrix[np.ix_(result.ranking, result.ranking)]
    assert result.value == pytest.approx(np.linalg.slogdet(np.eye(5) + chosen)[1], rel=1e-4)
    assert not verify(matrix, result).unconfirmed


@pytest.mark.parametrize(
    ("objective", "matrix", "message"),
    [
        ("log-det", INDEFINITE, "positive semi-definite"),
        ("graph-cut", INDEFINITE, "positive semi-definite"),
        ("log-det", 1 - RBF, "positive semi-definite"),
        ("graph-cut", SIGNED, r"entry \(0, 1\) is -0.5"),
        ("saturated-coverage", SIGNED, r"entry \(0, 1\) is -0.5"),
        ("saturated-coverage", np.triu(RBF), "symmetric"),
        ("log-det", RBF[:, :5], "40 rows of 5"),
        ("log-det", RBF[:5], "5 rows of 40"),
        ("log-det", 1e12 * RBF, "entries up to 1e"),
        ("log-det + facility-location", RBF, "does not work with facility-location"),
    ],
)
def test_a_matrix_without_a_valid_bound_is_refused(objective, matrix, message):
    with pytest.raises(InputError, match=message):
        select(matrix, objective, k=2, kernel="precomputed")


@pytest.mark.parametrize(
    "option", [{"standardize": True}, {"min_distance": 1}, {"reference": RBF}, {"bandwidth": 1}]
)
def test_options_on_points_are_refused(option):
    with pytest.raises(InputError, match=next(iter(option)).replace("_", "-")):
        select(RBF, "graph-cut", k=2, kernel="precomputed", **option)


@pytest.mark.parametrize(
    ("name", "matrix", "message"),
    [
        ("log-det", INDEFINITE, "semi-definite"),
        ("saturated-coverage", SIGNED, "negative"),
        ("graph-cut", RBF[:5], "square"),
    ],
)
def test_the_checker_tests_the_matrix_itself(name, matrix, message):
    reference = {"row": np.arange(len(matrix)), "features": matrix}
    with pytest.raises(Refuted, match=message):
        checked_kernel_matrix({"name": name, "jitter": 1e-4}, reference)


def test_a_tangent_on_the_features_still_prices_a_selection_of_few_rows():
    """Checkpoints of release 0.3 hold such multipliers, and a resumed run must use them."""
    vectors = np.random.default_rng(2).normal(size=(6, 16))
    request = make_request("log-det", {"k": 2})
    facts = Facts(k=2, low=vectors.min(axis=0), high=vectors.max(axis=0))
    objective = build_objective(request.terms, request, facts)
    rows = Rows(np.arange(6), {"features": vectors})

    assert "directions" in objective.multipliers(rows)
    prices = objective.prices({"factor": np.eye(16)})
    assert prices.of(rows) == pytest.approx(np.square(vectors).sum(axis=1))


@pytest.mark.parametrize("rank", [1, 8, 64])
def test_a_run_on_embeddings_goes_on_from_greedy_to_a_tight_bound(here, rank):
    random = np.random.default_rng(rank)
    vectors = random.normal(size=(100, rank)) @ random.normal(size=(rank, 64))
    np.save("in.npy", vectors / np.linalg.norm(vectors, axis=1, keepdims=True))
    words = "in.npy", "--objective", "log-det", "-k", 6

    assert submod("select", *words, "--passes", 0, "--output", "out") == 0
    greedy = result_in("out")
    proven = run(*words)

    assert proven["value"] >= greedy["value"] and proven["certified"] > 0.97


@pytest.mark.parametrize("factor", [0.0, 0.5, 1.5, 1e6])
def test_other_directions_prove_less_than_the_fitted_ones(factor):
    vectors = np.random.default_rng(3).normal(size=(12, 2)) @ np.eye(2, 16)
    result = select(vectors, "log-det", k=4)
    (multipliers,) = result.certificate.content["proof"]["multipliers"]
    multipliers["directions"] = factor * multipliers["directions"]

    with pytest.raises(VerificationError):
        verify(vectors, result)


def test_the_command_reads_a_matrix_with_names(here, capsys):
    names = [f"p{number}" for number in range(len(RBF))]
    pd.DataFrame(RBF, pd.Index(names, name="name"), names).to_csv("kernel.csv")
    pd.DataFrame(INDEFINITE, columns=list("abc")).to_csv("bad.csv", index=False)
    words = "--objective", "log-det", "--kernel", "precomputed", "--features", "*", "-k", 3

    result = run("kernel.csv", *words, "--id", "name")

    assert result["value"] == pytest.approx(select(RBF, "log-det", k=3, kernel="precomputed").value)
    assert "semi-definite" in refusal(capsys, "bad.csv", *words, output="bad")


def test_a_note_points_out_distances_in_place_of_similarities():
    distances = np.array([[0.0, 1.0, 5.0], [1.0, 0.0, 4.0], [5.0, 4.0, 0.0]])

    def is_noted(matrix):
        result = select(matrix, "saturated-coverage", kernel="precomputed", k=1)
        return any("as distances do" in note for note in result.notes)

    assert is_noted(distances)
    assert not is_noted(distances.max() - distances)
