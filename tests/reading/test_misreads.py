"""Ordinary tables that invite the wrong problem. Each has another answer if it is misread."""

import math

import pytest

from harness import noted

PLACE = "facility-location"
LISTED = {"metric": "precomputed", "id": "depot", "k": 1}
WIDE = "depot,Z1,Z11,Z3\nnear,4,2,8\nwest,4,8,2\n"


def test_weights_go_by_name(solve):
    people = "zone,people\nZ1,1\nZ3,50\nZ11,1\nZ99,7\n"
    result = solve(
        WIDE, PLACE, features="Z*", reference=people, reference_weight="people", **LISTED
    )
    assert (result["selected"], result["cost"]) == (["west"], pytest.approx(112 / 52))
    assert noted(result, "'Z99', have no distance column")


def test_weights_without_names_go_by_position_and_say_so(solve):
    people = "people\n1\n50\n1\n"
    result = solve(
        WIDE, PLACE, features="Z*", reference=people, reference_weight="people", **LISTED
    )
    assert result["selected"] == ["near"] and noted(result, "by position")


def test_weights_that_name_only_some_columns_are_refused(solve):
    people = "zone,people\nZ1,1\nZ3,50\nZ12,1\n"
    assert "but not 'Z11'" in solve.refusal(
        WIDE, PLACE, features="Z*", reference=people, reference_weight="people", **LISTED
    )


def test_reference_columns_go_by_name(solve):
    result = solve("x,y\n0,9\n9,0\n", PLACE, features="*", reference="note,y,x\n5,0,8\n", k=1)
    assert (result["selected"], result["cost"]) == ([1], 1)


def test_a_pattern_leaves_out_an_unnamed_index(solve):
    result = solve(",v\n0,0.0\n1,0.2\n2,0.8\n3,0.3\n4,0.1\n", PLACE, features="*", k=1)
    assert result["selected"] == [1] and noted(result, "unnamed index")
    assert result["reading"]["features"] == ["v"]


def test_a_pattern_leaves_out_columns_with_another_role(solve):
    result = solve(
        "depot,a,b,ward\n2,7,7,1\n900,1,1,800\n", PLACE, features="*", at_most="ward=1", **LISTED
    )
    assert (result["selected"], result["cost"]) == ([900], 1)
    assert result["reading"]["left_out"] == {"depot": "--id", "ward": "--at-most"}
    assert noted(result, "left out 'depot'")


@pytest.mark.parametrize("header", ["lng,lat", "startLongitude,startLatitude"])
def test_names_say_which_is_the_latitude(solve, header):
    places = [(20, 70), (24, 70), (20, 72), (28, 70), (20, 75)]

    def km(one, other):
        (x, y), (u, v) = (map(math.radians, each) for each in (one, other))
        half = math.sin((y - v) / 2) ** 2 + math.cos(y) * math.cos(v) * math.sin((x - u) / 2) ** 2
        return 2 * 6371.0088 * math.asin(half**0.5)

    text = header + "".join(f"\n{x},{y}" for x, y in places)
    result = solve(text, PLACE, metric="haversine", features=header, k=1)
    best = min(sum(km(one, other) for other in places) / 5 for one in places)
    assert result["cost"] == pytest.approx(best, rel=1e-5) and noted(result, "By their names")


@pytest.mark.parametrize("cells", [("1000000000", "0110000001"), ('"[1,0,0,0]"', '"[0, 1, 1, 1]"')])
def test_fingerprints(solve, cells):
    text = "name,bits\none,{}\nthree,{}\n".format(*cells)
    options = {"items": "bits", "id": "name", "k": 1}
    if "[" not in text and not solve.is_command:  # pandas has made numbers of them
        assert "leading zeros" in solve.refusal(text, "coverage", **options)
        return
    result = solve(text, "coverage", **options)
    assert (result["selected"], result["value"]) == (["three"], 3) and noted(result, "fingerprints")


@pytest.mark.parametrize("gap", ["", "inf", "N/A"])
def test_no_route_counts_as_the_radius(solve, gap):
    result = solve(
        f"depot,a,b,c\nnear,1,2,{gap}\nfar,7,7,7\n", PLACE, features="*", radius=9, **LISTED
    )
    assert (result["selected"], result["cost"]) == (["near"], 4)
    assert result["no_route"] == {"clients": 1, "counted_as": 9} and noted(result, "route to 'c'")


def test_without_a_radius_reaching_every_client_comes_first(solve):
    result = solve("depot,a,b,c\nnear,0,0,\nfar,7,7,7\n", PLACE, features="*", **LISTED)
    assert (result["selected"], result["cost"], result["no_route"]) == (
        ["far"],
        pytest.approx(7),
        None,
    )


def test_a_word_among_distances_is_no_gap(solve):
    assert "'12 km'" in solve.refusal(
        "depot,a,b\nx,1,12 km\ny,7,7\n", PLACE, features="*", **LISTED
    )


def test_several_classes_in_a_cell_point_to_degree(solve):
    text = 'score,tags\n5,"cat,dog"\n4,cat\n1,fish\n'
    assert noted(solve(text, "linear", weight="score", at_most="tags=1"), "--degree")


@pytest.mark.parametrize(
    "form", ['"[np.float32({}), np.float64(0.0)]"', '"array([{}, 0. ], dtype=float32)"']
)
def test_vectors_as_numpy_prints_them(solve, form):
    text = "v\n" + "".join(form.format(x) + "\n" for x in (0.0, 1.0, 5.0))
    result = solve(text, PLACE, features="v", k=1)
    assert (result["selected"], result["cost"]) == ([1], pytest.approx(5 / 3))


def test_vectors_that_were_cut_short(solve):
    text = "v\n[1. 2. ... 3. 4.]\n[2. 2. ... 3. 4.]\n"
    assert "cut short" in solve.refusal(text, PLACE, features="v", k=1)


def test_a_missing_header(solve):
    text = "a,x,0.7\na,y,0.1\nb,x,0.6\n"
    options = {"weight": "score", "at_most": "paper=1"}
    message = solve.refusal(text, "linear", **options)
    assert "header seems to be missing" in message and "--column-names" in message
    if solve.is_command:
        result = solve(text, "linear", column_names="paper,reader,score", **options)
        assert result["selected"] == [0, 2]


def test_a_closing_total_is_no_data(solve):
    result = solve("name,w\na,1\nb,2.5\nTotal,3.5\n", "linear", weight="w", id="name", k=1)
    assert (result["selected"], result["rows"]) == (["b"], 2) and noted(result, "left out")


def test_a_firm_called_total_is_data(solve):
    result = solve("name,w\nShell,1\nBP,2\nTotal,7\n", "linear", weight="w", id="name", k=1)
    assert result["selected"] == ["Total"] and noted(result, "read as data")


def test_a_second_table_goes_beside_the_input(solve):
    options = {"weight": "w", "at_most": "kind=1", "id": "name"}
    labels = "name,kind\na,x\nb,x\nc,y\n"
    assert solve("w\n3\n2\n1\n", "linear", with_=labels, **options)["selected"] == ["a", "c"]
    assert "has 2 rows, and --with has 3" in solve.refusal(
        "w\n3\n2\n", "linear", with_=labels, **options
    )


def test_a_table_that_looks_wrong_is_told_once(solve):
    text = "who,n,pay,age\n" + "".join(
        f"{'ab'[n % 2]},{n},{n * n % 7 * 9000},{n * 5 % 11}\n" for n in range(8)
    )
    notes = solve(text, PLACE, features="n,pay,age", id="who", k=3)["notes"]
    for settling in ("--at-most who=1", "only counts up", "--standardize"):
        assert sum(settling in note for note in notes) == 1
    assert len(notes) == 3
