"""A data mixture: a tenth of the tokens of text vectors, from three sources in fixed shares."""

import numpy as np

import datasets
from measuring import timed
from submod_core import select, verify

_ROWS = 100_000
# The share of the rows that each source has, and the share of the budget that it gets.
_SOURCES = {"large": (0.6, 0.4), "medium": (0.3, 0.35), "small": (0.1, 0.25)}


def corpus(rows):
    """Return the dictionary's first lines as a table, whose sources are consecutive stretches."""
    ends = np.cumsum([share_of_rows for share_of_rows, _ in _SOURCES.values()])
    source_numbers = np.searchsorted(ends, np.arange(rows) / rows, side="right")
    return {
        "features": datasets.lines(rows),
        "tokens": np.array([len(line.split()) for line in datasets.dictionary()[:rows]]),
        "source": np.array(list(_SOURCES))[source_numbers],
    }


def measure(table, **options):
    """Return the number of parts, how full each share is, the certified share and the seconds."""
    budget = table["tokens"].sum() / 10
    shares = {source: share for source, (_, share) in _SOURCES.items()}
    result, seconds = timed(
        select,
        table,
        "facility-location",
        metric="cosine",
        budget={"tokens": budget},
        mix={"source": shares},
        **options,
    )
    assert not verify(table, result).unconfirmed

    tokens = table["tokens"][result.ranking]
    sources = table["source"][result.ranking]
    filled = [tokens[sources == name].sum() / (share * budget) for name, share in shares.items()]
    percentages = ", ".join(f"{share:.2%}" for share in filled)
    return result.parts, percentages, f"{result.certified:.4f}", f"{seconds:.0f}"


def lines(rows=_ROWS):
    """Yield the table's lines: with the default parts, and in four parts."""
    table = corpus(rows)
    yield measure(table)
    yield measure(table, part_rows=rows // 4)


TABLES = {"mixtures": (("parts", "each share is filled to", "certified", "seconds"), [lines])}
