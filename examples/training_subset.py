"""Which labelled rows are worth training on? A recipe beside random rows, on images and on text.

    python examples/training_subset.py [images|text [FOLDER]]

The recipe drops the rows of each class whose label is most in doubt, and takes the most typical of
the rest by facility location. A validation split decides how many to drop, or that random rows do
better. The figures are from a test split, which decides nothing.
"""

import sys
import warnings

import numpy as np
from labelled_sets import SETS
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_predict, train_test_split
from sklearn.neural_network import MLPClassifier

from submod_core import select

SHARES, CUT_OFFS, SEEDS = (0.01, 0.1, 0.3), (0, 0.15, 0.35), range(5)
warnings.simplefilter("ignore", ConvergenceWarning)


def logistic(count, seed):
    return LogisticRegression(max_iter=200, tol=1e-3)


def network(count, seed):
    """About as many steps for any number of rows."""
    epochs = min(max(300_000 // count, 15), 200)
    return MLPClassifier([128], alpha=0.01, max_iter=epochs, random_state=seed)


def margins(vectors, labels):
    """The chance of each row's label less that of its best rival, by a model that never saw it."""
    chances = cross_val_predict(logistic(0, 0), vectors, labels, cv=3, method="predict_proba")
    is_own = labels[:, None] == np.unique(labels)
    return chances[is_own] - np.where(is_own, 0, chances).max(axis=1)


def typical(vectors, rows, k):
    table = {"vector": vectors[rows]}
    result = select(table, "facility-location", features="vector", metric="sqeuclidean", k=k)
    return rows[result.selected]


def choices(vectors, classes, share, random):
    """Each has this share of every class. The rows of a class come by rising margin."""
    counts = [(rows, max(round(share * len(rows)), 1)) for rows in classes]
    found = {"random": [random.choice(rows, k, replace=False) for rows, k in counts]}
    for cut in CUT_OFFS:
        rest = ((rows[int(cut * len(rows)) :], k) for rows, k in counts)
        found[f"{cut:.0%}"] = [typical(vectors, rows, k) for rows, k in rest]
    return {name: np.concatenate(parts) for name, parts in found.items()}


def trial(train, test, seed):
    """For each share and model: the choice, and the accuracy of random rows, no cut and that."""
    split = train_test_split(*train, test_size=0.1, stratify=train[1], random_state=seed)
    (vectors, labels), validation = split[::2], split[1::2]
    order = np.argsort(margins(vectors, labels))
    classes = [order[labels[order] == label] for label in np.unique(labels)]
    for share in SHARES:
        subsets = choices(vectors, classes, share, np.random.default_rng(seed))
        for model in (logistic, network):
            fits = {
                name: model(len(rows), seed).fit(vectors[rows], labels[rows])
                for name, rows in subsets.items()
            }
            chosen = max(fits, key=lambda name: fits[name].score(*validation))
            scores = [100 * fits[name].score(*test) for name in ("random", "0%", chosen)]
            yield f"{share:.0%} | {model.__name__}", chosen, scores


def report(name, *folder):
    train, test = SETS[name](*folder)
    for cell in zip(*(list(trial(train, test, seed)) for seed in SEEDS), strict=True):
        (title, *_), chosen, scores = zip(*cell, strict=True)
        gains = [recipe - random for random, _, recipe in scores]
        error = np.std(gains, ddof=1) / np.sqrt(len(gains))
        means = " | ".join(f"{mean:.1f}" for mean in np.mean(scores, axis=0))
        usual = max(chosen, key=chosen.count)
        print(f"| {name} | {title} | {means} | {np.mean(gains):+.1f} ± {error:.1f} | {usual} |")


print("| set | share | model | random | no cut | recipe | gain on random | usual choice |")
print("|---|--:|---|--:|--:|--:|--:|--:|")
for name in sys.argv[1:2] or SETS:
    report(name, *sys.argv[2:])
