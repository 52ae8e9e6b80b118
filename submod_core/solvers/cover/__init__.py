"""The solver for --until: the cheapest rows that reach a share of the value of all rows.

This is submodular cover, solved by column generation.

    solver.py         the solver interface
    passes.py         the scan that prices all rows
    state.py          the state between two scans
    refinement.py     a round of search and pricing on a pool
    incumbent.py      the best selection of such a round
    pool_cover.py     the pool as an instance for `set_cover/`, if the objective counts items
    oracle_search.py  the search for any other objective, and for constraints that are not linear
    pricing.py        the prices for the next scan
    finishing.py      integer programming, if the search misses the target
"""
