"""Builds a selection's certificate: the data from which `verify` checks it without the solver.

The content is a tree of JSON values and arrays, which docs/reference/verification.md specifies:

    claim       the result's figures and its rows
    options     the request as the user gave it
    input       digests of the columns that were read
    problem     the objective's parameters, its clients and the constraints
    proof       the multipliers and dual values from which the bound can be computed again

In the names of this module, *stated* means "as written in the certificate".
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from submod_core.base.kernels.arrays import Chunks, Ints
from submod_core.base.rows.ranking import Ranking
from submod_core.base.rows.rows import Rows
from submod_core.data.inputs.facts import Facts
from submod_core.data.request.plugins import oracle_name
from submod_core.data.request.request import Request
from submod_core.model.bound import NON_QUOTA_KEYS, ConstraintDuals
from submod_core.model.constraints import constraints_of
from submod_core.model.constraints.budgets import COSTS
from submod_core.model.constraints.spacing import BALLS, CLIQUES
from submod_core.model.objectives.common.objective import Multipliers
from submod_core.model.problem import Problem
from submod_core.model.stored_request import stored_request
from submod_core.solvers.choice import solver_of
from submod_core.solvers.common.state import DualSolution, State

from .result import Result

# The "format" of certificate.json. It says whether the arrays are in one file or in output shards.
FORMAT = 1
SHARDED_FORMAT = 2

# The attributes of a `Result` that its certificate repeats.
CLAIMS = (
    "objective",
    "k",
    "rows",
    "skipped",
    "proof_about",
    "violations",
    "value",
    "upper_bound",
    "cost",
    "cost_lower_bound",
    "cost_all_rows",
    "certified",
    "proven_factor",
    "expected_factor",
    "least_needed",
    "until",
    "optimal",
)
# The entries of an objective's multipliers that hold keys of input rows. They do not if the
# objective is defined on a neighbour graph.
_ROW_MULTIPLIERS = ("anchors", "support", "tails", "heads", "clients")


@dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """A certificate in memory, as a result carries it for `verify`.

    Attributes:
        content: The tree of JSON values and arrays.
        tables: The side tables that the run was given in memory, by the name of their option.
        as_table: For a `Selector`, the function that turned its X into a table.
    """

    content: dict[str, Any]
    tables: Mapping[str, Any] = field(default_factory=dict)
    as_table: Callable[..., Any] | None = None


def certificate_of(
    result: Result, ranking: Ranking, problem: Problem, state: State, user_request: Request
) -> dict[str, Any] | None:
    """Return the content of a result's certificate, or None if the result cannot be checked.

    The arrays that grow with the table are `Chunks`, which are loaded only as they are written.
    `user_request` is the request as the user gave it, before it was resolved against the table.
    """
    facts = problem.facts
    if result.upper_bound is None:
        return None
    if facts.weights.count < facts.reference_population and facts.reference_keys is None:
        return None  # a survey of release 0.1 did not record which rows it sampled

    duals, rests_on = solver_of(problem.request).proof(problem, state)
    if not all(term.is_built_in for term in problem.request.terms):
        rests_on = "oracle"  # the checker cannot evaluate the user's own objective

    claim = {name: getattr(result, name) for name in CLAIMS}
    claim["ranking"] = Chunks(ranking.piece_count, lambda piece: ranking.piece(piece).keys)
    claim["rests_on"] = rests_on

    constraints = stated_constraints(problem.request)
    constraints["included"] = facts.included.keys[len(problem.given_rows) :]
    if len(problem.given_rows):
        constraints["given"] = problem.given_rows.keys
    constraints["sizes"] = {f"group:{name}": sizes for name, sizes in facts.group_sizes.items()}

    stated = stated_objective(problem, user_request)
    return {
        "format": FORMAT,
        "claim": claim,
        "options": stated["options"],
        "input": {"digests": facts.digests},
        "problem": {
            **stated["problem"],
            "reference": _stated_clients(problem, with_neighbours=result.proof_about == "graph"),
            "limits": constraints,
        },
        "proof": _stated_proof(problem, duals) if duals else None,
    }


def stated_objective(problem: Problem, user_request: Request) -> dict[str, Any]:
    """Return the part of a certificate that says how rows are read and valued."""
    terms = _stated_terms(problem)
    scaling = scaling_of(user_request, problem.facts)
    return {
        "options": stored_request(user_request),
        "problem": {"terms": terms, "scaling": scaling},
    }


def materialize_arrays(content: Any) -> Any:
    """Return a copy of a certificate's content in which all `Chunks` are joined into arrays."""
    if isinstance(content, dict):
        return {key: materialize_arrays(value) for key, value in content.items()}
    if isinstance(content, list):
        return [materialize_arrays(value) for value in content]
    if isinstance(content, Chunks):
        return np.concatenate(list(content))
    return content


def scaling_of(request: Request, facts: Facts) -> dict[str, Any] | None:
    """Return the mean and the divisor of each feature under --standardize, or else None."""
    if not request.standardize:
        return None
    return {"mean": facts.mean, "deviation": np.where(facts.deviation > 0, facts.deviation, 1.0)}


def stated_constraints(request: Request) -> dict[str, Any]:
    """Return the constraints as a certificate stores them, under the key "limits".

    The request must be resolved: its column names are the table's, and k is not a percentage.
    """
    constraints: dict[str, Any] = {"k": request.k, "counts": [], "acyclic": False}
    for constraint in constraints_of(request):
        stated = constraint.stated(request)
        constraints["counts"] += stated.pop("counts", [])  # several constraints may add quotas
        constraints |= stated
    return constraints


def referenced_rows(content: Mapping[str, Any]) -> Ints:
    """Return the sorted keys of the input rows that a certificate refers to, except as clients."""
    proof = content["proof"] or {}
    problem = content["problem"]
    keys = [content["claim"]["ranking"], problem["limits"]["included"]]
    if "given" in problem["limits"]:
        keys.append(problem["limits"]["given"])
    if proof.get("given") is not None:
        keys.append(proof["given"])
    if CLIQUES in proof:
        keys.append(proof[CLIQUES]["members"][1])  # [0] has the cliques' numbers, [1] their rows

    is_on_graph = (problem["reference"] or {}).get("neighbours") is not None
    if not is_on_graph:
        for multipliers in proof.get("multipliers") or []:
            keys += [multipliers[name] for name in _ROW_MULTIPLIERS if name in multipliers]
    return np.unique(np.concatenate(keys))


def _stated_terms(problem: Problem) -> list[dict[str, Any]]:
    """Return the name, weight and parameters of each term of the objective."""
    terms = zip(problem.request.terms, problem.objective.parameters(), strict=True)
    return [
        {"name": oracle_name(term.kind), "weight": term.weight, **parameters}
        for term, parameters in terms
    ]


def _stated_clients(problem: Problem, with_neighbours: bool) -> dict[str, Any] | None:
    """Return a certificate's `reference`, which describes the clients, or None if there are none.

    Args:
        problem: The problem that was solved.
        with_neighbours: Whether to include the graph's neighbour lists, which a proof about the
            graph needs.

    Returns:
        The clients' "rows" and "weights", and the "neighbours" or None. "rows" is None if the
            clients are all rows in their order. "weights" is None if each client has the weight
            that its table gives.
    """
    graph = problem.graph
    if graph:
        shards = len(graph.shards)
        neighbours = None
        if with_neighbours:
            neighbours = Chunks(shards, lambda shard: graph.nearest(shard).nodes)
        return {"rows": Chunks(shards, graph.keys), "weights": None, "neighbours": neighbours}

    client_needs = problem.request.needs.reference
    if client_needs is None:
        return None
    facts = problem.facts
    states_weights = client_needs.are_columns or facts.reference_keys is not None
    weights = facts.reference_weights if states_weights else None
    return {"rows": facts.reference_keys, "weights": weights, "neighbours": None}


def _stated_proof(problem: Problem, duals: DualSolution) -> dict[str, Any]:
    """Return a certificate's `proof`, for the dual solution behind the bound.

    The Lagrangian bound optimises exactly over at most one matroid, the *kept* one, and relaxes all
    other constraints. The key "kept" has that matroid's name, or else the columns of its quotas.
    """
    matchoid = problem.matchoid
    kept_index = duals.kept_matroid_index
    kept_matroid = None if kept_index is None else matchoid.matroids[kept_index]
    kept_quotas = kept_matroid.limits if kept_matroid else ()
    kept_name = kept_matroid.certificate_key if kept_matroid else None

    by_constraint = duals.constraint_duals
    quota_duals = [
        {"column": column, "groups": groups, "values": values}
        for column, (groups, values) in by_constraint.items()
        if column not in NON_QUOTA_KEYS
    ]
    budget_duals = None
    if COSTS in by_constraint:
        _, budget_duals = by_constraint[COSTS]

    return {
        "multipliers": _stated_multipliers(duals.multipliers),
        "given": duals.given,
        "exchange_rate": duals.exchange_rate,
        "count_dual": duals.count_dual,
        "duals": quota_duals,
        "budget_duals": budget_duals,
        **_stated_spacing_duals(by_constraint),
        "kept": kept_name or [quota.column for quota in kept_quotas],
        "size": matchoid.k,
        "reserved": sum(int(quota.lower_quotas.sum()) for quota in kept_quotas),
    }


def _stated_multipliers(multipliers: Multipliers | None) -> list[dict[str, Any]] | None:
    """Return the multipliers of each term of the objective, with keys in place of any rows."""
    if multipliers is None:
        return None
    by_term = multipliers.get("parts", [multipliers])  # only a weighted sum has "parts"
    return [_rows_as_keys(term_multipliers) for term_multipliers in by_term]


def _rows_as_keys(multipliers: Multipliers) -> dict[str, Any]:
    return {
        name: value.keys if isinstance(value, Rows) else value
        for name, value in multipliers.items()
    }


def _stated_spacing_duals(by_constraint: ConstraintDuals) -> dict[str, Any]:
    """Return the cliques or balls of --min-distance, with the dual value of each.

    The rows of such a set are too close to each other for more than one to be selected.
    """
    stated = {}
    for name, sets_key in ((CLIQUES, "members"), (BALLS, "centres")):
        if name in by_constraint:
            sets, values = by_constraint[name]
            stated[name] = {sets_key: sets, "values": values}
    return stated
