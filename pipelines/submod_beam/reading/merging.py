"""Merges the splits of many small files, so that a task and an output shard cover several files.

Every split costs a task in each stage of a job, and a deduplication writes a file for each. For
tiny files, that overhead would be nearly all of the run's time.
"""

from dataclasses import replace

from .formats import reader_of
from .plan import Plan, Split

_MIN_FILES = 32  # with fewer, the overhead is small, and each file keeps its own task
_SMALL_FILE_BYTES = 2**18
_MAX_MEMBERS = 100  # one task reads them one after another, each with its own latency


def merge_small_splits(plan: Plan) -> Plan:
    """Return a plan, whose rows must be counted, with runs of small files as one split each."""
    if not plan.merges_small_files or len(plan.files) < _MIN_FILES:
        return plan

    groups: list[list[Split]] = []
    has_room = False
    for split in plan.splits:
        is_small = _is_small(plan, split)
        if is_small and has_room:
            groups[-1].append(split)
        else:
            groups.append([split])
        has_room = is_small and len(groups[-1]) < _MAX_MEMBERS
    return replace(plan, splits=[_merge(group) for group in groups])


def _is_small(plan: Plan, split: Split) -> bool:
    file = plan.files[split.file]
    # Files of one row each already share their splits.
    return file.size <= _SMALL_FILE_BYTES and not reader_of(file).is_one_row


def _merge(splits: list[Split]) -> Split:
    first = splits[0]
    if len(splits) == 1:
        return first
    rows = sum(split.rows for split in splits)
    return Split(first.file, first.start, first.stop, rows, first=first.first, members=splits)
