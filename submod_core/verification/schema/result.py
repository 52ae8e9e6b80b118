"""The schema of result.json, for a selection and for a deduplication.

A result is validated before any of its claims is compared, so that no NaN, infinity or value of the
wrong type can slip through a comparison. docs/reference/results.md explains each key.
"""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from msgspec import UNSET, Meta, UnsetType

from submod_core.run.results.result import STOP_REASONS
from submod_core.verification.checker.arrays import ChunkRunner

from .validation import MAX_FINITE, JsonObject, Record, validate

Finite = Annotated[float, Meta(ge=-MAX_FINITE, le=MAX_FINITE)]
Amount = Annotated[float, Meta(ge=0, le=MAX_FINITE)]
Factor = Annotated[float, Meta(ge=1, le=MAX_FINITE)]
Share = Annotated[float, Meta(ge=0, le=1)]
Count = Annotated[int, Meta(ge=0, lt=2**62)]
SearchKind = Literal["exact", "approximate"]


class GoalSchema(Record):
    """The goal of `--until`: a share of the value of all rows, and the name of any cost column."""

    share: Share
    all_rows: Amount
    cost: str | None


class SharedFiguresSchema(Record, kw_only=True):
    """The keys of a selection's result that its certificate repeats."""

    objective: str
    k: Count
    rows: Count
    skipped: Count
    proof_about: Literal["table", "sample", "graph"]
    violations: list[str]
    value: Finite
    upper_bound: Finite
    certified: Share
    cost: Amount | None
    cost_lower_bound: Finite | None
    cost_all_rows: Amount | None
    proven_factor: Factor | None
    expected_factor: Factor | None
    least_needed: Finite | UnsetType | None = UNSET
    until: GoalSchema | UnsetType | None = UNSET
    optimal: bool | UnsetType | None = UNSET


class PassSchema(Record):
    """The figures of one pass."""

    beta: Amount
    guarantee: Amount | None
    survivors: Count
    accepted: Count
    value: Finite
    upper_bound: Finite | None
    certified: Share
    cost: Amount | None
    cost_lower_bound: Finite | None
    seconds: Finite
    scanned: bool | UnsetType = UNSET
    proven_factor: Factor | UnsetType | None = UNSET
    expected_factor: Factor | UnsetType | None = UNSET


class GraphSchema(Record):
    """How the neighbour graph was built, and its measured recall."""

    nearest: Count | None
    search: SearchKind
    recall: Share | None
    recall_error: Share | None


class NoRouteSchema(Record):
    """How many clients have no listed distance to a selected row, and what each of them costs."""

    clients: Count
    counted_as: Amount


class ReadingSchema(Record):
    """How the input table was read."""

    files: list[JsonObject]
    rows: Count | None
    features: list[str]
    width: Count | None
    left_out: dict[str, str]
    columns: dict[str, str]
    guesses: list[str]


class ChangesSchema(Record):
    """How many rows stayed, entered or left, compared with the result of `--start-from`."""

    stayed: Count
    came: Count
    went: Count
    gone: Count
    new_ids: list[str] | UnsetType = UNSET
    old_ids: list[str] | UnsetType = UNSET


class SelectionSchema(SharedFiguresSchema, kw_only=True):
    """The keys that a selection's result has, whether it is sharded or not."""

    format: Literal[1, 2]
    skipped_rows: list[str]
    notes: list[str]
    cost_all_rows_error: Amount | None
    unit: Literal["km", "squared", "similarity"] | None
    reference_rows: Count | None
    p: Count
    stopped: Literal[tuple(STOP_REASONS)]  # type: ignore[valid-type]
    passes: list[PassSchema]
    graph: GraphSchema | None
    no_route: NoRouteSchema | None
    reading: ReadingSchema | None
    changes: ChangesSchema | UnsetType | None = UNSET
    solver: str | UnsetType = UNSET
    scans: Count | UnsetType = UNSET
    refine: bool | UnsetType = UNSET
    epsilon: Amount | UnsetType = UNSET
    parts: Count | UnsetType = UNSET
    outliers: Count | UnsetType = UNSET


class ListedSelectionSchema(SelectionSchema):
    """A result of format 1, which lists the selected rows itself."""

    selected: list[Any]
    ranking: list[Count]
    gains: list[Finite]
    counts: list[Count] | UnsetType = UNSET
    weights: list[Amount] | UnsetType = UNSET


class ShardedSelectionSchema(SelectionSchema):
    """A result of format 2, whose selected rows are in folders of output shards."""

    folders: dict[str, str]
    selected_rows: Count


class MissedPairsSchema(Record):
    """The test of a sample of kept rows for duplicates that an approximate search has missed."""

    checked: Count
    found: Count
    share: Share
    at_most: Share


class StricterThresholdSchema(Record):
    """How many rows a stricter threshold would drop."""

    threshold: Finite
    duplicate_rows: Count


class DeduplicationSchema(Record):
    """The result of a deduplication."""

    format: Literal[3]
    command: Literal["dedup"]
    rows: Count
    skipped: Count
    skipped_rows: list[str]
    notes: list[str]
    kept_rows: Count
    duplicate_rows: Count
    against_rows: Count | None
    metric: str
    similarity: Finite | None
    radius: Amount | None
    within: str | None
    search: SearchKind
    missed: MissedPairsSchema | None
    stricter: list[StricterThresholdSchema]
    stricter_is_exact: bool
    reading: ReadingSchema
    folders: dict[str, str] | None
    changes: ChangesSchema | UnsetType | None = UNSET


def validate_result(stored: Mapping[str, Any]) -> None:
    """Raise `Refuted` unless `stored` is well-formed content of a result.json."""
    schema: type[Record] = ListedSelectionSchema
    if "command" in stored:
        schema = DeduplicationSchema
    elif stored.get("format") == 2:
        schema = ShardedSelectionSchema
    validate(stored, schema, "result.json", ChunkRunner())
