"""An objective on a set of candidate rows, as the arrays of an integer program.

    value(S) = constant + Σ_{x ∈ S} own(x) − Σ over clients of what they pay

Each client has one unit of demand, and *entries* that list the rows which can serve it. An entry
has a cost, and the share of the demand that its row serves. A client pays its *cap* for the share
that no selected row serves. There are two kinds of client:

- In facility location, every share is 1, and the client pays its cheapest selected entry.
- An item to cover has entries of cost 0, and its weight as the cap. With a target, the shares are
  the rows' amounts over that target.

With a multiplier μ from 0 to the cap for each client, every set of rows T satisfies

    value(T) ≤ constant − Σ μ + Σ_{x ∈ T} (own(x) + Σ over x's entries of share·max(0, μ − cost)).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints, Mask, no_ints, offsets_of

# No form is built with more entries than this, as HiGHS could search only a sliver of it.
MAX_FORM_ENTRIES = 2**21
# Shares such as thirds do not add up to exactly 1. A remainder below this counts as none.
_NEGLIGIBLE_SHARE = 1e-12


class ClientEntries(NamedTuple):
    """The entries of all clients, in no particular order. Each array has one number for each."""

    clients: Ints
    rows: Ints
    costs: Floats
    shares: Floats

    @staticmethod
    def covering(clients: Ints, rows: Ints) -> ClientEntries:
        """Return entries that each serve all of a client's demand at no cost."""
        return ClientEntries(clients, rows, np.zeros(len(rows)), np.ones(len(rows)))

    @staticmethod
    def concat(parts: Sequence[ClientEntries]) -> ClientEntries:
        """Return the entries of all parts."""
        return ClientEntries(*map(np.concatenate, zip(*parts, strict=True)))

    def where(self, is_kept: Mask) -> ClientEntries:
        """Return the entries in a mask."""
        return ClientEntries(*(column[is_kept] for column in self))  # type: ignore[arg-type]


def no_multipliers(client_duals: Floats) -> dict[str, Any]:
    """Return the multipliers of an objective that has none."""
    return {}


@dataclass(frozen=True, eq=False)
class LinearForm:
    """The arrays of the formula above. Rows are identified by their position among the candidates.

    Attributes:
        constant: The value before own values are added and the clients pay.
        own_values: own(x) for each row.
        caps: The cap of each client.
        entries: The clients' entries.
        multipliers: Converts a μ for each client to the multipliers that `Objective.prices` takes.
    """

    constant: float
    own_values: Floats
    caps: Floats
    entries: ClientEntries
    multipliers: Callable[[Floats], dict[str, Any]] = no_multipliers

    @staticmethod
    def of_weights(weights: Floats) -> LinearForm:
        """Return the form of the total weight of the selected rows."""
        return LinearForm(0.0, weights, np.empty(0), ClientEntries.covering(no_ints(), no_ints()))

    @staticmethod
    def weighted_sum(forms: Sequence[LinearForm], weights: Sequence[float]) -> LinearForm:
        """Return the form of a weighted sum, whose clients are those of all terms in order."""
        starts = offsets_of(np.array([len(form.caps) for form in forms]))
        terms = list(zip(forms, weights, starts[:-1], strict=True))
        entries = [
            form.entries._replace(
                clients=form.entries.clients + start, costs=weight * form.entries.costs
            )
            for form, weight, start in terms
        ]

        def multipliers(client_duals: Floats) -> dict[str, Any]:
            parts = [
                form.multipliers(client_duals[start : start + len(form.caps)] / weight)
                for form, weight, start in terms
            ]
            return {"parts": parts}

        return LinearForm(
            constant=sum(weight * form.constant for form, weight, _ in terms),
            own_values=np.sum([weight * form.own_values for form, weight, _ in terms], axis=0),
            caps=np.concatenate([weight * form.caps for form, weight, _ in terms]),
            entries=ClientEntries.concat(entries),
            multipliers=multipliers,
        )

    # Values

    def mask_of(self, positions: Ints) -> Mask:
        """Return a mask of the rows at these positions."""
        return np.bincount(positions, minlength=len(self.own_values)) > 0

    def unserved_shares(self, chosen: Ints) -> Floats:
        """Return the share of each client's demand that a selection does not serve."""
        served = self.entries.where(self.mask_of(chosen)[self.entries.rows])
        unserved = 1 - np.bincount(served.clients, served.shares, len(self.caps))
        return np.where(unserved > _NEGLIGIBLE_SHARE, unserved, 0.0)

    def nth_least_costs(self, chosen: Ints, rank: int) -> Floats:
        """Return each client's cost of this rank among its selected entries, or else its cap.

        The cheapest entry has the rank 0.
        """
        served = self.entries.where(self.mask_of(chosen)[self.entries.rows])
        counts = np.bincount(served.clients, minlength=len(self.caps))
        has_rank = counts > rank
        sorted_costs = served.costs[np.lexsort((served.costs, served.clients))]
        costs = self.caps.copy()
        costs[has_rank] = sorted_costs[offsets_of(counts)[:-1][has_rank] + rank]
        return np.minimum(costs, self.caps)

    def payments(self, chosen: Ints) -> Floats:
        """Return what each client pays under a selection."""
        least = self.nth_least_costs(chosen, 0)
        return least + (self.caps - least) * self.unserved_shares(chosen)

    def value(self, chosen: Ints) -> float:
        """Return the value of a selection."""
        return float(self.constant + self.own_values[chosen].sum() - self.payments(chosen).sum())

    def savings(self) -> Floats:
        """Return how much each row, if it alone is selected, saves the clients."""
        clients, rows, costs, shares = self.entries
        saved = shares * (self.caps[clients] - costs).clip(0)
        return np.bincount(rows, saved, len(self.own_values)).astype(np.float64)

    # Related forms

    def of_rows(self, positions: Ints) -> LinearForm:
        """Return the form on the rows at these positions, numbered in that order."""
        numbers = np.full(len(self.own_values), -1)
        numbers[positions] = np.arange(len(positions))
        entries = self.entries._replace(rows=numbers[self.entries.rows])
        return replace(
            self, own_values=self.own_values[positions], entries=entries.where(entries.rows >= 0)
        )

    def given(self, fixed: Ints) -> LinearForm:
        """Return a smaller form that has the same value for every selection with these rows."""
        caps = self.payments(fixed)
        entries = self.entries
        is_useful = (entries.costs < caps[entries.clients]) & ~self.mask_of(fixed)[entries.rows]
        entries = entries.where(is_useful)

        # What is left of an item's demand becomes its new unit.
        unserved = self.unserved_shares(fixed)
        units = np.where(unserved > 0, unserved, 1.0)
        shares = np.minimum(entries.shares / units[entries.clients], 1.0)
        return replace(self, caps=caps, entries=entries._replace(shares=shares))

    def truncated(self, max_costs: Floats) -> LinearForm:
        """Return the form without the entries that cost more than their client's `max_costs`.

        A client's cap falls to the cost of the cheapest entry that it loses. So no selection's
        value falls, and a bound on the new form holds for this one.
        """
        is_dropped = self.entries.costs > max_costs[self.entries.clients]
        dropped = self.entries.where(is_dropped)
        caps = self.caps.copy()
        np.minimum.at(caps, dropped.clients, dropped.costs)
        return replace(self, caps=caps, entries=self.entries.where(~is_dropped))

    def with_own_values_as_clients(self) -> LinearForm:
        """Return an equivalent form in which each positive own value is an item of its row."""
        rows = np.flatnonzero(self.own_values > 0)
        weights = self.own_values[rows]
        client_count = len(self.caps)
        new_entries = ClientEntries.covering(client_count + np.arange(len(rows)), rows)
        return LinearForm(
            constant=self.constant + float(weights.sum()),
            own_values=np.minimum(self.own_values, 0.0),
            caps=np.append(self.caps, weights),
            entries=ClientEntries.concat([self.entries, new_entries]),
            multipliers=lambda client_duals: self.multipliers(client_duals[:client_count]),
        )
