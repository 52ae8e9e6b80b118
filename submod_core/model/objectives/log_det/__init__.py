"""The objective `log-det`, which rewards a selection whose rows differ from one another.

    f(S) = log det(I + K_S)

K_S is the |S| × |S| matrix of the members' similarities under a linear or an RBF kernel, or
from the user's own matrix.

For the linear kernel, write x for a row's vector of d features. Then f(S) is also the log
determinant of the d × d matrix I + Σ_{x ∈ S} x·xᵀ. As log det is concave, its tangent at any
positive definite d × d matrix A gives an upper bound for every set of rows T:

    f(T) ≤ log det A + tr A⁻¹ − d + Σ_{x ∈ T} xᵀA⁻¹x.

Maximising the right side over the feasible sets bounds the optimum. Any other kernel is reduced
to this case by a low-rank approximation.

This module declares the options. The other modules of the package are:

* `linear_kernel.py`: the objective on the d × d matrix.
* `kernel_matrix.py`: the objective on K_S, for any kernel. `evaluators.py` has its evaluators.
* `tangent.py`: the upper bound that they share, and the search for a good A.
* `low_rank.py`: a tighter bound for the linear kernel, if k is far below d.
* `accuracy.py`: log det and the Cholesky factor of A for badly conditioned input.
* `cholesky.py`: compiled operations on Cholesky factors.
"""

from submod_core.base.errors import InputError
from submod_core.data.inputs.facts import Facts
from submod_core.data.request.needs import Needs
from submod_core.data.request.request import Request
from submod_core.data.request.sizing import MAX_K_FOR_USER_ORACLES
from submod_core.model.objectives.common.declaration import ObjectiveDeclaration
from submod_core.model.objectives.common.objective import Objective
from submod_core.model.objectives.common.precomputed_kernel import (
    PrecomputedKernel,
    is_precomputed,
    precomputed_needs,
)
from submod_core.model.objectives.common.similarity import (
    KernelOptions,
    KernelValues,
    Similarity,
    kernel_needs,
)

from .kernel_matrix import KernelLogDet
from .linear_kernel import linear_log_det

# With larger entries of a precomputed K, too few digits of I would be left in I + K.
_MAX_ENTRY = 1e9


class LogDetOptions(KernelOptions, total=False):
    """The options of `log-det`, which are just those that choose the features and the kernel."""


def _needs(request: Request) -> Needs:
    """Return what a run must read, and the size limits that keep the chosen kernel affordable."""
    if is_precomputed(request):
        needs = precomputed_needs(request)
    else:
        needs = kernel_needs(request, "log-det", ("linear", "rbf", "precomputed"))
    if KernelValues.of(request).kernel in ("rbf", "precomputed"):
        # A gain takes O(k²) time, however few features there are. So it always counts as slow, and
        # k gets the same low limit as with a user's oracle.
        return needs + Needs(max_k=MAX_K_FOR_USER_ORACLES, slow_past_width=0)
    # A gain takes O(d²) time, where d is the number of features (the width), regardless of k.
    return needs + Needs(max_width=2_048, slow_past_width=16)


def _build(request: Request, facts: Facts) -> Objective:
    if KernelValues.of(request).kernel == "rbf":
        return KernelLogDet(Similarity(request, facts), facts.k)
    if not is_precomputed(request):
        return linear_log_det(request, facts)

    kernel = PrecomputedKernel(facts, "log-det", may_be_negative=True)
    if kernel.largest > _MAX_ENTRY:
        raise InputError(
            f"log-det takes a matrix with entries up to {_MAX_ENTRY:g}, and this one has "
            f"{kernel.largest:.3g}. Divide it by the variance of the noise, or by another constant."
        )
    return KernelLogDet(kernel, facts.k)


DECLARATION = ObjectiveDeclaration(
    name="log-det", options=LogDetOptions, required="features", needs=_needs, build=_build
)
