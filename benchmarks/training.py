"""The training recipe, as its example prints it. Each set takes one core."""

from concurrent.futures import ThreadPoolExecutor

from measuring import ROOT, run_once


def printed(name):
    words = ROOT / "examples/training_subset.py", name
    return run_once(words, OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1").result.splitlines()[2:]


def both_sets():
    with ThreadPoolExecutor() as threads:
        for lines in threads.map(printed, ("images", "text")):
            yield from (line.strip("| ").split(" | ") for line in lines)


_HEADER = "set", "share", "model", "random", "no cut", "recipe", "gain on random", "usual choice"
TABLES = {"training": (_HEADER, [both_sets])}
