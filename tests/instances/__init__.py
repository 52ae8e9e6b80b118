"""Seeded small problems, each with its value and its limits written out plainly.

Nothing here uses the product, so that it can judge the product.
"""

import numpy as np

from .base import Instance
from .enumeration import check_against_enumeration
from .limits import CONSTRAINTS, Spanning
from .objectives import OBJECTIVES, Budgeted

__all__ = [
    "CONSTRAINTS",
    "OBJECTIVES",
    "Budgeted",
    "Spanning",
    "check_against_enumeration",
    "instance",
]


def instance(objective, constraint, seed, n=9):
    random = np.random.default_rng([seed, *f"{objective} {constraint}".encode()])
    made = Instance(n)
    OBJECTIVES[objective](random, made)
    CONSTRAINTS[constraint](random, made)
    return made
