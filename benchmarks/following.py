"""`start_from` beside a fresh run, on a table that has lost 1% of its rows and gained 5%."""

from functools import partial

import numpy as np

import datasets
from measuring import timed
from submod_core import select

_GAINED, _LOST = 0.05, 0.01
_LOCATED = {"objective": "facility-location"}
_SETS = partial(datasets.item_sets, 200_000, 50_000, 20)
# By name: a way to its table, and the objective with its options.
JOBS = {
    "images, k=100": (datasets.images, _LOCATED | {"k": 100}),
    "images, k=1,000": (datasets.images, _LOCATED | {"k": 1_000}),
    "images, 10%": (datasets.images, _LOCATED | {"k": "10%"}),
    "100,000 lines, 10%": (partial(datasets.lines, 100_000), _LOCATED | {"k": "10%"}),
    "200,000 sets, k=500": (_SETS, {"objective": "coverage", "k": 500}),
    "200,000 sets, `--until 100%`": (_SETS, {"objective": "coverage", "until": "100%"}),
}


def compared(name):
    features, options = JOBS[name][0](), JOBS[name][1]
    draws = np.random.default_rng(0).random(features.shape[0])
    yesterday, today = np.flatnonzero(draws > _GAINED), np.flatnonzero(draws < 1 - _LOST)

    def solved(rows, **more):
        return timed(select, {"id": rows, "features": features[rows]}, id="id", **options, **more)

    earlier = solved(yesterday)[0]
    (fresh, alone), (followed, after) = solved(today), solved(today, start_from=earlier)
    kept = (
        len({*it.selected} & {*earlier.selected}) / len(earlier.selected)
        for it in (followed, fresh)
    )
    standing = f"{followed.certified:.4f} ({fresh.certified:.4f})"
    yield name, "{:.0%} ({:.0%})".format(*kept), f"{after:.1f} ({alone:.1f})", standing


_HEADER = "job", "rows that stay", "seconds", "certified"
TABLES = {"following": (_HEADER, [partial(compared, name) for name in JOBS])}
