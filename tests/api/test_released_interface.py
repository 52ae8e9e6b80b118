"""What a release offered must still be there. Additions pass, and a removal or change fails."""

import json
import shutil

import pytest

from harness import ROOT, run, submod
from interface import describe

RELEASES = sorted((ROOT / "tests" / "fixtures").glob("interface-*.json"))


def losses(released, now):
    """Names, flags and keys that are gone or changed, and parameters that a call would now miss."""
    for part, entries in released.items():
        for name, entry in entries.items():
            if name not in now[part]:
                yield f"{part}: {name} is gone"
            elif part == "signatures":
                kept, added = now[part][name][: len(entry)], now[part][name][len(entry) :]
                if kept != entry or any(each["default"] == "required" for each in added):
                    yield f"{part}: {name} has changed"
            elif now[part][name] != entry:
                yield f"{part}: {name} has changed"


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_the_released_interface_is_whole(release):
    assert list(losses(json.loads(release.read_text()), describe())) == []


def test_a_removal_or_a_change_is_noticed():
    released, now = json.loads(RELEASES[0].read_text()), describe()
    del now["flags"]["select --at-most"], now["result keys"]["certified"]
    now["signatures"]["submod_core.select"][0]["name"] = "table"
    assert sorted(losses(released, now)) == [
        "flags: select --at-most is gone",
        "result keys: certified is gone",
        "signatures: submod_core.select has changed",
    ]


def test_a_released_radius_graph_serves_another_k(here):
    shutil.copytree(ROOT / "tests/fixtures/sparse-0.3", ".", dirs_exist_ok=True)
    stored = {path: path.read_bytes() for path in (here / "graph").iterdir()}
    assert b"Projection" in stored[here / "graph/layout.ckpt"]
    assert b"Clumps" in stored[here / "graph/vectors-0.ckpt"]
    assert submod("verify", "--strict", "radius") == 0

    words = "--job", "radius.toml", "-k", 4
    on_stored = run(*words, output="stored")
    on_new = run(*words, "--graph", "new-graph", output="new")

    assert {path: path.read_bytes() for path in stored} == stored
    assert on_stored["ranking"] == on_new["ranking"]
    assert on_stored["upper_bound"] == pytest.approx(on_new["upper_bound"])


def test_a_released_cover_in_parts_goes_on_from_its_pause(here, capsys):
    shutil.copytree(ROOT / "tests/fixtures/sparse-0.3", ".", dirs_exist_ok=True)

    resumed = run("--job", "until.toml", output="until")

    assert "Going on from pass 1" in capsys.readouterr().err
    assert (resumed["passes"][0]["cost"], resumed["passes"][0]["cost_lower_bound"]) == (54, 51)
    assert 51 <= resumed["cost_lower_bound"] <= resumed["cost"] <= 54
    assert resumed["parts"] == 3 and len(resumed["passes"]) > 1
