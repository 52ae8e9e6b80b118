"""Pick digits that are like a few queries, and unlike those that are already held."""

import numpy as np
from sklearn.datasets import load_digits

from submod_core import select

pixels, digits = load_digits(return_X_y=True)
is_query = (np.arange(len(digits)) < 300) & np.isin(digits, [3, 8])
queries, pixels, digits = pixels[is_query], pixels[300:], digits[300:]
held = np.flatnonzero(digits == 3)[:20].tolist()

# Facility location serves each query, and the held rows already serve the threes. Relevance
# favours rows that are near some query.
result = select(
    pixels,
    "facility-location + 0.05*relevance",
    reference=queries,
    given=held,
    k=10,
)
print(result)
print("The new rows show", sorted(digits[result.ranking].tolist()))
