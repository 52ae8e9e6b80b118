"""Feeds seeded mutations of small files and cells to submod, in a process with capped resources.

Run as `python -m reading.mutations CASES RUNS` in an empty folder. Each sample is mutated CASES
times. Every file is read by --dry-run, and the first RUNS that it accepts are also solved and
verified. Every cell is solved in memory. Each case is printed before it is tried, and the first
that ends in anything but an answer or a refusal ends the process with a failure.
"""

import bz2
import faulthandler
import gzip
import io
import json
import lzma
import random
import resource
import shutil
import sys
import zipfile
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from functools import partial
from pathlib import Path

import numpy as np
import openpyxl
import zstandard

from submod_beam.command.cli import main
from submod_core import InputError, dedup, select

# Far above what any case needs, so that only a hang or a blow-up reaches them.
MAX_SECONDS = 300
MAX_RESIDENT_BYTES = 3 * 2**30
MAX_ALLOCATED_BYTES = 8 * 2**30

LINEAR = "select in --objective linear --weight w -k 2"
ITEMS = "select in --objective coverage --items tags -k 2"
POINTS = "select in --objective facility-location -k 1"
CSV = b'id,w,tags\na,1.5,"x,y"\nb,2,y\nc,3,"z"\n'
ROWS = [{"id": "a", "w": 1, "m": {"n": [1, 2]}}, {"id": "b", "w": 2.5, "m": None}]
FEATURE = {"properties": {"w": 1}, "geometry": {"type": "Point", "coordinates": [8, 50]}}
JSON_LINES = "".join(json.dumps(row) + "\n" for row in ROWS).encode()


def saved(write):
    content = io.BytesIO()
    write(content)
    return content.getvalue()


def write_zip(file, members):
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content)


def workbook_members():
    book = openpyxl.Workbook()
    for row in (["id", "w", "side"], ["a", 1, "n"], ["b", 2, None], ["c", 3, "=B4"]):
        book.active.append(row)
    book.active.merge_cells("C2:C3")
    with zipfile.ZipFile(io.BytesIO(saved(book.save))) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def as_workbook(sheet):
    return saved(lambda file: write_zip(file, WORKBOOK | {SHEET: sheet}))


WORKBOOK = workbook_members()
SHEET = "xl/worksheets/sheet1.xml"
NPY = saved(lambda file: np.save(file, np.eye(3)))

# Each sample is a command, the content that is mutated, and any function that then packs it.
SAMPLES = {
    "csv": (LINEAR, CSV),
    "semicolons": (LINEAR, b"sep=;\nTitle;\nid;w\n;\na;1.234,5\nb;2,5\nTotal;1.237,0\n"),
    "tsv": (LINEAR, b'id\tnote\tw\na\t"x\t1\nb\t12"\t2\nc\t"y\nz"\t3\n'),
    "utf-16": (LINEAR, CSV.decode().encode("utf-16")),
    "plain text": ("dedup in --column-names text --text text --radius 0", b'"a b\nc"\nd\nd\n'),
    "aligned": (LINEAR, b'  id   w\n   a   1\n"b c"  2\n'),
    "phylip": (f"{POINTS} --metric precomputed --features *", b"3\na\nb 1\nc 2 3\n"),
    "json lines": (LINEAR, JSON_LINES),
    "nested field": (f"{POINTS} --features m.n", b'{"m": {"n": [1, 2]}}\n{"m": {"n": [3, 4]}}\n'),
    "json array": (LINEAR, json.dumps(ROWS).encode()),
    "geojson": (
        f"{POINTS} --features geometry --metric haversine",
        json.dumps({"type": "FeatureCollection", "features": [FEATURE] * 2}).encode(),
    ),
    "gzip": (LINEAR, gzip.compress(CSV, mtime=0)),
    "zstd": (LINEAR, zstandard.compress(CSV)),
    "xz": (LINEAR, lzma.compress(CSV)),
    "bzip2": (LINEAR, bz2.compress(CSV)),
    "zip": (LINEAR, saved(lambda file: write_zip(file, {"in.csv": CSV}))),
    "npy": (POINTS, NPY),
    "npz": (POINTS, NPY, lambda array: saved(lambda f: write_zip(f, {"features.npy": array}))),
    "workbook": (LINEAR, WORKBOOK[SHEET], as_workbook),
    "printed lists": (ITEMS, b"tags\n\"['a', 'b']\"\n\"{(1, 2), 'c'}\"\nset()\n"),
    "edge list": (
        f"{LINEAR} --column-names u,v,w --degree u,v=1",
        b"# a graph\n# u\tv\tw\n0\t1\t2\n1\t2\t3\n2\t0\t1\n",
    ),
    "hyperedges": (f"{LINEAR} --degree ends=1", b'ends,w\n"[1, 2, 3]",2\n"3,4",1\n"5",1\n'),
    "neighbours": (
        "select in --objective cut --neighbors nb --id id",
        b'id,nb\n0,"1,2"\n1,"0,2"\n2,"[0, 1]"\n',
    ),
    "pairs": ("select in --objective coverage --pairs u,v -k 1", b"u,v\na,1\na,2\nb,2\n"),
    "distances": (f"{POINTS} --pairs u,v --features d", b"u,v,d\na,x,1\na,y,2\nb,x,none\nb,y,1\n"),
    "selection": (
        "evaluate table.csv --objective linear --weight w -k 2 --id id --selection in",
        b'{"selected": ["a", "b"]}',
    ),
    "job file": (
        "select --job in",
        b'input = "table.csv"\nobjective = "linear"\nweight = "w"\nk = 2\nat-most = ["id=1"]\n',
    ),
}

COVER = partial(select, objective="coverage", items="cell", k=2)
LOCATE = partial(select, objective="facility-location", k=1)
MATCH = partial(select, objective="linear", weight="w", degree="cell=1")

# Each sample is a call, and the cells of a column, of which one is mutated.
CELL_SAMPLES = {
    "Python lists": (COVER, ["['a', \"b'\"]", "{(1, 2), 'c'}", "[np.str_('d')]"]),
    "R vectors": (COVER, ['c("a", "b")', "c(1, 2)", "character(0)"]),
    "ranges": (COVER, ["1-5, 9", "2, 7-8", "3"]),
    "bit strings": (COVER, ["0110", "1001", "0011"]),
    "vectors": (partial(LOCATE, features="cell"), ["[1, 2]", "[3. 4e1]", "array([5, 6])"]),
    "JSON text": (partial(LOCATE, features="cell.a"), ['{"a": [1]}', '{"a": [2], "b": {}}'] * 2),
    "hashes": (partial(dedup, features="cell", metric="hamming", radius=1), ["0xff", "fe", "1a"]),
    "hyperedges": (MATCH, ["[1, 2, 3]", "(3, 4)", "5,6"]),
    "neighbours": (
        partial(select, objective="cut", neighbors="cell", id="id"),
        ["1,2", "[0, 2]", "0"],
    ),
}

TOKENS = [
    *(bytes([byte]) for byte in b"\"'\t\n\r ,;:#-.[]{}()\\09\0\xff"),
    *(b"null", b"NaN", b"1e999", b"9" * 25, b"-1", b"\\ud83d", b"\xef\xbb\xbf", b"1-999999999"),
]


def mutate(content, rng):
    """Return the content after one to three random edits."""
    for _ in range(rng.randint(1, 3)):
        start = rng.randint(0, len(content))
        stop = min(start + rng.randint(1, 8), len(content))
        before, span, after = content[:start], content[start:stop], content[stop:]
        token = rng.choice(TOKENS)
        edits = [
            before,
            before + after,
            before + token + span + after,
            before + token + span[len(token) :] + after,
            before + rng.randbytes(len(span)) + after,
            before + span * 2 + after,
            before + rng.choice([token, span]) * 3_000 + span + after,
        ]
        content = rng.choice(edits)
    return content


@contextmanager
def capped():
    """Fail if the block hangs, or has taken too much memory."""
    faulthandler.dump_traceback_later(MAX_SECONDS, exit=True, file=sys.__stderr__)
    yield
    peak_bytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    assert peak_bytes < MAX_RESIDENT_BYTES, f"{peak_bytes:,} bytes of memory"


def exit_status(command):
    messages = io.StringIO()
    with capped(), redirect_stdout(messages), redirect_stderr(messages):
        status = main(command.split())
    assert status in (0, 2), messages.getvalue()[-3_000:]
    return status


def try_file(command, content, may_solve):
    """Try one file, and return whether it was solved and verified."""
    Path("in").write_bytes(content)
    shutil.rmtree("out", ignore_errors=True)
    if exit_status(f"{command} --dry-run") != 0 or not may_solve:
        return False
    if exit_status(f"{command} --output out") != 0:
        return False
    assert exit_status("verify out") == 0
    return True


def table_of(cells):
    return {"id": list(range(len(cells))), "cell": cells, "w": [1] * len(cells)}


def try_cells(call, cells):
    with capped(), suppress(InputError):
        call(table_of(cells))


def mutated_columns(name, count):
    """Yield the cells of one sample, each time with one of them mutated."""
    _, cells = CELL_SAMPLES[name]
    for number in range(count):
        rng = random.Random(f"{name} {number}")
        row = rng.randrange(len(cells))
        mutated = mutate(cells[row].encode(), rng).decode(errors="replace")
        yield [*cells[:row], mutated, *cells[row + 1 :]]


def packed(name, content):
    """Return the file of a sample that holds this content."""
    _, _, *packers = SAMPLES[name]
    return packers[0](content) if packers else content


def mutated_files(name, count):
    """Yield the mutated files of one sample."""
    _, content, *_ = SAMPLES[name]
    for number in range(count):
        yield packed(name, mutate(content, random.Random(f"{name} {number}")))


def try_all(case_count, run_count):
    resource.setrlimit(resource.RLIMIT_DATA, (MAX_ALLOCATED_BYTES, MAX_ALLOCATED_BYTES))
    Path("table.csv").write_bytes(CSV)
    for name, (command, clean, *_) in SAMPLES.items():
        Path("in").write_bytes(packed(name, clean))
        assert exit_status(f"{command} --dry-run") == 0, name
        solved = 0
        for number, content in enumerate(mutated_files(name, case_count)):
            print(name, number, repr(content[:200]), flush=True)
            solved += try_file(command, content, solved < run_count)

    for name, (call, clean_cells) in CELL_SAMPLES.items():
        call(table_of(clean_cells))  # or else its mutations would test nothing
        for number, cells in enumerate(mutated_columns(name, case_count)):
            print(name, number, repr(cells)[:200], flush=True)
            try_cells(call, cells)


if __name__ == "__main__":
    try_all(*map(int, sys.argv[1:]))
