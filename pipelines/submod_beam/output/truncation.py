"""Shortens users' text, so that one long cell cannot fill a report."""

_MAX_CELL_LENGTH = 120


def truncate(text: str, length: int = _MAX_CELL_LENGTH) -> str:
    """Return the first `length` characters of the text, and an ellipsis if it has more."""
    return text if len(text) <= length else text[:length] + "…"
