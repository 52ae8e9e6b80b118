"""Writes the files of a finished run, and reads them back for `submod verify`.

The modules:

    collecting, schemas     fetch the selected rows' cells from the input, in the order of rank
    labels                  their ids and groups, for result.json and the report
    assignments             the table and the loads of --assign
    publish                 writes a selection as single files
    sharded                 the base class for results that workers write as many files
    selection_shards        writes a large selection as such output shards
    dedup_shards            writes a deduplication as output shards
    certificate_files       writes and reads certificate.json and its arrays
    spreadsheet             selection.csv
    report, charts          report.html of a selection, from templates/
    gauges, truncation      the bars that show the usage of its constraints, and shortened cells
    dedup_report            report.html of a deduplication, whose rows `dedup_examples` chooses
    written_tables          reads the tables back, and checks them against their digests
"""
