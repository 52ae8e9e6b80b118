"""Records the public interface and the stored formats of a release: `make release-fixtures`.

Run it once for each release X.Y, on the final code, after setting the version in pyproject.toml.
It writes interface-X.Y.json and the folder release-X.Y to tests/fixtures, and refuses to replace
either. Every later release is tested against them. One job downloads the default text model.

The folder has the inputs and jobs of `release_jobs.py`. The job NAME.toml has the output NAME, and
a paused one also has NAME.status.json, with what --pause-after printed.
"""

import io
import json
import shutil
import sys
import tempfile
import textwrap
import tomllib
import zipfile
from contextlib import chdir, redirect_stdout
from pathlib import Path

import release_jobs
from harness import ROOT, submod
from interface import describe

FIXTURES = ROOT / "tests" / "fixtures"


def current_release():
    """Return the version in pyproject.toml without its patch number, such as "0.4"."""
    version = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    return ".".join(version.split(".")[:2])


def run_job(command, path, options, *flags, output=None):
    """Write a job file, run it, and return what the command printed.

    `options` is the job in TOML. Its `output` is by default a folder with the name of the file.
    """
    header = f'format = 1\noutput = "{output or Path(path).stem}"'
    Path(path).write_text(f"{header}\n{textwrap.dedent(options).strip()}\n")
    with redirect_stdout(io.StringIO()) as printed:
        status = submod(command, "--job", path, *flags)
    if status != 0:
        sys.exit(f"The job {path} failed.")
    return printed.getvalue()


def run_until_paused(command, name, options, last_pass):
    """Run a job up to a pass, and store the status that it prints."""
    status = run_job(command, f"{name}.toml", options, "--pause-after", last_pass)
    if json.loads(status)["stopped"]:
        sys.exit(f"The job {name} needs no further pass. Pause it earlier, or make it harder.")
    Path(f"{name}.status.json").write_text(status)


def with_passes(options, passes):
    """Return a job that runs so many passes, unless it proves its selection optimal earlier."""
    return f"{textwrap.dedent(options).strip()}\npasses = {passes}\ntarget = 1.0"


def run_all_jobs():
    """Run the jobs in the current folder, which must have their inputs."""
    for name, options in release_jobs.FINISHED_SELECTIONS.items():
        run_job("select", f"{name}.toml", with_passes(options, 1))
    for name, options in release_jobs.FINISHED_DEDUPLICATIONS.items():
        run_job("dedup", f"{name}.toml", options)

    oracle = Path(shutil.copy("released_oracle.py.txt", "released_oracle.py"))
    for name, (last_pass, options) in release_jobs.PAUSED_SELECTIONS.items():
        run_until_paused("select", name, with_passes(options, 3), last_pass)
    oracle.unlink()
    shutil.rmtree("__pycache__", ignore_errors=True)
    for name, options in release_jobs.PAUSED_DEDUPLICATIONS.items():
        run_until_paused("dedup", name, options, last_pass=0)

    date = "--date", release_jobs.DAYS[0]
    run_job("select", "daily/job.toml", release_jobs.DAILY_SELECTION, *date, output="days")


def contains(path, text):
    """Return whether a file contains a text. A zip archive, such as a checkpoint, is unpacked."""
    if not zipfile.is_zipfile(path):
        return text.encode() in path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        return any(text.encode() in archive.read(name) for name in archive.namelist())


def remove_local_paths(folder):
    """Delete the files that hold absolute paths by design, and exit if any other holds one."""
    # A paused run's plan lists its input files. The run writes it again when it resumes.
    for plan in folder.glob("*/checkpoints/work-*/**/plan"):
        plan.unlink()

    for path in filter(Path.is_file, folder.rglob("*")):
        for local_path in (folder, ROOT):
            if contains(path, f"{local_path}/"):
                sys.exit(f"{path.relative_to(folder)} holds the path {local_path}.")


def main():
    release = current_release()
    runs = FIXTURES / f"release-{release}"
    interface = FIXTURES / f"interface-{release}.json"
    for path in (runs, interface):
        if path.exists():
            sys.exit(f"{path} exists. The fixtures of a release are never written again.")

    # Nothing reaches tests/fixtures until every step has succeeded.
    description = json.dumps(describe(), indent=1, sort_keys=True)
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary, runs.name).resolve()
        folder.mkdir()
        release_jobs.write_inputs(folder)
        with chdir(folder):
            run_all_jobs()
        remove_local_paths(folder)
        shutil.copytree(folder, runs)
    interface.write_text(f"{description}\n")
    print(f"Wrote {runs} and {interface}.")


if __name__ == "__main__":
    main()
