"""Deduplicate a text's lines, and then keep the tenth that best stands for the rest.

    python examples/clean_corpus.py [TEXT_FILE]

The default is the first 50,000 lines of Webster's dictionary, from Debian's dict-gcide.
"""

import gzip
import sys
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.feature_extraction.text import HashingVectorizer

from submod_beam import dedup_files, select_files

path = sys.argv[1] if sys.argv[1:] else "/usr/share/dictd/gcide.dict.dz"
opener = gzip.open if path.endswith((".gz", ".dz")) else open
with opener(path, "rt", encoding="utf-8", errors="replace") as file:
    lines = list(islice((line for line in map(str.strip, file) if len(line) >= 40), 50_000))

# Hashed pieces of words find copies with small edits. A model's vectors also find paraphrases.
hashing = HashingVectorizer(
    analyzer="char_wb", ngram_range=(3, 4), n_features=256, dtype=np.float32
)
corpus = pd.DataFrame({"text": lines, "embedding": list(hashing.transform(lines).toarray())})
corpus["length"] = corpus["text"].str.len()
Path("out").mkdir(exist_ok=True)
corpus.to_parquet("out/corpus.parquet")

vectors = {"features": "embedding", "metric": "cosine", "restart": True}
clean = dedup_files(
    "out/corpus.parquet", output="out/clean", similarity=0.9, prefer="length", **vectors
)
print(clean)
print(select_files("out/clean", "facility-location", output="out/tenth", k="10%", **vectors))
print("The reports are out/clean/report.html and out/tenth/report.html.")
