"""The driver: the process that submits the Beam jobs of a run on files, one after another.

    source.py, earlier_runs.py      find the files that the options name
    driver.py                       what selection and deduplication share
    selection.py, deduplication.py  `select_files`, `dedup_files` and their steps
    run.py                          the context that every job receives
    parsing.py, embedding.py, embedding_job.py, pivoting.py, work_tables.py
                                    prepare the table
    dedup_tables.py                 find and inspect the tables of a deduplication
    upgrade_checks.py               compare the work of an earlier release with the input
    jobs.py, *_jobs.py              build the pipelines of a selection
    dry_run.py, verification.py     `--dry-run` and `submod verify`, which run no job
    dedup_verification.py           `submod verify` for a deduplication
    spilling.py                     file-backed arrays for `submod verify`

Jobs communicate only through files in the output folder, so a run can resume after any of them.

A run may therefore take several *calls*: invocations of the command, or of `select_files` or
`dedup_files`, with the same output folder. Each call skips what an earlier call has finished.
"""
