"""Predictions, with intervals that include the uncertainty of the cluster's intercept."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panelmpl._arrays import Array
from panelmpl._estimators.fit import Intercepts
from panelmpl._families.base import Quantity
from panelmpl._inference.analysis import Analysis
from panelmpl._inference.wald import critical_value
from panelmpl._input import coding
from panelmpl._input.arguments import choice, reject_unknown
from panelmpl._input.factors import is_missing
from panelmpl._input.frames import Columns, has_index
from panelmpl._input.new_rows import Rows, new_frame, read_new_rows
from panelmpl._layout.rows import observations
from panelmpl._layout.setup import Setup

_STEP = 1e-6


class Prediction:
    """Predictions with their uncertainty.

    Attributes
    ----------
    predicted, se : Series
        The predictions and their standard errors; also ``predicted_mean`` and ``se_mean``.
    """

    def __init__(
        self, link: pd.Series, error: pd.Series, inverse: Callable[[Array], Array]
    ) -> None:
        self._link, self._error, self._inverse = link.to_numpy(), error.to_numpy(), inverse
        self.predicted = self.predicted_mean = pd.Series(self._at(0.0), link.index)
        self.se = self.se_mean = pd.Series(
            np.abs(self._at(1e-4) - self._at(-1e-4)) / 2e-4, link.index
        )

    def _at(self, errors: float) -> Array:
        with np.errstate(all="ignore"):
            return self._inverse(self._link + errors * self._error if errors else self._link)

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
        z = critical_value(alpha)
        return pd.DataFrame(
            np.sort(np.column_stack([self._at(-z), self._at(z)])), self.predicted.index
        )

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the columns ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        DataFrame
        """
        table = np.column_stack([self.predicted, self.se, self.conf_int(alpha)])
        return pd.DataFrame(
            table, self.predicted.index, ["predicted", "se", "ci_lower", "ci_upper"]
        )


@dataclass(frozen=True)
class Predictor:
    """A model at given parameters and intercepts."""

    setup: Setup
    params: Array
    intercepts: Intercepts

    @classmethod
    def of(cls, analysis: Analysis) -> Predictor:
        return cls(analysis.setup, analysis.fit.params, analysis.fit.intercepts)

    def indices(self, rows: Rows) -> list[Array]:
        everyone = np.arange(len(rows.rows))
        indices = self.setup.description.index_values(self.params, rows.values, everyone)
        intercept = _of_rows(self.intercepts.values, rows)
        indices[0] = np.where(np.isinf(intercept), intercept, indices[0] + rows.offset + intercept)
        for values in rows.values.values():
            indices[0][np.isinf(intercept) & is_missing(values)] = np.nan
        return indices

    def predict(self, exog: Any, which: str | None, **given: Any) -> pd.Series:
        rows, quantity, log_time = self.read(exog, which, given)
        with np.errstate(all="ignore"):
            return rows.in_input_order(
                quantity.inverse(quantity.link(self.indices(rows), log_time))
            )

    def at_times(self, rows: Rows, which: str, times: Array) -> Iterator[pd.Series]:
        indices, quantity = self.indices(rows), self.setup.family.quantities[which]
        for time in times:
            with np.errstate(all="ignore"):
                values = quantity.inverse(quantity.link(indices, np.log(time)))
            yield rows.in_input_order(values)

    def residuals(self) -> dict[str, pd.Series]:
        sample = self.setup.layout.sample
        rows, observed = Rows.of(sample), observations(sample, slice(None))
        with np.errstate(all="ignore"):
            residuals = self.setup.family.residuals(observed, self.indices(rows))
        return {name: rows.in_input_order(values) for name, values in residuals.items()}

    def with_errors(
        self, covariance: Array, exog: Any, which: str | None, **given: Any
    ) -> Prediction:
        rows, quantity, log_time = self.read(exog, which, given)
        indices, gradient = self.indices(rows), np.zeros((len(self.params), len(rows.rows)))
        with np.errstate(all="ignore"):
            link = quantity.link(indices, log_time)
            for a, index in enumerate(self.setup.description.indices):
                columns = index.matrix(rows.values, np.arange(len(rows.rows)))
                step = _STEP * (np.abs(np.nan_to_num(indices[a])) + 1e-2)
                up, down = (
                    [*indices[:a], indices[a] + s, *indices[a + 1 :]] for s in (step, -step)
                )
                slope = (quantity.link(up, log_time) - quantity.link(down, log_time)) / (2 * step)
                if a == 0:
                    gradient += slope * _of_rows(self.intercepts.slopes, rows)
                    variance = slope**2 * _of_rows(self.intercepts.variance, rows)
                gradient[index.parameters] += np.where(slope == 0, 0.0, slope * columns)
            error = np.sqrt(variance + (gradient * (covariance @ gradient)).sum(axis=0))
        return Prediction(rows.in_input_order(link), rows.in_input_order(error), quantity.inverse)

    def read(
        self, exog: Any, which: str | None, given: dict[str, Any]
    ) -> tuple[Rows, Quantity, Array]:
        quantities, description = self.setup.family.quantities, self.setup.description
        spec = description.specification
        known = ["exog", "which", "groups", "offset", "times", *["time"] * (spec.clock is not None)]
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
                    "groups, time and offset describe new rows. Pass those rows as exog."
                )
            rows = Rows.of(self.setup.layout.sample)
            if times is None or (isinstance(times, str) and times == spec.response):
                with np.errstate(all="ignore"):
                    return rows, quantity, np.log(self.setup.layout.sample.response)
            data = self.setup.columns(times)
        else:
            data = Columns(new_frame(spec, exog), by_position=not has_index(exog))
            sample = self.setup.layout.sample if self.setup.has_data else None
            design = description.all_columns if quantity.needs_all_columns else description.design
            rows = read_new_rows(spec, design, description.labels, data, sample, **given)
        if not quantity.needs_times:
            return rows, quantity, np.empty(0)
        log_time = _log_times(data, times, spec.response)[rows.rows]
        if which == "hazard" and (log_time == -np.inf).any():
            raise ValueError("The hazard needs positive times. Start the grid just above zero.")
        return rows, quantity, log_time


def predict_with_errors(
    analysis: Analysis, exog: Any, which: str | None, **given: Any
) -> Prediction:
    analysis.setup.require_data()
    return Predictor.of(analysis).with_errors(analysis.fit.covariance, exog, which, **given)


def _of_rows(per_cluster: Array, rows: Rows) -> Array:
    return np.where(rows.groups >= 0, per_cluster[..., rows.groups], np.nan)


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
