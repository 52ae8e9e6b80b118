"""Place 12 hubs among the US airports, given one at Chicago O'Hare, with at most one per state."""

from submod_beam import select_files

result = select_files(
    "examples/airports.csv",
    "facility-location",
    output="out/facilities",
    features=["latitude", "longitude"],
    metric="haversine",
    k=12,
    at_most={"state": 1},
    id="iata",
    include=["ORD"],
)

print(result)
for hub in result.table.to_pylist():
    print(f"{hub['iata']:4} {hub['city']}, {hub['state']}")
print("The map is in out/facilities/report.html.")
