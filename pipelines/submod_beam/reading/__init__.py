"""Reads the user's files as blocks of rows. A row's *key* is its position in the whole input.

Beam's own file readers give no row positions, so submod plans and reads the files itself:

1. `finding.py` lists the files, and `versions.py` detects any change to them during the run.
2. `inspection.py` detects their formats, using `sniffing.py` and the readers in `formats/`. It
   checks that they form one table, and cuts them into *splits*, the ranges that one task reads. The
   result is the `Manifest` of `manifest.py`.
3. `staging.py` parses text, Arrow and .npz files once, stores their rows in Arrow work files, and
   counts them. The result is the `Plan` of `plan.py`, which fixes every row's key. `merging.py`
   then joins the splits of many small files.
4. `blocks.py` reads one split of a plan, for a scan of the table or for the output.

Text passes through `compression.py`, `encoding.py` and `streams.py`. The dialect of delimited text
comes from `header.py` or `given_names.py`, and its cells from `quotes.py` and `delimited.py`.
"""
