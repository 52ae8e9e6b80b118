"""The tables that are worked out from the measured ones."""

from submod_core.data.graph.sizes import GraphSizes

_HUGE = 10**9  # rows
_WIDTH, _DEGREE = 768, 32  # of the wide job's vectors, and of its graph for 10%


def _number(cell):
    return float(cell.replace(",", ""))


def _of(lines, start):
    return [line for line in lines if line["input"].startswith(start)]


def _exemplars(lines):
    """The peer with the best answer, and the quickest one too."""
    ours, *others = lines
    peers = [it for it in others if "submod" not in it["tool"] and it["cost"] != "not done"]
    best = (min(peers, key=lambda it: _number(it[key])) for key in ("cost", "seconds"))
    theirs = dict.fromkeys("{tool}: {cost} in {seconds} s".format(**it) for it in best)
    return "{cost} in {seconds} s".format(**ours), ours["certified"], "; ".join(theirs)


def _matching(lines):
    """Return the cells of the large matching, beside the exact solver and greedy."""
    ours, greedy, exact = lines
    peers = ("{tool}: {weight} in {seconds} s".format(**peer) for peer in (exact, greedy))
    return "{weight} in {seconds} s".format(**ours), ours["certified"], "; ".join(peers)


def _factor_by_pass(lines):
    """Return the cells of the paper's algorithm on matchings of ordinary graphs, where p = 2."""
    scheduled, _, on_random = (line for line in lines if line["p"] == "2")
    by_pass = "{pass 1}, {pass 4}, {pass 16}"
    return (
        f"{by_pass.format(**on_random)} (guaranteed: {by_pass.format(**scheduled)})",
        "–",
        f"greedy, with all rows in memory: {on_random['greedy']}",
    )


def _rows(tables):
    yield "a matching from 2,000,000 edges: weight", *_matching(tables["matching"])
    yield (
        "the streaming algorithm alone, on the worst of 20 small matchings: "
        "optimum ÷ value after 1, 4 and 16 passes",
        *_factor_by_pass(tables["theorems"]),
    )
    yield (
        "600 exemplars of 60,000 images: cost",
        *_exemplars(_of(tables["exemplars"], "600")),
    )
    yield "10% of 630,441 text vectors: cost", *_exemplars(_of(tables["shares"], "10% of 630"))
    ours, peer = ("{missed} in {seconds} s".format(**it) for it in _of(tables["dedup"], "630"))
    yield (
        "deduplicating those: duplicates left among 20,000 kept rows",
        ours,
        "–",
        f"SemHash: {peer}",
    )
    lines = _of(tables["covering"], "10,000")
    ours, peer = ("{covered} in {seconds} s".format(**it) for it in lines)
    yield (
        "100 sites for 10,000 points: share covered",
        ours,
        lines[0]["certified"],
        f"spopt: {peer}",
    )
    for job, (line, *_), peer in (
        (
            "100 centres for 1,000,000 addresses: largest distance",
            tables["k-center"],
            "farthest-first: {farthest-first} in {its seconds} s",
        ),
        (
            "a cover from 47,311 sets: cost",
            tables["set-covers"],
            "HiGHS: {HiGHS's cost} in {its seconds} s",
        ),
    ):
        yield job, "{cost} in {seconds} s".format(**line), line["certified"], peer.format(**line)


def headlines(tables):
    header = "job", "submod", "certified", "the best and the fastest other tool"
    return [dict(zip(header, row, strict=True)) for row in _rows(tables)]


def _pace(line):
    return _number(line["rows"]) / _number(line["seconds"])


def _minutes_on_100(rows_a_second):
    return f"{float(f'{_HUGE / rows_a_second / 100 / 60:.2g}'):g}"


def estimate(tables):
    """At the pace of each job's larger run. That of an approximate graph does not last."""
    paces = {it["job"]: _pace(it) for it in tables["growth"] if it["recall"] == "–"}
    return [
        {
            "job": job,
            "rows a second, on one machine": f"{round(pace, -2):,.0f}",
            "minutes on 100 machines": _minutes_on_100(pace),
        }
        for job, pace in paces.items()
    ]


def graph_estimate(tables):
    """The pace of the larger run, slowed by the count that grows most."""
    line = [it for it in tables["growth"] if it["recall"] != "–"][-1]
    small, huge = (
        GraphSizes(rows, _WIDTH, _DEGREE, False) for rows in (int(_number(line["rows"])), _HUGE)
    )
    counts = [(it.comparisons_per_row(), it.bytes_moved(2 * _WIDTH)) for it in (small, huge)]
    slowing = max(after / before for before, after in zip(*counts, strict=True))
    times = (
        "as measured above",
        f"{_minutes_on_100(_pace(line) / slowing)} minutes on 100 machines",
    )
    return [
        {
            "rows": f"{sizes.rows:,}",
            "regions that a row joins": str(sizes.overlap),
            "products for each row": f"{round(products, -2):,.0f}",
            "bytes moved for each row": f"{round(moved, -2):,.0f}",
            "disk, GB": f"{sizes.rows * sizes.bytes_written(2 * _WIDTH) / 1e9:,.0f}",
            "time": time,
        }
        for sizes, (products, moved), time in zip((small, huge), counts, times, strict=True)
    ]
