"""Work of an earlier release is reused only if that release read the input as this one does.

The folders in fixtures/misread-0.3 were written by release 0.3, each from the job file of its name.
"""

import shutil
import tomllib
from pathlib import Path

import pytest

from harness import ROOT, result_in, submod
from submod_beam.checkpoints import codec
from submod_beam.checkpoints.identity import differences, token_of
from submod_beam.driver import selection

pytestmark = pytest.mark.usefixtures("here")

# For each misread run: what the refusal says, and a figure of the correct result.
SELECTIONS = {
    "integers": ("other values or rows for 'g'", {"value": 3}),
    "times-run": ("other values or rows for 't'", {"value": 1}),
    "labels": ("took labels such as 4 and 4.0 for two", {"value": 10}),
    "reference": ("other rows from --reference", {"cost": 2}),
    "item-weights": ("other weights or targets", {"value": 5}),
}
DEDUPLICATIONS = {
    "prefer": ("other values or rows", {"kept_rows": 3}),
    "wordless": ("took all texts without words for duplicates", {"kept_rows": 3}),
    "against": ("other values or rows for 'against features'", {"kept_rows": 2}),
}
MISREAD = SELECTIONS | DEDUPLICATIONS


def copy_fixture(name):
    shutil.copytree(ROOT / "tests/fixtures" / name, ".", dirs_exist_ok=True)


def run_job(name, *flags):
    options = tomllib.loads(Path(f"{name}.toml").read_text())
    command = "select" if "objective" in options else "dedup"
    return submod(command, "--job", f"{name}.toml", *flags)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def refusal_of(capsys, name, *flags):
    """Return the message with which a job is refused, after checking that no file was harmed."""
    before = contents(".")
    capsys.readouterr()
    assert run_job(name, *flags) == 2
    assert before.items() <= contents(".").items()
    return capsys.readouterr().err


def forbid_the_check(monkeypatch):
    monkeypatch.setattr(selection, "check_selection_input", lambda *_: pytest.fail("checked"))


@pytest.mark.parametrize("name", MISREAD)
def test_a_misread_run_is_refused_until_it_is_restarted(name, capsys):
    copy_fixture("misread-0.3")
    cause, correct = MISREAD[name]
    if name in DEDUPLICATIONS:
        Path(name, "result.json").unlink()  # as if it had been interrupted

    for _ in range(2):  # a refusal must not leave anything that lets the next call pass
        message = refusal_of(capsys, name)
        assert cause in message and "earlier release" in message and "--restart" in message

    assert run_job(name, "--restart") == 0
    assert correct.items() <= result_in(name).items()
    assert submod("verify", name) == 0


@pytest.mark.parametrize("name", [*DEDUPLICATIONS, "ids"])
def test_a_finished_deduplication_that_is_wrong_is_not_reported_again(name, capsys):
    copy_fixture("misread-0.3")
    for flags in ((), ("--pause-after", 1)):
        message = refusal_of(capsys, name, *flags)
        assert "cannot be reused" in message and "--restart" in message


@pytest.mark.parametrize("is_finished", [True, False])
def test_copies_of_one_text_without_words_were_read_correctly(is_finished):
    copy_fixture("misread-0.3")
    if not is_finished:
        Path("copies/result.json").unlink()
    assert run_job("copies") == 0
    assert result_in("copies")["kept_rows"] == 3


def test_a_graph_of_misread_features_serves_no_run(capsys):
    copy_fixture("misread-0.3")
    assert "read the longitude as the latitude" in refusal_of(capsys, "places")
    assert "other values for --features" in refusal_of(capsys, "places", "--output", "new")

    assert run_job("places", "--restart") == 2
    shutil.rmtree("places-graph")
    assert run_job("places") == 0
    assert submod("verify", "places") == 0


@pytest.mark.parametrize("name", [*MISREAD, "places"])
def test_verify_names_the_earlier_release_as_the_likely_cause(name, capsys):
    copy_fixture("misread-0.3")
    assert submod("verify", name) == 1
    message = capsys.readouterr().err
    assert "submod 0.3 or earlier" in message and "--restart" in message
    assert "the input has changed" not in message


def test_verify_does_not_blame_an_earlier_release_for_a_new_result(capsys):
    copy_fixture("misread-0.3")
    assert run_job("labels", "--restart") == 0
    Path("moved.csv").write_text(Path("edges.csv").read_text().replace(",6", ",7"))
    assert submod("verify", "labels", "--input", "moved.csv") == 1
    message = capsys.readouterr().err
    assert "the input has changed" in message and "0.3" not in message


def test_a_run_of_0_1_is_compared_by_the_rows_in_its_checkpoint(capsys, monkeypatch):
    copy_fixture("format-1")
    with monkeypatch.context() as as_if_corrected:
        as_if_corrected.setattr(
            "submod_core.data.inputs.features.read_only_floats", lambda points: points + 1.0
        )
        assert "other values or rows for 'features'" in refusal_of(capsys, "depots")


def test_the_check_is_made_once_and_never_for_a_new_run(monkeypatch):
    copy_fixture("release-0.3")
    assert run_job("worst") == 0
    forbid_the_check(monkeypatch)
    assert run_job("worst") == 0
    assert run_job("worst", "--output", "new", "--pause-after", 0) == 0
    assert run_job("worst", "--output", "new") == 0


def test_the_reading_version_does_not_change_the_token():
    copy_fixture("misread-0.3")
    survey = "integers/checkpoints/survey.ckpt"
    released_token = codec.load(survey, "", "token")
    assert run_job("integers", "--restart") == 0
    identity = codec.load(survey, "", "identity")
    assert identity["reading_version"] == 1
    assert codec.load(survey, "", "token") == token_of(identity) == released_token


def test_rows_that_an_earlier_release_has_staged_without_a_checkpoint_are_not_used(monkeypatch):
    Path("in.csv").write_text("x\n0\n0.5\n5\n")
    words = "dedup", "in.csv", "--features", "x", "--radius", 1, "--output", "out"
    with monkeypatch.context() as misreading:
        misreading.setattr("submod_beam.checkpoints.identity.READING_VERSION", 0)
        misreading.setattr(
            "submod_core.data.inputs.features.read_only_floats", lambda points: points * 10.0
        )
        assert submod(*words, "--pause-after", 0) == 0
    Path("out/checkpoints/survey.ckpt").unlink()  # as if the run had been killed just before it

    assert submod(*words) == 0
    assert result_in("out")["kept_rows"] == 2


def test_items_that_an_earlier_release_misread_are_not_described_as_a_changed_option():
    old = {"input": {}, "reference": {}, "options": {"items": "tags"}}
    new = old | {"options": {"items": "tags, as bits"}}
    expected = "an earlier release read other items from the cells of --items"
    assert list(differences(old, new)) == [expected]
