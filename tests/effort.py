"""`make test` takes a part of the cases that are many or slow, and `make test-all` takes all."""

import os

EVERY_CASE = bool(os.environ.get("SUBMOD_EVERY_CASE"))


def one_in(count, cases, turn=0):
    """Each turn gives other cases."""
    return list(cases) if EVERY_CASE else list(cases)[turn % count :: count]
