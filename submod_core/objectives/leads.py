"""Exchanges for facility location that look only at the reference rows concerned.

A member leads at a reference row if it is nearer than all members before it. Its worth comes from
those rows alone, and its leaving changes nothing at any other. A member that stays keeps its leads.
"""

from functools import partial

import numpy as np

from ..arrays import Floats, Ints, Mask, no_ints
from ..rows import Rows
from .base import Chain
from .demand import Demand, Service


def chain_of(demand: Demand, members: Rows, service: Service) -> Chain:
    return _chain(demand, members["features"], service.increments, service.nearest[0], None)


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
        _note_leads(leads, demand.serve(features, 1, leads=True), np.arange(len(nearest)))
    left, leads = [no_ints()], list(leads)
    for leaving in np.flatnonzero(~staying)[::-1].tolist():
        left.append(leads.pop(leaving))
    increments, nearest = increments[staying], nearest.copy()
    if len(concerned := np.unique(np.concatenate(left))):
        part = demand.part(concerned)
        before, after = part.serve(features, 1), part.serve(features[staying], 1, leads=True)
        increments += after.increments - before.increments[staying]
        nearest[concerned] = after.nearest[0]
        _note_leads(leads, after, concerned)
    entry = demand.serve(members["features"][-1:], 1, leads=True, before=nearest)
    leads.append(np.concatenate([no_ints(), *(references for _, references in entry.leads)]))
    increments = np.append(increments, entry.increments)
    return _chain(demand, members["features"], increments, entry.nearest[0], leads)


def _note_leads(leads: list[Ints], service: Service, numbers: Ints) -> None:
    """Add those of a service. `numbers` says which reference rows it was about."""
    if not service.leads:
        return
    members, references = map(np.concatenate, zip(*service.leads, strict=True))
    ordered = np.sort(members.astype(np.int64) * len(numbers) + references)
    members, references = np.divmod(ordered, len(numbers))
    starts = np.flatnonzero(np.diff(members, prepend=-1))
    for leader, own in zip(members[starts], np.split(numbers[references], starts)[1:], strict=True):
        known = leads[leader]
        leads[leader] = np.append(known[~np.isin(known, own)], own) if len(known) else own
