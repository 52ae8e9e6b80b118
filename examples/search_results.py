"""Diversify search results: show five hits that are relevant, and unlike each other."""

import numpy as np
from sklearn.feature_extraction.text import TfidfVectorizer

from submod_core import select

QUERY = "jaguar"
TITLES = [
    "Jaguar car review",
    "Jaguar car review and price",
    "New Jaguar car review",
    "Jaguar car price",
    "New Jaguar car price",
    "Used Jaguar car price",
    "The jaguar hunts in the rainforest",
    "Rainforest jaguar cubs",
    "Fender Jaguar guitar",
    "Atari Jaguar console games",
    "Jaguar warriors of Aztec Mexico",
    "Leopard spots explained",
]

# Any embedding model can take this place. The rows have length 1, so a product is a cosine.
vectorizer = TfidfVectorizer().fit(TITLES)
vectors = vectorizer.transform(TITLES).toarray()
scores = vectors @ vectorizer.transform([QUERY]).toarray()[0]

print("By relevance alone:")
for row in np.argsort(-scores, kind="stable")[:5]:
    print("   ", TITLES[row])

# A higher weight on log-det gives more variety. Without passes=0, the result also has a bound.
result = select(TITLES, "linear + 3*log-det", k=5, features=vectors, weight=scores, passes=0)
print("Diversified:")
for title in result.table:
    print("   ", title)
