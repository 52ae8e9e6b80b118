"""The solvers, and the one interface through which a run uses them.

The rest of the code imports only the modules at this level, and the types in `common/`:

    interface    what a solver is
    choice       the list of solvers, and which of them takes a problem
    workplace    the stored rows and the neighbour graph that a staged solver works on

Each solver is a folder, whose `solver.py` is the place to start reading:

    streaming/   the multi-pass local search of Huang, Thiery and Ward
    cover/       submodular cover (--until), by column generation
    k_center/    k-center, by a search over radii
    sparse/      Lagrangian relaxation on partitioned sparse lists, for large selections

`refinement/` has the searches on a *pool*, a limited set of candidate rows that is held in memory.
Several solvers use them, and also `set_cover/`, the one search for covers.
`docs/glossary.md` defines the terms used throughout.
"""
