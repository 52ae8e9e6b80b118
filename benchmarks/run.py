"""Measures every figure of the manual, and writes its tables. For Linux.

    make benchmark DATA=folder [TABLES="NAME ..."]

Each case is kept under the product's last commit, so the same command goes on after an
interruption. The manual is written only once all cases are there. With TABLES, only those are
written, each with a line that names its commit. A table that no page shows is measured only if
TABLES names it, and is only printed.
"""

import json
import os
import platform
import re
import subprocess
import sys
import time
from pathlib import Path

import covers
import deduplication
import documents
import exemplars
import following
import growth
import mixtures
import overheads
import paper
import quality
import raw_text
import small_calls
import streams
import summaries
import targets
import task_memory
import training
import worst_off
from measuring import FOLDER, ROOT, run_once

MODULES = exemplars, deduplication, worst_off, covers, targets, quality, following, raw_text
MODULES += mixtures, small_calls
TABLES = {
    name: table
    for module in (paper, streams, *MODULES, documents, growth, task_memory, overheads, training)
    for name, table in module.TABLES.items()
}
_PAGES = ROOT / "README.md", *(ROOT / "docs").rglob("*.md")
_PRODUCT = "submod_core", "pipelines", "constraints.txt"


def git(*words):
    return subprocess.check_output(["git", *words, "--", *_PRODUCT], cwd=ROOT, text=True).strip()


def machine():
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    has_vnni = "avx512_vnni" in Path("/proc/cpuinfo").read_text()
    return (
        f"{len(os.sched_getaffinity(0))} cores of {processor[1] if processor else 'a processor'}"
        f"{' with AVX-512 VNNI' * has_vnni}, {memory:.0f} GB and Python {platform.python_version()}"
    )


def measured(name, folder):
    """The table's lines, as dicts."""
    header, cases = TABLES[name]
    lines = []
    for number, case in enumerate(cases):
        if not (path := folder / f"{name}-{number}.json").exists():
            began, found = time.monotonic(), [list(map(str, line)) for line in case()]
            (partial := path.with_suffix(".part")).write_text(json.dumps(found))
            partial.rename(path)
            print(f"{name}, {time.monotonic() - began:.0f} s:", *found, sep="\n  ", flush=True)
        lines += [dict(zip(header, line, strict=True)) for line in json.loads(path.read_text())]
    return lines


def markdown(lines):
    """Columns of numbers stand to the right, and a first cell is not repeated."""
    header, rows = list(lines[0]), [list(line.values()) for line in lines]
    rule = [
        "---" if any(re.search("[a-z]{3}", line[it]) for line in lines) else "--:" for it in header
    ]
    shown = [
        [row[0] * (row[0] != before[0]), *row[1:]]
        for before, row in zip([[""], *rows], rows, strict=False)
    ]
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *shown))


def all_texts(tables, stamp):
    """Return the text of each table and of those that are worked out from them, by name."""
    tables |= {"headlines": summaries.headlines(tables), "estimate": summaries.estimate(tables)}
    tables["graph-estimate"] = summaries.graph_estimate(tables)
    texts = {name: markdown(lines) for name, lines in tables.items()}
    return texts | {"machine": f"Unless a table names another, these figures are of {stamp}."}


def tables_in_manual():
    """Return the names of the measured tables that some page shows."""
    manual = "".join(page.read_text("utf-8") for page in _PAGES)
    return [name for name in TABLES if f"<!-- benchmark: {name} -->" in manual]


def write_manual(texts):
    """Put each text between `<!-- benchmark: NAME -->` and `<!-- end -->`."""

    def filled(found):
        return f"{found[1]}{texts[found[2]]}\n\n{found[3]}" if found[2] in texts else found[0]

    for page in _PAGES:
        page.write_text(
            re.sub(
                r"(<!-- benchmark: (\S+) -->\n)(?s:.*?)(<!-- end -->)",
                filled,
                page.read_text("utf-8"),
            ),
            "utf-8",
        )


def main(names):
    if unknown := set(names) - set(TABLES):
        sys.exit(f"There is no table {min(unknown)!r}. Known: {', '.join(TABLES)}.")
    if not Path(os.environ.get("DATA", ""), "rail516.txt.gz").exists():
        sys.exit("Give DATA=folder, with the public files that docs/performance.md names.")
    if git("status", "--porcelain"):
        sys.exit("Commit the changes to the product first, so that the figures name their code.")
    commit = git("log", "-1", "--format=%h")
    (folder := FOLDER / re.sub(r"\W+", "-", f"{commit} {machine()}")).mkdir(
        parents=True, exist_ok=True
    )
    run_once(["-m", "submod_beam", "warm"])
    tables = {name: measured(name, folder) for name in names or tables_in_manual()}
    stamp = f"commit `{commit}`, on {machine()}"
    if names:
        write_manual(
            {name: f"{markdown(it)}\n\nMeasured at {stamp}." for name, it in tables.items()}
        )
    else:
        write_manual(all_texts(tables, stamp))


if __name__ == "__main__":
    main(sys.argv[1:])
