"""Turns the user's table into checked numeric arrays.

A table arrives as blocks of Arrow columns: from `tables.py` if it is in memory, and from the
pipelines' readers if it is in files. `encoder.py` turns each block into `Rows`, and is the place to
start reading. The other modules fall into these groups:

    finding columns     columns, nested
    reading cells       cells, readers, features, bits, distances, items, printed_lists
    raw text            text, row_text
    data in memory      tables, frames, rare_types, totals_row
    listed distances    sites, pairs, pair_sides, matrices, matching
    notes to the user   account, advice/
    other inputs        previous_selection, facts (what the survey learns)
"""
