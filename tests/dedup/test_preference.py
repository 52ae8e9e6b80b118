"""--prefer orders rows by numbers or dates, and puts those without a value last."""

from datetime import date
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from harness import noted, result_in, submod
from submod_core import InputError, dedup, verify


def kept_ids(path):
    """Deduplicate files by the column "rank", verify the result, and return the ids that stay."""
    flags = ("--text", "text", "--radius", 0, "--id", "id", "--prefer", "rank")
    assert submod("dedup", path, *flags, "--output", "out") == 0
    assert submod("verify", "out") == 0
    return pq.read_table("out/kept")["id"].to_pylist()


def preferred(ranks):
    """Return the position of the row that stays, among copies with these ranks."""
    table = {"x": [0] * len(ranks), "rank": ranks}
    result = dedup(table, features="x", radius=0, prefer="rank")
    assert verify(table, result)
    return result.kept.item()


def test_a_row_without_a_value_goes_last_and_is_not_lost(here):
    Path("in.csv").write_text("id,text,rank\na,x,\nb,x,-4\nc,y,\nd,y,NA\n")
    assert kept_ids("in.csv") == ["b", "c"]
    assert noted(result_in("out"), "without a value of 'rank' are preferred least")


@pytest.mark.parametrize(
    ("ranks", "expected"),
    [
        ([None, -1e100], 1),
        ([float("nan"), 0.0], 1),
        ([None, None], 0),
        ([None, date(1900, 1, 1)], 1),
        (["", "1900-01-01"], 1),
        (["2020-12-31", "2021"], 1),
        (["2021", "2021-01-02"], 1),
        (["2018-03", "2018-02-28"], 0),
        (["2019-06-01/2019-06-30", "2019-06-02"], 1),
        (["2019-06-01", "2019-06-02/03"], 1),
        (["2018/2022", "2019"], 1),
        (["2020-01-01T12:00:00+05:00", "2020-01-01T08:00"], 1),
    ],
)
def test_the_highest_number_or_latest_start_is_preferred(ranks, expected):
    assert preferred(ranks) == expected


def test_a_file_of_bare_years_is_read_as_the_dates_before_it(here):
    Path("in").mkdir()
    Path("in/1.csv").write_text("id,text,rank\na,x,2020-05-04\nb,y,2018-03\n")
    Path("in/2.csv").write_text("id,text,rank\nc,x,2021\nd,y,2017\n")
    assert kept_ids("in") == ["b", "c"]


@pytest.mark.parametrize(
    ("ranks", "message"),
    [
        (["2020-05-04", "2020-13-01"], "row 1, column 'rank': '2020-13-01' is no date"),
        (["2020-05-04", "2020/05/06"], "'2020/05/06' is no date"),
        (["2020-05-04", "2020-05-05", "7"], "'7' is no date"),
        (["04.05.2020"], "For dates, the first rows must have the form 2020-05-04"),
        (["1", "2", "2020-05-04"], "'2020-05-04' is not a number"),
        ([1.0, float("inf")], "is not a finite number"),
    ],
)
def test_a_refusal_names_the_cell_at_fault(ranks, message):
    with pytest.raises(InputError, match=message):
        preferred(ranks)
