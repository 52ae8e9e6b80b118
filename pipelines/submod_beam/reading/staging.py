"""Parses text once, into Arrow files that every pass reads. This also counts its rows."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

from submod_core.errors import InputError

from ..storage import storage_of
from . import delimited
from .arrow_stream import table_bytes
from .formats import parse
from .plan import Part, Plan
from .streams import SplitInQuotes, chunks


@dataclass(frozen=True)
class Staged:
    part: Part
    types: dict[str, int] = field(default_factory=dict)
    misplaced: bool = False  # it ended inside quotes
    fault: str | None = None  # which counts only if the part began in the right place
    note: str | None = None


def stage(plan: Plan, part: Part) -> Staged:
    file = plan.files[part.file]
    names: list[str] = []
    types: dict[str, int] = {}
    sizes: list[list[int]] = []
    note = None
    try:
        for chunk in chunks(file, part.start, part.stop):
            table = parse(file, chunk)
            sizes.append([len(chunk), table.num_rows])
            if not table.num_rows:
                continue
            needed = table.select(plan.needed)
            if file.kind == "csv":
                types = _wider(types, delimited.column_types(file, table))
                needed = delimited.trimmed(file, needed, plan.numeric)
                note = delimited.note_on_total(file, table)
            names.append(f"{part.file}-{part.start}-{part.stop}-{len(names)}.arrow")
            path = f"{plan.work_folder}/{names[-1]}"
            storage_of(path).write(path, table_bytes(needed), durable=False)
    except SplitInQuotes:
        return Staged(part, misplaced=True)
    except InputError as error:
        if not part.start:
            raise
        return Staged(part, fault=str(error))
    rows = sum(count for _, count in sizes)
    return Staged(replace(part, rows=rows, staged=names, chunks=sizes), types, note=note)


def _wider(first: dict[str, int], second: dict[str, int]) -> dict[str, int]:
    return {name: max(first.get(name, 0), second.get(name, 0)) for name in first | second}


def unstaged(plan: Plan) -> list[Part]:
    return [part for part in plan.parts if part.rows < 0]


def with_staged(plan: Plan, staged: Iterable[Staged]) -> Plan:
    """The plan with these parts done. A file that was split inside quotes is left to do whole.

    A file's first part begins rightly, and so does each part after one that ended rightly.
    """
    parts = [part for part in plan.parts if part.rows >= 0]
    types = {name: delimited.TYPES.index(kind) for name, kind in plan.types.items()}
    notes = list(plan.notes)
    by_file: dict[int, list[Staged]] = {}
    for each in sorted(staged, key=lambda each: (each.part.file, each.part.start)):
        by_file.setdefault(each.part.file, []).append(each)
    for number, own in by_file.items():
        trouble = next((each for each in own if each.misplaced or each.fault), None)
        if trouble and trouble.fault:
            raise InputError(trouble.fault)
        if trouble:
            parts.append(Part(number, 0, plan.files[number].size))
            continue
        for each in own:
            parts.append(each.part)
            types = _wider(types, each.types)
        last = next((each for each in reversed(own) if each.part.rows), own[-1])
        notes += [last.note] if last.note else []
    return replace(
        plan,
        parts=numbered(parts),
        notes=notes,
        types={name: delimited.TYPES[at] for name, at in types.items()},
    )


def numbered(parts: Sequence[Part]) -> list[Part]:
    """The parts in order, each with the key of its first row."""
    done, first = [], 0
    starts: dict[int, int] = {}
    for part in sorted(parts, key=lambda part: (part.file, part.start)):
        done.append(
            replace(part, first=first, first_in_file=first - starts.setdefault(part.file, first))
        )
        first += max(part.rows, 0)
    return done
