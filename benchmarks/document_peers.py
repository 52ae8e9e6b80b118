"""Runs one of submod's peers on a corpus, and prints its CPU seconds and dropped rows as JSON.

    python document_peers.py PEER CORPUS.parquet SCRATCH_FOLDER

This runs in the peers' own environment, so it imports nothing of submod. Reading the corpus is not
timed.
"""

import json
import re
import sys
import time
from collections.abc import Callable
from functools import partial

import pyarrow.parquet as pq

SHINGLE_WORDS = 5


def run_rensa(split_words: Callable[[str], list[str]], texts: list[str], _folder: str) -> None:
    """Compute 128 hashes of each text. rensa takes shingles, so Python has to make them."""
    from rensa import RMinHash

    for text in texts:
        words = split_words(text.lower())
        runs = zip(*(words[start:] for start in range(SHINGLE_WORDS)), strict=False)
        signature = RMinHash(num_perm=128, seed=0)
        signature.update(list(map(" ".join, runs)))
        signature.digest()


def run_datatrove(texts: list[str], folder: str) -> int:
    """Run datatrove's four MinHash steps with its defaults, and return how many rows they drop."""
    from datatrove.data import Document
    from datatrove.pipeline.dedup import minhash

    config = minhash.MinhashConfig(n_grams=SHINGLE_WORDS)
    documents = [Document(text, str(number)) for number, text in enumerate(texts)]
    minhash.MinhashDedupSignature(f"{folder}/signatures", config).run(iter(documents))
    buckets = minhash.MinhashDedupBuckets(f"{folder}/signatures", f"{folder}/pairs", config=config)
    for band in range(config.num_buckets):
        buckets.run(None, band, config.num_buckets)
    minhash.MinhashDedupCluster(f"{folder}/pairs", f"{folder}/dropped", config).run()
    kept = minhash.MinhashDedupFilter(f"{folder}/dropped").run(iter(documents))
    return len(documents) - len(list(kept))


PEERS = {
    "rensa, on submod's words": partial(run_rensa, re.compile(r"[^\W_]+").findall),
    "rensa, split at spaces": partial(run_rensa, str.split),
    "datatrove": run_datatrove,
}


def main(peer: str, corpus: str, folder: str) -> None:
    """Time one peer."""
    texts = pq.read_table(corpus)["body"].to_pylist()
    run = PEERS[peer]
    began = time.process_time()
    dropped = run(texts, folder)
    print(json.dumps({"cpu_seconds": time.process_time() - began, "dropped": dropped}))


if __name__ == "__main__":
    main(*sys.argv[1:])
