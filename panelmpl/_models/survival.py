"""Failure times, stratified by cluster and right-censored."""

from panelmpl._families.base import Family
from panelmpl._families.survival.cox import Cox
from panelmpl._families.survival.gamma import Gamma
from panelmpl._families.survival.location_scale import LogLogistic, LogNormal
from panelmpl._families.survival.weibull import Weibull
from panelmpl._input.arguments import choice
from panelmpl._input.sample import Needs
from panelmpl._models.base import PanelModel

_NEEDS = Needs("time", ("status", "entry", "subjects", "censoring_groups"))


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
    endog, exog, groups, status, entry, subjects, censoring_groups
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
    endog, exog, groups, status, entry, subjects, censoring_groups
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
    endog, exog, groups, status, entry, subjects, censoring_groups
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
