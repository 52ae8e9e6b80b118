"""What a cluster would pay for: the bytes between stages, and the requests to Cloud Storage."""

import argparse
import multiprocessing
import os
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from apache_beam.runners.portability.fn_api_runner import execution, fn_runner

import cloud
import conftest  # noqa: F401 (it keeps Google's clients from looking for credentials)
from datasets import clusters
from measuring import print_table
from submod_beam import select_files
from submod_beam.driver.source import Source
from submod_beam.reading.finding import check_unchanged
from submod_beam.reading.formats import read_part
from submod_beam.runners.runner import Runner
from submod_beam.transforms.merging import Merge

WIDTH, PART_ROWS = 768, 11_000
FILES, DELAY = 2_000, 0.03


def vectors(rows, seed):
    points = clusters(rows, WIDTH, seed).astype(np.float32)
    return pa.FixedSizeListArray.from_arrays(points.ravel(), WIDTH)


@contextmanager
def counted(sizes, merges, seconds):
    """By step: every encoded byte that leaves a stage, with the bundles run one after another."""
    steps = []

    def counting(buffer):
        append = buffer.append

        def count(self, content):
            sizes[steps[-1]] += len(content)
            append(self, content)

        return mock.patch.object(buffer, "append", count)

    def run(self, step, *more, real=Runner.run):
        steps.append(step)
        real(self, step, *more)

    def add_input(self, merged, part, real=Merge.add_input):
        began = time.perf_counter()
        result = real(self, merged, part)
        merges[steps[-1]] += 1
        seconds[steps[-1]] += time.perf_counter() - began
        return result

    in_turn = mock.MagicMock(**{"return_value.__enter__.return_value.map": map})
    with (
        counting(execution.ListBuffer),
        counting(execution.GroupingBuffer),
        mock.patch.object(Runner, "run", run),
        mock.patch.object(Merge, "add_input", add_input),
        mock.patch.object(fn_runner.thread_pool_executor, "shared_unbounded_instance", in_turn),
    ):
        yield


def shuffle(folder, parts):
    for at in range(parts):
        pq.write_table(
            pa.table({"vector": vectors(PART_ROWS, at)}),
            folder / f"{at:03}.parquet",
            use_dictionary=False,
        )
    size = sum(path.stat().st_size for path in folder.iterdir())
    sizes, merges, seconds = Counter(), Counter(), Counter()
    with counted(sizes, merges, seconds):
        select_files(
            folder,
            "facility-location",
            features="vector",
            k=100,
            passes=1,
            output=folder / "out",
            beam_options=[f"--direct_num_workers={parts}"],  # so that each part is a bundle
        )
    print_table(
        f"{parts} parts of {WIDTH}-wide vectors, {size / 1e6:,.0f} MB",
        ["job", "MB between stages", "of the input", "ms for a merge"],
        (
            [
                step,
                f"{sent / 1e6:,.1f}",
                f"{sent / size:.1%}",
                f"{1e3 * seconds[step] / max(merges[step], 1):.0f}",
            ]
            for step, sent in sizes.items()
        ),
    )


def upload(path, table, **how):
    pq.write_table(table, sink := pa.BufferOutputStream(), **how)
    cloud.upload(f"{cloud.BUCKET}/{path}", sink.getvalue().to_pybytes())
    return pq.read_metadata(pa.BufferReader(sink.getvalue()))


@cache
def opened(folder):
    source = Source.found(f"{cloud.BUCKET}/{folder}", "linear", None, {"weight": "x", "k": 9})
    return source.manifest()


def check_again(folder):
    check_unchanged(opened(folder).files)


def read_narrow_column(folder):
    for part in opened(folder).parts:
        list(read_part(opened(folder).files, part, ["x"], 8_192))


def seconds_of(job, folder):
    began = time.perf_counter()
    job(folder)
    return time.perf_counter() - began


def storage(proxy, client):
    """The client is another process, or it would share the interpreter with the emulator."""

    def measured(name, job, folder):
        requests, downloaded = proxy.requests, proxy.downloaded
        seconds = client.submit(seconds_of, job, folder).result()
        fetched = (proxy.downloaded - downloaded) / 1e3
        lines.append([name, f"{seconds:.2f}", proxy.requests - requests, f"{fetched:,.0f}"])

    lines, random = [], np.random.default_rng(0)
    for at in range(FILES):
        upload(f"many/{at:04}.parquet", pa.table({"x": random.random(100)}))
    table = pa.table({"vector": vectors(4 * PART_ROWS, 0), "x": random.random(4 * PART_ROWS)})
    groups = upload("wide/all.parquet", table, row_group_size=1_000).to_dict()["row_groups"]
    own = sum(group["columns"][1]["total_compressed_size"] for group in groups)
    proxy.delay = DELAY
    measured(f"find {FILES:,} files and read their footers", opened, "many")
    measured("check that none has changed", check_again, "many")
    measured(f"open a file, and read its column of {own / 1e3:,.0f} kB", read_narrow_column, "wide")
    print_table(
        f"With {DELAY * 1e3:.0f} ms added to each request",
        ["step", "seconds", "requests", "kB fetched"],
        lines,
    )


def point_at(address):
    os.environ["STORAGE_EMULATOR_HOST"] = address


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", type=int, default=200, help="of 34 MB each; 0 skips them")
    parts = parser.parse_args().parts
    with cloud.cloud_storage() as (proxy, address):
        point_at(address)
        fresh = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(1, fresh, point_at, [address]) as client:
            storage(proxy, client)
    if parts:
        with tempfile.TemporaryDirectory() as folder:
            shuffle(Path(folder), parts)


if __name__ == "__main__":
    main()
