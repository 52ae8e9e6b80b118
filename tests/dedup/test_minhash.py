"""MinHash behaves as its stated chances assume, and the exact join finds what a plain loop does."""

import numpy as np
import pytest
from scipy.stats import binom

from submod_core.base.kernels.arrays import offsets_of
from submod_core.base.rows.rows import Ragged
from submod_core.data.neighbours.minhash import MinHashScheme
from submod_core.data.neighbours.set_join import ScopedSets, similar_pairs


@pytest.mark.parametrize("similarity", [0.06, 0.3, 0.5, 0.8, 0.95, 0.999])
def test_a_scheme_misses_at_most_one_pair_in_a_million(similarity):
    scheme = MinHashScheme.for_similarity(similarity)
    no_band_agrees = binom.pmf(0, scheme.bands, similarity**scheme.band_size)
    sketches_differ = binom.sf(scheme.max_differing_bits, 256, (1 - similarity) / 2)
    assert scheme.miss_chance(similarity) == pytest.approx(no_band_agrees + sketches_differ)
    assert scheme.miss_chance(similarity) <= 1e-6


@pytest.mark.parametrize("size", [9, 90])
def test_bands_and_sketches_agree_as_often_as_under_random_hashes(size):
    """The pairs have a similarity of 0.8, and their items are consecutive numbers."""
    pair_count = 20_000
    scheme = MinHashScheme.for_similarity(0.8)
    items = 2 * size * np.arange(pair_count)[:, None] + np.arange(size)
    offsets = size * np.arange(pair_count + 1)
    groups = np.zeros(pair_count, np.int64)
    buckets, sketches = scheme.hash_sets(Ragged(offsets, items.ravel()), groups)
    shifted = Ragged(offsets, items.ravel() + size // 9)
    other_buckets, other_sketches = scheme.hash_sets(shifted, groups)

    agreeing_bands = (buckets == other_buckets).sum(axis=1)
    differing_bits = np.bitwise_count(sketches ^ other_sketches).sum(axis=1)
    for counts, expected in (
        (agreeing_bands, binom(scheme.bands, 0.8**scheme.band_size)),
        (differing_bits, binom(256, 0.1)),
    ):
        assert counts.mean() == pytest.approx(expected.mean(), rel=0.01)
        assert counts.var() == pytest.approx(expected.var(), rel=0.05)


@pytest.mark.parametrize("seed", range(6))
def test_the_join_finds_every_pair_among_frequent_and_rare_items(seed):
    random = np.random.default_rng(seed)
    chances = np.append(np.full(70, 0.9), np.full(150, 0.04))
    has_item = random.random((150, len(chances))) < chances * random.random((150, 1)) ** 0.3
    sets = Ragged(offsets_of(has_item.sum(axis=1)), np.nonzero(has_item)[1].copy())
    scoped = ScopedSets(sets, random.integers(2, size=150), random.random(150) < 0.3)
    limit = [0.3, 0.4, 0.7][seed % 3]

    unions = (has_item[:, None] | has_item).sum(axis=2)
    distances = (has_item[:, None] ^ has_item).sum(axis=2) / unions
    is_compared = np.equal.outer(scoped.groups, scoped.groups)
    is_compared &= ~np.outer(scoped.is_old, scoped.is_old)
    found = np.full((150, 150), np.inf)
    for first, second, measured in similar_pairs(scoped, scoped, limit):
        found[first, second] = measured
    assert (found == np.where(is_compared & (distances <= limit), distances, np.inf)).all()
