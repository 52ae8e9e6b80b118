"""`make test` takes a part of the cases that are many or slow, and `make test-rest` the others."""

import os

CASES = os.environ.get("SUBMOD_CASES", "quick")  # or "rest", or "all"
EVERY_CASE = CASES != "quick"


def one_in(count, cases, turn=0):
    """Each turn gives other cases."""
    return list(cases) if EVERY_CASE else list(cases)[turn % count :: count]
