"""Graphs and covers as people hold them: each gets its answer, or a note that names the cause."""

import json
import runpy
import shlex
import textwrap
from pathlib import Path

import networkx as nx
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse

from command.advice_phrases import warnings_among
from harness import ROOT, noted, refusal, result_in, run, submod
from reading.graph_tables import TABLES
from submod_beam.command.arguments import parse
from submod_core import InputError, dedup, select

pytestmark = pytest.mark.usefixtures("here")

LINEAR = "--objective linear --weight w --id id"
CUT = "--objective cut --neighbors nb --id id"
SPECIES = "--objective coverage --pairs unit,species --amount amount --until 100%"
EDGE_LIST = "--objective cut --pairs u,v --edge-weights w --undirected"
COVERING = "--objective covering --radius 1 --until 100%"
PARIS = "':from,:to:x:Paris, France=2'"
TOPICS = "--objective coverage --items topics --item-separator ';' --id id"

# A table, its options, and the one optimal selection.
ANSWERS = [
    ("padded_hyperedges", f"{LINEAR} --degree a,b,c=1", "c1 c3"),
    ("padded_hyperedges", f"{LINEAR} --degree a,b,c=2 --degree a,b,c:4.0=0", "c1"),
    ("printed_hyperedges", f"{LINEAR} --degree members=1", "c1 c3"),
    ("spaced_hyperedges", f"{LINEAR} --degree members=1 --item-separator ' '", "c1 c3"),
    ("reactions", f"{LINEAR} --degree inputs,outputs=1 --item-separator ';'", "r1 r3"),
    ("two_kinds_of_list", f"{TOPICS} --degree commas=1", "a c"),
    ("two_kinds_of_list", f"{TOPICS} --degree semicolons=1", "a c"),
    ("triangle_with_float_ends", f"{LINEAR} --acyclic u,v", "e1 e2"),
    ("triangle_with_float_ends", f"{LINEAR} --degree u,v=1", "e1"),
    ("triangle_with_float_ends", f"{EDGE_LIST} -k 1", "2"),
    ("neighbours_of_float_ids", f"{CUT} --include 1.0", "1.0"),
    ("float_groups", f"{LINEAR} -k 2 --at-most g:4=1", "a c"),
    ("mixed_groups", f"{LINEAR} --at-most g=1", "a c"),
    ("mixed_groups", f"{LINEAR} -k 2 --at-most g:4.0=0", "c"),
    ("versions", f"{LINEAR} --at-most g=1", "a b c"),
    ("close_pairs_with_float_ends", f"{COVERING} --pairs u,v --undirected", "2"),
    ("hub", f"{LINEAR} --degree u,v=1 --degree u,v:h=2", "e1 e2"),
    ("hub", f"{LINEAR} --degree V,U:h=2 --degree u,v=1", "e1 e2"),
    ("hub", f"{LINEAR} --degree u,v:h=1", "e1 e4"),
    ("colons_and_commas", f"{LINEAR} --degree :from,:to=1 --degree {PARIS}", "e1 e2"),
]

# A table, its options, and the optimal value.
VALUES = [
    ("ring_with_semicolons", f"{CUT} --item-separator ';'", 6),
    ("diamond", EDGE_LIST, 4),
    ("negated_costs", f"{LINEAR} --acyclic u,v -k 2 --exactly", -3),
    ("diamond", "--objective cut --pairs u,v", 3),
    ("padded_items", "--objective coverage --items first,second -k 3", 3),
    ("one_vertex_or_none", f"{LINEAR} --degree members=1", 5),
]

# A table, its options, and words of the note that names the mistake.
NOTES = [
    ("two_spellings", f"{LINEAR} --degree u,v=1", "'Ann' and 'ann.' in columns 'u', 'v'"),
    ("two_spellings", f"{LINEAR} --acyclic u,v", "'Ann' and 'ann.'"),
    ("two_spellings", "--objective cut --pairs u,v", "'Ann' and 'ann.'"),
    ("two_unicode_forms", f"{LINEAR} --degree u,v=1", r"'Zoe\u0308' and 'Zo\xeb'"),
    ("versions", f"{LINEAR} --at-most g=1", "'1' and '1.0' in column 'g'"),
    ("hyperedges_padded_with_na", f"{LINEAR} --degree a,b,c=1", "'NA' in columns"),
    ("spaced_hyperedges", f"{LINEAR} --degree members=1", "--item-separator ' '"),
    ("reactions", f"{LINEAR} --degree inputs,outputs=1", "--item-separator"),
    ("ring_with_semicolons", CUT, "--item-separator ';'"),
    ("neighbours_counted_from_one", CUT, "1 neighbour that column 'id' lacks: '4'"),
    ("commented_out_edge", EDGE_LIST, "'#3' in columns 'u', 'v' is read as data"),
    ("commented_out_edge", "--objective linear --weight w --degree u,v=1", "'#3' in columns"),
    ("loops", f"{LINEAR} --degree u,v=1", "2 rows are loops"),
    ("one_vertex_or_none", f"{LINEAR} --degree members=1", "2 rows have no vertex"),
    ("both_directions", f"{LINEAR} --degree u,v=2", "listed in both directions"),
    ("both_directions", "--objective cut --pairs u,v --undirected", "count twice"),
    ("diamond", "--objective cut --pairs u,v", "give --undirected"),
    ("negated_costs", f"{LINEAR} --acyclic u,v", "cheapest spanning tree"),
    ("negated_costs", f"{LINEAR} --acyclic u,v", "-k and --exactly"),
    ("hub", f"{LINEAR} --degree u,v=1 --degree u,v:H=2", "no row has 'H'"),
    ("forbidden_job", f"{LINEAR} --at-least job=1 -k 2 --on-bad-row skip", "apply to 'r' in"),
    ("adjacency", f"{COVERING} --metric precomputed --features a,b,c,d", "many zeros"),
    ("species", f"{SPECIES} --cover-times 0.3", "write 30%"),
    ("wide_amounts", "--objective coverage --items oak,elm --cover-times 50% -k 2", "--amount"),
    ("wide_counts", "--objective coverage --items oak,elm --cover-times 50% -k 2", "--amount"),
    ("covered_lines", "--objective coverage --pairs test,line -k 2", "several values of 'file'"),
]

REFUSALS = [
    ("hub", f"{LINEAR} --degree u,x:h=2", "has no column 'x'"),
    ("hub", f"{LINEAR} --degree u,v:h=2 --degree u,v:h=3", "gives 'h' two limits: 2 and 3"),
    ("hub", "--objective cut --pairs u,v --neighbors v", "either --pairs or --neighbors"),
    ("hub", "--objective cut+linear --pairs u,v --weight w", "In a sum"),
    ("hub", "--objective cut --pairs u,v --at-most w=1", "An edge list has no 'w'"),
    ("negated_costs", "--objective cut --pairs u,v --edge-weights w", "is negative"),
]


def write(name):
    Path("table.csv").write_text(textwrap.dedent(TABLES[name]).lstrip(), "utf-8")
    return "table.csv"


def solve(name, options):
    """Return the verified result on a file, after checking that memory gives the same one."""
    words = [write(name), *shlex.split(options)]
    result = run(*words)

    keywords = parse(["select", *words])
    del keywords["command"], keywords["input"]
    table = pd.read_csv("table.csv", dtype=str, keep_default_na=False)
    in_memory = select(table, **keywords)
    assert in_memory.value == result["value"]
    assert without_places(in_memory.notes) == without_places(result["notes"])
    return result


def without_places(notes):
    """Sort the notes, and leave out the one on skipped rows, which names the file."""
    return sorted(note for note in notes if not note.startswith("Skipped"))


@pytest.mark.parametrize(("name", "options", "selected"), ANSWERS)
def test_the_selection_is_the_optimal_one(name, options, selected):
    assert sorted(map(str, solve(name, options)["selected"])) == selected.split()


@pytest.mark.parametrize(("name", "options", "value"), VALUES)
def test_the_value_is_the_optimal_one(name, options, value):
    assert solve(name, options)["value"] == value


@pytest.mark.parametrize(("name", "options", "words"), NOTES)
def test_a_note_names_the_mistake(name, options, words):
    warnings = warnings_among(solve(name, options)["notes"])
    assert any(words in warning for warning in warnings)


@pytest.mark.parametrize(("name", "options", "words"), REFUSALS)
def test_a_refusal_names_the_cause(capsys, name, options, words):
    assert words in refusal(capsys, write(name), *shlex.split(options))


@pytest.mark.parametrize(
    ("name", "words"),
    [("items_with_a_total", "no column of numbers is in use"), ("items_with_units", "holds units")],
)
def test_a_row_of_totals_or_units_gets_a_note_although_no_numbers_are_read(name, words):
    assert noted(run(write(name), "--objective", "coverage", "--items", "topics", "-k", 1), words)


def test_verify_refutes_a_matching_that_took_4_and_4_0_for_two_vertices(monkeypatch, capsys):
    words = [write("padded_hyperedges"), *shlex.split(f"{LINEAR} --degree a,b,c=1")]
    with monkeypatch.context() as as_release_0_3:
        as_release_0_3.setattr("submod_core.data.inputs.label_sets.detect_suffix", lambda _: None)
        as_release_0_3.setattr("submod_beam.checkpoints.identity.READING_VERSION", 0)
        result = run(*words)
    assert sorted(result["selected"]) == ["c2", "c3"]
    assert "--restart" in refusal(capsys, *words)

    del result["solver"]  # which release 0.3 did not store
    Path("out/result.json").write_text(json.dumps(result))
    assert submod("verify", "out") == 1
    assert "4 and 4.0" in capsys.readouterr().err


def test_a_table_in_one_spelling_keeps_the_codes_that_earlier_releases_stored(monkeypatch):
    words = [write("float_groups"), *shlex.split(f"{LINEAR} --at-most g=1 --at-most g:4.0=2")]
    with monkeypatch.context() as as_release_0_3:
        as_release_0_3.setattr("submod_core.data.inputs.label_sets.detect_suffix", lambda _: None)
        as_release_0_3.setattr("submod_beam.checkpoints.identity.READING_VERSION", 0)
        run(*words)
    assert run(*words)["value"] == 6


@pytest.mark.parametrize(("early", "late"), [("{}", "{}.0"), ("{}.0", "{}")])
def test_spellings_agree_beyond_the_first_rows(early, late):
    edges = [f"{early.format(2 * i)},{early.format(2 * i + 1)},1" for i in range(1_100)]
    Path("a.csv").write_text("\n".join(["u,v,w", *edges]))
    Path("b.csv").write_text(f"u,v,w\n{late.format(1)},{late.format(2)},0.5\n")
    options = ["--objective", "linear", "--weight", "w", "--degree", "u,v=1"]
    assert run("a.csv", "b.csv", *options)["value"] == 1_100


def test_loops_and_spellings_are_noticed_beyond_the_first_rows():
    edges = [(f"u{i}", f"v{i}", 1.0) for i in range(1_100)] + [("x", "x", 1.0), ("U7", "y", 1.0)]
    table = pd.DataFrame(edges, columns=["u", "v", "w"])
    notes = " ".join(select(table, "linear", weight="w", degree="u,v=1").notes)
    assert "1 row is a loop" in notes
    assert "'U7' and 'u7'" in notes


def test_the_ends_of_an_edge_agree_on_times_of_different_units():
    ends = {
        "u": pa.array([1, 2], pa.timestamp("s")),
        "v": pa.array([2_000, 3_000], pa.timestamp("ms")),
    }
    assert select(pa.table({**ends, "w": [1, 2]}), "linear", weight="w", degree="u,v=1").value == 2


def test_a_sparse_matrix_without_a_diagonal_gets_a_note():
    matrix = scipy.sparse.csr_array(nx.to_numpy_array(nx.path_graph(6)))
    options = {"metric": "precomputed", "radius": 1, "until": 1}
    assert noted(select(matrix, "covering", **options).to_dict(), "no row serves itself")

    matrix.setdiag(0.5)
    result = select(matrix, "covering", **options)
    assert len(result.selected) == 2
    assert not noted(result.to_dict(), "no row serves itself")


def test_targets_below_1_get_a_note_and_percentages_are_shares(capsys):
    words = [write("species"), *shlex.split(SPECIES), "--item-targets", "targets.csv", "--restart"]
    Path("targets.csv").write_text("id,prop\n10,0.45\n11,0.55\n")
    assert noted(run(*words), "write 45%")

    Path("targets.csv").write_text("id;prop\n10;45%\n11;55,0 %\n")
    result = run(*words)
    assert sorted(result["selected"]) == [1, 4]
    assert result["value"] == pytest.approx(45 + 55)
    assert not result["notes"]

    Path("targets.csv").write_text("id,prop\n10,45%\n11,55\n")
    assert "row 2: '55' in column 'prop' is not a share" in refusal(capsys, *words)


def test_an_id_that_comes_with_two_sources_gets_a_note():
    options = {"pairs": "id_l,id_r", "features": "probability", "similarity": 0.9}
    words = [word for name, value in options.items() for word in (f"--{name}", value)]
    assert submod("dedup", write("links"), *words, "--output", "out") == 0
    assert noted(result_in("out"), "several values of 'source_l' and 'source_r'")

    links = pd.read_csv("table.csv")
    assert dedup(links, **options).notes == result_in("out")["notes"]
    assert not dedup(links.assign(id_r=[7, 8]), **options).notes


def test_listed_duplicates_agree_on_4_and_4_0():
    pairs = {"a": ["1", "2"], "b": ["2.0", "1.0"]}
    assert len(dedup(pairs, pairs="a,b").kept) == 1


def test_a_vertex_must_be_text_or_a_number():
    with pytest.raises(InputError, match="column 'v' holds struct"):
        select({"u": [1], "v": [{"x": 1}], "w": [1]}, "linear", weight="w", degree="u,v=1")


def test_the_example_matches_as_well_as_networkx():
    example = runpy.run_path(str(ROOT / "examples" / "matching.py"))
    graph = example["graph"]
    optimum = graph.edge_subgraph(nx.max_weight_matching(graph)).size("weight")

    assert nx.is_matching(graph, example["matching"])
    assert graph.edge_subgraph(example["matching"]).size("weight") == optimum
    assert example["result"].value == optimum <= example["result"].upper_bound
    assert len(example["partners"]) == 3
