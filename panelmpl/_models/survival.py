"""Failure times, stratified by cluster and censored."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from panelmpl._families.base import Family
from panelmpl._families.survival.cox import Cox
from panelmpl._families.survival.gamma import Gamma
from panelmpl._families.survival.location_scale import LogLogistic, LogNormal
from panelmpl._families.survival.spline import Spline
from panelmpl._families.survival.weibull import Weibull
from panelmpl._input.arguments import choice, whole_number
from panelmpl._input.sample import Needs, Sample
from panelmpl._models.base import PanelModel

_NEEDS = Needs("time", ("status", "entry", "subjects", "censoring_groups", "upper_bound"))
_EVENTS_FOR_A_KNOT = 3


class StratWeibull(PanelModel):
    r"""Weibull failure times with an intercept per cluster, under right censoring.

    Parameters
    ----------
    endog : array_like
        The positive times of failure or censoring.
    exog : array_like or None
        The covariates. A constant column is ignored.
    groups : array_like or None
        Each row's cluster, or stratum. Those with no event are dropped. With None, all the rows
        are one stratum.
    status : array_like, optional
        1 for a failure and 0 for a censored time. Without it nothing is censored.
    entry : array_like, optional
        When each row came under observation, on the scale of `endog`. The row is conditioned on
        survival until then. Give recurrent events, or covariates that change, as (entry, time]
        rows, each entering where the last ended. Rows that miss that by rounding, or by a day
        because the dates count both ends, are joined.
    subjects : array_like, optional
        Whose each row is. It is needed if a subject's rows have other gaps. If subjects cross the
        clusters, or those are under 20, the errors are by subject.
    censoring_groups : array_like, optional
        A column, such as the arm, whose values each get their own law of censoring.
    upper_bound : array_like, optional
        For events that are found at visits, in place of `status`. The event lies between `endog`
        and this. Missing or infinite means censored on the right, equal means exact, and an `endog`
        of 0 or missing means censored on the left.
    time : array_like, optional
        A row's period in its cluster, for ``lag(x, k)`` in a formula. It is not the survival time.
    weights, absorb, separation
        As for `PanelLogit`.
    offset : array_like, optional
        Added to the linear predictor, on the scale of log time.
    missing : {"drop", "raise"}
        What to do with a row that lacks a value.

    Notes
    -----
    .. math:: S(t) = \exp(-(t / e^{\lambda_i + x'\beta})^\text{shape})

    The coefficients are on the scale of log time: exp(beta) is a time ratio, and exp(-shape * beta)
    a hazard ratio. Censoring is taken to be independent, with one unknown law in each of
    `censoring_groups`.

    Examples
    --------
    >>> from panelmpl import datasets
    >>> model = StratWeibull.from_formula(
    ...     "time ~ treatment", datasets.load_hiv_mac(), groups="center", status="death"
    ... )
    >>> model.fit(method="mpl").params.round(3).to_dict()
    {'treatment': -0.991, 'shape': 1.052}
    """

    _needs = _NEEDS

    def _family(self) -> Family:
        return Weibull()


class StratLogLogistic(PanelModel):
    r"""Log-logistic failure times with an intercept per cluster, under right censoring.

    Parameters
    ----------
    endog, exog, groups, status, entry, subjects, censoring_groups, upper_bound
        As for `StratWeibull`.
    time, weights, absorb, separation, offset, missing
        As for `StratWeibull`.

    Notes
    -----
    .. math:: S(t) = 1 / (1 + (t / e^{\lambda_i + x'\beta})^\text{shape})
    """

    _needs = _NEEDS

    def _family(self) -> Family:
        return LogLogistic()


class StratLogNormal(PanelModel):
    r"""Log-normal failure times with an intercept per cluster, under right censoring.

    Parameters
    ----------
    endog, exog, groups, status, entry, subjects, censoring_groups, upper_bound
        As for `StratWeibull`.
    time, weights, absorb, separation, offset, missing
        As for `StratWeibull`.

    Notes
    -----
    Log time is normal with mean :math:`\lambda_i + x'\beta` and standard deviation ``sigma``.
    """

    _needs = _NEEDS

    def _family(self) -> Family:
        return LogNormal()


class StratGamma(PanelModel):
    r"""Gamma failure times with an intercept per cluster, under right censoring.

    Parameters
    ----------
    endog, exog, groups, status, entry, subjects, censoring_groups, upper_bound
        As for `StratWeibull`.
    time, weights, absorb, separation, offset, missing
        As for `StratWeibull`.

    Notes
    -----
    Time is gamma with mean :math:`\exp(\lambda_i + x'\beta)` and a common ``shape``.
    """

    _needs = _NEEDS

    def _family(self) -> Family:
        return Gamma()


class StratSpline(PanelModel):
    r"""Proportional hazards with an intercept per cluster, and a smooth baseline of any form.

    .. math:: \log H(t) = \lambda_i + x'\beta + s(\log t)

    Parameters
    ----------
    endog, exog, groups, status, entry, subjects, censoring_groups, upper_bound
        As for `StratWeibull`.
    df : int
        The spline's degrees of freedom, 4 by default and at most 10. With 1 the law is Weibull's.
    time, weights, absorb, separation, missing
        As for `StratWeibull`.
    offset : array_like, optional
        Added to the linear predictor, on the scale of the log hazard.

    Notes
    -----
    H is the cumulative hazard, and s a natural cubic spline (Royston and Parmar 2002). Its `df` + 1
    knots are evenly spaced quantiles of the log times of failure, or of their intervals' midpoints.
    The coefficients are log hazard ratios. They are followed by ``shape1``, ``shape2`` and so on,
    the mean slopes of s between the knots. A barrier keeps s rising, and so the hazard positive.

    Examples
    --------
    >>> from panelmpl import datasets
    >>> model = StratSpline.from_formula(
    ...     "months ~ laser", datasets.load_retinopathy(), groups="patient", status="blind"
    ... )
    >>> list(model.fit("profile").params.index)
    ['laser', 'shape1', 'shape2', 'shape3', 'shape4']
    """

    _needs = replace(_NEEDS, settings={"df": (4, partial(whole_number, "df", most=10))})

    def _learn(self, sample: Sample) -> None:
        settings, times = sample.specification.settings, sample.response
        if sample.lower is not None:
            times = np.where(np.isnan(sample.lower), times, (times + sample.lower) / 2)
        times = times[sample.modelled & (True if sample.status is None else sample.status == 1)]
        df, count = settings["df"], len(times)
        if not count:
            return  # No cluster is informative, which is the better message.
        knots = np.quantile(np.log(times), np.linspace(0, 1, df + 1))
        if count < _EVENTS_FOR_A_KNOT * (df + 1) or not (np.diff(knots) > 1e-6).all():
            raise ValueError(
                f"There are too few events for the {df + 1} knots of df={df}: {count:,}, at "
                f"{len(np.unique(times)):,} different times. Each knot needs a time of its own, "
                f"and {_EVENTS_FOR_A_KNOT} events. Lower df, or fit StratWeibull."
            )
        settings["knots"] = knots.tolist()

    def _family(self, df: int = 1, knots: Sequence[float] = (0.0, 1.0)) -> Family:
        return Spline(knots)


class StratCox(PanelModel):
    r"""Cox regression with a baseline hazard of any form for each cluster.

    .. math:: h(t) = h_i(t) \exp(x'\beta)

    Parameters
    ----------
    endog, exog, groups, status, entry, subjects, time, absorb, separation, missing
        As for `StratWeibull`.
    ties : {"efron", "breslow"}
        How tied failures share their risk set. Efron's way is the more accurate, and is R's
        default. Breslow's is that of SAS and Stata.
    weights : array_like, optional
        Sampling weights, such as inverse propensity scores. They may vary within clusters, and the
        errors are then the sandwich.
    offset : array_like, optional
        Added to the linear predictor, on the scale of the log hazard.

    Notes
    -----
    The coefficients are log hazard ratios, so their signs are opposite to those of `StratWeibull`.
    The partial likelihood has no intercepts to correct for, so it is what every method gives.
    Survival curves rest on each cluster's own baseline, and so need large clusters. The model has
    no `bootstrap`.

    Examples
    --------
    >>> from panelmpl import datasets
    >>> model = StratCox.from_formula(
    ...     "time ~ treatment", datasets.load_hiv_mac(), groups="center", status="death"
    ... )
    >>> model.fit().hazard_ratios().round(3).loc["treatment"].to_dict()
    {'estimate': 1.953, 'std_err': 1.11, 'lower': 0.641, 'upper': 5.95}
    """

    _needs = Needs(
        "time",
        ("status", "entry", "subjects"),
        weighs_rows=True,
        is_ranked=True,
        settings={"ties": ("efron", lambda given: choice("ties", given, ["efron", "breslow"]))},
    )

    def _family(self, ties: str = "efron") -> Family:
        return Cox(ties)
