"""Checks for differences of format or spelling that could hide duplicates, as in --against."""

from collections.abc import Iterator

from submod_core.data.request.table_request import TableRequest

from .labels import look_alike_advice

# From this ratio of lengths on, a text that contains another is no longer similar to it.
_LENGTH_RATIO = 2


def against_advice(request: TableRequest, against: TableRequest) -> Iterator[str]:
    """Yield the warnings on a pair of tables, given the requests of their encoders."""
    yield from _hash_format_advice(request, against)
    yield from _json_text_advice(request, against)
    yield from _text_length_advice(request, against)


def within_advice(request: TableRequest, against: TableRequest | None) -> Iterator[str]:
    """Warn if two values of --within look alike, in the input or between it and --against."""
    labels = set(request.found.within_labels)
    if against:
        labels.update(against.found.within_labels)
    if labels:
        column = str(request.options["within"])
        yield from look_alike_advice([column], list(labels), "groups")


def _hash_format_advice(request: TableRequest, against: TableRequest) -> Iterator[str]:
    """Warn if the tables write their hashes in different bases."""
    for own, other in zip(request.found.hash_formats, against.found.hash_formats, strict=False):
        if own.base != other.base:
            yield (
                f"A hash is read as {own} in the input, but as {other} in --against. If both "
                "tables write them alike, store them as text of one length."
            )
            return


def _json_text_advice(request: TableRequest, against: TableRequest) -> Iterator[str]:
    """Warn if just one table holds its lists of messages as JSON text."""
    own = request.found.text_profile
    other = against.found.text_profile
    if own and other and own.is_json != other.is_json:
        table = "the input" if own.is_json else "--against"
        yield (
            f"The texts of {table} are lists in JSON, and are compared with their keys and "
            "punctuation. Store the messages in the same way in both tables."
        )


def _text_length_advice(request: TableRequest, against: TableRequest) -> Iterator[str]:
    """Warn if the input's texts are long enough to contain those of --against unnoticed."""
    own = request.found.text_profile
    other = against.found.text_profile
    if not (own and other) or request.options.get("overlap"):
        return
    is_usually_longer = own.median_length >= _LENGTH_RATIO * other.median_length
    if is_usually_longer or own.max_length >= _LENGTH_RATIO * other.max_length:
        yield (
            "Only whole texts are compared, and the input has much longer ones than --against. "
            "To drop the rows that contain a passage of --against, give --overlap."
        )
