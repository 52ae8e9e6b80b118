"""Manages the files in a run's output folder, so that the run can resume and harms no other file.

- `folder.py` reads and writes the checkpoints, work files and results.
- `identity.py` and `user_code.py` decide whether a call may resume from existing checkpoints.
- `earlier_work.py` tells whether an earlier release has read the input for those checkpoints.
- `names.py` lists the file names that submod reserves.
- `ownership.py`, `receipts.py` and `result_contents.py` decide which files submod has written, and
  may therefore replace.
- `codec.py` and `stored_names.py` define the file format of checkpoints and records.
- `file_store.py`, `bucket_store.py` and `pieces.py` store the records that tasks exchange.
- `saved_graph.py` and `saved_vectors.py` manage what --graph and --text save for later runs.
"""
