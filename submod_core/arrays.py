"""Array types, and the decorators that compile loops over them."""

from collections.abc import Callable
from typing import TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., object])


def kernel(function: _Function) -> _Function:
    """Compile once, cache on disk, and release the GIL so that threads use all cores."""
    return cast(_Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


def simd_kernel(function: _Function) -> _Function:
    """A kernel whose sums may be regrouped for SIMD. One row still always gives the same bits."""
    compiler = numba.njit(
        cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract", "nsz"}
    )
    return cast(_Function, compiler(function))


def no_ints() -> Ints:
    return np.empty(0, np.int64)


def offsets_of(lengths: Ints) -> Ints:
    offsets = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=offsets[1:])
    return offsets


def descending(scores: Floats) -> Ints:
    """Positions from the highest score down; equal scores keep their order."""
    return np.argsort(-scores, kind="stable")
