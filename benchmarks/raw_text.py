"""submod's vectors of --text beside those of sentence-transformers, and the speed of both.

    python benchmarks/raw_text.py [--peer PYTHON] [--texts N]

PYTHON is an interpreter that has sentence-transformers, by default this one.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

# submod's model, the same one for the peer, and the share of the texts that it gets.
MODELS = (
    ("Xenova/all-MiniLM-L6-v2", "sentence-transformers/all-MiniLM-L6-v2", 1.0),
    ("intfloat/e5-small-v2", "intfloat/e5-small-v2", 0.2),
)
_HEADER = "model", "texts", "cut", "texts/s", "the peer's", "ratio", "least cosine"
_PEER = """
import json, sys, time, numpy, sentence_transformers
model, texts = sentence_transformers.SentenceTransformer(sys.argv[1]), json.load(open(sys.argv[2]))
model.encode(texts[:32])
began = time.perf_counter()
numpy.save(sys.argv[3], model.encode(texts))
print(time.perf_counter() - began)
"""


def corpora(count):
    """Distinct lines of a dictionary, and a tenth as many passages of 2 to 40 of them."""
    import datasets

    lines, random = list(dict.fromkeys(datasets.dictionary())), np.random.default_rng(0)
    starts = random.choice(len(lines) - 40, count, replace=False)
    passages = (" ".join(lines[at : at + random.integers(2, 41)]) for at in starts[: count // 10])
    return {"lines": [lines[at] for at in starts], "passages": list(passages)}


def compared(own, theirs, kind, texts, peer):
    from submod_core.kernels.threads import usable_cores
    from submod_core.text.embedding import Embedder
    from submod_core.text.model import model_named

    (embedder := Embedder(model_named(own), True))(["so that it is loaded"], 1)
    began = time.perf_counter()
    known = embedder(texts, usable_cores())
    seconds = time.perf_counter() - began
    with tempfile.TemporaryDirectory() as folder:
        paths = Path(folder, "texts.json"), Path(folder, "vectors.npy")
        paths[0].write_text(json.dumps(texts))
        printed = subprocess.check_output([peer, "-c", _PEER, theirs, *paths], text=True)
        other, vectors = float(printed.split()[-1]), [known["vector"], np.load(paths[1])]
    units = [it / np.linalg.norm(it.astype(float), axis=1, keepdims=True) for it in vectors]
    speeds = (f"{len(texts) / each:,.0f}" for each in (seconds, other))
    cosine, cut = (units[0] * units[1]).sum(axis=1).min(), known["is_cut"].sum()
    return own, f"{len(texts):,} {kind}", cut, *speeds, f"{other / seconds:.2f}", f"{cosine:.6f}"


def main():
    from measuring import print_table

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", default=sys.executable)
    parser.add_argument("--texts", type=int, default=10_000)
    given = parser.parse_args()
    lines = (
        compared(own, theirs, kind, texts[: int(share * len(texts))], given.peer)
        for kind, texts in corpora(given.texts).items()
        for own, theirs, share in MODELS
    )
    print_table("Embedding beside sentence-transformers", _HEADER, lines)


if __name__ == "__main__":
    main()
