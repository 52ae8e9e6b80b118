"""Tables in Arrow's IPC stream format, as work files and checkpoints hold them."""

import io

import pyarrow as pa


def table_bytes(table: pa.Table) -> bytes:
    sink = io.BytesIO()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue()
