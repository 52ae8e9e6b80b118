"""What a release offered must still be there. Additions pass, and a removal or change fails."""

import json

import pytest

from harness import ROOT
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
