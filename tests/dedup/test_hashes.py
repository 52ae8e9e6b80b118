"""A hash has the same bits in every block, file and table."""

import json
from decimal import Decimal
from pathlib import Path
from unittest.mock import patch

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from harness import submod
from submod_core import InputError, Selector, dedup, select

# Two hashes in hex, of which the first could also be a decimal number.
DIGITS = "2424242442424242"
LETTERS = "00ff00ff00ff00ff"
RULE = {"features": "h", "metric": "hamming", "radius": 2}
FLAGS = ("--features", "h", "--metric", "hamming", "--radius", 2, "--output", "out")


def kept_hashes(*arguments):
    """Deduplicate files, verify the result, and return the hashes that stay."""
    assert submod("dedup", *arguments, *FLAGS) == 0
    assert submod("verify", "out") == 0
    return pq.read_table("out/kept")["h"].to_pylist()


@pytest.fixture
def new_and_old(here):
    Path("new.csv").write_text(f"h\n{DIGITS}\n{LETTERS}\n")
    Path("old.csv").write_text(f"h\n{DIGITS}\n9090909090909090\n")


def test_against_is_read_in_the_base_of_the_input(new_and_old):
    assert kept_hashes("new.csv", "--against", "old.csv") == [LETTERS]


def test_verify_refutes_a_run_that_read_against_in_another_base(new_and_old):
    with patch("submod_core.data.inputs.features.reconcile_formats", lambda side, *_: side):
        assert kept_hashes("new.csv", "--against", "old.csv") == [DIGITS, LETTERS]
    assert submod("verify", "out") == 1


def test_an_input_whose_base_only_against_shows_is_refused(new_and_old, capsys):
    assert submod("dedup", "old.csv", "--against", "new.csv", *FLAGS) == 2
    assert "in hex with 0x before each" in capsys.readouterr().err
    assert "If the hashes are in hex, write 0x before each." in dedup({"h": [DIGITS]}, **RULE).notes


@pytest.mark.parametrize(
    ("cell", "old_cell"),
    [
        (DIGITS, int(DIGITS)),  # as pandas reads a column without letters
        ("1010101010101010", "1010101010101010"),  # alone, this looks like 16 bits
        ("0000000000000777", "777"),
    ],
)
def test_digits_in_against_are_hex_if_they_can_be(cell, old_cell):
    assert dedup({"h": [cell, LETTERS]}, against={"h": [old_cell]}, **RULE).kept.tolist() == [1]


@pytest.mark.parametrize("written", [int, str, "{:064b}".format, lambda number: number.to_bytes(8)])
def test_tables_that_clearly_differ_in_format_keep_their_own(written):
    old = {"h": [written(int(DIGITS, 16))]}
    result = dedup({"h": [DIGITS, LETTERS]}, against=old, **RULE)
    assert result.kept.tolist() == [1]
    assert any("hex digits for 64 bits in the input, but as" in note for note in result.notes)


def test_reference_rows_and_predictions_are_read_in_the_base_of_the_input():
    table = {"h": ["ffffffffffffffff", DIGITS, f"{int(DIGITS):016x}"]}
    options = {"features": "h", "metric": "hamming"}
    result = select(table, "facility-location", k=1, reference={"h": [DIGITS]}, **options)
    assert list(result.ranking) == [1]

    selector = Selector(3, **options).fit(table)
    assert selector.ranking[selector.predict({"h": [DIGITS]})].tolist() == [1]


def test_a_file_that_holds_hex_digits_as_numbers_is_read_like_the_first(here):
    Path("in").mkdir()
    Path("in/1.jsonl").write_text(f'{{"h": "{LETTERS}"}}\n{{"h": "{DIGITS}"}}\n')
    Path("in/2.jsonl").write_text(f'{{"h": {DIGITS}}}\n')
    assert kept_hashes("in") == [LETTERS, DIGITS]


@pytest.mark.parametrize(
    "column_of",
    [
        list,
        lambda numbers: pa.array(numbers, pa.uint64()),
        lambda numbers: pa.array(map(Decimal, numbers), pa.decimal128(20, 0)),
        lambda numbers: [json.dumps(number) for number in numbers],
    ],
)
def test_whole_numbers_keep_all_64_bits(column_of):
    # As floats, the first three would be equal.
    hashes = column_of([2**64 - 1, 2**64 - 2, 2**64 - 256, 5])
    assert dedup({"h": hashes}, **RULE).kept.tolist() == [0, 2, 3]


def test_a_hash_that_a_spreadsheet_has_rounded_is_a_bad_row():
    with pytest.raises(InputError, match=r"'2.42424E\+15' is not a number of 64 bits"):
        dedup({"h": ["17", "2.42424E+15"]}, **RULE)
