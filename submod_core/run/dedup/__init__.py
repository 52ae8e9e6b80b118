"""Deduplication: visit the rows in priority order, and keep each unless a kept row duplicates it.

Two rows are duplicates if their distance or similarity meets a threshold. The kept rows are the
greedy (lexicographically first) maximal independent set of the *duplicate graph*, whose edges are
those pairs. The option --against names a second table, such as a test set. Its rows are never
dropped, but they cause their duplicates in the input to be dropped.

Start reading at `steps`. docs/glossary.md defines the terms. The modules are:

    steps               the order of the steps, which is the same in memory and on Beam
    options, context    the user's options, and the tables and stores that tasks work on
    thresholds          conversions between the user's thresholds and the stored distances
    survey              reading the rows into the work store
    pair_lists          the form of the pairs of duplicates, whose source `list_choice` picks
    graph_lists         pairs of vectors, from a neighbour graph
    set_lists           pairs of sets, with `set_shards`, `minhash_search` and `minhash_buckets`
    direct_pairs        pairs from --pairs or a distance matrix
    pairs_table         reading the input of --pairs
    priority, units     the priority order, and the vertices of the duplicate graph
    independent_set     the greedy algorithm within one task
    rounds              the rounds in which tasks agree on the kept rows
    representatives     the kept row that each dropped row duplicates
    missed_pairs        an estimate of what an approximate search has missed
    overlap             the search of --overlap, which needs neither lists nor rounds
    threshold_search    the search for the threshold that keeps a given share of the rows (--keep)
    sizing              the memory of the tasks, for --dry-run
    result              the public result and its summary text
"""
