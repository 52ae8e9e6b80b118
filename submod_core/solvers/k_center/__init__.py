"""The solver for k-center, which minimises the largest distance from a client to its nearest row.

A selection has a radius below r if its rows *cover* all clients, apart from the allowed outliers,
within r. So the solver searches over radii, on a *pool* of rows in memory. At each radius it looks
either for a cover, or for weights on the clients that prove that none exists. Each pass then checks
both against the whole table, and adds to the pool the rows on which they failed.

The modules, from the top down:

    solver          the solver interface
    passes          the first state, and the step from one state to the next
    scan, state     what a pass gathers from the table, and what it hands on
    radius_search   on a pool: covers within ever shorter radii
    dense_search    the same on a pool of near duplicates, such as the points of a map
    lower_bound     on a pool: the longest radius that is proven too short
    swaps           the local search for a cover within one radius
    active_set      the few clients and candidates on which those searches work
    instance        the problem on a pool, and a selection with its distances
    packing         the linear program whose dual solution proves a radius too short
    covers          the covering problem for one radius
    nets            well spread subsets of rows or clients
"""
