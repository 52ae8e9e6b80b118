"""The neighbour graph: each row's K nearest rows, built and read in shards.

Rows are numbered anew as nodes, shard after shard, so that neighbours have close numbers.
"""
