"""Exchanges for facility location that look only at the reference rows concerned.

A member leads at a reference row if it is nearer than all members before it. Its ν comes from
those rows alone, and its leaving changes nothing at any other. A member that stays keeps its leads.
"""

from functools import partial

import numpy as np

from ...kernels.arrays import Floats, Ints, Mask, no_ints
from ...rows.rows import Rows
from ..common.objective import Chain
from .demand import Assignment, Demand


def chain_of(demand: Demand, members: Rows, assignment: Assignment) -> Chain:
    return _chain(demand, members["features"], assignment.increments, assignment.nearest[0], None)


def _chain(
    demand: Demand, features: Floats, increments: Floats, nearest: Floats, leads: list[Ints] | None
) -> Chain:
    """Most chains see no exchange, so their leads are found only at the first."""
    exchanged = partial(_exchanged, demand, features, increments, nearest, leads)
    return Chain(increments, demand.gains(nearest), exchanged)


def _exchanged(
    demand: Demand,
    features: Floats,
    increments: Floats,
    nearest: Floats,
    leads: list[Ints] | None,
    staying: Mask,
    members: Rows,
) -> Chain:
    if leads is None:
        leads = [no_ints()] * len(features)
        _note(leads, *np.divmod(_lead_codes(demand.assign(features, 1, leads=True)), len(nearest)))
    left, leads = [no_ints()], list(leads)
    for leaving in np.flatnonzero(~staying)[::-1].tolist():
        left.append(leads.pop(leaving))
    increments, nearest = increments[staying], nearest.copy()
    if len(concerned := np.unique(np.concatenate(left))):
        part = demand.part(concerned)
        before, after = (part.assign(each, 1, leads=True) for each in (features, features[staying]))
        increments += after.increments - before.increments[staying]
        nearest[concerned] = after.nearest[0]
        leaders, references = np.divmod(_lead_codes(after), len(concerned))
        as_before = np.flatnonzero(staying)[leaders] * len(concerned) + references
        is_new = ~np.isin(as_before, _lead_codes(before), assume_unique=True)
        _note(leads, leaders[is_new], concerned[references[is_new]])
    entry = demand.assign(members["features"][-1:], 1, leads=True, before=nearest)
    leads.append(_lead_codes(entry))
    increments = np.append(increments, entry.increments)
    return _chain(demand, members["features"], increments, entry.nearest[0], leads)


def _lead_codes(assignment: Assignment) -> Ints:
    """One number for each pair of a member and a reference row, in the order of the members."""
    count = len(assignment.owners)
    codes = [
        members.astype(np.int64) * count + references for members, references in assignment.leads
    ]
    return np.sort(np.concatenate([no_ints(), *codes]))


def _note(leads: list[Ints], members: Ints, references: Ints) -> None:
    starts = np.flatnonzero(np.diff(members, prepend=-1))
    for member, own in zip(members[starts], np.split(references, starts)[1:], strict=True):
        leads[member] = np.append(leads[member], own)
