"""`Selector`, which wraps `select` in an estimator in the style of scikit-learn.

The attributes `ranking` and `gains` have no trailing underscore, so that they match those of the
selectors in apricot, another library for submodular selection.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import Floats, Ints
from submod_core.data.inputs.frames import concat, count_rows, length_of, take
from submod_core.data.inputs.tables import Table
from submod_core.run.results.result import Result

from .prediction import Fit, nearest_selected
from .selection import run_in_memory
from .selector_inputs import AsTable, select_arguments, with_sample_options
from .stream import Stream


class Selector:
    """Selects `k` rows of X, with the methods of a scikit-learn estimator.

    Args:
        k: The number of rows to select.
        objective: The function to maximise, in any form that `select` takes.
        **options: The options of `select`. They can refer to the `y` of `fit` as the column `"y"`,
            as in `at_most={"y": 5}`. All columns of X that no option names are features, unless
            `features`, `items`, `weight`, `pairs` or `text` names the objective's columns.

    After `fit` or `partial_fit`, the selection is in `ranking`, `gains` and `result`.

    Example:
        >>> X = np.array([[0.0], [1.0], [2.0], [10.0], [11.0], [12.0]])
        >>> selector = Selector(2).fit(X)
        >>> sorted(selector.ranking.tolist())
        [1, 4]
        >>> labels = selector.predict([[3.0], [9.0]])
        >>> selector.ranking[labels].tolist()
        [1, 4]
    """

    _stream: Stream[_LabelledBatch] | None = None  # the batches of `partial_fit`
    _as_table: AsTable  # converts those batches

    def __init__(self, k: int, objective: Any = "facility-location", **options: Any) -> None:
        self._parameters = {"k": k, "objective": objective, **options}

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the constructor's arguments by name, as scikit-learn's `clone` needs them.

        Args:
            deep: Ignored, as no argument is itself an estimator.
        """
        return dict(self._parameters)

    def set_params(self, **parameters: Any) -> Selector:
        """Replace or add arguments of the constructor for the next `fit`, and return self."""
        self._parameters.update(parameters)
        return self

    def __sklearn_tags__(self) -> Any:
        """Describe the estimator to scikit-learn, which is the only caller, and so is installed."""
        from sklearn.utils import InputTags, Tags, TargetTags, TransformerTags

        is_square = self._parameters.get("kernel") == "precomputed"
        return Tags(
            estimator_type=None,
            target_tags=TargetTags(required=False),
            transformer_tags=TransformerTags(),
            input_tags=InputTags(sparse=True, pairwise=is_square),
        )

    def __sklearn_is_fitted__(self) -> bool:
        return "_fit" in vars(self) or self._stream is not None

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self._parameters.items())
        return f"Selector({arguments})"

    def fit(
        self, X: Any, y: Any = None, sample_weight: Any = None, sample_cost: Any = None
    ) -> Selector:
        """Select the rows, and set `ranking`, `gains` and `result`.

        Args:
            X: A table of any kind that `select` takes. The selector keeps a reference to it, for
                `labels_` and `predict`.
            y: A label for each row, which options can refer to as the column `"y"`. If X also has
                a column of that name, options refer to the labels.
            sample_weight: How much each row counts as a point to be represented, in facility
                location and the other objectives that take `reference_weight`.
            sample_cost: The cost of selecting each row. If the option `budget` is a number, that
                limits the total cost, and with `until` the total cost is minimised. Otherwise `k`
                limits the total cost in place of the number of rows, as in apricot, which rules
                out `exactly`.

        Returns:
            This selector.

        Raises:
            InputError: An option is wrong, or X cannot be read as the options say.
        """
        options = with_sample_options(self.get_params(), sample_weight, sample_cost)
        options, as_table = select_arguments(X, options, has_labels=y is not None)

        objective = options.pop("objective")
        result, describe, given = run_in_memory(as_table(X, y=y), objective, options)
        result = _with_conversion(result, partial(as_table, y=y))
        ranking = np.array(result.ranking, np.int64)
        if as_table.stacked_columns and not options.get("transpose"):
            # `select` has seen one matrix in place of these columns, and no index.
            result = replace(result, table=take(X, ranking))

        self._forget()
        positions = np.array([*result.ranking, *given], np.int64)
        self._fit = Fit(result, describe(), as_table, X, positions)
        self.result = result
        self.ranking = ranking
        self.gains = np.array(result.gains)
        self._row_count = len(Table(X))
        return self

    def partial_fit(self, X: Any, y: Any = None) -> Selector:
        """Add a batch of rows to a stream, and select from all its rows in a single pass.

        Memory does not grow with the stream. A short stream, of some thousands of rows, is kept
        whole and gets the answer of `fit`. `ranking`, `gains` and `result` are computed when you
        next read them, and more batches may follow. `ranking` counts the rows of all batches, and
        `result.table` has the selected ones. `fit` discards the stream, and `set_params` affects
        only a new one.

        For a longer stream, an objective that is measured on reference rows, such as facility
        location, proves a bound only if they are given as `reference`.

        Args:
            X: The rows, in the same type and with the same columns as in earlier batches. They are
                copied. A batch may be empty.
            y: A label for each row, as in `fit`.

        Returns:
            This selector.

        Raises:
            InputError: An option is wrong or needs more than one pass, or X cannot be read as the
                options say. The batch is then left out, and the stream may go on.

        Example:
            >>> selector = Selector(2, "linear")
            >>> for batch in ([5.0, 1.0], [3.0], [4.0, 2.0]):
            ...     _ = selector.partial_fit(np.array(batch))
            >>> selector.ranking.tolist()
            [0, 3]
        """
        if not count_rows(X):
            return self
        table = Table(X, "X")
        if y is not None and length_of(y) != len(table):
            raise InputError(f"X has {len(table):,} rows, and y has {length_of(y):,}.")

        stream = self._stream
        if stream is None:
            if "_fit" in vars(self):
                raise InputError("partial_fit cannot go on from fit. Use a new Selector.")
            options, as_table = select_arguments(X, self.get_params(), has_labels=y is not None)
            if options.get("with_") is not None:
                raise InputError("For partial_fit, options must name columns of X, or y.")
            stream = Stream.empty(options.pop("objective"), options)
        else:
            as_table = self._as_table

        batch = _LabelledBatch(X, y, as_table)
        stream.check(batch)
        stream, _ = stream.add(batch)

        self._forget()
        self._stream = stream
        self._as_table = as_table
        self._row_count = stream.rows
        return self

    def _forget(self) -> None:
        """Discard the data of earlier calls, and all that was computed from it."""
        for name in ("_fit", "result", "ranking", "gains", "labels_", "_stream"):
            vars(self).pop(name, None)

    @cached_property
    def _fit(self) -> Fit:
        """The selection from the stream so far. `fit` sets this attribute itself."""
        if self._stream is None:
            raise AttributeError("The selector has no selection before fit or partial_fit.")
        answer, _ = self._stream.finish()
        if answer is None:
            raise InputError(f"There are no rows to select from. All {self._row_count:,} are bad.")
        result = _with_conversion(answer.result, partial(self._as_table, y=None))
        selected = answer.rows.X
        positions = np.arange(len(answer.rows))
        return Fit(
            replace(result, table=selected), answer.stated, self._as_table, selected, positions
        )

    @cached_property
    def result(self) -> Result:
        """The `Result` of the selection, which includes the bound on the optimum."""
        return self._fit.result

    @cached_property
    def ranking(self) -> Ints:
        """The positions of the selected rows, in greedy order."""
        return np.array(self.result.ranking, np.int64)

    @cached_property
    def gains(self) -> Floats:
        """The marginal gain of each selected row over the ones before it."""
        return np.array(self.result.gains)

    def transform(self, X: Any, y: Any = None) -> Any:
        """Return the selected rows, in the order of `ranking` and in the type of the input.

        Args:
            X: The table that was passed to `fit`, or another with the same number of rows. After
                `partial_fit`, it must have the rows of all batches.
            y: A label for each row.

        Returns:
            The selected rows of X, or a pair of those and their labels if `y` is given.

        Raises:
            InputError: The selector is not fitted, X has a different number of rows, or the
                selected sites are not rows of X, as with `pairs` and `transpose`.
        """
        if not hasattr(self, "result"):
            raise InputError("Call fit before transform.")
        if self._parameters.get("pairs") or self._parameters.get("transpose"):
            raise InputError(
                "With pairs or transpose, the selected sites are not rows of X. They are in the "
                "selector's result.table."
            )
        row_count = len(Table(X))
        if row_count != self._row_count:
            raise InputError(
                f"X has {row_count:,} rows, and the selector was fitted on {self._row_count:,}."
            )

        if y is None:
            return take(X, self.ranking)
        return take(X, self.ranking), take(y, self.ranking)

    def fit_transform(
        self, X: Any, y: Any = None, sample_weight: Any = None, sample_cost: Any = None
    ) -> Any:
        """Call `fit`, and return what `transform` does for the same X and y.

        Example:
            >>> Selector(2, "linear").fit_transform(np.array([5.0, 1.0, 3.0]))
            array([5., 3.])
        """
        return self.fit(X, y, sample_weight, sample_cost).transform(X, y)

    def fit_resample(
        self, X: Any, y: Any, sample_weight: Any = None, sample_cost: Any = None
    ) -> tuple[Any, Any]:
        """Call `fit`, and return the selected rows and labels, as imbalanced-learn's samplers do.

        Example:
            >>> Selector(2, "linear").fit_resample([5.0, 1.0, 3.0], ["a", "b", "c"])
            ([5.0, 3.0], ['a', 'c'])
        """
        rows = self.fit(X, y, sample_weight, sample_cost).transform(X)
        return rows, None if y is None else take(y, self.ranking)

    @cached_property
    def labels_(self) -> Ints:
        """The nearest selected row for each row of the fitted X, as a position in `ranking`.

        This is computed on first use. It equals `predict(X)`, except that a selected row always
        gets its own position, even if another selected row is identical to it.

        Raises:
            AttributeError: `fit` was not called, or the objective has no distances.
        """
        has_all_rows = self._stream is None and "_fit" in vars(self)
        if not (has_all_rows and self._fit.can_predict):
            raise AttributeError(
                "Only a Selector that is fitted for facility location has labels_. After "
                "partial_fit, call predict."
            )
        labels = self.predict(self._fit.X)
        # With precomputed distances, the labels are for the columns and not for the rows.
        if self._parameters.get("metric") != "precomputed":
            labels[self._fit.positions] = np.arange(len(self._fit.positions))
        return labels

    def predict(self, X: Any) -> Ints:
        """Return the nearest selected row for each row of X, as a position in `ranking`.

        The rows of the option `given` serve too, as they do in the objective. They are numbered
        after the selected ones: the first has the label `len(ranking)`.

        Args:
            X: Rows with the same features as in `fit`. With `metric="precomputed"`, X is a matrix
                of distances, with a row for each row of the fitted X and a column for each new
                point.

        Returns:
            One position for each row, or with `metric="precomputed"` for each column. It is −1 for
            a row that `on_bad_row` skips, or for a column with no distance to any selected row.

        Raises:
            InputError: The selector is not fitted, its objective has no distances, or the features
                of X differ from those in `fit`.
        """
        labels, _ = self._nearest_selected(X, "predict")
        return labels

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return minus the mean distance from each row of X to its nearest selected or given row.

        `GridSearchCV` maximises this on held-out rows. For an objective without distances, give it
        a `scoring` function.

        Args:
            X: Rows as in `predict`. Those that it labels −1 are left out.
            y: Ignored.
            sample_weight: The weight of each row in the mean.

        Raises:
            InputError: As in `predict`.
        """
        labels, distances = self._nearest_selected(X, "score")
        weights = np.ones(len(labels)) if sample_weight is None else np.asarray(sample_weight)
        is_labelled = labels >= 0
        return -float(np.average(distances[is_labelled], weights=weights[is_labelled]))

    def _nearest_selected(self, X: Any, method: str) -> tuple[Ints, Floats]:
        """Return each row's label and distance. `method` is the caller's name, for errors."""
        if not hasattr(self, "result"):
            raise InputError(f"Call fit before {method}.")
        if not self._fit.can_predict:
            raise InputError(
                f"{method} needs some rows selected by an objective on distances, such as "
                "facility-location or k-center, from features or from a whole matrix of distances."
            )
        return nearest_selected(self._fit, X)


@dataclass(frozen=True)
class _LabelledBatch:
    """A batch of `partial_fit`, with the function that makes a table of it."""

    X: Any
    y: Any
    convert: AsTable

    def __len__(self) -> int:
        return count_rows(self.X)

    def take(self, positions: Ints) -> _LabelledBatch:
        y = None if self.y is None else take(self.y, positions)
        return _LabelledBatch(take(self.X, positions), y, self.convert)

    def followed_by(self, others: Sequence[_LabelledBatch]) -> _LabelledBatch:
        batches = [self, *others]
        if len({batch.y is None for batch in batches}) > 1:
            raise InputError("Give y with every batch, or with none.")
        y = None if self.y is None else concat([batch.y for batch in batches], "y")
        return _LabelledBatch(concat([batch.X for batch in batches], "X"), y, self.convert)

    def as_table(self, columns: Sequence[str]) -> dict[str, Any]:
        return self.convert(self.X, y=self.y)


def _with_conversion(result: Result, as_table: Callable[[Any], Any]) -> Result:
    """Return the result, prepared for `verify` to convert the raw X as the selector did."""
    if not result.certificate:
        return result
    return replace(result, certificate=replace(result.certificate, as_table=as_table))
