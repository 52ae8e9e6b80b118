"""Every command and example of the manual that needs no cloud."""

import gzip
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import textwrap
from collections import Counter
from itertools import pairwise
from pathlib import Path
from pydoc_data.topics import topics

import numba
import pytest
from sklearn.datasets import load_digits
from threadpoolctl import threadpool_limits

from command.advice_phrases import warnings_among
from harness import ROOT, result_in, submod
from submod_beam.command.arguments import parse
from submod_core import Deduplication, Result
from submod_core.model.objectives import BUILT_IN
from text import tiny

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
# Other versions of numba compile to code that rounds differently, so a search may find other rows.
HAS_PINNED_NUMBA = f"numba=={numba.__version__}" in (ROOT / "constraints.txt").read_text().split()
BLOCK = re.compile(r"(<!-- .* -->\n)? *```(\w+)\n((?s:.*?)) *```")
FIGURE = re.compile(r"\d(?:[\d,.]*\d)?")


@pytest.fixture(autouse=True)
def checkout(here, monkeypatch):
    shutil.copytree(ROOT / "examples", "examples")
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.setenv("PYTHONPATH", "")


@pytest.fixture(autouse=True)
def no_warnings_on_clean_tables(monkeypatch):
    """Fail a test if any of its results warns that a table may have been misread."""
    notes = set()

    def record_notes(result_class):
        initialize = result_class.__init__

        def initialize_and_record(result, *args, **keywords):
            initialize(result, *args, **keywords)
            notes.update(result.notes)

        monkeypatch.setattr(result_class, "__init__", initialize_and_record)

    record_notes(Result)
    record_notes(Deduplication)
    yield
    assert not warnings_among(notes)


@pytest.fixture
def guide_data(monkeypatch):
    """With a tiny model of the corpus's commonest words, in place of the hub's."""
    runpy.run_path("examples/guide_data.py")
    words = Counter(re.findall("[a-z]+", "".join(topics.values()))).most_common(len(tiny.WORDS))
    known = [*list(tiny.VOCABULARY)[:3], *dict(words)]
    monkeypatch.setattr(tiny, "VOCABULARY", {word: at for at, word in enumerate(known)})
    tiny.tiny_model("model")


def run_line(line, status=0):
    program, *words = shlex.split(line, comments=True)
    if program == "make":  # what make would do is tested below, and by .ci/run
        subprocess.run(["make", "--dry-run", "-C", ROOT, *words], check=True, capture_output=True)
    elif program == "python":
        runpy.run_path(*words)
    else:
        assert program == "submod"
        if "--text" in words and not {"--shingles", "--overlap"} & set(words):
            words += ["--model", "model"]
        assert submod(*words) == status


def comparable_lines(output):
    """Return the lines of a command's output, without rules, alignment or a column of seconds."""
    lines = []
    is_in_timed_table = False
    for line in output.splitlines():
        words = line.replace("─", "").replace("…", "").split()
        if not words:
            continue
        if words[-1] == "seconds":
            is_in_timed_table = True
        elif not words[0].isdigit() or not re.fullmatch(r"[\d,.]+", words[-1]):
            is_in_timed_table = False
        lines.append(" ".join(words[:-1] if is_in_timed_table else words))
    return lines


def assert_printed(shown, printed):
    """Check that the lines of the manual were printed, in order and up to the last line."""
    shown_lines = comparable_lines(shown)
    printed_lines = comparable_lines(printed)
    assert [line for line in printed_lines if line in shown_lines] == shown_lines, printed
    assert printed_lines[-1] == shown_lines[-1]


def last_line_without_figures(output):
    """Return the last line of an output, with 0 in place of each figure."""
    return FIGURE.sub("0", output.strip().splitlines()[-1])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_run_and_print_what_it_shows(page, request, capsys):
    if page.parent.name == "guides":
        request.getfixturevalue("guide_data")
    blocks = BLOCK.findall(page.read_text("utf-8"))
    has_used_model = False
    for block, next_block in pairwise([*blocks, ("", "", "")]):
        reason_to_skip, language, code = block
        _, next_language, next_content = next_block
        if language == "python":
            exec(textwrap.dedent(code), {"__name__": "__main__"})
        elif language == "toml":
            Path("job.toml").write_text(code)
        elif language == "sh" and not reason_to_skip:
            shown = next_content if next_language == "text" else ""
            is_refused = shown.startswith("submod: ")
            for line in code.replace("\\\n", " ").strip().splitlines():
                run_line(line, status=2 if is_refused else 0)
            captured = capsys.readouterr()
            printed = captured.err if is_refused else captured.out
            has_used_model = has_used_model or "--text" in code
            if not shown:
                continue

            assert last_line_without_figures(printed) == last_line_without_figures(shown)
            # The manual's model is the real one, and the test's is tiny.
            if HAS_PINNED_NUMBA and not has_used_model:
                assert_printed(shown, printed)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere(page):
    # Tests reach no other host, so links to the web are not followed.
    links = re.findall(r"\]\((?!https://)([^)#]*)#?([^)]*)\)", page.read_text("utf-8"))
    for target, anchor in links:
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
            assert anchor in anchors


def table_examples():
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    for section in manual.split("Each example completes `")[1:]:
        start, table = section.split("`")[0], section.split("\n\n")[1]
        yield from (
            f"{start} {ending}" for ending in re.findall(r"\| `([^`]+)` \|$", table, re.MULTILINE)
        )


@pytest.mark.parametrize(
    "line", list(table_examples()), ids=lambda line: line.split("--restart ")[1]
)
@pytest.mark.one_in(4)
def test_an_example_of_the_tables(line):
    run_line(line)
    assert result_in("out/try")["selected"]


def test_the_tables_have_every_objective():
    assert all(
        any(f"--objective {name} " in line for line in table_examples()) for name in BUILT_IN
    )


def test_the_demo_picks_25_hubs_in_25_states():
    recipe = (ROOT / "Makefile").read_text().split("$(BIN)/submod")[1].split("\n\n")[0]
    run_line("submod" + recipe.replace("\\\n", " "))
    hubs = Path("out/hubs/selection.csv").read_text().splitlines()[1:]
    assert len({line.split(",")[-4] for line in hubs}) == 25
    assert result_in("out/hubs")["certified"] >= 0.99


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("facilities", r"12 of 3,376 rows(?s:.*)ORD +Chicago"),
        ("targeted", r"10 of 1,497 rows(?s:.*)show \[(3, ){0,4}(8, )+8\]"),
        ("search_results", r"Diversified:(?s:.*)guitar"),
        ("reviewers", r"180 of .* \(certified 99\.99%\)(?s:.*)one reviewer: 5"),
    ],
)
def test_an_example_script(name, expected, capsys):
    runpy.run_path(f"examples/{name}.py")
    assert re.search(expected, capsys.readouterr().out)


@pytest.mark.slow
def test_the_training_example_on_small_images_in_the_same_files(capsys, monkeypatch):
    images, labels = load_digits(n_class=3, return_X_y=True)
    for part, rows in (("train", slice(200)), ("t10k", slice(200, None))):
        for kind, header, cells in (("images-idx3", 16, 15 * images), ("labels-idx1", 8, labels)):
            content = bytes(header) + cells[rows].astype("u1").tobytes()
            Path(f"{part}-{kind}-ubyte.gz").write_bytes(gzip.compress(content))
    monkeypatch.setattr(sys, "argv", ["training_subset.py", "images", "."])
    sys.path.append("examples")
    with threadpool_limits(1):
        runpy.run_path("examples/training_subset.py")
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == 8 and all(float(line.split("|")[6]) > 80 for line in lines[-2:])


def test_the_corpus_example_on_pythons_own_manual(monkeypatch):
    Path("manual.txt").write_text("\n".join(topics.values())[:150_000], "utf-8")
    monkeypatch.setattr(sys, "argv", ["clean_corpus.py", "manual.txt"])
    runpy.run_path("examples/clean_corpus.py")
    clean, tenth = result_in("out/clean"), result_in("out/tenth")
    assert clean["duplicate_rows"] > 50 and submod("verify", "out/clean") == 0
    assert (tenth["rows"], len(tenth["ranking"])) == (clean["kept_rows"], clean["kept_rows"] // 10)


@pytest.mark.parametrize("command", ["", "select", "dedup", "evaluate"])
def test_the_help_opens_with_commands_that_parse(capsys, command):
    with pytest.raises(SystemExit):
        submod(*command.split(), "--help")
    Path("job.toml").write_text("")
    opening = capsys.readouterr().out.split("options:")[0].replace("\\\n", " ")
    lines = re.findall(r"^    submod (.*)", opening, re.MULTILINE)
    found = {parse(shlex.split(line))["command"] for line in lines}
    assert found == ({command} if command else {"dedup", "select", "verify"})


@pytest.mark.parametrize(
    ("words", "hint"),
    [
        ("select --feature x", "Did you mean '--features'?"),
        ("select --zzzz", "See submod select --help."),
        ("verify out --stric", "Did you mean '--strict'?"),
        ("verify out --features", "See submod verify --help."),
    ],
)
def test_an_unknown_option_gets_a_near_match_or_a_pointer(capsys, words, hint):
    assert submod(*words.split()) == 2 and capsys.readouterr().err.endswith(f". {hint}\n")
