"""The rule of deduplication as a plain loop, in exact arithmetic where the points are whole."""

from fractions import Fraction

import numpy as np


def is_near(a, b, metric, reach):
    if metric == "haversine":
        (p, q), (r, s) = np.radians([a, b])
        half = np.sin((r - p) / 2) ** 2 + np.cos(p) * np.cos(r) * np.sin((s - q) / 2) ** 2
        return 2 * 6371.0088 * np.arcsin(np.sqrt(half)) <= reach
    a, b, reach = list(map(Fraction, a)), list(map(Fraction, b)), Fraction(str(reach))
    gaps = [abs(x - y) for x, y in zip(a, b, strict=True)]
    if metric == "cosine":
        product = sum(x * y for x, y in zip(a, b, strict=True))
        norms = sum(x * x for x in a) * sum(y * y for y in b)
        return product * abs(product) >= (1 - reach) * abs(1 - reach) * norms
    if metric == "jaccard":
        return sum(gaps) <= reach * sum(map(max, a, b))
    if metric == "manhattan":
        return sum(gaps) <= reach
    return sum(gap * gap for gap in gaps) <= (reach**2 if metric == "euclidean" else reach)


def nearness(points, others, metric, reach):
    """A matrix. Each distinct pair of points is worked out once."""
    (own, rows), (theirs, columns) = (
        np.unique(each, axis=0, return_inverse=True) for each in (points, others)
    )
    found = [[is_near(a, b, metric, reach) for b in theirs.tolist()] for a in own.tolist()]
    return np.array(found)[rows.reshape(-1)][:, columns.reshape(-1)]


def by_the_rule(near, prefer=None, near_old=None):
    """The kept rows, and for each other one its keeper and whether that is of the other table."""
    kept, dropped = [], {}
    for row in sorted(range(len(near)), key=lambda row: 0 if prefer is None else -prefer[row]):
        if near_old is not None and near_old[row].any():
            dropped[row] = int(near_old[row].argmax()), True
        elif earlier := [each for each in kept if near[row, each]]:
            dropped[row] = earlier[0], False
        else:
            kept.append(row)
    return sorted(kept), dropped


def dropped_in(table):
    return {line["row"]: (line["kept_row"], line["against"]) for line in table.to_pylist()}
