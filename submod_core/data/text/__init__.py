"""Turns texts into embeddings and token counts, with a sentence-transformers model.

`repository.py` finds the model's files, `model.py` reads its settings, `tokenizer.py` and
`networks.py` run it, and `embedding.py` batches and caches the texts. No code from a model's
repository is ever executed. The libraries that this needs are optional, and are imported only on
use.
"""
