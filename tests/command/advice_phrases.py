"""Recognizes the notes that warn of a misread table."""

import ast
from functools import cache
from pathlib import Path

from submod_core.data.inputs import advice

_MIN_PHRASE_LENGTH = 20  # a shorter one could be part of another note


@cache
def _phrases():
    """Return the texts in the source of the checks, so that a new check needs no entry here."""
    phrases = set()
    for path in Path(advice.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                phrases.add(node.value)
    return [phrase for phrase in phrases if len(phrase) >= _MIN_PHRASE_LENGTH]


def warnings_among(notes):
    """Return the notes that come from a check in the package `advice`."""
    return [note for note in notes if any(phrase in note for phrase in _phrases())]
