"""The independent checker behind `verify`, which computes a result's value and bound again.

The checker uses numpy and imports nothing else of submod, so it cannot share a bug with a solver.
Its central argument is a Lagrangian relaxation. The multipliers in a certificate determine a
constant c and a *price* w(x) for each row x, such that for the objective f and every set T of rows

    f(T) ≤ c + Σ w(x) over x in T.

So the optimum is at most c plus the highest total price of a feasible set. This holds for any
multipliers: wrong or forged ones can loosen the bound, but cannot make it false.

To review a proof, read these modules in order:

1. `scan.py`, which reads the table once and puts the bound together.
2. `linear_bound.py`, and your objective in `formulas/`, for c and w.
3. `price_bound.py`, for the highest total price.
4. `feasibility.py`, `quotas.py`, `matroids.py` and `spacing.py`, for the constraints.

For `--until` also read `goal.py`, for k-center `k_center.py`, and for dedup `duplicates.py`.

The caller, in the parent package, derives the problem from the options and the input, validates
the types and shapes of everything stored, and compares the findings with the result's claims. The
certificate's format is in docs/reference/verification.md.
"""
