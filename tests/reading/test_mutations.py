"""Mutated input ends in an answer or a refusal, and never in a crash, a hang or a blow-up."""

import os
import subprocess
import sys

import pytest

from harness import ROOT


def try_mutations(folder, cases, runs):
    process = subprocess.run(
        [sys.executable, "-m", "reading.mutations", str(cases), str(runs)],
        cwd=folder,
        env={**os.environ, "PYTHONPATH": str(ROOT / "tests")},
        capture_output=True,
        text=True,
    )
    last_case = process.stdout.splitlines()[-1:]
    assert process.returncode == 0, f"{last_case}\n{process.stderr[-4_000:]}"


def test_mutated_files_and_cells(tmp_path):
    try_mutations(tmp_path, cases=20, runs=0)


@pytest.mark.slow
def test_more_mutations_with_whole_runs(tmp_path):
    try_mutations(tmp_path, cases=100, runs=1)
