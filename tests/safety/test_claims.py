"""No sentence states a factor that is not in result.json."""

import re
from decimal import ROUND_CEILING, Context

import numpy as np
import pytest

from submod_core import select
from submod_core.run.results.result import remarks

RANDOM = np.random.default_rng(0)
POINTS = {"x": RANDOM.random(200), "y": RANDOM.random(200), "w": RANDOM.random(200)}
RING = {"node": list(range(200)), "to": [[(it + 1) % 200, (it - 1) % 200] for it in range(200)]}
CUT = {"id": "node", "neighbors": "to", "k": 5}
PAPER = {"refine": False, "epsilon": 0.5}


@pytest.mark.parametrize(
    ("table", "objective", "options", "expected"),
    [
        (
            POINTS,
            "graph-cut",
            {"features": "x,y", "redundancy": 50, "k": 20},
            "No factor is proven: the objective is not monotone, and may be negative",
        ),
        (RING, "cut", CUT, "the mean value over random seeds is within a factor of"),
        (RING, "cut", CUT | {"buffer": 100}, "holds: the buffer holds 100 rows, where the paper's"),
        (RING, "cut", CUT | {"buffer": 10}, "No factor is proven: the buffer holds 10 rows, where"),
        (RING, "cut", CUT | {"include": [3]}, "No factor is proven: the objective is not monotone"),
        (POINTS, "linear", {"weight": "w", "k": 5}, "proven to be within a factor of"),
    ],
    ids=["negative", "cut", "small buffer", "tiny buffer", "include", "monotone"],
)
def test_each_stated_factor_is_in_the_result(table, objective, options, expected):
    result = select(table, objective, **options, **PAPER)
    said = " ".join(remarks(result))
    assert result.stopped == "epsilon" and expected in said and "p + 1" not in said
    stated = {float(each) for each in re.findall(r"factor of ([\d.]*\d)", said)}
    stored = [each for each in (result.proven_factor, result.expected_factor) if each]
    four_digits_up = Context(4, ROUND_CEILING).create_decimal
    assert sorted(stated) == [float(four_digits_up(each)) for each in stored]
    assert all(each >= stored[0] for each in stated)
