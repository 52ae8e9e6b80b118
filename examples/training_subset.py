"""Choose 5 training images of each digit, and compare a classifier with one on random images."""

import numpy as np
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split

from submod_core import Selector

PER_CLASS = 5

images, labels = load_digits(return_X_y=True)
train, test, train_labels, test_labels = train_test_split(
    images / 16, labels, test_size=0.3, random_state=0, stratify=labels
)
embed = PCA(32, random_state=0).fit(train)  # stands in for a neural network's embeddings
train, test = embed.transform(train), embed.transform(test)


def accuracy(rows):
    return (
        LogisticRegression(max_iter=1_000)
        .fit(train[rows], train_labels[rows])
        .score(test, test_labels)
    )


def balanced_at_random(seed):
    random = np.random.default_rng(seed)
    classes = (np.flatnonzero(train_labels == label) for label in range(10))
    return np.concatenate([random.choice(rows, PER_CLASS, replace=False) for rows in classes])


selector = Selector(10 * PER_CLASS, metric="cosine", at_most={"y": PER_CLASS}).fit(
    train, train_labels
)
at_random = [accuracy(balanced_at_random(seed)) for seed in range(20)]

print(selector.result)
print(f"Test accuracy on the selected rows: {accuracy(selector.ranking):.1%}")
print(f"On 20 random balanced subsets:      {np.mean(at_random):.1%} ± {np.std(at_random):.1%}")
print(f"On all {len(train):,} rows:                  {accuracy(slice(None)):.1%}")
