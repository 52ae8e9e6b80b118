"""The accumulator of the survey, which is the first scan of the table.

Each worker adds its blocks to a `SurveyAccumulator`. The accumulators merge in any order to the
same result, and `conclude` then turns the merged one into the `Facts` and a sample of rows. The
in-memory loop and the Beam pipeline both use it in that way.

For the sparse solver, which makes all rows candidates, the survey also stores each block. It then
draws no sample to start from, and no sample of clients.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from submod_core.base.errors import InputError
from submod_core.base.kernels.threads import Locked
from submod_core.base.rows.block import Block
from submod_core.base.rows.codes import Numbering
from submod_core.base.rows.rows import Rows
from submod_core.data.graph.staging import StagedBlock, Staging
from submod_core.data.inputs.account import notes_on_reading
from submod_core.data.inputs.cells import codes_of
from submod_core.data.inputs.encoder import Encoder
from submod_core.data.inputs.facts import Facts
from submod_core.data.request.options import required
from submod_core.data.request.request import Request
from submod_core.data.request.sizing import (
    check_all_rows,
    check_k,
    max_selection_size,
    reference_rows,
)
from submod_core.model.constraints.budgets import COSTS, Budgets
from submod_core.model.constraints.exact_size import too_few_rows_error
from submod_core.model.objectives import build_objective
from submod_core.model.sampling.greedy_basis import SCORE, GreedyBasis
from submod_core.model.sampling.priority import Reference

from .affordable import AffordableRows
from .candidates import CandidateSample, plotted_row_count
from .clients import with_clients
from .groups import GroupCounts
from .labels import LabelSurvey
from .leading_sample import LeadingSample
from .named_rows import ids_of, rows_with_ids
from .reference import ReadReference, ReferenceSample, external_reference
from .targets import ItemSupply, with_item_weights, with_targets
from .totals import LISTED_BAD_ROWS, Totals


class SurveyAccumulator(Locked):
    """Gathers the survey's findings from blocks of the table. Threads may add blocks at once.

    Args:
        encoder: Turns blocks into rows, and holds the request.
        staging: Where to store the rows, if the solver needs all of them.
    """

    def __init__(self, encoder: Encoder, staging: Staging | None = None) -> None:
        super().__init__()
        request = encoder.request
        self._encoder = encoder
        self._request = request
        self._staging = staging
        self._staged: list[StagedBlock] = []
        self._totals = Totals()
        self._supply = ItemSupply(request)
        self._groups = GroupCounts(request)
        self._labels = LabelSurvey()

        # Without -k, the size of the selection is known only once the survey is over.
        max_k = request.k_with_given
        if max_k is None:
            max_k = max_selection_size(request, encoder.width)
        self._candidates = CandidateSample(encoder, max_k)
        self._leading = LeadingSample(encoder)
        named_ids = request.given + request.include + (request.evaluated or ())
        self._named_ids = Numbering(codes_of(named_ids))

        # For each budget, its cheapest rows, which show how many rows it can pay for.
        self._cheapest: list[GreedyBasis] = []
        self._affordable: list[AffordableRows] = []  # the same for each --budget-per
        self._reference: ReferenceSample | None = None
        if not request.solver.stores_rows:
            self._cheapest = [GreedyBasis(max_k + 1) for _ in request.budget]
            self._affordable = [AffordableRows(budget, max_k) for budget in request.budget_per]
            clients = request.needs.reference
            if clients and not clients.are_columns and request.reference is None:
                size = reference_rows(request, max_k, encoder.width)
                # Far rows matter only to a sample, and a small table is not sampled.
                is_taken_whole = 0 < encoder.table_rows <= reference_rows(request, 0, encoder.width)
                landmark = None if is_taken_whole else encoder.landmark
                self._reference = ReferenceSample(request, size, landmark)

    # Gathering.

    def add(self, block: Block) -> int:
        """Survey one block, and return its number of rows, bad ones included."""
        rows, faults = self._encoder(block)
        totals = Totals(len(block), len(block) - len(rows), faults.messages(LISTED_BAD_ROWS))
        if len(rows):
            totals.measure(rows, self._request, self._encoder.dimensions)
            totals.named_rows = self._named_among(rows)
            self._offer_to_samples(rows)
            if self._staging:
                self._staged.append(self._staging.add(rows))
        selectable = rows.take(~self._encoder.is_given(rows)) if self._request.given else rows
        groups = self._groups.of_block(block, selectable)
        supply = ItemSupply.of(self._request, block, rows)
        labels = LabelSurvey.of(self._encoder, block, rows)
        with self.lock:
            self._merge_counts(totals, groups, supply)
            self._labels.merge(labels)
        return len(block)

    def _named_among(self, rows: Rows) -> Rows:
        """Return those of the rows whose ids the request names."""
        request = self._request
        if request.solver.stores_rows:
            # A result counts the clients that have no listed distance to a given or selected row.
            keeps_distances = request.given and request.metric == "precomputed"
            rows = rows.without("items") if keeps_distances else rows.without("features", "items")
        if not len(self._named_ids):
            return rows.none()
        return rows.take(self._named_ids.find(ids_of(rows)) >= 0)

    def _offer_to_samples(self, rows: Rows) -> None:
        self._candidates.offer(rows)
        if self._request.solver.stores_rows:
            return
        self._leading.offer(rows)
        if self._reference:
            self._reference.offer(rows)
        for budget, cheapest in enumerate(self._cheapest):
            cheapest.offer(rows.only(), -rows[COSTS][:, budget])
        for affordable in self._affordable:
            affordable.offer(rows)

    def _merge_counts(self, totals: Totals, groups: GroupCounts, supply: ItemSupply) -> None:
        self._totals.merge(totals, max_named_rows=2 * len(self._named_ids))
        self._groups.merge(groups)
        self._supply.merge(supply)

    def merge(self, other: SurveyAccumulator) -> None:
        """Add the findings of an accumulator that has surveyed different blocks."""
        self._merge_counts(other._totals, other._groups, other._supply)
        self._labels.merge(other._labels)
        self._staged += other._staged
        self._leading.merge(other._leading)
        self._candidates.merge(other._candidates)
        for cheapest, other_cheapest in zip(self._cheapest, other._cheapest, strict=True):
            cheapest.merge(other_cheapest)
        for affordable, other_affordable in zip(self._affordable, other._affordable, strict=True):
            affordable.merge(other_affordable)
        if self._reference and other._reference:
            self._reference.merge(other._reference)

    def lists(self) -> list[GreedyBasis]:
        """Return the samples whose bulky columns may be left out while accumulators merge."""
        reference_lists = self._reference.lists() if self._reference else []
        return [*self._candidates.lists(), *reference_lists]

    # Concluding.

    def conclude(self, read_reference: ReadReference) -> tuple[Facts, Rows]:
        """Finish the survey, once this accumulator holds the findings on all blocks.

        Args:
            read_reference: Reads the side tables, such as --reference.

        Returns:
            The facts, and the sample from which the initial solution is made. The sample is empty
            if the solver stores all rows.

        Raises:
            InputError: If the table has no usable row, or does not suit the request.
        """
        totals = self._totals
        self._check_has_rows()
        request = self._request.for_rows(totals.usable)
        named = required(totals.named_rows)
        facts = totals.fill_in_facts(self._facts_on_constraints(request, named))
        facts = self._labels.conclude(request, facts)
        if request.solver.stores_rows:
            facts = self._with_plot_sample(facts, None)
            return self._conclude_stored_rows(facts, read_reference), named.none()

        sample = Rows.union([named, *self._candidates.conclude(request, facts.k, totals.usable)])
        # The sample of a small table is all of it, and then serves in place of the other samples.
        table = sample if len(sample) == totals.usable else None
        facts = self._with_plot_sample(facts, table)
        for check in request.needs.sample_checks:
            check(request, sample)
        if request.needs.item_weights:
            facts = with_item_weights(facts, sample, read_reference)
        facts, far_rows = self._with_reference(facts, read_reference, table)
        facts = with_targets(facts, self._supply, read_reference)
        facts = self._with_leading_sample(facts, request)
        if far_rows:  # A far row is likely to be selected, so it must be a candidate.
            sample = Rows.union([sample, far_rows])
        return facts, sample

    def _check_has_rows(self) -> None:
        totals = self._totals
        if totals.usable:
            return
        message = "The input has no rows to select from."
        if totals.faults:
            _, first_fault = totals.faults[0]
            message += f" All {totals.read:,} are bad, such as {first_fault}."
        raise InputError(message)

    def _facts_on_constraints(self, request: Request, named: Rows) -> Facts:
        """Return the facts on the numbers of rows, on k, on the named rows and on the groups."""
        totals = self._totals
        groups = self._groups
        group_sizes = groups.resolve_quotas(request)
        groups.check_mix()

        capacities = [
            (totals.usable, "the table"),
            *((count + len(request.given), name) for count, name in groups.capacities()),
            *self._budget_capacities(),
        ]
        k, limited_by = min(capacities)
        if request.exactly and required(request.k) > k:
            raise too_few_rows_error(required(request.k), k, limited_by)
        k_binds = False
        if request.k_with_given is not None and request.k_with_given < k:
            k = request.k_with_given
            limited_by = "-k"
            k_binds = True
        check_k(request, k, self._encoder.width)

        id_column = self._request.id
        given = rows_with_ids(named, request.given, id_column, "--given")
        included = rows_with_ids(named, request.include, id_column, "--include")
        evaluated = None
        if request.evaluated is not None:
            selection = rows_with_ids(named, request.evaluated, id_column, "The selection")
            evaluated = Rows.concat([given, selection])

        return Facts(
            rows=totals.read,
            skipped=totals.skipped,
            skipped_rows=[fault for _, fault in totals.faults],
            k=k,
            k_binds=k_binds,
            included=Rows.concat([given, included]),
            given=evaluated,
            nested=groups.laminar_families(),
            lower_groups=groups.lower_groups(k - len(given), limited_by),
            edge_ends=groups.max_edge_sizes,
            group_sizes=group_sizes,
            group_labels=groups.labels(),
            notes=[*groups.notes(), *notes_on_reading(self._encoder)],
        )

    def _budget_capacities(self) -> Iterator[tuple[int, str]]:
        """Yield the maximum number of rows that each budget can pay for, and the budget's name.

        A budget is skipped if it can pay for all the cheapest rows that were kept.
        """
        budgets = self._request.budget
        limits = Budgets(budgets).limits
        # If the solver stores all rows, no cheapest rows were kept.
        for budget, limit, cheapest in zip(budgets, limits, self._cheapest, strict=False):
            costs = -cheapest.best()[SCORE]
            affordable = np.count_nonzero(np.cumsum(costs) <= limit * (1 + 1e-9))
            if affordable < len(costs):
                yield int(affordable), f"--budget on {budget.column!r}"
        for per_group in self._affordable:
            if per_group.count is not None:
                yield per_group.count, f"--budget-per on {per_group.budget.group!r}"

    def _with_plot_sample(self, facts: Facts, table: Rows | None) -> Facts:
        """Return the facts with random rows for a report to plot, if the features are dense.

        `table` has all usable rows, if they are at hand.
        """
        width = self._encoder.width
        if not width or self._encoder.sparse or self._totals.has_gaps:
            return facts
        count = plotted_row_count(width)
        if table and len(table) <= count:
            plotted = table
        else:
            plotted = self._candidates.uniform_sample().between(0, count)
        return replace(facts, plot_sample=plotted["features"], plot_keys=plotted.keys)

    def _conclude_stored_rows(self, facts: Facts, read_reference: ReadReference) -> Facts:
        """Commit the stored blocks, and return the facts, completed for the sparse solver."""
        assert self._staging is not None
        request = self._request
        facts = replace(
            facts,
            entries=self._totals.entry_count,
            has_too_many_groups=self._groups.has_uncounted_quota_groups,
        )
        if request.needs.item_weights:
            facts = with_item_weights(facts, self._candidates.uniform_sample(), read_reference)
        if request.on_graph:
            node_weights = self._totals.node_weights()
            facts = replace(facts, node_weights=node_weights, reference_population=facts.usable)
            if not facts.weights.total:
                raise InputError("Every --reference-weight is 0. Some must be above it.")
        elif request.needs.reference:
            facts = with_clients(facts, request, self._encoder.dimensions, read_reference)
        self._staging.commit(self._staged)
        return facts

    def _with_reference(
        self, facts: Facts, read_reference: ReadReference, table: Rows | None
    ) -> tuple[Facts, Rows | None]:
        """Return the facts with the objective's clients, and any far rows (see `far_rows.py`).

        The clients are the columns of precomputed distances, a sample of the input's own rows, or
        the rows of --reference. `table` has all usable rows in order of key, if they are at hand.
        """
        request = self._request
        width = self._encoder.width
        if request.needs.reference and request.needs.reference.are_columns:
            return with_clients(facts, request, self._encoder.dimensions, read_reference), None

        notes = list(facts.notes)
        far_rows = None
        if self._reference:
            check_all_rows(request, facts.usable, width)
            size = reference_rows(request, facts.k, width)
            if request.until and size < facts.usable and request.reference_size is None:
                raise InputError(
                    f"--until would see only {size:,} of the {facts.usable:,} reference rows. Use "
                    "fewer features, or give --reference-size to accept a sample."
                )
            if table and len(table) <= size:
                reference = Reference.of_all(table)
            else:
                reference, far_rows = self._reference.draw(size, facts.usable, facts)
        elif request.reference is not None:
            reference = external_reference(request, facts, width, read_reference, notes)
            facts = facts.with_ranges_covering(reference.points)
        else:
            return facts, None

        is_sample = len(reference.keys) < reference.drawn_from
        facts = replace(
            facts,
            reference=reference.points,
            reference_keys=reference.keys if is_sample else None,
            reference_weights=reference.weights,
            reference_population=reference.drawn_from,
            notes=notes,
        )
        return facts, far_rows

    def _with_leading_sample(self, facts: Facts, request: Request) -> Facts:
        """Return the facts with the rows that arrive first in each pass, if the run needs any."""
        if not self._leading.is_gathered:
            return facts
        is_monotone = True
        if request.needs.may_be_non_monotone:
            is_monotone = build_objective(request.terms, request, facts).monotone
        return replace(facts, leading_sample=self._leading.rows(facts.k, is_monotone))
