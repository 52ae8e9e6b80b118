"""The tables that are worked out from the measured ones."""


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


def _rows(tables):
    yield (
        "600 exemplars of 60,000 images: cost",
        *_exemplars(_of(tables["exemplars"], "600")),
    )
    yield "10% of 630,441 text vectors: cost", *_exemplars(_of(tables["shares"], "10% of 630"))
    ours, peer = ("{missed} in {seconds} s".format(**it) for it in _of(tables["dedup"], "630"))
    yield "deduplicating those: misses in 20,000 kept rows", ours, "–", f"SemHash: {peer}"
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
    header = "job", "submod", "certified", "the best peer, and the quickest"
    return [dict(zip(header, row, strict=True)) for row in _rows(tables)]


def estimate(tables):
    """At the pace of each job's larger run."""
    paces = {it["job"]: _number(it["rows"]) / _number(it["seconds"]) for it in tables["growth"]}
    return [
        {
            "job": job,
            "rows a second, on one machine": f"{round(pace, -2):,.0f}",
            "minutes on 100": f"{1e9 / pace / 100 / 60:.2g}",
        }
        for job, pace in paces.items()
    ]
