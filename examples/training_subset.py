"""Which rows of Fashion-MNIST are worth training on? Five recipes, three sizes and two models.

    python examples/training_subset.py [FOLDER]

FOLDER holds the data set's four .gz files. Debian's dataset-fashion-mnist installs the default.
"""

import gzip
import sys
import warnings
from pathlib import Path

import numpy as np
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.neural_network import MLPClassifier

from submod_core import select

FOLDER = Path(sys.argv[1] if sys.argv[1:] else "/usr/share/datasets/fashion-mnist")
SHARES, SEEDS = (0.01, 0.1, 0.3), range(3)
warnings.simplefilter("ignore", ConvergenceWarning)


def read(part):
    def content(kind, header):
        return np.frombuffer(
            gzip.decompress((FOLDER / f"{part}-{kind}-ubyte.gz").read_bytes()), np.uint8
        )[header:]

    labels = content("labels-idx1", 8)
    return content("images-idx3", 16).reshape(len(labels), -1) / np.float32(255), labels


(train, labels), (test, test_labels) = read("train"), read("t10k")
embed = PCA(min(128, train.shape[1]), random_state=0).fit(
    train
)  # in place of a network's embeddings
train, test = embed.transform(train), embed.transform(test)
classes = [np.flatnonzero(labels == label) for label in np.unique(labels)]


def logistic(rows, seed=0):
    return LogisticRegression(max_iter=500).fit(train[rows], labels[rows])


def network(rows, seed):
    """About as many steps for any number of rows."""
    epochs = min(max(600_000 // len(rows), 20), 200)
    return MLPClassifier([256], alpha=0.01, max_iter=epochs, random_state=seed).fit(
        train[rows], labels[rows]
    )


def at_random(each, seed):
    random = np.random.default_rng(seed)
    return np.concatenate([random.choice(rows, each, replace=False) for rows in classes])


def by_kmeans(each):
    """In each class, the row nearest each centre."""
    fits = (
        KMeans(each, init="random", n_init=1, random_state=0).fit_transform(train[rows])
        for rows in classes
    )
    return np.concatenate(
        [rows[fit.argmin(axis=0)] for rows, fit in zip(classes, fits, strict=True)]
    )


# A first model sees 1% of the rows, and is unsure where its two best classes are close.
first_model = logistic(at_random(max(len(train) // 100 // len(classes), 1), seed=99))
chances = np.sort(first_model.predict_proba(train))
table = {"embedding": train, "label": labels, "uncertainty": 1 - (chances[:, -1] - chances[:, -2])}


def recipes(each):
    """For each recipe, its rows under every seed."""
    k = each * len(classes)
    limits = {"k": k, "at_most": {"label": each}}
    spread = {"features": "embedding", "metric": "sqeuclidean", "search": "exact", **limits}
    typical = select(table, "facility-location", **spread)
    # The last selected row lowers the cost by about 0.15·cost/k, so this makes both terms count.
    objective = {"linear": 0.3 * typical.cost / k, "facility-location": 1}
    fixed = {
        "k-means": by_kmeans(each),
        "`facility-location`": typical.ranking,
        "`linear + facility-location`": select(
            table, objective, weight="uncertainty", **spread
        ).ranking,
        "`linear`": select(table, "linear", weight="uncertainty", **limits).ranking,
    }
    random = {"balanced random rows": [at_random(each, seed) for seed in SEEDS]}
    return random | {name: [rows] * len(SEEDS) for name, rows in fixed.items()}


def report(share, name, subsets):
    cells = []
    for model in (logistic, network):
        scores = [
            model(rows, seed).score(test, test_labels)
            for seed, rows in zip(SEEDS, subsets, strict=True)
        ]
        cells.append(f"{100 * np.mean(scores):.1f} ± {100 * np.std(scores):.1f}")
    print(f"| {share:.0%} | {name} | {' | '.join(cells)} |", flush=True)


print("| share | rows | logistic model | neural network |\n|--:|---|--:|--:|")
for share in SHARES:
    for name, subsets in recipes(max(int(share * len(train)) // len(classes), 1)).items():
        report(share, name, subsets)
report(1, "all", [np.arange(len(train))] * len(SEEDS))
