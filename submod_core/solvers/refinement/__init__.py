"""Refinement: in-memory optimisation on a pool of candidate rows, between two scans of the table.

This is the restricted master problem of column generation. A scan prices every row and keeps the
most promising ones as the *pool*. Refinement then finds a better selection in the pool, and fits
the Lagrange multipliers with which the next scan prices the rows. Start reading at `refine.py`.

Finding a selection:

    refine.py            one round of refinement
    incumbent.py         the best feasible selection of that round
    search.py            lazy greedy and swap-based local search
    perturbation.py      the random moves of iterated local search
    compiled_greedy.py   lazy greedy in compiled code
    annealing.py         simulated annealing, for matchings and the like
    simultaneous.py      SimultaneousGreedys, for an objective that is not monotone
    ranking.py           the greedy order of the final answer

Fitting the multipliers:

    fitting.py           the subgradient method
    subproblem.py        the fractional selection of highest total price
    smoothed_duals.py    the subproblem's dual values, by coordinate descent
    pool_program.py      the subproblem's linear program

Integer programming, for a linear objective whose target is not met:

    finishing.py           the relaxation, the search of a core, and the proof of optimality
    neighbourhoods.py      large neighbourhood search, where the core is too large
    linear_problem.py      the problem on some rows, with its own test of feasibility
    selection_program.py   that problem as a HiGHS model
    programs.py            the constraints of any such model

Meeting lower quotas:

    starting.py              the initial solution
    feasibility.py           the scans that find a feasible selection, or prove that there is none
    feasibility_program.py   the integer program that those scans feed
    conflicts.py             the error that names the conflicting constraints
"""
