"""Describes how the input files were read, for a result's `reading` field and its notes."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from .encoding import notes_on_encodings
from .formats import reader_of
from .plan import InputFile, Split, unmerged


def notes_on_text(files: Sequence[InputFile]) -> list[str]:
    """Return notes on how files were read. Each names the first file to which it applies."""
    notes = notes_on_encodings(files)
    first_file_by_note: dict[str, InputFile] = {}
    for noted_file in files:
        for note in noted_file.notes:
            first_file_by_note.setdefault(note, noted_file)
    notes += [f"{first.name} {note}" for note, first in first_file_by_note.items()]

    file = next((file for file in files if file.dialect.has_units), None)
    if file:
        notes.append(
            f"The first row of {file.name} has no number where the others do, and was read as "
            "data. If it holds units or labels for the columns, delete it."
        )
    return notes


def summarize_files(files: Sequence[InputFile], splits: Sequence[Split]) -> list[dict[str, Any]]:
    """Return each file's name, format and number of rows, which is None until they are counted."""
    row_counts: Counter[int] = Counter()
    for split in unmerged(splits):
        row_counts[split.file] += split.rows

    summaries = []
    for number, file in enumerate(files):
        reader = reader_of(file)
        rows = 1 if reader.is_one_row else row_counts[number]
        summary = {"name": file.name, "format": reader.label, "rows": rows if rows >= 0 else None}
        summaries.append(summary | reader.details(file))
    return summaries
