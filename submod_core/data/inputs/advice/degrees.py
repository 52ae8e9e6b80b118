"""Checks for a distance between places that is measured in degrees, and not in kilometres."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from submod_core.data.inputs.columns import feature_columns, latitude_score
from submod_core.data.request.options import flag
from submod_core.data.request.table_request import TableRequest

from .head import scalar_features

_PLANAR_METRICS = ("euclidean", "sqeuclidean", "manhattan")
_DISTANCE_OPTIONS = ("radius", "min_distance")


def degrees_advice(request: TableRequest, table: pa.Table) -> Iterator[str]:
    """Warn if a given distance applies to a latitude and a longitude as if they were on a plane."""
    given = [flag(name) for name in _DISTANCE_OPTIONS if request.options.get(name)]
    if not given or request.metric not in _PLANAR_METRICS or request.standardize:
        return

    by_score = {latitude_score(name): name for name in feature_columns(request)}
    if not (1 in by_score and -1 in by_score):
        return
    latitude = by_score[1]
    longitude = by_score[-1]

    latitudes = scalar_features(request, table).get(latitude)
    if latitudes is not None and (np.abs(latitudes) <= 90).any():  # else they are projected
        yield (
            f"Distances in {latitude!r} and {longitude!r} are measured in degrees, also for "
            f"{' and '.join(given)}. For km, give --metric haversine."
        )
