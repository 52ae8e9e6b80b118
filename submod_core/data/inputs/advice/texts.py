"""Checks for texts that the chosen comparison cannot tell apart."""

from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc

from submod_core.base.errors import quoted
from submod_core.base.rows.block import Block
from submod_core.data.inputs.row_text import row_texts
from submod_core.data.inputs.text import split_words
from submod_core.data.request.request import Request
from submod_core.data.request.table_request import WORDS, TableRequest


def text_advice(request: TableRequest, table: pa.Table) -> Iterator[str]:
    """Warn if different texts have no words, as a selection by Jaccard takes them for equal."""
    compares_words = request.items == WORDS and request.metric == "jaccard"
    if not (compares_words and isinstance(request, Request)):
        return

    texts = row_texts(request, Block(table))
    joined_words = pc.binary_join(split_words(texts), pa.scalar("", texts.type))
    wordless = texts.filter(pc.and_(pc.equal(joined_words, ""), pc.not_equal(texts, "")))
    examples = pc.unique(wordless).to_pylist()
    if len(examples) > 1:
        yield (
            f"{len(wordless):,} of the first {len(texts):,} texts have no words, such as "
            f"{quoted(examples[0])} and {quoted(examples[1])}. By --metric jaccard, all such texts "
            "are equal."
        )
