"""An objective that can hold up a worker in the middle of a pass, and tell which that is."""

import os
import time
from contextlib import suppress
from pathlib import Path


class RootsByKind:
    monotone = True

    def value(self, rows):
        if any(row["name"] == "p700" for row in rows):
            _spring()
        kinds = sorted({row["kind"] for row in rows})
        return sum(sum(row["worth"] for row in rows if row["kind"] == it) ** 0.5 for it in kinds)


def _spring():
    """Once, and only in the workers' folder. It holds for as long as the file `caught` is there."""
    with suppress(FileNotFoundError):
        Path("armed").rename("caught")
        Path("caught").write_text(str(os.getpid()))
        while Path("caught").exists():
            time.sleep(0.1)
