"""report.html in headless Chromium."""

import os
import re
import shutil

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from playwright.sync_api import sync_playwright

from harness import PLACES_FLAGS, places, run, submod
from submod_beam.output.charts import line_chart

HOSTILE = ["<script>document.title = 'ran'</script>", '"><img src="pixel.png">', "</svg><h1>x</h1>"]
QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--host-resolver-rules=MAP * ~NOTFOUND",
]


@pytest.fixture(scope="module")
def browser():
    path = (
        shutil.which("chromium")
        or shutil.which("chromium-browser")
        or shutil.which("google-chrome")
    )
    if path is None and not os.environ.get("CI"):
        pytest.skip("needs Chromium on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET)


@pytest.mark.parametrize(
    "flags",
    [
        PLACES_FLAGS,
        (*PLACES_FLAGS, "--metric", "haversine"),
        (*PLACES_FLAGS, "--features", "x,y,worth", "--standardize"),
        ("--objective", "linear", "--weight", "worth", "--at-most", "kind=2", "--id", "name"),
    ],
    ids=["plane", "map", "projection", "gains"],
)
@pytest.mark.one_in(3)
def test_the_report_is_whole_silent_and_keeps_markup_as_text(browser, flags, here):
    table = places(90)
    names, kinds = [f"{HOSTILE[row % 3]}{row}" for row in range(90)], HOSTILE * 30
    table = table.set_column(0, "name", pa.array(names)).set_column(4, "kind", pa.array(kinds))
    pq.write_table(table.append_column(HOSTILE[0], pa.array(kinds)), "in.parquet")
    result = run("in.parquet", *flags)
    page, address, trouble = browser.new_page(), (here / "out" / "report.html").as_uri(), []
    page.on("console", lambda message: trouble.append(message.text))
    page.on("pageerror", lambda error: trouble.append(error))
    page.on("request", lambda request: request.url == address or trouble.append(request.url))
    page.goto(address)
    assert not trouble and page.title() == "submod: 6 of 90 rows"
    assert page.locator("script, img").count() == 0
    assert "no selection can do better than" in page.locator("h1").inner_text()
    assert page.locator("#rows td:nth-child(3)").all_inner_texts() == result["selected"]
    assert page.locator("svg").count() == 1 + (len(result["passes"]) > 1)
    assert (
        page.locator(".quotas div").count() == 3 + ("-k" in flags)
        and "2 of 2" in page.locator(".quotas").last.inner_text()
    )
    if "facility-location" in flags:
        assert page.locator("svg").first.locator("circle.chosen").count() == 6
        assert page.locator("circle.rest").count() > 80


def test_a_large_selection_of_a_sorted_table_shows_everywhere_with_whole_labels(browser, here):
    x, y = np.linspace(0, 2, 6_000), np.random.default_rng(0).random(6_000)
    table = {"x": x, "y": y, "side": np.where(y < 0.5, "the southern provinces", "north")}
    pq.write_table(pa.table(table), "in.parquet")
    words = "--objective", "facility-location", "--features", "x,y", "--balance", "side"
    run("in.parquet", *words, "-k", "80%", "--passes", 1)
    (page := browser.new_page()).goto((here / "out" / "report.html").as_uri())
    across = page.locator("circle.chosen").evaluate_all("all => all.map(it => it.cx.baseVal.value)")
    assert np.histogram(across, 4, (40, 872))[0].min() > len(across) / 5
    assert "Orange: a sample of" in page.inner_text("body")
    is_cut = "all => all.some(it => it.scrollWidth > it.clientWidth || it.clientWidth < 80)"
    assert not page.locator(".quotas span").evaluate_all(is_cut)


def test_a_size_that_nobody_asked_for_is_shown_as_no_limit(here):
    pq.write_table(pa.table({"worth": [3, 2, 1], "price": [1, 1, 1]}), "in.parquet")
    run("in.parquet", "--objective", "linear", "--weight", "worth", "--budget", "price=2")
    page = (here / "out" / "report.html").read_text()
    assert gauges_in(page) == {"price (--budget)": "2 of 2"}


def gauges_in(page):
    return dict(re.findall(r"<span>(.*?)</span><progress .*?</progress>(.*?)</div>", page))


def report_of(here, table, *flags):
    """Select from a table with these columns, and return the HTML of the report."""
    pq.write_table(pa.table(table), "in.parquet")
    run("in.parquet", *flags)
    return (here / "out" / "report.html").read_text("utf-8")


def first_columns(page):
    """Return the rank and gain columns of the table of selected rows, with their headers."""
    return re.findall(r"<tr><t[hd]>(.*?)</t[hd]><t[hd]>(.*?)<", page.split('id="rows"')[1])


def test_budgets_and_their_shares_have_gauges(here):
    table = {"worth": [9, 8, 7, 1], "price": [1.5, 3, 4, 9], "kind": ["<b>", "<b>", "c", "c"]}
    limits = "--budget", "price=10", "--mix", "kind:<b>=50%", "--budget-per", "kind:price=6"
    page = report_of(here, table, "--objective", "linear", "--weight", "worth", "-k", 4, *limits)
    assert gauges_in(page) == {
        "selected rows (-k)": "3 of 4",
        "price (--budget)": "8.5 of 10",
        "price": "4.5 of 6",
        "&lt;b&gt;": "4.5 of 5",
        "(all others)": "4 of 5",
    }


def test_vertices_are_counted_by_degree(here):
    table = {"a": ["hub", "hub"], "b": ["x", "y"], "worth": [1, 1]}
    page = report_of(here, table, "--objective", "linear", "--weight", "worth", "--degree", "a,b=3")
    assert gauges_in(page) == {"1 vertex": "degree 2 of 3", "2 vertices": "degree 1 of 3"}


def test_k_center_shows_each_rows_distance_to_the_earlier_rows(here):
    x = [0.0, 3.0, 10.0, 30.0]
    page = report_of(here, {"x": x}, "--objective", "k-center", "--features", "x", "-k", 4)
    ranked = pq.read_table("out/selection.parquet")["x"].to_pylist()
    distances = [min(abs(ranked[rank] - other) for other in ranked[:rank]) for rank in (1, 2, 3)]
    shown = [cell for _, cell in first_columns(page)]
    assert shown == ["distance to earlier rows", "–", *(f"{each:g}" for each in distances)]


def test_a_gain_of_facility_location_is_the_fall_in_the_mean_distance(here):
    x = np.array([0.0, 1.0, 2.0, 10.0])
    page = report_of(here, {"x": x}, "--objective", "facility-location", "--features", "x", "-k", 2)
    first, second = (
        abs(x - site) for site in pq.read_table("out/selection.parquet")["x"].to_numpy()
    )
    fall = first.mean() - np.minimum(first, second).mean()
    assert first_columns(page) == [("rank", "gain"), ("1", "–"), ("2", f"{fall:g}")]
    assert "lowers the mean distance" in page and "The first row has none" in page


def test_the_plot_counts_the_rows_outside_it_and_draws_no_line_to_them(here):
    table = {"x": [*np.linspace(0, 1, 999), 5.0], "y": np.zeros(1_000)}
    flags = "--objective", "facility-location", "--features", "x,y", "-k", 2, "--assign"
    page = report_of(here, table, *flags)
    assert "Grey: all 1,000 rows (1 lies outside the plot). Orange: all 2 selected rows." in page
    assert page.count('<circle class="rest"') == 999
    assert re.search(r'class="served" d="(.*?)"', page)[1].count("M") == 999


def test_shared_words_stay_inside_their_cell(browser, here):
    text = " ".join(f"word{number}" for number in range(30))
    pq.write_table(pa.table({"body": [f"{text} and more", "other"]}), "in.parquet")
    pq.write_table(pa.table({"body": [text]}), "test.parquet")
    flags = "--text", "body", "--against", "test.parquet", "--overlap", 13
    assert submod("dedup", "in.parquet", *flags, "--output", "out") == 0
    page = browser.new_page()
    page.goto((here / "out" / "report.html").as_uri())
    headers = page.locator(".pairs").first.locator("th").all_inner_texts()
    assert headers == ["shared words", "text of --against", "dropped row"]
    overflows = "all => all.some(it => it.scrollWidth > it.clientWidth)"
    assert not page.locator(".pairs td, .pairs th").evaluate_all(overflows)


def test_short_texts_are_shown_whole_with_their_differences_marked(here):
    start = " ".join(f"start{number}" for number in range(30))
    table = {"name": ["first", "second"], "body": [f"{start} cat end", f"{start} <b> end"]}
    pq.write_table(pa.table(table), "in.parquet")
    flags = "--text", "body", "--shingles", 2, "--similarity", 0.8
    assert submod("dedup", "in.parquet", *flags, "--output", "out") == 0
    page = (here / "out" / "report.html").read_text("utf-8")
    assert f"<dd>{start} <mark>cat </mark>end</dd>" in page
    assert f"<dd>{start} <mark>&lt;b&gt; </mark>end</dd>" in page
    assert "<dd>first</dd>" in page


def test_a_tiny_gap_looks_tiny():
    chart = line_chart([("value", [99.995, 99.996]), ("bound", [100, 100])], "pass")
    assert np.ptp([y for line in chart.lines for _, y in line.points]) < 1
