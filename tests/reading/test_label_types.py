"""A group stays one group when its column changes type between files or batches."""

import math
from datetime import UTC, date, datetime

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from submod_beam import select_files
from submod_core import InputError, Selector

MIDNIGHT = datetime(2020, 1, 1)
NOON = datetime(2020, 1, 1, 12, tzinfo=UTC)
OPTIONS = {"weight": "w", "k": 4, "at_most": {"g": 1}}


def select_from_files(first, second):
    for name, labels in (("a.parquet", first), ("b.parquet", second)):
        pq.write_table(pa.table({"w": [1.0] * len(labels), "g": labels}), name)
    return select_files(["a.parquet", "b.parquet"], "linear", output="out", **OPTIONS)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (pa.array([MIDNIGHT], pa.timestamp("us")), pa.array([MIDNIGHT], pa.timestamp("ns"))),
        (pa.array([date(2020, 1, 1)]), pa.array([MIDNIGHT])),
        (pa.array([NOON]), pa.array([NOON], pa.timestamp("us", "Asia/Tokyo"))),
        (pa.array([True, None]), pa.array([1.0, math.nan])),
    ],
)
def test_equal_labels_of_different_types_are_one_group(here, first, second):
    assert select_from_files(first, second).value == len(first)


@pytest.mark.parametrize(
    ("first", "second"),
    [([date(2020, 1, 1)], [MIDNIGHT.replace(hour=1)]), ([MIDNIGHT], [NOON]), ([True], [2])],
)
def test_labels_that_the_first_type_cannot_hold_are_refused(here, first, second):
    with pytest.raises(InputError, match=r"column 'g' holds .* but the first rows hold"):
        select_from_files(first, second)


def test_a_stream_keeps_its_quota_when_times_gain_digits(pool_of):
    pool_of(1)
    selector = Selector(objective="linear", **OPTIONS)
    for unit in ("us", "us", "ns"):
        selector.partial_fit(pa.table({"w": [1.0], "g": pa.array([MIDNIGHT], pa.timestamp(unit))}))
    assert selector.result.value == 1


def test_types_that_differ_after_a_head_without_one_are_refused(here):
    columns = [pa.nulls(1), *(pa.array([MIDNIGHT], pa.timestamp(unit)) for unit in ("us", "ns"))]
    for number, labels in enumerate(columns):
        pq.write_table(pa.table({"w": [1.0], "g": labels}), f"{number}.parquet")
    with pytest.raises(InputError, match=r"Column 'g' holds timestamp.* so give it one type"):
        select_files(["0.parquet", "1.parquet", "2.parquet"], "linear", output="out", **OPTIONS)
