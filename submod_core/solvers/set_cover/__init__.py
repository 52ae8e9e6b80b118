"""Weighted set cover in memory, with partial coverage, targets and linear side constraints.

The cover solver calls this on its pool, the sparse solver on a part, and k-center for each radius.
It knows only arrays, and nothing of tables or objectives. From the top down:

    search           `find_cover`: picks a core of rows, rounds the relaxation, and improves that
    diving           the rounding for small covers
    annealing        the rounding for large ones
    local_search     weighting local search, with the choice of each move in `moves`
    greedy           completes a selection to a cover
    selection        the incremental state that the last three share
    relaxation       the lower bound and the dual values, by the solver in `linear_program`
    instance         the problem
"""
