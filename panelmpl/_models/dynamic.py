"""Responses that depend on their own value in the period before."""

from dataclasses import replace

import numpy as np

from panelmpl._arrays import Array, Integers
from panelmpl._families.dynamic import AutoRegression, DynamicBinary
from panelmpl._families.links import Logit, Probit
from panelmpl._fitting.layout import Blueprint
from panelmpl._input.sample import Needs, Sample
from panelmpl._models.base import PanelModel, patched
from panelmpl._models.binary import REASONS, BinaryModel, binary_quantities
from panelmpl._results.prediction import LINEAR


def _history(sample: Sample, rows: Integers) -> Array:
    """Return the response, its lag, and whether the row before is the period before."""
    assert sample.periods is not None
    follows = (np.diff(sample.groups[rows]) == 0) & (np.diff(sample.periods[rows]) == 1)
    lag = sample.values[sample.specification.lag][0, rows]
    return np.array([sample.response[rows], lag, np.concatenate([[False], follows])])


def _signed_history(sample: Sample, rows: Integers) -> Array:
    y = _history(sample, rows)
    y[0] = 2 * y[0] - 1
    return y


def _with_lags(sample: Sample, rows: Integers, lags: Array) -> Sample:
    name = sample.specification.lag
    return replace(sample, values=sample.values | {name: patched(sample.values[name], rows, lags)})


class DynamicBinaryModel(BinaryModel):
    _needs = Needs("binary", ("time",))
    _bias_factor = 1.2

    def _blueprint(self, sample: Sample) -> Blueprint:
        return Blueprint(DynamicBinary(self._link), _signed_history, REASONS)

    def _store_outcomes(self, sample: Sample, rows: Integers, y: Array) -> Sample:
        return _with_lags(super()._store_outcomes(sample, rows, y), rows, y[1])


class DynamicPanelLogit(DynamicBinaryModel):
    """Logit with an intercept per cluster and the last period's response as a covariate.

    Parameters
    ----------
    endog, exog, groups, offset, missing
        As for `PanelLogit`. Leave the lag out: the model builds it.
    time : array_like
        Each row's period: whole numbers that step by one, dates, pandas periods or an
        ordered categorical.

    Notes
    -----
    P(y = 1) = expit(intercept + x'beta + rho * lag), with rho named ``lag_<response>``.
    A gap in time or a missing response starts a new spell, and the first row of each
    spell is conditioned on.
    """

    _link = Logit
    _quantities = binary_quantities(Logit)
    _ratios = ("odds",)


class DynamicPanelProbit(DynamicBinaryModel):
    """Probit with an intercept per cluster and the last period's response as a covariate.

    Parameters
    ----------
    endog, exog, groups, time, offset, missing
        As for `DynamicPanelLogit`.
    """

    _link = Probit
    _quantities = binary_quantities(Probit)


class PanelAR1(PanelModel):
    """Normal autoregression with an intercept per cluster; it need not be stationary.

    Parameters
    ----------
    endog : array_like
        The numeric response.
    exog, groups, time, offset, missing
        As for `DynamicPanelLogit`; `exog` may be None.

    Notes
    -----
    y = intercept + x'beta + rho * lag + sigma * error, with rho named ``lag_<response>``.
    The modified likelihood is unbounded, so the estimate is its local maximum next to the
    ML estimate. If it has none, `fit` raises `EstimationError`.
    """

    _needs = Needs("real", ("time",))
    _quantities = {"mean": LINEAR, "linear": LINEAR}  # noqa: RUF012
    _bias_factor = 0.3

    def _blueprint(self, sample: Sample) -> Blueprint:
        return Blueprint(AutoRegression(), _history, {}, ("sigma",))

    def _store_outcomes(self, sample: Sample, rows: Integers, y: Array) -> Sample:
        return _with_lags(super()._store_outcomes(sample, rows, y), rows, y[1])

    def _residuals(self, eta: Array, extras: Array) -> dict[str, Array]:
        residual = self._sample.response - eta
        return {"resid": residual, "resid_response": residual, "resid_pearson": residual / extras}
