"""The schema of a certificate, once its arrays have been read.

A certificate may be damaged or forged, so every key, type and shape is validated before the checker
sees it. docs/reference/verification.md explains each key.
"""

from collections.abc import Iterable, Mapping
from functools import cache
from types import GenericAlias
from typing import Annotated, Any, Literal

from msgspec import UNSET, Meta, Struct, UnsetType, defstruct

from submod_core.base.errors import quoted
from submod_core.data.request.side_tables import certified_tables
from submod_core.model.parsing import request_options
from submod_core.model.stored_request import stored_option_names
from submod_core.run.dedup.options import dedup_options
from submod_core.verification.checker.arrays import ChunkRunner

from .arrays import (
    CliqueMembers,
    Codes,
    FloatPerBudget,
    Floats,
    GroupSizes,
    NeighbourMatrix,
    PointMatrix,
    RowNumbers,
    WeightVector,
)
from .multipliers import multipliers_schema
from .result import Count, Finite, SharedFiguresSchema
from .validation import Json, JsonObject, Record, validate

_DOCUMENT = "the certificate"
# A quota as given in the options: the column, one group or None for all, and a count or a share.
Quota = tuple[str, str | None, int | str]
# An entry of --mix: the column, the group, and its share as a ratio such as "2/5".
GroupShare = tuple[str, str, Annotated[str, Meta(pattern=r"^[0-9]{1,999}/[1-9][0-9]{0,999}$")]]


class ClaimSchema(SharedFiguresSchema):
    """The certificate's "claim": the result's figures, its rows, and the source of its bound."""

    ranking: RowNumbers
    rests_on: Literal["prices", "passes", "oracle", "all rows"]


class InputTableSchema(Record):
    """The paths of one table as they were given, and the size and version of each file."""

    paths: list[str]
    files: dict[str, tuple[Count, str]]


class InputSchema(Record):
    """The checksums of the input's columns, and the options by which it was read.

    `_with_input_and_options` adds an optional `InputTableSchema` for the input and each side table.
    """

    digests: dict[str, str]
    reading: JsonObject | UnsetType = UNSET


class OptionsSchema(Record):
    """The options that have a structure. Each other stored option is optional `Json`."""

    objective: str
    until: str | UnsetType = UNSET
    at_most: list[Quota] | UnsetType = UNSET
    at_least: list[Quota] | UnsetType = UNSET
    degree: list[tuple[list[str], Count]] | UnsetType = UNSET
    budget: list[str] | UnsetType = UNSET
    budget_per: list[str] | UnsetType = UNSET
    mix: list[GroupShare] | UnsetType = UNSET
    include: list[str] | UnsetType = UNSET
    given: list[str] | UnsetType = UNSET
    matroid: list[str] | UnsetType = UNSET
    features: list[str] | UnsetType = UNSET
    balance: list[str] | UnsetType = UNSET


class ScalingSchema(Record):
    """The mean and the deviation of each feature under `--standardize`."""

    mean: Floats
    deviation: Floats


class ReferenceSchema(Record):
    """The reference rows, with any weights of a sample and any neighbour lists of a graph."""

    rows: RowNumbers | None
    weights: WeightVector | None
    neighbours: NeighbourMatrix | None


class LimitsSchema(Struct):
    """The arrays among a problem's constraints. Every other key holds `Json`.

    A new kind of constraint needs no field here. `derive_problem` derives the other keys from the
    options, and refutes a certificate whose keys or values differ.
    """

    included: RowNumbers
    given: RowNumbers | UnsetType = UNSET
    sizes: dict[str, GroupSizes] | UnsetType = UNSET


class ProblemSchema(Record):
    """The problem as the certificate states it, which must agree with the derived one."""

    terms: list[JsonObject]
    scaling: ScalingSchema | None
    reference: ReferenceSchema | None
    limits: LimitsSchema


class GroupDualsSchema(Record):
    """The dual values of the quotas of some groups in one column."""

    column: str
    groups: Codes
    values: Floats


class CliqueDualsSchema(Record):
    """Cliques that are given as lists of rows, and a dual value for each."""

    members: CliqueMembers
    values: Floats


class BallDualsSchema(Record):
    """Cliques that are given as balls, and a dual value for each."""

    centres: PointMatrix
    values: Floats


class ProofSchema(Record):
    """The multipliers and dual values from which the checker computes the bound."""

    multipliers: list[Any] | None  # their schemas depend on the problem's terms
    given: RowNumbers | None
    duals: list[GroupDualsSchema]
    kept: list[Any] | str  # the checker refutes a name that is not one of its matroids
    size: Count
    reserved: Count
    budget_duals: FloatPerBudget | UnsetType | None = UNSET
    exchange_rate: Finite | UnsetType | None = UNSET
    count_dual: Finite | UnsetType | None = UNSET
    cliques: CliqueDualsSchema | UnsetType = UNSET
    balls: BallDualsSchema | UnsetType = UNSET


class SelectionCertificate(Record):
    """A selection's certificate, without the keys that `_with_input_and_options` adds."""

    format: Literal[1, 2]
    claim: ClaimSchema
    problem: ProblemSchema
    proof: ProofSchema | None
    id_column: str | UnsetType | None = UNSET
    output: dict[str, str] | UnsetType = UNSET


class DedupCertificate(Record):
    """A deduplication's certificate, without the keys that `_with_input_and_options` adds."""

    format: Literal[3]
    against_rows: Count | UnsetType = UNSET
    output: dict[str, str] | UnsetType = UNSET


def validate_certificate(content: Mapping[str, Any], runner: ChunkRunner) -> dict[str, Any]:
    """Validate a certificate's content, and return it with its arrays in full precision.

    Raises:
        Refuted: A key is unknown or missing, or a value has the wrong type, shape or range.
    """
    if content.get("format") == 3:
        return dict(validate(content, _dedup_schema(), _DOCUMENT, runner))

    validated: dict[str, Any] = validate(content, _selection_schema(), _DOCUMENT, runner)
    problem = validated["problem"]
    for name, constraint in problem["limits"].items():
        if name not in LimitsSchema.__struct_fields__:
            validate(constraint, Json, _DOCUMENT, runner, f"problem.limits.{quoted(name)}")

    on_graph = (problem["reference"] or {}).get("neighbours") is not None
    schemas = tuple(multipliers_schema(term, on_graph) for term in problem["terms"])
    proof = validated["proof"]
    # The checker reads no multipliers if any term is a user's own objective.
    if proof and proof["multipliers"] is not None and None not in schemas:
        tuple_schema = GenericAlias(tuple, schemas)
        proof["multipliers"] = validate(
            proof["multipliers"], tuple_schema, _DOCUMENT, runner, "proof.multipliers"
        )
    return validated


@cache
def _selection_schema() -> type[Struct]:
    options = _with_optional_keys(OptionsSchema, stored_option_names(), Json)
    return _with_input_and_options(SelectionCertificate, options)


@cache
def _dedup_schema() -> type[Struct]:
    # A certificate stores the options that define the problem, and has the paths under `input`.
    names = [
        name
        for name, option in dedup_options().items()
        if not (option.may_change or option.is_path)
    ]
    return _with_input_and_options(DedupCertificate, _with_optional_keys(Record, names, Json))


def _with_input_and_options(base: type[Record], options: type[Struct]) -> type[Struct]:
    """Return a subclass of `base` with the fields "input" and "options".

    Their schemas are built at run time, from the options that submod declares.
    """
    roles = ("table", *certified_tables(request_options() | dedup_options()))
    fields = [
        ("input", _with_optional_keys(InputSchema, roles, InputTableSchema)),
        ("options", options),
    ]
    return defstruct(base.__name__, fields, bases=(base,), kw_only=True)


def _with_optional_keys(base: type[Record], names: Iterable[str], field_type: type) -> type[Struct]:
    """Return a subclass of `base` with an optional field for each of `names` that it lacks."""
    fields = [(name, field_type, UNSET) for name in names if name not in base.__struct_fields__]
    return defstruct(base.__name__, fields, bases=(base,))
