"""Writes the tables that the guides start from into the folder `data`."""

from pathlib import Path
from pydoc_data.topics import topics

import numpy as np
import pandas as pd
import pyarrow.csv
import pyarrow.parquet as pq
from sklearn.datasets import load_digits


def corpus():
    """The paragraphs of Python's own help, many of which it repeats."""
    texts = pd.Series(topics).str.split("\n\n").explode().str.split().str.join(" ")
    table = texts[texts.str.count("[a-z]") >= 80].rename_axis("topic").reset_index(name="body")
    return table.assign(length=table.body.str.len()).rename_axis("id").reset_index()


def questions():
    """Invented: a test set whose questions quote 20 words of some long paragraphs."""
    long_texts = corpus().query("length > 600").body.drop_duplicates()
    quotes = long_texts[::20].str.split().str[10:30].str.join(" ")
    return pd.DataFrame({"question": "True or false: " + quotes})


def digits():
    pixels, labels = load_digits(return_X_y=True)
    table = pd.DataFrame({"label": labels, "embedding": list(pixels.astype(np.float32))})
    return table.rename_axis("id").reset_index()


def coverage(random):
    """Invented: each test runs a few stretches of lines, and takes the longer the more it runs."""
    for test in range(400):
        stretches = random.integers((0, 0, 5), (12, 200, 60), (random.integers(1, 7), 3))
        lines = {f"m{file}.py:{at + 1}" for file, a, n in stretches for at in range(a, a + n)}
        seconds = round(len(lines) * random.lognormal(-5, 1) + 0.01, 2)
        yield from ((f"test_{test:03}", line, seconds) for line in sorted(lines))


def bids(random):
    """Invented: how well the topics of a paper and a reviewer agree. Conflicts have no line."""
    papers, reviewers = (random.dirichlet(np.full(8, 0.3), count) for count in (60, 40))
    for (paper, reviewer), score in np.ndenumerate(papers @ reviewers.T):
        if random.random() > 0.05:
            yield f"P{paper:02}", f"R{reviewer:02}", round(100 * score)


(folder := Path("data")).mkdir(exist_ok=True)
corpus().to_json(folder / "corpus.jsonl.gz", orient="records", lines=True)
questions().to_json(folder / "test.jsonl", orient="records", lines=True)
digits().to_parquet(folder / "digits.parquet")
digits()[:1_700].to_parquet(folder / "yesterday.parquet")
# pandas would write the type large_string, which Beam YAML cannot read.
pq.write_table(
    pyarrow.csv.read_csv(Path(__file__).with_name("towns.csv")), folder / "towns.parquet"
)
for make, columns in ((coverage, "test,line,seconds"), (bids, "paper,reviewer,score")):
    table = pd.DataFrame(make(np.random.default_rng(0)), columns=columns.split(","))
    table.to_csv(folder / f"{make.__name__}.csv", index=False)
print(f"Wrote the example tables to {folder}/.")
