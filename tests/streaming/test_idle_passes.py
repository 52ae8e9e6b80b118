"""Passes that provably accept no row are recorded without a scan, and the factors are shown."""

import re
from dataclasses import replace
from pathlib import Path

import pyarrow.csv
import pytest
from plain_paper import exact_instance

from harness import places, run, submod, without_times
from submod_beam.runners.runner import Runner
from submod_core import select
from submod_core.run.results.result import remarks

WORDS = ("in.csv", "--objective", "linear", "--weight", "worth", "-k", 8, "--at-most", "kind=3")
ALONE = (*WORDS, "--no-refine", "--passes", 12)
OPTIONS = {"weight": "worth", "k": 8, "at_most": "kind=3", "refine": False, "passes": 12}


@pytest.fixture
def table(here):
    pyarrow.csv.write_csv(places(), "in.csv")


@pytest.mark.parametrize("constraint", ["k", "crossing", "hypergraph", "lower", "forest"])
@pytest.mark.parametrize("objective", ["coverage", "linear", "euclidean", "cut"])
@pytest.mark.one_in(3)
def test_skipping_changes_no_pass(objective, constraint, monkeypatch):
    skipped = 0
    for seed in range(4):
        it = exact_instance(objective, constraint, seed)
        options = it.options | {"refine": False, "passes": 14}
        options |= {"buffer": 1} if objective == "cut" else {}
        result = select(it.table, it.objective, **options)
        with monkeypatch.context() as patch:
            patch.setattr(
                "submod_core.solvers.streaming.passes.is_next_pass_idle", lambda *_: False
            )
            scanning = select(it.table, it.objective, **options)
        assert result.ranking == scanning.ranking and scanning.scans == 14
        for own, other in zip(result.passes, scanning.passes, strict=True):
            assert (own.value, own.accepted) == (other.value, other.accepted)
            assert own.upper_bound == pytest.approx(other.upper_bound, rel=1e-12)
            assert own.scanned or other.survivors == 0
        assert result.scans == sum(each.scanned for each in result.passes)
        skipped += 14 - result.scans
    assert skipped > 0


def test_an_idle_pass_proves_its_factor_at_once():
    """No row is worth more than 1.2 times the one that it would evict, so the factor is 2.2."""
    result = select([10.0, 12.0, 11.0], "linear", k=1, refine=False, passes=6)
    assert [each.scanned for each in result.passes] == [True, True, False, False, True, True]
    assert 2.2 <= result.passes[1].proven_factor < 2.2 + 1e-6
    assert result.passes[1].guarantee == 3 and result.value == 12


@pytest.mark.parametrize("more", [(), ("--sharded",), ("--passes-per-job", 3)], ids=str)
@pytest.mark.one_in(3)
def test_an_idle_pass_reads_no_file(table, more, monkeypatch):
    jobs, run_job = [], Runner.run
    monkeypatch.setattr(Runner, "run", lambda *given: (jobs.append(given[1]), run_job(*given))[1])
    result = run(*ALONE, *more)
    expected = without_times(select(places(), "linear", **OPTIONS))
    assert without_times(result)["passes"] == expected["passes"]
    assert result["scans"] == expected["scans"] < 12
    assert sum(job.startswith("pass") for job in jobs) <= result["scans"]


def test_a_run_can_pause_amid_idle_passes(table, capsys):
    expected = without_times(run(*ALONE, output="straight"))
    idle = next(at for at, each in enumerate(expected["passes"], 1) if not each["scanned"])
    assert submod("select", *ALONE, "--output", "out", "--pause-after", idle) == 0
    assert f'"passes": {idle},' in capsys.readouterr().out
    assert without_times(run(*ALONE)) == expected


def test_the_terminal_the_report_and_the_notebook_show_the_schedule(table, capsys):
    run(*WORDS, "--no-refine", "--passes", 3)
    result = select(places(), "linear", **OPTIONS | {"passes": 3})
    report = Path("out/report.html").read_text("utf-8")
    for shown in (capsys.readouterr().out, report, result._repr_html_()):
        text = " ".join(re.sub("<[^>]*>", " ", shown).split())
        assert "p = 1" in text and "pass β scheduled factor proven factor" in text
        assert " 1 1 4 " in text and " 2 0.5 3 " in text and " 3 0.3333 2.66667 " in text
    assert "Approximation factor by pass" in report and "p + 1 = 2" in report


def test_any_other_run_states_its_proven_factor_only_if_it_proves_no_more():
    result = select(places(), "linear", weight="worth", k=8)
    assert result.optimal and result.proven_factor > 1
    assert "factor" not in " ".join(remarks(result))
    assert "β" not in result._repr_html_()

    loose = replace(
        result, proven_factor=5.00001, upper_bound=5.00001 * result.value, optimal=False
    )
    assert "The optimum is proven to be within a factor of 5.001 of this value." in remarks(loose)


def test_the_papers_factor_is_called_the_weaker_guarantee_where_it_is():
    result = select(places(), "linear", **OPTIONS | {"passes": 3})
    said = " ".join(remarks(result))
    assert "By the paper's analysis alone" in said and "The certified bound is tighter." in said
