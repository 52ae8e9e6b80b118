"""A run goes on only from checkpoints of the same problem."""

import importlib
import re
import shutil
import sys
import types
from dataclasses import replace
from pathlib import Path

import pytest
from workspace import EXEMPLARS, THIN, points

from harness import ROOT, submod
from submod_beam import select_files
from submod_beam.checkpoints.folder import Folder
from submod_beam.checkpoints.stored_names import restore
from submod_beam.driver.run import Run
from submod_beam.driver.source import Source
from submod_beam.reading.plan import InputFile
from submod_beam.settings import Settings
from submod_core import InputError
from submod_core.data.inputs.encoder import Encoder
from submod_core.data.request.options import Option, accept_any
from submod_core.model.parsing import make_request, request_options

OBJECTIVE = """
from shop.prices import SCALE

COLUMN = "w"


class Mine:
    monotone = True

    def value(self, rows):
        from . import rounding

        return SCALE * sum(round(row[COLUMN], rounding.DIGITS) for row in rows)


class AtMostTwo:
    def is_independent(self, rows):
        return len(rows) <= 2
"""
NOTEBOOK = """
COLUMN = "w"
SKIPPED = {"a", "b"}

def worth(row):
    return 0 if row["id"] in SKIPPED else row[COLUMN]

class Mine:
    monotone = True

    def value(self, rows):
        return sum(worth(row) for row in rows) ** 0.5
"""


@pytest.fixture(autouse=True)
def own_imports(here, monkeypatch):
    monkeypatch.setattr(sys, "path", [str(here), *sys.path])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("PYTHONPATH", "")
    yield
    forget_own_modules()


def forget_own_modules():
    for name in [name for name in sys.modules if name.split(".")[0] in ("shop", "mine")]:
        del sys.modules[name]
    importlib.invalidate_caches()


def edit(path, old, new):
    Path(path).write_text(Path(path).read_text().replace(old, new))
    forget_own_modules()


@pytest.mark.parametrize(
    ("command", "first", "second"),
    [
        (("dedup", *THIN, "--id", "id"), "--start-from", "--against"),
        (("select", *EXEMPLARS), "--reference", "--start-from"),
    ],
)
def test_a_side_table_in_another_role_is_another_run(place, command, first, second, capsys):
    words = command[0], place.write("t.csv", points()), *command[1:]
    old = place.write("old.csv", points().slice(0, 40))
    place.run(*words, first, old)
    said = place.refusal(capsys, *words, second, old)
    assert f"{first} was old.csv, and is now not given" in said
    assert f"{second} was not given, and is now old.csv" in said


def test_item_targets_are_not_taken_for_item_weights(place, capsys):
    table = place.write("t.csv", "items\na b\nb c\nc\n")
    numbers = place.write("f.csv", "item,n\na,4\nb,1\nc,1\n")
    words = "select", table, "--objective", "coverage", "--items", "items", "-k", 1
    words += ("--item-separator", " ")
    assert place.run(*words, "--item-targets", numbers)["value"] == 2
    assert "--item-weights was not" in place.refusal(capsys, *words, "--item-weights", numbers)
    assert place.run(*words, "--item-weights", numbers, "--restart")["value"] == 5


@pytest.mark.parametrize(
    ("module", "old", "new"),
    [("objective", '"w"', '"x"'), ("prices", "2", "3"), ("rounding", "4", "1")],
)
@pytest.mark.parametrize(
    "oracle",
    [
        ("--objective", "shop.objective:Mine"),
        ("--objective", "linear", "--weight", "w", "--matroid", "shop.objective:AtMostTwo"),
    ],
    ids=["objective", "matroid"],
)
@pytest.mark.one_in(2)
def test_an_edit_to_any_module_behind_an_oracle_is_noticed(disk, oracle, module, old, new, capsys):
    disk.write("shop/objective.py", OBJECTIVE)
    disk.write("shop/prices.py", "SCALE = 2")
    disk.write("shop/rounding.py", "DIGITS = 4")
    disk.write("shop/unrelated.py", "A = 1")
    words = "select", disk.write("t.csv", points(20)), *oracle, "-k", 2, "--passes", 1
    first = disk.run(*words)
    edit("shop/unrelated.py", "1", "2")
    assert disk.run(*words) == first
    edit(f"shop/{module}.py", old, new)
    assert f"the module shop.{module} has changed" in disk.refusal(capsys, *words)
    edit(f"shop/{module}.py", new, old)
    assert disk.run(*words) == first


def test_an_objective_that_is_redefined_in_a_notebook_is_noticed(disk, monkeypatch):
    monkeypatch.setitem(sys.modules, "__main__", notebook := types.ModuleType("__main__"))
    table = disk.write("t.csv", points(20))

    def run_cell(source):
        exec(source, vars(notebook))
        return select_files(table, notebook.Mine(), output="o", k=2, passes=1)

    assert run_cell(NOTEBOOK).ranking == run_cell(NOTEBOOK).ranking
    for old, new in (('"w"', '"x"'), ("0.5", "0.6"), ("return 0", "return 1"), ('"b"', '"r001"')):
        with pytest.raises(InputError, match="the code of the module __main__ has changed"):
            run_cell(NOTEBOOK.replace(old, new))


DEDUP = ("dedup", "towns.csv", "--features", "x,y", "--radius", 0.15, "--id", "town")
TOWNS = ("select", "towns.csv", *EXEMPLARS[:4], "-k", 3, "--id", "town")
ITEMS = ("select", "towns.csv", "--objective", "coverage", "--items", "services", "-k", 2)
ITEMS += ("--item-separator", ";")
# For each folder of release 0.3: its command, its side tables, and those in other roles.
EARLIER_RUNS = {
    "dedup-start": (DEDUP, "--start-from old.csv", "--against old.csv"),
    "dedup-against": (DEDUP, "--against old.csv", "--start-from old.csv"),
    "dedup-writing": (DEDUP, "", "--against old.csv"),
    "reference": (TOWNS, "--reference old.csv", "--start-from old.csv"),
    "start": (TOWNS, "--start-from old.csv", "--reference old.csv"),
    "items": (
        ITEMS,
        "--item-weights a.csv --item-targets b.csv",
        "--item-weights b.csv --item-targets a.csv",
    ),
}


def up_to_rounding(content):
    """The fixtures' multipliers were fitted on one processor, and others round sums differently."""
    if isinstance(content, dict):
        return {key: up_to_rounding(value) for key, value in content.items()}
    if isinstance(content, list):
        return list(map(up_to_rounding, content))
    return pytest.approx(content, rel=1e-13, abs=0) if isinstance(content, float) else content


def without_wording(result):
    """Reduce each note to its numbers. A stored result keeps the wording of its own release."""
    return result | {"notes": [re.findall(r"\d+", note) for note in result["notes"]]}


@pytest.fixture
def release_0_3(disk):
    shutil.copytree(ROOT / "tests/fixtures/unfinished-0.3", ".", dirs_exist_ok=True)
    shutil.copy("mine.py.txt", "mine.py")


@pytest.mark.parametrize("folder", EARLIER_RUNS)
def test_a_run_of_0_3_goes_on_only_with_its_tables_in_their_roles(
    disk, release_0_3, folder, capsys
):
    words, same, swapped = EARLIER_RUNS[folder]
    survey = disk.read(f"{folder}/checkpoints/survey.ckpt")
    assert submod(*words, *swapped.split(), "--output", folder) == 2
    assert "of a different run" in capsys.readouterr().err
    resumed = disk.run(*words, *same.split(), output=folder)
    afresh = disk.run(*words, *same.split())
    assert without_wording(resumed) == up_to_rounding(without_wording(afresh))
    assert disk.read(f"{folder}/checkpoints/survey.ckpt") == survey
    assert submod("verify", folder) == 0


def test_an_oracle_of_0_3_goes_on_and_its_module_is_watched_from_then_on(disk, release_0_3, capsys):
    words = "select", "towns.csv", "--objective", "mine:Mine", "-k", 2
    assert disk.run(*words, output="own") == disk.run(*words)
    edit("mine.py", "0.5", "0.6")
    assert "the module mine has changed" in disk.refusal(capsys, *words, output="own")


def test_a_newly_declared_side_table_gets_every_check(disk):
    declared = request_options() | {"extra": Option("FILE", "", accept_any, is_path=True)}
    request = make_request("linear", {"weight": "w", "k": 1})
    request = replace(request, options={**request.options, "extra": disk.write("e.csv", "a\n1\n")})
    source = Source.from_request(disk.write("t.csv", points()), request, declared, Settings(), "o")
    assert source.identity(request, disk / "o")["roles"] == {"extra": ["../e.csv"]}
    assert source.origin["extra"]["paths"] == ["../e.csv"]

    folder, manifest = Folder(disk / "o", "0" * 12), source.manifest()
    folder.save("plan", source.plan(manifest, folder.work))
    run = Run(folder, Encoder(manifest.request, manifest.head()), Settings(), 1, "call", None)
    run.check_input()
    disk.write("e.csv", "a\n2\n")
    with pytest.raises(InputError, match=r"e\.csv changed during the run"):
        run.check_input()


def test_a_plan_with_a_field_for_each_side_table_still_loads():
    files = [InputFile("clients.csv", 1, "1")]
    stored = {"files": [], "parts": [], "work_folder": "", "needed": [], "numeric": [], "types": {}}
    plan = restore("Plan", stored | {"reference": files, "notes": [], "item_weights": []})
    assert plan.side_tables == {"reference": files, "item_weights": [], "item_targets": []}
