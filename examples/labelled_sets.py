"""Two labelled sets, each as (vectors, labels) to train on and to test on.

The vectors stand in for a network's embeddings. Debian's dataset-fashion-mnist and wordnet-base
install the default folders.
"""

import gzip
from pathlib import Path

import numpy as np
from sklearn.decomposition import PCA, TruncatedSVD
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import Normalizer, StandardScaler


def images(folder="/usr/share/datasets/fashion-mnist"):
    """Pictures of ten kinds of clothes, on 128 principal components."""

    def read(part):
        pixels, labels = (
            np.frombuffer(
                gzip.decompress(Path(folder, f"{part}-{kind}-ubyte.gz").read_bytes()), "u1"
            )
            for kind in ("images-idx3", "labels-idx1")
        )
        return pixels[16:].reshape(len(labels) - 8, -1) / np.float32(255), labels[8:]

    (train, labels), (test, test_labels) = read("train"), read("t10k")
    embed = PCA(min(128, train.shape[1]), random_state=0).fit(train)
    return (embed.transform(train), labels), (embed.transform(test), test_labels)


def text(folder="/usr/share/wordnet"):
    """The definitions of nouns, by their field, such as food or animal, on 256 latent topics."""
    lines = Path(folder, "data.noun").read_text("utf-8").splitlines()
    labels, texts = zip(
        *((it.split()[1], it.split("|")[1]) for it in lines if "|" in it), strict=True
    )
    train, test, labels, test_labels = train_test_split(
        texts, np.array(labels, int), test_size=0.25, random_state=0
    )
    words = TfidfVectorizer(min_df=2, sublinear_tf=True, dtype=np.float32)
    embed = make_pipeline(
        words, TruncatedSVD(256, random_state=0), Normalizer(), StandardScaler(with_std=False)
    ).fit(train)
    # At a length of 1, the models' usual penalties would outweigh a few hundred rows.
    return (5 * embed.transform(train), labels), (5 * embed.transform(test), test_labels)


SETS = {"images": images, "text": text}
