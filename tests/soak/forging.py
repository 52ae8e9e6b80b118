"""Edits honest results at random. Whatever bound `verify` then confirms must be true."""

import copy
import json
import shutil
import tempfile
from collections import Counter
from contextlib import redirect_stderr
from dataclasses import replace
from decimal import Decimal, localcontext
from functools import cache
from io import StringIO
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from submod_beam.driver.verification import verify_folder
from submod_core import InputError, Result, VerificationError, select, verify

from . import printed
from .exact import DIGITS, decimals
from .trial import made

EDITS = 20  # for each seed
_NUMBERS = (0, -1, 1, 2, 5, 0.5, 1e-300, 1e-18, 1e18, 2**52, 2.0**100, -(2.0**100), 1e308, 10**30)
_NUMBERS += (float("nan"), float("inf"), -float("inf"))
_FACTORS = (-1, 0, 0.5, 1 - 1e-7, 1 + 1e-7, 2, 1e-16, 1e16)
_OTHERS = (
    None,
    True,
    "",
    "passes",
    "graph",
    "all",
    [],
    [0],
    {},
    {"k": 2},
    np.zeros(1),
    np.arange(2),
)


@cache
def _honest(number):
    """On the one table, so that a value from another run often fits."""
    problems = list(product(printed.OBJECTIVES, printed.LIMITS))
    (objective, options), limits = problems[number % len(problems)]
    try:
        return select(printed.TABLE, objective, **options, **limits, passes=2, workers=1)
    except InputError:  # not every objective takes a goal
        return _honest(number + 3)


def _documents(result):
    return {"result": result.to_dict(), "certificate": result.certificate.content}


def _paths(value, path=()):
    yield path
    keys = (
        value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ()
    )
    for key in keys:
        yield from _paths(value[key], (*path, key))


def _at(value, path):
    for key in path:
        value = value[key]
    return value


def _pick(random, choices):
    return choices[random.integers(len(choices))]


def _changed(random, value):
    if isinstance(value, np.ndarray):
        some = random.random(value.shape) < random.choice([0.2, 1])
        number = float(_pick(random, _NUMBERS))
        with np.errstate(all="ignore"):
            return [
                lambda: np.where(some, number, value).astype(value.dtype),
                lambda: np.where(some, value * _pick(random, _FACTORS), value).astype(value.dtype),
                lambda: np.where(some, value + number, value).astype(value.dtype),
                lambda: value[: random.integers(len(value) + 1)],
                lambda: np.concatenate([value, value]),
                lambda: random.permutation(value),
                lambda: value.astype(_pick(random, ["f2", "i1", "u8", "?", "U9", "c16"])),
            ][random.integers(7)]()
    if isinstance(value, int | float) and random.random() < 0.85:
        return _pick(random, [_pick(random, _NUMBERS), value * _pick(random, _FACTORS), value + 1])
    return copy.deepcopy(_pick(random, _OTHERS + _NUMBERS[:4]))


def _edit(random, documents, other):
    """One key is dropped, added, swapped with the other run's, or changed."""
    area = _pick(random, [("result",), ("certificate",), *[("certificate", "proof")] * 3])
    area = area if random.random() < 0.8 else ("certificate", _pick(random, ["options", "problem"]))
    how = random.integers(8)
    try:
        path = _pick(random, list(_paths(_at(other if how < 2 else documents, area), area)))
        owner, key = _at(documents, path[:-1]), path[-1]
        if how < 2:
            owner[key] = copy.deepcopy(_at(other, path))
        elif how == 2:
            del owner[key]
        elif how == 3 and random.random() < 0.3:
            owner[key][_pick(random, ["k", "radius", "extra"])] = _pick(random, _NUMBERS)
        else:
            owner[key] = _changed(random, owner[key])
    except (LookupError, TypeError, ValueError, OverflowError):
        pass  # this run has no such place


def _swap_problem(random, documents, other):
    """A forger keeps the options and the certificate's account of them alike."""
    own, theirs = documents["certificate"], copy.deepcopy(other["certificate"])
    limits = {name for each in printed.LIMITS for name in each}
    is_of_limits = random.random() < 0.5
    own["options"] = {
        name: value
        for options, is_taken in ((own["options"], False), (theirs["options"], True))
        for name, value in options.items()
        if ((name in limits) == is_of_limits) == is_taken
    }
    for name in ["limits"] if is_of_limits else ["terms", "scaling", "reference"]:
        own["problem"][name] = theirs["problem"][name]
    name = "k" if is_of_limits else "objective"
    own["claim"][name] = documents["result"][name] = theirs["claim"][name]
    own["input"]["digests"] |= theirs["input"]["digests"]


def forgery(random, result, other):
    """Mostly with a bound that is too good, so that `verify` must say which one it confirms."""
    documents, other = copy.deepcopy(_documents(result)), _documents(other)
    stored, claim = documents["result"], documents["certificate"]["claim"]
    if random.random() < 0.5 and result.until:
        stored["least_needed"] = stored["cost_lower_bound"] = result.cost * random.choice([1, 9])
    elif random.random() < 0.7 and not result.until:
        claim["rests_on"], stored["cost_lower_bound"] = "passes", result.cost
        stored["upper_bound"] = result.value if result.cost is None else result.upper_bound
    if random.random() < 0.1:
        _swap_problem(random, documents, other)
    for _ in range(random.integers(1, 3)):
        _edit(random, documents, other)
    if isinstance(stored := documents.get("result"), dict) and random.random() < 0.9:
        claim |= {name: stored[name] for name in claim.keys() & stored.keys() - {"ranking"}}
    return documents


def _in_memory(table, result, documents):
    try:
        forged = Result.from_dict(documents["result"])
        certificate = replace(result.certificate, content=documents["certificate"])
    except (ValueError, LookupError, TypeError, AttributeError):
        return None
    return verify(table, replace(forged, certificate=certificate))


def _in_folder(documents):
    """As `submod verify` gets them."""
    folder, arrays = Path(tempfile.mkdtemp()), {}

    def named(array):
        arrays[name := f"a{len(arrays)}"] = array
        return {"array": name}

    try:
        pyarrow.csv.write_csv(pa.table(printed.TABLE), folder / "table.csv")
        size = (folder / "table.csv").stat().st_size
        origin = {"table": {"paths": ["table.csv"], "files": {"table.csv": [size, ""]}}}
        if isinstance(content := documents.get("certificate"), dict):
            content["output"] = {}
            if isinstance(content.get("input"), dict):
                content["input"] |= origin | {"reading": {}}
        for name, each in documents.items():
            (folder / f"{name}.json").write_text(json.dumps(each, default=named))
        np.savez(folder / "certificate.npz", **arrays)
        with redirect_stderr(StringIO()):
            return verify_folder(str(folder), {})
    finally:
        shutil.rmtree(folder)


def _on_one_table(random):
    result, other = (
        _honest(int(random.integers(len(printed.OBJECTIVES) * len(printed.LIMITS))))
        for _ in range(2)
    )
    for _ in range(EDITS):
        documents = forgery(random, result, other)
        try:
            is_stored = random.random() < 0.25
            said = (
                _in_folder(documents) if is_stored else _in_memory(printed.TABLE, result, documents)
            )
        except (VerificationError, InputError):
            said = None
        if said and said.bound is not None:
            reference = documents["certificate"]["problem"]["reference"]
            assert printed.is_true(said, reference), f"a false bound is confirmed: {said}"
        yield said


def _on_wild_numbers(random, seed):
    """An edit that changes the printed problem is left to the one table."""
    it, search, _ = made(seed, is_spaced=seed % 5 == 0)
    try:
        result = select(it.table, it.objective, **it.options, **search)
    except InputError:
        yield from _on_one_table(random)
        return
    problem, everyone = verify(it.table, result).problem, tuple(range(it.n))
    sets = (rows for size in range(it.n + 1) for rows in combinations(everyone, size))
    if result.until:
        goal = it.value(everyone) * Decimal(it.options["until"][:-1]) / 100
        costs = decimals(it.table.get("fee", np.ones(it.n)))
        reaching = (sum(costs[list(s)]) for s in sets if it.feasible(s) and it.value(s) >= goal)
        is_sharp = not (it.objective == "covering" and it.blur(everyone))
        best = -min(reaching if is_sharp else [], default=Decimal("Infinity"))
    else:
        best = it.optimum()
        # The points themselves are rounded.
        best -= Decimal(it.blur(everyone) + it.blur(everyone[:1])) * (it.objective != "covering")
    for _ in range(EDITS):
        try:
            said = _in_memory(it.table, result, forgery(random, result, result))
        except (VerificationError, InputError):
            said = None
        if said and said.bound is not None and said.problem == problem and best.is_finite():
            is_cost = result.cost is not None
            bound = Decimal(-said.bound if is_cost else said.bound)
            is_saving = it.is_cost and not is_cost  # of an empty selection
            assert is_saving or bound >= best - Decimal("1e-300"), (
                f"the best is {best:.17g}: {said}"
            )
        yield said


def trial(seed):
    """Counts what became of `EDITS` forgeries, and raises if a false bound is confirmed."""
    random = np.random.default_rng([seed, 25])
    with localcontext(prec=DIGITS):
        found = _on_wild_numbers(random, seed // 2) if seed % 2 else _on_one_table(random)
        return Counter(
            "refuted" if said is None else "no bound" if said.bound is None else "true bound"
            for said in found
        )
