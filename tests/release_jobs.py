"""The inputs and job files from which `make_release_fixtures.py` makes a release's fixtures.

Add a job here for each feature that stores something new.
"""

import json

import numpy as np
import pandas as pd

# A finished job runs one pass, and a test then resumes it with more.
FINISHED_SELECTIONS = {
    "quotas": """
        input = "towns.csv"
        id = "town"
        objective = "facility-location"
        features = "x,y"
        k = 5
        at-most = ["region=2"]
        given = ["t00"]
    """,
    "budgets": """
        input = "towns.csv"
        objective = "linear"
        weight = "people"
        budget = ["rent=60"]
        budget-per = ["district:rent=20"]
        mix = ["region:north=40%"]
    """,
    "matching": """
        input = "roads.csv"
        objective = "linear"
        weight = "traffic"
        degree = ["from,to=1", "from,to:t00=2"]
    """,
    "tree": """
        input = "roads.csv"
        objective = "linear"
        weight = "traffic"
        acyclic = "from,to"
        k = 7
        exactly = true
    """,
    "kernel": """
        input = "kernel.npy"
        objective = "log-det"
        kernel = "precomputed"
        k = 3
    """,
    "cover": """
        input = "towns.csv"
        objective = "feature-based"
        features = "x,y"
        until = "40%"
        cost = "rent"
    """,
    "set-cover": """
        input = "towns.csv"
        objective = "coverage"
        items = "services"
        until = "100%"
        cost = "rent"
    """,
    "k-center": """
        input = "towns.csv"
        objective = "k-center"
        features = "x,y"
        k = 4
        outliers = 2
        assign = true
    """,
    "sharded": """
        input = "towns.csv"
        id = "town"
        objective = "facility-location"
        features = "x,y"
        k = 12
        nearest = 8
        part-rows = 45
        graph = "nearest-graph"
        assign = true
        sharded = true
    """,
    "radius": """
        input = "towns.csv"
        objective = "covering"
        features = "x,y"
        radius = 12
        k = 6
        graph = "radius-graph"
    """,
    "vectors": """
        input = "posts.jsonl"
        objective = "facility-location"
        text = "body"
        model = "Xenova/all-MiniLM-L6-v2"
        k = 2
    """,
}

FINISHED_DEDUPLICATIONS = {
    "dedup-radius": """
        input = "towns.csv"
        id = "town"
        features = "x,y"
        radius = 5
        prefer = "people"
    """,
    "dedup-shingles": """
        input = "posts.jsonl"
        text = "body"
        shingles = 2
        similarity = 0.6
        search = "approximate"
    """,
    "dedup-overlap": """
        input = "posts.jsonl"
        text = "body"
        overlap = 4
        against = "questions.jsonl"
        against-text = "question"
    """,
}

# Each has the pass after which it pauses, and must need a further one. Each solver has a job
# called "paused-SOLVER".
PAUSED_SELECTIONS = {
    "paused-streaming": (
        1,
        """
        input = "towns.csv"
        objective = "facility-location"
        features = "x,y"
        k = 9
        at-most = ["region=3", "district=1"]
        """,
    ),
    "paused-unrefined": (
        1,
        """
        input = "roads.csv"
        objective = "linear"
        weight = "traffic"
        degree = ["from,to=1"]
        refine = false
        """,
    ),
    "paused-cover": (
        0,
        """
        input = "towns.csv"
        objective = "feature-based"
        features = "x,y"
        until = "40%"
        cost = "rent"
        """,
    ),
    "paused-k-center": (
        0,
        """
        input = "towns.csv"
        objective = "k-center"
        features = "x,y"
        k = 7
        """,
    ),
    "paused-sparse": (
        1,
        """
        input = "towns.csv"
        objective = "coverage"
        items = "services"
        k = 8
        part-rows = 45
        """,
    ),
    "paused-oracle": (
        0,
        """
        input = "towns.csv"
        objective = "released_oracle:RootOfPeople"
        k = 2
        """,
    ),
}

PAUSED_DEDUPLICATIONS = {
    "paused-dedup": """
        input = "towns.csv"
        features = "x,y"
        radius = 5
    """,
}

# The fixture has the run of the first day, and a test runs the second.
DAYS = ("2026-03-02", "2026-03-03")
DAILY_SELECTION = """
    input = "towns-{date}.csv"
    id = "town"
    objective = "linear"
    weight = "people"
    k = 3
    start-from = "days/*"
"""

# Stored with the suffix .txt, so that no formatter changes the source that the checkpoint hashes.
_ORACLE = """\
class RootOfPeople:
    monotone = True
    submodular = True

    def value(self, rows):
        return sum(row["people"] for row in rows) ** 0.5
"""

_POSTS = [
    "the ferry to the island leaves at nine every morning",
    "the ferry to the island leaves at nine every evening",
    "a new bakery has opened on the market square",
    "the library is closed until the roof has been repaired",
    "tickets for the summer concert go on sale tomorrow",
    "a new bakery has opened on the market square today",
]


def write_inputs(folder):
    """Write every file that the jobs read."""
    random = np.random.default_rng(0)
    towns = _towns(random, count=90)
    towns.to_csv(folder / "towns.csv", index=False)
    _roads(random, towns["town"][:15], count=40).to_csv(folder / "roads.csv", index=False)

    points = random.normal(size=(8, 8))
    np.save(folder / "kernel.npy", points @ points.T)

    _write_json_lines(folder / "posts.jsonl", [{"body": post} for post in _POSTS])
    _write_json_lines(folder / "questions.jsonl", [{"question": "Why the library is closed?"}])
    (folder / "released_oracle.py.txt").write_text(_ORACLE)

    (folder / "daily").mkdir()
    for number, day in enumerate(DAYS):
        towns.head(10 + number).to_csv(folder / "daily" / f"towns-{day}.csv", index=False)


def _towns(random, count):
    services = [random.choice(60, size=6, replace=False) for _ in range(count)]
    return pd.DataFrame(
        {
            "town": [f"t{number:02}" for number in range(count)],
            "region": random.choice(["north", "south", "west"], count),
            "district": [f"d{number}" for number in random.integers(10, size=count)],
            "x": random.uniform(0, 100, count).round(1),
            "y": random.uniform(0, 100, count).round(1),
            "people": random.integers(100, 9_000, count),
            "rent": random.integers(3, 12, count),
            "services": [",".join(f"s{number}" for number in each) for each in services],
        }
    )


def _roads(random, towns, count):
    ends = [sorted(random.choice(towns, size=2, replace=False)) for _ in range(count)]
    roads = pd.DataFrame(ends, columns=["from", "to"])
    roads["traffic"] = random.integers(1, 100, count)
    return roads.drop_duplicates(["from", "to"])


def _write_json_lines(path, rows):
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
