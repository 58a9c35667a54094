"""Predictions, with intervals that include the uncertainty of the cluster's intercept."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from panelmpl._arrays import Array
from panelmpl._errors import warn
from panelmpl._estimators.fit import Fit, Intercepts
from panelmpl._families.base import Quantity
from panelmpl._inference.analysis import Analysis
from panelmpl._inference.baselines import Baselines
from panelmpl._inference.reference import combined_df, critical_value
from panelmpl._inference.totals import of_other_rows, slopes_of_other_rows
from panelmpl._input.arguments import choice, reject_unknown
from panelmpl._input.columns import coding
from panelmpl._input.columns.frames import Columns, has_index
from panelmpl._input.effects import KINDS
from panelmpl._input.formulas.design import build
from panelmpl._input.formulas.factors import is_missing
from panelmpl._input.new_rows.rows import Rows, new_frame, read_new_rows
from panelmpl._input.sample import are_moved
from panelmpl._layout.further import EffectPlaces
from panelmpl._layout.rows import observations
from panelmpl._layout.setup import Setup

Labelled: TypeAlias = pd.Series | pd.DataFrame

_STEP, _ROUNDING = 1e-6, 1e-14


class Prediction:
    """Predictions with their uncertainty.

    Attributes
    ----------
    predicted, se : Series
        The predictions and their standard errors; also ``predicted_mean`` and ``se_mean``. By
        category they are frames, and the intervals have a line for each row and category.
    """

    _df: Array | float = np.inf

    def __init__(
        self, link: Labelled, error: Labelled, df: Labelled, inverse: Callable[[Array], Array]
    ) -> None:
        self._df = df.to_numpy().ravel()
        self._link, self._error = link.to_numpy().ravel(), error.to_numpy().ravel()
        self._inverse, self._index = inverse, link.index
        if link.ndim == 2:
            rows = link.index.repeat(link.shape[1]).to_frame(index=False)
            self._index = pd.MultiIndex.from_arrays(
                [*(own for _, own in rows.items()), np.tile(link.columns, len(link))],
                names=[*link.index.names, link.columns.name],
            )
        self.predicted = self.predicted_mean = type(link)(
            self._at(0.0).reshape(link.shape), *link.axes
        )
        errors = np.abs(self._at(1e-4) - self._at(-1e-4)) / 2e-4
        self.se = self.se_mean = type(link)(errors.reshape(link.shape), *link.axes)

    def _at(self, errors: Array | float) -> Array:
        with np.errstate(all="ignore"):
            return self._inverse(
                self._link + errors * self._error if np.any(errors) else self._link
            )

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return intervals, taken on a scale where the prediction is unbounded.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The lower and upper ends, in the columns 0 and 1.
        """
        z = critical_value(alpha, self._df)
        return pd.DataFrame(np.sort(np.column_stack([self._at(-z), self._at(z)])), self._index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the columns ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        DataFrame
        """
        table = np.column_stack([np.ravel(self.predicted), np.ravel(self.se), self.conf_int(alpha)])
        return pd.DataFrame(table, self._index, ["predicted", "se", "ci_lower", "ci_upper"])


@dataclass(frozen=True)
class Predictor:
    """A model at given parameters and intercepts."""

    setup: Setup
    params: Array
    intercepts: Intercepts

    @classmethod
    def of(cls, analysis: Analysis) -> Predictor:
        return cls.at(analysis.setup, analysis.fit.params, analysis.fit.intercepts)

    @staticmethod
    def at(setup: Setup, params: Array, intercepts: Intercepts) -> Predictor:
        return (_ByCategory if setup.family.is_nominal else Predictor)(setup, params, intercepts)

    @cached_property
    def _baselines(self) -> Baselines:
        return Baselines(self.setup.layout, self.params, self.intercepts.values)

    def _on_baseline(self, rows: Rows, quantity: Quantity, at: Array) -> tuple[Any, Any, Any]:
        """Return what a free baseline adds to the link, with its slopes and its variance."""
        if not (quantity.needs_times and self.setup.family.has_free_baseline):
            return 0.0, 0.0, 0.0
        # A time that went through its logarithm must still reach a failure at that time.
        times = np.broadcast_to(np.exp(at) * (1 + _ROUNDING), len(rows.groups))
        return self._baselines.log_hazards(rows.groups, times)

    def _link(self, rows: Rows, quantity: Quantity, indices: list[Array], at: Array) -> Array:
        return quantity.link(indices, at) + self._on_baseline(rows, quantity, at)[0]

    def indices(self, rows: Rows) -> list[Array]:
        indices, total = self._own_indices(rows), self.setup.description.total
        if total is not None:
            indices[0] = indices[0] + of_other_rows(indices[0], rows.clusters, total)
        return indices

    def _own_indices(self, rows: Rows) -> list[Array]:
        everyone = np.arange(len(rows.rows))
        indices = self.setup.description.index_values(self.params, rows.values, everyone)
        intercept = self._effects(rows)
        indices[0] = np.where(np.isinf(intercept), intercept, indices[0] + rows.offset + intercept)
        for values in rows.values.values():
            indices[0][np.isinf(intercept) & is_missing(values)] = np.nan
        for own in self.setup.description.specification.separations:
            moves = own.through_columns(rows.values, everyone) + self._placed(rows).sum(own.effects)
            indices[0][are_moved(moves)] = np.nan
        return indices

    def _placed(self, rows: Rows) -> EffectPlaces:
        description, groups = self.setup.description, rows.groups
        if description.total is not None:
            # Any finite intercept will do, since it cancels.
            groups = np.full(len(groups), description.informative[0])
        return EffectPlaces(description.further, groups, rows.absorbed, rows.slopes)

    def _effects(self, rows: Rows) -> Array:
        placed, values = self._placed(rows), self.intercepts.values
        if self.setup.description.further is None:
            return placed.sum(values)
        limits = placed.limits(values)
        if (unknown := (limits == 0) & placed.are_undetermined()).any():
            cause = "no fitted rows link the cluster to the level"
            if rows.slopes is not None:
                cause = (
                    f"the cluster has no slope, or {cause}"
                    if rows.absorbed
                    else "the cluster has no slope"
                )
            warn(
                f"In {unknown.sum()} rows {cause}, so the sum of their effects is unknown and the "
                "predictions are NaN.",
                ValueWarning,
            )
        with np.errstate(invalid="ignore"):
            return np.where(limits == 0, np.where(unknown, np.nan, placed.sum(values)), limits)

    def predict(self, exog: Any, which: str | None, **given: Any) -> Labelled:
        rows, quantity, places = self.read(exog, which, given)
        with np.errstate(all="ignore"):
            indices = self.indices(rows)
            lines = [quantity.inverse(self._link(rows, quantity, indices, at)) for at in places]
        return self._labelled(rows, quantity, lines)

    def _labelled(self, rows: Rows, quantity: Quantity, lines: Sequence[Array]) -> Labelled:
        columns = [rows.in_input_order(line) for line in lines]
        if not quantity.by_category:
            return columns[0]
        return pd.DataFrame(
            np.transpose(columns), rows.index, self.setup.description.category_index
        )

    def at_times(self, rows: Rows, which: str, times: Array) -> Iterator[pd.Series]:
        indices, quantity = self.indices(rows), self.setup.family.quantities[which]
        for time in times:
            with np.errstate(all="ignore"):
                values = quantity.inverse(self._link(rows, quantity, indices, np.log(time)))
            yield rows.in_input_order(values)

    def residuals(self) -> dict[str, pd.Series]:
        sample = self.setup.layout.sample
        rows, observed = Rows.of(sample), observations(sample, slice(None))
        with np.errstate(all="ignore"):
            residuals = self.setup.family.residuals(observed, self.indices(rows))
        return {name: rows.in_input_order(values) for name, values in residuals.items()}

    def with_errors(self, fit: Fit, exog: Any, which: str | None, **given: Any) -> Prediction:
        rows, quantity, places = self.read(exog, which, given)
        parts = [self._link_and_error(fit, rows, quantity, at) for at in places]
        link, error, df = (self._labelled(rows, quantity, own) for own in zip(*parts, strict=True))
        return Prediction(link, error, df, quantity.inverse)

    def _link_and_error(
        self, fit: Fit, rows: Rows, quantity: Quantity, at: Array
    ) -> tuple[Array, Array, Array]:
        """Also return the degrees of freedom."""
        indices, gradient = self.indices(rows), np.zeros((len(self.params), len(rows.rows)))
        with np.errstate(all="ignore"):
            added, of_baseline, more = self._on_baseline(rows, quantity, at)
            link = quantity.link(indices, at) + added
            for a, index in enumerate(self.setup.description.indices):
                columns = index.matrix(rows.values, np.arange(len(rows.rows)))
                step = _STEP * (np.abs(np.nan_to_num(indices[a])) + 1e-2)
                up, down = (
                    [*indices[:a], indices[a] + s, *indices[a + 1 :]] for s in (step, -step)
                )
                slope = (quantity.link(up, at) - quantity.link(down, at)) / (2 * step)
                if a == 0:
                    placed, own = self._placed(rows), self.intercepts
                    drift = placed.sum(own.slopes)
                    variance = slope**2 * placed.variance(own.variance, own.own_covariance)
                    if (total := self.setup.description.total) is not None:
                        given = self._own_indices(rows)[0], rows.clusters, total
                        drift = drift + slopes_of_other_rows(*given, columns + drift)
                        variance = 0 * variance
                    if np.ndim(added):
                        drift, variance = of_baseline, more
                    gradient += slope * drift
                gradient[index.parameters] += np.where(slope == 0, 0.0, slope * columns)
            shared = (gradient * (fit.covariance @ gradient)).sum(axis=0)
            df = combined_df((variance, np.inf), (shared, fit.rough_degrees_of_freedom(gradient)))
            return link, np.sqrt(variance + shared), df

    def read(
        self, exog: Any, which: str | None, given: dict[str, Any]
    ) -> tuple[Rows, Quantity, Sequence[Array]]:
        """Also return where to take the quantity: at the rows' log times, or at each category."""
        quantities, description = self.setup.family.quantities, self.setup.description
        spec = description.specification
        known = ["exog", "which", "groups", "offset", "times", *["time"] * (spec.clock is not None)]
        known += ["exposure"] * ("rate" in self.setup.family.ratios)
        known += [kind for kind in KINDS if kind in spec.arguments]
        reject_unknown("predict", given, known)
        which = next(iter(quantities)) if which is None else choice("which", which, quantities)
        quantity, times = quantities[which], given.pop("times", None)
        if times is not None and not quantity.needs_times:
            raise ValueError(
                f"times has no effect on which={which!r}. It is for 'survival' and 'hazard'."
            )
        if exog is None:
            if any(value is not None for value in given.values()):
                raise ValueError(
                    "groups, offset and the like describe new rows. Pass those rows as exog."
                )
            rows = Rows.of(self.setup.layout.sample)
            if quantity.needs_times:
                if times is None or (isinstance(times, str) and times == spec.response):
                    with np.errstate(all="ignore"):
                        return rows, quantity, [np.log(self.setup.layout.sample.response)]
                data = self.setup.columns(times)
        else:
            data = Columns(new_frame(spec, exog), by_position=not has_index(exog))
            sample = self.setup.layout.sample if self.setup.has_data else None
            design = description.all_columns if quantity.needs_all_columns else description.design
            design = [*design, *(column for own in spec.separations for column in own.columns)]
            levels = [] if description.further is None else description.further.sets
            total = description.total
            rows = read_new_rows(
                spec, design, description.labels, levels, data, sample, total is not None, **given
            )
            if total is not None and (np.bincount(rows.clusters + 1)[1:] <= total).any():
                raise ValueError(
                    f"Every fitted cluster has exactly {total} of its rows at 1, so a row's chance "
                    "depends on the others of its set. Pass all the rows of each cluster."
                )
        if not quantity.needs_times:
            return (
                rows,
                quantity,
                list(np.arange(len(description.categories) if quantity.by_category else 1)),
            )
        log_time = _log_times(data, times, spec.response)[rows.rows]
        if which == "hazard" and (log_time == -np.inf).any():
            raise ValueError("The hazard needs positive times. Start the grid just above zero.")
        return rows, quantity, [log_time]


class _ByCategory(Predictor):
    """The one index has a linear predictor for every category."""

    def _columns(self, rows: Rows) -> Array:
        return build(self.setup.description.design, rows.values, np.arange(len(rows.rows)))

    def indices(self, rows: Rows) -> list[Array]:
        description, columns = self.setup.description, self._columns(rows)
        effects = self.intercepts.values.reshape(len(description.categories), -1)
        is_known = self._placed(rows).values(np.zeros(effects.shape[1])) == 0
        predictors = np.pad(self.params[description.predictors] @ columns, ((1, 0), (0, 0)))
        is_known &= ~np.isnan(columns).any(axis=0)
        return [np.where(is_known, predictors + effects[:, rows.groups], np.nan)]

    def _link_and_error(
        self, fit: Fit, rows: Rows, quantity: Quantity, at: Array
    ) -> tuple[Array, Array, Array]:
        (predictors,), own, columns = self.indices(rows), self.intercepts, self._columns(rows)
        assert own.own_covariance is not None
        steps = _STEP * np.eye(len(predictors))[..., None]
        with np.errstate(all="ignore"):
            link = quantity.link([predictors], at)
            slopes = [quantity.link([predictors + step], at) - link for step in steps] / np.array(
                _STEP
            )
            drift = own.slopes.reshape(len(self.params), len(slopes), -1)
            gradient = np.einsum("pcn,cn->pn", drift[..., rows.groups], slopes)
            gradient[self.setup.description.predictors] += slopes[1:, None] * columns
            variance = np.einsum(
                "an,abn,bn->n", slopes, own.own_covariance[..., rows.groups], slopes
            )
            shared = (gradient * (fit.covariance @ gradient)).sum(axis=0)
            df = combined_df((variance, np.inf), (shared, fit.rough_degrees_of_freedom(gradient)))
            return link, np.sqrt(variance + shared), df


def predict_with_errors(
    analysis: Analysis, exog: Any, which: str | None, **given: Any
) -> Prediction:
    analysis.setup.require_data()
    return Predictor.of(analysis).with_errors(analysis.fit, exog, which, **given)


def _log_times(data: Columns, times: Any, response: str) -> Array:
    if times is None and response not in data:
        raise ValueError(
            f"Say when to predict for: pass times=, or give the new rows a column {response!r}."
        )
    times = response if times is None else times
    times = (
        np.full(len(data.frame), times)
        if np.ndim(times) == 0 and not isinstance(times, str)
        else times
    )
    values = coding.numbers(data.resolve(times, "times"), "times")
    if (values < 0).any():
        raise ValueError("times must not be negative.")
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(values))
