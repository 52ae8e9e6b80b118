"""report.html in headless Chromium."""

import os
import shutil

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from playwright.sync_api import sync_playwright

from harness import PLACES_FLAGS, places, run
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
    is_cut = "all => all.some(it => it.scrollWidth > it.clientWidth || it.clientWidth < 80)"
    assert not page.locator(".quotas span").evaluate_all(is_cut)


def test_a_size_that_nobody_asked_for_is_shown_as_no_limit(here):
    pq.write_table(pa.table({"worth": [3, 2, 1], "price": [1, 1, 1]}), "in.parquet")
    run("in.parquet", "--objective", "linear", "--weight", "worth", "--budget", "price=2")
    page = (here / "out" / "report.html").read_text()
    assert "2 of 2 in" in page and "Usage of each constraint" not in page


def test_a_tiny_gap_looks_tiny():
    chart = line_chart([("value", [99.995, 99.996]), ("bound", [100, 100])], "pass")
    assert np.ptp([y for line in chart.lines for _, y in line.points]) < 1
