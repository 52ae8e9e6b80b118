"""Give each paper exactly three reviewers, and each reviewer at most five papers."""

import numpy as np
import pandas as pd

from submod_core import select

random = np.random.default_rng(0)
papers, reviewers = (random.dirichlet(np.full(8, 0.3), size) for size in (60, 40))  # topic mixes
pairs = pd.DataFrame(
    {"paper": f"P{p}", "reviewer": f"R{r}", "affinity": papers[p] @ reviewers[r]}
    for p in range(len(papers))
    for r in range(len(reviewers))
    if random.random() > 0.05  # leave out the conflicts of interest
)

result = select(
    pairs, "linear", weight="affinity", at_least={"paper": 3}, at_most={"paper": 3, "reviewer": 5}
)

print(result)
print(result.table.groupby("paper").reviewer.agg(", ".join).head().to_string())
print("Most papers for one reviewer:", result.table.reviewer.value_counts().max())
