"""A distance in degrees of latitude and longitude gets a note that names --metric haversine."""

import pytest

from submod_core import dedup, select

PLACES = {"decimalLatitude": [40, 41, 40.01], "decimalLongitude": [3, 4, 3], "worth": [3, 2, 1]}
FEATURES = "decimalLatitude,decimalLongitude"


def names_haversine(result):
    return any("give --metric haversine" in note for note in result.notes)


def test_a_radius_in_degrees_is_noted():
    assert names_haversine(dedup(PLACES, features=FEATURES, radius=10))
    in_km = dedup(PLACES, features=FEATURES, radius=10, metric="haversine")
    assert in_km.kept.tolist() == [0, 1]
    assert not names_haversine(in_km)


def test_a_minimum_distance_in_degrees_is_noted():
    result = select(PLACES, "linear", weight="worth", features=FEATURES, min_distance=10, k=2)
    assert names_haversine(result)


@pytest.mark.parametrize(
    ("table", "radius"),
    [
        ({"lat": [40, 41], "lon": [3, 4]}, 0),
        ({"lat": [4e6, 5e6], "lon": [3e5, 4e5]}, 10),
        ({"long": [40, 41], "wide": [3, 4]}, 10),
    ],
)
def test_exact_copies_and_other_units_are_not_noted(table, radius):
    assert not names_haversine(dedup(table, features="*", radius=radius))
