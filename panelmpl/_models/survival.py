"""Failure times, stratified by cluster and right-censored."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import ClassVar

import numpy as np
from statsmodels.duration.survfunc import SurvfuncRight

from panelmpl._arrays import Array, Integers
from panelmpl._families.censoring import CensoringLaw
from panelmpl._families.gamma import Gamma
from panelmpl._families.location_scale import LogLogistic, LogNormal
from panelmpl._families.survival import Survival
from panelmpl._families.weibull import Weibull
from panelmpl._fitting.layout import Blueprint
from panelmpl._input.sample import Needs, Sample
from panelmpl._models.base import PanelModel, patched
from panelmpl._results.prediction import LINEAR, Quantity


def _outcomes(sample: Sample, rows: Integers) -> Array:
    status = np.ones(len(rows)) if sample.status is None else sample.status[rows]
    return np.array([np.log(sample.response[rows]), status])


def _kaplan_meier(log_time: Array, event: Array) -> CensoringLaw:
    """Estimate the censoring law. At a tie, an event is still at risk of censoring."""
    if event.all():
        return CensoringLaw(np.empty(0), np.empty(0))
    with np.errstate(all="ignore"):
        curve = SurvfuncRight(log_time, 1 - event)
    return CensoringLaw(curve.surv_times, curve.surv_prob)


def _quantities(law: type[Survival]) -> dict[str, Quantity]:
    family = law(lambda: _kaplan_meier(np.empty(0), np.empty(0)))

    def log_median(indices: Sequence[Array], log_time: Array) -> Array:
        return np.asarray(indices[0] + family.residual_quantile(np.array(0.5), indices[1]))

    def log_mean(indices: Sequence[Array], log_time: Array) -> Array:
        return np.asarray(indices[0] + family.log_mean(indices[1]))

    def log_cumulative_hazard(indices: Sequence[Array], log_time: Array) -> Array:
        residual = log_time - indices[0]
        value = np.log(-family.censored_terms(residual, indices[1])[()])
        return np.where(residual == -np.inf, -np.inf, value)

    def log_hazard(indices: Sequence[Array], log_time: Array) -> Array:
        value = np.log(family.censored_terms(log_time - indices[0], indices[1])[0,]) - log_time
        return np.where(indices[0] == np.inf, -np.inf, value)

    return {
        "median": Quantity(log_median, np.exp),
        "mean": Quantity(log_mean, np.exp),
        "linear": LINEAR,
        "survival": Quantity(log_cumulative_hazard, lambda link: np.exp(-np.exp(link)), True),
        "hazard": Quantity(log_hazard, np.exp, True),
    }


class SurvivalModel(PanelModel):
    _needs = Needs("time", ("status",))
    _law: ClassVar[type[Survival]]
    _shape_name: ClassVar[str] = "shape"
    _ratios: ClassVar[tuple[str, ...]] = ("time",)
    _bias_factor = 0.3

    def _blueprint(self, sample: Sample) -> Blueprint:
        # The censoring curve uses every row, those of clusters with no event too.
        censoring = cache(
            lambda: _kaplan_meier(*_outcomes(sample, np.flatnonzero(sample.modelled)))
        )
        return Blueprint(self._law(censoring), _outcomes, {1: "no event"}, (self._shape_name,))

    def _store_outcomes(self, sample: Sample, rows: Integers, y: Array) -> Sample:
        status = None if sample.status is None else patched(sample.status, rows, y[1])
        return replace(sample, response=patched(sample.response, rows, np.exp(y[0])), status=status)

    def _residuals(self, eta: Array, extras: Array) -> dict[str, Array]:
        log_time, event = _outcomes(self._sample, np.arange(len(eta)))
        exposure = np.exp(self._quantities["survival"].link([eta, extras], log_time))
        martingale = event - exposure
        deviance = -2 * (martingale + np.where(event > 0, np.log(exposure), 0.0))
        return {
            "resid_coxsnell": exposure,
            "resid_martingale": martingale,
            "resid_dev": np.sign(martingale) * np.sqrt(np.abs(deviance)),
        }


class StratWeibull(SurvivalModel):
    """Weibull failure times with an intercept per cluster, under right censoring.

    Parameters
    ----------
    endog : array_like
        The positive times of failure or censoring.
    exog : array_like or None
        The covariates. A constant column is ignored.
    groups : array_like
        Each row's cluster. Clusters with no event are dropped.
    status : array_like, optional
        1 for a failure and 0 for a censored time. Without it nothing is censored.
    offset : array_like, optional
        Added to the linear predictor, on the scale of log time.
    missing : {"drop", "raise"}
        What to do with a row that lacks a value.

    Notes
    -----
    S(t) = exp(-(t / exp(intercept + x'beta)) ** shape). The coefficients are on the scale
    of log time: exp(beta) is a time ratio, and exp(-shape * beta) a hazard ratio. Censoring
    is taken to be independent, with one unknown law for all rows.

    Examples
    --------
    >>> from panelmpl import datasets
    >>> model = StratWeibull.from_formula(
    ...     "time ~ treatment", datasets.load_hiv_mac(), groups="center", status="death"
    ... )
    >>> model.fit(method="mpl").params.round(3).to_dict()
    {'treatment': -0.991, 'shape': 1.052}
    """

    _law = Weibull
    _quantities = _quantities(Weibull)
    _ratios = ("time", "hazard")


class StratLogLogistic(SurvivalModel):
    """Log-logistic failure times with an intercept per cluster, under right censoring.

    Parameters
    ----------
    endog, exog, groups, status, offset, missing
        As for `StratWeibull`.

    Notes
    -----
    S(t) = 1 / (1 + (t / exp(intercept + x'beta)) ** shape).
    """

    _law = LogLogistic
    _quantities = _quantities(LogLogistic)


class StratLogNormal(SurvivalModel):
    """Log-normal failure times with an intercept per cluster, under right censoring.

    Parameters
    ----------
    endog, exog, groups, status, offset, missing
        As for `StratWeibull`.

    Notes
    -----
    Log time is normal with mean intercept + x'beta and standard deviation ``sigma``.
    """

    _law = LogNormal
    _shape_name = "sigma"
    _quantities = _quantities(LogNormal)


class StratGamma(SurvivalModel):
    """Gamma failure times with an intercept per cluster, under right censoring.

    Parameters
    ----------
    endog, exog, groups, status, offset, missing
        As for `StratWeibull`.

    Notes
    -----
    Time is gamma with mean exp(intercept + x'beta) and a common ``shape``.
    """

    _law = Gamma
    _quantities = _quantities(Gamma)
