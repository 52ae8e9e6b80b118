import pytest


@pytest.fixture
def small_set_shards(monkeypatch):
    """Give a few documents several blocks, shards, bucket tasks and index parts."""
    monkeypatch.setattr("submod_core.run.dedup.context._MAX_SMALL_BLOCK_BYTES", 4_000)
    monkeypatch.setattr("submod_core.run.dedup.set_shards._SHARD_ITEMS", 8_000)
    monkeypatch.setattr("submod_core.run.dedup.minhash_search._MEMBERS_PER_TASK", 1_500)
    monkeypatch.setattr("submod_core.data.neighbours.set_join._PART_ENTRIES", 500)
    monkeypatch.setattr("submod_core.verification.checker.duplicate_sets._QUERY_CODES", 900)
    monkeypatch.setattr("submod_core.verification.checker.duplicate_sets._TARGET_CODES", 500)
    monkeypatch.setattr("submod_core.verification.checker.duplicate_sets._MIN_SLAB_BYTES", 64)
