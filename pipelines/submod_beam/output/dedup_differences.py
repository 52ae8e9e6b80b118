"""Finds where two texts differ, so that a report can mark those places."""

import re
from difflib import SequenceMatcher
from itertools import zip_longest
from typing import NamedTuple

from .truncation import truncate

# A token is a word or any other character, with the white space after it. A word has a limited
# length, as some scripts have no spaces.
_TOKEN = re.compile(r"(?:\w{1,20}|\S)\s*")
_MAX_COMPARED_TOKENS = 2_000  # from the first difference on; `difflib` takes quadratic time
_MAX_PASSAGES = 3
_MAX_CHANGES_PER_PASSAGE = 6
_CONTEXT_TOKENS = 8
_MAX_SPAN_LENGTH = 160


class Span(NamedTuple):
    """A piece of the text to show, and whether the other text lacks it."""

    text: str
    is_different: bool = False


_GAP = Span("[…] ")


def marked_texts(first: str, second: str) -> tuple[list[Span], list[Span]] | None:
    """Return two short texts in full, divided into their equal and different parts.

    White space is ignored. The result is None if the texts are equal or have nothing in common, as
    marks would then add nothing.
    """
    tokens, words = _tokenize(first, second)
    opcodes = SequenceMatcher(None, words[0], words[1], autojunk=False).get_opcodes()
    if len(opcodes) <= 1:
        return None

    sides: tuple[list[Span], list[Span]] = ([], [])
    for tag, *bounds in opcodes:
        for side, spans in enumerate(sides):
            text = "".join(tokens[side][bounds[2 * side] : bounds[2 * side + 1]])
            if text:
                spans.append(Span(text, is_different=tag != "equal"))
    return sides


def differing_passages(first: str, second: str) -> tuple[list[Span], list[Span]] | None:
    """Return each text's version of the first few passages in which they differ.

    White space is ignored. If nothing else differs, the result is None.
    """
    tokens, words = _tokenize(first, second)
    if words[0] == words[1]:
        return None

    first_change = next(i for i, (a, b) in enumerate(zip_longest(*words)) if a != b)
    start = max(first_change - _CONTEXT_TOKENS, 0)
    window = slice(start, start + _MAX_COMPARED_TOKENS)
    matcher = SequenceMatcher(None, words[0][window], words[1][window])
    passages = list(matcher.get_grouped_opcodes(_CONTEXT_TOKENS))
    if len(passages) > 1 and max(map(len, words)) > window.stop:
        passages.pop()  # after an insertion, the windows end at different places of the text

    sides: tuple[list[Span], list[Span]] = ([], [])
    for side, (spans, own_tokens) in enumerate(zip(sides, tokens, strict=True)):
        shown_until = 0
        for passage in passages[:_MAX_PASSAGES]:
            # Changes alternate with equal parts.
            for tag, *bounds in passage[: 2 * _MAX_CHANGES_PER_PASSAGE + 1]:
                begin = start + bounds[2 * side]
                end = start + bounds[2 * side + 1]
                if begin > shown_until:
                    spans.append(_GAP)
                if begin < end:
                    text = truncate("".join(own_tokens[begin:end]), _MAX_SPAN_LENGTH)
                    spans.append(Span(text, is_different=tag != "equal"))
                shown_until = end
        if shown_until < len(own_tokens):
            spans.append(_GAP)
    return sides


def _tokenize(*texts: str) -> tuple[list[list[str]], list[list[str]]]:
    """Return the tokens of each text, and the same tokens without their white space."""
    tokens = [_TOKEN.findall(text) for text in texts]
    words = [[token.rstrip() for token in own_tokens] for own_tokens in tokens]
    return tokens, words
