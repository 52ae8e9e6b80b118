"""An objective and a matroid of your own, for towns.csv. A row is a dict of its columns."""


class BestOfEachRegion:
    """The people of the largest selected town in each region."""

    monotone = True  # more rows never lower the value

    def value(self, rows):
        best = {}
        for row in rows:
            best[row["region"]] = max(best.get(row["region"], 0), row["people"])
        return sum(best.values())


class FewHarbours:
    def is_independent(self, rows):
        return sum("harbour" in row["services"] for row in rows) <= 1
