"""Text that does not declare its encoding is read rightly, or the user is told of the guess."""

from pathlib import Path

import pytest

from harness import noted, refusal, run
from reading.file_runs import rows_of

HEAVIEST = "--objective", "linear", "--weight", "w", "--id", "town", "-k", 1

pytestmark = pytest.mark.usefixtures("here")


def write(towns, encoding, ascii_rows=0):
    """Write a table in which the last of the towns is the heaviest."""
    names = ["Ashby"] * ascii_rows + towns.split()
    rows = "".join(f"{name},{weight}\n" for weight, name in enumerate(names))
    Path("in.csv").write_bytes(f"town,w\n{rows}".encode(encoding))


@pytest.mark.parametrize(
    ("encoding", "towns"),
    [
        ("cp1252", "Ulm Köln"),
        ("cp1252", "Málaga Córdoba Logroño"),
        ("cp1252", "Århus Tromsø Næstved"),
        ("cp1252", "Ashby Brant Corve Dunn Elm Firth 20°C 5€"),
        ("cp1251", "Москва Казань Самара Пермь Новосибирск Екатеринбург"),
        ("cp1253", "Αθήνα Πάτρα Βόλος"),
        ("cp932", "東京 大阪 さいたま"),
        ("cp936", "北京 上海 广州 深圳 乌鲁木齐 哈尔滨 石家庄 呼和浩特"),
    ],
)
def test_a_code_page_is_guessed_and_named(encoding, towns):
    write(towns, encoding)
    result = run("in.csv", *HEAVIEST)
    assert result["selected"] == towns.split()[-1:]
    assert noted(result, f"code page {encoding}")


@pytest.mark.parametrize(
    ("encoding", "towns"), [("cp1250", "Łódź"), ("cp1251", "Москва"), ("cp949", "서울 부산")]
)
def test_a_guess_from_too_little_text_says_how_to_correct_it(encoding, towns):
    write(towns, encoding)
    assert noted(run("in.csv", *HEAVIEST), "--encoding")
    named = run("in.csv", *HEAVIEST, "--encoding", encoding, output="named")
    assert named["selected"] == towns.split()[-1:]


@pytest.mark.parametrize("ascii_rows", [20_000, 800_000])
@pytest.mark.one_in(2)
def test_the_first_letter_beyond_ascii_may_come_late(ascii_rows):
    write("Zürich", "cp1252", ascii_rows)
    result = run("in.csv", *HEAVIEST)
    assert result["selected"] == ["Zürich"]
    assert noted(result, "cp1252")


@pytest.mark.parametrize("line", ["{},{}\n", '{{"town": "{}", "w": "{}"}}\n'])
def test_a_late_letter_in_a_table_that_is_read_without_work_files(line, monkeypatch):
    monkeypatch.setattr("submod_beam.reading.streams.CHUNK_BYTES", 1_000)
    rows = [*(["Ashby", str(number)] for number in range(9_000)), ["Zürich", "0"], ["Ulm", "1"]]
    header = "" if "town" in line else "town,w\n"
    Path("in").write_text(header + "".join(line.format(*row) for row in rows), "cp1252")
    assert rows_of("in") == rows


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf_16_needs_no_mark(encoding):
    write("東京 大阪 さいたま", encoding)
    result = run("in.csv", *HEAVIEST)
    assert result["selected"] == ["さいたま"]
    assert noted(result, encoding)


def test_a_named_column_settles_the_code_page(capsys):
    Path("in.csv").write_bytes("town,počet\nBrno,3\n".encode("cp1250"))
    result = run("in.csv", *HEAVIEST, "--weight", "počet")
    assert result["value"] == 3 and noted(result, "cp1250")
    said = refusal(capsys, "in.csv", *HEAVIEST, "--weight", "pocet", output="misspelt")
    assert "cp1252" in said and "--encoding" in said


@pytest.mark.parametrize(
    "content",
    [
        b"town,w\nAshby\0,1\nBrant,22\n",
        b"town,w\nAshby\0,1\nBrant,2\n",
        bytes(range(256)) * 9,
        bytes(5_000),
        "town,w\nAshby,1\n".encode("utf-32-le"),
    ],
    ids=["a NUL, odd size", "a NUL, even size", "binary", "zeros", "utf-32 without a mark"],
)
def test_what_is_no_known_text_is_refused_with_advice(content, capsys):
    Path("in.csv").write_bytes(content)
    assert "--encoding" in refusal(capsys, "in.csv", *HEAVIEST)


def test_utf_8_that_goes_wrong_far_down_is_refused(capsys):
    rows = "town,w\n" + "Zürich,1\n" * 500_000
    Path("in.csv").write_bytes(rows.encode() + "Genève,2\n".encode("cp1252"))
    assert "--encoding" in refusal(capsys, "in.csv", *HEAVIEST)
